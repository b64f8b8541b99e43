"""What is asked of the island planner."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import fsum
from typing import NamedTuple

from selfheal.grid import Element, State, Topology
from selfheal.grid.phases import Poles
from selfheal.grid.units import Unit
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions


class Period(NamedTuple):
    """A stretch of the horizon with one level of load and generation."""

    from_s: float
    to_s: float
    conditions: Conditions  # with all DER online, and no cold load

    @property
    def hours(self) -> float:
        return (self.to_s - self.from_s) / 3600


@dataclass(frozen=True)
class IslandProblem:
    """Which islands to hold, and when, among the buses that `state` leaves without supply."""

    topology: Topology
    state: State
    locked: frozenset[str]
    faults: frozenset[Element]  # no island may reach one
    periods: tuple[Period, ...]
    limits: Limits
    units: tuple[Unit, ...]  # those that may hold one
    stored_kwh: Mapping[str, float]  # of each unit with a store
    intact: Poles = ()
    # The rest is for a plan that is carried out.
    forming: frozenset[str] = frozenset()  # those that hold one already, and go on doing so
    cold_load: Mapping[int, float] = field(default_factory=dict)  # factors, now or on pick-up now
    later_cold_load: float = 1  # on a later pick-up
    cold_load_h: float = 0  # the energy of cold load, in hours of its first excess
    restart_h: float = 0  # that a unit must run alone after a start, until the DER follow it
    is_steady: bool = False  # it gives up a little energy for less switching, and for caution

    @property
    def load_hours(self) -> float:
        """The horizon, in hours at nominal load."""
        return fsum(period.hours * period.conditions.load_scale for period in self.periods)

    def later(self, from_s: float) -> "IslandProblem":
        """The same, with nothing drawn before then."""
        left = (p._replace(from_s=max(p.from_s, from_s)) for p in self.periods if p.to_s > from_s)
        return replace(self, periods=tuple(left))

    def once_started(self, unit: Unit) -> "IslandProblem":
        """A unit that states no `start_s` is taken to be as quick as a switch."""
        if unit.name in self.forming or not unit.row.start_s:
            return self
        return self.later(self.periods[0].from_s + unit.row.start_s)
