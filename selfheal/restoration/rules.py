"""The rules that a study plans under, and the problem that they make of some faults."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from selfheal.grid import Element, State, Topology
from selfheal.powerflow.limits import Limits, LimitViolation, VoltageLimit
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.relaying.reach import Reach
from selfheal.restoration.problem import Criterion, Problem


@dataclass(frozen=True)
class PlanningRules:
    topology: Topology
    conditions: Conditions
    stated_limits: Limits
    opened: State = frozenset()  # before any fault
    locked: frozenset[str] = frozenset()
    max_operations: int = 12
    inherit_limits: bool = False
    reach: Reach | None = None  # if stated, no transfer may leave a fault unseen

    @property
    def before(self) -> State:
        return self.topology.normal | self.opened

    @cached_property
    def limits(self) -> Limits:
        """The stated ones, less what plans need not remove."""
        return self._inherited_limits() if self.inherit_limits else self._with_sources_as_set()

    def problem(self, faults: Iterable[Element]) -> Problem:
        state, held_open = self.topology.isolated_state(faults, self.opened)
        criteria = (Criterion(self.conditions, self.limits),)
        locked, most = held_open | self.locked, self.max_operations
        return Problem(self.topology, state, locked, criteria, most, reach=self.reach)

    def at_scale(self, load_scale: float) -> Self:
        return replace(self, conditions=replace(self.conditions, load_scale=load_scale))

    def _inherited_limits(self) -> Limits:
        """The timeline's rule, which never tolerates a collapse."""
        topology, model = self.topology, NetworkModel.of(self.topology)
        if topology.supply(topology.normal).radial:
            limits = model.inherited_limits(self.conditions, self.stated_limits)
        else:  # it is `opened` that gives the case its normal, radial state
            limits = model.limits_inherited_from(self.before, self.conditions, self.stated_limits)
        return self.stated_limits if limits.tolerate_collapse else limits

    def _with_sources_as_set(self) -> Limits:
        """Tolerates a source that is set outside its bus's own limits: no switching changes that.

        Likewise whatever else no switching relieves in a three-phase case.
        """
        topology, limits = self.topology, self.stated_limits
        sources = {topology.case.buses[bus].name for bus in topology.source_switch}
        model = NetworkModel.of(topology)
        flow = model.solve(self.before, self.conditions)
        at_sources = (v for v in model.bounds(limits).violations(flow) if v.element in sources)
        tolerated = tuple(v for v in at_sources if breaks_own_limit(topology, limits, v))
        lasting = model.unrelievable(self.before, self.conditions, limits)
        return replace(limits, tolerated=tolerated).without(lasting)


def breaks_own_limit(topology: Topology, limits: Limits, violation: LimitViolation) -> bool:
    """Whether the limit is that of the bus itself."""
    if violation.branch(topology) is not None:
        return False
    bus = topology.case.buses[topology.bus_index[violation.element]]
    limit: VoltageLimit = "v_min_pu" if violation.kind == "undervoltage" else "v_max_pu"
    return limits.own(bus, limit) is not None
