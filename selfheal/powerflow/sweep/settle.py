"""Solves the DistFlow equations of traced trees, with generators that hold a voltage."""

from math import inf, sqrt

from selfheal.grid import NONE
from selfheal.powerflow.compiler import Record, Table, kernel

EXACT = 1e-10  # a change of squared voltage so small that the answer is final
MAX_ROUNDS = 400
PLAIN_ROUNDS = 25  # later rounds take half steps, which ends the swings of a stressed feeder
LOWEST_V2 = 0.01
RIGID = 1e9  # the stiffness of a generator that holds its voltage


@kernel
def start(forest: Record, nodes: Table) -> None:
    """Sets each generator's first output, and chains the nodes on the way to a regulator."""
    for k in range(forest.nodes):
        node = nodes[k]
        node.q_generated = min(max(0.0, node.q_min), node.q_max)
        node.p = node.q = 0.0
        if nodes[node.hub].parent == NONE:
            node.v2_set = 0.0  # the source holds this voltage
        node.holds_voltage = node.v2_set > 0
    forest.last_regulated = later = NONE
    for k in range(forest.nodes - 1, -1, -1):
        node = nodes[k]
        if node.holds_voltage and node.parent != NONE:
            nodes[node.parent].holds_voltage = True
            node.later_regulated, node.earlier_regulated = later, NONE
            if later == NONE:
                forest.last_regulated = k
            else:
                nodes[later].earlier_regulated = k
            later = k


@kernel
def settle(forest: Record, nodes: Table, tolerance: float) -> bool:
    """Sweeps until the voltages stay put. It can be called again with a finer tolerance."""
    for rounds in range(MAX_ROUNDS):
        step = 1.0 if rounds < PLAIN_ROUNDS else 0.5
        _gather_power(nodes, forest.nodes)
        change = _spread_voltage(nodes, forest.nodes, step)
        if not change < 1e3:
            return False
        if forest.last_regulated != NONE:
            change = max(change, _regulate(nodes, forest.last_regulated, step))
        if change < tolerance:
            return True
    return False


@kernel
def _gather_power(nodes: Table, count: int) -> None:
    for k in range(count):
        node = nodes[k]
        v = sqrt(node.v2)
        node.p = node.p_z * node.v2 + node.p_i * v + node.p_p
        node.q = node.q_z * node.v2 + node.q_i * v + node.q_p - node.q_generated
    for k in range(count - 1, 0, -1):
        node = nodes[k]
        if node.parent != NONE:
            parent = nodes[node.parent]
            node.i2 = (node.p * node.p + node.q * node.q) * (1 / node.v2)
            parent.p += node.p + node.r * node.i2
            parent.q += node.q + node.x * node.i2


@kernel
def _spread_voltage(nodes: Table, count: int, step: float) -> float:
    """Returns the largest change, which is infinite if the voltage has collapsed."""
    change, lowest = 0.0, 1.0
    for k in range(1, count):
        node = nodes[k]
        if node.parent != NONE:
            drop = 2 * (node.r * node.p + node.x * node.q)
            drop += (node.r * node.r + node.x * node.x) * node.i2
            v2 = node.gain * nodes[node.parent].v2 - drop
            if step < 1:
                v2 = node.v2 + step * (v2 - node.v2)
            change, lowest = max(change, abs(v2 - node.v2)), min(lowest, v2)
            node.v2 = v2
    return change if lowest > LOWEST_V2 else inf


@kernel
def _regulate(nodes: Table, last: int, step: float) -> float:
    """Moves the regulators towards their set points. Returns the largest voltage change due.

    One at a limit is free again as soon as its voltage is on the other side of the set point.
    """
    k, any_free = last, False
    while k != NONE:
        node = nodes[k]
        at_limit = node.q_generated == (node.q_max if node.v2 < node.v2_set else node.q_min)
        node.holds_voltage = node.v2_set > 0 and not at_limit
        node.q_step = 0.0
        any_free |= node.holds_voltage
        k = node.earlier_regulated
    if not any_free:
        return 0.0
    while not _share_steps(nodes, _gather_stiffness(nodes, last)):
        pass
    k, change = last, 0.0
    while k != NONE:
        node = nodes[k]
        if node.holds_voltage:
            node.q_generated += step * node.q_step
        elif node.q_step:
            node.q_generated = node.q_max if node.q_step > 0 else node.q_min
        # Behind a small reactance a step moves the currents, though hardly the voltage.
        change = max(change, abs(node.rise), 0.1 * abs(node.q_step) / (1 + abs(node.q)))
        k = node.earlier_regulated
    return change


@kernel
def _gather_stiffness(nodes: Table, last: int) -> int:
    """Reduces each subtree to its linear answer to a rise in voltage. Returns the first node."""
    k = first = last
    while k != NONE:
        node = nodes[k]
        node.stiffness = RIGID if node.holds_voltage else 0.0
        node.offer = RIGID * (node.v2_set - node.v2) if node.holds_voltage else node.q_step
        nodes[node.parent].rise = 0.0
        first, k = k, node.earlier_regulated
    k = last
    while k != NONE:
        node, parent = nodes[k], nodes[nodes[k].parent]
        passed = 1 / (1 + 2 * node.x * node.stiffness)
        parent.offer += node.offer * passed
        parent.stiffness += node.stiffness * node.gain * passed
        k = node.earlier_regulated
    return first


@kernel
def _share_steps(nodes: Table, first: int) -> bool:
    """Finds each free regulator's step. False if some passed a limit and are now held there."""
    k, within_limits = first, True
    while k != NONE:
        node = nodes[k]
        above = node.gain * nodes[node.parent].rise
        node.rise = (above + 2 * node.x * node.offer) / (1 + 2 * node.x * node.stiffness)
        if node.holds_voltage:
            wanted = RIGID * (node.v2_set - node.v2 - node.rise)
            low, high = node.q_min - node.q_generated, node.q_max - node.q_generated
            node.q_step = min(max(wanted, low), high)
            if node.q_step != wanted:
                node.holds_voltage = within_limits = False
        k = node.later_regulated
    return within_limits
