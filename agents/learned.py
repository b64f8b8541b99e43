"""A policy learned in the Gymnasium environment; it needs the extra `rl`.

It gives each sensible switch a score that is linear in a few traits, and works the best if that is
above 0. The weights are the same for all switches, so it plays any grid. Run this file to learn
them again from zero, by the cross-entropy method.
"""

import sys
from functools import partial

import numpy as np

import selfheal
from selfheal.gym import FEATURES, PolicyController, RestorationEnv

WEIGHTS = np.array(
    [
        [3.4, 1.16, 3.41, 2.36, 0.75, -3.14, 3.11, 3.57, 1.39],
        [-5.61, -0.55, -2.94, -2.01, 3.65, -5.23, 2.31, -6.63, -0.06],
        [-1.63, 0.39, 6.74, -2.55, -2.38, -6.29, 3.08, 1.1, 2.37],
        [6.04, -1.61, 1.78, -1.83, -1.98, 1.03, -0.72, -0.24, 3.99],
    ]
)

GENERATIONS, POPULATION, ELITE, EPISODES = 30, 48, 8, 8
TRAINING_STEPS = 40  # an untrained policy may switch without end
HELD_OUT = range(200)  # seeds; those for training are higher


def choose(weights, observation, mask):
    """A row of weights for each kind of move: open or close, towards normal or away from it."""
    switch = dict(zip(FEATURES["switches"], observation["switches"].T, strict=True))
    has_faults = observation["grid"][FEATURES["grid"].index("faults")] > 0
    one, gain = np.ones_like(switch["gain"]), np.abs(switch["gain"])
    traits = [one, one * has_faults, switch["isolates"], switch["live"], switch["worked"]]
    traits += [switch["tripped"], switch["manual"], gain > 0, np.sqrt(gain) * 3]
    kinds = (2 * switch["closed"] + switch["normally_open"]).astype(int)
    scores = (weights[kinds] * np.transpose(traits)).sum(axis=1)
    return int(np.where(mask, np.append(0, scores), -np.inf).argmax())


class Learned(PolicyController):
    def choose(self, observation, mask):
        return choose(WEIGHTS, observation, mask)


def episode_return(env, policy, seed):
    observation, _ = env.reset(seed=int(seed))
    total, is_over = 0.0, False
    while not is_over:
        action = policy(observation, env.action_masks())
        observation, reward, terminated, truncated, _ = env.step(action)
        total, is_over = total + reward, terminated or truncated
    return total


def train(generations=GENERATIONS, population=POPULATION, episodes=EPISODES, seed=0):
    """Yields the weights after each generation."""
    env, rng = (
        RestorationEnv("ieee33", "1-3", max_steps=TRAINING_STEPS),
        np.random.default_rng(seed),
    )
    mean, spread = np.zeros_like(WEIGHTS), np.ones_like(WEIGHTS)
    for generation in range(generations):
        seeds = rng.integers(len(HELD_OUT), 2**31, episodes)  # the same for all, to compare fairly
        candidates = rng.normal(mean, spread, (population, *mean.shape))
        returns = [
            sum(episode_return(env, partial(choose, each), s) for s in seeds) for each in candidates
        ]
        elite = candidates[np.argsort(returns)[-ELITE:]]
        mean = elite.mean(axis=0)
        spread = elite.std(axis=0) + 0.3 * (1 - generation / generations)
        yield mean.round(2)


def main(generations):
    for number, latest in enumerate(train(generations), start=1):
        print(f"generation {number} of {generations}", end="\r", file=sys.stderr)
        weights = latest
    print(f"WEIGHTS = np.array({weights.tolist()})")
    print(f"The mean return on {len(HELD_OUT)} held-out seeds:")
    env, rng = RestorationEnv("ieee33", "1-3"), np.random.default_rng(0)
    policies = {
        "random, masked": lambda _, mask: rng.choice(np.flatnonzero(mask)),
        "before: all weights 0, so it always waits": partial(choose, np.zeros_like(weights)),
        "after": partial(choose, weights),
    }
    for name, policy in policies.items():
        print(f"{np.mean([episode_return(env, policy, seed) for seed in HELD_OUT]):9.2f}  {name}")
    for name in ("after_repair", "rule_based", "builtin"):
        returns = []
        for seed in HELD_OUT:
            env.reset(seed=seed)
            returns.append(
                env.return_of(selfheal.run(env.scenario, controller=name, broker="none"))
            )
        print(f"{np.mean(returns):9.2f}  {name}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else GENERATIONS)
