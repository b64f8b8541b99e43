"""What the benchmarks share. Each prints ratios of times taken in one run."""

import statistics
import time
from collections.abc import Callable


def median_s(
    work: Callable[[], object],
    repeats: int = 9,
    calls: int = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    """The time of one call, after one to warm up."""
    work()
    times = []
    for _ in range(repeats):
        started = clock()
        for _ in range(calls):
            work()
        times.append((clock() - started) / calls)
    return statistics.median(times)
