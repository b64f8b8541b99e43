"""A problem as the kernels read it: the arrays whose size follows the grid."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE, Topology
from selfheal.powerflow.backends.sweep.tree import Sweep
from selfheal.powerflow.jit import Array, record
from selfheal.powerflow.model import NetworkModel
from selfheal.restoration.problem import Criterion, Problem

# The ends of a branch at which it has each kind of switch. One switch may serve both.
SWITCHING = record(remote=np.uint8, manual=np.uint8, is_shared=bool)

# By branch. Of closed branches between the same two buses, the leader stands for all.
EDGE = record(
    key=int,  # what a change of this edge does to the key of a state
    leader=np.int32,
    next_member=np.int32,
    operations=np.int32,  # zero if it cannot change
    manual=np.int32,
    flip=np.uint8,  # the ends that a change opens or closes
    is_tie=bool,  # open at the start
    is_changed=bool,
    is_kept=bool,  # the shedding at hand has ruled out opening it
)

# Where a bus hangs: row 0 at the start, row 1 in the present configuration if the stamp is current.
TREE_POSITION = record(
    cost=float,  # of this bus being unserved
    island_cost=float,  # at the root of a de-energised island: of all of it
    stamp=int,
    above=np.int32,
    edge=np.int32,  # to the bus above
    depth=np.int32,
    root=np.int32,
    head=int,  # names the feeder; NONE at a de-energised bus. See preprocess.py.
    is_live=bool,
    is_reachable=bool,
    is_spared=bool,  # it must keep its supply
    on_violation_path=bool,  # between the source and a feeder's worst violation
    has_onward_tie=bool,  # a tie joins this de-energised island to another
)

LIMIT = record(v2_min=float, v2_max=float, moving_trips=bool)  # by criterion and bus
# By criterion and branch: the rating, as `current_a` counts it, and the pick-up (pu) at each end.
RATING = record(max_a=float, pickup=(float, 2))

# By node of the traced feeder: what opening its edge would do. See bounds.py.
SENSITIVITY = record(
    **dict.fromkeys(("weight", "per_p", "per_q", "relief", "cost", "most", "most_net"), float),
    size=int,
    first=int,
    unnumbered=int,
    is_moved=bool,
    feeds_spared=bool,
)


class ProblemArrays(NamedTuple):
    sweep: Sweep
    loads: Array  # by criterion and bus
    limits: Array
    ratings: Array
    power: Array
    current_a: Array
    edges: Array
    positions: Array
    sensitivity: Array

    def switches_of(self, edge: int, topology: Topology) -> Iterator[str]:
        """The switches that move when an edge is changed."""
        while edge != NONE:
            flip, names = int(self.edges["flip"][edge]), topology.end_switches[edge]
            yield from (name for end, name in enumerate(names) if name and flip >> end & 1)
            edge = int(self.edges["next_member"][edge])


def arrays_of(problem: Problem) -> ProblemArrays:
    topology = problem.topology
    tables = problem.model.sweep.tables
    buses, branches = len(tables.buses), len(topology.ends)
    return ProblemArrays(
        Sweep(tables.buses, tables.hops, tables.open_ends(problem.state), *tables.workspace()),
        *topology.derived(CaseArrays).criteria(problem.criteria),
        np.empty((branches, 2), complex),
        np.empty(branches),
        np.empty(branches, EDGE),
        np.empty((2, buses), TREE_POSITION),
        np.empty(buses, SENSITIVITY),
    )


class CaseArrays:
    """What the search works out once for a case, or once for its criteria."""

    def __init__(self, topology: Topology) -> None:
        self.model = NetworkModel.of(topology)
        self.tables = tables = self.model.sweep.tables
        self.switching = switching = np.zeros(len(topology.ends), SWITCHING)
        for kind in ("remote", "manual"):
            names = frozenset(name for name, each in topology.switches.items() if each.kind == kind)
            switching[kind] = tables.open_ends(names)[: len(switching)]
        switching["is_shared"] = [at_from == at_to for at_from, at_to in topology.end_switches]
        self.criteria = lru_cache(32)(self._criteria)
        self.normally_within_limits = lru_cache(32)(self._normally_within_limits)

    def _criteria(self, criteria: tuple[Criterion, ...]) -> tuple[Array, Array, Array]:
        loads = [self.tables.loads(criterion.conditions) for criterion in criteria]
        limits = np.empty((len(criteria), len(self.tables.buses)), LIMIT)
        ratings = np.empty((len(criteria), len(self.switching)), RATING)
        for i, criterion in enumerate(criteria):
            bounds = self.model.bounds(criterion.limits)
            limits["v2_min"][i] = np.maximum(bounds.v_min_pu, 0) ** 2
            limits["v2_max"][i] = bounds.v_max_pu**2
            limits["moving_trips"][i] = criterion.moving_trips_generators
            ratings["max_a"][i] = self.model.network.max_a * bounds.loading_pu
            ratings["pickup"][i] = bounds.pickup_pu
        stacked = np.array([each.view(float) for each in loads]).view(loads[0].dtype)
        return stacked, limits, ratings

    def _normally_within_limits(self, criteria: tuple[Criterion, ...]) -> bool:
        normal = self.model.topology.normal
        return all(self.model.within_limits(normal, c.conditions, c.limits) for c in criteria)
