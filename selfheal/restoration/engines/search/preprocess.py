"""The one look at the whole grid: its edges, its feeders and its de-energised islands.

A source holds its voltage, so the trees that leave it do not affect each other. Each is a feeder,
named by its `head`: the hop by which it leaves. Where branches in parallel leave a source, all
that it feeds is one feeder, whose head is WHOLE less the source's bus. So it is in a
three-phase case, whose sources have an impedance.
"""

from math import inf

from selfheal.grid import NONE
from selfheal.powerflow.backends.sweep.tables import FROM_END, TO_END
from selfheal.powerflow.backends.sweep.tree import Sweep
from selfheal.powerflow.jit import Array, Record, entry_point, kernel
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.workspace import hash64

WHOLE = -2


@entry_point("the search's preprocessing")
def preprocess(
    workspaces: Array,
    grid: ProblemArrays,
    sources: Array,
    costs: Array,
    switching: Array,
    locked_ends: Array,
    excluded_ends: Array,
    queue: Array,
) -> None:
    """Resets the workspace, fills `edges` and `positions[0]`, and hashes the excluded states."""
    ws, sweep, edges, positions = workspaces[0], grid.sweep, grid.edges, grid.positions[0]
    ws.step_count, ws.is_cancelled = 0, False
    for level in range(len(ws.best)):
        ws.best[level].cost = inf
    for branch in range(len(edges)):
        opened, locked = sweep.open_ends[branch], locked_ends[branch]
        _choose_switches(edges[branch], branch, switching[branch], opened, locked)
    for bus in range(len(positions)):
        here = positions[bus]
        here.root, here.cost, here.on_violation_path = NONE, costs[bus], False
        grid.positions[1, bus].stamp = NONE
    count = 0
    for source in sources:
        if not sweep.open_ends[sweep.buses[source].breaker]:
            _make_root(positions[source], source, True)
            if ws.exact_screen:
                _merge_feeders(positions, source, source)
            queue[count] = source
            count += 1
    live = _explore(sweep, edges, positions, queue, count)
    _name_feeders(ws, sweep, positions, queue[:live])
    count = live
    for bus in range(len(positions)):
        if positions[bus].root == NONE:
            _make_root(positions[bus], bus, False)
            queue[count] = bus
            count += _explore(sweep, edges, positions, queue[count:], 1)
    _find_ties(ws, sweep, edges, positions, queue[live:])
    ws.excluded_count = len(excluded_ends)
    for i in range(len(excluded_ends)):
        ws.excluded[i] = 0
        for branch in range(len(sweep.open_ends)):
            flip = sweep.open_ends[branch] ^ excluded_ends[i, branch]
            if flip:
                ws.excluded[i] ^= hash64(4 * branch + flip)


@kernel
def _choose_switches(edge: Record, branch: int, has: Record, opened: int, locked: int) -> None:
    """A tie closes at every open end. Any other branch opens at one, remote if possible.

    Twin of `switchable_edges` in engines/edges.py; test_search.py holds them equal.
    """
    remote, manual = has.remote & ~locked, has.manual & ~locked
    edge.leader, edge.next_member = branch, NONE
    edge.is_tie, edge.is_changed, edge.is_kept = opened != 0, False, False
    if edge.is_tie:
        edge.flip = 0 if opened & ~(remote | manual) else opened
    else:
        edge.flip = remote if remote else manual
        if edge.flip == FROM_END | TO_END and not has.is_shared:
            edge.flip = FROM_END
    edge.operations = _count_switches(edge.flip, has.is_shared)
    edge.manual = _count_switches(edge.flip & manual, has.is_shared)
    edge.key = hash64(4 * branch + edge.flip)


@kernel
def _count_switches(ends: int, is_shared: bool) -> int:
    """The operations that move these ends of a branch: 0, 1 or 2."""
    return 0 if ends == 0 else 2 if ends == FROM_END | TO_END and not is_shared else 1


@kernel
def _make_root(here: Record, bus: int, is_live: bool) -> None:
    """Starts a tree at a source, or a de-energised island at any of its buses."""
    here.root, here.depth, here.island_cost = bus, 0, 0.0
    here.above = here.edge = here.head = NONE
    here.is_live = here.is_reachable = is_live
    here.has_onward_tie = False


@kernel
def _explore(sweep: Sweep, edges: Array, positions: Array, queue: Array, count: int) -> int:
    """Extends the queued roots breadth first along closed branches. Returns the count of buses."""
    done = 0
    while done < count:
        bus = queue[done]
        done += 1
        here = positions[bus]
        for h in range(sweep.buses[bus].first_hop, sweep.buses[bus].last_hop):
            branch, far = sweep.hops[h].branch, sweep.hops[h].far
            there = positions[far]
            if edges[branch].is_tie or far == here.above:
                continue
            if there.root == NONE:
                there.above, there.edge, there.depth = bus, branch, here.depth + 1
                there.root, there.is_live = here.root, here.is_live
                there.head = h if here.is_live and here.depth == 0 else here.head
                queue[count] = far
                count += 1
            elif there.above == bus:
                _add_member(edges, there.edge, branch)
                if here.is_live and here.depth == 0:
                    _merge_feeders(positions, bus, bus)
            else:
                edges[branch].operations = 0
                _fix_cycle(edges, positions, bus, far)
    return count


@kernel
def _add_member(edges: Array, leader: int, branch: int) -> None:
    """Adds a parallel branch to an edge, which can open only if all its branches can."""
    first, member = edges[leader], edges[branch]
    member.leader, member.next_member, first.next_member = leader, first.next_member, branch
    can_open = first.operations > 0 and member.operations > 0
    first.operations = first.operations + member.operations if can_open else 0
    first.manual += member.manual
    first.key ^= member.key


@kernel
def _fix_cycle(edges: Array, positions: Array, a: int, b: int) -> None:
    """Bars opening the cycle that a chord a-b closes. Twin of `on_cycles` in engines/edges.py."""
    while a != b and positions[a].depth + positions[b].depth > 0:
        if positions[a].depth < positions[b].depth:
            a, b = b, a
        edges[positions[a].edge].operations = 0
        a = positions[a].above
    if positions[a].is_live and positions[a].depth == 0:
        _merge_feeders(positions, a, b)


@kernel
def _merge_feeders(positions: Array, a: int, b: int) -> None:
    """Makes one feeder of all that two sources feed. They may be the same."""
    a, b = _lead_source(positions, a), _lead_source(positions, b)
    positions[a].head = positions[b].head = WHOLE - min(a, b)


@kernel
def _lead_source(positions: Array, source: int) -> int:
    """The source that names a merged feeder: the `find` of a union-find."""
    while positions[source].head != NONE and positions[source].head != WHOLE - source:
        source = WHOLE - positions[source].head
    return source


@kernel
def _name_feeders(ws: Record, sweep: Sweep, positions: Array, live: Array) -> None:
    """Lists the head of every feeder, and gives each bus of a merged feeder that one's head."""
    ws.head_count = 0
    for bus in live:
        here = positions[bus]
        if positions[here.root].head != NONE:
            here.head = WHOLE - _lead_source(positions, here.root)
        if here.depth > 0:
            continue
        first, last = sweep.buses[bus].first_hop, sweep.buses[bus].last_hop
        if here.head != NONE or first == last:
            is_lead = _lead_source(positions, bus) == bus
            first, last = WHOLE - bus, WHOLE - bus + is_lead
        for head in range(first, last):
            ws.heads[ws.head_count] = head
            ws.head_count += 1


@kernel
def _find_ties(ws: Record, sweep: Sweep, edges: Array, positions: Array, buses: Array) -> None:
    """Lists the ties out of the de-energised `buses`, and sums the cost (%) that none reaches."""
    ws.tie_count = 0
    for bus in buses:
        island = positions[positions[bus].root]
        island.island_cost += positions[bus].cost
        for h in range(sweep.buses[bus].first_hop, sweep.buses[bus].last_hop):
            edge, there = edges[sweep.hops[h].branch], positions[sweep.hops[h].far]
            if edge.is_tie and edge.operations and there.root != positions[bus].root:
                island.has_onward_tie |= not there.is_live
                ws.candidate_ties[ws.tie_count] = h
                ws.tie_count += 1
    spreading = True
    while spreading:
        spreading = False
        for i in range(ws.tie_count):
            hop = sweep.hops[ws.candidate_ties[i]]
            island = positions[positions[hop.near].root]
            if not island.is_reachable and positions[positions[hop.far].root].is_reachable:
                island.is_reachable = spreading = True
    ws.start_cost = ws.floor = 0.0
    for bus in buses:
        ws.start_cost += positions[bus].cost
        if not positions[positions[bus].root].is_reachable:
            ws.floor += positions[bus].cost
