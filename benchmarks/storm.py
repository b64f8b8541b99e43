"""Storms on a ring of tied feeders, through the last repair, by CPU time."""

import resource
import sys
import time
from random import Random

import selfheal
from benchmarks.large_grid import SETTINGS
from benchmarks.synthetic import tied_feeders
from selfheal.campaign.execution.trial import warm_up
from selfheal.grid import Case

WINDOW_S = 600
FAULTS_PER_CREW = 10
SEEDS = range(5)


def storm(case: Case, faults: int, seed: int) -> selfheal.RunResult:
    rng = Random(seed)
    lines = rng.sample([branch for branch in case.branches if not branch.normally_open], faults)
    rows = [{"branch": line.name, "at_s": round(rng.uniform(1, WINDOW_S), 3)} for line in lines]
    crews = {"crews.count": max(faults // FAULTS_PER_CREW, 1), "controller.select": "load"}
    return selfheal.run({"case": case, "faults": rows}, overrides=SETTINGS | crews, broker="none")


def storm_s(buses: int, faults: int, seed: int) -> float:
    """On a new case, so that no run gains from what another has solved."""
    case, started_s = tied_feeders(buses), time.process_time()
    summary = storm(case, faults, seed).summary
    spent_s = time.process_time() - started_s
    assert not summary.audit
    assert not summary.dark_at_end_kw
    return spent_s


def main() -> None:
    warm_up()
    storm_s(2000, 2, 0)  # so that no storm is charged with the imports
    print("| storm | measured | target |\n| --- | --- | --- |")
    times_s = [[storm_s(2000, faults, seed) for faults in (10, 100)] for seed in SEEDS]
    few_s, many_s = (sum(each) / len(SEEDS) for each in zip(*times_s, strict=True))
    measured = f"{many_s:.1f} s against {few_s:.2f} s: {many_s / few_s:.1f} times"
    print(f"| 100 faults on 2,000 buses, against 10 | {measured} | at most 25 |", flush=True)
    if "--small" not in sys.argv:
        large_s = storm_s(100_000, 1000, 0)
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"| 1,000 faults on 100,000 buses | {large_s:.0f} s, {peak_gb:.1f} GB | a minute |")


if __name__ == "__main__":
    main()
