"""Where trials are run: in one worker process, or in many under Dask."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import TypeAlias

import cloudpickle  # type: ignore[import-untyped]

from selfheal.campaign.execution.trial import Job, Outcome, Trial, warm_up
from selfheal.campaign.execution.worker import WorkerProcess
from selfheal.control.hosting.discovery import is_external
from selfheal.errors import InputError
from selfheal.scada.address import parse_broker

log = logging.getLogger(__name__)

BATCH = 32
TRIALS_A_WORKER = 200  # fewer do not repay the start of another process

OnProgress: TypeAlias = Callable[[int, int, int], object]  # samples done, in all, and failed
Pool: TypeAlias = Callable[[Iterable[Trial]], Iterator[tuple[Trial, Outcome]]]
"""Runs trials, taking them as it needs them, and gives their outcomes in the same order."""


@contextmanager
def open_pool(job: Job, expected_trials: float) -> Iterator[Pool]:
    """Leaving it, even by Ctrl-C, ends every process that it started."""
    packed, workers = _pack(job), _count_workers(job, expected_trials)
    timeout_s, scheduler = job.execution.run_timeout_s, job.execution.scheduler
    if scheduler is None and workers > 1:
        for case in job.cases:
            warm_up(case)  # or every worker would compile the kernels for itself
    if workers == 1 and scheduler is None:
        with closing(WorkerProcess(packed, timeout_s)) as worker:
            yield partial(_run_in_batches, worker)
    else:
        from selfheal.campaign.execution.cluster import open_cluster

        with open_cluster(packed, timeout_s, workers, scheduler) as cluster:
            yield cluster.run


def _count_workers(job: Job, trials: float) -> int:
    asked, address = job.execution.workers, parse_broker(job.execution.broker)
    on_own_port = address is not None and address.scheme == "embedded" and address.port
    if on_own_port or any(is_external(variant.controller) for variant in job.variants):
        if (asked or 1) > 1:
            log.warning("one worker simulates all runs, as they share one controller or one port")
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(asked or max(1, min(cores or 1, trials // TRIALS_A_WORKER)))


def _pack(job: Job) -> bytes:
    """A class from a script or a notebook travels with its code."""
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise InputError(
            f"`controller`: it cannot be sent to a worker ({error}); pass its class or its file"
        ) from None


def _run_in_batches(
    worker: WorkerProcess, trials: Iterable[Trial]
) -> Iterator[tuple[Trial, Outcome]]:
    trials = iter(trials)
    while batch := list(islice(trials, BATCH)):
        yield from zip(batch, worker.run(batch), strict=True)
