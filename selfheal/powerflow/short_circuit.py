"""Three-phase fault currents in the present switching state.

Each source is its `source_pu` behind its short-circuit impedance. Loads, generators, shunts and
line charging are left out.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from selfheal.grid import State, Topology
from selfheal.powerflow.circuit import Circuit, circuit_of, series_two_ports
from selfheal.powerflow.elimination import pattern_of, voltages
from selfheal.powerflow.network import BASE_KVA, Complexes, Network
from selfheal.powerflow.results import Floats, ShortCircuit

LEAST_IMPEDANCE_PU = 1e-9  # keeps every current finite, however strong the source
ROUNDING_PU = 1e-4  # a smaller current is the arithmetic's, not the network's


def three_phase_currents(network: Network, state: State, faults: Sequence[ShortCircuit]) -> Floats:
    """By branch and end (from, to): the current in amperes, at that end's own voltage."""
    topology, circuit = network.topology, circuit_of(network, state)
    kv = np.array([bus.kv for bus in topology.case.buses])
    base_ohm = kv**2 * 1000 / BASE_KVA
    held, shunt, injected = _sources(topology, circuit)
    two_ports = series_two_ports(circuit.conducts / _at_least(network.impedance), network.tap)

    along: dict[int, list[tuple[float, float]]] = defaultdict(list)
    for fault in faults:
        if fault.element.kind == "branch":
            branch = topology.branch_index[fault.element.name]
            resistance = fault.resistance_ohm / base_ohm[network.ends[branch, 1]]
            along[branch].append((fault.position, resistance))
        else:
            bus = topology.bus_index[fault.element.name]
            resistance = fault.resistance_ohm / base_ohm[bus]
            if resistance < LEAST_IMPEDANCE_PU:
                held[bus] = 0
            else:
                shunt[bus] += 1 / resistance
    for branch, points in along.items():
        two_ports[branch] = _faulted_two_port(circuit, branch, sorted(points))

    v = voltages(topology.derived(pattern_of), two_ports, shunt, injected, held)
    current = np.abs((two_ports * v[network.ends][:, None, :]).sum(axis=2))
    base_a = BASE_KVA / (np.sqrt(3) * kv[network.ends])
    return np.where(current > ROUNDING_PU, current * base_a, 0.0)


def _sources(topology: Topology, circuit: Circuit) -> tuple[Complexes, Complexes, Complexes]:
    """Held voltages, and the admittance and current of each source of finite strength."""
    held = circuit.held
    shunt, injected = np.zeros((2, len(held)), complex)
    for bus in np.flatnonzero(circuit.sources):
        row = topology.case.buses[bus]
        if row.source_mva is not None:
            direction = complex(row.source_rx, 1)
            shunt[bus] = row.source_mva * 1000 / BASE_KVA * abs(direction) / direction
            injected[bus], held[bus] = held[bus] * shunt[bus], np.nan
    return held, shunt, injected


def _faulted_two_port(
    circuit: Circuit, branch: int, points: list[tuple[float, float]]
) -> Complexes:
    """A branch with resistances to ground at rising positions, as seen from its two buses."""
    network, joined = circuit.network, circuit.joined[branch]
    positions, resistances = np.array(points).T
    sections = _at_least(network.impedance[branch] * np.diff([0, *positions, 1]))
    ports = np.zeros((2, 2), complex)
    if joined[0]:
        ports[:, 0] = _ladder(sections, resistances, far_end_closed=joined[1])
    if joined[1]:
        ports[::-1, 1] = _ladder(sections[::-1], resistances[::-1], far_end_closed=joined[0])
    ports[:, 0] /= network.tap[branch]
    ports[0] /= network.tap[branch].conjugate()
    return ports


def _ladder(
    sections: Complexes, resistances: Floats, *, far_end_closed: bool
) -> tuple[complex, complex]:
    """The currents that enter at the near and far ends, with 1 pu at the near one and 0 beyond."""
    beyond = 1 / sections[-1] if far_end_closed else 0j  # admittance, built up from the far end
    reaching = complex(far_end_closed)  # the share of the current that gets to that end
    for section, resistance in zip(sections[-2::-1], resistances[::-1], strict=True):
        parallel = resistance / (1 + resistance * beyond)
        reaching *= parallel * beyond
        beyond = 1 / (section + parallel)
    return beyond, -reaching * beyond


def _at_least(impedance: Complexes) -> Complexes:
    return np.where(np.abs(impedance) < LEAST_IMPEDANCE_PU, LEAST_IMPEDANCE_PU, impedance)
