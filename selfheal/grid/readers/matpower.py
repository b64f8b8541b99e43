"""MATPOWER cases: from the matrices to a case, by the rules of `runpf`.

Each field and column of the format is used, or named in a warning, or listed here as one that
cannot bear on a result.
"""

import math
from collections import Counter, defaultdict, namedtuple
from typing import TypeVar

import numpy as np

from selfheal.errors import InputError
from selfheal.grid.case import Case
from selfheal.grid.readers import files
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.matlab import Variables
from selfheal.grid.readers.matpower_script import evaluate
from selfheal.grid.readers.unit_columns import UnitColumns
from selfheal.grid.validation import MAX_KV, NO_UPPER_LIMIT_PU, PLAUSIBLE_PU

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
ASSUMED_KV = 10.0
LARGEST = 1e12  # keeps the arithmetic finite

# The leading columns of each matrix, in its order. All are floats, and those with a default may be
# absent. No result depends on area, zone, mBase or Pmin, nor on gen's further columns: the
# capability curve, ramp rates and participation factor, which serve only to dispatch.
_Bus = namedtuple(
    "_Bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", defaults=(0, 0, 0)
)
_Gen = namedtuple("_Gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", defaults=(0, 0))
_Branch = namedtuple(
    "_Branch",
    "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    defaults=(0, 0),
)
# PowerModels' extension of the format. psw and qsw are the flow that a solver found.
_Switch = namedtuple("_Switch", "f_bus t_bus psw qsw state thermal_rating status")
_DcLine = namedtuple("_DcLine", "fbus tbus status")
MatrixRowT = TypeVar("MatrixRowT", _Bus, _Gen, _Branch, _Switch, _DcLine)
MatrixRows = list[tuple[str, MatrixRowT]]
_MAY_BE_INFINITE = ("Qmax", "Qmin", "rateA", "rateB", "rateC", "mBase", "area", "thermal_rating")
# The widths that the rest of the format, and the results of a power flow or an OPF, give a matrix.
_WIDER = {"bus": (17,), "gen": range(26), "branch": (17, 21), "dcline": range(24)}

NO_BEARING = {
    *("version", "bus_name", "gentype", "genfuel", "areas"),  # labels
    *("gencost", "dclinecost", "reserves", "N", "H", "Cw", "fparm", "z0", "zl", "zu"),  # dispatch
    *("success", "iterations", "et", "order", "f", "x", "om", "mu", "g", "dg"),  # solvers' results
    *("var", "lin", "nle", "nli", "cost", "raw"),
}


def read_matpower(text: str, place: str, name: str, q_limits: bool) -> Case:
    """Reads baseMVA, bus, gen, branch and switch, after any statements that rescale them.

    MW and Mvar become kW and kvar. With Z = baseKV² / baseMVA in ohms, at a branch's to-bus:
    r_ohm = r Z, x_ohm = x Z, b_us = 1e6 b / Z, and at each end 1000 rateA / (√3 baseKV) amperes.
    A reference bus is a source, a gen at one of type 2 holds Vg, and a branch that is off is a tie.
    """
    files.require_table_size(place, max(text.count("\n"), text.count("\r")), cells=0)
    (data, other_fields), draft = evaluate(text, place), CaseDraft(place, q_limits)
    if missing := [field for field in ("baseMVA", "bus", "branch") if field not in data.values]:
        absent = ", ".join(f"mpc.{field}" for field in missing)
        raise InputError(f"{place}: this is not a MATPOWER case: it has no {absent}")
    for field, line in other_fields.items():
        if field not in NO_BEARING:
            draft.warn(f"mpc.{field} (line {line})", "not read, so all results are without it")
    base = data.values["baseMVA"]
    if base.size != 1 or not 1 / LARGEST < base[0, 0] < LARGEST:
        draft.refuse("baseMVA", "this should be one positive number")
    for where, dcline in _rows(data, "dcline", _DcLine, draft):
        if dcline.status > 0:
            draft.refuse(where, "selfheal does not model a dcline; a status of 0 leaves it out")
    buses, gens = _rows(data, "bus", _Bus, draft), _rows(data, "gen", _Gen, draft)
    branches, switches = (
        _rows(data, "branch", _Branch, draft),
        _rows(data, "switch", _Switch, draft),
    )
    kv = _base_kv(buses, draft)
    draft.raise_problems()

    for where, gen in gens:
        if gen.status <= 0:
            draft.warn(where, "a gen whose status is 0 is left out, as in MATPOWER", minor=True)
        elif gen.bus not in kv:
            draft.refuse(where, f"unknown bus '{_name(gen.bus)}'")
    isolated = {bus.bus_i for _, bus in buses if bus.type == ISOLATED}
    for number in sorted(isolated):
        cause = "isolated (type 4), and so left out with any load, gen and branch"
        draft.warn(f"bus {_name(number)}", cause)
    _add_buses([(where, bus) for where, bus in buses if bus.type != ISOLATED], gens, kv, draft)
    links = _Links(kv, isolated, draft)
    for number, (where, branch) in enumerate(branches, 1):
        links.add_branch(where, number, branch, float(base[0, 0]))
    for where, switch in switches:
        links.add_switch(where, switch)
    if switches:
        draft.warn(
            "mpc.switch",
            "besides these, each branch has a switch, as in any MATPOWER case; if not, run "
            "`selfheal convert` and set its switch to none in branches.csv",
        )
    return draft.finish(name)


def _rows(
    data: Variables, field: str, kind: type[MatrixRowT], draft: CaseDraft
) -> MatrixRows[MatrixRowT]:
    lines, headings = data.lines.get(field), kind._fields
    if not lines:
        return []
    needed = [heading for heading in headings if heading not in kind._field_defaults]
    width, first = data.values[field].shape[1], f"line {lines[0]}"
    if width < len(needed):
        cause = f"{field} has {width} columns, and needs {len(needed)}: {', '.join(needed)}"
        draft.refuse(first, cause)
        return []
    if width > len(headings) and width not in _WIDER.get(field, ()):
        draft.warn(first, f"{field} has {width} columns; those after {headings[-1]} are not read")
    matrix = data.values[field][:, : len(headings)]
    rows = [(f"line {n}", kind(*cells)) for n, cells in zip(lines, matrix.tolist(), strict=True)]
    for i, column in np.argwhere(~(abs(matrix[:, : len(needed)]) < LARGEST)):
        heading, value = headings[column], matrix[i, column]
        if heading not in _MAY_BE_INFINITE:
            draft.refuse(rows[i][0], f"{heading} is {value:g}, which is not a usable number")
    return rows


def _name(number: float) -> str:
    return repr(number).removesuffix(".0")


def _base_kv(buses: MatrixRows[_Bus], draft: CaseDraft) -> dict[float, float]:
    stated = {bus.bus_i: bus.baseKV for _, bus in buses if abs(bus.baseKV) > 1 / LARGEST}
    usual = next((kv for kv, _ in Counter(stated.values()).most_common(1)), ASSUMED_KV)
    for where, bus in [row for row in buses if MAX_KV < row[1].baseKV < LARGEST][:1]:
        draft.refuse(where, f"baseKV is {bus.baseKV:g}; is the column in volts?")
    for where, bus in buses:
        if bus.bus_i not in stated:
            cause = (
                f"baseKV is 0, so {usual:g} kV is assumed; "
                "that sets the ohms and amperes, but no voltage in per unit, power or loss"
            )
            draft.warn(f"bus {_name(bus.bus_i)}", cause)
        elif bus.baseKV < 0:
            draft.refuse(where, f"baseKV should be positive, not {bus.baseKV:g}")
    return {bus.bus_i: stated.get(bus.bus_i, usual) for _, bus in buses}


def _add_buses(
    buses: MatrixRows[_Bus], gens: MatrixRows[_Gen], kv: dict[float, float], draft: CaseDraft
) -> None:
    running: dict[float, MatrixRows[_Gen]] = defaultdict(list)
    for where, gen in gens:
        if gen.status > 0:
            running[gen.bus].append((where, gen))
    sources = _reference_buses(buses, gens, draft)
    load_mva = sum(complex(bus.Pd, bus.Qd) for _, bus in buses)
    for where, bus in buses:
        here, is_source = running.pop(bus.bus_i, []), bus.bus_i in sources
        if bus.type not in (PQ, PV, REFERENCE):
            draft.refuse(where, f"type should be 1, 2, 3 or 4, not {bus.type:g}")
        is_held = is_source or (bus.type == PV and bool(here))
        v_pu = _set_point(where, bus, here, draft) if is_held else None
        if bus.Pd < 0:
            cause = "Pd is negative: it counts as no load, and as no generator that could trip"
            draft.warn(f"bus {_name(bus.bus_i)}", cause)
        draft.add(
            "buses",
            where,
            bus=_name(bus.bus_i),
            kv=kv[bus.bus_i],
            p_kw=1000 * bus.Pd,
            q_kvar=1000 * bus.Qd,
            shunt_kw=1000 * bus.Gs,
            shunt_kvar=0 - 1000 * bus.Bs,
            **({"source_pu": v_pu, "source_deg": bus.Va} if is_source else {}),
            **_voltage_limits(bus, v_pu, draft),
        )
        if is_source:
            _warn_of_capacity(here, load_mva, draft)
        else:
            _add_generators(here, v_pu, draft)


def _reference_buses(
    buses: MatrixRows[_Bus], gens: MatrixRows[_Gen], draft: CaseDraft
) -> set[float]:
    """As `bustypes`: those of type 3 with a gen in service, or else the first such of type 2."""
    powered = {gen.bus for _, gen in gens if gen.status > 0}
    stated, pv = ([b.bus_i for _, b in buses if b.type == kind] for kind in (REFERENCE, PV))
    found = [bus for bus in stated if bus in powered]
    if not found and (found := [bus for bus in pv if bus in powered][:1]):
        cause = "the source, as in MATPOWER, since no bus of type 3 has a gen in service"
        draft.warn(f"bus {_name(found[0])}", cause)
    if not found:  # MATPOWER would stop, but a bus that was never given a gen has none switched off
        listed = {gen.bus for _, gen in gens}
        for bus in (found := [bus for bus in stated if bus not in listed]):
            draft.warn(f"bus {_name(bus)}", "of type 3 with no gen, and taken as a source at Vm")
    if not found:
        cause = "no bus of type 3 has a gen in service" if stated else "no bus is of type 3"
        draft.refuse("bus", f"there is no source: {cause}")
    for bus in (bus for bus in stated if found and bus not in found):
        cause = "of type 3, but with no gen in service it is no source, as in MATPOWER"
        draft.warn(f"bus {_name(bus)}", cause)
    return set(found)


def _set_point(where: str, bus: _Bus, gens: MatrixRows[_Gen], draft: CaseDraft) -> float:
    """Where the gens of a bus disagree, `runpf` holds the voltage of the last."""
    where, heading, v_pu = (gens[-1][0], "Vg", gens[-1][1].Vg) if gens else (where, "Vm", bus.Vm)
    if any(gen.Vg != v_pu for _, gen in gens):
        cause = "its gens differ in Vg, and the last one's holds, as in MATPOWER"
        draft.warn(f"bus {_name(bus.bus_i)}", cause)
    if PLAUSIBLE_PU[0] <= v_pu <= PLAUSIBLE_PU[1]:
        return float(v_pu)
    draft.refuse(where, f"{heading} is {v_pu:g}, but it is per unit and should be near 1")
    return 1.0


def _voltage_limits(bus: _Bus, held_pu: float | None, draft: CaseDraft) -> dict[str, float | None]:
    """A power flow reads neither column, so files that solve may hold anything in them."""
    low = bus.Vmin if bus.Vmin > 0 else None
    high = bus.Vmax if 0 < bus.Vmax < NO_UPPER_LIMIT_PU else None
    least, most = PLAUSIBLE_PU
    is_plausible = least <= (low or 1) <= most and least <= (high or 1)
    if is_plausible and (low is None or high is None or low < high or low == high == held_pu):
        return {"v_min_pu": low, "v_max_pu": high}
    cause = (
        f"Vmin {bus.Vmin:g} and Vmax {bus.Vmax:g} are no usable range, so the default limits hold"
    )
    draft.warn(f"bus {_name(bus.bus_i)}", cause)
    return {}


def _warn_of_capacity(gens: MatrixRows[_Gen], load_mva: complex, draft: CaseDraft) -> None:
    """Switching may put the whole load on any one source."""
    for heading, load in (("Pmax", load_mva.real), ("Qmax", load_mva.imag)):
        if 0 < sum(getattr(gen, heading) for _, gen in gens) < load:
            draft.warn(
                gens[0][0],
                f"{heading} is below the case's load, but a source supplies whatever is drawn, as "
                "in a MATPOWER power flow; a rateA on its branch would limit it",
            )


def _add_generators(gens: MatrixRows[_Gen], v_pu: float | None, draft: CaseDraft) -> None:
    for where, gen in gens:
        if gen.Pg < 0:
            cause = "Pg is negative: it is drawn, but does not count as load; for that, use Pd"
            draft.warn(where, cause)
        unit, bus = UnitColumns(p_max_kw=1000 * gen.Pmax), _name(gen.bus)
        if v_pu is None:
            power = {"p_kw": 1000 * gen.Pg, "q_kvar": 1000 * gen.Qg}
            draft.add_generator(where, unit, bus=bus, **power)
        elif gen.Qmin > gen.Qmax:
            draft.warn(where, "Qmin is above Qmax, so neither can be applied")
            draft.add_voltage_controlled(where, unit, bus, gen.Pg, v_pu, (-math.inf, math.inf))
        else:
            draft.add_voltage_controlled(where, unit, bus, gen.Pg, v_pu, (gen.Qmin, gen.Qmax))


class _Links:
    """Adds the branches and switches, but those of isolated buses."""

    def __init__(self, kv: dict[float, float], isolated: set[float], draft: CaseDraft) -> None:
        self._kv, self._isolated, self._draft = kv, isolated, draft
        self._seen: Counter[frozenset[float]] = Counter()

    def add_branch(self, where: str, number: int, row: _Branch, base_mva: float) -> None:
        if not self._isolated.isdisjoint((row.fbus, row.tbus)):
            return None
        from_kv, to_kv = self._voltages(row.fbus, row.tbus)
        is_tapped = row.ratio not in (0, 1)  # some files give every line a ratio of 1
        transforms = is_tapped or row.angle or from_kv != to_kv
        if row.ratio < 0:
            return self._draft.refuse(where, f"ratio should be 0 or positive, not {row.ratio:g}")
        if transforms and row.r == row.x == 0:
            return self._draft.refuse(where, "a transformer needs an impedance, but r and x are 0")
        self._warn_of_branch(where, row)
        base_ohm = to_kv**2 / base_mva
        return self._add(
            where,
            (row.fbus, row.tbus),
            r_ohm=row.r * base_ohm,
            x_ohm=row.x * base_ohm,
            b_us=1e6 * row.b / base_ohm,
            max_a=_amperes(row.rateA, to_kv),
            max_from_a=_amperes(row.rateA, from_kv) if is_tapped else None,
            ratio=(row.ratio or 1) if transforms else None,
            shift_deg=row.angle,
            normally_open=row.status <= 0,
            imported_from=f"branch[{number}]" if row.r < 0 else None,  # so not a typing error
        )

    def add_switch(self, where: str, row: _Switch) -> None:
        if not self._isolated.isdisjoint((row.f_bus, row.t_bus)):
            return None
        from_kv, to_kv = self._voltages(row.f_bus, row.t_bus)
        if from_kv != to_kv:
            cause = f"the switch joins buses whose baseKV differ: {from_kv:g} and {to_kv:g}"
            return self._draft.refuse(where, cause)
        if row.state not in (0, 1):
            cause = f"state should be 0 for open or 1 for closed, not {row.state:g}"
            return self._draft.refuse(where, cause)
        if row.status <= 0:
            cause = "a switch whose status is 0 is left out; a tie has status 1 and state 0"
            return self._draft.warn(where, cause)
        rating = _amperes(row.thermal_rating, to_kv)
        ends = (row.f_bus, row.t_bus)
        return self._add(where, ends, r_ohm=0, x_ohm=0, max_a=rating, normally_open=not row.state)

    def _warn_of_branch(self, where: str, row: _Branch) -> None:
        warn = self._draft.warn
        if row.r < 0:
            warn(where, "r is negative, and is used as it stands: its loss is negative", minor=True)
        if row.status not in (0, 1):
            warn(where, "status should be 0 or 1; above 0 is taken as in service")
        if row.rateA < 0:
            warn(where, "rateA is negative, and is taken as no limit")
        if any(0 < rate < LARGEST and rate != row.rateA for rate in (row.rateB, row.rateC)):
            warn(where, "rateB and rateC are not applied; the rating is rateA")
        # MATPOWER takes 0 for no limit, and so is 360 degrees.
        if any(0 < abs(limit) < 360 for limit in (row.angmin, row.angmax)):
            warn(where, "angmin and angmax are not applied, as in a power flow", minor=True)

    def _voltages(self, a: float, b: float) -> tuple[float, float]:
        """An unknown bus, which is reported later, has the other's."""
        either = self._kv.get(a) or self._kv.get(b, ASSUMED_KV)
        return either, self._kv.get(b, either)

    def _add(self, where: str, ends: tuple[float, float], **columns: object) -> None:
        a, b = map(_name, ends)
        self._seen[pair := frozenset(ends)] += 1
        name = f"{a}-{b}" + (f"#{self._seen[pair]}" if self._seen[pair] > 1 else "")
        self._draft.add("branches", where, name=name, from_bus=a, to_bus=b, **columns)


def _amperes(rating_mva: float, kv: float) -> float | None:
    return 1000 * rating_mva / (math.sqrt(3) * kv) if 0 < rating_mva < LARGEST else None
