"""The admittance of a branch or a bus with short circuits on it."""

from collections.abc import Sequence

import numpy as np

from selfheal.grid.admittances import (
    Matrix,
    line_conductors,
    line_matrices,
    pi_section,
    reduced,
)
from selfheal.grid.phase_components import PhaseLine
from selfheal.grid.phases import mask_of
from selfheal.powerflow.backends.unbalanced.tables import PhaseElement
from selfheal.powerflow.results import ShortCircuit

BOLTED_OHM = 1e-4  # as OpenDSS takes it
LEAST_SHARE = 1e-3  # of a line, between a fault and an end or another fault


def fault_admittance(fault: ShortCircuit, nodes: Sequence[int]) -> Matrix:
    """Each faulted phase has `resistance_ohm` to ground, or else to each of the others."""
    faulted = np.array([bool(mask_of([node]) & fault.phases) for node in nodes], float)
    siemens = 1 / max(fault.resistance_ohm, BOLTED_OHM)
    y = (
        np.diag(faulted)
        if fault.to_ground
        else np.diag(faulted) * faulted.sum() - np.outer(faulted, faulted)
    )
    return np.array(siemens * y, complex)


def faulted_line(line: PhaseLine, faults: Sequence[ShortCircuit]) -> Matrix:
    """A ladder of sections with a fault between each two, as seen from the line's ends."""
    faults = sorted(faults, key=lambda fault: fault.position)
    shares = np.diff([0, *(fault.position for fault in faults), 1]).clip(min=LEAST_SHARE)
    (series, half_shunt), size = line_matrices(line), len(line.from_nodes)
    y = np.zeros((size * (len(faults) + 2),) * 2, complex)
    for k, share in enumerate(shares / shares.sum()):
        both = slice(k * size, (k + 2) * size)
        y[both, both] += pi_section(series / share, half_shunt * share)
    for k, fault in enumerate(faults, 1):
        own = slice(k * size, (k + 1) * size)
        y[own, own] += fault_admittance(fault, line.from_nodes)
    ends, inner = np.r_[:size, len(y) - size : len(y)], np.r_[size : len(y) - size]
    across = y[np.ix_(inner, ends)]
    seen = y[np.ix_(ends, ends)] - across.T @ np.linalg.solve(y[np.ix_(inner, inner)], across)
    return reduced(line_conductors(line), seen).y


def faulted_elements(
    elements: Sequence[PhaseElement], faults: Sequence[ShortCircuit]
) -> list[Matrix]:
    """The elements of a branch, or the one of a bus. A transformer's fault is at its from end."""
    matrices, left = [each.primitive.y for each in elements], list(faults)
    for i, element in enumerate(elements):
        nodes = [0 if end else node for end, node in element.primitive.conductors]
        has = mask_of(nodes)
        own = [f for f in left if not f.phases & ~has or (f.to_ground and f.phases & has)]
        left = [f for f in left if f.phases & ~has]
        if own and isinstance(element.row, PhaseLine):
            matrices[i] = faulted_line(element.row, own)
        elif own:
            matrices[i] = matrices[i] + sum(fault_admittance(fault, nodes) for fault in own)
    return matrices


def spans_elements(elements: Sequence[PhaseElement], fault: ShortCircuit) -> bool:
    """Whether it joins phases of which no one element has all, as in a bank of regulators."""
    at_from = ([n for end, n in each.primitive.conductors if not end] for each in elements)
    return not fault.to_ground and all(fault.phases & ~mask_of(nodes) for nodes in at_from)
