"""Reads a network's tables, of any version of pandapower, into the checked rows of rows.py."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeVar

from pydantic import ValidationError

from selfheal.errors import some
from selfheal.grid.readers.cells import explain
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.pandapower import unused
from selfheal.grid.readers.pandapower.frames import RawFrame, RawNet
from selfheal.grid.readers.pandapower.options import Options
from selfheal.grid.readers.pandapower.rows import MODELS, ElementRow, Net

ElementT = TypeVar("ElementT", bound=ElementRow)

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
