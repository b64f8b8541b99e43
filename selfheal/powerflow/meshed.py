"""The power flow of any switching state, loops included."""

from functools import lru_cache

import numpy as np

from selfheal.grid import State, Topology
from selfheal.powerflow.circuit import Circuit, circuit_of, series_two_ports
from selfheal.powerflow.flow import Conditions, Flow
from selfheal.powerflow.network import Complexes, Injections, injections_of, network_of
from selfheal.powerflow.nodal.elimination import pattern_of, voltages
from selfheal.powerflow.nodal.newton import FREE, Equations, Regulators, solve_newton

# Stands in for no impedance. It loses no power, drops no voltage that could be seen, and divides
# the current evenly where such branches form a cycle.
LINK_PU = 1e-10j


def solve_meshed(topology: Topology, state: State, conditions: Conditions) -> Flow:
    circuit, injections = circuit_of(topology, state), injections_of(topology, conditions)
    pattern, held = pattern_of(topology), circuit.held
    admittance, unloaded = _branches_of(topology)
    end_shunts = circuit.end_shunts()

    # Starting from the unloaded network puts every ratio and phase shift in place.
    nothing = np.zeros(len(held), complex)
    v = voltages(pattern, unloaded * circuit.conducts[:, None, None], nothing, nothing, held)

    equations = Equations(
        fixed=~np.isnan(held),
        drawn=drawn_power(circuit, injections, end_shunts),
        admittance=admittance * circuit.conducts,
        tap=circuit.network.tap,
    )
    series = solve_newton(pattern, equations, regulators_of(circuit, injections), v)
    if series is None:
        return circuit.no_flow(converged=False)
    return circuit.flow(v, series, end_shunts)


def drawn_power(circuit: Circuit, injections: Injections, end_shunts: Complexes) -> Complexes:
    """By bus, as coefficients of V², V and 1: all but the reactive power of regulators."""
    drawn: Complexes = injections.load_p + 1j * injections.load_q
    drawn[:, 0] += (circuit.network.bus_shunt + circuit.by_bus(end_shunts)).conj()
    drawn[:, 2] -= injections.generator_p + 1j * np.where(injections.v_set, 0, injections.q_max)
    return drawn


def regulators_of(circuit: Circuit, injections: Injections) -> Regulators:
    """The live ones. Where a source holds the voltage, they stay idle."""
    bus = np.flatnonzero(injections.v_set * circuit.live)
    q_min, q_max = injections.q_min[bus], injections.q_max[bus]
    q = np.minimum(np.maximum(q_min, 0), q_max)
    idle = circuit.at_source[bus]
    q_min[idle] = q_max[idle] = q[idle]
    return Regulators(bus, injections.v_set[bus], q_min, q_max, q, np.full(len(bus), FREE))


@lru_cache(maxsize=8)
def _branches_of(topology: Topology) -> tuple[Complexes, Complexes]:
    """The series admittances, and two-ports of the same size that cannot resonate."""
    network = network_of(topology)
    impedance = np.where(np.abs(network.impedance) < abs(LINK_PU), LINK_PU, network.impedance)
    admittance: Complexes = np.reciprocal(impedance)
    return admittance, series_two_ports(np.abs(admittance) + 0j, network.tap)
