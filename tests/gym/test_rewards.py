"""The rewards, against hand calculations and against `run` of the same actions."""

from copy import deepcopy
from dataclasses import replace

import pytest

import selfheal
from selfheal.gym import PolicyController, RestorationEnv
from tests.gym.plays import lines, masked, play, run_again, same_views, unmasked, wait, working

FAULT = [{"at_s": 1, "branch": "2-19"}]
RESTORE = ("2-19", "1-2", "8-21")
SLOW = pytest.mark.slow


def test_waiting_costs_the_whole_grid_until_two_days_after_the_fault():
    env = RestorationEnv("ieee33", FAULT, {"grid.load_scale": 0.5})
    played = play(env, wait)
    assert played.total("energy") + played.total("left_out") == pytest.approx(
        0.5 * (48 - 0.1 / 3600)
    )
    assert played.total("abnormal") == 0.05  # the breaker
    assert sum(played.rewards) == pytest.approx(-24.05, abs=1e-4)


def test_a_step_costs_the_time_since_the_last_and_its_operation():
    env = RestorationEnv("ieee33", FAULT, penalties={"operation": 0.25})
    # All is out from the trip at 1.1 s. The opening is confirmed at 7.14 s, and the breaker
    # closes 2.04 s later.
    first = play(env, working(env, "2-19")).rewards[0]
    assert first == pytest.approx(-(7.14 - 1.1) / 3600 - 0.25)


def test_closing_onto_the_fault_is_charged_at_once():
    env = RestorationEnv("ieee33", FAULT)
    assert play(env, working(env, "1-2")).infos[0]["unsafe"] == 12


@pytest.mark.parametrize(
    "overrides",
    [
        pytest.param({}, marks=SLOW),
        {"crews.count": 0},
        pytest.param({"crews.repair_s": 500 * 3600}, marks=SLOW),
    ],
)
def test_neither_giving_up_nor_stalling_nor_running_out_of_steps_pays(overrides):
    def earned(*names, max_steps=2000):
        free = {"operation": 0, "unsafe": 0, "abnormal": 0}
        env = RestorationEnv("ieee33", FAULT, overrides, penalties=free, max_steps=max_steps)
        played = play(env, working(env, *names))
        assert played.truncated == (max_steps < 2000)
        return sum(played.rewards)

    assert earned(*RESTORE) > earned(*RESTORE[:2]) > earned()
    assert earned(*RESTORE) > earned("5-6", "5-6", *RESTORE)
    assert earned("5-6", "5-6", max_steps=2) == pytest.approx(earned())
    assert earned(*RESTORE, max_steps=2) == pytest.approx(earned(*RESTORE[:2]))


def with_a_bus_that_is_never_fed():
    case = selfheal.load_case("ieee33")
    cut = (
        b.model_copy(update={"normally_open": True}) if b.name == "17-18" else b
        for b in case.branches
    )
    return replace(case, branches=tuple(cut))


PROFILE = [{"at_s": 0, "load": 0.7}, {"at_s": 20, "load": 0.9}, {"at_s": 5000, "load": 0.4}]
TROUBLES = {"scada.loss": 0.2, "scada.jitter_s": 2, "switching.failure": 0.05}
GRIDS = [
    ("ieee33", {"grid.load_scale": 0.8, "profile": PROFILE, "cold_load.factor": 1.5}),
    ("ieee33", TROUBLES | {"scada.location": "indicators"}),
    ("rbts2", TROUBLES),
    ("rural9", {"crews.count": 0}),
    ("town22", {"grid.load_scale": 0.9, "profile": PROFILE}),
    ("microgrid", {}),
    (with_a_bus_that_is_never_fed, {}),
]


@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 13), marks=SLOW)], ids=["1", "12"]
)
@pytest.mark.parametrize(("case", "overrides"), GRIDS)
def test_a_run_of_the_same_actions_has_the_same_log_views_and_accounts(case, overrides, seeds):
    case = case() if callable(case) else selfheal.load_case(case)
    demand = case.topology.demand
    env = RestorationEnv(case, "1-3", overrides, window_s=60, temporary_share=0.2, max_steps=25)
    for seed in seeds:
        played = play(env, (masked, unmasked)[seed % 2](seed), seed=seed)
        result, views = run_again(env, played.actions)
        assert lines(result.events) == lines(env.events)
        assert same_views(views[: len(played.views)], played.views)

        summary, hours = result.summary, 0
        for account in summary.buses:
            if kw := demand.kw[bus := case.topology.bus_index[account.bus]]:
                hours += account.energy_not_supplied_kwh / kw * demand.weighted_pct[bus] / 100
        assert played.total("energy") == pytest.approx(hours, abs=1e-7), seed
        penalties = 0.001 * summary.operations + 12 * len(summary.audit)
        at_end = played.infos[-1]["left_out"] + played.infos[-1]["abnormal"]
        assert sum(played.rewards) == pytest.approx(-hours - penalties - at_end, abs=1e-7)
        assert env.return_of(result) == pytest.approx(sum(played.rewards))


@SLOW
def test_a_policy_does_the_same_over_mqtt():
    env = RestorationEnv(faults="ieee33-bad-scada", max_steps=40)
    played = play(env, masked(1), seed=1)
    result, views = run_again(env, played.actions, broker="embedded")
    assert lines(result.events) == lines(env.events)
    assert same_views(views[: len(played.views)], played.views)


def test_a_wrapper_that_has_played_can_be_copied_for_another_run():
    env, controller = RestorationEnv("ieee33", FAULT), PolicyController(wait)
    play(env, wait)
    selfheal.run(env.scenario, controller=controller, broker="none")
    again = selfheal.run(env.scenario, controller=deepcopy(controller), broker="none")
    assert lines(again.events) == lines(env.events)


def test_a_wrapper_explains_a_missing_policy_and_a_bad_action():
    with pytest.raises(selfheal.InputError, match="`policy`: it must be a function"):
        PolicyController()
    env = RestorationEnv("ieee33", FAULT)
    env.reset()
    with pytest.raises(selfheal.SelfhealError, match=r"from 0 \(wait\) to 38, not 39"):
        run_again(env, [39])
