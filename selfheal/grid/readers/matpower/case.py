"""From MATPOWER's matrices to a case."""

import logging
import math
from collections import Counter, defaultdict
from typing import NamedTuple, TypeVar

from selfheal.errors import InputError
from selfheal.grid.case import Case
from selfheal.grid.readers import limits
from selfheal.grid.readers.draft import Draft, some
from selfheal.grid.readers.matpower.expressions import Workspace
from selfheal.grid.readers.matpower.script import evaluate

logger = logging.getLogger(__name__)

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
ASSUMED_KV = 10.0
LARGEST = 1e12  # keeps the arithmetic finite


class _Bus(NamedTuple):
    number: float
    type: float
    Pd: float
    Qd: float
    Gs: float
    Bs: float
    area: float
    Vm: float
    Va: float
    baseKV: float


class _Gen(NamedTuple):
    bus: float
    Pg: float
    Qg: float
    Qmax: float
    Qmin: float
    Vg: float
    mBase: float
    status: float


class _Branch(NamedTuple):
    fbus: float
    tbus: float
    r: float
    x: float
    b: float
    rateA: float
    rateB: float
    rateC: float
    ratio: float
    angle: float
    status: float


RowT = TypeVar("RowT", _Bus, _Gen, _Branch)
Rows = list[tuple[str, RowT]]
_MAY_BE_INFINITE = ("Qmax", "Qmin", "rateA", "rateB", "rateC", "mBase", "area")


def read_matpower(text: str, place: str, name: str, q_limits: bool) -> Case:
    lines = max(text.count("\n"), text.count("\r"))
    limits.require_table_size(place, lines, cells=0)
    data, draft = evaluate(text, place), Draft(place, q_limits)
    if missing := [field for field in ("baseMVA", "bus", "branch") if field not in data.values]:
        raise InputError(
            f"{place}: this is not a MATPOWER case: it has no mpc.{', mpc.'.join(missing)}"
        )
    base = data.values["baseMVA"]
    if base.size != 1 or not 1 / LARGEST < base[0, 0] < LARGEST:
        draft.refuse("baseMVA", "this should be one positive number")
    if data.lines.get("dcline"):
        draft.refuse(f"line {data.lines['dcline'][0]}", "selfheal does not model a dcline")
    buses = _rows(data, "bus", _Bus, draft)
    gens = [(where, gen) for where, gen in _rows(data, "gen", _Gen, draft) if gen.status > 0]
    branches = _rows(data, "branch", _Branch, draft)
    draft.raise_problems()

    kv = _voltages(buses, place)
    isolated = {bus.number for _, bus in buses if bus.type == ISOLATED}
    if isolated:
        message = "%s: isolated (type 4), and so left out with their branches: buses %s"
        logger.warning(message, place, some(map(_name, sorted(isolated))))
    _add_buses(buses, gens, kv, draft)
    kept = [(where, b) for where, b in branches if isolated.isdisjoint((b.fbus, b.tbus))]
    _add_branches(kept, kv, float(base[0, 0]), draft)
    return draft.finish(name)


def _rows(data: Workspace, field: str, kind: type[RowT], draft: Draft) -> Rows[RowT]:
    lines, width = data.lines.get(field), len(kind._fields)
    if not lines:
        return []
    matrix = data.values[field]
    if matrix.shape[1] < width:
        draft.refuse(
            f"line {lines[0]}", f"{field} has {matrix.shape[1]} columns, and needs {width}"
        )
        return []
    rows = [
        (f"line {line}", kind(*cells))
        for line, cells in zip(lines, matrix[:, :width].tolist(), strict=True)
    ]
    for i, column in zip(*(~(abs(matrix[:, :width]) < LARGEST)).nonzero(), strict=True):
        heading, value = kind._fields[column], matrix[i, column]
        if heading not in _MAY_BE_INFINITE:
            draft.refuse(rows[i][0], f"{heading} is {value:g}, which is not a usable number")
    return rows


def _name(number: float) -> str:
    return repr(number).removesuffix(".0")


def _voltages(buses: Rows[_Bus], place: str) -> dict[float, float]:
    stated = {bus.number: bus.baseKV for _, bus in buses if abs(bus.baseKV) > 1 / LARGEST}
    usual = next((kv for kv, _ in Counter(stated.values()).most_common(1)), ASSUMED_KV)
    if unstated := [bus.number for _, bus in buses if bus.number not in stated]:
        logger.warning(
            "%s: baseKV is 0 at buses %s, so %g kV is assumed; "
            "that sets the ohms and amperes, but no voltage in per unit, power or loss",
            *(place, some(map(_name, unstated)), usual),
        )
    return stated | dict.fromkeys(unstated, usual)


def _add_buses(buses: Rows[_Bus], gens: Rows[_Gen], kv: dict[float, float], draft: Draft) -> None:
    at_bus: dict[float, Rows[_Gen]] = defaultdict(list)
    for where, gen in gens:
        at_bus[gen.bus].append((where, gen))
        if gen.bus not in kv:
            draft.refuse(where, f"unknown bus '{_name(gen.bus)}'")
    if all(bus.type != REFERENCE for _, bus in buses):
        draft.refuse("bus", "there is no source: no bus is of type 3")
    for where, bus in buses:
        here = at_bus.pop(bus.number, [])
        if bus.type not in (PQ, PV, REFERENCE, ISOLATED):
            draft.refuse(where, f"type should be 1, 2, 3 or 4, not {bus.type:g}")
        if bus.type == ISOLATED:
            continue
        source = {"source_pu": here[0][1].Vg if here else bus.Vm, "source_deg": bus.Va}
        draft.add(
            "buses",
            where,
            bus=_name(bus.number),
            kv=kv[bus.number],
            p_kw=1000 * bus.Pd,
            q_kvar=1000 * bus.Qd,
            shunt_kw=1000 * bus.Gs,
            shunt_kvar=0 - 1000 * bus.Bs,
            **(source if bus.type == REFERENCE else {}),
        )
        for where, gen in here if bus.type != REFERENCE else ():
            if bus.type == PV:
                draft.add_regulator(where, _name(gen.bus), gen.Pg, gen.Vg, (gen.Qmin, gen.Qmax))
            else:
                power = {"p_kw": 1000 * gen.Pg, "q_kvar": 1000 * gen.Qg}
                draft.add("generators", where, bus=_name(gen.bus), **power)


def _add_branches(
    branches: Rows[_Branch], kv: dict[float, float], base_mva: float, draft: Draft
) -> None:
    seen: Counter[frozenset[float]] = Counter()
    for where, row in branches:
        a, b = _name(row.fbus), _name(row.tbus)
        seen[pair := frozenset((row.fbus, row.tbus))] += 1
        to_kv = abs(kv.get(row.tbus, ASSUMED_KV))  # an unknown bus is reported later
        base_ohm = to_kv**2 / base_mva
        # Some files give every line a ratio of 1.
        transforms = row.ratio not in (0, 1) or row.angle or kv.get(row.fbus) != kv.get(row.tbus)
        draft.add(
            "branches",
            where,
            name=f"{a}-{b}" + (f"#{seen[pair]}" if seen[pair] > 1 else ""),
            from_bus=a,
            to_bus=b,
            r_ohm=row.r * base_ohm,
            x_ohm=row.x * base_ohm,
            b_us=1e6 * row.b / base_ohm,
            max_a=1000 * row.rateA / (math.sqrt(3) * to_kv) if 0 < row.rateA < LARGEST else None,
            ratio=(row.ratio or 1) if transforms else None,
            shift_deg=row.angle,
            normally_open=row.status <= 0,
        )
