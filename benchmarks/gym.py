"""The cost of a step of the Gymnasium environment on ieee33, against one `runpp`.

Process time, in rounds that alternate with `runpp`. Each episode has 1-3 new faults.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial

import gymnasium
import numpy as np
import pandapower as pp
from pandapower.networks import case33bw

from benchmarks.timing import median_s
from selfheal.control.hosting.discovery import load_controller
from selfheal.gym import RestorationEnv

ROUNDS, STEPS = 5, 2000


def step_s(env: RestorationEnv, policy: Callable) -> tuple[float, float]:
    """Of whole episodes: a step alone, and with its share of the resets."""
    steps, stepping_s, resetting_s = 0, 0.0, 0.0
    while steps < STEPS:
        started_s = time.process_time()
        observation, _ = env.reset()
        resetting_s += time.process_time() - started_s
        is_over = False
        while not is_over:
            action = policy(observation, env.action_masks())
            started_s = time.process_time()
            observation, _, terminated, truncated, _ = env.step(action)
            stepping_s += time.process_time() - started_s
            steps, is_over = steps + 1, terminated or truncated
    return stepping_s / steps, (stepping_s + resetting_s) / steps


def main() -> None:
    rng, runpp = np.random.default_rng(0), partial(pp.runpp, case33bw())

    def masked(_, mask):
        return rng.choice(np.flatnonzero(mask))

    rows = (
        ("random, masked", masked, {}),
        ("random, unmasked", lambda _, mask: rng.integers(len(mask)), {}),
        ("`learned`", load_controller("learned").make().choose, {}),
        ("always wait", lambda *_: 0, {}),
        ("random, masked, `scada.measurements=false`", masked, {"scada.measurements": False}),
    )
    print("| policy | a step | `runpp` | ratio | with resets | target |")
    print("| --- | ---: | ---: | ---: | ---: | --- |")
    for name, policy, overrides in rows:
        env = gymnasium.make("selfheal/Restoration-v0", case="ieee33", overrides=overrides)
        env.reset(seed=0)
        rounds = []
        for _ in range(ROUNDS):
            runpp_s = median_s(runpp, repeats=11, clock=time.process_time)
            alone_s, whole_s = step_s(env, policy)
            rounds.append((alone_s, runpp_s, alone_s / runpp_s, whole_s / runpp_s))
        alone_s, runpp_s, ratio, with_resets = map(statistics.median, zip(*rounds, strict=True))
        print(
            f"| {name} | {alone_s * 1e3:.2f} ms | {runpp_s * 1e3:.0f} ms | {ratio:.3f} "
            f"| {with_resets:.3f} | at most 0.02 |"
        )


if __name__ == "__main__":
    main()
