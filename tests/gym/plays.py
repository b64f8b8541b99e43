"""Policies, and whole episodes of them."""

from typing import NamedTuple

import numpy as np

import selfheal
from selfheal.events.log import to_line
from selfheal.gym import FEATURES, PolicyController


class Play(NamedTuple):
    actions: list
    views: list  # the observation and the mask before each action
    rewards: list
    infos: list
    truncated: bool

    def total(self, cost):
        return sum(info[cost] for info in self.infos)


def play(env, policy, **reset):
    observation, _ = env.reset(**reset)
    actions, views, rewards, infos = [], [], [], []
    while True:
        assert observation in env.observation_space
        views.append((observation, env.action_masks()))
        actions.append(policy(*views[-1]))
        observation, reward, terminated, truncated, info = env.step(actions[-1])
        rewards.append(reward)
        infos.append(info)
        if terminated or truncated:
            assert observation in env.observation_space
            return Play(actions, views, rewards, infos, truncated)


def wait(observation, mask):
    return 0


def masked(seed):
    rng = np.random.default_rng(seed)
    return lambda _, mask: rng.choice(np.flatnonzero(mask))


def unmasked(seed):
    rng = np.random.default_rng(seed)
    return lambda _, mask: rng.integers(len(mask))


def scripted(actions):
    """These, and then it waits."""
    left = iter(actions)
    return lambda *_: next(left, 0)


def working(env, *names):
    """None waits."""
    return scripted([0 if name is None else env.layout.switches.index(name) + 1 for name in names])


def column(observation, table, name):
    return observation[table][..., FEATURES[table].index(name)]


def flagged(env, observation, table, name):
    rows = np.flatnonzero(column(observation, table, name))
    return {getattr(env.layout, table)[row] for row in rows}


def allowed(env):
    return {env.layout.switches[row] for row in np.flatnonzero(env.action_masks()[1:])}


def same_views(first, second):
    return len(first) == len(second) and all(
        np.array_equal(a_mask, b_mask) and all(np.array_equal(a[key], b[key]) for key in a)
        for (a, a_mask), (b, b_mask) in zip(first, second, strict=True)
    )


def run_again(env, actions, broker="none"):
    """The same actions through `run`, and what the policy was shown there."""
    policy, views = scripted(actions), []

    def watched(observation, mask):
        views.append((observation, mask))
        return policy()

    return selfheal.run(env.scenario, controller=PolicyController(watched), broker=broker), views


def lines(events):
    return [to_line(event) for event in events]
