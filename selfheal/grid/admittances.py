"""The primitive admittance matrix of each three-phase element, in siemens."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfheal.grid.phase_components import PhaseLine, Winding

Matrix = NDArray[np.complex128]
Conductor = tuple[int, int]  # the end of the branch (0 is the from_bus), and a node there


class Primitive(NamedTuple):
    """The currents that enter at the conductors are `y` times their voltages to ground."""

    conductors: tuple[Conductor, ...]  # in rising order, without ground
    y: Matrix


def reduced(conductors: Sequence[Conductor], y: Matrix) -> Primitive:
    """With each node once, and without ground."""
    kept, incidence = _incidence(tuple(conductors))
    return Primitive(kept, y if incidence is None else incidence.T @ y @ incidence)


@lru_cache(256)
def _incidence(conductors: tuple[Conductor, ...]) -> tuple[tuple[Conductor, ...], Matrix | None]:
    kept = tuple(sorted({each for each in conductors if each[1]}))
    if kept == conductors:
        return kept, None
    return kept, np.array([[each == own for own in kept] for each in conductors], complex)


def symmetric(real: Sequence[float], imaginary: Sequence[float], size: int) -> Matrix:
    """From lower triangles, of which a blank one is zero."""
    cells = np.zeros(size * (size + 1) // 2, complex)
    cells.real, cells.imag = real or 0, imaginary or 0
    return cells[_triangle_places(size)]


@lru_cache(16)
def _triangle_places(size: int) -> NDArray[np.int64]:
    rows, columns = np.indices((size, size))
    later = np.maximum(rows, columns)
    places: NDArray[np.int64] = later * (later + 1) // 2 + np.minimum(rows, columns)
    return places


def pi_section(series: Matrix, half_shunt: Matrix) -> Matrix:
    size = len(series)
    y = np.empty((2 * size, 2 * size), complex)
    y[:size, :size] = y[size:, size:] = series + half_shunt
    y[:size, size:] = y[size:, :size] = -series
    return y


def line_matrices(line: PhaseLine) -> tuple[Matrix, Matrix]:
    """The series admittance, and the shunt admittance at each end."""
    size = len(line.from_nodes)
    series = np.linalg.inv(symmetric(line.r_ohm, line.x_ohm, size)).astype(complex)
    return (series + series.T) / 2, symmetric(line.g_us, line.b_us, size) / 2e6


def line_conductors(line: PhaseLine) -> list[Conductor]:
    return [*((0, node) for node in line.from_nodes), *((1, node) for node in line.to_nodes)]


def line_primitive(line: PhaseLine) -> Primitive:
    return reduced(line_conductors(line), pi_section(*line_matrices(line)))


@lru_cache(256)
def short_circuit_matrix(percents: tuple[tuple[float, tuple[float, ...]], ...]) -> Matrix:
    """In pu, of the later windings against the first, from each one's r_pct and x_pct."""
    pairs = np.zeros((len(percents), len(percents)), complex)
    for i, (r_pct, reactances) in enumerate(percents):
        for j, x_pct in enumerate(reactances, i + 1):
            pairs[i, j] = pairs[j, i] = complex(r_pct + percents[j][0], x_pct) / 100
    z: Matrix = (pairs[1:, :1] + pairs[:1, 1:] - pairs[1:, 1:]) / 2
    return z


def transformer_primitive(windings: Sequence[Winding], from_bus: str) -> Primitive:
    """One single-phase transformer for each phase, with its coils connected as the units say.

    With n windings, Z is the short-circuit impedance matrix of the later ones against the first,
    on a base of 1 V, and Y = Aᵀ Z⁻¹ A for A = [-1 | I]. A coil's row and column of Y are then
    divided by its tapped voltage.
    """
    count, phases = len(windings), len(windings[0].nodes)
    volt_amperes = 1000 * windings[0].kva / phases
    z = short_circuit_matrix(tuple((each.r_pct, each.x_pct) for each in windings))
    a = np.column_stack((-np.ones(count - 1), np.eye(count - 1)))
    cores = [complex(each.no_load_pct, -each.magnetising_pct) / 100 for each in windings]
    volts = np.array([1000 * each.unit_kv * each.tap for each in windings])
    coils = (a.T @ np.linalg.inv(z) @ a + np.diag(cores)) * volt_amperes / np.outer(volts, volts)
    # A coil has two leads, each with half of the reactance that keeps its winding from floating.
    leads = (coils[:, None, :, None] * _ACROSS[:, None]).reshape(2 * count, 2 * count)
    anti_float = [
        ppm * volt_amperes / each.unit_kv**2 / 2e12
        for each in windings
        for ppm in (each.anti_float_ppm, each.anti_float_ppm + each.return_ppm)
    ]
    leads -= 1j * np.diag(anti_float)
    units = [(int(each.bus != from_bus), each.units) for each in windings]
    conductors = [(end, node) for k in range(phases) for end, own in units for node in own[k]]
    return reduced(conductors, leads if phases == 1 else np.kron(np.eye(phases), leads))


_ACROSS = np.array([[1, -1], [-1, 1]])


def kron_reduced(y: Matrix, kept: Sequence[bool]) -> Matrix:
    """As seen from the kept conductors while no current enters the others, whose rows become 0."""
    inner, outer = np.flatnonzero(np.logical_not(kept)), np.flatnonzero(kept)
    if not len(inner):
        return y
    seen = np.zeros_like(y)
    # A conductor that is open at both ends floats, and least squares gives it some voltage.
    inside = np.linalg.lstsq(y[np.ix_(inner, inner)], y[np.ix_(inner, outer)], rcond=1e-14)[0]
    seen[np.ix_(outer, outer)] = y[np.ix_(outer, outer)] - y[np.ix_(outer, inner)] @ inside
    return (seen + seen.T) / 2
