"""One pass of the search, a level at a time. A level is a number of operations."""

from math import inf

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array, Record, entry_point, kernel
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.branch_exchange import (
    add_config,
    expand,
    list_feeders,
    toggle_config,
)
from selfheal.restoration.engines.search.shedding import (
    begin_plan,
    fewest_openings,
    screen_feeder,
    shed_load,
    update_incumbent,
)
from selfheal.restoration.engines.search.workspace import (
    MAX_LEVEL,
    add_step,
    cutoff_at,
    sort,
    within_budget,
)
from selfheal.restoration.pareto import COST_TOLERANCE_PCT

GOING, EXHAUSTED, AT_FLOOR = range(3)  # how a level ends
UNLIMITED = 1 << 60
LEAST_VARIETY = 8  # a beam holds at least so many sets of picked-up load, if there are as many


@entry_point("the planner's search (about half a minute)", nogil=True)
def search_level(
    workspaces: Array, grid: ProblemArrays, level: int, last_level: int, width: int, allowance: int
) -> tuple[int, bool]:
    """Finds the best plan of a level, after those below. Also returns whether all were exact.

    With a beam `width`, only so many configurations of a level are expanded, estimates rule out
    sheddings, and each stage may do `allowance` work. With none, nothing is left out that could be
    better, and `allowance` is for the whole pass.
    """
    ws = workspaces[0]
    ws.allowance = allowance
    if level == 0:
        _begin_pass(ws, last_level, width, allowance)
        _add_start(ws, grid)
    ranked = _screen_configs(ws, grid, level)
    _shed_waiting(ws, grid, level)
    is_exact = ws.is_exact
    if cutoff_at(ws, level) <= ws.floor + 2 * COST_TOLERANCE_PCT:
        return AT_FLOOR, is_exact
    if level < last_level:
        _expand_best(ws, grid, ranked)
    pending = ws.waiting_count
    for later in range(level + 1, last_level + 1):
        pending += ws.first_config[later] != NONE
    return GOING if pending or ws.is_exact != is_exact else EXHAUSTED, is_exact


@kernel
def _begin_pass(ws: Record, last_level: int, width: int, allowance: int) -> None:
    """Empties the pools and the hash table, and sets the pass's budget."""
    ws.is_strict, ws.is_exact = width == 0, True
    ws.last_level, ws.width = last_level, width
    ws.stamp += 1
    ws.slot_count = ws.waiting_count = 0  # the steps stay, for the best plans so far
    ws.config_count = ws.feeder_count = ws.shedding_count = 0
    # A small table stays in the processor's cache.
    ws.slot_mask = (1 << 16) - 1
    while ws.slot_mask < min(allowance // 16, len(ws.slots) - 1):
        ws.slot_mask = 2 * ws.slot_mask + 1
    for level in range(MAX_LEVEL + 1):
        ws.first_config[level] = NONE


@kernel
def _add_start(ws: Record, grid: ProblemArrays) -> None:
    """Queues the present state, with the feeders that violate a limit already."""
    ws.stop_at = UNLIMITED
    step, violated = NONE, 0
    for i in range(ws.head_count):
        if not within_budget(ws):
            return
        feeder = screen_feeder(ws, grid, ws.heads[i], 1e9)
        source = grid.sweep.nodes[0]
        for criterion in range(0 if ws.exact_screen else len(grid.limits)):
            limit = grid.limits[criterion, source.bus]
            if not limit.v2_min <= source.v2_no_load <= limit.v2_max:
                return  # no switching changes the voltage of a source
        if ws.feeders[feeder].is_violated:
            step = add_step(ws, step, NONE, ws.heads[i])
            ws.steps[step].feeder = feeder
            violated += 1
    if violated <= ws.last_level:  # each takes an operation
        ws.configs[add_config(ws, 0, ws.start_cost, 0, 0)].step = step
    ws.work, ws.stop_at = 0, ws.allowance


@kernel
def _begin_stage(ws: Record) -> None:
    """Gives the next stage of a quick pass its own allowance of work."""
    if not ws.is_strict:
        ws.stop_at = ws.work + ws.allowance


@kernel
def _screen_configs(ws: Record, grid: ProblemArrays, level: int) -> int:
    """Keeps a level's feasible configurations, and queues the rest. Returns how many it ranked."""
    _begin_stage(ws)
    ranked, row = 0, ws.first_config[level]
    while row != NONE and within_budget(ws):
        config, cutoff = ws.configs[row], cutoff_at(ws, level)
        is_final = level == ws.last_level or cutoff <= ws.floor + 2 * COST_TOLERANCE_PCT
        if config.cost < cutoff or not is_final:
            _screen_new_feeders(ws, grid, config, cutoff - config.cost)
            list_feeders(ws, config)
            entry = ws.ranked[ranked]
            entry.item, entry.order = row, config.cost
            ranked += 1
            for i in range(ws.current_count):
                entry.order += ws.feeders[ws.current[i].feeder].cost_estimate
            if fewest_openings(ws, config, inf) == 0:
                begin_plan(ws, config, ws.trial[0])
                update_incumbent(ws, ws.trial[0])
            else:
                ws.waiting[ws.waiting_count] = entry
                ws.waiting_count += 1
        row = config.following
    return ranked


@kernel
def _screen_new_feeders(ws: Record, grid: ProblemArrays, config: Record, slack: float) -> None:
    """Screens the feeders that a configuration's last move has changed."""
    toggle_config(ws, grid.edges, grid.sweep.open_ends, config)
    row = config.step
    while row != NONE and ws.steps[row].feeder == NONE:
        step = ws.steps[row]
        step.feeder = screen_feeder(ws, grid, step.head, slack)
        row = step.previous
    toggle_config(ws, grid.edges, grid.sweep.open_ends, config)


@kernel
def _shed_waiting(ws: Record, grid: ProblemArrays, level: int) -> None:
    """Sheds load from the violated configurations of lower levels, and drops the dominated."""
    _begin_stage(ws)
    if not ws.is_strict:
        sort(ws.waiting, 0, ws.waiting_count)
    kept = 0
    for i in range(ws.waiting_count):
        config, cutoff = ws.configs[ws.waiting[i].item], cutoff_at(ws, level)
        spare = level - config.operations
        if spare > 0 and not ws.is_strict and config.cost < cutoff:
            ws.is_exact = False
        if config.cost >= cutoff:
            continue
        list_feeders(ws, config)
        fewest = fewest_openings(ws, config, cutoff - config.cost)
        if fewest <= spare and within_budget(ws):
            stop_at = ws.stop_at
            if not ws.is_strict:  # one hard configuration must not use up a whole stage
                ws.stop_at = min(stop_at, ws.work + ws.allowance // 8)
            shed_load(ws, grid, config, level, cutoff)
            ws.stop_at = stop_at
        if spare == 0 or config.operations + fewest <= ws.last_level:
            ws.waiting[kept] = ws.waiting[i]
            kept += 1
    ws.waiting_count = kept


@kernel
def _expand_best(ws: Record, grid: ProblemArrays, ranked: int) -> None:
    """Expands the `width` configurations of least estimated cost; in a strict pass, all."""
    _begin_stage(ws)
    if not ws.is_strict:
        sort(ws.ranked, 0, ranked)
        ws.is_exact &= ranked <= ws.width
        if ranked > ws.width:
            _promote_variety(ws, ranked)
        ranked = min(ranked, ws.width)
    for i in range(ranked):
        if within_budget(ws):
            heuristic_pruning = not ws.is_strict and 8 * i > ws.width
            expand(ws, grid, ws.configs[ws.ranked[i].item], heuristic_pruning)


@kernel
def _promote_variety(ws: Record, ranked: int) -> None:
    """Moves up, in order, those of whose cost the beam has few so far. The rest stay behind them.

    Otherwise the many ways to feed the same load crowd out every other order of picking it up.
    """
    most_alike, taken = max(ws.width // LEAST_VARIETY, 1), 0
    for i in range(ranked):
        cost, alike = ws.configs[ws.ranked[i].item].cost, 0
        for j in range(taken):
            alike += abs(ws.configs[ws.ranked[j].item].cost - cost) <= COST_TOLERANCE_PCT
        if alike < most_alike:
            ws.ranked[ranked] = ws.ranked[i]
            for j in range(i, taken, -1):
                ws.ranked[j] = ws.ranked[j - 1]
            ws.ranked[taken] = ws.ranked[ranked]
            taken += 1
            if taken == ws.width:
                return
