"""What the built-in controller plans from: the present state, and the load forecast."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from math import inf

from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.grid import Element, State, Topology
from selfheal.powerflow.angles import angle_across_deg, shift_across_deg, why_not_in_phase
from selfheal.powerflow.limits import LOWEST_OWN_PU, Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.problem import Criterion, Problem
from selfheal.scenario.profiles import steps_between
from selfheal.scenario.settings import GridSettings


@dataclass(frozen=True)
class PlanningState:
    problem: Problem  # from the present state; its locked switches are those that cannot move
    faults: frozenset[Element]
    uncertain: frozenset[str]  # taken as closed, but they may be open
    free_to_reclose: frozenset[str]  # tripped or isolating, so closing them is no operation
    staged: bool
    parallel_max_deg: float = 180
    # The switches on and at the feeders of each incident that has a crew, the earliest first.
    incidents: tuple[frozenset[str], ...] = field(default=(), compare=False)
    keeps_der: bool = False  # switching closes before it opens, and so trips none but:
    tripped_der: frozenset[str] = frozenset()

    @property
    def topology(self) -> Topology:
        return self.problem.topology

    @property
    def state(self) -> State:
        return self.problem.state

    def needs_plan(self) -> bool:
        """Whether load is unserved, a fault is not isolated, or switching has violated a limit."""
        topology, state = self.topology, self.state
        return (
            not topology.supply(state).de_energised <= topology.supply(topology.normal).de_energised
            or not topology.isolation(self.faults, state, self.problem.locked) <= state
            or (state != topology.normal and not self.problem.is_feasible(state))
        )

    def keeps_faults_isolated(self, state: State) -> bool:
        """Whether no known fault is live in `state` that is de-energised now."""
        return not any(map(self.topology.supply(state).is_live, self._isolated_faults))

    def within_limits(self, state: State) -> bool:
        """Whether a state violates no limit, or none by more than the present state does.

        The reach of protection is one, where the problem states it.
        """
        variants = (state, *(state | {name} for name in self.uncertain))
        return all(map(self._tolerant.within_limits, variants)) and self.keeps_protection(state)

    def keeps_protection(self, state: State) -> bool:
        return self.problem.reach is None or not self._tolerant.unseen(state)

    def excess(self, state: State) -> float:
        """A state's worst violation as a share of its limit; 0 only if it has none."""
        if self.within_limits(state):
            return 0
        problem = self._tolerant
        found = (each for c in problem.criteria for each in problem.violations(state, c))
        return max((each.size / each.limit for each in found), default=inf)

    def cuts_off_phases(self, opening: str) -> bool:
        """Whether the rest of a loop has too few phases for the load that it would then feed."""
        model = self.problem.model
        if not model.is_three_phase:
            return False
        before, after = (model.missing_phases(s) for s in (self.state, self.state | {opening}))
        return any(live and bus not in before for bus, live in after.items())

    def is_safe(self, state: State) -> bool:
        """Whether a state may be passed through on the way to a restoration plan."""
        allowed = self.topology.supply(state).radial and self.keeps_faults_isolated(state)
        return allowed and (self.within_limits if self.staged else self.keeps_protection)(state)

    def without_interruptions(self) -> "PlanningState":
        """The same, for switching that closes before it opens, and so trips no generator."""
        return replace(self, keeps_der=True)

    def after_interruption(self, state: State) -> "PlanningState":
        """The same, without the generators that have no supply in `state`."""
        topology, unfed = self.topology, self.topology.supply(state).de_energised
        lost = (bus for bus in topology.generator_buses if topology.bus_index[bus] in unfed)
        return replace(self, tripped_der=self.tripped_der.union(lost))

    def once_back(self, buses: frozenset[str]) -> "PlanningState":
        """The same, under the criteria that count on the DER that are online, and these too."""
        criteria = (
            _with_offline(each, each.conditions.offline - buses)
            for each in self.problem.criteria
            if each.conditions.offline
        )
        return replace(self, problem=replace(self.problem, criteria=tuple(criteria)))

    def tolerating_present(self) -> "PlanningState":
        return replace(self, problem=self.problem.tolerating_present())

    def is_in_phase(self, state: State, name: str) -> bool:
        return self.why_out_of_phase(state, name) is None

    def why_out_of_phase(self, state: State, name: str) -> str | None:
        """Why the angle across an open switch forbids a parallel through it, if it does."""
        topology, problem = self.topology, self._tolerant
        if (branch_name := topology.switches[name].branch) is None:
            return None
        supply, branch = topology.supply(state), topology.branch_index[branch_name]
        flows = (problem.power_flow(state, each) for each in problem.criteria)
        angles = (angle_across_deg(problem.model.network, supply, flow, branch) for flow in flows)
        angle_deg = max(abs(each or 0) for each in angles)
        cause = why_not_in_phase(angle_deg, shift_across_deg(supply, branch), self.parallel_max_deg)
        return cause and f"across {name}, {cause}"

    def why_no_parallel(self, state: State, name: str) -> str | None:
        """Why an open switch between live sections may not close, or None if it may."""
        if self.uncertain:
            return f"{', '.join(sorted(self.uncertain))} does not answer"
        if cause := self.why_out_of_phase(state, name):
            return cause
        if not self.within_limits(state - {name}):
            return f"a parallel through {name} would violate a limit"
        return None

    @cached_property
    def held(self) -> frozenset[str]:
        """The switches that cannot move, or that must keep a fault isolated."""
        topology, state, locked = self.topology, self.state, self.problem.locked
        blown = (name for name in state if topology.switches[name].kind == "fuse")
        return locked.union(topology.isolation(self.faults, state, locked), blown)

    @cached_property
    def _isolated_faults(self) -> list[Element]:
        supply = self.topology.supply(self.state)
        return [fault for fault in self.faults if not supply.is_live(fault)]

    @cached_property
    def _tolerant(self) -> Problem:
        problem = self.problem.tolerating_present()
        criteria = problem.criteria
        if self.tripped_der:
            criteria = tuple(
                _with_offline(each, each.conditions.offline | self.tripped_der)
                if each.moving_trips_generators
                else each
                for each in criteria
            )
        return replace(problem, criteria=tripping_nothing(criteria) if self.keeps_der else criteria)


def forecast_criteria(belief: AreaBelief, staged: bool, lead_s: float) -> tuple[Criterion, ...]:
    """First the heaviest load that lies ahead, then the lightest with every generator back.

    Unserved load is picked up within `lead_s`, which sets its cold load, and that has decayed
    before the later levels of the profile. Under `staged`, a DER
    counts only once its ramp has ended.
    """
    settings, now_s = belief.settings, belief.now_s
    ahead = steps_between(settings.profile, now_s, now_s + lead_s + settings.controller.horizon_s)
    warm_s = now_s + lead_s + settings.cold_load.decay_s
    return belief.topology.derived(_remembered_criteria)(
        settings.grid,
        tuple(dict.fromkeys((step.load, step.generation) for step in ahead)),
        frozenset((step.load, step.generation) for step in ahead if step.at_s < warm_s),
        belief.snapshot.cold_load.factors(now_s, now_s + lead_s),
        belief.offline.union(belief.ramping) if staged else frozenset(),
        staged,
        settings.generators.ramp_s > 0,
        settings.protection.load_trips,
    )


def _remembered_criteria(topology: Topology) -> Callable[..., tuple[Criterion, ...]]:
    return lru_cache(256)(partial(_criteria, topology))


def _criteria(
    topology: Topology,
    grid: GridSettings,
    levels: tuple[tuple[float, float], ...],
    cold_levels: frozenset[tuple[float, float]],
    cold_load: tuple[tuple[str, float], ...],
    offline: frozenset[str],
    staged: bool,
    ramps: bool,
    pickups: bool,
) -> tuple[Criterion, ...]:
    """`levels` are the factors on load and generation that lie ahead, some before load is warm."""
    loads, generations = zip(*levels, strict=True)
    heaviest, lightest = (max(loads), min(generations)), (min(loads), max(generations))
    loads, generations = zip(*cold_levels, strict=True)
    coldest = (max(loads), min(generations)) if cold_load else heaviest

    def under(level: tuple[float, float]) -> list[Criterion]:
        """At one level: as things are, with the generators back, and with the cold load gone."""
        normal = grid.conditions(*level)
        limits = limits_at(NetworkModel.of(topology), grid, normal, pickups)
        cold = replace(normal, cold_load=cold_load if level in (coldest, *cold_levels) else ())
        trips = staged and bool(topology.generator_buses)
        return [
            Criterion(replace(cold, offline=offline), limits, trips),
            Criterion(cold, limits),
            Criterion(normal, limits),
        ]

    found = [*under(coldest)[:2], *under(heaviest)[:2], under(lightest)[2]]
    if ramps and offline:
        # At the foot of its ramp, a DER may regulate the voltage with no active power to show.
        starting = tuple((bus, 0.0) for bus in sorted(offline))
        found.append(replace(found[1], conditions=replace(found[1].conditions, ramping=starting)))
    if any(each.limits.tolerated for each in found):
        # The normal state's violations are tolerated only as far as it has them at each level.
        found += [criterion for level in levels for criterion in under(level)]
    return tuple(dict.fromkeys(found))


def settled(problem: Problem, state: State) -> Problem:
    """Once all that is live in `state` has its DER back and its cold load gone."""
    topology = problem.topology
    unfed = {topology.case.buses[bus].name for bus in topology.supply(state).de_energised}
    criteria = (
        replace(
            each,
            conditions=replace(
                each.conditions,
                offline=each.conditions.offline & unfed,
                cold_load=tuple(pair for pair in each.conditions.cold_load if pair[0] in unfed),
                ramping=(),
            ),
        )
        for each in tripping_nothing(problem.criteria)
    )
    return replace(problem, criteria=tuple(criteria))


@lru_cache(256)
def tripping_nothing(criteria: tuple[Criterion, ...]) -> tuple[Criterion, ...]:
    return tuple(dict.fromkeys(replace(each, moving_trips_generators=False) for each in criteria))


def _with_offline(criterion: Criterion, buses: frozenset[str]) -> Criterion:
    return replace(criterion, conditions=replace(criterion.conditions, offline=buses))


def limits_at(
    model: NetworkModel, grid: GridSettings, conditions: Conditions, pickups: bool
) -> Limits:
    """The inherited emergency limits, but never so wide that protection would trip."""
    v_min_pu = max(grid.v_min_pu, LOWEST_OWN_PU)
    limits = replace(grid.emergency_limits, v_min_pu=v_min_pu, pickups=pickups)
    widened = model.inherited_limits(conditions, limits)
    return limits if widened.tolerate_collapse else widened
