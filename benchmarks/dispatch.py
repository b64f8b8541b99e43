"""The order of repairs: each policy's gap to brute force, and the time that `optimal` takes."""

import statistics
import time
from random import Random
from unittest.mock import patch

from benchmarks.synthetic import tied_feeders
from selfheal.scenario import Fault, Scenario, make_settings
from selfheal.sim.crews.dispatcher import Dispatcher
from selfheal.sim.simulation import Simulation
from tests.sim.storms import Storm

STORMS, FAULTS = 100, 6
POLICIES = ("optimal", "load", "fifo")


def print_gaps() -> None:
    print(f"| crews | ties | travel | {' | '.join(POLICIES)} |\n" + "| --- " * 6 + "|")
    for crews, ties, speed_kmh in ((1, 0, 0), (1, 2, 0), (2, 0, 0), (2, 2, 30), (3, 2, 30)):
        storms = (
            Storm(seed, FAULTS, crews=crews, ties=ties, speed_kmh=speed_kmh or None)
            for seed in range(STORMS)
        )
        by_policy = zip(*(storm.gap(*POLICIES) for storm in storms), strict=True)
        cells = (f"{statistics.mean(gaps):.2%}, {max(gaps):.1%}" for gaps in by_policy)
        print(f"| {crews} | {ties} | {'yes' if speed_kmh else 'no'} | {' | '.join(cells)} |")


def schedule_times_s(buses: int, faults: int, crews: int) -> list[float]:
    """Of each new schedule, in a storm of ten minutes with no controller."""
    case, rng = tied_feeders(buses), Random(1)
    struck = rng.sample([branch for branch in case.branches if not branch.normally_open], faults)
    # In ten gusts. With no controller, a feeder's later faults stay hidden.
    storm = tuple(
        Fault(at_s=1 + 60 * (10 * i // faults), branch=b.name, repair_s=rng.uniform(1800, 21600))
        for i, b in enumerate(struck)
    )
    quick = {"grid.power_flow": "sweep", "scada.measurements": False, "crews.count": crews}
    simulation, times_s = Simulation(Scenario(case, storm, make_settings(quick))), []
    new_schedule = Dispatcher._new_schedule

    def timed(dispatcher: Dispatcher) -> object:
        started = time.process_time()
        schedule = new_schedule(dispatcher)
        times_s.append(time.process_time() - started)
        return schedule

    with patch.object(Dispatcher, "_new_schedule", timed):
        while simulation.advance():
            simulation.submit(None)
    return times_s


def print_times() -> None:
    print("| buses | faults | crews | schedules | mean | all |\n" + "| --- " * 6 + "|")
    for row in ((2000, 100, 1), (2000, 100, 10), (100_000, 1000, 1), (100_000, 1000, 100)):
        times_s = schedule_times_s(*row)
        mean = f"{1000 * statistics.mean(times_s):.1f} ms"
        cells = (*(f"{n:,}" for n in (*row, len(times_s))), mean, f"{sum(times_s):.2f} s")
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    print_gaps()
    print_times()
