"""The faults of each run of a stress campaign. Run i depends only on the seed and i."""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate
from math import comb, exp, isqrt
from random import Random
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from selfheal.campaign.design import Every, Sampling, Weight
from selfheal.campaign.fault_shares import chances
from selfheal.errors import InputError
from selfheal.grid import Branch, Case, Element, Topology
from selfheal.grid.phases import Phases
from selfheal.scenario import Fault
from selfheal.scenario.fault_types import FaultedPhases, phases_at

FIRST_FAULT_S = 1.0
RUNS, FAULTS = 1000, (1, 3)
BUS_SHARE = 0.1  # of all faults, where the case does not tell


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


def best_weight(case: Case) -> Weight:
    if any(row.failures_per_year for row in case.branches + case.buses):
        return "rate"
    return "length" if any(branch.length_km for branch in case.branches) else "uniform"


def usual_bus_share(case: Case, weight: Weight) -> float:
    """That of the case's own rates, if its buses have any."""
    if weight != "rate" or all(bus.failures_per_year is None for bus in case.buses):
        return BUS_SHARE
    on_buses = sum(_bus_weights(case, weight).values())
    return on_buses / (on_buses + sum(_branch_weights(case, weight).values()) or 1)


def weigh_places(case: Case, weight: Weight, bus_share: float) -> dict[Element, float]:
    """The chance that a fault strikes each place, for those places where it can."""
    chances: dict[Element, float] = {}
    for weights, share in (
        (_branch_weights(case, weight), 1 - bus_share),
        (_bus_weights(case, weight), bus_share),
    ):
        total = sum(weights.values())
        chances |= {place: share * w / total for place, w in weights.items() if share * w}
    return chances


def energised_branches(case: Case) -> list[Element]:
    """Those that a campaign may fault."""
    supply = case.topology.supply(case.topology.normal)
    spared = case.topology.derived(unfused_services)
    places = (Element("branch", b.name) for b in case.branches)
    return [place for place in places if place not in spared and supply.is_live(place)]


def is_modelled_switch(case: Case, branch: Branch) -> bool:
    """A three-phase case gives a switch as a branch of no length. It gets no default rate."""
    return case.is_three_phase and branch.length_km == 0


def unfused_services(topology: Topology) -> frozenset[Element]:
    """The services of a three-phase case that have no fuse of their own, and no failure rate.

    Many a model leaves those fuses out. A fault there would then trip a whole feeder, as none does.
    """
    case = topology.case
    if not case.is_three_phase:
        return frozenset()
    supply, services = topology.supply(topology.normal), topology.derived(Phases).services
    found, is_fused = set(), dict[int, bool]()
    for bus in supply.order:
        if (branch := supply.parent_branch[bus]) in services:
            is_fused[bus] = bool(topology.switches_of(branch)) or is_fused.get(
                supply.parent[bus], False
            )
            if not (is_fused[bus] or case.branches[branch].failures_per_year):
                found.add(Element("branch", case.branches[branch].name))
            if not (is_fused[bus] or case.buses[bus].failures_per_year):
                found.add(Element("bus", case.buses[bus].name))
    return frozenset(found)


def _branch_weights(case: Case, weight: Weight) -> dict[Element, float]:
    """A blank beside others counts as their mean."""
    stated: dict[Element, float | None] = {}
    for place in energised_branches(case):
        branch = case.branches[case.topology.branch_index[place.name]]
        by_weight = {"uniform": 1, "length": branch.length_km, "rate": branch.failures_per_year}
        is_switch = weight == "rate" and is_modelled_switch(case, branch)
        stated[place] = by_weight[weight] or 0 if is_switch else by_weight[weight]
    usual = fmean([value for value in stated.values() if value is not None] or [0])
    return {place: usual if value is None else value for place, value in stated.items()}


def _bus_weights(case: Case, weight: Weight) -> dict[Element, float]:
    """Where some buses have a rate, the others never fail. A source fails only if it has one."""
    de_energised = case.topology.supply(case.topology.normal).de_energised
    spared = {
        place.name for place in case.topology.derived(unfused_services) if place.kind == "bus"
    }
    live = [b for i, b in enumerate(case.buses) if i not in de_energised and b.name not in spared]
    if weight == "rate" and any(bus.failures_per_year for bus in live):
        return {Element("bus", bus.name): bus.failures_per_year or 0 for bus in live}
    can_fail = (bus for bus in live if weight != "rate" or bus.failures_per_year is None)
    return {Element("bus", bus.name): 1 for bus in can_fail if bus.source_pu is None}
