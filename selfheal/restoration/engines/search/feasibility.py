"""The screen for `Problem.is_feasible`: whether a feeder violates a limit, and which one most."""

from math import inf, sqrt

from selfheal.grid import NONE
from selfheal.powerflow.backends.sweep.distflow import (
    TOLERANCE_V2,
    find_currents,
    flat_start,
    iterate,
)
from selfheal.powerflow.backends.sweep.tree import Sweep, build_tree
from selfheal.powerflow.jit import Array, Record, call_back, inlined, kernel
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.preprocess import WHOLE

NO_VIOLATION, UNDERVOLTAGE, OVERVOLTAGE, OVERLOAD, UNKNOWN = range(5)  # the kinds of violation

COARSE_TOLERANCE_V2 = 2e-3  # of a first power flow, which dismisses only clear violations:
SCREEN_MARGIN = 1e-2  # by this much, in pu² of voltage or as a share of a rating


@kernel
def trace_feeder(sweep: Sweep, loads: Array, head: int) -> None:
    """Builds the sweep's tree of the feeder that `head` names."""
    source = WHOLE - head if head <= WHOLE else sweep.hops[head].near
    build_tree(sweep, loads, source, max(head, NONE))


@kernel
def screen(ws: Record, grid: ProblemArrays, head: int, is_traced: bool) -> bool:
    """Whether a feeder meets every criterion. If not, `ws.violation` and the nodes show why."""
    violation, tree, nodes = ws.violation, grid.sweep.tree[0], grid.sweep.nodes
    if not is_traced:
        trace_feeder(grid.sweep, grid.loads[0], head)
    if ws.exact_screen:
        return bool(call_back(ws.exact_screen, head))
    for criterion in range(len(grid.loads)):
        if criterion > 0:
            trace_feeder(grid.sweep, grid.loads[criterion], head)
        ws.work += 2 * tree.nodes + 10
        violation.criterion, violation.kind = criterion, UNKNOWN
        violation.need = violation.share = 1.0
        if tree.meshed:
            ws.is_exact = False
            return False
        if grid.limits[criterion, 0].moving_trips:
            _trip_moved_der(grid, grid.loads[criterion])
        if ws.is_strict and _violates_lindistflow(violation, grid):
            return False
        flat_start(tree, nodes)
        for tolerance, margin in ((COARSE_TOLERANCE_V2, SCREEN_MARGIN), (TOLERANCE_V2, 0.0)):
            ws.work += 3 * tree.nodes
            if not iterate(tree, nodes, tolerance):
                if not _violates_lindistflow(violation, grid):
                    violation.kind, violation.need, violation.share = UNKNOWN, 1.0, 1.0
                    ws.is_exact = False  # another method might find a solution
                return False
            if _violates_limits(violation, grid, margin):
                return False
    return True


@kernel
def _trip_moved_der(grid: ProblemArrays, loads: Array) -> None:
    """Zeroes the DER whose path to the source now passes a tie, and so was broken on the way.

    Twin of `Problem.conditions_in`; test_search.py holds them equal.
    """
    grid.sensitivity[0].is_moved = False
    for k in range(1, grid.sweep.tree[0].nodes):
        node, own = grid.sweep.nodes[k], grid.sensitivity[k]
        is_tie = grid.edges[grid.sweep.hops[node.hop].branch].is_tie
        own.is_moved = is_tie or grid.sensitivity[node.parent].is_moved
        if own.is_moved:
            node.p_p += loads[node.bus].generator_p
            node.q_generated = node.q_min = node.q_max = node.v2_set = 0.0


@kernel
def _violates_limits(violation: Record, grid: ProblemArrays, margin: float) -> bool:
    """Checks a solved feeder's voltages and currents against limits widened by `margin`."""
    sweep, criterion = grid.sweep, violation.criterion
    limits, ratings = grid.limits[criterion], grid.ratings[criterion]
    violation.kind, violation.share, violation.is_bound = NO_VIOLATION, 0.0, False
    find_currents(sweep, grid.power, grid.current_a)
    v2_min = inf
    for k in range(sweep.tree[0].nodes):
        node = sweep.nodes[k]
        v2_min, limit, drop = min(v2_min, node.v2), limits[node.bus], node.v2_no_load - node.v2
        if node.v2 < limit.v2_min - margin:
            _keep_worst(violation, UNDERVOLTAGE, k, limit.v2_min - node.v2, drop)
        elif node.v2 > limit.v2_max + margin:
            _keep_worst(violation, OVERVOLTAGE, k, node.v2 - limit.v2_max, -drop)
        if k > 0:
            hop, v2_near = sweep.hops[node.hop], sweep.nodes[node.parent].v2
            loading = _loading(grid, ratings[hop.branch], hop, v2_near, node.v2)
            if loading > 1 + margin:
                _keep_overload(violation, sweep.nodes, k, loading)
    for e in range(sweep.tree[0].non_tree):
        other = sweep.non_tree[e]
        hop, v2_near = sweep.hops[other.hop], sweep.nodes[other.near].v2
        v2_far = 1.0 if other.far == NONE else sweep.nodes[other.far].v2
        loading = _loading(grid, ratings[hop.branch], hop, v2_near, v2_far)
        if loading > 1 + margin:
            k = other.near if other.far == NONE else sweep.nodes[other.far].supernode
            _keep_overload(violation, sweep.nodes, k, loading)
    if criterion == 0:
        violation.v2_min = v2_min
    return bool(violation.kind != NO_VIOLATION)


@inlined
def _loading(
    grid: ProblemArrays, rating: Record, hop: Record, v2_near: float, v2_far: float
) -> float:
    """A branch's current over its rating or, if that is more, an end's over its pick-up."""
    loading: float = grid.current_a[hop.branch] / rating.max_a
    for end in range(2):
        if rating.pickup[end] < inf:
            v = sqrt(v2_near if end == hop.side else v2_far)
            loading = max(loading, abs(grid.power[hop.branch, end]) / (v * rating.pickup[end]))
    return loading


@kernel
def _keep_overload(violation: Record, nodes: Array, k: int, loading: float) -> None:
    """An edge at `loading` times its rating needs a relief of |S| (1 - 1 / loading), in pu."""
    carried = max(sqrt(nodes[k].p ** 2 + nodes[k].q ** 2), 1e-12)
    _keep_worst(violation, OVERLOAD, k, carried * (1 - 1 / loading), carried)


@kernel
def _keep_worst(violation: Record, kind: int, k: int, need: float, whole: float) -> None:
    """Keeps the violation with the largest need / whole: the share of its load to be shed."""
    share = need / max(whole, need)
    if share > violation.share:
        violation.kind, violation.node, violation.need, violation.share = kind, k, need, share


@kernel
def _violates_lindistflow(violation: Record, grid: ProblemArrays) -> bool:
    """Whether even the LinDistFlow bound violates a limit: v <= g v_i - 2 (r P + x Q).

    P and Q (pu) are sums without losses, with each load at its least over the allowed voltages and
    each DER at its most; also |I|² >= (P² + Q²) / v_max. With r, x >= 0, no state within limits can
    do better, and neither can any part of the feeder that is left after shedding, DER or not.
    """
    sweep, criterion = grid.sweep, violation.criterion
    limits, ratings = grid.limits[criterion], grid.ratings[criterion]
    nodes, count = sweep.nodes, sweep.tree[0].nodes
    if not _sum_least_power(nodes, count, limits):
        return False
    violation.kind, violation.share, violation.is_bound = NO_VIOLATION, 0.0, True
    nodes[0].v2 = nodes[0].v2_no_load
    for k in range(1, count):
        node = nodes[k]
        parent, hop = nodes[node.parent], sweep.hops[node.hop]
        node.v2 = node.gain * parent.v2 - 2 * (node.r * node.p + node.x * node.q)
        v2_min = limits[node.bus].v2_min
        if node.v2 < v2_min:
            _keep_worst(violation, UNDERVOLTAGE, k, v2_min - node.v2, node.v2_no_load - node.v2)
        is_alone = not hop.is_zero_z and node.r == hop.z.real and node.x == hop.z.imag
        v2_most = parent.v2 if node.parent == 0 else limits[parent.bus].v2_max
        p = max(node.p + min(hop.near_shunt.real, 0.0) * v2_most, 0.0)
        q = max(node.q + min(hop.near_shunt.imag, 0.0) * v2_most, 0.0)
        rating = ratings[hop.branch]
        i2_most = rating.pickup[hop.side] ** 2
        if rating.max_a**2 < i2_most * hop.near_a2:
            i2_most = rating.max_a**2 / hop.near_a2
        if is_alone and p * p + q * q > i2_most * v2_most:
            rated, least = sqrt(i2_most * v2_most), sqrt(p * p + q * q)
            _keep_worst(violation, OVERLOAD, k, least - rated, least)
            if violation.node == k:
                violation.per_p, violation.per_q = p / least, q / least
    return bool(violation.kind != NO_VIOLATION)


@kernel
def _sum_least_power(nodes: Array, count: int, limits: Array) -> bool:
    """Sums the bound's P and Q. False if r or x is negative, or a DER's Q has no limit."""
    for k in range(count):
        node = nodes[k]
        if k > 0 and (node.r < 0 or node.x < 0 or node.q_max == inf):
            return False
        low, high = sqrt(limits[node.bus].v2_min), sqrt(limits[node.bus].v2_max)
        node.p = _least(node.p_z, node.p_i, low, high) + node.p_p
        node.q = _least(node.q_z, node.q_i, low, high) + node.q_p - node.q_max
        node.i2 = 0.0
    for k in range(count - 1, 0, -1):
        nodes[nodes[k].parent].p += nodes[k].p
        nodes[nodes[k].parent].q += nodes[k].q
    return True


@inlined
def _least(a: float, b: float, low: float, high: float) -> float:
    """The least of a v² + b v from v = low to high."""
    v = min(max(-b / (2 * a), low), high) if a > 0 else high
    return min((a * low + b) * low, (a * v + b) * v)
