"""What every power flow takes and gives."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Element
from selfheal.grid.phases import Poles

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
LoadModel: TypeAlias = Literal["zip", "constant-power"]


@dataclass(frozen=True)
class Conditions:
    """All that a power flow depends on besides the case and its switches."""

    loads: LoadModel = "zip"
    load_scale: float = 1.0
    generation_scale: float = 1.0
    offline: frozenset[str] = frozenset()  # buses whose generators are disconnected
    cold_load: tuple[tuple[str, float], ...] = ()  # further factors on the load of single buses
    ramping: tuple[tuple[str, float], ...] = ()  # further factors on the DER of single buses
    intact: Poles = ()  # fuses that have blown on some phases only
    output: tuple[tuple[str, float], ...] = ()  # the kW of units whose output is set, if online

    def at(self, buses: Collection[str]) -> "Conditions":
        """Without what they say of any other bus."""
        return replace(
            self,
            offline=self.offline.intersection(buses),
            cold_load=tuple([each for each in self.cold_load if each[0] in buses]),
            ramping=tuple([each for each in self.ramping if each[0] in buses]),
        )


class Region(NamedTuple):
    """Some buses and branches, each in rising order."""

    buses: Indices
    branches: Indices

    @classmethod
    def union(cls, regions: Iterable["Region"]) -> "Region":
        empty = np.empty(0, np.int64)
        kinds = zip((empty, empty), *regions, strict=True)
        return cls(*(_rising(np.concatenate(each)) for each in kinds))


def _rising(indices: Indices) -> Indices:
    """As np.unique, which takes several times as long."""
    indices.sort()
    return np.concatenate((indices[:1], indices[1:][indices[1:] != indices[:-1]]))


@dataclass(frozen=True)
class ShortCircuit:
    element: Element
    resistance_ohm: float = 0
    position: float = 0.5  # along a branch, from its from_bus
    phases: int = 7  # as a mask; this and the next count in a three-phase case only
    to_ground: bool = True


class PhaseValues(NamedTuple):
    """What an unbalanced power flow gives besides. Phases are in the order a, b, c."""

    live: NDArray[np.uint8]  # by bus: a mask of its live phases, and CONNECTED
    open_phase: Indices  # the buses that switches connect, with a load that lacks a phase
    highest_pu: Floats  # by bus
    v_pu: NDArray[np.complex128]  # by bus and phase, to ground; 0 where it is not live
    current_a: NDArray[np.complex64]  # by branch, end and phase: what enters there
    taps: Floats  # in the order of the backend's `regulated`
    steps_on: Indices  # of each controlled capacitor bank
    held_kvar: Floats  # of the DER at each bus whose voltage they hold


@dataclass(frozen=True, eq=False)
class PowerFlowResult:
    """A solved state. What is de-energised reads zero. If it did not converge, all does.

    Limits are judged on `v_min_pu`, `v_max_pu` and `loading_pct`: the extremes over the phases.
    Where the ends of a branch have ratings of their own, `rating_a` is the weaker end's, and the
    other end's current is scaled down in their ratio. So the loading is the greater of the two.
    """

    converged: bool
    v_pu: Floats  # by bus
    current_a: Floats  # by branch: the larger of its two ends, referred to the to_bus's side
    p_kw: Floats  # by branch and end (from, to): the power that enters the branch there
    q_kvar: Floats
    loss_kw: float  # of the branches, iron loss included
    rating_a: Floats  # by branch: infinite where there is none
    shown_radial: bool = False  # by a method that solves nothing else
    phases: PhaseValues | None = None  # in a three-phase case, where `v_pu` is the lowest phase's

    @property
    def v_min_pu(self) -> Floats:
        return self.v_pu

    @property
    def v_max_pu(self) -> Floats:
        return self.v_pu if self.phases is None else self.phases.highest_pu

    @cached_property
    def lowest_pu(self) -> float:
        """Of the live buses: infinite if there is none."""
        return float(self.v_min_pu[self.v_min_pu > 0].min(initial=np.inf))

    @cached_property
    def loading_pct(self) -> Floats:
        return self.current_a * (100 / self.rating_a)

    def loading_pct_of(self, branches: Indices) -> Floats:
        return self.current_a[branches] * (100 / self.rating_a[branches])
