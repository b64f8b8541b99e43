"""Fronts and proofs of three-phase feeders, against every switching state as OpenDSS solves it."""

from functools import cache
from itertools import combinations
from math import inf, sqrt
from random import Random

import numpy as np
import pytest

import selfheal
from selfheal.grid import Element, load_case
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines.search import exact_screen
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Criterion, Problem
from tests.opendss import Judge, feeder, judge, switched

ENGINES = ("search", "auto", "misocp")
SLOW = pytest.mark.slow
ZONES = {
    "ieee123": ["149", "152", "135", "160", "61s", "197"],
    "iowa240": ["bus1001", "bus2001", "bus3001", "bus2013", "bus2026", "bus3076"],
}
# Load scale and voltage limits. The tight ones force shedding and branch exchange.
USUAL = (1, 0.9, 1.1)
TIGHT = {
    "ieee123": [
        (1, 0.97, 1.06),
        (1.4, 0.9, 1.1),
        (1.2, 0.9, 1.1),
        (1.2, 0.99, 1.1),
        (2.5, 0.97, 1.1),
    ],
    "iowa240": [(1.4, 1, 1.1), (2.5, 0.98, 1.1), (4, 0.95, 1.1), (5, 0.93, 1.1)],
}
UNGROUNDED = ("610", "t_bus3082_l")  # where the voltages between phases count
# This wye generator is on a delta winding. Its neutral has several solutions, which move the
# voltages elsewhere by up to 0.003 pu, so it is off where the limits are tight.
AFLOAT = {"iowa240": (("generator.gen3", "t_bus3082_l"),)}
INCLUSIVE_PU = 1e-6
FLOATING_PU = 0.6  # a phase that is dead reads less, by induction


class Oracle:
    """What OpenDSS makes of a case's states. A tap may rest anywhere in its band, so at ours."""

    def __init__(self, case, engine, offline=()):
        """`offline` has the name and the bus of each generator that is off."""
        self.case, self._judge, self._offline = case, engine, dict(offline)
        self._kv = {bus.name: bus.kv for bus in case.buses}
        self._solved = cache(self._solve)

    def conditions(self, scale):
        return Conditions(load_scale=scale, offline=frozenset(self._offline.values()))

    def unserved_kw(self, state, scale, v_min_pu, v_max_pu):
        """Infinite if the state is not feasible."""
        topology = self.case.topology
        supply = topology.supply(state)
        if supply.chords:
            return inf
        ends = {s.name: topology.buses_at([s.name]) for s in topology.switches.values() if s.branch}
        dead = {name for name, buses in ends.items() if supply.de_energised.issuperset(buses)}
        unserved_kw, lowest, highest, loading = self._solved(state | dead, scale)
        is_within = (
            v_min_pu - INCLUSIVE_PU <= lowest
            and highest <= v_max_pu + INCLUSIVE_PU
            and loading <= 1
        )
        has_all_phases = unserved_kw < supply.unserved_kw + 1e-6
        return unserved_kw if is_within and has_all_phases else inf

    def _solve(self, state, scale):
        case, model = self.case, NetworkModel.of(self.case.topology)
        flow = model.solve(state, self.conditions(scale))
        taps, capacitors = model.unbalanced.taps(flow), model.unbalanced.capacitors(flow)
        verdict = self._judge.solve(
            *switched(case, state),
            taps=taps,
            capacitors=capacitors,
            commands=[f"set loadmult={scale}", *(f"disable {name}" for name in self._offline)],
        )
        sizes = [
            abs(v - verdict.volts[bus, node % 3 + 1] if bus in UNGROUNDED else v * sqrt(3))
            / (1000 * self._kv[bus])
            for (bus, node), v in verdict.volts.items()
            if node <= 3
        ]
        assert np.isfinite(sizes).all()
        live = [size for size in sizes if size > FLOATING_PU]
        unserved_kw = sum(bus.p_kw for bus in case.buses) - verdict.served_kw
        rated = [row for row in case.branches if row.max_a and self._kv[row.to_bus] > 1]
        loading = max(map(self._loading, rated), default=0) if verdict.converged else inf
        return unserved_kw, min(live), max(live), loading

    def _loading(self, branch):
        dss, most_a = self._judge.dss, 0
        turns = self._kv[branch.from_bus] / self._kv[branch.to_bus]
        for name in branch.imported_from.split():
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                by_end = np.abs(np.array(dss.CktElement.Currents()).view(complex)).reshape(2, -1)
                most_a = max(most_a, by_end[0].max() * turns, by_end[1].max())
        return most_a / branch.max_a


@cache
def oracle(name, offline=()):
    return Oracle(feeder(name), judge(name), offline)


def check_engines(oracle, faults, study, max_operations=12):
    """Returns the true front, and the one of each engine."""
    topology, (scale, *limits) = oracle.case.topology, study
    state, locked = topology.isolated_state([Element("bus", bus) for bus in faults])
    criterion = Criterion(oracle.conditions(scale), Limits(*limits))
    problem = Problem(topology, state, locked, (criterion,), max_operations)
    movable = [s.name for s in topology.switches.values() if s.branch and s.name not in locked]
    least_kw, truth = [], []
    for count in range(min(max_operations, len(movable)) + 1):
        best_kw = least_kw[-1] if least_kw else inf
        for moved in combinations(movable, count):
            other = state.symmetric_difference(moved)
            if topology.supply(other).unserved_kw < best_kw - 1e-6:
                best_kw = min(best_kw, oracle.unserved_kw(other, *study))
        if best_kw < min(least_kw, default=inf):
            truth.append((count, round(best_kw, 5)))
        least_kw.append(best_kw)
    fronts = {}
    for engine in ENGINES:
        result = find_front(problem, engine=engine, select="load", time_limit_s=60)
        fronts[engine] = [(p.operations, round(p.unserved_kw / scale, 5)) for p in result.front]
        where = (engine, faults, study)
        for plan in result.front:
            kw = oracle.unserved_kw(plan.applied_to(state), *study)
            assert kw == pytest.approx(plan.unserved_kw / scale, abs=1e-6), where
            assert plan.proof != "solver", where
            if plan.proven:
                assert kw == pytest.approx(least_kw[plan.operations], abs=1e-6), where
        if result.complete or engine != "misocp":
            assert fronts[engine] == truth, where
    return truth, fronts


@pytest.mark.parametrize("name", ZONES)
def test_a_fault_in_each_zone(name):
    for bus in ZONES[name]:
        truth, fronts = check_engines(oracle(name), [bus], USUAL)
        assert fronts["misocp"] == truth


@pytest.mark.slow
@pytest.mark.parametrize("name", ZONES)
def test_double_faults_and_tight_limits(name):
    singles, doubles = [[bus] for bus in ZONES[name]], list(combinations(ZONES[name], 2))
    results = [check_engines(oracle(name), faults, USUAL) for faults in doubles]
    tight = oracle(name, AFLOAT.get(name, ()))
    for study in TIGHT[name]:
        results += [check_engines(tight, faults, study) for faults in singles + doubles[::4]]
    assert sum(truth[-1][0] >= 2 for truth, _ in results if truth) >= 5
    assert sum(fronts["misocp"] == truth for truth, fronts in results) >= 0.9 * len(results)


def random_feeder(seed):
    """One or two weak sources, uneven loads, ratings, a generator, and ties of 1 or 3 phases."""
    rng = Random(seed)
    strength = f"basekv=12.47 pu=1.03 mvasc3={rng.choice([60, 400])} mvasc1=70"
    lines = [f"new circuit.random bus1=b0 {strength}"]
    sources = rng.choice([1, 2])
    if sources == 2:
        lines.append(f"new vsource.other bus1=b1 {strength}")
    for i in range(sources, 8):
        parent = i % sources if i < 4 else rng.randrange(sources, i)
        rating = rng.choice(["", f"normamps={rng.randrange(90, 250)}"])
        lines += [
            f"new line.s{i} bus1=b{parent} bus2=h{i} switch=yes",
            f"new line.l{i} bus1=h{i} bus2=b{i} r1=0.4 x1=0.5 r0=0.9 x0=1.5 c1=10 c0=8"
            f" length={rng.uniform(1, 4):.2f} {rating}",
        ]
        lines += [
            f"new load.d{i}_{k} bus1=b{i}.{k} phases=1 kv=7.2 kw={rng.randrange(50, 600)}"
            f" pf=0.93 model={rng.choice([1, 2, 5])} vminpu=0.7"
            for k in rng.sample((1, 2, 3), rng.randint(1, 3))
        ]
    for i, (a, b) in enumerate(rng.sample(list(combinations(range(sources, 8), 2)), 3)):
        nodes = rng.choice(["", "", f".{rng.randint(1, 3)}"])
        lines.append(
            f"new line.t{i} phases={1 if nodes else 3} bus1=b{a}{nodes} bus2=b{b}{nodes}"
            " switch=yes enabled=no"
        )
    lines.append(f"new generator.g bus1=b7 kv=12.47 kw={rng.randrange(100, 1500)} pf=1 model=1")
    return "\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases", ""])


@pytest.mark.parametrize(
    "seeds", [range(8, 12), pytest.param(range(12, 44), marks=SLOW)], ids=["few", "many"]
)
def test_random_feeders(seeds, tmp_path, monkeypatch):
    results = []
    for seed in seeds:
        monkeypatch.setattr(exact_screen, "LARGE_CASE_BUSES", 0 if seed % 2 else 1000)
        (path := tmp_path / f"{seed}.dss").write_text(random_feeder(seed))
        own = Oracle(load_case(path), Judge(path))
        results.append(check_engines(own, [f"b{2 + seed // 2 % 2}"], (1, 0.96, 1.05), 4))
    assert sum(truth[-1][0] >= 2 for truth, _ in results if truth) >= len(seeds) / 4
    assert sum(fronts["misocp"] == truth for truth, fronts in results) >= 0.8 * len(seeds)


# From SOURCES.md beside the feeders: the fault, the tie, and the kW out before and after it closes.
BY_ONE_TIE = [
    ("ieee123", "l76", "sw7", 1425.0, 1105.0),
    ("iowa240", "l_3027_3027_l", "cb_303", 1508.2, 634.9),
    pytest.param("ieee9500", "ln5744342-1", "a8645_48332_sw", 3003.7, 133.1, marks=SLOW),
    pytest.param("ieee9500", "ln5956471-3", "ln0653457_sw", 2443.5, 1753.3, marks=SLOW),
]


@pytest.mark.parametrize(("name", "fault", "tie", "before_kw", "after_kw"), BY_ONE_TIE)
def test_the_published_restorations(name, fault, tie, before_kw, after_kw):
    assert selfheal.check(feeder(name), faults=[fault], close=[tie]).feasible
    for engine in ENGINES:
        result = selfheal.plan(feeder(name), [fault], engine=engine, time_limit_s=60)
        points = [(plan.operations, round(plan.unserved_kw, 1)) for plan in result.front]
        assert points == [(0, before_kw), (1, after_kw)]
        assert result.complete


@pytest.mark.parametrize(
    ("name", "fault", "tie", "kind"),
    [
        ("ieee123", "l58", "sw7", "undervoltage"),
        pytest.param("ieee9500", "ln5744342-1", "a333_48332_sw", "overload", marks=SLOW),
        pytest.param("ieee9500", "ln5744342-1", "tsw568613_sw", "open_phase", marks=SLOW),
    ],
)
def test_the_published_refusals(name, fault, tie, kind):
    case = feeder(name)
    refused = selfheal.check(case, faults=[fault], close=[tie])
    assert kind in {violation.kind for violation in refused.violations}
    others = sorted(case.topology.normal - {tie})
    for engine in ENGINES:
        result = selfheal.plan(case, [fault], engine=engine, locked=others, max_operations=1)
        assert [plan.operations for plan in result.front] == [0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bus", "operations", "most_kw"),
    # Isolation leaves 10,238 and 5,434 kW out, and no one tie can carry that.
    [("hvmv69s1s2_1", 4, 1400), ("hvmv69s2s3_1", 2, 0)],
)
def test_opendss_accepts_the_long_plans_of_ieee9500(bus, operations, most_kw):
    result = selfheal.plan(feeder("ieee9500"), [bus], engine="search")
    plan = [plan for plan in result.front if plan.operations <= operations][-1]
    kw = oracle("ieee9500").unserved_kw(plan.applied_to(frozenset(result.start_open)), *USUAL)
    assert kw == pytest.approx(plan.unserved_kw, abs=1e-6)
    assert plan.unserved_kw <= most_kw
