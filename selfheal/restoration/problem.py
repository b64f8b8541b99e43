"""The restoration problem, and the one judge of whether a state solves it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from selfheal.grid import Element, State, Topology
from selfheal.powerflow.limits import Limits, LimitViolation
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions, Floats, PowerFlowResult
from selfheal.relaying.reach import Reach, newly_unseen


@dataclass(frozen=True)
class Criterion:
    """Conditions under which a state must keep within limits."""

    conditions: Conditions
    limits: Limits
    # If so, a generator counts only while its present path to the source stays closed.
    moving_trips_generators: bool = False

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Worked out once, since a criterion is part of the key of every cached verdict."""
        return hash((self.conditions, self.limits, self.moving_trips_generators))

    def __getstate__(self) -> dict[str, object]:
        # Another process hashes names differently.
        return {name: value for name, value in vars(self).items() if name != "_hash"}


@dataclass(frozen=True)
class Problem:
    """Which switches to move from `state`, which must be radial and have its faults isolated.

    Fuses, the sources' own breakers and the `locked` switches stay as they are. The switches that
    isolate the faults are among the locked, which is all that the planner knows of faults.
    """

    topology: Topology
    state: State
    locked: frozenset[str]
    criteria: tuple[Criterion, ...]  # all must hold; the first is the one modelled and reported
    max_operations: int = 12  # in each group of feeders; see groups.py
    # Further cost of leaving single buses unserved, in % of all weighted load.
    bonus_pct: tuple[tuple[str, float], ...] = ()
    excluded: frozenset[State] = frozenset()  # states that the caller cannot use
    spared: frozenset[int] = frozenset()  # live buses that no plan may leave without supply
    is_brief: bool = False  # its plan will not stand for long, so `search` spends less work on it
    reach: Reach | None = None  # if stated, no transfer may leave a fault that no device sees
    unseen_already: frozenset[Element] = frozenset()  # and which may stay so

    @property
    def model(self) -> NetworkModel:
        return NetworkModel.of(self.topology)

    @property
    def levels(self) -> range:
        """The numbers of operations that a plan can have. No switch moves twice."""
        return range(min(self.max_operations, len(self.topology.switches)) + 1)

    def can_move(self, name: str) -> bool:
        switch = self.topology.switches[name]
        return name not in self.locked and switch.kind != "fuse" and switch.branch is not None

    def cost(self, state: State) -> float:
        """What the planner minimises: the weighted unserved load in %, with the bonuses."""
        supply = self.topology.supply(state)
        index = self.topology.bus_index
        missed = sum(bonus for bus, bonus in self.bonus_pct if index[bus] in supply.de_energised)
        return supply.weighted_unserved_pct + missed

    def bus_costs(self) -> Floats:
        """`cost`, bus by bus."""
        costs = self.model.network.weighted_pct.copy()
        for bus, bonus in self.bonus_pct:
            costs[self.topology.bus_index[bus]] += bonus
        return costs

    def conditions_in(self, state: State, criterion: Criterion) -> Conditions:
        """A criterion's conditions, less the generators that the move to `state` would trip."""
        conditions = criterion.conditions
        if not criterion.moving_trips_generators:
            return conditions
        tripped = {
            bus for bus, path in self._paths.items() if not path or not state.isdisjoint(path)
        }
        if tripped <= conditions.offline:
            return conditions
        return _without_generators(conditions, conditions.offline | tripped)

    @cached_property
    def _paths(self) -> dict[str, list[str]]:
        """The switches from each generator to its source; none if it is de-energised."""
        present = self.topology.supply(self.state)
        buses = self.topology.generator_buses
        return {bus: present.switches_to_source(Element("bus", bus)) for bus in buses}

    def power_flow(self, state: State, criterion: Criterion) -> PowerFlowResult:
        return self.model.solve(state, self.conditions_in(state, criterion))

    def violations(self, state: State, criterion: Criterion) -> list[LimitViolation]:
        return self.model.bounds(criterion.limits).violations(self.power_flow(state, criterion))

    def within_limits(self, state: State) -> bool:
        """Whether a state meets every criterion in an exact AC power flow."""
        within_limits = self.model.within_limits
        for each in self.criteria:
            if not within_limits(state, self.conditions_in(state, each), each.limits):
                return False
        return True

    def buses_out_of_limits(self, state: State) -> set[int] | None:
        """A bus of each feeder that violates a limit. None if a power flow has no solution."""
        topology = self.topology
        found: set[int] = set()
        for criterion in () if self.within_limits(state) else self.criteria:
            if not self.power_flow(state, criterion).converged:
                return None
            for violation in self.violations(state, criterion):
                if (name := violation.branch(topology)) is not None:
                    branch = topology.branch_index[name]
                    ends = zip(topology.ends[branch], topology.end_switches[branch], strict=True)
                    found.update(bus for bus, switch in ends if switch not in state)
                else:
                    found.add(topology.bus_index[violation.element])
        return found

    def unseen(self, state: State) -> tuple[Element, ...]:
        """Where a state's transfers leave a fault that no device clears, if `reach` is stated."""
        if self.reach is None:
            return ()
        found = newly_unseen(self.topology, state, self.reach)
        return tuple(element for element in found if element not in self.unseen_already)

    def is_feasible(self, state: State) -> bool:
        """The one judge of a plan: radial, within limits and within reach of protection.

        Nor is it excluded, or sheds anybody who is spared.
        """
        if state in self.excluded or not self.within_limits(state) or self.unseen(state):
            return False
        if self.spared and not self.spared.isdisjoint(self.topology.supply(state).de_energised):
            return False
        flow = self.power_flow(state, self.criteria[0])
        return flow.shown_radial or self.topology.supply(state).radial

    def tolerating_present(self) -> "Problem":
        """The same, with each limit widened to the present state where that violates it."""
        if unseen := self.unseen(self.state):
            tolerant = replace(self, unseen_already=self.unseen_already.union(unseen))
            return tolerant.tolerating_present()
        if self.within_limits(self.state):
            return self
        criteria = (
            replace(
                c, limits=self.model.bounds(c.limits).widened_to(self.power_flow(self.state, c))
            )
            for c in self.criteria
        )
        return replace(self, criteria=tuple(criteria))


@lru_cache(256)
def _without_generators(conditions: Conditions, offline: frozenset[str]) -> Conditions:
    return replace(conditions, offline=offline)
