"""Gymnasium's contract, the arguments, and the end of every episode."""

import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import selfheal
from selfheal.gym import RestorationEnv
from tests.gym.plays import lines, masked, play, same_views, unmasked, wait

ID = "selfheal/Restoration-v0"
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        pytest.param({"faults": "ieee33-bad-scada"}, marks=SLOW),
        pytest.param({"case": "town22"}, marks=SLOW),
    ],
)
def test_it_passes_check_env_with_no_warning(arguments):
    env = gymnasium.make(ID, **arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)


def test_a_seed_fixes_the_episode_and_those_after_it():
    def three(seed):
        env = RestorationEnv(overrides={"scada.loss": 0.2, "scada.jitter_s": 1}, max_steps=8)
        plays = [
            (play(env, masked(0), seed=each), lines(env.events)) for each in (seed, None, None)
        ]
        return [log for _, log in plays], [view for each, _ in plays for view in each.views]

    (logs, views), (again, views_again) = three(5), three(5)
    assert logs == again and same_views(views, views_again)
    assert logs[0] != logs[1] != logs[2] and three(6)[0][0] != logs[0]


@pytest.mark.parametrize(
    ("faults", "counts"), [(2, {2}), ("2", {2}), ((1, 2), {1, 2}), ("3-4", {3, 4})]
)
def test_faults_are_counted_as_by_stress(faults, counts):
    env, seen = RestorationEnv("ieee33", faults), set()
    for seed in range(8):
        env.reset(seed=seed)
        seen.add(len(env.scenario.faults))
    assert seen == counts


def test_a_scenario_may_be_a_name_a_mapping_or_a_list_and_may_come_with_reset():
    listed = [{"at_s": 1, "branch": "2-19"}]
    for faults in ("ieee33-fault-2-19", {"faults": listed}, listed):
        fixed, drawing = RestorationEnv(faults=faults), RestorationEnv(overrides=["crews.count=2"])
        fixed.reset(seed=3)
        drawing.reset(options={"scenario": faults})
        for env in (fixed, drawing):
            assert [fault.branch for fault in env.scenario.faults] == ["2-19"]
            assert env.scenario.settings.grid.power_flow == "sweep"
        assert (drawing.scenario.seed, drawing.scenario.settings.crews.count) == (0, 2)


@SLOW
def test_a_scenario_keeps_a_power_flow_that_it_names():
    env = RestorationEnv(faults="ieee33-fault-2-19", overrides={"grid.power_flow": "pandapower"})
    env.reset()
    assert env.scenario.settings.grid.power_flow == "pandapower"


def test_a_scenario_with_no_fault_is_one_step_that_costs_nothing():
    assert play(RestorationEnv(faults=[]), wait).rewards == [0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"case": "ieee34"}, "ieee33"),
        ({"faults": 0}, "`faults`: '0' is not a count"),
        ({"faults": "3-1"}, "`faults`: '3-1' is not a count"),
        ({"faults": 1.5}, "`faults`: '1.5' is not a count"),
        ({"faults": 500}, "only 64 places"),
        ({"faults": "ieee33-fault-2-91"}, "ieee33-fault-2-19"),
        ({"faults": [{"at_s": 1, "branch": "2-91"}]}, "2-91"),
        ({"case": "rural9", "faults": "ieee33-fault-2-19"}, "is not the environment's, rural9"),
        ({"faults": "ieee33-fault-2-19", "window_s": 5}, "leave out `window_s`"),
        ({"temporary_share": 2}, "`temporary_share`: it must be from 0 to 1"),
        ({"overrides": {"scada.los": 0.1}}, "loss"),
        ({"max_steps": 2001}, "`max_steps`: it must be a whole number from 1 to 2000"),
        ({"penalties": {"unsaf": 1}}, "did you mean 'unsafe'"),
        ({"penalties": {"unsafe": -1}}, "unsafe must be a number, at least 0"),
        ({"penalties": 3}, "must be a mapping"),
    ],
)
def test_a_bad_argument_is_explained(arguments, message):
    with pytest.raises(selfheal.InputError, match=message):
        gymnasium.make(ID, **arguments)


def test_a_bad_call_is_explained_and_spoils_nothing():
    env = RestorationEnv(faults=1)
    for early in (env.action_masks, lambda: env.step(0)):
        with pytest.raises(ResetNeeded):
            early()
    for options in ({"scenaro": 1}, {"scenario": 2}, {"scenario": "rural9-fuse-saving"}):
        with pytest.raises(selfheal.InputError, match="`options`"):
            env.reset(options=options)
    _, info = env.reset(seed=0)
    assert env.action_masks()[env.action_space.sample(info["action_mask"])]
    for action in (-1, 39, 1.0, "1", None, np.array([1, 2])):
        with pytest.raises(selfheal.InputError, match=r"from 0 \(wait\) to 38"):
            env.step(action)
    while not env.step(np.array(0))[2]:
        pass
    with pytest.raises(ResetNeeded, match="has ended"):
        env.step(0)


def test_waiting_takes_time_or_ends_the_episode():
    env = RestorationEnv(window_s=600, temporary_share=0.3)
    for seed in range(5):
        times_s = [info["t_s"] for info in play(env, wait, seed=seed).infos[:-1]]
        assert times_s == sorted(set(times_s)) and len(times_s) < 20


HARD = {
    "lost commands": ("ieee33", {"scada.loss": 0.6, "scada.jitter_s": 3}),
    "a silent RTU": ("rural9", {"scada.outages": [{"switch": "source@S", "to_s": 1e9}]}),
    "manual switches": ("rbts2", {"switching.failure": 0.2, "scada.location": "indicators"}),
    "no repair": ("rural9", {"crews.count": 0}),
}


@SLOW
@pytest.mark.parametrize("trouble", HARD)
def test_every_policy_ends_within_2000_steps(trouble):
    case, overrides = HARD[trouble]
    env = RestorationEnv(case, "1-3", overrides)
    last_allowed, last = (lambda _, m: np.flatnonzero(m)[-1]), (lambda _, m: len(m) - 1)
    for seed, policy in enumerate((wait, masked(0), unmasked(0), last_allowed, last)):
        assert len(play(env, policy, seed=seed).actions) <= 2000
        assert env.events[-1].event == "end"


@pytest.mark.parametrize(
    ("mode", "restart"),
    [
        ("sync", AutoresetMode.NEXT_STEP),
        ("sync", AutoresetMode.SAME_STEP),
        pytest.param("async", AutoresetMode.NEXT_STEP, marks=SLOW),
    ],
)
def test_a_vector_environment_plays_the_same_episodes_and_offers_the_masks(mode, restart):
    alone = play(RestorationEnv(faults=1), wait, seed=8)
    options = {"autoreset_mode": restart} | ({"context": "spawn"} if mode == "async" else {})
    envs = gymnasium.make_vec(ID, 2, mode, options, faults=1)
    try:
        envs.reset(seed=7)
        rewards = []
        for _ in range(len(alone.rewards) + 3):
            observations, reward, _, _, info = envs.step(np.zeros(2, int))
            assert observations in envs.observation_space
            assert np.array_equal(envs.call("action_masks"), info["action_mask"])
            rewards.append(reward[1])
    finally:
        envs.close()
    assert rewards[: len(alone.rewards)] == alone.rewards


@SLOW
def test_only_selfheal_gym_needs_gymnasium():
    program = """
import sys
sys.modules["gymnasium"] = None
import selfheal, selfheal.cli
[getattr(selfheal, name) for name in selfheal.__all__]
import selfheal.gym
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.endswith("selfheal.gym needs Gymnasium: pip install 'selfheal[rl]'\n")
