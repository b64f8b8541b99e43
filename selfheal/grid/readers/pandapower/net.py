"""A network's tables as checked rows, in the names and units of pandapower 3.

A row class lists the columns that are read of its table, with the default of a blank cell.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from selfheal.grid.readers.cells import explain
from selfheal.grid.readers.draft import CaseDraft, some
from selfheal.grid.readers.pandapower import unused
from selfheal.grid.readers.pandapower.frames import RawFrame, RawNet
from selfheal.grid.readers.pandapower.options import Options

ElementT = TypeVar("ElementT", bound="ElementRow")
StepT = TypeVar("StepT", bound="CharacteristicRow")

_RENAMED = {  # the columns of earlier versions
    "imax_ka": ("max_i_ka",),
    "vsc_percent": ("vk_percent",),
    "vscr_percent": ("vkr_percent",),
    **{f"vsc_{side}_percent": (f"vk_{side}_percent",) for side in ("hv", "mv", "lv")},
    **{f"vscr_{side}_percent": (f"vkr_{side}_percent",) for side in ("hv", "mv", "lv")},
    "tp_min": ("tap_min",),
    "tp_max": ("tap_max",),
    "tp_side": ("tap_side",),
    "tp_pos": ("tap_pos",),
    "tp_mid": ("tap_neutral",),
    "tp_st_percent": ("tap_step_percent",),
    "tp_st_degree": ("tap_step_degree",),
    "tp_phase_shifter": ("tap_phase_shifter",),
    "const_z_percent": ("const_z_p_percent", "const_z_q_percent"),
    "const_i_percent": ("const_i_p_percent", "const_i_q_percent"),
    "r_pu": ("rft_pu", "rtf_pu"),
    "x_pu": ("xft_pu", "xtf_pu"),
}
_MEGA = {"kw": "mw", "kvar": "mvar", "kva": "mva", "kwh": "mwh"}
_OTHER_LIMIT = {"min_q": "max_q", "max_q": "min_q", "min_p": "max_p", "max_p": "min_p"}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NEVER_BLANK = ("in_service", "scaling", "parallel", "c_nf_per_km", "pfe_kw", "i0_percent")
ALPHA_PER_K = 0.004  # pandapower's, for a table of lines without that column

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


def read_net(raw: RawNet, options: Options, draft: CaseDraft) -> Net:
    """Raises InputError unless every element is legible and refers to things that exist."""
    found = dict.fromkeys(MODELS, RawFrame((), {}))
    found |= {t: _upgrade_columns(t, raw.tables[t](), options) for t in MODELS if t in raw.tables}
    tables: dict[str, dict[int, Any]] = {}
    unread = {}
    for table, frame in found.items():
        tables[table] = _parse_rows(table, frame, MODELS[table], draft)
        known = MODELS[table].model_fields
        others = {column: cells for column, cells in frame.columns.items() if column not in known}
        unread[table] = RawFrame(frame.index, others)
    net = Net(**tables)
    unused.report_tables(raw, MODELS, draft)
    unused.report_columns(unread, draft)
    _warn_of_scaling(net, found["load"], draft)
    if not draft.problems:  # else a reference to an illegible row would be reported too
        _check_references(tables, draft)
    draft.raise_problems()
    return net


def _upgrade_columns(table: str, frame: RawFrame, options: Options) -> RawFrame:
    """Renames the columns of earlier versions, and fills in absent ones as pandapower does."""
    columns: dict[str, Sequence[Any]] = {}
    for column, cells in frame.columns.items():
        stem, _, unit = column.rpartition("_")
        modern = dict.fromkeys(_RENAMED.get(column, ()), cells)
        if unit in _MEGA and column != "pfe_kw":
            # Version 1 counts in kW, and counts what a generator takes, not what it gives.
            factor = -1e-3 if table in ("gen", "sgen", "ext_grid") and unit != "kva" else 1e-3
            stem = _OTHER_LIMIT.get(stem, stem) if factor < 0 else stem
            name = f"{stem}_{_MEGA[unit]}"
            if name in MODELS[table].model_fields or unused.is_listed(table, name):
                modern[name] = [_scaled(cell, factor) for cell in cells]
        modern = {name: new for name, new in modern.items() if name not in frame.columns}
        columns |= modern or {column: cells}
    rows = len(frame.index)
    for tap in {"trafo": ("tap", "tap2"), "trafo3w": ("tap",)}.get(table, ()):
        shifters = columns.pop(f"{tap}_phase_shifter", [False] * rows)  # before version 3
        kinds = ["Ideal" if shifter in (True,) else "Ratio" for shifter in shifters]
        columns.setdefault(f"{tap}_changer_type", kinds)
    if table == "line":
        columns.setdefault("alpha", [ALPHA_PER_K] * rows)
    if table == "trafo3w":
        columns.setdefault("loss_side", [options.trafo3w_losses] * rows)
    return RawFrame(frame.index, columns)


def _scaled(cell: Any, factor: float) -> Any:
    try:
        return float(cell) * factor
    except (TypeError, ValueError, OverflowError):
        return cell  # blank, or to be reported with the rest of its row


def _parse_rows(
    table: str, frame: RawFrame, model: type[ElementT], draft: CaseDraft
) -> dict[int, ElementT]:
    used = [column for column in model.model_fields if column in frame.columns]
    needed = {column for column in used if model.model_fields[column].is_required()}
    expected = set(used).intersection(_NEVER_BLANK)
    assumed: set[str] = set()
    elements: dict[int, ElementT] = {}
    failures: dict[str, list[object]] = defaultdict(list)
    for index, values in zip(frame.index, _filled_cells(frame, used), strict=True):
        if needed and needed.isdisjoint(values) and "name" not in values:
            continue  # padding in a template
        assumed |= expected.difference(values)
        values["index"] = index
        try:
            element = model.model_validate(values)
        except ValidationError as error:
            for column, cause in explain(error).items():
                absent = column not in frame.columns and column != "index"
                failures[f"the column {column} is missing" if absent else cause].append(index)
            continue
        if elements.setdefault(element.index, element) is not element:
            failures["the index is used twice"].append(index)
    for cause, indices in failures.items():
        draft.refuse(f"{table}[{some(indices)}]", cause)
    if assumed:
        defaults = ", ".join(f"{c} as {model.model_fields[c].default}" for c in sorted(assumed))
        draft.warn(table, f"blank cells are read by default: {defaults}")
    return elements


def _filled_cells(frame: RawFrame, columns: list[str]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in frame.index]
    for column in columns:
        for row, cell in zip(rows, frame.columns[column], strict=True):
            if cell is not None and cell == cell:  # NaN is blank too
                row[column] = cell
    return rows


def _check_references(tables: dict[str, dict[int, Any]], draft: CaseDraft) -> None:
    targets = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
    for table, elements in tables.items():
        first = next(iter(elements.values()), None)
        columns = [column for column in _BUS_COLUMNS if hasattr(first, column)]
        for index, element in elements.items():
            for column in columns:
                if (bus := getattr(element, column)) not in tables["bus"]:
                    draft.refuse(f"{table}[{index}]", f"{column} is {bus}, an unknown bus")
    for index, switch in tables["switch"].items():
        if switch.element not in tables[targets[switch.et]]:
            cause = f"element is {switch.element}, an unknown {targets[switch.et]}"
            draft.refuse(f"switch[{index}]", cause)


def _warn_of_scaling(net: Net, loads: RawFrame, draft: CaseDraft) -> None:
    columns = (loads.columns.get(column, ()) for column in ("p_mw", "scaling"))
    pairs = [
        (p, scaling)
        for p, scaling in zip(*columns, strict=False)
        if all(isinstance(v, int | float) and abs(v) < 1e12 for v in (p, scaling))
    ]
    load_mw = sum(p * scaling for p, scaling in pairs)
    rated_mva = sum(trafo.sn_mva * trafo.parallel for trafo in net.trafo.values())
    rated_mva += sum(trafo.sn_hv_mva for trafo in net.trafo3w.values())
    largest = max((scaling for _, scaling in pairs), default=1)
    if largest >= 10 and 0 < 2 * rated_mva < load_mw:
        draft.warn(
            "load",
            f"scaling is a factor, not a percentage, and goes up to {largest:g}: "
            f"that makes {load_mw:.3g} MW of load on {rated_mva:.3g} MVA of transformers",
        )
