"""What the built-in controller plans islands from: how long each must last, and under what load."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from math import ceil, fsum, inf

from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.control.flisr.planning_state import limits_at
from selfheal.control.flisr.switching_crew import supply_after_repairs
from selfheal.grid import NONE, Element, State
from selfheal.grid.units import Unit, Units
from selfheal.powerflow.islands.model import Island
from selfheal.powerflow.islands.sharing import BALANCED_KW, block_kw
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.islands.blocks import Blocks, BlockTree
from selfheal.restoration.islands.extents import holds
from selfheal.restoration.islands.problem import IslandProblem, Period
from selfheal.restoration.islands.schedule import Schedule
from selfheal.scenario.profiles import next_step_s, spans_between, steps_between
from selfheal.scenario.settings import Settings

EARLY = 1.5  # it plans for a change so many times `lead_s` ahead; a plan holds for 2 `lead_s`
NEAR_PERIODS = 24  # of the profile are planned one by one, and the rest in as many groups


class IslandForecast:
    """Of one instant. `lead_s` is the longest that planning and a few steps are likely to take."""

    def __init__(self, belief: AreaBelief, state: State, lead_s: float) -> None:
        self.belief, self.settings, self.topology = belief, belief.settings, belief.topology
        self.state, self.lead_s, self.now_s = state, lead_s, belief.now_s
        self._cold_load = belief.snapshot.cold_load

    def grid_back_s(self, unit: Unit, repaired_s: Callable[[Element], float]) -> float:
        """When the work that keeps the grid from a unit should be done. Now, if there is none."""
        topology, belief, crews = self.topology, self.belief, self.settings.crews
        times_s = {fault: repaired_s(fault) for fault in belief.faults}
        due_s = [self.now_s]
        for t_s, supply in supply_after_repairs(topology, self.state, belief.stuck, times_s):
            if supply.source[unit.bus] != NONE:
                # If no fault is in its way, a limit is, which any of the repairs may lift.
                due_s += times_s.values() if t_s == -inf else [t_s]
                break
        path = topology.supply(topology.normal).switches_to_source(Element("bus", unit.row.bus))
        for name in self.state.intersection(path):
            blown = belief.whole.history.last_move.get(name)
            if name in belief.stuck:
                due_s.append(self.now_s + (crews.mend_s or inf))
            elif topology.switches[name].kind == "fuse" and blown and not times_s:
                due_s.append(max(blown.t_s + crews.repair_s, self.now_s + crews.fuse_s))
        return max(due_s) if crews.count or len(due_s) == 1 or times_s else inf

    def problem(
        self, units: Sequence[Unit], forming: frozenset[str], locked: frozenset[str], until_s: float
    ) -> IslandProblem:
        settings, topology, whole = self.settings, self.topology, self.belief.whole
        periods = tuple(_periods(settings, self.now_s, until_s))
        cold, der = settings.cold_load, settings.generators
        stores = (u for u in topology.derived(Units).dispatchable if u.has_store)
        factors = self._cold_load.factors(self.now_s, self.now_s + self.lead_s)
        model, pickups = NetworkModel.of(topology), settings.protection.load_trips
        return IslandProblem(
            topology,
            self.state,
            locked,
            self.belief.faults,
            periods,
            limits_at(model, settings.grid, periods[0].conditions, pickups),
            tuple(units),
            {unit.name: whole.stored_kwh(unit.name) for unit in stores},
            tuple(each for each in whole.intact if each[0] in self.state),
            forming,
            {topology.bus_index[bus]: f for bus, f in factors if bus in topology.bus_index},
            cold.factor,
            cold.decay_s * (cold.steps + 1) / (2 * cold.steps) / 3600,
            (der.reconnect_s + der.ramp_s + 4 * self.lead_s) / 3600,
            is_steady=True,
        )

    def holds(
        self, tree: BlockTree, ahead_s: float, island: Island, picked_up: frozenset[int]
    ) -> bool:
        """For `ahead_s`, with the DER that are really online, and with all of them back."""
        settings, topology, whole = self.settings, self.topology, self.belief.whole
        now_s = self.now_s
        names = {topology.case.buses[bus].name for bus in island.buses}
        factors = self._cold_load.factors(now_s, now_s + ahead_s)
        cold_load = tuple(each for each in factors if each[0] in names)
        offline = whole.offline.union(whole.ramping).intersection(names)
        units = topology.derived(Units).at(island.buses)
        if all(unit is island.unit for unit in units):
            offline = frozenset()
        stored_kwh = {u.name: tree.problem.stored_kwh[u.name] for u in units if u.has_store}
        steps = steps_between(settings.profile, now_s, now_s + ahead_s)
        for level in dict.fromkeys((step.load, step.generation) for step in steps):
            conditions = replace(settings.grid.conditions(*level), cold_load=cold_load)
            if block_kw(topology, picked_up, conditions) > island.unit.step_kw + BALANCED_KW:
                return False
            for missing in dict.fromkeys((offline, frozenset[str]())):
                if not self._lasts(tree, island, replace(conditions, offline=missing), stored_kwh):
                    return False
        return True

    def changes_s(
        self, schedule: Schedule, live: Blocks, crew_s: float, back_s: float, shortest_s: float
    ) -> Iterator[float]:
        """When to begin each later shedding and pick-up, if a move takes `crew_s` longer."""
        covered_s = self.now_s + crew_s + 2 * self.lead_s
        for before, slot in pairwise(schedule.slots):
            if covered_s < slot.from_s < back_s and not live <= slot.blocks:
                yield slot.from_s - crew_s - EARLY * self.lead_s
            if covered_s < slot.from_s < back_s - shortest_s and not slot.blocks <= before.blocks:
                yield slot.from_s - crew_s

    def load_changes_s(self, live: Blocks, target: Blocks) -> Iterator[float]:
        """Ahead of the profile's next step, and when there may be room for what had to wait."""
        profile, now_s = self.settings.profile, self.now_s
        if live and (step_s := next_step_s(profile, now_s + 2 * self.lead_s)) is not None:
            yield step_s - EARLY * self.lead_s
        if not target <= live:
            changes_s = next_step_s(profile, now_s), self._cold_load.next_change_s(now_s)
            yield from filter(None, (*changes_s, *self.belief.whole.ramping.values()))

    def _lasts(
        self, tree: BlockTree, island: Island, conditions: Conditions, stored_kwh: dict[str, float]
    ) -> bool:
        """Whether it holds now, and still does without the stores that are about to run empty."""
        if (shared := holds(tree, island, conditions, stored_kwh)) is None:
            return False
        units, hours = self.topology.derived(Units).by_name, 2 * self.lead_s / 3600
        empty = {
            name: 0.0
            for name, kwh in stored_kwh.items()
            if (kw := shared.output_kw.get(name, 0)) > 0 and kwh <= units[name].drain_kw(kw) * hours
        }
        if not empty:
            return True
        shared = holds(tree, island, conditions, stored_kwh | empty)
        name = island.unit.name
        return shared is not None and not (name in empty and shared.output_kw[name] > 0)


def _periods(settings: Settings, from_s: float, to_s: float) -> Iterator[Period]:
    spans = [each for each in spans_between(settings.profile, from_s, to_s) if each[0].at_s < to_s]
    size = max(ceil((len(spans) - NEAR_PERIODS) / NEAR_PERIODS), 1)
    groups = [[each] for each in spans[:NEAR_PERIODS]]
    groups += (spans[i : i + size] for i in range(NEAR_PERIODS, len(spans), size))
    for group in groups:
        (first, start_s, _), end_s = group[0], group[-1][2]
        level = first.load, first.generation
        if len(group) > 1:
            shares = [(step, (b - a) / (end_s - start_s)) for step, a, b in group]
            level = fsum(s.load * w for s, w in shares), fsum(s.generation * w for s, w in shares)
        yield Period(start_s, end_s, settings.grid.conditions(*level))
