"""An area's switching crew: where it is, and whether a plan is worth it before the repairs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from math import fsum, inf
from operator import itemgetter

from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.control.flisr.planning_state import PlanningState
from selfheal.grid import Element, State, Supply, Topology
from selfheal.grid.feeder_groups import Groups, NormalFeeders
from selfheal.restoration.switching_sequence import Step, defer_until_crew_arrives
from selfheal.scada.messages import Command, Report
from selfheal.scenario.travel import CREW_STAYS_S, manual_operation_s, site_of


class SwitchingCrew:
    def __init__(self, belief: AreaBelief) -> None:
        self._belief, self._settings = belief, belief.settings
        self._on_site = False
        self._switch: str | None = None  # that it worked last
        self._worked_s = -inf
        self._journey_ends_s = -inf
        self._feeders = belief.whole.topology.derived(NormalFeeders)
        self._lockouts_s: dict[Groups, float] = {}  # by feeder: the first of its incident
        self._summoned: set[float] = set()  # the incidents whose crews are on their way, or there
        self._awaited_s: dict[Element, float] = {}  # the repairs that have made it needless

    def note(self, report: Report, after_repair: bool) -> None:
        if report.kind == "repaired":
            self._on_site |= not self._belief.faults  # or it may be another incident's crew
            faulted = frozenset[int]().union(*map(self._feeders.of, self._belief.faults))
            self._lockouts_s = {f: t_s for f, t_s in self._lockouts_s.items() if f & faulted}
        elif report.kind == "switch" and report.lockout:  # a new incident needs a new journey
            self._on_site &= not after_repair and report.t_s - self._worked_s <= CREW_STAYS_S
            self._lockouts_s.setdefault(self._feeders.of_switch(report.switch), report.t_s)
        elif report.kind == "switch" and report.cause == "crew":
            self._on_site, self._worked_s, self._switch = True, report.t_s, report.switch

    def take_over(self, other: "SwitchingCrew") -> None:
        self._on_site &= other._on_site
        self._lockouts_s |= other._lockouts_s
        self._summoned |= other._summoned

    def switches_by_incident(self) -> tuple[frozenset[str], ...]:
        if len(incidents := self._incidents()) < 2:
            return ()
        names, of_switch = self._belief.topology.switches, self._feeders.of_switch
        return tuple(
            frozenset(n for n in names if of_switch(n) & own) for own in incidents.values()
        )

    def _incidents(self) -> dict[float, Groups]:
        """The feeders of each that has its own crew, by its lockout's time, in order."""
        settings, found = self._settings, dict[float, Groups]()
        if settings.crews.switching is None and settings.switching.journey == "each-incident":
            for feeders, t_s in sorted(self._lockouts_s.items(), key=itemgetter(1)):
                found[t_s] = found.get(t_s, frozenset()) | feeders
        return found

    def is_worth_it(self, planning: PlanningState, steps: list[Step]) -> bool:
        """If not, it notes the repairs that it waits for instead."""
        if not planning.faults or not planning.problem.is_feasible(planning.state):
            return True
        repaired_s = {fault: self.repaired_s(fault) for fault in planning.faults}
        in_s = {fault: t_s - self._belief.now_s for fault, t_s in repaired_s.items()}
        if _saves_energy(planning, steps, self.operation_s, in_s):
            return True
        self._awaited_s = repaired_s
        return False

    def sent(self, commands: list[Command]) -> None:
        manual = self._belief.whole.topology.manual_switches
        for feeders in (self._feeders.of_switch(c.switch) for c in commands if c.switch in manual):
            self._summoned.update(t_s for own, t_s in self._lockouts_s.items() if feeders <= own)

    def forget_repairs(self) -> None:
        self._awaited_s = {}

    def has_repair_slipped(self) -> bool:
        slack_s, expected = self._settings.switching.manual_step_s, self._belief.whole.repairs
        return any(
            fault in expected and self.repaired_s(fault) > t_s + slack_s
            for fault, t_s in self._awaited_s.items()
        )

    def called_for(self, state: State, steps: list[Step]) -> list[Step]:
        """A plan's steps as they are to be commanded. A crew that they need sets out now."""
        topology = self._belief.topology
        moved = (name for step in steps for name in (*step.open, *step.close))
        by_hand = list(filter(topology.manual_switches.__contains__, moved))
        if by_hand and not self._on_site:
            self._journey_ends_s = self._belief.now_s + self.operation_s(by_hand[0], None)
            steps = defer_until_crew_arrives(topology, state, steps)
        if summons := self._summons(by_hand):
            return [replace(steps[0], summon=summons), *steps[1:]]
        return steps

    def _summons(self, by_hand: list[str]) -> tuple[str, ...]:
        """A switch for each further incident's crew to travel to, while the first crew works."""
        found = []
        for lockout_s, feeders in self._incidents().items():
            own = [name for name in by_hand if self._feeders.of_switch(name) <= feeders]
            if lockout_s not in self._summoned:
                found += [name for name in own[:1] if name != by_hand[0]]
        return tuple(found)

    def repaired_s(self, fault: Element) -> float:
        """When a repair is expected. One that has yet to be found is taken as a usual one."""
        crews = self._settings.crews
        if (expected := self._belief.whole.repairs.get(fault)) is not None:
            return inf if expected.done_s is None else expected.done_s
        return self._belief.now_s + crews.patrol_s + crews.repair_s if crews.count else inf

    def operation_s(self, switch: str, after: str | None) -> float:
        """How long it takes over a switch, if it comes from another or has yet to begin."""
        topology, now_s = self._belief.whole.topology, self._belief.now_s
        if after is None and self._journey_ends_s > now_s:
            return self._journey_ends_s - now_s
        if after is None and self._on_site:
            after = self._switch or switch
        from_bus = after and site_of(topology, "switch", after)
        return manual_operation_s(topology, self._settings, switch, from_bus)


def _saves_energy(
    planning: PlanningState,
    steps: list[Step],
    operation_s: Callable[[str, str | None], float],
    repaired_in_s: Mapping[Element, float],
) -> bool:
    """Whether the plan saves more weighted energy before the repairs than it costs after them.

    `operation_s` is the time to work a switch by hand, after another or as the first. Whoever the
    plan leaves to the repair must then wait until the crew has closed again what it has opened.
    """
    topology, state = planning.topology, planning.state
    by_repair_s = _back_by_repair_s(planning, repaired_in_s)
    by_plan_s, elapsed_s, last = dict.fromkeys(by_repair_s, inf), 0.0, None
    for step in steps:
        for name in (*step.open, *step.close, step.visit):
            if name is not None and name in topology.manual_switches:
                elapsed_s, last = elapsed_s + operation_s(name, last), name
        before, state = state, step.applied_to(state)
        back = topology.supply(before).de_energised - topology.supply(state).de_energised
        by_plan_s |= dict.fromkeys(back.intersection(by_repair_s), elapsed_s)
    opened = (state - planning.state) & topology.manual_switches
    normal, buses = topology.supply(topology.normal), topology.case.buses

    def saved_s(bus: int) -> float:
        if by_plan_s[bus] < by_repair_s[bus]:
            return by_repair_s[bus] - by_plan_s[bus]
        path = normal.switches_to_source(Element("bus", buses[bus].name))
        return -fsum(operation_s(name, name) for name in opened.intersection(path))

    weighted_pct = topology.demand.weighted_pct
    return fsum(weighted_pct[bus] * saved_s(bus) for bus in by_repair_s if weighted_pct[bus]) > 0


def _back_by_repair_s(
    planning: PlanningState, repaired_in_s: Mapping[Element, float]
) -> dict[int, float]:
    """By unserved bus: until the repair that lets its normal supply return with no crew's help.

    It is infinite where a limit, and not a fault, keeps the bus out.
    """
    topology, state = planning.topology, planning.state
    immovable = planning.problem.locked | topology.manual_switches
    unfed = topology.supply(state).de_energised
    back_s: dict[int, float] = {}
    for t_s, supply in supply_after_repairs(topology, state, immovable, repaired_in_s):
        for bus in unfed - supply.de_energised:
            back_s.setdefault(bus, inf if t_s == -inf else t_s)
    return {bus: back_s.get(bus, inf) for bus in unfed}


def supply_after_repairs(
    topology: Topology, state: State, immovable: State, repaired_s: Mapping[Element, float]
) -> Iterator[tuple[float, Supply]]:
    """What the normal state can feed round the faults that are left: at -inf, then at each time."""
    for t_s in sorted({-inf, *repaired_s.values()}):
        left = [fault for fault, due_s in repaired_s.items() if due_s > t_s]
        yield t_s, topology.supply(topology.normal | topology.isolation(left, state, immovable))
