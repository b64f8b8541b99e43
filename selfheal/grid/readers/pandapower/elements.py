"""The columns that we use of each pandapower table, under today's names."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

# The bounds keep the arithmetic on these numbers finite.
Number = Annotated[float, Field(ge=-1e12, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Positive = Annotated[float, Field(gt=1e-12, le=1e12)]


class Element(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    index: int
    name: Any = None
    in_service: bool = True


class Bus(Element):
    vn_kv: Positive
    geo: Any = None


class Coordinates(Element):
    x: Any = None
    y: Any = None


class Line(Element):
    from_bus: int
    to_bus: int
    length_km: NonNegative
    r_ohm_per_km: NonNegative
    x_ohm_per_km: Number
    c_nf_per_km: Number = 0
    g_us_per_km: Number = 0
    max_i_ka: float | None = Field(default=None, ge=0, allow_inf_nan=True)
    df: NonNegative = 1
    parallel: Positive = 1


class Impedance(Element):
    from_bus: int
    to_bus: int
    sn_mva: Positive
    rft_pu: NonNegative
    xft_pu: Number
    rtf_pu: Number
    xtf_pu: Number
    gf_pu: Number = 0
    bf_pu: Number = 0
    gt_pu: Number = 0
    bt_pu: Number = 0


class Trafo(Element):
    hv_bus: int
    lv_bus: int
    sn_mva: Positive
    vn_hv_kv: Positive
    vn_lv_kv: Positive
    vk_percent: Number
    vkr_percent: NonNegative
    pfe_kw: Number = 0
    i0_percent: Number = 0
    shift_degree: Number = 0
    parallel: Positive = 1
    df: Positive = 1
    tap_side: Any = None
    tap_pos: Number | None = None
    tap_neutral: Number | None = None
    tap_step_percent: Number = 0
    tap_step_degree: Number = 0
    tap_changer_type: Any = None
    tap2_side: Any = None
    tap2_pos: Number | None = None
    tap2_neutral: Number | None = None
    tap2_step_percent: Number = 0
    tap2_step_degree: Number = 0
    tap2_changer_type: Any = None
    tap_dependency_table: bool = False
    id_characteristic_table: int | None = None
    tap_dependent_impedance: bool = False
    leakage_resistance_ratio_hv: Number = 0.5
    leakage_reactance_ratio_hv: Number = 0.5


class Step(Element):
    """A row of a table of characteristics."""

    id_characteristic: int
    step: Number


class TapStep(Step):
    voltage_ratio: Positive = 1
    angle_deg: Number = 0
    vk_percent: Number | None = None
    vkr_percent: NonNegative | None = None


class ShuntStep(Step):
    p_mw: Number = 0
    q_mvar: Number = 0


class Switch(Element):
    bus: int
    element: int
    et: Literal["b", "l", "t", "t3"]
    closed: bool
    type: Any = None
    z_ohm: NonNegative = 0


class AtBus(Element):
    bus: int


class Injection(AtBus):
    p_mw: Number
    q_mvar: Number
    scaling: Number = 1


class Load(Injection):
    const_z_p_percent: Number = 0
    const_i_p_percent: Number = 0
    const_z_q_percent: Number = 0
    const_i_q_percent: Number = 0


class ByPhase(AtBus):
    p_a_mw: Number
    p_b_mw: Number
    p_c_mw: Number
    q_a_mvar: Number
    q_b_mvar: Number
    q_c_mvar: Number
    scaling: Number = 1


class Motor(AtBus):
    pn_mech_mw: Number
    cos_phi: float = Field(gt=1e-12, le=1)
    efficiency_percent: Positive = 100
    loading_percent: Number = 100
    scaling: Number = 1


class Ward(AtBus):
    ps_mw: Number
    qs_mvar: Number
    pz_mw: Number
    qz_mvar: Number


class Shunt(AtBus):
    q_mvar: Number
    p_mw: Number = 0
    vn_kv: Positive | None = None
    step: Number = 1
    step_dependency_table: bool = False
    id_characteristic_table: int | None = None


class Gen(AtBus):
    p_mw: Number
    vm_pu: Positive
    scaling: Number = 1
    slack: bool = False
    min_q_mvar: float = Field(default=-float("inf"), allow_inf_nan=True)
    max_q_mvar: float = Field(default=float("inf"), allow_inf_nan=True)


class ExtGrid(AtBus):
    vm_pu: Positive
    va_degree: Number = 0
    s_sc_max_mva: float = Field(default=float("inf"), ge=0, allow_inf_nan=True)
    rx_max: NonNegative = 0.1
