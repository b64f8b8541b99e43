"""What a run costs as its log grows, in system hours: 1 is all weighted load out for an hour."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real

from selfheal.errors import InputError
from selfheal.events import types as ev
from selfheal.events.state import is_commanded
from selfheal.results.audit import Auditor
from selfheal.scenario import Scenario

COSTS = ("energy", "left_out", "operations", "unsafe", "abnormal")
# What is out at the end is charged until the later of these. The first is the same for every
# policy, so that ending a run sooner saves nothing.
AFTER_LAST_FAULT_S, AFTER_END_S = 48 * 3600, 24 * 3600


@dataclass(frozen=True)
class Penalties:
    """In system hours."""

    operation: float = 0.001  # for each switch that a command moves
    unsafe: float = 12  # for each finding of the audit
    abnormal: float = 0.05  # for each switch that is not normal at the end, if no fault is left

    def __post_init__(self) -> None:
        if problems := [
            f"`penalties`: {name} must be a number, at least 0, not {value!r}"
            for name, value in vars(self).items()
            if not (isinstance(value, Real) and 0 <= float(value) < inf)
        ]:
            raise InputError(*problems)


class CostMeter:
    def __init__(
        self, scenario: Scenario, events: Sequence[ev.Event], penalties: Penalties
    ) -> None:
        self._scenario, self._events, self._penalties = scenario, events, penalties
        self._auditor, self._read = Auditor(scenario.case, events), 0
        topology = scenario.case.topology
        # As in the summary, a bus that has never had supply has not lost it.
        self._never_fed = {
            scenario.case.buses[bus].name: topology.demand.weighted_pct[bus]
            for bus in sorted(topology.supply(topology.normal).de_energised)
        }
        self._t_s, self._unserved = 0.0, 0.0  # a share of the weighted load
        self._load = scenario.settings.grid.load_scale

    def take(self) -> dict[str, float]:
        """Each of `COSTS` since the last call."""
        costs, penalties, findings = dict.fromkeys(COSTS, 0.0), self._penalties, 0
        unread, self._read = self._events[self._read :], len(self._events)
        for event in unread:
            for _ in self._auditor.read(event):
                findings += 1
            if type(event) is ev.SupplyChanged:
                costs["energy"] += self._energy_until(event.t_s)
                self._follow_supply(event)
            elif type(event) is ev.LoadChanged:
                costs["energy"] += self._energy_until(event.t_s)
                self._load = event.load * self._scenario.settings.grid.load_scale
            elif type(event) is ev.End:
                costs |= self._costs_of_end(event)
            elif is_commanded(event):
                costs["operations"] += penalties.operation
        costs["energy"] += self._energy_until(self._events[-1].t_s)  # where the summary would end
        costs["unsafe"] += findings * penalties.unsafe
        return costs

    def _energy_until(self, t_s: float) -> float:
        hours, self._t_s = (t_s - self._t_s) / 3600, t_s
        return self._unserved * self._load * hours

    def _follow_supply(self, change: ev.SupplyChanged) -> None:
        for bus in change.restored if self._never_fed else ():
            self._never_fed.pop(bus, None)
        unserved_pct = round(change.weighted_unserved_pct - sum(self._never_fed.values()), 8)
        self._unserved = unserved_pct / 100

    def _costs_of_end(self, end: ev.End) -> dict[str, float]:
        scenario, grid = self._scenario, self._auditor.grid
        last_fault_s = max((fault.at_s for fault in scenario.faults), default=0)
        hours = max(last_fault_s + AFTER_LAST_FAULT_S - end.t_s, AFTER_END_S) / 3600
        # A run that had to be stopped may have had faults still to come.
        unserved = 1.0 if end.stopped else self._unserved
        abnormal = () if grid.faults else grid.open_switches ^ scenario.case.topology.normal
        return {
            "left_out": unserved * self._load * hours,
            "abnormal": len(abnormal) * self._penalties.abnormal,
        }
