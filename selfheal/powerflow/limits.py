"""Voltage and current limits, and how a solved state breaks them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import inf
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Bus, Topology
from selfheal.grid.phases import Phases
from selfheal.powerflow.pickups import Pickups
from selfheal.powerflow.results import Floats, Indices, PowerFlowResult, Region

TOLERANCE_PU = 1e-6  # limits are inclusive to this; a current is in per unit of its rating
COLLAPSE_PU = 0.5
LOWEST_OWN_PU = COLLAPSE_PU + 1e-3  # no bus's own limit allows a collapse

NEVER_TOLERATED = ("overcurrent", "open_phase")
VoltageLimit: TypeAlias = Literal["v_min_pu", "v_max_pu"]
VOLTAGE_LIMITS: tuple[VoltageLimit, ...] = ("v_min_pu", "v_max_pu")


class DefaultLimit(float):
    """A limit that the user has not set, and which therefore gives way to a bus's own."""


V_MIN_PU, V_MAX_PU = DefaultLimit(0.9), DefaultLimit(1.1)


@dataclass(frozen=True)
class LimitViolation:
    """One limit broken at one bus (in pu), branch (in % of its rating) or device (in A).

    At a bus with an open phase, the value is the number of its phases that are live.
    """

    kind: Literal["undervoltage", "overvoltage", "overload", "overcurrent", "open_phase"]
    element: str
    value: float
    limit: float

    def __str__(self) -> str:
        if self.kind == "overload":
            return f"branch {self.element} is at {self.value:.1f} % of its rating"
        if self.kind == "overcurrent":
            pickup = f"its pick-up of {self.limit:g} A"
            return f"device {self.element} carries {self.value:.1f} A, above {pickup}"
        if self.kind == "open_phase":
            return f"bus {self.element} has {self.value:g} of its {self.limit:g} phases"
        side = "below" if self.kind == "undervoltage" else "above"
        return f"bus {self.element} is at {self.value:.4f} pu, {side} {self.limit:g} pu"

    @property
    def size(self) -> float:
        return abs(self.value - self.limit)

    def branch(self, topology: Topology) -> str | None:
        """The branch that carries too much. None if it is a voltage that is wrong."""
        if self.kind == "overcurrent":
            return topology.switches[self.element].branch
        return self.element if self.kind == "overload" else None


@dataclass(frozen=True)
class Limits:
    v_min_pu: float = float(V_MIN_PU)
    v_max_pu: float = float(V_MAX_PU)
    tolerated: tuple[LimitViolation, ...] = ()  # there, the violation's value is the limit
    case_limits: tuple[VoltageLimit, ...] = VOLTAGE_LIMITS  # those that give way to a bus's own
    loading_pct: float = 100  # of each branch's rating
    emergency_v_min_pu: float | None = None  # lowers every bus's limit to this
    pickups: bool = False  # whether the stated pick-ups of protective devices bound the currents
    services: bool = False  # whether the ratings of a three-phase case's services count

    def without(self, violations: Sequence[LimitViolation]) -> "Limits":
        """The same, with no limit left of these kinds at these places, short of a collapse."""
        widest = {"undervoltage": LOWEST_OWN_PU, "overvoltage": inf, "overload": inf}
        lifted = (replace(each, value=widest[each.kind]) for each in violations)
        return replace(self, tolerated=(*self.tolerated, *lifted)) if violations else self

    @property
    def tolerate_collapse(self) -> bool:
        """Limits that were widened so far must not be planned under."""
        return any(v.kind == "undervoltage" and v.value < COLLAPSE_PU for v in self.tolerated)

    def own(self, bus: Bus, limit: VoltageLimit) -> float | None:
        """A bus's own limit, if it has one and that holds."""
        stated = getattr(bus, limit) if limit in self.case_limits else None
        return None if stated is None else max(float(stated), LOWEST_OWN_PU)

    def by_bus(self, buses: Sequence[Bus]) -> Floats:
        """The lowest and the highest voltage allowed, as two rows, with nothing tolerated."""
        stated = np.array(
            [
                [self.own(bus, limit) or getattr(self, limit) for bus in buses]
                for limit in VOLTAGE_LIMITS
            ],
            float,
        )
        if self.emergency_v_min_pu is not None:
            stated[0] = stated[0].clip(max=max(self.emergency_v_min_pu, LOWEST_OWN_PU))
        return stated


class Bounds:
    """Limits by bus and by branch, with the tolerance added. Every power flow is judged here.

    From a pick-up the tolerance is taken off instead, since any current above it trips the device.
    """

    def __init__(self, topology: Topology, limits: Limits) -> None:
        self._case, self._limits = topology.case, limits
        self._stated_pu = topology.derived(_voltage_limits)(replace(limits, tolerated=()))
        v_min, v_max = self._stated_pu.copy()
        loading = np.full(len(self._case.branches), limits.loading_pct / 100)
        for each in limits.tolerated:
            if each.kind == "overload":
                loading[topology.branch_index[each.element]] = each.value / 100
            elif each.kind != "overcurrent":
                bound = v_min if each.kind == "undervoltage" else v_max
                bound[topology.bus_index[each.element]] = each.value
        self._phases = topology.derived(Phases) if self._case.is_three_phase else None
        if self._phases and not limits.services:
            loading[list(self._phases.services)] = inf
        self.v_min_pu, self.v_max_pu = v_min - TOLERANCE_PU, v_max + TOLERANCE_PU
        self.loading_pu = loading + TOLERANCE_PU  # of the rating
        self._loading_pct = 100 * self.loading_pu
        self._pickups = pickups = topology.derived(Pickups)
        self._has_pickups = limits.pickups and bool(pickups.names)
        self._device_a = pickups.pickup_a * (1 - TOLERANCE_PU)

    @cached_property
    def pickup_pu(self) -> Floats:
        """By branch and end (from, to): the most current, in pu of that end's bus, or infinity."""
        most, pickups = np.full((len(self._case.branches), 2), np.inf), self._pickups
        if self._has_pickups:
            most[pickups.branch, pickups.end] = self._device_a / pickups.base_a
        return most

    def are_met_by(self, flow: PowerFlowResult) -> bool:
        if not flow.converged or any(map(np.count_nonzero, self._beyond(flow))):
            return False
        return not (self._overcurrents(flow) or (flow.phases and len(flow.phases.open_phase)))

    def narrowed(self, flow: PowerFlowResult, region: Region | None = None) -> Region:
        """The buses and branches of a region, or of the grid, that are beyond their limits."""
        if region is None:
            low, high, overloaded = self._beyond(flow)
            return Region(np.flatnonzero(low | high), np.flatnonzero(overloaded))
        low, high, overloaded = self._beyond_within(flow, region)
        return Region(region.buses[low | high], region.branches[overloaded])

    def violations(self, flow: PowerFlowResult) -> list[LimitViolation]:
        """Every limit that a solved state violates, the worst of each kind first."""
        found = []
        for kind, rows, values, limits in self._broken(flow, self.narrowed(flow)):
            worst_first = np.argsort(-np.abs(values - limits), kind="stable")
            columns = (each[worst_first].tolist() for each in (rows, values, limits))
            found += [self._violation(kind, *each) for each in zip(*columns, strict=True)]
        return self._open_phases(flow) + found + self._overcurrents(flow)

    def worst(
        self, flow: PowerFlowResult, region: Region, within: "Bounds | None" = None
    ) -> list[LimitViolation]:
        """The first of `violations` of each kind, where all lie in `region`.

        With `within`, of those that are no violation of these wider bounds.
        """
        found = []
        for kind, rows, values, limits in self._broken(flow, region, within):
            i = np.abs(values - limits).argmax()
            found.append(self._violation(kind, rows.item(i), values.item(i), limits.item(i)))
        return (
            found if within else self._open_phases(flow, 1) + found + self._overcurrents(flow)[:1]
        )

    def _broken(
        self, flow: PowerFlowResult, region: Region, within: "Bounds | None" = None
    ) -> Iterator[tuple[str, Indices, Floats, Floats]]:
        """For each kind that is violated: the buses or branches, their values and their limits."""
        low, high, overloaded = beyond = self._beyond_within(flow, region)
        if within:
            both = zip(beyond, within._beyond_within(flow, region), strict=True)
            low, high, overloaded = (own & ~wider for own, wider in both)
        if len(rows := region.buses[low]):
            yield "undervoltage", rows, flow.v_min_pu[rows], self._stated_pu[0, rows]
        if len(rows := region.buses[high]):
            yield "overvoltage", rows, flow.v_max_pu[rows], self._stated_pu[1, rows]
        if len(rows := region.branches[overloaded]):
            most_pct = np.full(len(rows), self._limits.loading_pct)
            yield "overload", rows, flow.loading_pct_of(rows), most_pct

    def _violation(self, kind: str, row: int, value: float, limit: float) -> LimitViolation:
        rows = self._case.branches if kind == "overload" else self._case.buses
        return LimitViolation(cast(Any, kind), rows[row].name, value, limit)

    def widened_to(self, flow: PowerFlowResult) -> Limits:
        """These limits, moved out to `flow` wherever it violates them. No pick-up moves."""
        if self.are_met_by(flow):
            return self._limits
        further = (each for each in self.violations(flow) if each.kind not in NEVER_TOLERATED)
        return replace(self._limits, tolerated=(*self._limits.tolerated, *further))

    def _open_phases(self, flow: PowerFlowResult, most: int | None = None) -> list[LimitViolation]:
        if not (flow.phases and self._phases):
            return []
        live, buses = flow.phases.live, self._case.buses
        masks = ((bus, self._phases.of_bus[bus]) for bus in flow.phases.open_phase[:most].tolist())
        return [
            LimitViolation(
                "open_phase", buses[bus].name, (own & live.item(bus)).bit_count(), own.bit_count()
            )
            for bus, own in masks
        ]

    def _overcurrents(self, flow: PowerFlowResult) -> list[LimitViolation]:
        if not self._has_pickups:
            return []
        names, pickup_a = self._pickups.names, self._pickups.pickup_a
        currents_a = self._pickups.currents_a(flow)
        found = (
            LimitViolation("overcurrent", names[i], currents_a.item(i), pickup_a.item(i))
            for i in np.flatnonzero(currents_a > self._device_a).tolist()
        )
        return sorted(found, key=lambda each: -each.size)

    def _beyond(self, flow: PowerFlowResult) -> tuple[NDArray[np.bool_], ...]:
        low = (flow.v_min_pu > 0) & (flow.v_min_pu < self.v_min_pu)
        return low, flow.v_max_pu > self.v_max_pu, flow.loading_pct > self._loading_pct

    def _beyond_within(
        self, flow: PowerFlowResult, region: Region
    ) -> tuple[NDArray[np.bool_], ...]:
        buses, branches = region
        lowest, loading_pct = flow.v_min_pu[buses], flow.loading_pct_of(branches)
        low = (lowest > 0) & (lowest < self.v_min_pu[buses])
        high = flow.v_max_pu[buses] > self.v_max_pu[buses]
        return low, high, loading_pct > self._loading_pct[branches]


def _voltage_limits(topology: Topology) -> Callable[[Limits], Floats]:
    """Cached, as what is tolerated changes with each level of load, and these do not."""
    return lru_cache(8)(lambda limits: limits.by_bus(topology.case.buses))
