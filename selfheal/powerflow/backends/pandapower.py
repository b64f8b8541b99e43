"""The power flow by pandapower's `runpp`, with the models that it lacks built around it.

pandapower averages ZIP shares over a bus, applies them to generators too, and never lets a
generator back from a reactive limit. So it is given constant powers and shunts only, and run
again until those match the true loads and every generator is in its proper mode.
"""

import warnings
from dataclasses import dataclass, replace
from threading import Lock

import numpy as np
import pandapower as pp

from selfheal.grid import State
from selfheal.grid.energisation import NONE, DisjointSets
from selfheal.powerflow.backend import PowerFlowBackend
from selfheal.powerflow.backends import newton
from selfheal.powerflow.backends.newton import AT_MAX, AT_MIN, FREE, NewtonBackend, PvBuses
from selfheal.powerflow.circuit import Circuit, circuit_of, series_two_ports
from selfheal.powerflow.elimination import Integers, Mask, pattern_of, voltages
from selfheal.powerflow.network import Complexes, Network
from selfheal.powerflow.results import Conditions, Floats, PowerFlowResult

MAX_RUNS = 60
SET_POINT_PU = 1e-8  # a voltage or reactive power this near its bound is on it
TANGENT_PU = 1e-5  # the error in a load is half the square of this
LEAST_IMPEDANCE_PU = 1e-8  # below this, rounding would keep runpp from a tight tolerance
TOLERANCE_PU = 1e-9
MAX_ITERATIONS = 40
_RUNNING = Lock()  # a net is changed in place, and warning filters belong to the whole process


@dataclass(frozen=True, eq=False)
class Solution:
    v: Complexes  # by bus
    series: Complexes  # by branch: the current towards its to_bus


class PandapowerNet:
    """A case in per unit (1 kV, 1 MVA). Each run rewrites what a state or condition changes."""

    def __init__(self, network: Network) -> None:
        self.network, topology = network, network.topology
        negligible = np.abs(network.impedance) < LEAST_IMPEDANCE_PU
        self.is_trafo: Mask = network.tap != 1
        self.is_zero_z: Mask = negligible & ~self.is_trafo
        self.is_line: Mask = ~negligible & ~self.is_trafo
        impedance = np.where(negligible, 1j * LEAST_IMPEDANCE_PU, network.impedance)
        largest_admittance = (1 / np.abs(impedance[~self.is_zero_z])).max(initial=0)
        self.tolerance = max(TOLERANCE_PU, 4e-15 * largest_admittance)
        self.source_buses = np.flatnonzero(network.source_v)
        self.generator_buses = np.array(
            sorted(topology.bus_index[name] for name in topology.generator_buses), np.int64
        )
        self.net = pp.create_empty_network(sn_mva=1, add_stdtypes=False)
        self._add_buses()
        self._add_branches(impedance)

    def _add_buses(self) -> None:
        net = self.net
        buses = pp.create_buses(net, len(self.network.source_v), vn_kv=1)
        pp.create_loads(net, buses, p_mw=0)
        pp.create_shunts(net, buses, q_mvar=0, vn_kv=1)
        if len(self.generator_buses):
            pp.create_gens(net, self.generator_buses, p_mw=0)
        for bus in self.source_buses:
            v = self.network.source_v[bus]
            pp.create_ext_grid(net, bus, vm_pu=abs(v), va_degree=np.angle(v, deg=True))

    def _add_branches(self, impedance: Complexes) -> None:
        net, ends = self.net, self.network.ends
        if self.is_zero_z.any():
            pp.create_switches(net, *ends[self.is_zero_z].T, et="b")
        if self.is_line.any():
            z = impedance[self.is_line]
            pp.create_lines_from_parameters(
                net,
                *ends[self.is_line].T,
                length_km=1,
                r_ohm_per_km=z.real,
                x_ohm_per_km=z.imag,
                c_nf_per_km=0,
                max_i_ka=1,
            )
        if self.is_trafo.any():
            z, tap = impedance[self.is_trafo], self.network.tap[self.is_trafo]
            pp.create_transformers_from_parameters(
                net,
                *ends[self.is_trafo].T,
                sn_mva=1,
                vn_hv_kv=np.abs(tap),
                vn_lv_kv=1,
                vkr_percent=100 * z.real,
                vk_percent=100 * np.copysign(np.abs(z), z.imag),
                pfe_kw=0,
                i0_percent=0,
                shift_degree=np.angle(tap, deg=True),
            )

    def nodes(self, circuit: Circuit) -> Integers:
        """By bus: one bus that stands for all those that pandapower fuses with it."""
        sets = DisjointSets()
        for a, b in self.network.ends[self.is_zero_z & circuit.conducts].tolist():
            sets.join(a, b)
        return np.array([sets.find(bus) for bus in range(len(circuit.live))], np.int64)

    def run(
        self,
        circuit: Circuit,
        start: Complexes,
        drawn: tuple[Complexes, Complexes],
        pv: PvBuses,
        regulating: Mask,
    ) -> Solution | None:
        """One runpp with loads of constant impedance and power. Fills in the regulating `q`."""
        rows = np.searchsorted(self.generator_buses, pv.bus[regulating])
        at_1_pu, constant = drawn[0], drawn[1].copy()
        constant[pv.bus[~regulating]] -= 1j * pv.q[~regulating]
        with _RUNNING, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            net = self.net
            self._switch(circuit)
            net.shunt["p_mw"], net.shunt["q_mvar"] = at_1_pu.real, at_1_pu.imag
            net.load["p_mw"], net.load["q_mvar"] = constant.real, constant.imag
            v_set = np.zeros(len(net.gen))
            v_set[rows] = pv.v_set[regulating]
            net.gen["vm_pu"], net.gen["in_service"] = v_set, v_set > 0
            if not self._converges(start):
                return None
            pv.q[regulating] = net.res_gen["q_mvar"].to_numpy()[rows]
            return self._solution(circuit)

    def _switch(self, circuit: Circuit) -> None:
        net = self.net
        net.bus["in_service"] = circuit.live.copy()
        net.ext_grid["in_service"] = circuit.sources[self.source_buses]
        net.switch["closed"] = circuit.conducts[self.is_zero_z]
        net.line["in_service"] = circuit.conducts[self.is_line]
        net.trafo["in_service"] = circuit.conducts[self.is_trafo]

    def _converges(self, start: Complexes) -> bool:
        try:
            pp.runpp(
                self.net,
                init_vm_pu=np.abs(start),
                init_va_degree=np.angle(start, deg=True),
                max_iteration=MAX_ITERATIONS,
                tolerance_mva=self.tolerance,
                trafo_model="pi",
                voltage_depend_loads=False,
                check_connectivity=False,
                numba=False,  # compiling it costs more than it saves in a run
                lightsim2grid=False,
            )
        except pp.LoadflowNotConverged:
            return False
        return True

    def _solution(self, circuit: Circuit) -> Solution:
        net = self.net
        size, degrees = net.res_bus[["vm_pu", "va_degree"]].to_numpy().T
        v = np.where(circuit.live, size * np.exp(1j * np.radians(degrees)), 0)
        entering = np.zeros(len(self.is_line), complex)
        entering[self.is_line] = net.res_line["p_to_mw"] + 1j * net.res_line["q_to_mvar"]
        entering[self.is_trafo] = net.res_trafo["p_lv_mw"] + 1j * net.res_trafo["q_lv_mvar"]
        series = -(entering / v[self.network.ends[:, 1]]).conj()
        return Solution(v, np.where(circuit.conducts, series, 0))


class PandapowerBackend(PowerFlowBackend):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.guide: PowerFlowBackend = NewtonBackend(network)
        with _RUNNING, warnings.catch_warnings(action="ignore"):
            self._net = PandapowerNet(network)

    def solve(self, state: State, conditions: Conditions) -> PowerFlowResult:
        circuit, injections = circuit_of(self.network, state), self.network.injections(conditions)
        if not circuit.live.any():
            return circuit.no_flow(converged=True)
        net, end_shunts = self._net, circuit.end_shunts()
        node, unloaded = net.nodes(circuit), _unloaded(state, circuit)
        drawn = newton.drawn_power(circuit, injections, end_shunts)
        pv = newton.pv_buses_of(circuit, injections)

        # A good guess of the magnitudes saves runs, and keeps runpp from a far-off solution. The
        # answer does not rest on it: runpp's own result must confirm every mode and tangent.
        guess = self.guide.solve(state, conditions)
        size = guess.v_pu if guess.converged else np.abs(unloaded)
        direction = unloaded / np.abs(unloaded)
        v_error = (pv.v_set - size[pv.bus]) * guess.converged
        pv.mode[:] = np.sign(v_error) * (np.abs(v_error) > SET_POINT_PU)

        for run in range(MAX_RUNS):
            regulating = _share_nodes(circuit, node, pv)
            if regulating is None:
                break
            solution = net.run(circuit, size * direction, _tangent(drawn, size), pv, regulating)
            if solution is None:
                break
            size, before = np.abs(solution.v), size
            exact = (np.abs(size - before)[drawn[:, 1] != 0] < TANGENT_PU).all()
            if _switch_modes(pv, size, all_at_once=run < MAX_RUNS // 6) and exact:
                solution = _with_zero_z_currents(net, circuit, node, solution, drawn, pv)
                return circuit.flow(solution.v, solution.series, end_shunts)
        return circuit.no_flow(converged=False)


def _unloaded(state: State, circuit: Circuit) -> Complexes:
    """Each source's voltage, carried through the ratios and phase shifts."""
    supply, network = circuit.network.topology.supply(state), circuit.network
    v = np.where(circuit.sources, network.source_v, 1)
    for bus in supply.order:
        if (branch := supply.parent_branch[bus]) != NONE:
            forwards = network.ends[branch, 1] == bus
            v[bus] = v[supply.parent[bus]] * network.tap[branch] ** (-1 if forwards else 1)
    return v


def _tangent(drawn: Complexes, size: Floats) -> tuple[Complexes, Complexes]:
    """Constant impedance and power with the value and slope of `drawn` at these voltages."""
    size = np.where(size > 0, size, 1)
    return drawn[:, 0] + drawn[:, 1] / (2 * size), drawn[:, 2] + drawn[:, 1] * size / 2


def _share_nodes(circuit: Circuit, node: Integers, pv: PvBuses) -> Mask | None:
    """Lets each node hold one voltage, and sends PV buses that want another to their limits.

    Returns those that pandapower is to treat as regulating, or None if two will not yield.
    """
    sources: dict[int, complex] = {}
    for bus in np.flatnonzero(circuit.sources):
        v = circuit.network.source_v[bus]
        if abs(sources.setdefault(node[bus], v) - v) > SET_POINT_PU:
            return None
    held = {at: abs(v) for at, v in sources.items()}
    for i in np.argsort(pv.q_min - pv.q_max, kind="stable"):
        if pv.mode[i] == FREE:
            v_set = pv.v_set[i]
            v_error = v_set - held.setdefault(node[pv.bus[i]], v_set)
            pv.mode[i] = np.sign(v_error) if abs(v_error) > SET_POINT_PU else FREE
    np.copyto(pv.q, pv.q_max, where=pv.mode == AT_MAX)
    np.copyto(pv.q, pv.q_min, where=pv.mode == AT_MIN)
    if not np.isfinite(pv.q).all():
        return None
    regulating: Mask = (pv.mode == FREE) & ~np.isin(node[pv.bus], list(sources))
    return regulating


def _switch_modes(pv: PvBuses, size: Floats, *, all_at_once: bool) -> bool:
    """Changes the modes that a solution contradicts. True if there are none."""
    mode, free = pv.mode.copy(), pv.mode == FREE
    mode[pv.mode * (size[pv.bus] - pv.v_set) > SET_POINT_PU] = FREE
    mode[free & (pv.q > pv.q_max + SET_POINT_PU)] = AT_MAX
    mode[free & (pv.q < pv.q_min - SET_POINT_PU)] = AT_MIN
    changed = np.flatnonzero(mode != pv.mode)[: None if all_at_once else 1]
    pv.mode[changed] = mode[changed]
    return not len(changed)


def _with_zero_z_currents(
    net: PandapowerNet,
    circuit: Circuit,
    node: Integers,
    solution: Solution,
    drawn: Complexes,
    pv: PvBuses,
) -> Solution:
    """Adds the currents within nodes, which pandapower does not give, as if through equal ohms."""
    zero_z = net.is_zero_z & circuit.conducts
    if not zero_z.any():
        return solution
    network, v, size = circuit.network, solution.v, np.abs(solution.v)
    power = (drawn[:, 0] * size + drawn[:, 1]) * size + drawn[:, 2]
    power[pv.bus] -= 1j * pv.q
    leaving = np.stack([solution.series / network.tap.conj(), -solution.series], axis=1)
    demand = (power / np.where(circuit.live, v, 1)).conj() + circuit.by_bus(leaving)

    first_of_node = node == np.arange(len(node))
    reference = circuit.sources | (first_of_node & ~np.isin(node, node[circuit.sources]))
    ports = series_two_ports(zero_z.astype(complex), network.tap)
    held = np.where(reference, 0j, np.nan)
    pattern = network.topology.derived(pattern_of)
    level = voltages(pattern, ports, 0 * demand, -demand, held)[network.ends]
    return replace(solution, series=solution.series + zero_z * (level[:, 0] - level[:, 1]))
