"""The faults of each run of a stress campaign. Run i depends only on the seed and i."""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate
from math import comb, exp, isqrt
from random import Random
from typing import Any, NamedTuple

import numpy as np

from selfheal.campaign.design import Every, Sampling, Weight
from selfheal.campaign.fault_shares import chances
from selfheal.campaign.places import best_weight, usual_bus_share, weigh_places
from selfheal.errors import InputError
from selfheal.grid import Case, Element
from selfheal.scenario import Fault
from selfheal.scenario.fault_types import FaultedPhases, phases_at

FIRST_FAULT_S = 1.0
RUNS, FAULTS = 1000, (1, 3)


class Draw(NamedTuple):
    """What is random in one run."""

    faults: tuple[Fault, ...]
    seed: int  # of the run's own lost messages and stuck switches


def rng(seed: int, *stream: object) -> Random:
    """Use only its `random()`: Python promises that this alone stays the same between versions."""
    return Random(repr((seed, *stream)))


def run_seed(seed: int, run: int) -> int:
    return int(rng(seed, "run", run).random() * 2**48)


def fault_at(
    place: Element, at_s: float, temporary: bool = False, struck: FaultedPhases | None = None
) -> Fault:
    keys = {"at_s": at_s, place.kind: place.name, "clears_after_trips": 1 if temporary else None}
    return Fault.model_validate(keys | (struck._asdict() if struck else {}))


def pick(cumulative: Sequence[float], generator: Random) -> int:
    return bisect_right(cumulative, generator.random() * cumulative[-1], hi=len(cumulative) - 1)


class Sampler:
    def __init__(self, case: Case, sampling: Sampling, seed: int) -> None:
        self._topology, self._sampling, self._seed = case.topology, sampling, seed
        weights = weigh_places(case, sampling.weight, sampling.bus_share)
        self._places, self._weights = list(weights), list(weights.values())

    def draw(self, run: int) -> Draw:
        sampling, generator = self._sampling, rng(self._seed, "faults", run)
        chosen = self._listed(run) if sampling.every else self._drawn(generator)
        delays_s = [0, *sorted(generator.random() * sampling.window_s for _ in chosen[1:])]
        faults = []
        for place, delay_s in zip(chosen, delays_s, strict=True):
            temporary = generator.random() < sampling.temporary_share
            at_s = round(FIRST_FAULT_S + delay_s, 3)
            struck = self._type_at(self._places[place], generator)
            faults.append(fault_at(self._places[place], at_s, temporary, struck))
        return Draw(tuple(faults), run_seed(self._seed, run))

    def _type_at(self, place: Element, generator: Random) -> FaultedPhases | None:
        if (shares := self._sampling.fault_shares) is None:
            return None
        options = chances(phases_at(self._topology, place), shares)
        return options[pick(list(accumulate(chance for _, chance in options)), generator)][0]

    def _listed(self, run: int) -> list[int]:
        if self._sampling.every == "single":
            return [run]
        second = (1 + isqrt(1 + 8 * run)) // 2  # (0, 1), (0, 2), (1, 2), (0, 3), ...
        return [run - second * (second - 1) // 2, second]

    def _drawn(self, generator: Random) -> list[int]:
        (fewest, most), storm_hops = self._sampling.faults, self._sampling.storm_hops
        count = fewest + int(generator.random() * (most - fewest + 1))
        weights, chosen = list(self._weights), list[int]()
        while len(chosen) < count:
            if storm_hops and len(chosen) == 1:
                hops = self._hops_from(chosen[0])
                # The floor keeps far places possible, for a storm with more faults than room.
                weights = [
                    weight * max(exp(-far / storm_hops), 1e-12)
                    for weight, far in zip(weights, hops, strict=True)
                ]
            chosen.append(pick(list(accumulate(weights)), generator))
            weights[chosen[-1]] = 0
        return chosen

    @cached_property
    def _hops_from(self) -> Callable[[int], list[float]]:
        """From a place's number, how many branches lie between it and each place, ties included."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        topology, size = self._topology, len(self._topology.bus_index)
        graph = csr_array((np.ones(len(topology.ends)), np.transpose(topology.ends)), (size, size))
        graph += graph.T
        ends = {Element("bus", b): (i, i) for b, i in topology.bus_index.items()}
        ends |= {Element("branch", b): topology.ends[i] for b, i in topology.branch_index.items()}
        buses = np.array([ends[place] for place in self._places])
        hops = partial(dijkstra, graph, unweighted=True, min_only=True)
        return lambda centre: hops(indices=buses[centre])[buses].min(axis=1).tolist()


def fault_counts(faults: object) -> tuple[int, int]:
    text = "-".join(map(str, faults)) if isinstance(faults, tuple | list) else str(faults)
    found = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", text)
    if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]):
        raise InputError(f"`faults`: '{text}' is not a count or a range from 1 up, like 2 or 1-3")
    return int(found[1]), int(found[2] or found[1])


def choose_sampling(
    case: Case,
    runs: int | None,
    faults: tuple[int, int],
    every: Every | None,
    weight: Weight | None,
    bus_share: float | None,
    **others: Any,
) -> Sampling:
    """Fills in the defaults that depend on the case, and refuses what the case cannot give."""
    weight = "uniform" if every else weight or best_weight(case)
    if weight == "length" and not any(branch.length_km for branch in case.branches):
        raise InputError(f"`weight='length'`: no branch of {case.name} has a length_km")
    if weight == "rate" and best_weight(case) != "rate":
        raise InputError(f"`weight='rate'`: nothing in {case.name} has a failures_per_year")
    bus_share = usual_bus_share(case, weight) if bus_share is None else bus_share
    places = len(weigh_places(case, weight, bus_share))
    if every:
        faults = (1, 1) if every == "single" else (2, 2)
        runs = comb(places, faults[0])
    if faults[1] > places:
        raise InputError(f"`faults`: {case.name} has only {places} places that can be faulted")
    runs = int(runs or RUNS)
    return Sampling(
        runs=runs, faults=faults, every=every, weight=weight, bus_share=bus_share, **others
    )
