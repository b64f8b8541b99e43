from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random
from threading import Event

import pytest
from numba import njit

from benchmarks.synthetic import tied_feeders
from selfheal.grid import NONE, Element, State, load_case
from selfheal.grid.names import find_element
from selfheal.powerflow.jit import OPTIONS
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines.search import QUICK, Pass, engine, search, thorough
from selfheal.restoration.engines.search.arrays import arrays_of
from selfheal.restoration.engines.search.feasibility import _trip_moved_der, trace_feeder
from selfheal.restoration.engines.search.preprocess import WHOLE
from selfheal.restoration.engines.search.workspace import thread_workspace
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Criterion, Problem
from selfheal.restoration.stop import Stopped, stoppable
from tests.flows import solve
from tests.grids import small_case
from tests.networks import pandapower_net, shared_file
from tests.restoration.brute_force import (
    each_link,
    each_switch,
    guarded_problem,
    holds,
    plain_problem,
    rich_problem,
    true_front,
    uneven_problem,
)

KINDS = {
    "plain": (plain_problem, each_switch),
    "rich": (rich_problem, each_link),
    "uneven": (uneven_problem, each_switch),
    "guarded": (guarded_problem, each_link),
}


def problem_after(case, *faults, conditions=None, limits=None, **changes):
    topology = case.topology
    state, locked = topology.isolated_state([find_element(topology, name) for name in faults])
    criterion = Criterion(conditions or Conditions(), limits or Limits())
    return replace(Problem(topology, state, locked, (criterion,)), **changes)


def points(findings):
    return [(each.operations, pytest.approx(each.cost, abs=1e-7)) for each in findings.candidates]


def moved(problem):
    return [sorted(each.state ^ problem.state) for each in search(problem).candidates]


def assert_sound(problem, findings):
    for each in findings.candidates:
        assert holds(problem, each.state)
        assert each.cost == pytest.approx(problem.cost(each.state), abs=1e-9)
        assert each.operations == len(each.state ^ problem.state)
        assert all(map(problem.can_move, each.state ^ problem.state))


def assert_equals_brute_force(kind, seeds):
    make, moves = KINDS[kind]
    long_fronts = complete = 0
    for seed in seeds:
        problem = make(seed)
        front, findings = true_front(problem, moves(problem)), search(problem)
        assert points(findings) == front, seed
        assert engine._propose(problem, QUICK) == findings, seed  # the judge rejected nothing
        # Alone, the strict pass gets no help from the estimates' plans.
        assert points(search(problem, [Pass(0, 10**7)])) == front, seed
        assert_sound(problem, findings)
        long_fronts += len(front) > 2
        complete += len(findings.proofs) == problem.max_operations + 1
    assert long_fronts > 0.05 * len(seeds)
    assert complete > 0.95 * len(seeds)


@pytest.mark.parametrize("kind", KINDS)
def test_equals_brute_force(kind):
    assert_equals_brute_force(kind, range(120))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_equals_brute_force_on_many_more(kind):
    assert_equals_brute_force(kind, range(120, 1500))


@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 200), marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [plain_problem, uneven_problem])
def test_misocp_equals_brute_force(make, seeds):
    for seed in seeds[: None if make is plain_problem else len(seeds) // 3]:
        problem = make(seed)
        result = find_front(problem, engine="misocp", select="load", time_limit_s=600)
        found = [
            (each.operations, pytest.approx(each.weighted_unserved_pct)) for each in result.front
        ]
        assert found == true_front(problem, each_switch(problem)), seed


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 150), marks=pytest.mark.slow)])
def test_misocp_keeps_below_pickups_and_sheds_nobody_spared(seeds):
    for seed in seeds:
        problem = replace(guarded_problem(seed), bonus_pct=())
        result = find_front(problem, engine="misocp", select="load", time_limit_s=600)
        found = [(p.operations, pytest.approx(p.weighted_unserved_pct)) for p in result.front]
        assert found == true_front(problem, each_link(problem)), seed


def test_a_starved_search_proves_nothing_false():
    unproven = 0
    for seed in range(80):
        problem = rich_problem(seed)
        front = true_front(problem, each_link(problem))
        impatient = [Pass(2, 800, patience=0), Pass(0, 1000)]
        for passes in ([Pass(1, 200)], [Pass(0, 300)], [Pass(2, 400), Pass(0, 1000)], impatient):
            findings = search(problem, passes)
            assert_sound(problem, findings)
            unproven += len(findings.proofs) <= problem.max_operations
            for level, _ in findings.proofs:
                best = [cost for operations, cost in front if operations <= level][-1:]
                found = [cost for operations, cost in points(findings) if operations <= level][-1:]
                assert found == best, seed
    assert unproven > 40


def test_an_excluded_plan_gives_way_to_the_best_that_lacks_one_of_its_moves():
    compared = 0
    for seed in range(40):
        problem = plain_problem(seed)
        best = [each.state for each in search(problem).candidates[-1:]]
        problem = replace(problem, excluded=frozenset(best))
        findings = search(problem)
        assert_sound(problem, findings)
        for name in (name for state in best for name in state ^ problem.state):
            without = replace(problem, locked=problem.locked | {name})
            for operations, cost in true_front(without, each_switch(without)):
                within = [each for each in findings.candidates if each.operations <= operations]
                assert within[-1].cost <= cost + 1e-7, seed
                compared += 1
    assert compared > 40


def test_an_excluded_shedding_is_replaced_in_the_same_feeder():
    problem = problem_after(load_case("ieee33"), "2-3", max_operations=2)
    assert moved(problem)[1] == ["24-25", "8-21"]
    problem = replace(problem, excluded=frozenset({problem.state ^ {"24-25", "8-21"}}))
    assert points(search(problem)) == true_front(problem, each_switch(problem))


@dataclass(frozen=True)
class StricterProblem(Problem):
    """Its judge also rejects states that the screen accepts, as another backend might."""

    rejects: Callable[[State], bool] = bool

    def is_feasible(self, state):
        return super().is_feasible(state) and not self.rejects(state)


def stricter(problem, rejects):
    fields = problem.topology, problem.state, problem.locked, problem.criteria
    return StricterProblem(*fields, problem.max_operations, rejects=rejects)


def test_a_plan_that_the_judge_rejects_gives_way_to_the_next_best():
    problem = problem_after(load_case("ieee33"), "2-3", max_operations=2)
    best = problem.state ^ {"24-25", "8-21"}
    assert search(problem).candidates[1].state == best
    assert len(search(problem).proofs) == 3
    findings, without = search(stricter(problem, best.__eq__)), replace(problem, excluded={best})
    assert points(findings) == true_front(without, each_switch(problem))
    assert 2 not in dict(findings.proofs)


def test_a_rejected_full_restoration_takes_its_proof_by_bound_with_it():
    problem = two_ties({}, {"r_ohm": 30})
    assert dict(search(problem).proofs)[1] == "bound"
    findings = search(stricter(problem, lambda state: state != problem.state))
    assert [each.state for each in findings.candidates] == [problem.state]
    assert dict(findings.proofs) == {0: "enumeration"}


def test_the_search_is_repeated_only_so_often_and_proves_nothing_by_a_rejected_plan():
    problem, rejected = problem_after(load_case("ieee33"), "2-3", max_operations=3), []

    def rejects(state):
        if is_rejected := len(state ^ problem.state) == 2:
            rejected.append(state)
        return is_rejected

    findings = search(stricter(problem, rejects))
    assert len(set(rejected)) == len(rejected) == engine.MAX_SEARCHES
    assert [each.operations for each in findings.candidates] == [0, 3]
    assert set(dict(findings.proofs)) == {0, 1}


def preprocessed(problem):
    grid = arrays_of(problem)
    engine._preprocess(problem, thread_workspace(), grid)
    return grid


def coupled_transformers():
    transformer, coupler = {"ratio": 1}, {"r_ohm": 0, "x_ohm": 0}
    branches = {"S-A": {}, "A-B": transformer, "A-C": transformer, "B-C": coupler, "C-D": {}}
    branches |= {"S-E": transformer, "T-F": transformer, "E-F": coupler, "S-T": coupler}
    case = small_case(branches, buses={"T": {"source_pu": 1}})
    return [problem_after(case, *faults) for faults in ((), ("S-A",), ("C-D",))]


def test_the_compiled_edges_are_the_switchable_edges():
    """The same switches move, and the same edges are fixed for lying on a cycle."""
    problems = [make(seed) for make in (plain_problem, rich_problem) for seed in range(150)]
    for i, problem in enumerate(problems + coupled_transformers()):
        grid = preprocessed(problem)
        compiled = {
            frozenset(grid.switches_of(branch, problem.topology)): edge["operations"]
            for branch, edge in enumerate(grid.edges)
            if edge["leader"] == branch and edge["operations"]
        }
        assert compiled == {frozenset(names): len(names) for names in each_link(problem)}, i


def test_the_screen_trips_the_same_der_as_the_problem():
    @njit(**OPTIONS)
    def trace_and_trip(grid, head):
        trace_feeder(grid.sweep, grid.loads[0], head)
        _trip_moved_der(grid, grid.loads[0])

    seen = Counter()
    for seed in range(200):
        criterion = Criterion(Conditions(), Limits(0.5, 1.5), moving_trips_generators=True)
        problem, rng = replace(rich_problem(seed), criteria=(criterion,)), Random(seed)
        grid, moves, topology = preprocessed(problem), each_link(problem), problem.topology
        for _ in range(10):
            chosen = rng.sample(moves, min(len(moves), rng.randint(1, 4)))
            state = problem.state.symmetric_difference(name for move in chosen for name in move)
            if not holds(problem, state):
                continue
            offline = problem.conditions_in(state, criterion).offline
            grid.sweep.open_ends[:] = problem.model.sweep.tables.open_ends(state)
            for source in set(topology.supply(state).source) - {NONE}:
                trace_and_trip(grid, WHOLE - source)
                for k in range(grid.sweep.tree["nodes"][0]):
                    name = topology.case.buses[grid.sweep.nodes["bus"][k]].name
                    if name in topology.generator_buses:
                        assert grid.sensitivity["is_moved"][k] == (name in offline), seed
                        seen[name in offline] += 1
    assert min(seen[True], seen[False]) > 50


def two_ties(first, second):
    tie = {"normally_open": True}
    branches = {"S-A": {}, "S-B": {}, "S-C": {}, "B-A": tie | first, "C-A": tie | second}
    return problem_after(small_case(branches, buses={"A": {"p_kw": 1000}}), "S-A")


def test_of_equal_plans_the_better_voltage_wins():
    assert moved(two_ties({"r_ohm": 3}, {}))[-1] == ["C-A"]
    assert moved(two_ties({}, {"r_ohm": 3}))[-1] == ["B-A"]


def test_a_remote_switch_comes_before_the_better_voltage():
    assert moved(two_ties({"r_ohm": 3}, {"switch": "manual"}))[-1] == ["B-A"]


def test_a_limit_is_met_to_a_millionth():
    problem = two_ties({}, {"r_ohm": 30})
    lowest = solve(problem.topology, problem.state - {"B-A"}, Conditions()).v_pu.min()
    for margin, plans in ((0.9e-6, 2), (1.1e-6, 1)):
        criteria = (Criterion(Conditions(), Limits(lowest + margin)),)
        assert len(moved(replace(problem, criteria=criteria))) == plans


def test_picking_up_more_can_remove_a_violation():
    # A alone is too heavy for the tie. With the generator on the island beyond it, it is not.
    tie = {"normally_open": True}
    case = small_case(
        {"S-A": {}, "S-G": {}, "S-B": {}, "B-A": tie | {"r_ohm": 12}, "A-G": tie},
        buses={"A": {"p_kw": 1500}},
        generators=[{"bus": "G", "p_kw": 1200}],
    )
    assert moved(problem_after(case, "S-A", "S-G")) == [[], ["A-G", "B-A"]]


def test_transformers_in_parallel_through_a_coupler_share_the_load():
    transformer = {"ratio": 1, "r_ohm": 0.1, "max_a": 60}
    branches = {"S-A": transformer, "S-B": transformer, "A-B": {"r_ohm": 0, "x_ohm": 0}}
    branches |= {"A-C": {}, "B-D": {}, "D-E": {}, "E-F": {}, "C-E": {"normally_open": True}}
    loads = {"E": {"p_kw": 1800}, "F": {"p_kw": 400}}  # the two carry 2,078 kVA at most
    problem = problem_after(small_case(branches, buses=loads), "D-E")
    assert moved(problem) == [[], ["C-E", "E-F"]]


def test_the_same_problem_gives_the_same_plans_whatever_came_before():
    problem = problem_after(load_case("vietnam190"), "11-12", "172-173")
    first = search(problem)
    search(problem_after(load_case("ieee33"), "2-3"), thorough(15))
    assert search(problem) == first


def test_the_rest_of_a_large_grid_changes_nothing():
    small, large = (problem_after(tied_feeders(buses), "10.8-10.9") for buses in (1200, 4000))
    assert len(moved(small)) > 1
    assert moved(large) == moved(small)
    assert_sound(large, search(large))


def test_a_violation_in_a_switched_tree_of_a_large_grid_is_removed():
    problem = problem_after(tied_feeders(2000), "10.0-10.1", max_operations=1)
    problem = replace(problem, state=problem.state - {"10.19-11.18"})
    assert not problem.is_feasible(problem.state)
    assert [each.operations for each in search(problem).candidates] == [1]


def test_a_stop_request_ends_the_search():
    request = Event()
    request.set()
    with stoppable(request), pytest.raises(Stopped):
        search(problem_after(load_case("ieee33"), "2-3"))


@pytest.mark.parametrize(("name", "load_scale"), [("ieee33", 1.4), ("vietnam190", 1), ("rbts2", 2)])
def test_the_quick_budget_does_as_well_as_a_large_one_on_other_faults(name, load_scale):
    case, rng = load_case(name), Random(0)
    lines = [branch.name for branch in case.branches if not branch.normally_open]
    for _ in range(15):
        conditions = Conditions(rng.choice(["zip", "constant-power"]), load_scale)
        problem = problem_after(case, *rng.sample(lines[:60], 2), conditions=conditions)
        findings = search(problem)
        assert_sound(problem, findings)
        assert points(findings) == points(search(problem, thorough(2)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oberrhein", "1-MV-semiurb--0-sw", "case533mt_hi.m"])
def test_real_networks(name):
    case = load_case(shared_file(name) if name.endswith(".m") else pandapower_net(name))
    topology, restored = case.topology, 0
    for branch in Random(0).sample(case.branches, 12):
        state, locked = topology.isolated_state([Element("branch", branch.name)])
        problem = Problem(topology, state, locked, (Criterion(Conditions(), Limits()),), 2)
        findings = search(problem)
        assert_sound(problem, findings)
        within_one = true_front(replace(problem, max_operations=1), each_link(problem))
        assert [point for point in points(findings) if point[0] <= 1] == within_one
        restored += len(findings.candidates) > 1
    assert restored >= 3
