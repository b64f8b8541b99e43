"""How far apart two buses are on the ground: by their coordinates, or else along the branches."""

from collections.abc import Callable
from functools import lru_cache
from math import cos, radians

import numpy as np
from numpy.typing import NDArray

from selfheal.errors import InputError
from selfheal.grid.topology import Topology

KM_PER_DEGREE = 111.195  # of latitude
LOCATED = 0.8  # the share of the buses that must have coordinates, and of the lines that must fit
CACHED_DISTANCES = 10_000_000

Points = NDArray[np.complex128]


class Distances:
    """`topology.derived` gives a case's own. Raises InputError if the case tells no distances."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        points = _points_km(topology)
        self._points_km: list[complex] | None = None if points is None else points.tolist()
        if points is None:
            rows = max(CACHED_DISTANCES // len(topology.hops), 1)
            self._km_from = lru_cache(rows)(_along_branches(topology))

    def km(self, a: str, b: str) -> float:
        """Many calls with one `a` cost little more than one."""
        i, j = self._topology.bus_index[a], self._topology.bus_index[b]
        if self._points_km is not None:
            return abs(self._points_km[i] - self._points_km[j])
        return float(self._km_from(i)[j])


def coordinates(topology: Topology) -> Points | None:
    """x + jy of each bus, if enough have them. One with none takes those of the nearest."""
    buses = topology.case.buses
    known = {
        i: complex(bus.x, bus.y)
        for i, bus in enumerate(buses)
        if bus.x is not None and bus.y is not None
    }
    if len(known) < LOCATED * len(buses) or len(set(known.values())) <= max(len(known) // 4, 1):
        return None
    queue = list(known)
    for bus in queue:
        for hop in topology.hops[bus]:
            if hop.far_bus not in known:
                known[hop.far_bus] = known[bus]
                queue.append(hop.far_bus)
    return np.array([known.get(i, known[queue[0]]) for i in range(len(buses))])


def _points_km(topology: Topology) -> Points | None:
    """The coordinates on a plane, in km. None if they are missing or may be a schematic's."""
    points = coordinates(topology)
    if points is None:
        return None
    readings = {"m": points / 1000, "km": points}
    if abs(points.real).max() <= 180 and abs(points.imag).max() <= 90:
        east = points.real * cos(radians(points.imag.mean()))
        readings["degrees"] = KM_PER_DEGREE * (east + 1j * points.imag).astype(complex)
    lengths_km = np.array([branch.length_km or 0 for branch in topology.case.branches])
    if not lengths_km.any():
        return readings.get(_evident_unit(points))
    a, b = np.array(topology.ends)[lengths_km > 0].T
    stated_km = lengths_km[lengths_km > 0]
    return next((km for km in readings.values() if _fits(np.abs(km[a] - km[b]), stated_km)), None)


def _fits(straight_km: NDArray[np.float64], stated_km: NDArray[np.float64]) -> bool:
    """A line is no shorter than the straight way between its ends, and seldom twice as long."""
    is_possible = straight_km <= 1.1 * stated_km + 0.05
    return bool(is_possible.mean() >= LOCATED and 0.5 <= straight_km.sum() / stated_km.sum() <= 1.1)


def _evident_unit(points: Points) -> str:
    """With no length to check them by. A schematic lies near its origin, and a map far from it."""
    extent, offset = abs(points - points.mean()).max(), abs(points).min()
    if extent < 2 and offset > 10 * extent:
        return "degrees"
    return "m" if offset > 100_000 else "unknown"


def _along_branches(topology: Topology) -> Callable[[int], NDArray[np.float64]]:
    """The shortest ways from a bus, over open branches too."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    case, shortest_km = topology.case, dict[tuple[int, int], float]()
    unusable = f"{case.name} has no x and y that are evidently degrees, metres or kilometres"
    for i, (branch, ends) in enumerate(zip(case.branches, topology.ends, strict=True)):
        if branch.length_km is None and branch.has_impedance and not topology.is_transformer(i):
            raise InputError(f"{unusable}, and no length_km for branch '{branch.name}'")
        km = branch.length_km or 1e-12  # a sparse matrix takes 0 for no branch
        shortest_km[ends] = min(km, shortest_km.get(ends, km))
    pairs = np.array(list(shortest_km), np.int32).reshape(-1, 2)
    graph = csr_array((list(shortest_km.values()), tuple(pairs.T)), shape=(len(case.buses),) * 2)

    def km_from(bus: int) -> NDArray[np.float64]:
        return np.asarray(dijkstra(graph, directed=False, indices=bus))

    if len(apart := np.flatnonzero(np.isinf(km_from(0)))):
        first, other = case.buses[0].name, case.buses[apart[0]].name
        raise InputError(f"{unusable}, and no branches lead from bus '{first}' to bus '{other}'")
    return km_from
