"""The example learns, and what it has learned can be run like any agent."""

from functools import partial
from runpy import run_path
from statistics import fmean

import pytest

import selfheal
from selfheal.gym import RestorationEnv
from tests.gym.plays import lines, play, wait
from tests.support import ROOT


@pytest.fixture(scope="module")
def example():
    return run_path(str(ROOT / "agents" / "learned.py"))


def mean_return(policy):
    env = RestorationEnv(max_steps=100)
    return fmean(sum(play(env, policy, seed=seed).rewards) for seed in range(20))


@pytest.mark.slow
def test_a_short_training_saves_most_of_the_cost_of_waiting(example):
    *_, weights = example["train"](generations=4, population=24, episodes=3)
    assert mean_return(partial(example["choose"], weights)) > 0.25 * mean_return(wait)


@pytest.mark.parametrize(
    ("case", "branch"),
    [("ieee33", "9-10"), pytest.param("vietnam190", "160-161", marks=pytest.mark.slow)],
)
def test_the_bundled_policy_plays_any_grid_and_beats_no_self_healing(example, case, branch):
    env = RestorationEnv(case, [{"at_s": 1, "branch": branch}])
    played = play(env, partial(example["choose"], example["WEIGHTS"]), seed=1)
    served, unhealed = (
        selfheal.run(env.scenario, controller=name, broker="none")
        for name in ("learned", "after_repair")
    )
    assert lines(served.events) == lines(env.events)
    assert served.summary.normal_at_end and not served.summary.audit
    assert sum(played.rewards) > env.return_of(unhealed)
