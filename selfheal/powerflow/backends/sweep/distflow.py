"""Solves the DistFlow equations of a tree, and finds the power and current of each branch."""

from math import inf, sqrt

from selfheal.grid import NONE
from selfheal.powerflow.backends.sweep.pv_buses import adjust_pv_buses
from selfheal.powerflow.backends.sweep.tree import Sweep, has_source, in_parallel
from selfheal.powerflow.jit import Array, Record, inlined, kernel, squared, times

TOLERANCE_V2 = 1e-9  # a change of squared voltage so small that the answer is final
MAX_ITERATIONS = 400
UNDAMPED_ITERATIONS = 25  # after these the PV buses take half steps, which ends their swings


@kernel
def flat_start(tree: Record, nodes: Array) -> None:
    """Starts from the no-load voltages, and chains the nodes on the way to a PV bus."""
    for k in range(tree.nodes):
        node = nodes[k]
        node.p = node.q = node.residual = 0.0
        node.v2 = node.v2_next = node.v2_no_load
        if node.v2_set > 0 and node.supernode == 0:  # the source holds this voltage
            node.q_generated, node.v2_set = min(max(0.0, node.q_min), node.q_max), 0.0
        _start_sums(node)
        node.holds_voltage = node.v2_set > 0
    tree.last_pv = later = NONE
    for k in range(tree.nodes - 1, 0, -1):
        node = nodes[k]
        if node.holds_voltage:
            nodes[node.parent].holds_voltage = True
            node.next_pv, node.previous_pv = later, NONE
            if later == NONE:
                tree.last_pv = k
            else:
                nodes[later].previous_pv = k
            later = k


@kernel
def iterate(tree: Record, nodes: Array, tolerance: float) -> bool:
    """Sweeps until no v changes by `tolerance` (pu²), or fails. A finer call can follow.

    Each residual e is about the same multiple of the last one, e'. The Barzilai-Borwein step
    s = s' / (1 - e·e' / e'·e'), kept within 0.4-2.5, cancels it, and damps a feeder near collapse.
    """
    step = last_step = 1.0
    last_size = 0.0
    for iteration in range(MAX_ITERATIONS):
        _backward_sweep(nodes, tree.nodes)
        change, size, overlap = _forward_sweep(nodes, tree.nodes, step)
        if not size < inf:
            return False
        pv_change = 0.0
        if tree.last_pv != NONE:
            damping = 1.0 if iteration < UNDAMPED_ITERATIONS else 0.5
            pv_change = adjust_pv_buses(nodes, tree.last_pv, damping)
        if change < tolerance and pv_change < tolerance:
            return True
        following = 1.0
        if pv_change == 0 and last_size > max(overlap, 0.0):
            following = min(max(last_step / (1 - overlap / last_size), 0.4), 2.5)
        last_step, step, last_size = step, following, size if pv_change == 0 else 0.0
    return False


@kernel
def _start_sums(node: Record) -> None:
    """Starts a node's sums with its own ZIP load: p_z V² + p_i V + p_p, and Q likewise."""
    v = sqrt(node.v2)
    node.p_sum = node.p_z * node.v2 + node.p_i * v + node.p_p
    node.q_sum = node.q_z * node.v2 + node.q_i * v + node.q_p - node.q_generated


@kernel
def _backward_sweep(nodes: Array, count: int) -> None:
    """Leaves first: l = (P² + Q²) / v, and the parent takes P + r l and Q + x l."""
    for k in range(count - 1, 0, -1):
        node = nodes[k]
        parent, p, q = nodes[node.parent], node.p_sum, node.q_sum
        i2 = (p * p + q * q) * (1 / node.v2)
        parent.p_sum = (parent.p_sum + p) + node.r * i2
        parent.q_sum = (parent.q_sum + q) + node.x * i2
        node.p, node.q, node.i2 = p, q, i2


@kernel
def _forward_sweep(nodes: Array, count: int, step: float) -> tuple[float, float, float]:
    """Source first: v_next = g v_next,i - 2 (r P + x Q) - (r² + x²) l, and v += step e.

    Returns max |e|, e·e and e·e' of the residual e = v_next - v. After a collapse e·e is NaN.
    """
    change = size = overlap = 0.0
    for k in range(1, count):
        node = nodes[k]
        drop = 2 * (node.r * node.p + node.x * node.q)
        drop += (node.r * node.r + node.x * node.x) * node.i2
        node.v2_next = node.gain * nodes[node.parent].v2_next - drop
        residual = node.v2_next - node.v2
        change, size = max(change, abs(residual)), size + residual * residual
        overlap += residual * node.residual
        node.residual = residual
        node.v2 += step * residual
        _start_sums(node)
    return change, size, overlap


@kernel
def find_currents(sweep: Sweep, power: Array, current_a: Array) -> None:
    """Fills in each live branch from S_sent = S + z |S|² / v and its shunts, S = P + jQ."""
    tree, nodes = sweep.tree[0], sweep.nodes
    for k in range(tree.nodes):
        nodes[k].diverted = 0j
    for e in range(tree.non_tree):
        other = sweep.non_tree[e]
        hop, near = sweep.hops[other.hop], nodes[other.near]
        if other.far == NONE:
            charging = times(hop.open_end_shunt, near.v2)
            _store_flow(hop, charging, 0j, near.v2, 1.0, power, current_a)
        else:
            _share_parallel(sweep, other, power, current_a)
    for k in range(tree.nodes - 1, 0, -1):
        node = nodes[k]
        hop, v2_near = sweep.hops[node.hop], nodes[node.parent].v2
        if hop.is_zero_z and has_source(sweep, node.bus):
            _divert(nodes, k, complex(node.p, node.q) - node.diverted)
        received = complex(node.p, node.q) - node.diverted
        sent = received + times(hop.z, squared(received) / node.v2)
        near = sent + times(hop.near_shunt, v2_near)
        far = times(hop.far_shunt, node.v2) - received
        _store_flow(hop, near, far, v2_near, node.v2, power, current_a)


@kernel
def _share_parallel(sweep: Sweep, other: Record, power: Array, current_a: Array) -> None:
    """Moves a parallel branch's share of an edge's power, S (z_edge / z)*, onto that branch."""
    nodes, hop = sweep.nodes, sweep.hops[other.hop]
    head = nodes[nodes[other.far].supernode]
    v2_near, v2_far = nodes[other.near].v2, nodes[other.far].v2
    z, near_shunt, far_shunt = in_parallel(hop, sweep.hops[head.hop])
    received = complex(head.p, head.q) * (complex(head.r, head.x) / z).conjugate()
    sent = received + times(z, squared(received) / v2_far)
    near, far = sent + times(near_shunt, v2_near), times(far_shunt, v2_far) - received
    _store_flow(hop, near, far, v2_near, v2_far, power, current_a)
    head.diverted += received
    _divert(nodes, other.far, received)
    _divert(nodes, other.near, -sent)
    _divert(nodes, head.parent, sent)


@kernel
def _divert(nodes: Array, k: int, power: complex) -> None:
    """Takes power off the zero-impedance branches between a node and its supernode's head."""
    while nodes[k].supernode != k:
        nodes[k].diverted += power
        k = nodes[k].parent


@inlined
def _store_flow(
    hop: Record,
    near: complex,
    far: complex,
    v2_near: float,
    v2_far: float,
    power: Array,
    current_a: Array,
) -> None:
    """Stores the power into each end (pu), and the larger end's current |S| / |V| (A)."""
    power[hop.branch, hop.side], power[hop.branch, 1 - hop.side] = near, far
    current_a[hop.branch] = sqrt(
        max(squared(near) * hop.near_a2 / v2_near, squared(far) * hop.far_a2 / v2_far)
    )
