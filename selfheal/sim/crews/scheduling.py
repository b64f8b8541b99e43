"""The order of repairs that leaves the least weighted energy not supplied.

The grid is a graph of sections. A link between two conducts once all of its jobs are done, and a
section's load is back once conducting links join it to section 0, the supply. A schedule costs
the sum of load x time over the sections. Load in an island counts from when that runs out.

1. Each section takes the path from the supply that needs the least work. That makes the jobs a
   forest, in which a job pays only after those above it.
2. Horn's rule orders the forest. With one crew, no travel and no second path, that is optimal.
3. Each job in turn goes to the crew that can be there first.
4. A local search moves and swaps jobs in the order, and judges each order on the whole graph.

Horn's rule knows no such deadline, so with islands the search starts from several of its orders.

Jobs are numbered from 0, and times count from now.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from heapq import heapify, heappop, heappush, heapreplace
from itertools import cycle, islice
from typing import NamedTuple

from selfheal.grid.energisation import NONE, DisjointSets

SEARCH_WORK = 20_000  # of n jobs, the search tries at most this / n^2 orders
FEWEST_TRIALS = 20  # that are worth making
LONGEST_MOVE = 3  # jobs that the search moves together
ROUTED_JOBS = 24  # later ones are expected to need these jobs' mean journey
ISLAND_SHARES = (1, 0.3, 0.1, 1e-6)  # of the islands' load that counts, in each starting order


class SectionLink(NamedTuple):
    a: int
    b: int
    jobs: tuple[int, ...]


class IslandLoad(NamedTuple):
    section: int
    load: float
    lasts_s: float


class Assignment(NamedTuple):
    job: int
    crew: int
    done_s: float


@dataclass(frozen=True)
class Workload:
    work_s: Sequence[float]  # of each job
    sites: Sequence[str]  # of each job
    crews: Sequence[tuple[float, str]]  # when and where each is free
    travel_s: Callable[[str, str], float] | None = None  # to, from


@dataclass(frozen=True)
class Outage:
    """Who waits for which jobs. Those of `fixed_s` are numbered after the workload's."""

    loads: Sequence[float]  # of each section
    links: Sequence[SectionLink]
    fixed_s: Sequence[float] = ()  # when each job that is not ours to order will be done
    in_islands: Sequence[IslandLoad] = ()  # besides `loads`

    @cached_property
    def neighbours(self) -> list[list[tuple[int, tuple[int, ...]]]]:
        found: list[list[tuple[int, tuple[int, ...]]]] = [[] for _ in self.loads]
        for a, b, jobs in self.links:
            found[a].append((b, jobs))
            found[b].append((a, jobs))
        return found

    def cost(self, assignments: Sequence[Assignment]) -> float:
        done_s = [0.0] * len(assignments) + list(self.fixed_s)
        for job, _, t_s in assignments:
            done_s[job] = t_s
        total, is_back, heap = 0.0, [False] * len(self.loads), [(0.0, 0)]
        back_s = [0.0] * len(self.loads)
        while heap:
            t_s, section = heappop(heap)
            if not is_back[section]:
                is_back[section], back_s[section] = True, t_s
                total += self.loads[section] * t_s
                for other, jobs in self.neighbours[section]:
                    if not is_back[other]:
                        heappush(heap, (max(t_s, *map(done_s.__getitem__, jobs), 0.0), other))
        for section, load, lasts_s in self.in_islands:
            total += load * max(back_s[section] - lasts_s, 0)
        return total

    def counting(self, share: float) -> "Outage":
        """As if this share of the islands' load had no supply, and the rest never lacked it."""
        loads = list(self.loads)
        for section, load, _ in self.in_islands:
            loads[section] += share * load
        return replace(self, loads=loads, in_islands=())


def assign(workload: Workload, order: Sequence[int], may_wait: bool = True) -> list[Assignment]:
    """List scheduling: gives each job in turn to the crew that can be there first.

    Unless `may_wait`, no job waits for a nearer crew while another is free.
    """
    travel_s, crews, assignments, driven_s = workload.travel_s, list(workload.crews), [], 0.0
    for job in order[:ROUTED_JOBS] if travel_s else ():
        assert travel_s is not None
        site = workload.sites[job]
        _, arrives_s, crew = min(
            (0 if may_wait else free_s, free_s + travel_s(site, bus), crew)
            for crew, (free_s, bus) in enumerate(crews)
        )
        driven_s += arrives_s - crews[crew][0]
        crews[crew] = arrives_s + workload.work_s[job], site
        assignments.append(Assignment(job, crew, crews[crew][0]))
    free = sorted((free_s, crew) for crew, (free_s, _) in enumerate(crews))
    for job in order[len(assignments) :]:
        free_s, crew = free[0]
        done_s = free_s + driven_s / ROUTED_JOBS + workload.work_s[job]
        heapreplace(free, (done_s, crew))
        assignments.append(Assignment(job, crew, done_s))
    return assignments


def best_order(workload: Workload, outage: Outage, bonus: Sequence[float] = ()) -> list[int]:
    """`bonus` is a little weight for each job, which settles what the cost leaves open."""
    takes_s, travel_s = list(workload.work_s), workload.travel_s
    first_free_s, start = min(workload.crews)
    if travel_s:
        takes_s = [s + travel_s(start, at) for s, at in zip(takes_s, workload.sites, strict=True)]

    def by_horn(outage: Outage) -> list[int]:
        parents, weights = precedence(outage, takes_s)
        for job, weight in enumerate(bonus):
            weights[job] += weight
        return horn_order(parents, weights, takes_s)

    def cost(order: list[int]) -> float:
        return outage.cost(assign(workload, order))

    if outage.in_islands:  # among equals the first wins, which spares the stores
        starts = dict.fromkeys(tuple(by_horn(outage.counting(share))) for share in ISLAND_SHARES)
        return min((_improved(list(start), cost) for start in starts), key=cost)
    order = by_horn(outage)
    is_alone = len(workload.crews) == 1 and max(outage.fixed_s, default=0) <= first_free_s
    if is_alone and not travel_s and _is_forest(outage):
        return order
    return _improved(order, cost)


def precedence(outage: Outage, takes_s: Sequence[float]) -> tuple[list[int], list[float]]:
    """Each job's parent, or NONE, and the load that waits for it last."""
    count = len(takes_s)
    parents, weights, is_placed = [NONE] * count, [0.0] * count, [False] * count
    is_reached = [False] * len(outage.loads)
    heap: list[tuple[float, int, int, tuple[int, ...]]] = [(0.0, 0, NONE, ())]
    while heap:
        path_s, section, last, jobs = heappop(heap)
        if is_reached[section]:
            continue
        is_reached[section] = True
        for job in jobs:
            if job < count and not is_placed[job]:
                is_placed[job], parents[job], last = True, last, job
            elif job < count and last == NONE:
                last = job
        if last != NONE:
            weights[last] += outage.loads[section]
        for other, needed in outage.neighbours[section]:
            if not is_reached[other]:
                more_s = sum([takes_s[j] for j in needed if j < count and j not in jobs])
                heappush(heap, (path_s + more_s, other, last, needed))
    return parents, weights


def horn_order(
    parents: Sequence[int], weights: Sequence[float], takes_s: Sequence[float]
) -> list[int]:
    """The order with the least sum of weight x completion time, each job after its parent.

    The chain of jobs with the most weight per second is best done straight after its parent, so it
    joins the end of its parent's chain, until one chain is left (Horn, 1972).
    """
    chains: dict[int, list[int]] = {NONE: [], **{job: [job] for job in range(len(parents))}}
    weight, time_s, joined = list(weights), [max(s, 1e-9) for s in takes_s], DisjointSets()
    heap = [(-weight[job] / time_s[job], job, 1) for job in range(len(parents))]
    heapify(heap)
    while heap:
        _, head, length = heappop(heap)
        if len(chains.get(head, ())) != length:
            continue  # it has grown since, or joined another
        above = joined.find(parents[head])
        joined.join(above, head)
        chains[above] += chains.pop(head)
        if above != NONE:
            weight[above] += weight[head]
            time_s[above] += time_s[head]
            heappush(heap, (-weight[above] / time_s[above], above, len(chains[above])))
    return chains[NONE]


def _is_forest(outage: Outage) -> bool:
    joined = DisjointSets()
    return all(joined.join(a, b) for a, b, _ in outage.links)


def _improved(order: list[int], cost: Callable[[list[int]], float]) -> list[int]:
    """Takes each move that lowers the cost, until none does or the work is spent."""
    trials = SEARCH_WORK // len(order) ** 2
    if trials < FEWEST_TRIALS:
        return order
    moves = list(islice(_moves(len(order)), trials))
    least, unimproved = cost(order), 0
    for a, b, c, d in islice(cycle(moves), trials):
        tried = order[:a] + order[c:d] + order[b:c] + order[a:b] + order[d:]
        if (tried_cost := cost(tried)) < least * (1 - 1e-9):
            order, least, unimproved = tried, tried_cost, 0
        elif (unimproved := unimproved + 1) == len(moves):
            break
    return order


def _moves(count: int) -> Iterator[tuple[int, int, int, int]]:
    """Pairs of slices a:b and c:d to exchange. The front of the order, which is due, is first."""
    for d in range(2, count + 1):
        for a in range(d - 1):
            for b in range(a + 1, d):
                if min(b - a, d - b) <= LONGEST_MOVE:
                    yield a, b, b, d
            if d - a > 2:
                yield a, a + 1, d - 1, d
