"""A case as a pandapower network in per unit: every bus is at 1 kV, and the base is 1 MVA."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from threading import Lock

import numpy as np
import pandapower as pp

from selfheal.grid import Topology
from selfheal.grid.loops import DisjointSets
from selfheal.powerflow.circuit import Circuit
from selfheal.powerflow.network import Complexes, network_of
from selfheal.powerflow.nodal.elimination import Flags, Integers
from selfheal.powerflow.nodal.newton import Regulators

LEAST_IMPEDANCE_PU = 1e-8  # below this, rounding would keep runpp from a tight tolerance
TOLERANCE_PU = 1e-9
MAX_ITERATIONS = 40

_RUNNING = Lock()  # a net is changed in place, and warning filters belong to the whole process


@dataclass(frozen=True, eq=False)
class Solution:
    v: Complexes  # by bus
    series: Complexes  # by branch: the current towards its to_bus


class Net:
    """Built once. Each run rewrites all that a state or a condition can change."""

    def __init__(self, topology: Topology) -> None:
        network = self.network = network_of(topology)
        negligible = np.abs(network.impedance) < LEAST_IMPEDANCE_PU
        self.is_trafo: Flags = network.tap != 1
        self.is_link: Flags = negligible & ~self.is_trafo
        self.is_line: Flags = ~negligible & ~self.is_trafo
        impedance = np.where(negligible, 1j * LEAST_IMPEDANCE_PU, network.impedance)
        stiffness = (1 / np.abs(impedance[~self.is_link])).max(initial=0)
        self.tolerance = max(TOLERANCE_PU, 4e-15 * stiffness)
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
        if self.is_link.any():
            pp.create_switches(net, *ends[self.is_link].T, et="b")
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
        for a, b in self.network.ends[self.is_link & circuit.conducts].tolist():
            sets.join(a, b)
        return np.array([sets.find(bus) for bus in range(len(circuit.live))], np.int64)

    def run(
        self,
        circuit: Circuit,
        start: Complexes,
        drawn: tuple[Complexes, Complexes],
        regulators: Regulators,
        regulating: Flags,
    ) -> Solution | None:
        """One runpp with loads of constant impedance and power. Fills in the regulating `q`."""
        rows = np.searchsorted(self.generator_buses, regulators.bus[regulating])
        at_1_pu, constant = drawn[0], drawn[1].copy()
        constant[regulators.bus[~regulating]] -= 1j * regulators.q[~regulating]
        with _RUNNING, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            net = self.net
            self._switch(circuit)
            net.shunt["p_mw"], net.shunt["q_mvar"] = at_1_pu.real, at_1_pu.imag
            net.load["p_mw"], net.load["q_mvar"] = constant.real, constant.imag
            v_set = np.zeros(len(net.gen))
            v_set[rows] = regulators.v_set[regulating]
            net.gen["vm_pu"], net.gen["in_service"] = v_set, v_set > 0
            if not self._converges(start):
                return None
            regulators.q[regulating] = net.res_gen["q_mvar"].to_numpy()[rows]
            return self._solution(circuit)

    def _switch(self, circuit: Circuit) -> None:
        net = self.net
        net.bus["in_service"] = circuit.live.copy()
        net.ext_grid["in_service"] = circuit.sources[self.source_buses]
        net.switch["closed"] = circuit.conducts[self.is_link]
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


@lru_cache(maxsize=2)
def net_of(topology: Topology) -> Net:
    with _RUNNING, warnings.catch_warnings(action="ignore"):
        return Net(topology)
