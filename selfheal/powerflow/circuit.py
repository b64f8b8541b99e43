"""What is left of a network in one switching state, loops and all."""

from dataclasses import dataclass

import numpy as np

from selfheal.grid import State, Topology
from selfheal.powerflow.elimination import Mask
from selfheal.powerflow.network import BASE_KVA, Complexes, Network
from selfheal.powerflow.results import PowerFlowResult

# Through a branch without impedance, this much can only come from sources that disagree.
IMPOSSIBLE_CURRENT_PU = 1e4


@dataclass(frozen=True, eq=False)
class Circuit:
    network: Network
    live: Mask  # by bus
    sources: Mask  # by bus: those that are switched in
    joined: Mask  # by branch and end: closed onto a live bus
    conducts: Mask  # by branch: joined at both ends

    @property
    def held(self) -> Complexes:
        """The voltage of each source and de-energised bus, and NaN elsewhere."""
        return np.where(self.sources, self.network.source_v, np.where(self.live, np.nan, 0))

    @property
    def at_source(self) -> Mask:
        """By bus: whether it is a source, or joined to one without impedance."""
        links = self.network.ends[self.conducts & (self.network.impedance == 0)]
        reached = self.sources.copy()
        while len(links) and (border := reached[links].sum(axis=1) == 1).any():
            reached[links[border]] = True
        return reached

    def end_shunts(self) -> Complexes:
        """By branch and end: the admittance to ground seen from the bus."""
        network, half = self.network, self.network.half_shunt
        # A branch that is open at one end feeds its far shunt through its own impedance.
        near = np.where(self.conducts, half, half + half / (1 + network.impedance * half))
        shunts: Complexes = np.where(self.joined, near[:, None], 0j)
        shunts[:, 0] /= np.abs(network.tap) ** 2
        return shunts

    def by_bus(self, by_end: Complexes) -> Complexes:
        total = np.zeros(len(self.live), complex)
        np.add.at(total, self.network.ends.ravel(), by_end.ravel())
        return total

    def flow(self, v: Complexes, series: Complexes, end_shunts: Complexes) -> PowerFlowResult:
        """The result, from the voltages and the current along each branch towards its to_bus."""
        network = self.network
        if (np.abs(series[network.impedance == 0]) > IMPOSSIBLE_CURRENT_PU).any():
            return self.no_flow(converged=False)
        at_ends = v[network.ends]
        entering = end_shunts * at_ends
        entering[:, 0] += series / network.tap.conj()
        entering[:, 1] -= series
        power = at_ends * entering.conj() * BASE_KVA
        size = np.abs(entering) * network.end_weight
        current_a = np.maximum(size[:, 0] * np.abs(network.tap), size[:, 1]) * network.base_a
        p_kw = power.real.copy()
        return PowerFlowResult(
            True, np.abs(v), current_a, p_kw, power.imag.copy(), float(p_kw.sum()), network.max_a
        )

    def no_flow(self, *, converged: bool) -> PowerFlowResult:
        p_kw, q_kvar = np.zeros((2, *self.joined.shape))
        return PowerFlowResult(
            converged,
            np.zeros(len(self.live)),
            np.zeros(len(p_kw)),
            p_kw,
            q_kvar,
            0.0,
            self.network.max_a,
        )


def circuit_of(network: Network, state: State) -> Circuit:
    source = np.array(network.topology.supply(state).source)
    live = source >= 0
    joined = live[network.ends]
    places = network.topology.derived(_ends_by_switch)
    joined.put([end for name in (None, *state) for end in places.get(name, ())], False)
    return Circuit(
        network, live, source == np.arange(len(source)), joined, joined[:, 0] & joined[:, 1]
    )


def series_two_ports(admittance: Complexes, tap: Complexes) -> Complexes:
    """Each branch as an ideal transformer and then an admittance."""
    ports = np.empty((len(tap), 2, 2), complex)
    ports[:, 1, 1] = admittance
    ports[:, 1, 0] = -admittance / tap
    ports[:, 0] = -ports[:, 1] / tap.conj()[:, None]
    return ports


def _ends_by_switch(topology: Topology) -> dict[str | None, list[int]]:
    """Flat indices of the branch ends that each switch opens. Under None, those never closed."""
    places: dict[str | None, list[int]] = {}
    for branch, switches in enumerate(topology.end_switches):
        for end, name in enumerate(switches):
            if branch in topology.out_of_service:
                places.setdefault(None, []).append(2 * branch + end)
            elif name is not None:
                places.setdefault(name, []).append(2 * branch + end)
    return places
