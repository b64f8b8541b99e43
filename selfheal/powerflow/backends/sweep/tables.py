"""The records that the sweep works on, all in per unit, and how a case is put into them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from selfheal.grid import NONE, State, Topology
from selfheal.powerflow.circuit import Circuit
from selfheal.powerflow.jit import Array, record
from selfheal.powerflow.network import Network
from selfheal.powerflow.results import Conditions

FROM_END, TO_END = 1, 2  # the bits that say where a branch is open
MANY_NAMES = 16  # a longer state is read by its difference from the normal one

BUS = record(
    first_hop=int,
    last_hop=int,
    has_zero_z=bool,
    source_v=complex,
    breaker=int,  # where a source's breaker is among the open ends; NONE at other buses
)

# A branch seen from one of its buses: an ideal transformer, then the impedance.
HOP = record(
    branch=int,
    near=int,
    far=int,
    reverse=int,  # the hop along the same branch from the far bus
    side=int,  # of the near bus: 0 at the from end, 1 at the to end
    parallel_group=int,  # branches side by side are a loop unless this is the same
    is_zero_z=bool,  # has no impedance
    turns=complex,  # far voltage over near voltage, without load
    gain=float,  # the same for squared magnitudes
    z=complex,  # referred to the far bus
    near_shunt=complex,  # shunts are given as the power drawn at 1 pu
    far_shunt=complex,
    open_end_shunt=complex,  # all that the branch draws when it is open at its far end only
    near_a2=float,  # the square of `current_a`, for 1 pu of current at this end
    far_a2=float,
)

# What a bus draws: p_z V² + p_i V + p_p, less the output of its generators.
LOAD = record(
    **dict.fromkeys(("p_z", "p_i", "p_p", "q_z", "q_i", "q_p"), float),
    generator_p=float,
    q_min=float,
    q_max=float,
    v2_set=float,  # zero unless it is a PV bus
    q_first=float,  # where a sweep starts
)

# A live bus and the edge that feeds it. Each comes after its parent.
NODE = record(
    parent=int,
    v2=float,  # the squared voltage
    v2_next=float,  # what the last forward sweep made of it
    residual=float,  # v2_next - v2
    p=float,  # received through the edge
    q=float,
    p_sum=float,  # the same, as the next backward sweep adds them up
    q_sum=float,
    i2=float,  # the squared current in the edge
    r=float,
    x=float,
    gain=float,
    **dict.fromkeys(("p_z", "p_i", "p_p", "q_z", "q_i", "q_p"), float),
    q_generated=float,
    v2_no_load=float,
    q_min=float,
    q_max=float,
    v2_set=float,
    bus=int,
    hop=int,
    diverted=complex,  # what of p and q takes branches in parallel, not the node's own
    supernode=int,  # the first of the nodes that are joined to this one without impedance
    # The PV step: if v2 rises by dv2, the subtree injects q_norton - dq_dv2 * dv2 more Q.
    previous_pv=int,  # a chain through the nodes that have a PV bus at or below them
    next_pv=int,
    holds_voltage=bool,
    q_step=float,
    q_norton=float,
    dq_dv2=float,
    dv2=float,
)

# A live branch that is no node's edge: one in parallel, or one that is open at its far end.
NON_TREE_BRANCH = record(hop=int, near=int, far=int)

# The extent of the tree that is traced at present.
TREE = record(nodes=int, non_tree=int, last_pv=int, meshed=bool)


class Tables:
    """One topology as the kernels read it."""

    def __init__(self, network: Network) -> None:
        self.network, self.topology = network, (topology := network.topology)
        self.hops = _hops(network)
        self.buses = _buses(network, self.hops)
        self.sources = np.array(list(topology.source_switch), dtype=np.int64)
        self.loads = lru_cache(topology.cache_size)(self.loads_at)
        # A source's breaker has its place after the branches.
        branches = len(topology.ends)
        self.place = {
            name: (branches + i, FROM_END) for i, name in enumerate(topology.source_switch.values())
        }
        for branch, names in enumerate(topology.end_switches):
            for name in filter(None, names):
                ends = FROM_END * (name == names[0]) + TO_END * (name == names[1])
                self.place[name] = (branch, ends)
        self._normal_ends = bytearray(branches + len(self.sources))
        self._flip(self._normal_ends, topology.normal)

    def open_ends(self, state: State) -> Array:
        """A state as the open ends of each branch, and then of each source's breaker."""
        if len(state) < MANY_NAMES:
            return self._flip(bytearray(len(self._normal_ends)), state)
        return self._flip(self._normal_ends.copy(), state ^ self.topology.normal)

    def _flip(self, bits: bytearray, names: State) -> Array:
        for name in names:
            index, ends = self.place[name]
            bits[index] ^= ends
        return np.frombuffer(bits, np.uint8)

    def workspace(self) -> tuple[Array, Array, Array, Array]:
        """The tree, its nodes, its non-tree branches, and each bus's position among the nodes."""
        count = len(self.buses)
        non_tree = np.empty(len(self.hops), NON_TREE_BRANCH)
        return np.zeros(1, TREE), np.empty(count, NODE), non_tree, np.full(count, NONE)

    def loads_at(self, conditions: Conditions, buses: Sequence[str] = ()) -> Array:
        """Those of all buses, or a row for each of `buses`. `loads` remembers the first."""
        network, shunt = self.network, self.network.bus_shunt
        given = (
            network.injections_at(conditions, buses) if buses else network.injections(conditions)
        )
        if buses:
            shunt = shunt[[self.topology.bus_index[name] for name in buses]]
        # Under load, a generator with a narrow range is nearly always at the top of it.
        is_narrow = given.q_max <= abs(given.generator_p)
        q_first = np.where(is_narrow, given.q_max, np.clip(0, given.q_min, given.q_max))
        generation = given.generator_p, given.q_min, given.q_max, given.v_set**2, q_first
        loads = np.column_stack((given.load_p, given.load_q, *generation)).view(LOAD).ravel()
        loads["p_z"] += shunt.real
        loads["q_z"] -= shunt.imag
        return loads


def _hops(network: Network) -> Array:
    topology = network.topology
    branch = np.array([hop.branch for hops in topology.hops for hop in hops], dtype=np.int64)
    near = np.repeat(np.arange(len(topology.hops)), [len(hops) for hops in topology.hops])
    forward = network.ends[branch, 0] == near
    tap, z, y = network.tap[branch], network.impedance[branch], network.half_shunt[branch]
    # Squared turns between each bus and the pi section.
    near_turns2 = np.where(forward, abs(tap) ** 2, 1)
    far_turns2 = np.where(forward, 1, abs(tap) ** 2)
    live, joined = np.ones(len(topology.hops), bool), np.ones(network.ends.shape, bool)
    open_ended = Circuit(network, live, ~live, joined, conducts=~joined[:, 0])

    hops = np.zeros(len(branch), HOP)
    hops["branch"], hops["near"], hops["side"] = branch, near, ~forward
    hops["far"] = network.ends[branch].sum(axis=1) - near
    pairs = np.argsort(branch, kind="stable").reshape(-1, 2)
    hops["reverse"][pairs] = pairs[:, ::-1]
    hops["parallel_group"] = _parallel_groups(topology)[branch]
    hops["is_zero_z"] = z == 0
    hops["turns"] = np.where(forward, 1 / tap, tap)
    hops["gain"] = far_turns2 / near_turns2
    hops["z"] = z * far_turns2
    hops["near_shunt"] = y.conj() / near_turns2
    hops["far_shunt"] = y.conj() / far_turns2
    hops["open_end_shunt"] = open_ended.end_shunts()[branch, hops["side"]].conj()
    counted_a = network.base_a[:, None] * network.end_weight
    hops["near_a2"] = counted_a[branch, hops["side"]] ** 2 * near_turns2
    hops["far_a2"] = counted_a[branch, 1 - hops["side"]] ** 2 * far_turns2
    return hops


def _parallel_groups(topology: Topology) -> Array:
    """Transformers are one group and normally closed lines another. A tie line is its own."""
    rows = enumerate(topology.case.branches)
    groups = [-1 if topology.is_transformer(i) else i if b.normally_open else -2 for i, b in rows]
    return np.array(groups, dtype=np.int64)


def _buses(network: Network, hops: Array) -> Array:
    topology = network.topology
    counts = np.array([len(hops) for hops in topology.hops])
    buses = np.zeros(len(counts), BUS)
    buses["last_hop"] = counts.cumsum()
    buses["first_hop"] = buses["last_hop"] - counts
    buses["has_zero_z"][hops["near"][hops["is_zero_z"]]] = True
    buses["source_v"] = network.source_v
    buses["breaker"] = NONE
    sources = list(topology.source_switch)
    buses["breaker"][sources] = len(topology.ends) + np.arange(len(sources))
    return buses
