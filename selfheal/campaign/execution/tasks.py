"""A study's numbered tasks on one case: in this process, or on the campaign's workers."""

from collections.abc import Callable, Iterator
from importlib.metadata import version
from math import inf
from time import perf_counter
from typing import TypeVar

from selfheal.campaign.execution.pool import TRIALS_A_WORKER, OnProgress, open_pool
from selfheal.campaign.execution.trial import Execution, Job, Trial, warm_up
from selfheal.errors import SelfhealError
from selfheal.grid import Case

TRIED_HERE_S = 3  # before the time of the rest is estimated
WORKER_S = 10  # less work does not repay the start of another process

T = TypeVar("T")


def run_tasks(
    case: Case,
    task: Callable[[Case, int], T],
    count: int,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: OnProgress | None = None,
) -> list[T]:
    """`task(case, i)` for each i below `count`. It is pickled once for each worker."""
    done: list[T] = []
    for value in _values(case, task, count, workers, scheduler):
        done.append(value)
        if on_progress:
            on_progress(len(done), count, 0)
    return done


def _values(
    case: Case,
    task: Callable[[Case, int], T],
    count: int,
    workers: int | None,
    scheduler: str | None,
) -> Iterator[T]:
    first, left_s = 0, 0.0
    if scheduler is None and workers in (None, 1):
        warm_up(case)
        started_s = perf_counter()
        while first < count and (workers == 1 or left_s < 2 * WORKER_S):
            yield task(case, first)
            first += 1
            if (spent_s := perf_counter() - started_s) > TRIED_HERE_S:
                left_s = spent_s / first * (count - first)
    if first == count:
        return
    execution = Execution("none", "default", inf, inf, workers, scheduler)
    job = Job(version("selfheal"), case, (), execution, task=task)
    with open_pool(job, TRIALS_A_WORKER * left_s / WORKER_S) as pool:
        for _, outcome in pool(Trial(i, 0, (), 0) for i in range(first, count)):
            if outcome.failure:
                raise SelfhealError(f"a worker has failed: {outcome.cause}")
            yield outcome.value
