"""Islands: what they add to a stress run, and 5,000 hostile runs of which none may fail.

`python -m benchmarks.islands FOLDER` also times a case with no unit against the checkout there.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import selfheal
from benchmarks.soak import FAILING, SWITCHES, network
from selfheal.grid import Case, Generator
from tests.islands.cases import HOUR_S
from tests.islands.storms import with_units
from tests.support import SELFHEAL

TIMED_RUNS, ROUNDS = 1000, 3
TWO_UNITS = (
    Generator(name="battery", bus="18", p_kw=0, grid_forming=True, p_max_kw=500, energy_kwh=1000),
    Generator(name="diesel", bus="30", p_kw=0, grid_forming=True, p_max_kw=600),
)
HOSTILE_RUNS = {
    "microgrid": 1000,
    "rbts2": 1500,
    "rural9": 1300,
    "town22": 900,
    "ieee33": 240,
    "oberrhein": 60,
}
PLACINGS = 6  # of random units on each network
DAY = [
    {
        "at_s": hour * HOUR_S,
        "load": 0.6 + 0.4 * (hour % 6) / 5,
        "generation": max(0, 1 - abs(hour - 9) / 6),
    }
    for hour in range(0, 24, 2)
]


def run_s(case: Path, checkout: Path) -> float:
    """Processor time, less that of starting. Random times keep any run from being reused."""

    def campaign_s(runs: int) -> float:
        options = f"--runs {runs} --faults 1-3 --window 1 --seed 1 --workers 1".split()
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [*SELFHEAL, "stress", str(case), *options]
        subprocess.run(command, cwd=checkout, capture_output=True, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    return (campaign_s(TIMED_RUNS + 10) - campaign_s(10)) / TIMED_RUNS


def ratio(case: Case, to: Case, checkout: Path = Path()) -> str:
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "a"), Path(folder, "b")
        for each, path in zip((case, to), paths, strict=True):
            selfheal.convert(each, path)
        pairs = [(run_s(paths[0], Path()), run_s(paths[1], checkout)) for _ in range(ROUNDS)]
    ratios = sorted(a / b for a, b in pairs)
    return f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def costs() -> None:
    ieee33, microgrid = selfheal.load_case("ieee33"), selfheal.load_case("microgrid")
    with_two = replace(ieee33, generators=ieee33.generators + TWO_UNITS)
    with_none = replace(microgrid, generators=microgrid.generators[:1])
    print(f"a stress run on ieee33, with two units over none: {ratio(with_two, ieee33)}")
    print(f"on microgrid, with its two units over none: {ratio(microgrid, with_none)}")
    for checkout in sys.argv[1:]:
        print(f"on ieee33 with none, over {checkout}: {ratio(ieee33, ieee33, Path(checkout))}")


def hostile(name: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for i in range(PLACINGS):
        remote = SWITCHES[i % len(SWITCHES)]
        if name in ("microgrid", "rural9", "town22"):
            case = selfheal.load_case(name)
        else:
            case = network(name, remote)
        case = case if name == "microgrid" else with_units(case, i)
        settings = FAILING | {"profile": DAY, "islands.rejoin": ("synchronised", "break")[i // 4]}
        storms = {"faults": "1-6", "window_s": 6 * HOUR_S, "bus_share": 0.1, "temporary_share": 0.2}
        runs = HOSTILE_RUNS[name] // PLACINGS + (i < HOSTILE_RUNS[name] % PLACINGS)
        for row in selfheal.stress(case, runs=runs, seed=i, overrides=settings, **storms).rows:
            counts.update(runs=1, failed=row.failed, out=bool(row.dark_at_end_kw))
            counts.update(islanded=bool(row.energy_served_by_islands_kwh))
            if row.failed:
                print(name, i, row.run, row.failure, row.cause, file=sys.stderr)
    return counts


def main() -> None:
    costs()
    print("| network | runs | with an island | failed | with load out at the end |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name in HOSTILE_RUNS:
        counts = hostile(name)
        cells = (f"{counts[key]:,}" for key in ("runs", "islanded", "failed", "out"))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
