"""A network's tables as checked rows, in the names and units of pandapower 3.

A row class lists the columns that are read of its table, with the default of a blank cell.
"""

import math
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field

StepT = TypeVar("StepT", bound="CharacteristicRow")

# The bounds keep the arithmetic on these numbers finite.
Bounded = Annotated[float, Field(ge=-1e12, le=1e12)]
BoundedNonNegative = Annotated[float, Field(ge=0, le=1e12)]
BoundedPositive = Annotated[float, Field(gt=1e-12, le=1e12)]
Limit = Annotated[float, Field(allow_inf_nan=True)]
Rating = Annotated[float, Field(ge=0, allow_inf_nan=True)]  # 0 is none


class ElementRow(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    index: int
    name: Any = None
    in_service: bool = True

    @property
    def label(self) -> str:
        """The name as one line of text, or empty. A spreadsheet's 7.0 is 7."""
        name = self.name if isinstance(self.name, str | int | float) else ""
        name = int(name) if isinstance(name, float) and name.is_integer() else name
        return " ".join(str(name).replace("\0", " ").split())


class BusRow(ElementRow):
    vn_kv: BoundedPositive
    geo: Any = None
    min_vm_pu: Limit | None = None
    max_vm_pu: Limit | None = None


class GeodataRow(ElementRow):
    x: Any = None
    y: Any = None


class LineRow(ElementRow):
    from_bus: int
    to_bus: int
    length_km: BoundedNonNegative
    r_ohm_per_km: Bounded
    x_ohm_per_km: Bounded
    c_nf_per_km: Bounded = 0
    g_us_per_km: Bounded = 0
    max_i_ka: Rating | None = None
    max_loading_percent: Rating | None = None
    temperature_degree_celsius: Bounded | None = None
    alpha: Bounded | None = None
    df: BoundedNonNegative = 1
    parallel: BoundedPositive = 1


class ImpedanceRow(ElementRow):
    from_bus: int
    to_bus: int
    sn_mva: BoundedPositive
    rft_pu: Bounded
    xft_pu: Bounded
    rtf_pu: Bounded
    xtf_pu: Bounded
    gf_pu: Bounded = 0
    bf_pu: Bounded = 0
    gt_pu: Bounded = 0
    bt_pu: Bounded = 0


class TappedRow(ElementRow):
    """What transformers of two and three windings share."""

    hv_bus: int
    lv_bus: int
    vn_hv_kv: BoundedPositive
    vn_lv_kv: BoundedPositive
    pfe_kw: Bounded = 0
    i0_percent: Bounded = 0
    max_loading_percent: Rating | None = None
    tap_side: Any = None
    tap_pos: Bounded | None = None
    tap_neutral: Bounded | None = None
    tap_step_percent: Bounded = 0
    tap_step_degree: Bounded | None = None
    tap_changer_type: Any = None
    tap_dependency_table: bool = False
    id_characteristic_table: int | None = None
    tap_dependent_impedance: bool = False


class TrafoRow(TappedRow):
    sn_mva: BoundedPositive
    vk_percent: Bounded
    vkr_percent: Bounded
    shift_degree: Bounded = 0
    parallel: BoundedPositive = 1
    df: BoundedPositive = 1
    tap2_side: Any = None
    tap2_pos: Bounded | None = None
    tap2_neutral: Bounded | None = None
    tap2_step_percent: Bounded = 0
    tap2_step_degree: Bounded = 0
    tap2_changer_type: Any = None
    leakage_resistance_ratio_hv: Bounded = 0.5
    leakage_reactance_ratio_hv: Bounded = 0.5


class Trafo3wRow(TappedRow):
    mv_bus: int
    vn_mv_kv: BoundedPositive
    sn_hv_mva: BoundedPositive
    sn_mv_mva: BoundedPositive
    sn_lv_mva: BoundedPositive
    vk_hv_percent: BoundedPositive
    vk_mv_percent: BoundedPositive
    vk_lv_percent: BoundedPositive
    vkr_hv_percent: Bounded
    vkr_mv_percent: Bounded
    vkr_lv_percent: Bounded
    shift_mv_degree: Bounded = 0
    shift_lv_degree: Bounded = 0
    tap_at_star_point: bool = False
    loss_side: Any = None


class CharacteristicRow(ElementRow):
    """A row of a table of characteristics."""

    id_characteristic: int
    step: Bounded


class TapStepRow(CharacteristicRow):
    voltage_ratio: BoundedPositive = 1
    angle_deg: Bounded = 0
    vk_percent: Bounded | None = None
    vkr_percent: Bounded | None = None
    vk_hv_percent: Bounded | None = None
    vk_mv_percent: Bounded | None = None
    vk_lv_percent: Bounded | None = None
    vkr_hv_percent: Bounded | None = None
    vkr_mv_percent: Bounded | None = None
    vkr_lv_percent: Bounded | None = None


class ShuntStepRow(CharacteristicRow):
    p_mw: Bounded = 0
    q_mvar: Bounded = 0


class CapabilityRow(ElementRow):
    """A point of a generator's reactive capability curve."""

    id_q_capability_curve: int
    p_mw: Bounded
    q_min_mvar: Bounded
    q_max_mvar: Bounded


class SwitchRow(ElementRow):
    bus: int
    element: int
    et: Literal["b", "l", "t", "t3"]
    closed: bool
    type: Any = None
    z_ohm: BoundedNonNegative = 0
    in_ka: Rating | None = None


class AtBusRow(ElementRow):
    bus: int


class InjectionRow(AtBusRow):
    p_mw: Bounded
    q_mvar: Bounded
    scaling: Bounded = 1


class StorageRow(InjectionRow):
    # No power flow needs these, so they may hold anything.
    sn_mva: Any = None
    min_p_mw: Any = None
    max_p_mw: Any = None
    min_e_mwh: Any = None
    max_e_mwh: Any = None
    soc_percent: Any = None


class LoadRow(InjectionRow):
    const_z_p_percent: Bounded = 0
    const_i_p_percent: Bounded = 0
    const_z_q_percent: Bounded = 0
    const_i_q_percent: Bounded = 0


class AsymmetricRow(AtBusRow):
    p_a_mw: Bounded
    p_b_mw: Bounded
    p_c_mw: Bounded
    q_a_mvar: Bounded
    q_b_mvar: Bounded
    q_c_mvar: Bounded
    scaling: Bounded = 1


class MotorRow(AtBusRow):
    pn_mech_mw: Bounded
    cos_phi: float = Field(gt=1e-12, le=1)
    efficiency_percent: BoundedPositive = 100
    loading_percent: Bounded = 100
    scaling: Bounded = 1


class WardRow(AtBusRow):
    ps_mw: Bounded
    qs_mvar: Bounded
    pz_mw: Bounded
    qz_mvar: Bounded


class XwardRow(WardRow):
    r_ohm: Bounded
    x_ohm: Bounded
    vm_pu: BoundedPositive


class ShuntRow(AtBusRow):
    q_mvar: Bounded
    p_mw: Bounded = 0
    vn_kv: BoundedPositive | None = None
    step: Bounded = 1
    step_dependency_table: bool = False
    id_characteristic_table: int | None = None


class LimitedRow(AtBusRow):
    """What a gen and an sgen share."""

    p_mw: Bounded
    scaling: Bounded = 1
    type: Any = None
    sn_mva: Any = None
    min_p_mw: Limit = -math.inf
    max_p_mw: Limit = math.inf
    min_q_mvar: Limit = -math.inf
    max_q_mvar: Limit = math.inf
    reactive_capability_curve: bool = False
    id_q_capability_characteristic: int | None = None


class SgenRow(LimitedRow):
    q_mvar: Bounded


class GenRow(LimitedRow):
    vm_pu: BoundedPositive
    slack: bool = False
    min_vm_pu: Limit | None = None
    max_vm_pu: Limit | None = None


class ExtGridRow(AtBusRow):
    vm_pu: BoundedPositive
    va_degree: Bounded = 0
    s_sc_max_mva: float = Field(default=float("inf"), ge=0, allow_inf_nan=True)
    rx_max: BoundedNonNegative = 0.1


@dataclass(frozen=True)
class Net:
    """Each table by its index."""

    bus: dict[int, BusRow]
    bus_geodata: dict[int, GeodataRow]
    line: dict[int, LineRow]
    trafo: dict[int, TrafoRow]
    trafo3w: dict[int, Trafo3wRow]
    impedance: dict[int, ImpedanceRow]
    switch: dict[int, SwitchRow]
    ext_grid: dict[int, ExtGridRow]
    gen: dict[int, GenRow]
    sgen: dict[int, SgenRow]
    storage: dict[int, StorageRow]
    load: dict[int, LoadRow]
    motor: dict[int, MotorRow]
    ward: dict[int, WardRow]
    xward: dict[int, XwardRow]
    shunt: dict[int, ShuntRow]
    asymmetric_load: dict[int, AsymmetricRow]
    asymmetric_sgen: dict[int, AsymmetricRow]
    trafo_characteristic_table: dict[int, TapStepRow]
    shunt_characteristic_table: dict[int, ShuntStepRow]
    q_capability_curve_table: dict[int, CapabilityRow]


MODELS: dict[str, type[ElementRow]] = {field.name: get_args(field.type)[1] for field in fields(Net)}


def by_step(table: dict[int, StepT]) -> dict[tuple[int | None, float | None], StepT]:
    return {(row.id_characteristic, row.step): row for row in table.values()}
