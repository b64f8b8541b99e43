"""Finds the groups of feeders that closed branches and usable ties join. See groups.py."""

import numpy as np

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array, entry_point
from selfheal.restoration.engines.search.arrays import CaseArrays
from selfheal.restoration.problem import Problem


def label_groups(problem: Problem) -> tuple[Array, int]:
    """Each bus's group, and their number. NONE at a source, and where no switching gives supply."""
    tables = problem.model.sweep.tables
    group, queue = np.empty((2, len(tables.buses)), np.int64)
    switching = problem.topology.derived(CaseArrays).switching
    opened, locked = tables.open_ends(problem.state), tables.open_ends(problem.locked)
    return group, _flood(tables.buses, tables.hops, switching, opened, locked, group, queue)


@entry_point("the planner's grouping")
def _flood(
    buses: Array,
    hops: Array,
    switching: Array,
    open_ends: Array,
    locked_ends: Array,
    group: Array,
    queue: Array,
) -> int:
    """Fills `group`, breadth first from each source. Returns the number of groups."""
    for bus in range(len(buses)):
        group[bus] = NONE
    count = 0
    for source in range(len(buses)):
        if buses[source].breaker == NONE or open_ends[buses[source].breaker]:
            continue
        for head in range(buses[source].first_hop, buses[source].last_hop):
            first, last, done, queued = head, head + 1, 0, 0
            while True:
                for h in range(first, last):
                    branch, far = hops[h].branch, hops[h].far
                    has = switching[branch]
                    movable = (has.remote | has.manual) & ~locked_ends[branch]
                    held_open = open_ends[branch] & ~movable
                    is_source = buses[far].breaker != NONE and not open_ends[buses[far].breaker]
                    if group[far] == NONE and not held_open and not is_source:
                        group[far], queue[queued] = count, far
                        queued += 1
                if done == queued:
                    break
                first, last = buses[queue[done]].first_hop, buses[queue[done]].last_hop
                done += 1
            count += queued > 0
    return count
