from random import Random

import pytest

import selfheal
from selfheal.events.types import CommandDropped
from selfheal.report.charts.timeline import Bar, Timeline, bars_of
from selfheal.report.excerpt import excerpt_of
from selfheal.report.formatting import clock, duration, interval, number
from selfheal.report.pages import page_of
from selfheal.report.run_view import RunView
from selfheal.report.steps import restored_step, step_at, steps_of
from selfheal.report.switching_log import failure_reason, switching_order
from tests.grids import random_case, small_case
from tests.report.runs import simulate


def test_the_steps_follow_the_run(paper):
    run = selfheal.load_run(paper)
    steps = steps_of(excerpt_of(run))
    assert [step.t_s for step in steps[:5]] == [0, 1, 1.1, 3.1, 4.1]
    assert [steps[step_at(steps, t_s)].unserved_kw for t_s in (1.09, 1.1, 10.67, 10.68, 1e6)] == [
        *(0, 3715, 3715, 200, 0)
    ]
    restored = steps[restored_step(run, steps)]
    assert restored.t_s == 310.68
    assert restored.status == "200 kW unserved, 0.907 to 1.000 pu"
    assert restored.scene.grid.open_switches == {"2-3", "29-30", "30-31", "9-15", "12-22", "25-29"}
    assert steps[step_at(steps, 100)].scene.grid.offline == {"7", "10", "14", "33"}


def test_the_lanes_hold_the_spans_worked_by_hand(paper):
    assert set(bars_of(excerpt_of(selfheal.load_run(paper)))) >= {
        Bar("Protection", 1, 1.1, "trip 1-2"),
        Bar("SCADA reports", 1.1, 3.1, "1-2, 2-3"),
        Bar("Controller", 3.1, 4.1, "wait", "passive"),
        Bar("Controller", 4.1, 4.6, "compute"),
        Bar("SCADA commands", 4.6, 6.6, "2-3, 29-30, 30-31"),
        Bar("Switches", 6.6, 6.64, "open 2-3, 29-30, 30-31"),
        Bar("Generators", 3.1, 310.68, "offline at 7, 10, 14, 33", "passive"),
        Bar("Repair 1", 1.1, 14401.1, "repair 2-3"),
        Bar("Limits", 10.68, 310.68, "undervoltage at 31"),
    }


def test_an_old_indication_in_a_polls_reply_is_no_slow_report():
    faults = [{"at_s": 0, "branch": "6-7"}, {"at_s": 30, "bus": "27"}]
    scada = {"loss": 0.2, "jitter_s": 1, "location": "indicators"}
    bars = bars_of(excerpt_of(simulate({"case": "ieee33", "faults": faults, "scada": scada})))
    assert 2 < max(bar.to_s - bar.from_s for bar in bars if bar.lane == "SCADA reports") < 60


def test_40_ms_and_4_hours_both_get_room(paper):
    run = selfheal.load_run(paper)
    x = Timeline(excerpt_of(run), steps_of(excerpt_of(run))).x
    assert 15 < x(6.64) - x(6.6) < x(6.6) - x(5.1) < x(14401.1) - x(312.68) < 200


def test_the_switching_order_has_a_command_that_failed():
    run = simulate("ieee33-fault-2-3", None, "switching.stuck=[2-3]")
    orders = list(switching_order(excerpt_of(run), steps_of(excerpt_of(run))))
    assert orders[0][:4] == (1.1, "trip", "1-2", "protection")
    [failed, *_] = (order for order in orders if order.failed)
    assert (failed.action, failed.switch, failed.commanded_s) == ("open", "2-3", 4.6)
    assert sum(order.by == "remote" for order in orders) == run.summary.operations


def test_the_page_calls_an_rtu_by_its_name():
    dropped = CommandDropped(t_s=0, element="2-3", id=0, op="open", reason="terminal out")
    assert failure_reason(dropped) == "RTU out"


def test_a_fault_at_0_s_leaves_the_normal_state_as_the_first_step():
    steps = steps_of(
        excerpt_of(simulate({"case": "ieee33", "faults": [{"at_s": 0, "branch": "2-3"}]}))
    )
    assert [(step.t_s, len(step.scene.grid.faults)) for step in steps[:2]] == [(0, 0), (0, 1)]


def test_a_collapse_has_no_voltages():
    case = small_case({"A-B": {}}, buses={"B": {"p_kw": 1000}})
    profile = [{"at_s": 50, "load": 500}]
    run = simulate({"case": case, "faults": [{"at_s": 50, "bus": "B"}], "profile": profile})
    steps = steps_of(excerpt_of(run))
    assert steps[step_at(steps, 50)].status == "all load served, no power-flow solution"
    assert "collapse at B" in page_of(run)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_run_is_shown_as_its_own_events_tell_it(seed):
    rng, case = Random(seed), random_case(seed, 14)
    faults = [
        {"at_s": rng.uniform(0, 30_000), "branch": branch.name}
        for branch in rng.sample(case.branches, 3)
    ]
    location = rng.choice(["exact", "indicators"])
    scada = {"loss": 0.2, "jitter_s": 1, "location": location}
    scenario = {"case": case, "faults": faults, "scada": scada, "switching": {"failure": 0.1}}
    run = simulate(scenario, None, "grid.v_min_pu=0.985")
    view = RunView(excerpt_of(run))
    for t_s, kw in {e.t_s: e.unserved_kw for e in run.events if e.event == "supply"}.items():
        assert view.steps[step_at(view.steps, t_s)].unserved_kw == pytest.approx(kw, abs=1e-3)
    for step in view.steps[1:]:
        lasting = [
            each
            for each in run.summary.violations
            if each.value and each.from_s <= step.t_s < (1e99 if each.to_s is None else each.to_s)
        ]
        assert bool(step.scene.violations) == bool(lasting)
    for front in view.rounds:
        for plan, scene in zip(front.result.front, front.scenes, strict=True):
            unserved_kw = case.topology.supply(scene.grid.open_switches).unserved_kw
            assert unserved_kw == pytest.approx(plan.unserved_kw, abs=1e-3)
    assert all(bar.from_s <= bar.to_s for bar in bars_of(excerpt_of(run)))
    assert "Switching order" in page_of(run)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (duration(0.04), "40 ms"),
        (duration(4.1 - 3.1), "1 s"),
        (duration(10.28), "10.28 s"),
        (duration(300), "5 min"),
        (duration(14400), "4 h"),
        (clock(10), "10 s"),
        (clock(3599.9996), "1:00:00"),
        (clock(14401.1, aligned=True), "4:00:01.100"),
        (number(1234567.8), "1,234,568"),
        (number(0.33781), "0.338"),
        (interval((None, 2.5)), "up to 2.5"),
        (interval((0, None)), "0 or more"),
    ],
)
def test_numbers_as_text(text, expected):
    assert text == expected
