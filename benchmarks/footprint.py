"""The demo's memory, the cost of `--help`, and the cost of idle simulated time."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import selfheal
from benchmarks.timing import median_s

SELFHEAL = [sys.executable, "-m", "selfheal"]


def demo_peak_mb(environment: dict[str, str]) -> float:
    command = [*SELFHEAL, "run", "ieee33-double-fault", "--json"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("the demo failed")
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def ten_faults(span_s: float) -> None:
    faults = [{"at_s": 1 + i * span_s / 10, "branch": "2-19", "repair_s": 20} for i in range(10)]
    settings = {
        "grid.power_flow": "sweep",
        "controller.engine": "search",
        "controller.compute_s": 1,
    }
    selfheal.run({"case": "ieee33", "faults": faults}, overrides=settings, broker="none")


def main() -> None:
    # A child's peak includes its parent's size at the fork, so these come before any import.
    with tempfile.TemporaryDirectory() as empty:
        cold_mb = demo_peak_mb({"NUMBA_CACHE_DIR": empty})
    warm_mb = demo_peak_mb({})
    run = partial(subprocess.run, capture_output=True, check=True)
    help_s = median_s(lambda: run([*SELFHEAL, "--help"]), 5)
    pandas_s = median_s(lambda: run([sys.executable, "-c", "import pandas"]), 5)
    week_s, hour_s = (median_s(partial(ten_faults, span_s), 21) for span_s in (604_800, 3600))
    print("| work | measured | target |\n| --- | --- | --- |")
    print(f"| the demo's peak memory, compiling | {cold_mb:.0f} MB | under 600 MB |")
    print(f"| the same, compiled | {warm_mb:.0f} MB | under 600 MB |")
    print(
        f"| `selfheal --help` over importing pandas | {help_s / pandas_s:.2f} ({help_s:.2f} s) | |"
    )
    print(f"| ten faults in a week over ten in an hour | {week_s / hour_s:.2f} | about 1 |")


if __name__ == "__main__":
    main()
