"""What must hold in and between the rows of a case, and the radiality that runs and plans need."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from selfheal.caveats import warn
from selfheal.errors import InputError, did_you_mean
from selfheal.grid.case import LATER_TABLES, Case
from selfheal.grid.components import Branch, Bus, Generator
from selfheal.grid.energisation import DisjointSets, State
from selfheal.grid.topology import Topology, place_switches

PLAUSIBLE_PU = (0.5, 1.5)
NO_UPPER_LIMIT_PU = 2  # as pandapower and MATPOWER files state it
MAX_KV = 1500  # above that of any grid
MAX_COMPARISONS = 100_000  # in search of hints, each of which goes through all the names
MAX_LOOPS_NAMED = 50
ROUNDING = 1.005  # an output may pass its limit by this factor
LONGEST_START_S = 3.2e9  # what the clock holds

Problems = Iterator[str]

# A case never changes, so once is enough. It goes by identity, as its hash reads every row.
_passed: WeakValueDictionary[int, Case] = WeakValueDictionary()


@dataclass(frozen=True)
class Places:
    """Where the rows of a case came from, by table."""

    whole: str
    rows: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __call__(self, table: str, row: int) -> str:
        return self.rows[table][row] if table in self.rows else f"{self.whole}, {table}[{row}]"


def require_valid(case: Case, places: Places | None = None, earlier: Sequence[str] = ()) -> None:
    """Raises an InputError with the `earlier` problems and all others, if there are any."""
    if not earlier and _passed.get(id(case)) is case:
        return
    checks = _Checks(case, places or Places(case.name))
    problems = [
        *earlier,
        *checks.buses(),
        *checks.load_classes(),
        *checks.branches(),
        *checks.generators(),
        *checks.protection(),
    ]
    if not problems and any(getattr(case, table) for table in LATER_TABLES):
        from selfheal.grid.phase_validation import phase_problems

        problems += phase_problems(case, checks.at)
    # These need the rest to be sound.
    problems = problems or [*checks.set_points(), *checks.switch_names(), *checks.open_ends()]
    if problems:
        raise InputError(*problems)
    _passed[id(case)] = case


class _Checks:
    def __init__(self, case: Case, places: Places) -> None:
        self.case = case
        self.at = places
        self.kv = {bus.name: bus.kv for bus in case.buses}
        self.between: dict[frozenset[str], list[Branch]] = defaultdict(list)
        for branch in case.branches:
            self.between[frozenset((branch.from_bus, branch.to_bus))].append(branch)
        self.comparisons_left = MAX_COMPARISONS

    def buses(self) -> Problems:
        buses = self.case.buses
        yield from self._unique("buses", "bus", [bus.name for bus in buses])
        if all(bus.source_pu is None for bus in buses):
            yield f"{self.at.whole}: there is no source; set source_pu on a bus that feeds the grid"
        for i in [i for i, bus in enumerate(buses) if bus.kv > MAX_KV][:1]:
            yield f"{self.at('buses', i)}: kv is {buses[i].kv:g}; is the column in volts?"
        classes = {row.name for row in self.case.load_classes}
        regulated = {row.bus for row in self.case.generators if row.v_set_pu is not None}
        for i, bus in enumerate(buses):
            if bus.load_class is not None and bus.load_class not in classes:
                yield self._unknown("buses", i, "load_class", bus.load_class, classes)
            yield from _per_unit(self.at("buses", i), "source_pu", bus.source_pu)
            if bus.v_min_pu is not None or bus.v_max_pu is not None:
                is_held = bus.source_pu is not None or bus.name in regulated
                yield from _voltage_limits(self.at("buses", i), bus, is_held)

    def load_classes(self) -> Problems:
        rows = self.case.load_classes
        yield from self._unique("load_classes", "load class", [row.name for row in rows])
        for i, row in enumerate(rows):
            totals = {"p": row.p_z + row.p_i + row.p_p, "q": row.q_z + row.q_i + row.q_p}
            for power, total in totals.items():
                if abs(total - 1) > 0.1:  # published shares are rounded, and may miss 1 a little
                    place = self.at("load_classes", i)
                    yield f"{place}: {power}_z, {power}_i and {power}_p sum to {total:g}, not to 1"

    def branches(self) -> Problems:
        unnamed: dict[frozenset[str], int] = {}
        names: list[str | None] = []
        for i, branch in enumerate(self.case.branches):
            place, a, b = self.at("branches", i), branch.from_bus, branch.to_bus
            for bus in dict.fromkeys((a, b)):
                if bus not in self.kv:
                    yield self._unknown("branches", i, "bus", bus, self.kv)
            if a == b:
                yield f"{place}: the branch runs from bus '{a}' to itself"
            transforms = (branch.ratio or 1) != 1 or branch.shift_deg != 0
            if not branch.has_impedance and (transforms or self._changes_voltage(branch)):
                yield f"{place}: a transformer needs an impedance, but r_ohm and x_ohm are 0"
            is_equivalent = branch.ratio or branch.imported_from or self._changes_voltage(branch)
            if branch.r_ohm < 0 and not is_equivalent:  # in a line, it is a typing error
                yield (
                    f"{place}: r_ohm should be greater than or equal to 0, not {branch.r_ohm:.12g};"
                    " if the branch is part of a transformer's equivalent, give it a ratio"
                )
            first = unnamed.setdefault(frozenset((a, b)), i) if branch.name == f"{a}-{b}" else i
            names.append(branch.name if first == i else None)
            if first != i:
                other = self.at("branches", first)
                yield f"{place}: parallel branches need names; {other} joins these buses too"
        yield from self._unique("branches", "branch", names)

    def generators(self) -> Problems:
        rows = self.case.generators
        for i, row in enumerate(rows):
            place = self.at("generators", i)
            if row.bus not in self.kv:
                yield self._unknown("generators", i, "bus", row.bus, self.kv)
            yield from _per_unit(place, "v_set_pu", row.v_set_pu)
            if row.nodes and not self.case.is_three_phase:
                yield f"{place}: nodes are for a three-phase case, and this one is balanced"
            low, high = row.q_min_kvar, row.q_max_kvar
            if low is not None and high is not None and low > high:
                yield f"{place}: q_min_kvar is above q_max_kvar"
            yield from (f"{place}: {cause}" for cause in _unit_problems(row))
        commanded = {row.name for row in rows if row.is_dispatchable}  # commands go by name
        names = [row.name if row.name in commanded else None for row in rows]
        yield from self._unique("generators", "unit", names)

    def protection(self) -> Problems:
        taken: dict[tuple[str, str | None], int] = {}
        curves = {row.name for row in self.case.tcc_curves}
        for i, device in enumerate(self.case.protection or ()):
            place, a, b = self.at("protection", i), device.from_bus, device.to_bus
            for column in ("tcc", "fast_tcc", "ground_tcc", "ground_fast_tcc"):
                if (name := getattr(device, column)) is not None and name not in curves:
                    yield self._unknown("protection", i, column, name, curves)
            has_ground_curve = device.ground_curve or device.ground_tcc or device.ground_time_dial
            if has_ground_curve and device.ground_pickup_a is None:
                yield f"{place}: a ground element needs a ground_pickup_a"
            if (device.tcc or device.fast_tcc) and device.pickup_a is None:
                yield f"{place}: a tcc is in multiples of the pick-up, so it needs a pickup_a"
            parallel = self.between.get(frozenset((a, b)), [])
            found = [branch for branch in parallel if device.branch in (None, branch.name)]
            if unknown := [bus for bus in (a, b) if bus not in self.kv]:
                yield from (self._unknown("protection", i, "bus", bus, self.kv) for bus in unknown)
            elif not found:
                called = f" '{device.branch}'" if device.branch else ""
                yield f"{place}: there is no branch{called} between '{a}' and '{b}'"
            elif len(found) > 1:
                names = ", ".join(branch.name for branch in found[:10])
                yield f"{place}: this could be on any of {names}; name one in the column branch"
            else:
                one_switch = found[0].switch is None
                first = taken.setdefault((found[0].name, None if one_switch else a), i)
                if first != i:
                    where = "branch, which has one switch," if one_switch else "end of the branch"
                    other = self.at("protection", first)
                    yield f"{place}: this {where} has a device already, in {other}"

    def set_points(self) -> Problems:
        """Sources, or regulating generators, at one node must agree on its voltage."""
        index, nodes = {name: i for i, name in enumerate(self.kv)}, DisjointSets()
        for branch in self.case.branches:
            if not branch.has_impedance and not branch.normally_open:
                nodes.join(index[branch.from_bus], index[branch.to_bus])
        set_points = {
            "buses": [(bus.name, bus.source_pu) for bus in self.case.buses],
            "generators": [(row.bus, row.v_set_pu) for row in self.case.generators],
        }
        for table, rows in set_points.items():
            held: dict[int, int] = {}
            for i, (bus, v_pu) in enumerate(rows):
                first = i if v_pu is None else held.setdefault(nodes.find(index[bus]), i)
                if rows[first][1] != v_pu:
                    yield (
                        f"{self.at(table, i)}: the set point of {v_pu} pu at bus '{bus}' conflicts "
                        f"with {rows[first][1]} pu at the same node, in {self.at(table, first)}"
                    )

    def switch_names(self) -> Problems:
        if not any("@" in row.name or row.name == "source" for row in self.case.branches):
            return  # which saves building the topology
        topology = self.case.topology
        owners: dict[str, str | None] = {name: name for name in topology.branch_index}
        for switch in place_switches(self.case):
            owner = owners.setdefault(switch.name, switch.branch)
            if owner != switch.branch:
                row = topology.branch_index[owner or switch.branch or ""]
                yield (
                    f"{self.at('branches', row)}: '{switch.name}' is also the name of a switch "
                    f"elsewhere, at bus '{switch.ends[0]}'; rename this branch"
                )

    def open_ends(self) -> Problems:
        for i, row in enumerate(self.case.branches):
            stated = {"from": row.switch, "to": row.switch_to}.get(row.open_end)
            if row.normally_open and stated == "none" and i in self.case.topology.out_of_service:
                place = self.at("branches", i)
                yield f"{place}: open_end is '{row.open_end}', but that end has no switch"

    def _changes_voltage(self, branch: Branch) -> bool:
        a, b = self.kv.get(branch.from_bus), self.kv.get(branch.to_bus)
        return a is not None and b is not None and abs(a - b) > 0

    def _unique(self, table: str, what: str, names: Sequence[str | None]) -> Problems:
        seen: dict[str, int] = {}
        for i, name in enumerate(names):
            if name is not None and (first := seen.setdefault(name, i)) != i:
                other = self.at(table, first)
                yield f"{self.at(table, i)}: duplicate {what} '{name}', first in {other}"

    def _unknown(self, table: str, row: int, what: str, name: str, known: Collection[str]) -> str:
        self.comparisons_left -= len(known)
        hint = did_you_mean(name[:100], known) if self.comparisons_left >= 0 else ""
        return f"{self.at(table, row)}: unknown {what} '{name}'{hint}"


def _per_unit(place: str, column: str, value: float | None) -> Problems:
    low, high = PLAUSIBLE_PU
    if value is not None and (0 < value < low or value > high):
        yield f"{place}: {column} is {value:g}, but it is per unit and should be near 1"


def _voltage_limits(place: str, bus: Bus, is_held: bool) -> Problems:
    """The two may be equal only where a source or a generator holds the voltage."""
    low, high = bus.v_min_pu, bus.v_max_pu
    yield from _per_unit(place, "v_min_pu", low)
    if high is not None and not PLAUSIBLE_PU[1] < high <= NO_UPPER_LIMIT_PU:
        yield from _per_unit(place, "v_max_pu", high)
    if low is not None and high is not None and (low > high or (low == high and not is_held)):
        yield f"{place}: v_min_pu is {low:g}, and must be below v_max_pu, which is {high:g}"


def exceeds(p_kw: float, limit: float) -> bool:
    return abs(p_kw) > ROUNDING * limit > 0


def _unit_problems(row: Generator) -> Problems:
    """The row may be a rejected one, whose illegible values are NaN and need no second error."""
    limits = {"p_max_kw": row.p_max_kw, "s_kva": row.s_kva}
    if row.grid_forming is True and row.p_max_kw is None and row.s_kva is None:
        yield "a grid-forming unit needs a limit: give its p_max_kw or its s_kva"
    for column, limit in limits.items():
        if limit is not None and exceeds(row.p_kw, limit):
            yield f"p_kw is {row.p_kw:g}, which is beyond its {column} of {limit:g}"
    if row.energy_kwh is None:
        if row.soc is not None:
            yield "soc is a share of energy_kwh, which is blank; give both or neither"
        if row.burns_fuel is True:
            yield "burns_fuel is yes, but energy_kwh is blank; for no limit, leave both blank"
    if row.start_s is not None and row.start_s > LONGEST_START_S:
        yield f"start_s is {row.start_s:g}, and can be at most {LONGEST_START_S:g}, about a century"


def warn_of_units(case: Case) -> None:
    """One warning for each cause, at the first row that has it."""
    rows: dict[str, list[int]] = defaultdict(list)
    for i, row in enumerate(case.generators):
        for cause in _unit_warnings(row):
            rows[cause].append(i)
    for cause, (first, *others) in rows.items():
        more = f" (and {len(others):,} more)" if others else ""
        warn("%s%s: %s", case.generator_origins()[first].place, more, cause)


def _unit_warnings(row: Generator) -> Problems:
    if not row.grid_forming:
        for column in ("start_s", "step_kw"):
            if getattr(row, column) is not None:
                yield f"{column} is ignored, as the unit is not grid_forming"
    if row.energy_kwh is None:
        if row.efficiency is not None:
            yield "efficiency is ignored, as the unit has no energy_kwh"
    elif not (row.p_kw or row.p_max_kw or row.s_kva):
        yield "with a p_kw of 0 and no p_max_kw or s_kva, the unit can give no power"
    elif row.p_kw and not row.burns_fuel:
        yield "on the grid a battery runs at its p_kw, and its charge is taken to stay as it is"


def require_radial(topology: Topology, state: State, *, advice: str) -> None:
    """Names each live loop and the switches that would open it. `advice` says how to open one."""
    loops = topology.supply(state).loops
    problems = [_describe(topology, loop, advice) for loop in loops[:MAX_LOOPS_NAMED]]
    if len(loops) > MAX_LOOPS_NAMED:
        problems.append(f"{topology.case.name}: and {len(loops) - MAX_LOOPS_NAMED} more loops")
    if problems:
        raise InputError(*problems)


def _describe(topology: Topology, loop: tuple[int, ...], advice: str) -> str:
    case = topology.case
    places = case.branch_places if len(case.branch_places) == len(case.branches) else ()
    branches = ", ".join(
        case.branches[i].name + (f" ({places[i].rpartition(', ')[2]})" if places else "")
        for i in loop
    )
    switches = topology.switches_on(loop)
    remedy = "None of them has a switch: give one a switch, or take one out of the case"
    if switches:
        remedy = f"Opening any one of {', '.join(switches)} would break it: {advice}"
    # Ties are usually listed last, so the last row is the likeliest to be closed by mistake.
    place = places[max(loop)] if places else case.name
    return f"{place}: the grid is not radial: a loop runs through {branches}. {remedy}"
