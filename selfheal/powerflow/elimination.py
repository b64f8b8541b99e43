"""Sparse Gaussian elimination over a grid's graph, with one complex unknown at each bus.

A power flow's equations are linear in the real and imaginary parts of a change, not in the complex
number itself. Each entry of the matrix is therefore a real 2 x 2 block, kept as its two columns:
what it makes of 1, and what it makes of j.
"""

from collections.abc import Collection, Sequence
from heapq import heapify, heappop, heappush
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Topology
from selfheal.powerflow.jit import entry_point, kernel
from selfheal.powerflow.network import Complexes

Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


class Pattern(NamedTuple):
    """Where the blocks lie. It covers every branch, so it serves every switching state.

    Block `bus` is on the diagonal. With n buses, entry e of `later` has its block in the pivot's
    row at n + 2e, and the one in the pivot's column next to it.
    """

    order: Integers  # the buses, as they are eliminated
    step: Integers  # by bus: its place in that order
    start: Integers  # by step: its first entry in `later`
    later: Integers  # each pivot's remaining neighbours, in order of elimination
    ends: Integers  # by branch
    slots: Integers  # by branch: its blocks at (from, to) and at (to, from)

    def new_blocks(self) -> Complexes:
        return np.zeros((len(self.order) + 2 * len(self.later), 2), complex)


def pattern_of(topology: Topology) -> Pattern:
    count = len(topology.case.buses)
    neighbours = minimum_degree_order(count, topology.ends)
    step = {bus: i for i, bus in enumerate(neighbours)}
    later = [
        (bus, b) for bus, rest in neighbours.items() for b in sorted(rest, key=step.__getitem__)
    ]
    slot = {(bus, bus): bus for bus in neighbours}
    for entry, (a, b) in enumerate(later):
        slot[a, b], slot[b, a] = count + 2 * entry, count + 2 * entry + 1
    slots = [(slot[a, b], slot[b, a]) for a, b in topology.ends]
    return Pattern(
        order=np.array(list(neighbours), np.int64),
        step=np.array([step[bus] for bus in range(count)], np.int64),
        start=np.cumsum([0, *map(len, neighbours.values())], dtype=np.int64),
        later=np.array([b for _, b in later], np.int64),
        ends=np.array(topology.ends, np.int64).reshape(-1, 2),
        slots=np.array(slots, np.int64).reshape(-1, 2),
    )


def minimum_degree_order(
    count: int, ends: Sequence[tuple[int, int]], late: Collection[int] = ()
) -> dict[int, set[int]]:
    """The buses by least degree, each with the neighbours that it has left when its turn comes.

    The `late` ones wait for all others with at most two neighbours.
    """
    graph: list[set[int]] = [set() for _ in range(count)]
    for a, b in ends:
        if a != b:
            graph[a].add(b)
            graph[b].add(a)

    def rank(bus: int) -> tuple[bool, int, int]:
        return bus in late or len(graph[bus]) > 2, len(graph[bus]), bus

    queue = [rank(bus) for bus in range(count)]
    heapify(queue)
    eliminated: dict[int, set[int]] = {}
    while queue:
        entry = heappop(queue)
        if (bus := entry[2]) not in eliminated and entry == rank(bus):
            eliminated[bus] = graph[bus]
            for other in graph[bus]:
                graph[other] |= graph[bus]
                graph[other] -= {bus, other}
                heappush(queue, rank(other))
    return eliminated


def voltages(
    pattern: Pattern, two_ports: Complexes, shunt: Complexes, injected: Complexes, held: Complexes
) -> Complexes:
    """Solves a linear network. `held` is NaN at each bus whose voltage is to be found.

    `two_ports[branch, end, other]` is the current that enters at one end per volt at the other.
    """
    fixed = ~np.isnan(held)
    known: Complexes = np.where(fixed, held, 0)
    blocks, found = pattern.new_blocks(), injected.astype(complex)
    blocks[: len(shunt), 0] = shunt
    _solve_linear(pattern, two_ports, fixed, known, blocks, found)
    v: Complexes = known + found
    return v


@entry_point("the network solver")
def _solve_linear(
    pattern: Pattern,
    two_ports: Complexes,
    fixed: Mask,
    known: Complexes,
    blocks: Complexes,
    right: Complexes,
) -> None:
    """Assembles Y and solves Y V = I (pu) for the buses that are not fixed, into `right`."""
    for branch in range(len(two_ports)):
        for end in range(2):
            bus, other = pattern.ends[branch, end], pattern.ends[branch, 1 - end]
            blocks[bus, 0] += two_ports[branch, end, end]
            blocks[pattern.slots[branch, end], 0] += two_ports[branch, end, 1 - end]
            right[bus] -= two_ports[branch, end, 1 - end] * known[other]
    for block in range(len(blocks)):
        blocks[block, 1] = 1j * blocks[block, 0]
    eliminate(pattern, fixed, blocks, right)


@kernel
def eliminate(pattern: Pattern, fixed: Mask, blocks: Complexes, x: Complexes) -> None:
    """Block Gaussian elimination: turns the right side `x` into the solution, 0 at fixed buses."""
    count, start, later = len(x), pattern.start, pattern.later
    for step in range(count):
        pivot = pattern.order[step]
        if fixed[pivot]:
            continue
        one, j = _inverse(blocks[pivot, 0], blocks[pivot, 1])
        x[pivot] = _times(one, j, x[pivot])
        for entry in range(start[step], start[step + 1]):
            block = count + 2 * entry
            for column in range(2):
                blocks[block, column] = _times(one, j, blocks[block, column])
        for entry in range(start[step], start[step + 1]):
            bus, below = later[entry], count + 2 * entry + 1
            x[bus] -= _times(blocks[below, 0], blocks[below, 1], x[pivot])
            _subtract_product(blocks, bus, below, below - 1)
            fill = start[pattern.step[bus]]
            for other in range(entry + 1, start[step + 1]):
                while later[fill] != later[other]:
                    fill += 1
                _subtract_product(blocks, count + 2 * fill, below, count + 2 * other)
                _subtract_product(blocks, count + 2 * fill + 1, count + 2 * other + 1, below - 1)
    for step in range(count - 1, -1, -1):  # back substitution
        bus = pattern.order[step]
        for entry in range(start[step], start[step + 1]):
            block = count + 2 * entry
            x[bus] -= _times(blocks[block, 0], blocks[block, 1], x[later[entry]])
        if fixed[bus]:
            x[bus] = 0


@kernel
def _subtract_product(blocks: Complexes, target: int, left: int, right: int) -> None:
    """blocks[target] -= blocks[left] @ blocks[right]."""
    for column in range(2):
        blocks[target, column] -= _times(blocks[left, 0], blocks[left, 1], blocks[right, column])


@kernel
def _times(one: complex, j: complex, x: complex) -> complex:
    """The block with columns `one` and `j`, times the vector (Re x, Im x)."""
    return one * x.real + j * x.imag


@kernel
def _inverse(one: complex, j: complex) -> tuple[complex, complex]:
    """The columns of a block's inverse. Not finite where the block is singular."""
    scale = 1 / (one.real * j.imag - j.real * one.imag)
    return complex(j.imag, -one.imag) * scale, complex(-j.real, one.real) * scale
