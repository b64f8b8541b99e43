"""A network's tables as checked elements, in the names and units of today's pandapower."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from selfheal.grid.readers.draft import Draft, some
from selfheal.grid.readers.pandapower import elements as pp
from selfheal.grid.readers.pandapower.frames import Frame, Frames
from selfheal.grid.readers.table import explain

logger = logging.getLogger(__name__)

ElementT = TypeVar("ElementT", bound=pp.Element)

_RENAMED = {
    "imax_ka": ("max_i_ka",),
    "vsc_percent": ("vk_percent",),
    "vscr_percent": ("vkr_percent",),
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
_MEGA = {"kw": "mw", "kvar": "mvar", "kva": "mva"}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "bus_dc", "from_bus_dc")
_NEVER_BLANK = ("in_service", "scaling", "parallel", "c_nf_per_km", "pfe_kw", "i0_percent")
_NEVER_ELEMENTS = ("res_", "_", "std_types", "geodata", "profiles", "measurement", "options")


@dataclass(frozen=True)
class Net:
    """Each table by its index."""

    bus: dict[int, pp.Bus]
    bus_geodata: dict[int, pp.Coordinates]
    line: dict[int, pp.Line]
    trafo: dict[int, pp.Trafo]
    impedance: dict[int, pp.Impedance]
    switch: dict[int, pp.Switch]
    ext_grid: dict[int, pp.ExtGrid]
    gen: dict[int, pp.Gen]
    sgen: dict[int, pp.Injection]
    storage: dict[int, pp.Injection]
    load: dict[int, pp.Load]
    motor: dict[int, pp.Motor]
    ward: dict[int, pp.Ward]
    shunt: dict[int, pp.Shunt]
    asymmetric_load: dict[int, pp.ByPhase]
    asymmetric_sgen: dict[int, pp.ByPhase]
    trafo_characteristic_table: dict[int, pp.TapStep]
    shunt_characteristic_table: dict[int, pp.ShuntStep]


def read_net(frames: Frames, draft: Draft) -> Net:
    """Raises InputError unless every element is legible and refers to things that exist."""
    models = {field.name: get_args(field.type)[1] for field in fields(Net)}
    found = {
        table: _modernise(table, frames.tables[table]())
        if table in frames.tables
        else Frame((), {})
        for table in models
    }
    tables = {table: _elements(table, found[table], models[table], draft) for table in models}
    net = Net(**tables)
    _name_unmodelled(frames, set(models), draft)
    _warn_of_scaling(net, found["load"], draft.place)
    if not draft.problems:  # else a reference to an illegible row would be reported too
        _check_references(tables, draft)
    draft.raise_problems()
    return net


def _modernise(table: str, frame: Frame) -> Frame:
    old: dict[str, Sequence[Any]] = {}
    for column, cells in frame.columns.items():
        stem, _, unit = column.rpartition("_")
        if unit in _MEGA:
            # Version 1 counts in kW, and counts what a generator takes, not what it gives.
            factor = -1e-3 if table in ("gen", "sgen") and unit != "kva" else 1e-3
            if factor < 0:
                stem = {"min_q": "max_q", "max_q": "min_q"}.get(stem, stem)
            old[f"{stem}_{_MEGA[unit]}"] = [_scaled(cell, factor) for cell in cells]
        old |= dict.fromkeys(_RENAMED.get(column, ()), cells)
    columns = old | dict(frame.columns)
    for tap in ("tap", "tap2"):
        if table == "trafo" and f"{tap}_changer_type" not in columns:  # before version 3
            shifters = columns.get(f"{tap}_phase_shifter", [False] * len(frame.index))
            columns[f"{tap}_changer_type"] = [
                "Ideal" if s in (True,) else "Ratio" for s in shifters
            ]
    return Frame(frame.index, columns)


def _scaled(cell: Any, factor: float) -> Any:
    try:
        return float(cell) * factor
    except (TypeError, ValueError, OverflowError):
        return cell  # blank, or to be reported with the rest of its row


def _elements(table: str, frame: Frame, model: type[ElementT], draft: Draft) -> dict[int, ElementT]:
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
        logger.warning("%s, %s: blank cells are read by default: %s", draft.place, table, defaults)
    return elements


def _filled_cells(frame: Frame, columns: list[str]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in frame.index]
    for column in columns:
        for row, cell in zip(rows, frame.columns[column], strict=True):
            if cell is not None and cell == cell:  # NaN is blank too
                row[column] = cell
    return rows


def _check_references(tables: dict[str, dict[int, Any]], draft: Draft) -> None:
    targets = {"b": "bus", "l": "line", "t": "trafo"}
    for table, elements in tables.items():
        first = next(iter(elements.values()), None)
        columns = [column for column in _BUS_COLUMNS if hasattr(first, column)]
        for index, element in elements.items():
            for column in columns:
                if (bus := getattr(element, column)) not in tables["bus"]:
                    draft.refuse(f"{table}[{index}]", f"{column} is {bus}, an unknown bus")
    for index, switch in tables["switch"].items():
        if switch.et in targets and switch.element not in tables[targets[switch.et]]:
            cause = f"element is {switch.element}, an unknown {targets[switch.et]}"
            draft.refuse(f"switch[{index}]", cause)


def _name_unmodelled(frames: Frames, modelled: set[str], draft: Draft) -> None:
    """Refuses what would change the power flow, and warns of the rest."""
    for table, unpack in frames.tables.items():
        if (
            table in modelled
            or table.startswith(_NEVER_ELEMENTS)
            or table.endswith(_NEVER_ELEMENTS)
        ):
            continue
        frame = unpack()
        states = frame.columns.get("in_service")
        if states is None:
            continue
        active: list[object] = []
        idle: list[object] = []
        for i, index in enumerate(frame.index):
            if any(cells[i] is not None for cells in frame.columns.values()):
                (idle if states[i] in (False,) else active).append(index)
        if active and any(column in frame.columns for column in _BUS_COLUMNS):
            draft.refuse(
                f"{table}[{some(active)}]",
                f"selfheal does not model a {table}; replace it with lines, two-winding "
                "transformers, loads or generators, or set it out of service",
            )
        elif active or idle:
            where = f"{draft.place}, {table}[{some(active + idle)}]"
            logger.warning("%s: left out, as selfheal does not model a %s", where, table)


def _warn_of_scaling(net: Net, loads: Frame, place: str) -> None:
    columns = (loads.columns.get(column, ()) for column in ("p_mw", "scaling"))
    pairs = [
        (p, scaling)
        for p, scaling in zip(*columns, strict=False)
        if all(isinstance(v, int | float) and abs(v) < 1e12 for v in (p, scaling))
    ]
    load_mw = sum(p * scaling for p, scaling in pairs)
    rated_mva = sum(trafo.sn_mva * trafo.parallel for trafo in net.trafo.values())
    largest = max((scaling for _, scaling in pairs), default=1)
    if largest >= 10 and 0 < 2 * rated_mva < load_mw:
        logger.warning(
            "%s, load: scaling is a factor, not a percentage, and goes up to %g: "
            "that makes %.3g MW of load on %.3g MVA of transformers",
            *(place, largest, load_mw, rated_mva),
        )
