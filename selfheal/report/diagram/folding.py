"""Parts a large grid into feeders, and folds away those that a run does not touch."""

from collections.abc import Collection
from typing import NamedTuple

from selfheal.grid import NONE, Topology
from selfheal.report.diagram.schematic import FeederForest

MOST_UNFOLDED = 1000  # buses of a grid that is always drawn whole
LARGEST_FEEDER = 3000  # buses; the laterals of a larger one count as feeders,
LEAST_LATERAL = 20  # if they have so many


class FeederTree:
    """What each breaker feeds in the normal state, as far as the next breakers.

    A feeder goes by the index of its first bus. `topology.derived` gives a case's own.
    """

    def __init__(self, topology: Topology) -> None:
        forest, breakers = FeederForest.of(topology), breaker_branches(topology)
        self.parent_branch = forest.parent_branch  # by bus
        self.of_bus = list(range(len(topology.hops)))
        self.above = dict.fromkeys(forest.roots, NONE)  # by feeder, the one that feeds it
        order = list(forest.roots)
        for bus in order:
            is_trunk = forest.size[bus] > LARGEST_FEEDER
            for child in forest.children[bus]:
                is_lateral = is_trunk and LEAST_LATERAL <= forest.size[child] <= LARGEST_FEEDER
                if is_lateral or forest.parent_branch[child] in breakers:
                    self.above[child] = self.of_bus[bus]
                else:
                    self.of_bus[child] = self.of_bus[bus]
            order += forest.children[bus]

    def around(self, buses: Collection[int]) -> list[int]:
        """The buses of the feeders that hold these, and of those on the way to their sources."""
        feeders = {NONE}
        for bus in buses:
            feeder = self.of_bus[bus]
            while feeder not in feeders:
                feeders.add(feeder)
                feeder = self.above[feeder]
        return [bus for bus, feeder in enumerate(self.of_bus) if feeder in feeders]


class Fold(NamedTuple):
    feeders: FeederTree
    drawn: frozenset[int]  # the buses that are not folded


def fold_around(topology: Topology, touched: Collection[int]) -> Fold | None:
    """None if nothing would be folded. With no bus touched, the first feeder stays."""
    feeders = topology.derived(FeederTree)
    first = next((bus for bus, above in feeders.above.items() if above != NONE), 0)
    drawn = frozenset(feeders.around(touched or [first]))
    return Fold(feeders, drawn) if len(drawn) < len(topology.hops) else None


def breaker_branches(topology: Topology) -> set[int]:
    return {
        topology.branch_index[switch.branch]
        for switch in topology.switches.values()
        if switch.branch and switch.device and switch.device.kind == "breaker"
    }
