"""Small random problems, and their fronts by trying every state with Newton's method."""

from dataclasses import replace
from itertools import combinations
from random import Random

from selfheal.grid import Branch, Bus, Case, Device, Element, Generator
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines.edges import switchable_edges
from selfheal.restoration.problem import Criterion, Problem
from tests.flows import bounds, solve_newton_raphson
from tests.grids import LOAD_CLASSES, random_case, random_conditions, random_state


def true_front(problem, moves):
    """(operations, cost) of each Pareto point, over all sets of `moves` (tuples of switches)."""
    by_operations = {}
    for count in range(problem.max_operations + 1):
        for chosen in combinations(moves, count):
            moved = {name for move in chosen for name in move}
            by_operations.setdefault(len(moved), []).append(problem.state ^ moved)
    front, lowest = [], float("inf")
    for operations in range(problem.max_operations + 1):
        for state in sorted(by_operations.get(operations, ()), key=problem.cost):
            if problem.cost(state) >= lowest - 1e-9:
                break
            if holds(problem, state):
                lowest = problem.cost(state)
                front.append((operations, lowest))
    return front


def holds(problem, state):
    topology = problem.topology
    supply = topology.supply(state)
    on_cycles = {branch for chord in supply.chords for branch in supply.cycle(chord)}
    is_paralleling = not all(topology.conducts(branch, problem.state) for branch in on_cycles)
    if state in problem.excluded or not supply.radial or is_paralleling:
        return False
    if _splits_a_parallel(problem, state) or problem.spared & supply.de_energised:
        return False
    flows = (
        (solve_newton_raphson(topology, state, problem.conditions_in(state, each)), each.limits)
        for each in problem.criteria
    )
    return all(bounds(topology, limits).are_met_by(flow) for flow, limits in flows)


def _splits_a_parallel(problem, state):
    """Branches side by side open together, though one alone could cure an overvoltage."""
    topology, fates = problem.topology, {}
    for branch, ends in enumerate(topology.ends):
        if topology.conducts(branch, problem.state):
            fates.setdefault(frozenset(ends), set()).add(topology.conducts(branch, state))
    return any(len(fate) > 1 for fate in fates.values())


def each_switch(problem):
    return [(name,) for name in problem.topology.switches if problem.can_move(name)]


def each_link(problem):
    return [link.switches for link in switchable_edges(problem) if link.switches]


def faulted(case, rng, criteria, max_operations):
    topology = case.topology
    elements = [Element("branch", branch.name) for branch in case.branches[:5]]
    elements.append(Element("bus", rng.choice(case.buses[2:]).name))
    state, locked = topology.isolated_state(rng.sample(elements, rng.choice([1, 1, 2])))
    return Problem(topology, state, locked, criteria, max_operations)


def plain_problem(seed):
    """Several sources, zones, parallel lines, generators and empty buses, loaded to the limits."""
    rng = Random(seed)
    sources, count = rng.randint(1, 3), rng.randint(8, 11)
    buses = [Bus(name=f"s{i}", kv=10, source_pu=rng.choice([1, 1.03])) for i in range(sources)]
    for i in range(sources, count):
        p_kw = rng.choice([0, *rng.sample(range(100, 1500, 50), 4)])
        load = {"p_kw": p_kw, "q_kvar": p_kw * rng.uniform(0, 0.6), "priority": rng.randint(1, 3)}
        buses.append(Bus(name=f"b{i}", kv=10, load_class=rng.choice([None, "homes"]), **load))
    branches = []

    def add(a, b, copies=1, **columns):
        columns |= {"r_ohm": rng.uniform(0.3, 2), "x_ohm": rng.uniform(0.3, 2)}
        columns |= {"from_bus": buses[a].name, "to_bus": buses[b].name}
        columns["max_a"] = rng.choice([None, 120, 250])
        for _ in range(copies):
            branches.append(Branch(name=f"l{len(branches)}", **columns))

    for i in range(sources, count):
        layout = rng.choice([{}, {}, {}, {"switch": "manual"}, {"switch": "none"}])
        parent = max(i - sources, 0) if i < sources + 3 else rng.randrange(sources, i)
        add(parent, i, copies=2 if rng.random() < 0.1 else 1, **layout)
    for _ in range(rng.randint(2, 4)):
        b = rng.randrange(sources, count)
        add(rng.choice([a for a in range(count) if a != b]), b, normally_open=True)
    generators = [
        Generator(
            bus=bus.name, p_kw=rng.uniform(200, 2500), pf_leading=0.9, pf_lagging=0.9, **holds
        )
        for bus in rng.sample(buses[sources:], rng.randrange(3))
        for holds in [rng.choice([{}, {"v_set_pu": 1}])]
    ]
    case = Case("plain", tuple(buses), tuple(branches), tuple(generators), LOAD_CLASSES)
    limits = Limits(rng.choice([0.9, 0.95]), rng.choice([1.04, 1.1]))
    conditions = Conditions(rng.choice(["zip", "constant-power"]))
    return faulted(case, rng, (Criterion(conditions, limits),), max_operations=5)


def rich_problem(seed):
    """Every feature of a grid, and all that the controller may ask for, from a switched state."""
    rng = Random(seed)
    case = random_case(seed, rng.randint(9, 13), sources=rng.randint(1, 2), ties=4)
    topology = case.topology
    criteria = []
    for _ in range(rng.choice([1, 2])):
        conditions = replace(random_conditions(topology, rng), load_scale=rng.uniform(1, 3.5))
        limits = Limits(rng.uniform(0.92, 0.98), rng.uniform(1.04, 1.06))
        if rng.random() < 0.3:
            limits = bounds(topology, limits).widened_to(
                solve_newton_raphson(topology, topology.normal, conditions)
            )
        criteria.append(Criterion(conditions, limits, moving_trips_generators=rng.random() < 0.5))
    problem = faulted(case, rng, tuple(criteria), max_operations=5)
    start = random_state(topology, rng, radial=True) if rng.random() < 0.4 else topology.normal
    return replace(
        problem,
        state=start | problem.locked,
        locked=problem.locked.union(rng.sample(sorted(topology.switches), 2)),
        bonus_pct=tuple((bus.name, rng.uniform(0, 5)) for bus in rng.sample(case.buses, 2)),
    )


def uneven_problem(seed):
    """A plain one in which buses have their own limits, ends their own ratings, and some r < 0."""
    rng, problem = Random(f"uneven {seed}"), plain_problem(seed)
    case = problem.topology.case

    def limited(bus):
        low, high = rng.choice([None, 0.85, 0.94, 0.97]), rng.choice([None, 1.035, 1.08])
        return bus.model_copy(update={"v_min_pu": low, "v_max_pu": high})

    def uneven(branch):
        columns = {"max_from_a": rng.choice([None, 80, 300]), "b_us": rng.choice([0, 2000])}
        if rng.random() < 0.05:
            columns["r_ohm"] = -0.4 * branch.r_ohm
        return branch.model_copy(update=columns)

    buses, branches = tuple(map(limited, case.buses)), tuple(map(uneven, case.branches))
    return replace(problem, topology=replace(case, buses=buses, branches=branches).topology)


def guarded_problem(seed):
    """A plain or a rich one, with relays at either end of some branches, and buses to spare."""
    rng, problem = Random(f"guarded {seed}"), (rich_problem if seed % 2 else plain_problem)(seed)
    topology = problem.topology
    case, devices = topology.case, []
    flow = solve_newton_raphson(topology, topology.normal, problem.criteria[0].conditions)
    for i, (branch, names) in enumerate(zip(case.branches, topology.end_switches, strict=True)):
        end = rng.randrange(2)
        if names[end] and topology.switches[names[end]].kind == "remote" and rng.random() < 0.4:
            near, far = (case.buses[topology.ends[i][side]] for side in (end, 1 - end))
            kva = max(abs(complex(flow.p_kw[i, end], flow.q_kvar[i, end])), 400)
            pickup_a = rng.uniform(0.9, 2) * kva / 3**0.5 / near.kv
            ends = {"from_bus": near.name, "to_bus": far.name, "branch": branch.name}
            devices.append(Device(kind="breaker", pickup_a=pickup_a, **ends))
    guarded = replace(case, protection=tuple(devices)).topology
    changes = {"pickups": True, "loading_pct": rng.choice([100, 120, float("inf")])}
    live = guarded.supply(problem.state & frozenset(guarded.switches)).order
    return replace(
        problem,
        topology=guarded,
        state=problem.state & frozenset(guarded.switches),
        locked=problem.locked & frozenset(guarded.switches),
        criteria=tuple(replace(c, limits=replace(c.limits, **changes)) for c in problem.criteria),
        spared=frozenset(rng.sample(live, rng.choice([0, len(live) // 3, len(live)]))),
    )
