"""Y = L D Lᵀ for a complex symmetric matrix whose pattern is fixed, and whose values change.

Nodes are numbered in their order of elimination. Those before `core` have no current injected at
or below them, so an iteration skips them, and their voltages are found once at the end.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from selfheal.powerflow.elimination import minimum_degree_order
from selfheal.powerflow.jit import Array, kernel

ROUNDING = 4e-16  # a pivot that is this share of its diagonal is what rounding has left of 0
Index = np.uint32  # unsigned, so that numba does not test for an index from the end


class Factors(NamedTuple):
    """Entry e < len(row) lies below the diagonal; entry len(row) + j is column j's diagonal."""

    core: int
    start: Array  # by column: its first entry
    row: Array
    lower: Array  # L
    scaled: Array  # L D
    inverse: Array  # 1 / D
    is_stale: Array  # by column: a value in it has changed
    first_term: Array  # by entry
    term: Array  # where in the values each term of Y is
    first_product: Array  # by entry
    left: Array  # the entry less Σ lower[left] scaled[right] is its own L D
    right: Array


def elimination_order(
    count: int, ends: Sequence[tuple[int, int]], injected: Collection[int]
) -> tuple[list[int], int]:
    """The buses by least degree, and how many of the first have no injection at or below them."""
    order, in_core = minimum_degree_order(count, ends, injected), set(injected)
    for bus, neighbours in order.items():
        if bus in in_core:
            in_core.update(neighbours)
    return sorted(order, key=in_core.__contains__), count - len(in_core)


def factors_of(count: int, core: int, rows: Array, columns: Array, places: Array) -> Factors:
    """For the terms of Y's lower triangle: each one's row, column, and place in the values."""
    below: list[set[int]] = [set() for _ in range(count)]
    for key in np.unique((columns * count + rows)[rows > columns]).tolist():
        below[key // count].add(key % count)
    pattern = []
    for own in below:
        pattern.append(rising := sorted(own))
        if rising:
            below[rising[0]].update(rising[1:])
    sizes = np.array([len(each) for each in pattern], np.int64)
    start = np.concatenate(([0], sizes.cumsum()))
    row = np.array([i for each in pattern for i in each], np.int64)
    keys = np.repeat(np.arange(count), sizes) * count + row

    def grouped(i: Array, j: Array, *by_item: Array) -> list[Array]:
        """Where each entry's items begin, and the items in that order."""
        entries = np.where(i == j, len(row) + j, np.searchsorted(keys, j * count + i))
        order = np.argsort(entries, kind="stable")
        first = np.searchsorted(entries[order], np.arange(len(row) + count + 1))
        return [each.astype(Index) for each in (first, *(items[order] for items in by_item))]

    products = [np.empty((2, 0), np.int64)]
    for size in np.unique(sizes).tolist():
        local = np.array(np.tril_indices(size))
        products.append((local[:, None, :] + start[:-1][sizes == size][:, None]).reshape(2, -1))
    left, right = np.concatenate(products, axis=1)
    arrays: list[Array] = [
        start.astype(Index),
        row.astype(Index),
        *np.zeros((2, len(row)), complex),
        np.zeros(count, complex),
        np.ones(count + 1, bool),  # and ground
        *grouped(rows, columns, places),
        *grouped(row[left], row[right], left, right),
    ]
    return Factors(core, *arrays)


@kernel
def factorise(f: Factors, values: Array) -> None:
    """Computes the stale columns again, and so those on their way to the last."""
    for j in range(len(f.inverse)):
        if f.is_stale[j]:
            f.is_stale[j] = False
            diagonal, size = _assembled(f, values, len(f.row) + j)
            # A node that nothing ties to ground or to a source has no voltage.
            is_singular = abs(diagonal.real) + abs(diagonal.imag) <= ROUNDING * size
            f.inverse[j] = 0 if is_singular else 1 / diagonal
            for entry in range(f.start[j], f.start[j + 1]):
                f.scaled[entry] = _assembled(f, values, entry)[0]
                f.lower[entry] = f.scaled[entry] * f.inverse[j]
                f.is_stale[f.row[entry]] = True


@kernel
def _assembled(f: Factors, values: Array, entry: int) -> tuple[complex, float]:
    """An entry of L D, and the size of that entry of Y."""
    total = 0j
    for k in range(f.first_term[entry], f.first_term[entry + 1]):
        total += values[f.term[k]]
    size = abs(total.real) + abs(total.imag)
    for k in range(f.first_product[entry], f.first_product[entry + 1]):
        total -= f.lower[f.left[k]] * f.scaled[f.right[k]]
    return total, size


@kernel
def solve_core(f: Factors, x: Array) -> None:
    """Turns the currents injected at the core's nodes into their voltages."""
    for j in range(Index(f.core), Index(len(f.inverse))):
        current = x[j]
        for entry in range(f.start[j], f.start[j + 1]):
            x[f.row[entry]] -= f.lower[entry] * current
        x[j] = current * f.inverse[j]
    _substitute_back(f, x, f.core, len(f.inverse))


@kernel
def solve_rest(f: Factors, x: Array) -> None:
    """The voltages of the other nodes, from the core's."""
    for j in range(f.core):
        x[j] = 0
    _substitute_back(f, x, 0, f.core)


@kernel
def _substitute_back(f: Factors, x: Array, first: int, last: int) -> None:
    """Solves with Lᵀ for the nodes from `first` up to `last`."""
    for back in range(last - first):
        j = Index(last - 1 - back)
        v = x[j]
        for entry in range(f.start[j], f.start[j + 1]):
            v -= f.lower[entry] * x[f.row[entry]]
        x[j] = v
