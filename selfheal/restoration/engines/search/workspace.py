"""All that a search remembers, in one record of fixed size. Untouched pages take no memory."""

import threading
from math import inf

import numpy as np

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array, Record, kernel, record
from selfheal.restoration.pareto import COST_TOLERANCE_PCT

MAX_LEVEL = 250
POOL_ROWS = 1 << 19  # rows in each of the large pools
RESERVE_ROWS = 1 << 16  # rows left for finishing the step that fills a pool
SAME_V2 = 1e-8

# One edge changed, in a chain that leads back to the start. It may name the feeder that results.
STEP = record(previous=np.int32, edge=np.int32, head=np.int32, feeder=np.int32)

# A radial state that ties and exchanges lead to, before any load is shed.
CONFIGURATION = record(
    key=int, cost=float, step=np.int32, operations=np.int32, manual=np.int32, following=np.int32
)

# What is known of one tree, whichever configurations it is part of.
FEEDER = record(
    key=int,
    v2_min=float,
    cost_estimate=float,  # of the shedding that it needs
    slack=float,  # a shedding that costs less than this takes at least `fewest` openings
    fewest=np.int32,
    violation_bus=np.int32,  # where less load would help most, or NONE if it would not
    is_violated=bool,
)

# A plan, or the part of one that lies in some feeders.
OUTCOME = record(
    key=int,
    cost=float,  # infinite if there is none
    v2_min=float,
    slack=float,  # of a remembered shedding: the cost below which it was sought
    step=np.int32,
    operations=np.int32,
    manual=np.int32,
)

# An entry in a sorted list. The rest of the fields are for an edge that could be opened.
ENTRY = record(
    order=float, item=int, relief=float, cost=float, best_rate=float, first=np.int32, last=np.int32
)

# One depth of the shedding: its options are entries `first` to `last`, and `following` is next.
FRAME = record(
    key=int, cost=float, need=float, operations=int, manual=int, first=int, last=int, following=int
)

# The limit that the traced feeder violates most.
VIOLATION = record(
    kind=int,
    node=int,
    criterion=int,
    need=float,  # the relief that removes it: pu² of voltage, or pu of apparent power
    share=float,  # the part of the load that causes it
    is_bound=bool,  # the nodes hold the LinDistFlow bound, not a power flow
    per_p=float,  # the direction of the power in a bound on an overload
    per_q=float,
    v2_min=float,
)

WORKSPACE = record(
    # The pass at hand.
    is_strict=bool,  # prune by sound bounds only
    is_exact=bool,  # nothing has been left out so far
    is_cancelled=bool,  # set by another thread
    width=int,
    last_level=int,
    allowance=int,  # work for each stage of a level
    work=int,
    stop_at=int,
    # The problem.
    exact_screen=int,  # the address of a function that screens in place of the sweep, or 0
    start_cost=float,
    floor=float,  # the cost of what no switching reaches
    **dict.fromkeys(("head_count", "tie_count", "excluded_count"), int),
    heads=(np.int32, POOL_ROWS),
    candidate_ties=(np.int32, POOL_ROWS),  # hops along ties out of de-energised islands
    excluded=(int, POOL_ROWS),
    best=(OUTCOME, MAX_LEVEL + 1),  # by operations
    # Pools, and a hash table of rows in them. A slot is empty unless it has the pass's stamp.
    **dict.fromkeys(("stamp", "position_stamp", "slot_mask", "slot_count", "step_count"), int),
    **dict.fromkeys(("config_count", "feeder_count", "shedding_count", "waiting_count"), int),
    slots=(record(key=int, stamp=np.int32, row=np.int32), 4 * POOL_ROWS),
    steps=(STEP, 2 * POOL_ROWS),
    configs=(CONFIGURATION, POOL_ROWS),
    feeders=(FEEDER, POOL_ROWS),
    sheddings=(OUTCOME, POOL_ROWS),
    first_config=(int, MAX_LEVEL + 1),  # by operations, chained by `following`
    last_config=(int, MAX_LEVEL + 1),
    waiting=(ENTRY, POOL_ROWS),  # configurations that shedding may yet turn into a better plan
    ranked=(ENTRY, POOL_ROWS),
    # Scratch.
    violation=VIOLATION,
    current_count=int,
    current=(STEP, 2 * MAX_LEVEL + 2),  # a configuration's changed or violated feeders
    options=(ENTRY, POOL_ROWS),
    frames=(FRAME, MAX_LEVEL + 2),
    picks=(FRAME, MAX_LEVEL + 2),
    partial=(OUTCOME, MAX_LEVEL + 1),
    trial=(OUTCOME, 2),
)

_threads = threading.local()


def thread_workspace() -> Array:
    """This thread's workspace, as an array of one record."""
    if not hasattr(_threads, "ws"):
        _threads.ws = np.zeros(1, WORKSPACE)
    return _threads.ws


@kernel
def hash64(number: int) -> int:
    """A number's 64 pseudo-random bits for Zobrist hashing: a set's key is their XOR."""
    number = (number + 0x632BE59BD9B4E019) * 0x5851F42D4C957F2D
    number = (number ^ (number >> 29 & 0x7FFFFFFFF)) * 0x2545F4914F6CDD1D
    number = (number ^ (number >> 32 & 0xFFFFFFFF)) * 0x5851F42D4C957F2D
    return number ^ (number >> 29 & 0x7FFFFFFFF)


@kernel
def slot_for(ws: Record, key: int) -> Record:
    """The hash table's slot for a key, by linear probing. Its row is NONE if the key is new."""
    i = key & ws.slot_mask
    while ws.slots[i].stamp == ws.stamp and ws.slots[i].key != key:
        i = (i + 1) & ws.slot_mask
    slot = ws.slots[i]
    if slot.stamp != ws.stamp:
        slot.key, slot.stamp, slot.row = key, ws.stamp, NONE
        ws.slot_count += 1
    return slot


@kernel
def within_budget(ws: Record) -> bool:
    """False once the stage's work is spent or a pool is full, which leaves something out."""
    fullest = max(ws.config_count, ws.feeder_count, ws.shedding_count)
    has_room = max(fullest + RESERVE_ROWS, ws.step_count // 2 + RESERVE_ROWS) < POOL_ROWS
    has_room &= 4 * ws.slot_count < 3 * ws.slot_mask
    if ws.work < ws.stop_at and has_room and not ws.is_cancelled:
        return True
    ws.is_exact = False
    return False


@kernel
def add_step(ws: Record, previous: int, edge: int, head: int) -> int:
    """Appends a changed edge to the chain that ends at row `previous`. Returns its row."""
    row: int = ws.step_count
    ws.step_count += 1
    step = ws.steps[row]
    step.previous, step.edge, step.head, step.feeder = previous, edge, head, NONE
    return row


@kernel
def is_excluded(ws: Record, key: int) -> bool:
    """Whether the caller has ruled a state out. Its neighbours are then not all tried."""
    for i in range(ws.excluded_count):
        if ws.excluded[i] == key:
            ws.is_exact = False
            return True
    return False


@kernel
def is_better(a: Record, b: Record) -> bool:
    """By cost, then operations, then manual operations, then voltage."""
    if b.cost == inf or abs(a.cost - b.cost) > COST_TOLERANCE_PCT:
        return bool(a.cost < b.cost)
    if a.operations != b.operations:
        return bool(a.operations < b.operations)
    if a.manual != b.manual:
        return bool(a.manual < b.manual)
    return bool(a.v2_min > b.v2_min + SAME_V2)


@kernel
def cutoff_at(ws: Record, level: int) -> float:
    """The cost (%) below which a plan of so many operations joins the Pareto front."""
    cost: float = min(ws.best[level].cost + COST_TOLERANCE_PCT, 1e9)
    for fewer in range(level):
        cost = min(cost, ws.best[fewer].cost - COST_TOLERANCE_PCT)
    return cost


@kernel
def sort(entries: Array, first: int, last: int) -> None:
    """Shell sort by `order`, in place. The row at `last` is used as scratch."""
    gap = 1
    while 9 * gap < last - first:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(first + gap, last):
            entries[last], j = entries[i], i
            while j - gap >= first and entries[j - gap].order > entries[last].order:
                entries[j] = entries[j - gap]
                j -= gap
            entries[j] = entries[last]
        gap //= 3
