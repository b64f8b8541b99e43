"""What the built-in controller plans from, and what it asks of the states on the way."""

from dataclasses import dataclass, replace
from functools import cached_property

from selfheal.grid import Element, State, Topology
from selfheal.powerflow.flow import Flow
from selfheal.powerflow.limits import Limits, excess
from selfheal.powerflow.solve import solve
from selfheal.restoration.problem import Criterion, Problem


@dataclass(frozen=True)
class Situation:
    problem: Problem  # from the present state; its locked switches are those that cannot move
    faults: frozenset[Element]
    uncertain: frozenset[str]  # taken as closed, but they may be open
    owed: frozenset[str]  # opened by protection or for isolation: closing them is no operation
    staged: bool

    @property
    def topology(self) -> Topology:
        return self.problem.topology

    @property
    def state(self) -> State:
        return self.problem.state

    def needs_plan(self) -> bool:
        """Whether load is dark, a fault is not isolated, or an abnormal state breaks a limit."""
        topology, state = self.topology, self.state
        return (
            not topology.supply(state).dark <= topology.supply(topology.normal).dark
            or not topology.isolation(self.faults, state, self.problem.locked) <= state
            or (state != topology.normal and not self.problem.is_feasible(state))
        )

    def spares_faults(self, state: State) -> bool:
        """Whether no known fault is live in `state` that is dead now."""
        return not any(map(self.topology.supply(state).is_live, self._dead_faults))

    def holds(self, state: State) -> bool:
        """Whether a state breaks no limit, or none by more than the present state does."""
        return all(
            not excess(self.topology, self._flow(variant, criterion), limits)
            for criterion, limits in zip(self.problem.criteria, self._limits, strict=True)
            for variant in (state, *(state | {name} for name in self.uncertain))
        )

    def is_safe(self, state: State) -> bool:
        """Whether a state may be passed through on the way to a restoration plan."""
        allowed = self.topology.supply(state).radial and self.spares_faults(state)
        return allowed and (not self.staged or self.holds(state))

    def without_interruptions(self) -> "Situation":
        """The same, for switching that closes before it opens, and so trips no generator."""
        criteria = tuple(replace(c, moving_trips_generators=False) for c in self.problem.criteria)
        return replace(self, problem=replace(self.problem, criteria=criteria))

    def _flow(self, state: State, criterion: Criterion) -> Flow:
        return solve(self.topology, state, self.problem.conditions_in(state, criterion))

    @cached_property
    def _dead_faults(self) -> list[Element]:
        supply = self.topology.supply(self.state)
        return [fault for fault in self.faults if not supply.is_live(fault)]

    @cached_property
    def _limits(self) -> list[Limits]:
        limits = []
        for criterion in self.problem.criteria:
            flow = self._flow(self.state, criterion)
            broken = excess(self.topology, flow, criterion.limits)
            limits.append(
                criterion.limits.tolerating(self.topology, flow) if broken else criterion.limits
            )
        return limits
