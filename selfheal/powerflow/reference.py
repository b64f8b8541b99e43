"""The power flow by pandapower's `runpp`, with the models that it lacks built around it.

pandapower averages ZIP shares over a bus, applies them to generators too, and never lets a
generator back from a reactive limit. So it is given constant powers and shunts only, and run
again until those match the true loads and every generator is in its proper mode.
"""

from dataclasses import replace

import numpy as np

from selfheal.grid import State, Topology
from selfheal.grid.supply import NONE
from selfheal.powerflow.circuit import Circuit, circuit_of, series_two_ports
from selfheal.powerflow.flow import Conditions, Floats, Flow
from selfheal.powerflow.meshed import drawn_power, regulators_of, solve_meshed
from selfheal.powerflow.network import Complexes, injections_of
from selfheal.powerflow.nodal.elimination import Flags, Integers, pattern_of, voltages
from selfheal.powerflow.nodal.newton import AT_MAX, AT_MIN, FREE, Regulators
from selfheal.powerflow.pandapower_net import Solution, net_of

MAX_RUNS = 60
SET_POINT_PU = 1e-8  # a voltage or reactive power this near its bound is on it
TANGENT_PU = 1e-5  # the error in a load is half the square of this


def solve_with_pandapower(topology: Topology, state: State, conditions: Conditions) -> Flow:
    circuit, injections = circuit_of(topology, state), injections_of(topology, conditions)
    if not circuit.live.any():
        return circuit.no_flow(converged=True)
    net, end_shunts = net_of(topology), circuit.end_shunts()
    node, unloaded = net.nodes(circuit), _unloaded(topology, state, circuit)
    drawn = drawn_power(circuit, injections, end_shunts)
    regulators = regulators_of(circuit, injections)

    # A good guess of the magnitudes saves runs, and keeps runpp from a far-off solution. The
    # answer does not rest on it: runpp's own result must confirm every mode and tangent.
    guess = solve_meshed(topology, state, conditions)
    size = guess.v_pu if guess.converged else np.abs(unloaded)
    direction = unloaded / np.abs(unloaded)
    lack = (regulators.v_set - size[regulators.bus]) * guess.converged
    regulators.mode[:] = np.sign(lack) * (np.abs(lack) > SET_POINT_PU)

    for run in range(MAX_RUNS):
        regulating = _share_nodes(circuit, node, regulators)
        if regulating is None:
            break
        solution = net.run(circuit, size * direction, _tangent(drawn, size), regulators, regulating)
        if solution is None:
            break
        size, before = np.abs(solution.v), size
        exact = (np.abs(size - before)[drawn[:, 1] != 0] < TANGENT_PU).all()
        if _settle_limits(regulators, size, jointly=run < MAX_RUNS // 6) and exact:
            solution = _with_link_currents(topology, circuit, node, solution, drawn, regulators)
            return circuit.flow(solution.v, solution.series, end_shunts)
    return circuit.no_flow(converged=False)


def _unloaded(topology: Topology, state: State, circuit: Circuit) -> Complexes:
    """Each source's voltage, carried through the ratios and phase shifts."""
    supply, network = topology.supply(state), circuit.network
    v = np.where(circuit.sources, network.source_v, 1)
    for bus in supply.order:
        if (branch := supply.feeder[bus]) != NONE:
            forwards = topology.ends[branch][1] == bus
            v[bus] = v[supply.parent[bus]] * network.tap[branch] ** (-1 if forwards else 1)
    return v


def _tangent(drawn: Complexes, size: Floats) -> tuple[Complexes, Complexes]:
    """Constant impedance and power with the value and slope of `drawn` at these voltages."""
    size = np.where(size > 0, size, 1)
    return drawn[:, 0] + drawn[:, 1] / (2 * size), drawn[:, 2] + drawn[:, 1] * size / 2


def _share_nodes(circuit: Circuit, node: Integers, regulators: Regulators) -> Flags | None:
    """Lets each node hold one voltage, and sends regulators that want another to their limits.

    Returns those that pandapower is to treat as regulating, or None if two will not yield.
    """
    sources: dict[int, complex] = {}
    for bus in np.flatnonzero(circuit.sources):
        v = circuit.network.source_v[bus]
        if abs(sources.setdefault(node[bus], v) - v) > SET_POINT_PU:
            return None
    held = {at: abs(v) for at, v in sources.items()}
    for i in np.argsort(regulators.q_min - regulators.q_max, kind="stable"):
        if regulators.mode[i] == FREE:
            v_set = regulators.v_set[i]
            lack = v_set - held.setdefault(node[regulators.bus[i]], v_set)
            regulators.mode[i] = np.sign(lack) if abs(lack) > SET_POINT_PU else FREE
    np.copyto(regulators.q, regulators.q_max, where=regulators.mode == AT_MAX)
    np.copyto(regulators.q, regulators.q_min, where=regulators.mode == AT_MIN)
    if not np.isfinite(regulators.q).all():
        return None
    regulating: Flags = (regulators.mode == FREE) & ~np.isin(node[regulators.bus], list(sources))
    return regulating


def _settle_limits(regulators: Regulators, size: Floats, *, jointly: bool) -> bool:
    """Changes the modes that a solution contradicts. True if there are none."""
    mode, free = regulators.mode.copy(), regulators.mode == FREE
    mode[regulators.mode * (size[regulators.bus] - regulators.v_set) > SET_POINT_PU] = FREE
    mode[free & (regulators.q > regulators.q_max + SET_POINT_PU)] = AT_MAX
    mode[free & (regulators.q < regulators.q_min - SET_POINT_PU)] = AT_MIN
    changed = np.flatnonzero(mode != regulators.mode)[: None if jointly else 1]
    regulators.mode[changed] = mode[changed]
    return not len(changed)


def _with_link_currents(
    topology: Topology,
    circuit: Circuit,
    node: Integers,
    solution: Solution,
    drawn: Complexes,
    regulators: Regulators,
) -> Solution:
    """Adds the currents within nodes, which pandapower does not give, as if through equal ohms."""
    links = net_of(topology).is_link & circuit.conducts
    if not links.any():
        return solution
    network, v, size = circuit.network, solution.v, np.abs(solution.v)
    power = (drawn[:, 0] * size + drawn[:, 1]) * size + drawn[:, 2]
    power[regulators.bus] -= 1j * regulators.q
    leaving = np.stack([solution.series / network.tap.conj(), -solution.series], axis=1)
    demand = (power / np.where(circuit.live, v, 1)).conj() + circuit.by_bus(leaving)

    first_of_node = node == np.arange(len(node))
    earthed = circuit.sources | (first_of_node & ~np.isin(node, node[circuit.sources]))
    ports = series_two_ports(links.astype(complex), network.tap)
    held = np.where(earthed, 0j, np.nan)
    level = voltages(pattern_of(topology), ports, 0 * demand, -demand, held)[network.ends]
    return replace(solution, series=solution.series + links * (level[:, 0] - level[:, 1]))
