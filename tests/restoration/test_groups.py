"""Groups of feeders are planned apart. Brute force on each grid by itself gives the truth."""

from dataclasses import replace
from itertools import combinations, product
from random import Random

import pytest

import selfheal
from selfheal.grid import Branch, Bus, Case, Element
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines import search
from selfheal.restoration.groups import split
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Criterion, Problem
from tests.grids import small_case
from tests.networks import shared_input
from tests.restoration.brute_force import each_link, guarded_problem, holds, true_front


def storm(seed):
    """Two or three groups on one source, each a pair of tied feeders. Faulted ties join them."""
    rng, names = Random(seed), "ABC" if seed % 10 == 1 else "AB"
    buses, branches, faults = [Bus(name="S", kv=10, source_pu=1)], [], []

    def line(a, b, **columns):
        columns |= {"r_ohm": rng.uniform(0.5, 2), "x_ohm": 1, "max_a": rng.choice([90, 150, 400])}
        branches.append(Branch(from_bus=a, to_bus=b, b_us=300, **columns))

    for g in names:
        for i in range(1, 6):
            load = {"p_kw": rng.randrange(100, 800), "priority": rng.randint(1, 3)}
            buses.append(Bus(name=f"{g}{i}", kv=10, **load))
            line("S" if i in (1, 5) else f"{g}{i - 1}", f"{g}{i}")
        line(f"{g}{rng.randint(2, 4)}", f"{g}5", normally_open=True)
        faults += [rng.choice([f"S-{g}1", f"{g}1-{g}2"])] * (rng.random() < 0.8)
    line("A3", "B3", normally_open=True, switch="remote", switch_to="remote", open_end="to")
    topology = Case("storm", tuple(buses), tuple(branches)).topology
    state, locked = topology.isolated_state([Element("branch", name) for name in faults])
    conditions = Conditions(cold_load=(("A4", 1.5), ("B2", rng.choice([1, 2.5]))))
    live = topology.supply(state).order
    return Problem(
        topology,
        state,
        locked | {"A3-B3@A3", "A3-B3@B3"},
        (Criterion(conditions, Limits(0.93)),),
        max_operations=2,
        bonus_pct=(("B4", rng.uniform(0, 9)),),
        spared=frozenset(rng.sample(live, min(len(live), rng.choice([0, 4])))),
    )


def brute_force(problem):
    """The front over all states with at most `max_operations` moves in each lettered group."""
    choices = []
    for letter in "ABC":
        names = [n for n in problem.topology.switches if letter in n and problem.can_move(n)]
        choices.append(
            [c for k in range(problem.max_operations + 1) for c in combinations(names, k)]
        )
    states = (problem.state ^ set(sum(moves, ())) for moves in product(*choices))
    front = []
    for operations, cost, state in sorted(
        ((len(s ^ problem.state), problem.cost(s), s) for s in states), key=lambda each: each[:2]
    ):
        is_better = not front or cost < front[-1][1] - 1e-9
        # A move between de-energised buses is no way round an excluded state.
        is_felt = is_better and all(
            map(problem.topology.supply(state).touches, state ^ problem.state)
        )
        if is_felt and problem.is_feasible(state):
            front.append((operations, cost))
    return front


def front_of(problem, engine="search"):
    result = find_front(problem, engine=engine, select="load", time_limit_s=600)
    states = [plan.applied_to(problem.state) for plan in result.front]
    assert all(holds(problem, state) for state in states)
    points = [(len(s ^ problem.state), pytest.approx(problem.cost(s), abs=1e-7)) for s in states]
    return result, points


@pytest.mark.parametrize(("engine", "seeds"), [("search", range(14)), ("misocp", range(0, 6, 2))])
def test_the_joint_front_equals_brute_force_with_the_limit_counted_for_each_group(engine, seeds):
    beyond_one_limit = 0
    for seed in seeds:
        problem = storm(seed)
        result, points = front_of(problem, engine)
        assert points == brute_force(problem), seed
        assert result.complete and all(plan.proven for plan in result.front), seed
        beyond_one_limit += any(plan.operations > 2 for plan in result.front)
    assert beyond_one_limit >= len(seeds) / 4


def test_violations_in_several_groups_are_all_cured():
    lines = {f"S-{g}1": {"max_a": 50} for g in "AB"} | {f"{g}1-{g}2": {} for g in "AB"}
    case = small_case(lines, buses={f"{g}{i}": {"p_kw": 500} for g in "AB" for i in (1, 2)})
    (plan,) = selfheal.plan(case, [], max_operations=1).front
    assert (plan.open, plan.unserved_kw) == (("A1-A2", "B1-B2"), 1000)
    none = selfheal.plan(case, [], max_operations=0)
    assert none.complete and not none.front and "no feasible plan" in none.reason


def test_feeders_behind_one_transformer_share_its_rating_and_the_operations():
    lines = {"S-T": {"max_a": 50}}
    for g in "AB":
        lines |= {f"T-{g}": {}, f"T-{g}/2": {"normally_open": True}}
    case = small_case(lines, buses={"A": {"p_kw": 500}, "B": {"p_kw": 400}})
    front = selfheal.plan(case, ["T-A", "T-B"], engine="search").front
    assert [plan.unserved_kw for plan in front] == [900, 400]


def test_excluded_plans_give_way_to_the_next_best_and_take_their_proofs_along():
    for seed in range(0, 16, 2):
        problem = storm(seed)
        for _ in range(2):
            best = front_of(problem)[0].front[-1:]
            if len(split(problem)) > 1 and best and best[0].operations:
                excluded = problem.excluded | {best[0].applied_to(problem.state)}
                problem = replace(problem, excluded=excluded)
                result, points = front_of(problem, "misocp" if seed == 0 else "search")
                # Round an excluded state, the search may take an operation more than it needs.
                costs = [
                    [cost for _, cost in front[-1:]] for front in (points, brute_force(problem))
                ]
                assert costs[0] == costs[1] and not result.complete, seed


def test_a_starved_search_proves_nothing_false_of_the_whole(monkeypatch):
    proven = unproven = 0
    for seed in range(0, 24, 2):
        problem, work = storm(seed), Random(seed).choice([30, 100, 300])
        monkeypatch.setattr(search, "QUICK", (search.Pass(0, work),))
        (result, points), truth = front_of(problem), brute_force(problem)
        for plan, point in zip(result.front, points, strict=True):
            assert not plan.proven or point in truth, seed
            proven, unproven = proven + plan.proven, unproven + (not plan.proven)
        assert not result.complete or points == truth, seed
    assert proven and unproven


def test_a_part_keeps_every_feature_of_its_grid():
    """Up to the limit itself, it makes no difference whether that counts for each group."""
    compared = 0
    for seed in range(400):
        problem = replace(guarded_problem(seed), max_operations=3)
        if len(split(problem)) > 1:
            compared += 1
            points = [point for point in front_of(problem)[1] if point[0] <= 3]
            assert points == true_front(problem, each_link(problem)), seed
    assert compared > 5


def test_fifteen_faults_on_136_buses():
    faults = "19-20 5-6 49-52 80-81 44-45 57-58 1-122 21-23 124-126 3-4 54-55 128-130 104-105"
    faults += " 89-90 67-68"
    options = {"engine": "search", "select": "load", "max_operations": 24}
    result = selfheal.plan(shared_input("timeline/storm136"), faults.split(), **options)
    assert result.chosen.unserved_kw <= 3130.2
