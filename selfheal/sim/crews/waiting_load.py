"""Which load waits for which jobs, as far as the reports tell.

A job holds switches open: those round its fault, its blown fuses, or the device whose lockout is
yet to be patrolled. They cut the normal state's tree into sections, which ties join as well. Only
load that is without supply counts. A tie is expected to bring back all that it can reach, until
switching on that feeder has ended and has left some of it out. Load in an island still waits for
its jobs, but is counted apart.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import NONE, Element, Supply, Topology
from selfheal.grid.energisation import DisjointSets
from selfheal.grid.feeder_groups import Groups, NormalFeeders
from selfheal.sim.crews.carried_load import Carried
from selfheal.sim.crews.fleet import RepairJob
from selfheal.sim.crews.scheduling import IslandLoad, Outage, SectionLink

BONUS = 1e-3  # of the load that a tie should bring back, in case it does not


class NormalTree:
    """The normal state's tree, numbered depth first, so that a subtree is a range of numbers.

    An edge is a branch's index, or ~bus for the breaker of the source at that bus.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology, normal = topology, topology.supply(topology.normal)
        self.parent = normal.parent
        self.edge_to = {
            bus: ~bus if self.parent[bus] == NONE else normal.parent_branch[bus]
            for bus in normal.order
        }
        self.bus_below = {edge: bus for bus, edge in self.edge_to.items()}
        count = len(self.parent)
        self.size = [1] * count + [0]  # the last is at NONE, above the sources
        for bus in reversed(normal.order):
            self.size[self.parent[bus]] += self.size[bus]
        self.number, unused = [count] * count, {NONE: 0}
        for bus in normal.order:
            self.number[bus] = unused[self.parent[bus]]
            unused[self.parent[bus]] += self.size[bus]
            unused[bus] = self.number[bus] + 1
        self.numbers = np.array(self.number)
        self.weights = np.array(topology.demand.weighted_pct)
        others = [
            (branch, a, b)
            for branch, (a, b) in enumerate(topology.ends)
            if branch not in self.bus_below and branch not in topology.out_of_service
            if a in self.edge_to and b in self.edge_to
        ]
        self.ties = np.array(others, int).reshape(-1, 3)  # and branches in parallel
        self.parallel = frozenset(normal.chords)

    def edge_of(self, name: str) -> int:
        switch = self.topology.switches[name]
        if switch.branch is None:
            return ~self.topology.bus_index[switch.ends[0]]
        return self.topology.branch_index[switch.branch]

    def path_up(self, bus: int) -> Iterator[int]:
        while bus in self.edge_to:
            yield self.edge_to[bus]
            bus = self.parent[bus]

    def sections(self, tops: Sequence[int]) -> NDArray[np.int_]:
        """By bus: 1 + the place in `tops`, which is depth first, of the nearest above it; or 0."""
        starts, sections, around = [0], [0], [(len(self.number) + 2, 0)]
        for section, bus in enumerate((*tops, NONE), start=1):
            start = len(self.number) + 1 if bus == NONE else self.number[bus]
            while around[-1][0] <= start:
                starts.append(around.pop()[0])
                sections.append(around[-1][1])
            starts.append(start)
            sections.append(section)
            around.append((start + self.size[bus], section))
        return np.repeat(sections[:-1], np.diff(starts)).take(self.numbers)


class KnownState(NamedTuple):
    supply: Supply  # by the switches' reported positions
    stuck: Collection[str]
    switching: Groups  # the normal feeders on which switching may still go on
    carried: Sequence[Carried]


class WaitingLoad:
    def __init__(self, topology: Topology) -> None:
        self._topology, self._tree = topology, topology.derived(NormalTree)
        self._feeders = topology.derived(NormalFeeders)
        self._nearest: dict[tuple[object, ...], tuple[frozenset[str], frozenset[int]]] = {}

    def outage(
        self,
        jobs: Sequence[RepairJob],
        fixed_s: Sequence[float],
        just_done: Sequence[RepairJob],
        reported: KnownState,
    ) -> tuple[Outage, list[float]]:
        """The graph, and the bonus of each job that is to be ordered.

        The last of `jobs` end at `fixed_s`. Switching has yet to follow those `just_done`.
        """
        tree, count = self._tree, len(jobs)
        gates = self._gates([*jobs, *just_done], count, reported)
        tops = [tree.bus_below[edge] for edge in gates if edge in tree.bus_below]
        tops.sort(key=tree.number.__getitem__)
        section_of = tree.sections(tops)
        unfed = np.fromiter(reported.supply.de_energised, int)
        loads = np.bincount(section_of[unfed], tree.weights[unfed], len(tops) + 1).tolist()

        above = [
            0 if tree.parent[bus] == NONE else section_of.item(tree.parent[bus]) for bus in tops
        ]
        links = [
            SectionLink(a, b, needed)
            for b, (a, bus) in enumerate(zip(above, tops, strict=True), start=1)
            for needed in gates[tree.edge_to[bus]]
        ]
        fed_normally, ties = links.copy(), list[SectionLink]()
        ends = section_of[tree.ties[:, 1:]]
        for branch, a, b in np.c_[tree.ties[:, 0], ends][ends[:, 0] != ends[:, 1]].tolist():
            for needed in gates.get(branch, [()]):
                (links if branch in tree.parallel else ties).append(SectionLink(a, b, needed))

        # No tie helps where switching has left load out, nor where the fault is yet to be found.
        joined, buses = _joined([*links, *ties]), self._topology.case.buses
        unhelped = {
            section
            for section, bus in enumerate(tops, start=1)
            if loads[section] and joined.find(section) == joined.find(0)
            if reported.switching.isdisjoint(self._feeders.of_bus(buses[bus].name))
        }
        patrols = {number for number, job in enumerate(jobs) if job.task == "patrol"}
        unhelped.update(b for _, b, needed in fed_normally if not patrols.isdisjoint(needed))
        links += (tie for tie in ties if tie.a not in unhelped and tie.b not in unhelped)
        if just_done:
            links = [SectionLink(a, b, tuple([j for j in js if j < count])) for a, b, js in links]

        outage, merged = _contracted(loads, links, fixed_s)
        if reported.carried:
            outage = self._with_islands(outage, np.array(merged)[section_of], reported.carried)
        bonus = [0.0] * (count + len(just_done))
        for _, b, needed in fed_normally:
            for job in needed if merged[b] == 0 else ():
                bonus[job] += BONUS * loads[b]
        return outage, bonus[: count - len(fixed_s)]

    def _with_islands(
        self, outage: Outage, section_of: NDArray[np.int_], carried: Sequence[Carried]
    ) -> Outage:
        loads, in_islands = np.array(outage.loads), list[IslandLoad]()
        for buses, share, lasts_s in carried:
            at = np.array(sorted(buses), int)
            own = np.bincount(section_of[at], share * self._tree.weights[at], len(loads))
            loads -= own
            in_islands += (IslandLoad(s, w, lasts_s) for s, w in enumerate(own.tolist()) if s and w)
        return replace(outage, loads=loads.clip(0).tolist(), in_islands=in_islands)

    def _gates(
        self, jobs: Sequence[RepairJob], undone: int, reported: KnownState
    ) -> dict[int, list[tuple[int, ...]]]:
        """By edge: the sets of jobs, any one of which lets it conduct."""
        tree, state = self._tree, reported.supply.state
        mends = {job.subject.name: n for n, job in enumerate(jobs) if job.task == "mend"}
        held: dict[int, list[int]] = defaultdict(list)
        not_isolated = []
        for number, job in enumerate(jobs):
            if job.task == "mend" and job.subject.name not in state:
                continue
            switches, edges = self._held_by(job)
            for edge in edges:
                held[edge].append(number)
            if number < undone and job.subject.kind != "switch" and not switches <= state:
                not_isolated.append((number, switches - state))

        # Where a fault is not isolated, switches further out are held open in its stead.
        instead: dict[int, list[tuple[int, list[int]]]] = defaultdict(list)
        blocked = {edge for edge, numbers in held.items() if numbers[0] < undone}
        opened = (
            {tree.edge_of(name) for name in state - self._topology.normal} if not_isolated else ()
        )
        for number, closed in not_isolated:
            job, stuck = jobs[number], sorted(closed.intersection(reported.stuck))
            ways_out = [mends[name] for name in stuck] if mends.keys() >= set(stuck) else []
            for edge in self._further_out(job, reported, bool(stuck), opened, blocked):
                if number not in held[edge]:
                    instead[edge].append((number, ways_out or [number]))

        gates = {edge: [tuple(numbers)] for edge, numbers in held.items()}
        for edge, waits in instead.items():
            by_repair = (*held[edge], *(number for number, _ in waits))
            by_mending = (*held[edge], *(each for _, ways_out in waits for each in ways_out))
            gates[edge] = list(dict.fromkeys((by_repair, by_mending)))
        for name in reported.stuck:
            if name in state and name not in mends:
                gates[tree.edge_of(name)] = []
        return gates

    def _held_by(self, job: RepairJob) -> tuple[frozenset[str], frozenset[int]]:
        """The switches, and their edges."""
        key = (job.subject, *job.fuses)
        if key not in self._nearest:
            (kind, name), switches = job.subject, frozenset(job.fuses)
            if kind == "switch":
                switches |= {name}
            else:
                switches |= self._topology.isolation([Element(kind, name)], switches)
            self._nearest[key] = switches, frozenset(map(self._tree.edge_of, switches))
        return self._nearest[key]

    def _further_out(
        self,
        job: RepairJob,
        reported: KnownState,
        is_stuck: bool,
        opened: Collection[int],
        blocked: Collection[int],
    ) -> set[int]:
        """The edges beyond a stuck switch, and the open one at which switching has stopped."""
        topology, tree, (kind, name) = self._topology, self._tree, job.subject
        assert kind != "switch"
        fault, edges = Element(kind, name), set[int]()
        if is_stuck:
            wider = topology.isolation([fault], frozenset(job.fuses), frozenset(reported.stuck))
            edges.update(map(tree.edge_of, wider))
        if reported.switching.isdisjoint(self._feeders.of(fault)):
            ends = topology.ends[topology.branch_index[name]] if kind == "branch" else ()
            bus = max(ends or [topology.bus_index[name]], key=tree.number.__getitem__)
            stopped_at = None
            for edge in tree.path_up(bus):
                if stopped_at is None and edge in opened:
                    stopped_at = edge
                if stopped_at is not None and edge in blocked:
                    return edges  # what is out there waits for that other job
            edges.update(() if stopped_at is None else [stopped_at])
        return edges


def _joined(links: Sequence[SectionLink]) -> DisjointSets:
    """By the links that wait for no job."""
    joined = DisjointSets()
    for a, b, jobs in links:
        if not jobs:
            joined.join(a, b)
    return joined


def _contracted(
    loads: Sequence[float], links: Sequence[SectionLink], fixed_s: Sequence[float]
) -> tuple[Outage, list[int]]:
    """With the sections that come back together as one, and each section's new number."""
    joined, numbers = _joined(links), dict[int, int]()
    merged = [numbers.setdefault(joined.find(each), len(numbers)) for each in range(len(loads))]
    sums = np.bincount(merged, loads).tolist()
    between = (
        SectionLink(merged[a], merged[b], jobs) for a, b, jobs in links if merged[a] != merged[b]
    )
    return Outage(sums, list(dict.fromkeys(between)), fixed_s), merged
