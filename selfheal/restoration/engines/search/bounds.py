"""The relief that opening each edge gives to a feeder's worst violation, and its cost.

Reliefs of edges that are not below one another add up. Taken from the LinDistFlow bound they
prove that openings which fall short cannot work. Taken from a power flow they are estimates.
"""

from math import ceil, hypot, inf

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array, Record, inlined, kernel
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.feasibility import (
    OVERLOAD,
    OVERVOLTAGE,
    UNDERVOLTAGE,
    UNKNOWN,
)
from selfheal.restoration.engines.search.workspace import MAX_LEVEL, POOL_ROWS, sort

ESTIMATE_MARGIN = 1.1  # estimates are raised by this, so that few feasible sheddings are missed
ROUNDING = 1 + 1e-9
INFEASIBLE = MAX_LEVEL + 1
LOOK_AHEAD = 3000  # combinations of reliefs tried before an opening gets a power flow


@kernel
def bound_openings(ws: Record, grid: ProblemArrays, slack: float) -> int:
    """Fills `sensitivity`. Returns the fewest openings that may do, at a cost below `slack` (%).

    That is ceil(need / largest relief), or INFEASIBLE if all the relief together falls short.
    """
    violation, count = ws.violation, grid.sweep.tree[0].nodes
    ws.work += count
    if ws.is_strict and not violation.is_bound:
        violation.kind = UNKNOWN
    _find_reliefs(violation, grid)
    # Two bounds: all the relief on offer, and the same less a price on its cost.
    price, largest = 0.5 * violation.need / slack, 0.0
    for k in range(count - 1, 0, -1):
        own, above = grid.sensitivity[k], grid.sensitivity[grid.sweep.nodes[k].parent]
        edge = grid.edges[_edge_of(grid, k)]
        is_barred = edge.is_tie or edge.is_kept or own.feeds_spared
        if edge.operations and not is_barred and own.cost < slack:
            own.most = max(own.most, own.relief)
            own.most_net = max(own.most_net, own.relief - price * own.cost)
            largest = max(largest, own.relief)
        else:
            own.relief = 0.0
        above.cost += own.cost
        above.size += own.size
        above.feeds_spared |= own.feeds_spared
        above.most += own.most
        above.most_net += own.most_net
    root = grid.sensitivity[0]
    if root.most < violation.need or root.most_net < 0.5 * violation.need:
        return INFEASIBLE
    return ceil(min(max(violation.need / largest, 1.0), INFEASIBLE))


@inlined
def _edge_of(grid: ProblemArrays, k: int) -> int:
    """The edge that feeds node `k`."""
    leader: int = grid.edges[grid.sweep.hops[grid.sweep.nodes[k].hop].branch].leader
    return leader


@kernel
def _find_reliefs(violation: Record, grid: ProblemArrays) -> None:
    """relief = per_p P + per_q Q for the load below each edge, in the unit of `need`."""
    nodes, sensitivity, count = grid.sweep.nodes, grid.sensitivity, grid.sweep.tree[0].nodes
    for k in range(count):
        own = sensitivity[k]
        own.weight = own.per_p = own.per_q = own.most = own.most_net = 0.0
        own.relief, own.cost, own.size = inf, grid.positions[0, nodes[k].bus].cost, 1
        own.feeds_spared = grid.positions[0, nodes[k].bus].is_spared
    if violation.kind == UNKNOWN:
        return
    # On the path to the violation, a node's weight is dv(there) / dv(here), with the sign of harm.
    k, weight = violation.node, -1.0 if violation.kind == OVERVOLTAGE else 1.0
    while k != NONE:
        sensitivity[k].weight = weight
        weight *= nodes[k].gain
        k = nodes[k].parent
    limits = grid.limits[violation.criterion]
    for k in range(1, count):
        node, own = nodes[k], sensitivity[k]
        parent, above = nodes[node.parent], sensitivity[node.parent]
        _find_sensitivity(violation, k, node, own, above)
        if own.weight == 0:
            own.relief = own.per_p * node.p + own.per_q * node.q
        else:
            own.relief = above.per_p * (node.p + node.r * node.i2)
            own.relief += above.per_q * (node.q + node.x * node.i2)
        if violation.is_bound:
            own.relief += _shunt_relief(grid, k, above, limits[parent.bus].v2_max)
        own.relief *= ROUNDING if violation.is_bound else ESTIMATE_MARGIN
        # An opening above the violation removes it, but the voltage just above must still be met.
        if own.weight != 0:
            band = limits[parent.bus]
            limit = band.v2_min if violation.kind == UNDERVOLTAGE else band.v2_max
            left = above.weight * (limit - parent.v2)
            own.relief = inf if violation.kind == OVERLOAD else own.relief + violation.need - left


@kernel
def _find_sensitivity(violation: Record, k: int, node: Record, own: Record, above: Record) -> None:
    """What 1 pu more of P or Q at a node adds to the violation: `per_p` and `per_q`.

    For a voltage, Σ 2 r and Σ 2 x over the path that they share; for an overload, P / |S| and
    Q / |S| of that edge. An estimate adds the marginal losses, from dl = 2 (P dP + Q dQ) / v.
    """
    weight = 0.0 if violation.kind == OVERLOAD else own.weight
    own.per_p = above.per_p + 2 * weight * node.r
    own.per_q = above.per_q + 2 * weight * node.x
    if violation.kind == OVERLOAD and k == violation.node:
        carried = max(hypot(node.p, node.q), 1e-12)
        own.per_p = violation.per_p if violation.is_bound else node.p / carried
        own.per_q = violation.per_q if violation.is_bound else node.q / carried
    elif not violation.is_bound:
        per_i2 = node.r * above.per_p + node.x * above.per_q + weight * (node.r**2 + node.x**2)
        own.per_p += per_i2 * 2 * node.p / node.v2
        own.per_q += per_i2 * 2 * node.q / node.v2


@inlined
def _shunt_relief(grid: ProblemArrays, k: int, above: Record, v2_max: float) -> float:
    """The most that the bus above gains as an opened branch's shunt goes, or hangs on it whole."""
    hop = grid.sweep.hops[grid.sweep.nodes[k].hop]
    if grid.edges[_edge_of(grid, k)].next_member != NONE:
        return inf
    change = hop.near_shunt - hop.open_end_shunt
    p, q = max(change.real, hop.near_shunt.real, 0.0), max(change.imag, hop.near_shunt.imag, 0.0)
    return float((above.per_p * p + above.per_q * q) * v2_max)


@kernel
def list_options(ws: Record, grid: ProblemArrays, frame: Record) -> None:
    """Lists the openings that help: those that suffice by cost, then the rest by relief."""
    sensitivity, count, need = grid.sensitivity, grid.sweep.tree[0].nodes, ws.violation.need
    frame.need = need
    if frame.first + count >= POOL_ROWS:
        ws.is_exact = False
        return
    sensitivity[0].unnumbered = 1
    for k in range(1, count):
        # Numbered depth first, the nodes of a subtree make one range.
        own, above = sensitivity[k], sensitivity[grid.sweep.nodes[k].parent]
        own.first, own.unnumbered = above.unnumbered, above.unnumbered + 1
        above.unnumbered += own.size
        if own.relief > 0:
            option = ws.options[frame.last]
            frame.last += 1
            option.item, option.cost = _edge_of(grid, k), own.cost
            option.relief = min(own.relief, need)
            option.order = own.cost - 1e3 if own.relief >= need else -own.relief / need
            option.first, option.last = own.first, own.first + own.size
    sort(ws.options, frame.first, frame.last)
    ws.work += frame.last - frame.first
    best_rate = 0.0
    for i in range(frame.last - 1, frame.first - 1, -1):
        option = ws.options[i]
        option.best_rate = best_rate = max(best_rate, option.relief / max(option.cost, 1e-30))


@kernel
def may_suffice(ws: Record, frame: Record, i: int, more: int, slack: float) -> bool:
    """Whether option `i` and up to `more` of those after it give enough relief within `slack`."""
    options, picks = ws.options, ws.picks
    if options[i].cost >= slack:
        return False
    depth, pick = 0, picks[0]
    pick.first, pick.following = i, i + 1
    pick.need, pick.cost = frame.need - options[i].relief, slack - options[i].cost
    for tried in range(LOOK_AHEAD):
        pick = picks[depth]
        if pick.need <= 0:
            return True
        ws.work += tried & 3 == 0
        j = pick.following
        pick.following += 1
        option = options[j]
        reach = min(option.relief * (more - depth), option.best_rate * pick.cost)
        if j >= frame.last or reach < pick.need:
            if depth == 0:
                return False
            depth -= 1
        elif option.cost < pick.cost and not _overlaps(option, options, picks, depth):
            depth += 1
            after = picks[depth]
            after.first, after.following = j, j + 1
            after.need, after.cost = pick.need - option.relief, pick.cost - option.cost
    return bool(ws.is_strict)


@inlined
def _overlaps(option: Record, options: Array, picks: Array, depth: int) -> bool:
    """Whether an opening lies above or below one that is picked already."""
    for d in range(depth + 1):
        picked = options[picks[d].first]
        if option.first < picked.last and picked.first < option.last:
            return True
    return False
