"""Planning on small three-phase feeders: phases, weak sources, the reduced network and stopping."""

import threading
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path

import pyomo.core as pyo
import pytest

import selfheal
from selfheal.grid import Element, load_case
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines import search
from selfheal.restoration.engines.misocp import epsilon_constraint, improve, lindist3flow, solvers
from selfheal.restoration.engines.misocp.reduction import ReducedFeeders
from selfheal.restoration.engines.reduced import ReducedNetwork
from selfheal.restoration.engines.search import engine as search_engine
from selfheal.restoration.engines.search import exact_screen
from selfheal.restoration.engines.search.estimates import Estimator
from selfheal.restoration.pareto import PartialFront
from selfheal.restoration.problem import Criterion, Problem
from selfheal.restoration.stop import Stopped, stoppable
from tests.opendss import Judge, feeder, judge, switched

ENGINES = ("search", "auto", "misocp")
WIRE = "r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=0 c0=0"
# Two feeders: s -sa- a0 - a1 -sm- a2 - a3, and s -sb- b0 - b1 - b2 - b3. A tie joins a3 to b3.
TWO_FEEDERS = f"""
new circuit.two bus1=s basekv=12.47 pu=1.02 mvasc3=2000 mvasc1=2100
new line.sa bus1=s bus2=a0 switch=yes
new line.a1 bus1=a0 bus2=a1 {WIRE}
new line.sm bus1=a1 bus2=a2 switch=yes
new line.a3 bus1=a2 bus2=a3 {WIRE}
new line.sb bus1=s bus2=b0 switch=yes
new line.b1 bus1=b0 bus2=b1 {WIRE}
new line.b2 bus1=b1 bus2=b2 {WIRE}
new line.b3 bus1=b2 bus2=b3 {WIRE}
new load.a1 bus1=a1 kv=12.47 kw=100 pf=0.95
new load.b2 bus1=b2 kv=12.47 kw=300 pf=0.95
"""
TIE = "new line.tie bus1=a3 bus2=b3 switch=yes enabled=no"
ONE_PHASE_TIE = "new line.tie phases=1 bus1=a3.2 bus2=b3.2 switch=yes enabled=no"
BALANCED_LOAD = "new load.a3 bus1=a3 kv=12.47 kw=900 pf=0.95 vminpu=0.7"
ONE_PHASE_LOAD = "new load.a3 bus1=a3.2 phases=1 kv=7.2 kw=900 pf=0.95 vminpu=0.7"
SERVICE = """
new transformer.pole phases=1 buses=[a3.2 x.1] kvs=[7.2 0.24] kvas=[50 50] xhl=2 %rs=[0.6 0.6]
new line.drop phases=1 bus1=x.1 bus2=home.1 rmatrix=[0.04] xmatrix=[0.01] cmatrix=[0] normamps=90
new load.home bus1=home.1 phases=1 kv=0.24 kw=40 pf=0.95 vminpu=0.7
"""
REGULATOR = """
edit line.b3 bus1=r
new transformer.reg phases=3 buses=[b2 r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0
new regcontrol.reg transformer=reg winding=2 vreg=124 band=1 ptratio=60
"""


@pytest.fixture(scope="module")
def two_feeders(tmp_path_factory):
    """Gives the case with further lines. `path` is then its file."""
    load = cache(lambda text: load_case(read.path))

    def read(*lines):
        ending = ["set voltagebases=[12.47 0.416]", "calcvoltagebases", ""]
        read.path.write_text(text := "\n".join([TWO_FEEDERS, *lines, *ending]))
        return load(text)

    read.path = tmp_path_factory.mktemp("feeders") / "two.dss"
    return read


def problem_of(case, bus="a1", v_min_pu=0.9):
    state, locked = case.topology.isolated_state([Element("bus", bus)])
    return Problem(case.topology, state, locked, (Criterion(Conditions(), Limits(v_min_pu)),))


def points(result):
    return [(plan.operations, round(plan.unserved_kw)) for plan in result.front]


@pytest.fixture
def proposals(monkeypatch):
    """The model alone: the states that it puts to the exact flow, whatever that says of them."""

    def proposed(problem):
        states = set()
        with monkeypatch.context() as patch:
            patch.setattr(Problem, "is_feasible", lambda _, state: states.add(state) or True)
            patch.setattr(epsilon_constraint.AcCheck, "check_rounded", lambda *_: None)
            improve(problem, PartialFront(), time_limit_s=60, solver="scip")
        return [sorted(state ^ problem.state) for state in states - {problem.state}]

    return proposed


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("load", "front"), [(BALANCED_LOAD, [(0, 1000)]), (ONE_PHASE_LOAD, [(0, 1000), (1, 100)])]
)
def test_a_one_phase_tie_serves_only_loads_of_that_phase(two_feeders, engine, load, front):
    assert points(selfheal.plan(two_feeders(ONE_PHASE_TIE, load), ["a0"], engine=engine)) == front


@pytest.mark.parametrize(
    ("lines", "is_proposed"),
    [
        ([ONE_PHASE_TIE, ONE_PHASE_LOAD], True),
        ([ONE_PHASE_TIE, BALANCED_LOAD], False),
        # 900 kW at a power factor of 0.95 is 44 A on three phases, and 132 A on one.
        ([TIE, BALANCED_LOAD, "edit line.b3 normamps=60"], True),
        ([TIE, ONE_PHASE_LOAD, "edit line.b3 normamps=120"], False),
        ([TIE, ONE_PHASE_LOAD, "edit line.b3 normamps=145"], True),
    ],
)
def test_the_model_itself_keeps_to_phases_and_ratings(two_feeders, proposals, lines, is_proposed):
    assert proposals(problem_of(two_feeders(*lines))) == [["tie"]] * is_proposed


@pytest.mark.parametrize(
    "lines",
    [
        [BALANCED_LOAD],
        [ONE_PHASE_LOAD],
        [ONE_PHASE_LOAD, SERVICE],
        [ONE_PHASE_LOAD, "edit vsource.source mvasc3=100 mvasc1=80"],
        [BALANCED_LOAD, "edit line.b1 length=6", "edit line.b3 length=9", REGULATOR],
    ],
    ids=["balanced", "one phase", "service", "weak source", "regulator"],
)
def test_the_model_and_the_estimate_have_the_voltage_of_opendss(two_feeders, proposals, lines):
    case = two_feeders(TIE, *lines)
    state = problem_of(case).state - {"tie"}
    lowest_pu = min(Judge(two_feeders.path).solve(*switched(case, state)).pu().values())
    for margin_pu in (-0.008, 0.008):
        problem = problem_of(case, v_min_pu=lowest_pu + margin_pu)
        assert (["tie"] in proposals(problem)) == (margin_pu < 0)
        assert (estimate_of(problem, state).excess < 0) == (margin_pu < 0)


def estimate_of(problem, state):
    (source,) = problem.topology.source_switch
    return Estimator(problem)(problem.model.sweep.tables.open_ends(state), source)


@pytest.mark.slow
def test_the_estimate_of_ieee9500_after_a_transfer():
    case = feeder("ieee9500")
    state, locked = case.topology.isolated_state([Element("branch", "ln5744342-1")])
    target = state - {"a8645_48332_sw"}
    lowest_pu = min(judge("ieee9500").solve(*switched(case, target)).pu().values())
    for margin_pu in (-0.015, 0.015):
        criterion = Criterion(Conditions(), Limits(lowest_pu + margin_pu))
        problem = Problem(case.topology, state, locked, (criterion,))
        assert (estimate_of(problem, target).excess < 0) == (margin_pu < 0)
    assert len(ReducedNetwork(problem).edges) < 400


def test_subtrees_are_folded_and_chains_merged(two_feeders):
    case = two_feeders(TIE, SERVICE, *(f"edit line.b{i} length=0.1" for i in (1, 2, 3)))
    problem, index = problem_of(case), case.topology.bus_index
    network = ReducedNetwork(problem)
    ends = {frozenset(edge.ends) for edge in network.edges}
    assert {index["b0"], index["b3"]} in ends
    assert network.host[index["home"]] == index["a3"]
    kw = network.loading(problem.criteria[0]).power.real * 1000 / 3
    # b2 is two thirds of the way along its chain. The service loses about 1.8 kW.
    assert kw[index["b0"]] == pytest.approx([100 / 3] * 3, abs=0.1)
    assert kw[index["b3"]] == pytest.approx([200 / 3] * 3, abs=0.1)
    assert kw[index["a3"]] == pytest.approx([0, 41.8, 0], abs=0.3)


@pytest.mark.parametrize("engine", ENGINES)
def test_relief_of_a_weak_source_by_a_feeder_that_the_fault_does_not_touch(two_feeders, engine):
    """The source can carry the lost load only once feeder c has moved to the other source."""
    case = two_feeders(
        TIE,
        BALANCED_LOAD,
        "edit vsource.source mvasc3=40 mvasc1=40",
        "new line.sc bus1=s bus2=c switch=yes",
        "new load.c bus1=c kv=12.47 kw=2500 pf=0.9",
        "new vsource.other bus1=t basekv=12.47",
        "new line.far bus1=c bus2=t switch=yes enabled=no",
    )
    verdict = Judge(two_feeders.path).solve(["sa", "sm"], ["tie"])
    assert min(verdict.pu().values()) < 0.955
    result = selfheal.plan(case, ["a0"], engine=engine, v_min_pu=0.96)
    assert points(result) == [(0, 1000), (3, 100)]
    assert (result.chosen.close, result.chosen.open) == (("tie", "far"), ("sc",))


@pytest.mark.parametrize("engine", ENGINES)
def test_what_no_switching_relieves_vetoes_nothing(two_feeders, engine, caplog):
    """The service is overloaded, and its home too low, even with every other switch open."""
    case = two_feeders(TIE, SERVICE, "edit line.drop rmatrix=[0.15]")
    assert Judge(two_feeders.path).solve(["sb"]).pu()["home", 1] < 0.9
    assert points(selfheal.plan(case, ["a0"], engine=engine)) == [(0, 140), (1, 100)]
    assert "no switching relieves that, so it vetoes no plan" in caplog.text


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("rating", "operations"), [("", 1), ("edit line.b3 normamps=400", 0)])
def test_only_a_stated_rating_counts(two_feeders, engine, rating, operations):
    """OpenDSS gives every line 400 A, and the tie brings 450 A."""
    load = "new load.a3 bus1=a3 kv=12.47 kw=9500 pf=1"
    case = two_feeders(TIE, load, rating)
    assert abs(Judge(two_feeders.path).solve(["sa", "sm"], ["tie"]).line_a["b3"]).min() > 410
    assert selfheal.plan(case, ["a0"], engine=engine).front[-1].operations == operations


def test_an_open_fuse_takes_its_lateral_out_of_the_model(two_feeders, proposals):
    case = two_feeders(
        TIE,
        BALANCED_LOAD,
        "edit line.b3 normamps=60",
        f"new line.lateral bus1=a3 bus2=f {WIRE}",
        "new fuse.f monitoredobj=line.lateral monitoredterm=1 ratedcurrent=100",
        "new load.f bus1=f kv=12.47 kw=900 pf=0.95",
    )
    (fuse,) = (s.name for s in case.topology.switches.values() if s.kind == "fuse")
    problem = problem_of(case)
    assert proposals(problem) == []
    assert proposals(replace(problem, state=problem.state | {fuse})) == [["tie"]]


def test_an_exhausted_level_is_neither_proven_nor_solved_again(two_feeders, monkeypatch):
    solves, solve = count(1), solvers.solve

    def counted(*arguments):
        assert next(solves) <= 4  # the switches of the case
        return solve(*arguments)

    monkeypatch.setattr(solvers, "solve", counted)
    problem = problem_of(two_feeders(ONE_PHASE_TIE, BALANCED_LOAD))
    found = improve(problem, PartialFront(), time_limit_s=60, solver="scip")
    assert next(solves) > 1
    assert found.proofs == ((0, "enumeration"),)


def test_a_level_is_given_up_after_many_refusals(monkeypatch):
    case = feeder("iowa240")
    problem = problem_of(case, "bus3001")
    monkeypatch.setattr(Problem, "is_feasible", lambda _, state: state == problem.state)

    def refusals():
        front = epsilon_constraint._FrontProgress(
            problem, PartialFront(), "scip", solvers.Deadline(60)
        )
        assert front.solve(5, solvers.Deadline(60))
        assert 5 not in front.unproven() + list(front.proofs)
        return front.ac_check.refusals

    assert refusals() > 3
    monkeypatch.setattr(epsilon_constraint, "REFUSED_BUSES", 0)
    monkeypatch.setattr(epsilon_constraint, "LEAST_REFUSALS", 2)
    assert refusals() == 2


def test_every_constraint_of_the_linear_model_has_a_documented_name(two_feeders):
    page = (Path(__file__).parents[2] / "docs/model.md").read_text(encoding="utf-8")
    feeders = ReducedFeeders(problem_of(two_feeders(TIE, BALANCED_LOAD, REGULATOR)))
    data = lindist3flow.PhaseData(feeders, feeders.edges_within(4))
    for family in lindist3flow.build(data, lambda: None).component_objects(pyo.Constraint):
        assert f"`{family.name}`" in page or f"`constrain_{family.name}`" in page


def test_an_error_in_the_screen_reaches_the_caller(two_feeders, monkeypatch, capfd):
    problem = problem_of(two_feeders(TIE, BALANCED_LOAD))
    with monkeypatch.context() as patch:
        patch.setattr(exact_screen.ExactScreen, "_work_of", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            search.search(problem)
    assert capfd.readouterr() == ("", "")
    assert [each.operations for each in search.search(problem).candidates] == [0, 1]


def held_until_cancelled(monkeypatch, on_entry):
    """Makes the first screen of a pass last until the pass is cancelled. Lists all the screens."""
    screens, screen = [], exact_screen.ExactScreen._screen

    def held(self, head):
        screens.append(head)
        on_entry()
        for _ in range(1000):
            if self._ws["is_cancelled"]:
                break
            threading.Event().wait(0.01)
        return screen(self, head)

    monkeypatch.setattr(exact_screen.ExactScreen, "_screen", held)
    return screens


def test_a_request_to_stop_is_heard_during_a_screen(two_feeders, monkeypatch):
    problem, request = problem_of(two_feeders(TIE, BALANCED_LOAD)), threading.Event()
    search.prepare()
    before, screens = set(threading.enumerate()), held_until_cancelled(monkeypatch, request.set)
    with stoppable(request), pytest.raises(Stopped):
        search.search(problem)
    assert len(screens) == 1
    assert set(threading.enumerate()) <= before


def test_the_time_limit_ends_an_optional_pass_and_leaves_no_false_proof(two_feeders, monkeypatch):
    problem, now_s = problem_of(two_feeders(TIE, BALANCED_LOAD)), [0]
    monkeypatch.setattr(search_engine, "monotonic", lambda: now_s[0])
    screens = held_until_cancelled(monkeypatch, lambda: now_s.insert(0, 2))
    found = search.search(problem, [search.Pass(0, 10**9, is_optional=True)] * 2, time_limit_s=1)
    assert len(screens) == 1
    assert 1 not in dict(found.proofs)
