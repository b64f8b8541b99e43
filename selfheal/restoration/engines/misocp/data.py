"""The data of one model: some feeders in per unit, with bounds that every AC solution keeps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfheal.grid.energisation import DisjointSets
from selfheal.powerflow.circuit import Circuit
from selfheal.powerflow.limits import COLLAPSE_PU
from selfheal.powerflow.network import Complexes
from selfheal.powerflow.results import Floats
from selfheal.restoration.engines.edges import UPSTREAM, SwitchableEdge
from selfheal.restoration.engines.misocp.radiality import EdgeGraph
from selfheal.restoration.engines.misocp.reduction import Feeders

HIGHEST_PU = 2.0  # the model needs some ceiling on voltage, however loose the limit
UNLIMITED = 1000.0  # stands for a power or current with no limit, in units of the modelled load


@dataclass(frozen=True)
class BranchData:
    """One branch of an edge, in per unit."""

    edge: int
    ends: tuple[int, int]
    impedance: complex
    half_shunt: complex
    ratio_squared: float
    # The admittance that each end still feeds while the edge is open at the other end only.
    open_ended: list[complex]
    max_current: float
    max_power: float
    max_export_p: float  # the most that can flow towards the source
    max_export_q: float


class ModelData:
    """Arrays are by bus. Voltages are squared. The base is the modelled load, at least 1 MVA."""

    def __init__(self, feeders: Feeders, edges: tuple[SwitchableEdge, ...]) -> None:
        self.problem = problem = feeders.problem
        self.edges, self.cost_pct = edges, feeders.cost_pct
        self.graph = EdgeGraph(edges, feeders.sources)
        self.buses = sorted({bus for edge in edges for bus in edge.ends})
        self.sources = feeders.sources.intersection(self.buses)
        self.fed = self.graph.fed

        criterion = problem.criteria[0]
        self._network = network = problem.model.network
        self._limits = problem.model.bounds(criterion.limits)
        given = network.injections(problem.conditions_in(problem.state, criterion))
        load = given.load_p + 1j * given.load_q
        self.base_mva = max(1.0, float(abs(load[self.fed].sum(axis=1)).sum()))

        # What each branch draws through one end while it is open at the other.
        closed, no_bus = np.ones(network.ends.shape, bool), np.zeros(len(load), bool)
        admittances = Circuit(network, no_bus, no_bus, closed, ~closed[:, 0]).end_shunts()[:, 1]
        self._open_ended = [complex(admittance) / self.base_mva for admittance in admittances]

        # ZIP as ZP (eq. 34-35), since U is (1 + V) / 2 less an error of (1 - U)² / 2.
        impedance_part, self.load_i, power_part = load.T / self.base_mva
        shunt = network.bus_shunt / self.base_mva + self._unmodelled_shunts()
        self.load_z = impedance_part + self.load_i / 2 + shunt.conj()
        self.load_p = power_part + self.load_i / 2
        self.generator_p = given.generator_p / self.base_mva
        self.q_min = np.maximum(given.q_min / self.base_mva, -UNLIMITED)
        self.q_max = np.minimum(given.q_max / self.base_mva, UNLIMITED)
        self.v_set = given.v_set**2
        self.pv_buses = [bus for bus in self.fed if given.v_set[bus]]
        self.at_slack = self._at_slack()
        generators = [b for b in self.fed if given.generator_p[b] or self.q_min[b] or self.q_max[b]]
        # The edges that must all stay closed for the DER at a bus to stay online.
        self.source_paths = self._paths(generators) if criterion.moving_trips_generators else {}

        self.v_min = np.maximum(self._limits.v_min_pu, COLLAPSE_PU) ** 2
        self.v_max = np.minimum(self._limits.v_max_pu, HIGHEST_PU) ** 2
        for bus in self.sources:
            self.v_min[bus] = self.v_max[bus] = abs(network.source_v[bus]) ** 2
        self.max_zp_error = np.maximum(1 - self.v_min**0.5, self.v_max**0.5 - 1) ** 2 / 2
        self.branches = list(self._branches())

    def _at_slack(self) -> set[int]:
        """The buses that may meet a source without impedance, where no DER can set the voltage."""
        supernodes = DisjointSets()
        for edge, ends in zip(self.edges, self.graph.ends, strict=True):
            if not self._network.impedance[list(edge.branches)].all():
                supernodes.join(*ends)
        return {bus for bus in self.fed if supernodes.find(bus) == supernodes.find(UPSTREAM)}

    def _paths(self, buses: list[int]) -> dict[int, list[int]]:
        topology = self.problem.topology
        present = topology.supply(self.problem.state)
        edge_of = {branch: i for i, edge in enumerate(self.edges) for branch in edge.branches}
        return {bus: [edge_of[b] for b in present.branches_to_source(bus)] for bus in buses}

    def _branches(self) -> Iterator[BranchData]:
        network, topology = self._network, self.problem.topology
        branches = [branch for edge in self.edges for branch in edge.branches]
        # A transformer scales the current that passes it.
        gain = float(np.exp(abs(np.log(abs(network.tap[branches]))).sum().clip(max=np.log(1e3))))
        # A negative r or x gives power back, so the loads alone do not bound what is exported.
        active = (network.impedance[branches].real < 0).any()
        resonant = (network.impedance[branches].imag < 0).any()
        downstream = self.graph.downstream_sums(self._extremes())
        for i, edge in enumerate(self.edges):
            (drawn, export_p, export_q), meshed = downstream[i], self._is_meshed(i)
            for branch in edge.branches:
                a, b = topology.ends[branch]
                opens = [name in edge.switches for name in topology.end_switches[branch]]
                shunt = network.half_shunt[branch] / self.base_mva
                ratio_squared = abs(network.tap[branch]) ** 2
                max_a = network.max_a[branch] * self._limits.loading_pu[branch]
                rated = max_a / network.base_a[branch] / self.base_mva
                is_to_weaker = network.end_weight[branch, 1] == 1
                v_rated_end = self.v_max[b] if is_to_weaker else self.v_max[a] / ratio_squared
                at_from, at_to = self._limits.pickup_pu[branch] / self.base_mva
                # Each limit holds at an end, where the shunt's current adds to the series one.
                at_ends = (
                    (rated, v_rated_end),
                    (at_from * ratio_squared**0.5, self.v_max[a] / ratio_squared),
                    (at_to, self.v_max[b]),
                )
                allowed = min(most + abs(shunt) * v**0.5 for most, v in at_ends)
                current = min(gain * drawn, allowed, UNLIMITED)
                power = current * max(self.v_max[a] / ratio_squared, self.v_max[b]) ** 0.5
                yield BranchData(
                    edge=i,
                    ends=(a, b),
                    impedance=complex(network.impedance[branch] * self.base_mva),
                    half_shunt=complex(shunt),
                    ratio_squared=float(ratio_squared),
                    open_ended=[0j if here else self._open_ended[branch] for here in opens],
                    max_current=float(current),
                    max_power=float(power),
                    max_export_p=float(power if meshed or active else min(power, export_p)),
                    max_export_q=float(power if meshed or resonant else min(power, export_q)),
                )

    def _extremes(self) -> Floats:
        """By bus: the most current that it can draw, and the most P and Q that it can export."""
        network = self._network
        loads = np.array(
            [
                self.load_p + self.load_z * v - self.load_i * error
                for v in (self.v_min, self.v_max)
                for error in (0, self.max_zp_error)
            ]
        )
        generated = np.hypot(self.generator_p, np.maximum(-self.q_min, self.q_max))
        current = (abs(loads).max(axis=0) + generated) / self.v_min**0.5
        export_p = (self.generator_p.clip(min=0) - loads.real.min(axis=0)).clip(min=0)
        export_q = (self.q_max.clip(min=0) - loads.imag.min(axis=0)).clip(min=0)
        extremes = np.column_stack([current, export_p, export_q])
        for i, edge in enumerate(self.edges):
            for branch in edge.branches:
                # Twice the whole shunt covers an open end, and any turns ratio met in practice.
                charging = 4 * abs(network.half_shunt[branch]) / self.base_mva
                circulates = self._is_meshed(i) and network.tap[branch] != 1
                for bus in edge.ends:
                    extremes[bus] += UNLIMITED if circulates else charging * self.v_max[bus]
        return extremes

    def _is_meshed(self, edge: int) -> bool:
        """Whether the edge's branches may share their load with others."""
        fixed_on_cycle = edge in self.graph.on_cycles and not self.edges[edge].switches
        return len(self.edges[edge].branches) > 1 or (fixed_on_cycle and bool(self.graph.chords))

    def _unmodelled_shunts(self) -> Complexes:
        """By bus: the admittance of branches that are no edge, and stay open at their far end."""
        topology, state = self.problem.topology, self.problem.state
        modelled = {branch for edge in self.edges for branch in edge.branches}
        shunts = np.zeros(len(topology.hops), complex)
        for bus in self.fed:
            for branch, near_switch, far_switch, _ in topology.hops[bus]:
                if branch not in modelled and near_switch not in state and far_switch in state:
                    ratio = abs(self._network.tap[branch]) if bus == topology.ends[branch][0] else 1
                    shunts[bus] += self._open_ended[branch] / ratio**2
        return shunts
