"""What is left of a case without its subtrees that hold no switch, regulator or source."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from selfheal.grid import Topology
from selfheal.grid.phases import ALL_PHASES, Phases

CACHED_SKELETONS = 8


class Skeleton:
    """The arrays are by bus. A bus of the skeleton is its own root."""

    def __init__(self, topology: Topology, blown: frozenset[str]) -> None:
        self._topology, self._phases = topology, topology.derived(Phases)
        count = len(topology.hops)
        folded = self._fold(self._terminals(blown))
        gone = {branch for _, branch, _ in folded} | topology.out_of_service
        self.branches = [branch for branch in range(len(topology.ends)) if branch not in gone]
        # The branches by which subtrees leave a source, each with its end there.
        self.source_laterals = [
            (branch, topology.ends[branch].index(parent))
            for _, branch, parent in folded
            if parent in topology.source_switch
        ]
        root, phases, keeps = list(range(count)), list(self._phases.of_bus), [True] * count
        for bus, branch, parent in reversed(folded):
            end = topology.ends[branch].index(parent)
            root[bus] = root[parent]
            phases[bus] = self._phases.of_end(branch, end) if keeps[parent] else phases[parent]
            is_service = topology.is_transformer(branch) and phases[bus] != ALL_PHASES
            keeps[bus] = (
                keeps[parent] and not is_service and phases[bus] == self._phases.of_bus[bus]
            )
        self.root = np.array(root)
        self.phases = np.array(phases)  # those of its root that feed it, as a mask
        self.keeps_phases = np.array(keeps)  # whether they have the same names here
        self.needs = np.zeros(count, int)  # those of its root that its loads need
        for bus, row in enumerate(topology.case.buses):
            points = self._phases.load_points.get(bus)
            if points and keeps[bus]:
                self.needs[bus] = np.bitwise_or.reduce([point.phases for point in points])
            elif points or row.p_kw or row.q_kvar:
                self.needs[bus] = phases[bus]

    def _terminals(self, blown: frozenset[str]) -> set[int]:
        topology, case = self._topology, self._topology.case
        regulated = {control.transformer for control in case.regulator_controls}
        names = [row.branch for row in case.phase_windings if row.transformer in regulated]
        for switch in topology.switches.values():
            if switch.branch and (switch.kind != "fuse" or switch.name in blown):
                names.append(switch.branch)
        ends = (topology.ends[topology.branch_index[name]] for name in names)
        return {bus for pair in ends for bus in pair} | topology.source_switch.keys()

    def _fold(self, terminals: set[int]) -> list[tuple[int, int, int]]:
        """From the leaves inwards: each bus, the branch that feeds it, and the bus above."""
        hops = self._topology.hops
        degree, folded = [len(own) for own in hops], []
        leaves = [bus for bus in range(len(hops)) if degree[bus] == 1 and bus not in terminals]
        for bus in leaves:
            degree[bus] = 0
            for branch, _, _, far in hops[bus]:
                if degree[far]:
                    folded.append((bus, branch, far))
                    degree[far] -= 1
                    if degree[far] == 1 and far not in terminals:
                        leaves.append(far)
        return folded


def skeletons_of(topology: Topology) -> Callable[[frozenset[str]], Skeleton]:
    """Gives the skeleton while some fuses are open. `topology.derived` keeps it."""
    return lru_cache(CACHED_SKELETONS)(partial(Skeleton, topology))
