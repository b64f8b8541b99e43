"""From a configuration to a plan: the cheapest load shedding that removes its violations."""

from math import inf

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array, Record, kernel
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.bounds import bound_openings, list_options, may_suffice
from selfheal.restoration.engines.search.branch_exchange import is_violated, toggle, toggle_config
from selfheal.restoration.engines.search.feasibility import (
    OVERLOAD,
    UNDERVOLTAGE,
    UNKNOWN,
    screen,
    trace_feeder,
)
from selfheal.restoration.engines.search.workspace import (
    add_step,
    hash64,
    is_better,
    is_excluded,
    slot_for,
    within_budget,
)
from selfheal.restoration.pareto import COST_TOLERANCE_PCT

OVERSHOOT = 2  # load is shed in whole sections, so it costs more than the share that is too much


@kernel
def screen_feeder(ws: Record, grid: ProblemArrays, head: int, slack: float) -> int:
    """The row of the feeder that `head` now names. Its Zobrist hash saves screening it twice."""
    trace_feeder(grid.sweep, grid.loads[0], head)
    count, key = grid.sweep.tree[0].nodes, hash64(~(1 << 40) + head)
    ws.work += count
    for k in range(1, count):
        key ^= hash64(~grid.sweep.nodes[k].hop)
    slot = slot_for(ws, key)
    if slot.row == NONE:
        slot.row = ws.feeder_count
        ws.feeder_count += 1
        feeder = ws.feeders[slot.row]
        feeder.key, feeder.is_violated = key, not screen(ws, grid, head, True)
        feeder.v2_min, feeder.cost_estimate = ws.violation.v2_min, 0.0
        feeder.fewest, feeder.slack, feeder.violation_bus = 1, inf, NONE
        if feeder.is_violated:
            violation, nodes = ws.violation, grid.sweep.nodes
            if violation.kind in (UNDERVOLTAGE, OVERLOAD) and nodes[violation.node].p >= 0:
                feeder.violation_bus = nodes[violation.node].bus
            feeder.slack = max(slack, 1e-30)
            feeder.fewest = bound_openings(ws, grid, feeder.slack)
            feeder.cost_estimate = OVERSHOOT * violation.share * (grid.sensitivity[0].cost + 1e-6)
    return int(slot.row)


@kernel
def fewest_openings(ws: Record, config: Record, slack: float) -> int:
    """A lower bound on the openings that the current feeders need, at a cost below `slack`."""
    total = 0
    for i in range(ws.current_count):
        if is_violated(ws, config, i):
            total += _fewest(ws.feeders[ws.current[i].feeder], slack)
    return total


@kernel
def _fewest(feeder: Record, slack: float) -> int:
    """The same for one feeder: its stored bound if that covers `slack` (%), else 1."""
    return int(feeder.fewest) if feeder.is_violated and slack <= feeder.slack else 1


@kernel
def begin_plan(ws: Record, config: Record, plan: Record) -> None:
    """The configuration as a plan, with the lowest v of its current feeders within limits."""
    plan.key, plan.cost, plan.step, plan.v2_min = config.key, config.cost, config.step, inf
    plan.operations, plan.manual = config.operations, config.manual
    for i in range(ws.current_count):
        if not is_violated(ws, config, i):
            plan.v2_min = min(plan.v2_min, ws.feeders[ws.current[i].feeder].v2_min)


@kernel
def update_incumbent(ws: Record, plan: Record) -> None:
    """Keeps a plan if it is the best so far of its number of operations, and not excluded."""
    if is_better(plan, ws.best[plan.operations]) and not is_excluded(ws, plan.key):
        ws.best[plan.operations] = plan


@kernel
def shed_load(ws: Record, grid: ProblemArrays, config: Record, level: int, cutoff: float) -> None:
    """Finds the best shedding from a configuration, within `level` operations in all.

    Dynamic programming over the feeders: `partial` holds, by operations, the best of those so far.
    """
    partial, slack = ws.partial, cutoff - config.cost
    toggle_config(ws, grid.edges, grid.sweep.open_ends, config)
    for operations in range(level + 1):
        partial[operations].cost = inf
    begin_plan(ws, config, partial[config.operations])
    reserved = fewest_openings(ws, config, slack)
    for i in range(ws.current_count):
        if is_violated(ws, config, i):
            fewest = _fewest(ws.feeders[ws.current[i].feeder], slack)
            reserved -= fewest
            _extend_plans(ws, grid, ws.current[i], fewest, level - reserved, level, cutoff)
    for operations in range(level + 1):
        update_incumbent(ws, partial[operations])
    toggle_config(ws, grid.edges, grid.sweep.open_ends, config)


@kernel
def _extend_plans(
    ws: Record, grid: ProblemArrays, part: Record, fewest: int, top: int, level: int, cutoff: float
) -> None:
    """Extends each partial plan by shedding in one more feeder, to at most `top` operations."""
    is_last = top == level
    for used in range(level, -1, -1):
        ws.trial[1] = ws.partial[used]
        so_far = ws.trial[1]
        if so_far.cost == inf:
            continue
        ws.partial[used].cost = inf
        for allowed in range(max(fewest, top - used if is_last else 0), top - used + 1):
            if not within_budget(ws):
                break
            # Which states are excluded depends on the rest of the plan, so that is not remembered.
            is_checked = is_last and ws.excluded_count > 0
            key = ws.feeders[part.feeder].key ^ (so_far.key if is_checked else 0)
            shedding = _cached_shedding(ws, hash64(key + 2 * allowed + is_checked))
            if shedding.cost == inf and shedding.slack < cutoff - so_far.cost:
                shedding.slack = cutoff - so_far.cost
                _branch_and_bound(ws, grid, part, allowed, is_checked, so_far.key, shedding)
            if so_far.cost + shedding.cost < cutoff:
                _combine(ws, so_far, shedding)


@kernel
def _cached_shedding(ws: Record, key: int) -> Record:
    """The stored shedding of a key. A new one has an infinite cost and no slack."""
    slot = slot_for(ws, key)
    if slot.row == NONE:
        slot.row = ws.shedding_count
        ws.shedding_count += 1
        ws.sheddings[slot.row].cost, ws.sheddings[slot.row].slack = inf, 0.0
    return ws.sheddings[slot.row]


@kernel
def _combine(ws: Record, so_far: Record, shedding: Record) -> None:
    """Adds a feeder's shedding to a partial plan, and keeps the sum if it is the best."""
    both = ws.trial[0]
    both.key, both.cost = so_far.key ^ shedding.key, so_far.cost + shedding.cost
    both.operations = so_far.operations + shedding.operations
    both.manual = so_far.manual + shedding.manual
    both.v2_min, both.step = min(so_far.v2_min, shedding.v2_min), so_far.step
    if is_better(both, ws.partial[both.operations]):
        row = shedding.step
        while row != NONE:
            both.step = add_step(ws, both.step, ws.steps[row].edge, NONE)
            row = ws.steps[row].previous
        ws.partial[both.operations] = both


@kernel
def _branch_and_bound(
    ws: Record,
    grid: ProblemArrays,
    part: Record,
    allowed: int,
    is_checked: bool,
    rest: int,
    shedding: Record,
) -> None:
    """Puts into `shedding` the best of at most `allowed` operations that costs below its slack.

    `part` names the feeder. If `is_checked`, it must not make an excluded state with `rest`.
    """
    shedding.cost = inf
    depth, is_new, root = 0, True, ws.frames[0]
    root.key = root.operations = root.manual = root.first = 0
    root.cost = 0.0
    while depth >= 0:
        frame = ws.frames[depth]
        slack = min(shedding.slack, shedding.cost + COST_TOLERANCE_PCT) - frame.cost
        left = allowed - frame.operations
        if is_new:
            frame.last = frame.following = frame.first
            passes = screen(ws, grid, part.head, False)
            if passes and is_checked and is_excluded(ws, rest ^ frame.key):
                passes, ws.violation.kind, ws.violation.need = False, UNKNOWN, 1.0
            if passes:
                _keep_if_better(ws, depth, shedding)
            elif left > 0:
                fewest = bound_openings(ws, grid, slack)
                if depth == 0 and not is_checked:
                    feeder = ws.feeders[part.feeder]
                    feeder.fewest, feeder.slack = fewest, slack
                if fewest <= left:
                    list_options(ws, grid, frame)
        is_new = _open_next(ws, grid.edges, grid.sweep.open_ends, depth, left, slack)
        if is_new:
            depth += 1
        else:
            depth -= 1
            _back_out(ws, grid.edges, grid.sweep.open_ends, depth)


@kernel
def _open_next(
    ws: Record, edges: Array, open_ends: Array, depth: int, left: int, slack: float
) -> bool:
    """Opens a frame's next promising edge. Those passed over stay closed in all that follows."""
    frame, deeper = ws.frames[depth], ws.frames[depth + 1]
    while frame.following < frame.last and within_budget(ws):
        i = frame.following
        frame.following += 1
        option = ws.options[i]
        edge = edges[option.item]
        edge.is_kept = True
        if edge.operations <= left and may_suffice(ws, frame, i, left - edge.operations, slack):
            toggle(edges, open_ends, option.item)
            deeper.key, deeper.cost = frame.key ^ edge.key, frame.cost + option.cost
            deeper.operations = frame.operations + edge.operations
            deeper.manual, deeper.first = frame.manual + edge.manual, frame.last
            return True
    return False


@kernel
def _back_out(ws: Record, edges: Array, open_ends: Array, depth: int) -> None:
    """Returns to a frame from the one below it."""
    done = ws.frames[depth + 1]
    for i in range(done.first, done.following):
        edges[ws.options[i].item].is_kept = False
    if depth >= 0:
        toggle(edges, open_ends, ws.options[ws.frames[depth].following - 1].item)


@kernel
def _keep_if_better(ws: Record, depth: int, shedding: Record) -> None:
    """Makes the openings down to `depth` the shedding, if they beat it."""
    frame, found = ws.frames[depth], ws.trial[0]
    found.cost, found.v2_min = frame.cost, ws.violation.v2_min
    found.operations, found.manual = frame.operations, frame.manual
    if is_better(found, shedding):
        shedding.key, shedding.cost, shedding.v2_min = frame.key, found.cost, found.v2_min
        shedding.operations, shedding.manual, shedding.step = found.operations, found.manual, NONE
        for above in range(depth):
            edge = ws.options[ws.frames[above].following - 1].item
            shedding.step = add_step(ws, shedding.step, edge, NONE)
