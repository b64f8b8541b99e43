"""On a large grid only what has changed is solved and logged. The whole grid's is the truth."""

from dataclasses import replace
from math import fsum
from random import Random

import numpy as np
import pytest

import selfheal
from benchmarks.synthetic import tied_feeders
from selfheal.control import belief
from selfheal.events import types as ev
from selfheal.events.log import to_line
from selfheal.events.state import whole_flow
from selfheal.grid.priorities import RunningSum
from selfheal.powerflow.backends.sweep.running import RunningFlow
from selfheal.powerflow.model import NetworkModel
from selfheal.report.excerpt import excerpt_of
from selfheal.report.steps import steps_of
from selfheal.runner.folder import Run
from selfheal.scada.messages import SwitchReport
from selfheal.scenario import load_scenario
from selfheal.scenario.settings import ColdLoadSettings
from tests.flows import solve_newton_raphson
from tests.grids import random_case, random_conditions
from tests.sim.rig import QUICK, Script, events, play


def values(flow):
    return np.concatenate([flow.v_pu * 1e3, flow.current_a, *flow.p_kw.T, *flow.q_kvar.T])


def test_a_running_flow_equals_newtons_and_owes_nothing_to_its_past():
    meshed = unsolved = local = 0
    for seed in range(12):
        rng, topology = Random(seed), random_case(seed, 60, sources=9, ties=8).topology
        sweep = NetworkModel.of(topology).sweep
        running, state, last = RunningFlow(sweep), topology.normal, None
        conditions = random_conditions(topology, rng)
        for _ in range(25):
            pool = rng.choice([topology.switches, topology.normal, state ^ topology.normal])
            moved = set(rng.sample(sorted(pool), min(len(pool), rng.randrange(3))))
            state, other = state ^ moved, random_conditions(topology, rng)
            burdened = ((rng.choice(topology.case.buses[9:]).name, 3000),)
            ramping = tuple((bus, rng.random()) for bus in topology.generator_buses[-2:])
            changes = [{}, {}, {"offline": other.offline}, {"cold_load": other.cold_load}]
            changes += [vars(other), {"cold_load": burdened}, {"ramping": ramping}]
            conditions, supply = replace(conditions, **rng.choice(changes)), topology.supply(state)
            flow, region = running.follow(supply, conditions, list(topology.buses_at(moved)))

            truth = solve_newton_raphson(topology, state, conditions)
            assert flow.converged == truth.converged, seed
            assert values(flow) == pytest.approx(values(truth), rel=1e-5, abs=0.01), seed
            assert flow.loss_kw == pytest.approx(truth.loss_kw, rel=1e-5, abs=0.01)
            assert flow.lowest_pu == pytest.approx(truth.lowest_pu)
            at_once = list(topology.buses_at(state ^ topology.normal))
            fresh, _ = RunningFlow(sweep).follow(supply, conditions, at_once)
            assert (values(flow) == values(fresh)).all() and flow.loss_kw == fresh.loss_kw, seed
            if last is not None:
                previous = running.previous()
                assert (values(previous) == last).all(), seed
                if region is not None:
                    assert set(np.flatnonzero(flow.v_pu != previous.v_pu)) <= set(region.buses)
                    differs = flow.current_a != previous.current_a
                    assert set(np.flatnonzero(differs)) <= set(region.branches)
                    local += len(region.buses) < 30
            last = values(flow)
            meshed, unsolved = meshed + (not supply.radial), unsolved + (not flow.converged)
    assert min(meshed, unsolved, local) > 20


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = ([each[key] for key in expected] for each in (found, expected))
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif found != expected:  # but for a last digit: Newton's method and the sweep round apart
        digits = len(repr(expected).partition(".")[2]), len(repr(found).partition(".")[2])
        assert abs(found - expected) < 1.01 * 10.0 ** -max(*digits, 1)


@pytest.mark.parametrize("seed", range(8))
def test_a_run_has_the_same_events_as_when_the_whole_grid_is_solved(seed, monkeypatch):
    monkeypatch.setattr("selfheal.grid.energisation.FEW_BUSES", 0)
    rng, case = Random(seed), random_case(seed, 70, sources=9, ties=12)
    generators = (g.model_copy(update={"v_set_pu": g.v_set_pu and 1.01}) for g in case.generators)
    case, names = replace(case, generators=tuple(generators)), list(case.topology.switches)
    faults = [
        {"at_s": rng.randrange(1, 900), "branch": b.name} for b in rng.sample(case.branches, 6)
    ]
    moves = {}
    for t_s in range(50, 3000, 50):
        name = rng.choice(rng.choice([names, sorted(case.topology.normal)]))
        command = selfheal.Command(op=rng.choice(["open", "close"]), switch=name, parallel=True)
        moves[t_s] = selfheal.Answer(commands=(command,))
    settings = {
        "grid.load_scale": rng.choice([1, 8]),
        "grid.v_min_pu": rng.choice([0.9, 1]),
        "grid.emergency_loading_pct": 110,
        "cold_load.factor": 2,
        "generators.ramp_s": 60,
        "crews.repair_s": 900,
        "scada.outages": [{"switch": name, "from_s": 40, "to_s": 990} for name in names[:30:3]],
    }
    scripts = Script(moves), Script(moves)
    whole, changes = (
        play(case, faults, settings | {"grid.incremental_above": above}, script)
        for above, script in zip((0, 1), scripts, strict=True)
    )
    flow = None
    for found, expected in zip(changes.events, whole.events, strict=True):
        if isinstance(found, ev.Solved):
            assert (found.changes is None) == (flow is None)
            found = flow = whole_flow(flow, [found])
        assert_same(found.model_dump(), expected.model_dump())
    assert_same(*([r.model_dump() for r in s.reports("measurement")] for s in scripts))


def test_a_storm_logs_little_replays_and_shows_whole_flows(tmp_path):
    faults = [{"at_s": 1 + f / 10, "branch": f"{f}.14-{f}.15"} for f in (0, 9, 18)]
    scenario = {"case": tied_feeders(1600), "faults": faults}
    result = selfheal.run(scenario, overrides=QUICK, broker="none", out=tmp_path / "run")
    first, *later = events(result, "flow")
    assert max(map(len, map(to_line, later))) < len(to_line(first)) / 4
    assert list(map(to_line, selfheal.replay(tmp_path / "run").events)) == list(
        map(to_line, result.events)
    )
    run = Run(load_scenario(tmp_path / "run/scenario.yaml"), result.events, result.summary)
    steps = steps_of(excerpt_of(run))
    assert steps[-1].flow.v_pu == first.v_pu
    assert max(step.flow.v_pu.count(0) for step in steps) == 150  # three feeders, before any tie


def test_a_running_sum_loses_nothing_to_rounding():
    rng = Random(1)
    loads = [rng.random() * 10 ** rng.randint(-9, 9) for _ in range(50)]
    total, held = RunningSum(loads), set()
    for _ in range(300):
        moved = set(rng.sample(range(50), 5))
        assert total.update(moved - held, moved & held) == fsum(loads[i] for i in held ^ moved)
        held ^= moved
    assert total.update((), held) == 0


def test_a_thinned_history_takes_late_reports_as_a_whole_one_does(monkeypatch):
    rng, topology = Random(2), tied_feeders(200).topology
    names = rng.sample(list(topology.switches), 12)
    reports = [
        SwitchReport(t_s=10 * (i // 2), switch=name, closed=rng.random() < 0.5, cause="command")
        for i in range(400)
        for name in [names[i % 12]]
    ]
    arrivals = sorted(reports, key=lambda r: r.t_s + (rng.random() < 0.05) * rng.uniform(0, 900))
    whole, thinned = (belief.SwitchHistory(topology, ColdLoadSettings(factor=2)) for _ in "ab")
    whole.add(reports)
    monkeypatch.setattr(belief, "MANY_OPEN", 0)
    monkeypatch.setattr(belief, "RECENT_SNAPSHOTS", 8)
    for report in arrivals:
        thinned.add([report])
    assert thinned.now == whole.now and len(thinned._snapshots) < len(whole._snapshots) / 3
    for t_s in range(0, 2010, 5):
        last = {report.switch: report.closed for report in reports if report.t_s < t_s}
        expected = topology.normal - last.keys() | {name for name in last if not last[name]}
        assert thinned.state_before(t_s) == expected
