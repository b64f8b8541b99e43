"""The trees of the normal state, so that work on a large grid can skip those left as they are."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import NONE, State, Topology
from selfheal.grid.loops import DisjointSets
from selfheal.powerflow.sweep.tables import tables_of

MANY_SOURCES = 8  # with fewer, too little is skipped to pay for the bookkeeping


class Trees:
    """Each is named by the bus of one of its sources. What is dead belongs to NONE."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        supply, coupled = topology.supply(topology.normal), DisjointSets()
        for chord in supply.chords:
            coupled.join(*(supply.source[bus] for bus in topology.ends[chord]))
        self.of_bus = np.array([coupled.find(source) for source in supply.source])
        tables = tables_of(topology)
        open_ends = tables.open_ends(topology.normal)
        hops = tables.hops[(open_ends[tables.hops["branch"]] >> tables.hops["side"]) & 1 == 0]
        self.of_branch = np.full(len(topology.ends), NONE)
        self.of_branch[hops["branch"]] = self.of_bus[hops["near"]]

    def touched(self, state: State) -> NDArray[np.bool_]:
        """By tree, and last for NONE: whether a switch in it or at its edge is not as normal."""
        topology = self._topology
        is_touched = np.zeros(len(self.of_bus) + 1, bool)
        for name in state ^ topology.normal:
            switch = topology.switches[name]
            if switch.branch is None:
                buses = [topology.bus_index[switch.ends[0]]]
            else:
                buses = list(topology.ends[topology.branch_index[switch.branch]])
            is_touched[self.of_bus[buses]] = True
        is_touched[NONE] = True
        return is_touched


@lru_cache(maxsize=8)
def trees_of(topology: Topology) -> Trees | None:
    return Trees(topology) if len(topology.source_switch) >= MANY_SOURCES else None
