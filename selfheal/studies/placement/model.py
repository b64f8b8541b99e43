"""A fast estimate of an index for any choice of remote switches, to screen the choices.

It starts from what the timeline gave for each fault f on the grid as it is: the loss L(f, s) of
each section s, in the index's unit and weighted by the fault's rate. A choice R changes that in
two ways.

1. The remote switches part the feeder into zones. Those above the faulted zone are back at once,
   and so are those below it that a remote tie or a grid-forming unit reaches within its capacity.
   They lose nothing.
2. Any other section waits for the crew or the repair as before, but for one manual step less for
   each switch c in R that the crew had to work before it was back. That saves S(c, f, s).

    index(R) = sum, over each f and each s that is not back at once, of
               L(f, s) - sum of S(c, f, s) over c in R

L counts only the time up to the crew's last pick-up. Load that the crew had to leave out then
lacks a tie with room, and if a remote switch brings it back, other load loses that room.

It moves no live section to make room on a tie, follows no store's charge, and takes the crew's
plan to stay as it was. The timeline has the last word.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from selfheal.grid import Element
from selfheal.powerflow.results import Floats, Indices
from selfheal.studies.placement.sections import SectionTree

REMEMBERED = 50_000  # choices, in each protected area
MOST_ORDERS = 6  # of the ties into one area
TOLERANCE_KW = 1e-6


class FaultLoss(NamedTuple):
    """What one fault adds to the index on the grid as it is."""

    place: Element
    buses: Indices
    loss: Floats  # of each of those buses
    savings: Mapping[str, Floats]  # likewise, by a switch that the crew worked, were it remote


class ZoneModel:
    """The index is a sum over protected areas, each of which depends on a few switches only."""

    def __init__(
        self, tree: SectionTree, candidates: frozenset[str], losses: Iterable[FaultLoss]
    ) -> None:
        self.tree = tree
        section_of_bus = np.zeros(len(tree.topology.case.buses), np.int64)
        for number, section in enumerate(tree.sections):
            section_of_bus[section.buses] = number
        by_head = defaultdict(list)
        for fault in losses:
            if (head := _tripping(tree, fault.place, section_of_bus[fault.buses])) is not None:
                by_head[head].append(fault)
        self.areas = [
            ProtectedArea(tree, head, candidates, faults, section_of_bus)
            for head, faults in by_head.items()
        ]
        self._areas_of: dict[str, list[ProtectedArea]] = defaultdict(list)
        for area in self.areas:
            for name in area.switches:
                self._areas_of[name].append(area)

    def change(self, before: frozenset[str], after: frozenset[str]) -> float:
        """Of the index, from one choice to another."""
        areas = dict.fromkeys(a for name in sorted(before ^ after) for a in self._areas_of[name])
        return sum(a.loss(after & a.switches) - a.loss(before & a.switches) for a in areas)


def _tripping(tree: SectionTree, place: Element, interrupted: Indices) -> int | None:
    """The section behind the nearest device that covers all that a fault has interrupted."""
    if place not in tree.section_of or not len(interrupted):
        return None
    ends = int(interrupted.min()), int(interrupted.max())
    for upper in tree.to_source(tree.section_of[place]):
        if tree.device(upper) and all(tree.feeds(upper, each) for each in ends):
            return upper
    return None


class ProtectedArea:
    """All that one device feeds, and the faults for which it trips.

    Its tables have a row for each faulted section, and a column for each section.
    """

    def __init__(
        self,
        tree: SectionTree,
        head: int,
        candidates: frozenset[str],
        faults: Sequence[FaultLoss],
        section_of_bus: Indices,
    ) -> None:
        self._tree, self._head = tree, head
        self._sections = sections = tree.sections[head : tree.sections[head].end]
        self._recloses = tree.topology.switches[sections[0].switch].kind != "fuse"
        self._load_kw = np.array([each.load_kw for each in sections])
        self._ties = [tie for tie in tree.ties if tree.feeds(head, tie.inner)]
        self._fed_by = defaultdict(list)  # a switch for both ends of a branch feeds two sections
        for column, section in enumerate(sections[1:], start=1):
            self._fed_by[section.switch].append(column)
        self._remote = tree.remote.intersection(self._fed_by)

        losses: dict[int, Floats] = defaultdict(lambda: np.zeros(len(sections)))
        savings: dict[str, dict[int, Floats]] = defaultdict(dict)
        for fault in faults:
            faulted = tree.section_of[fault.place] - head
            columns = section_of_bus[fault.buses] - head
            losses[faulted] += np.bincount(columns, fault.loss, len(sections))
            for name in candidates.intersection(fault.savings):
                saved = np.bincount(columns, fault.savings[name], len(sections))
                savings[name][faulted] = np.add(savings[name].get(faulted, 0.0), saved)
        row_of = {faulted: row for row, faulted in enumerate(losses)}
        self._faulted, self._losses = np.array(list(losses)), np.array(list(losses.values()))
        self._savings = {
            name: (np.array([row_of[each] for each in own]), np.array(list(own.values())))
            for name, own in savings.items()
        }
        on_ties = (name for tie in self._ties for name in tie.switches)
        self.switches = candidates.intersection([*self._fed_by, *on_ties, *savings])
        self.loss = lru_cache(REMEMBERED)(self._loss)

    def _loss(self, chosen: frozenset[str]) -> float:
        losses = self._losses.copy()
        for name in sorted(chosen.intersection(self._savings)):
            rows, saved = self._savings[name]
            losses[rows] -= saved
        zone_of, waits = self._waiting(chosen)
        return float(np.vdot(losses, waits.take(zone_of[self._faulted], 0).take(zone_of, 1)))

    def _waiting(self, chosen: frozenset[str]) -> tuple[Indices, Floats]:
        """The zone of each section; and by faulted zone, 1 for each zone that is not back."""
        tree, head, sections = self._tree, self._head, self._sections
        tops = [0, *sorted(c for name in self._remote | chosen for c in self._fed_by.get(name, ()))]
        zone_of = np.zeros(len(sections), np.int64)
        for zone, top in enumerate(tops):
            zone_of[top : sections[top].end - head] = zone
        ties = [tie for tie in self._ties if tie.switches - chosen <= tree.remote]
        neighbours: list[list[int]] = [[] for _ in tops]
        for zone, top in enumerate(tops[1:], start=1):
            above = zone_of.item(sections[top].parent - head)
            neighbours[above].append(zone)
            neighbours[zone].append(above)
        load_kw = np.bincount(zone_of, self._load_kw).tolist()
        waits = np.full((len(tops), len(tops)), 0.0 if self._recloses else 1.0)
        for zone, top in enumerate(tops):
            waits[zone, zone : bisect_left(tops, sections[top].end - head)] = 1
            out = head + top if self._recloses else head
            ways = [
                Backfeed(inner, tree.capacity_kw(tie), tree.feeder_of(tie.outer))
                for tie in ties
                if tree.feeds(head + top, tie.inner)
                and not tree.feeds(out, tie.outer)
                and (inner := zone_of.item(tie.inner - head)) != zone
            ]
            ways += [
                Backfeed(inner, kw, feeder=-1 - section)
                for section, kw in tree.island_kw.items()
                if tree.feeds(head + top, section)
                and (inner := zone_of.item(section - head)) != zone
            ]
            for each in picked_up(ways, zone, neighbours, load_kw):
                waits[zone, each] = 0
        return zone_of, waits


class Backfeed(NamedTuple):
    """A remote tie with a live far end, or a section's grid-forming units."""

    zone: int  # that it feeds first
    capacity_kw: float
    feeder: int  # that takes the load; an island has a number of its own, below 0


def picked_up(
    ties: Sequence[Backfeed],
    faulted: int,
    neighbours: Sequence[Sequence[int]],
    load_kw: Sequence[float],
) -> set[int]:
    """The zones that these ties restore. In turn, each takes all it can: the best order counts."""
    best: set[int] = set()
    for order in islice(permutations(ties), MOST_ORDERS):
        fed, taken_kw = set[int](), defaultdict[int, float](float)
        for first, capacity_kw, feeder in order:
            reached = [first]
            for zone in reached:
                fits = taken_kw[feeder] + load_kw[zone] <= capacity_kw + TOLERANCE_KW
                if zone != faulted and zone not in fed and fits:
                    fed.add(zone)
                    taken_kw[feeder] += load_kw[zone]
                    reached += neighbours[zone]
        best = max(fed, best, key=lambda zones: sum(load_kw[each] for each in zones))
    return best
