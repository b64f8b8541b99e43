"""The IEEE 9500-node feeder, beside OpenDSS. Give its master file, or have ../shared in place."""

import logging
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import selfheal
from benchmarks.timing import median_s
from selfheal.campaign.execution.trial import warm_up
from selfheal.grid import Case, State
from selfheal.powerflow.backends.unbalanced.controls import Positions
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions

MASTER = Path(__file__).parents[2] / "shared/data/feeders/ieee9500/Master-unbal-initial-config.dss"
FAULT = "ln5744342-1"
SETTINGS = {"controller.engine": "search", "controller.compute_s": 1}


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def switching_s(case: Case, master: Path) -> tuple[float, float, float]:
    """Medians over closed switches, each opened from the normal state.

    OpenDSS at its own default tolerance and held taps; ours at held taps; ours with its controls.
    """
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    dss(f'redirect "{master}"')
    topology, backend = case.topology, NetworkModel.of(case.topology).unbalanced
    for name in topology.normal:
        dss(f"disable line.{name}")
    dss("solve\nset controlmode=off")
    normal, conditions = topology.normal, Conditions()
    settled = backend.solve(normal, conditions).phases
    at = Positions(settled.taps, settled.steps_on)
    states, theirs_s = [], []
    for name in [s.name for s in topology.switches.values() if s.branch and s.name not in normal]:
        # A switch that cuts off a substation would leave little for us to solve.
        if topology.supply(normal | {name}).unserved_kw > 0.1 * sum(topology.demand.kw):
            continue
        dss(f"open line.{name} 1")
        solve_s = seconds(dss.Solution.Solve)
        if is_solved := dss.Solution.Converged():
            states.append(normal | {name})
            theirs_s.append(solve_s)
        dss(f"close line.{name} 1\n{'' if is_solved else 'init'}\nsolve")

    def ours_s(solve: Callable[[State], object]) -> float:
        times_s = []
        for state in states:
            solve(normal)
            times_s.append(seconds(partial(solve, state)))
        return statistics.median(times_s)

    held_s = ours_s(lambda state: backend.solve_at(state, conditions, at))
    free_s = ours_s(lambda state: backend.solve(state, conditions))
    return statistics.median(theirs_s), held_s, free_s


def afresh(case: Case, work: Callable[[Case], object]) -> tuple[float, float]:
    """The time to build a case's model, and then that of the work with nothing remembered."""
    fresh = Case(**case.__getstate__())
    built_s = seconds(
        lambda: NetworkModel.of(fresh.topology).solve(fresh.topology.normal, Conditions())
    )
    return built_s, seconds(lambda: work(fresh))


def whole_run(case: object) -> None:
    scenario = {"case": case, "faults": [{"at_s": 1, "branch": FAULT}]}
    summary = selfheal.run(scenario, overrides=SETTINGS, broker="none").summary
    assert round(summary.incidents[0].unserved_kw, 1) == 133.1 and summary.normal_at_end


def front(case: Case) -> None:
    result = selfheal.plan(case, FAULT)
    assert result.complete and round(result.front[-1].unserved_kw, 1) == 133.1


def main() -> None:
    logging.disable(logging.WARNING)
    if sys.argv[1:2] == ["run"]:
        return whole_run(sys.argv[2])
    master = Path(sys.argv[1] if sys.argv[1:] else MASTER).resolve()
    if not master.is_file():
        return print(f"skipped: there is no {master.name}; see docs/performance.md")
    command = [sys.executable, "-m", "benchmarks.three_phase", "run", str(master)]
    subprocess.run(command, check=True)  # first, since a child's peak includes its parent's size
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    read_s, case = median_s(lambda: selfheal.load_case(master), 1), selfheal.load_case(master)
    warm_up(case)
    solve_s, held_s, free_s = switching_s(case, master)
    print("| on ieee9500 | time | against OpenDSS | target |\n| --- | ---: | --- | --- |")
    print(f"| OpenDSS's warm solve after a switch has moved | {solve_s * 1e3:.1f} ms | | |")
    for what, own_s, target in (("taps held", held_s, "5; aim 30"), ("with controls", free_s, "")):
        faster = f"{solve_s / own_s:.1f} times faster"
        print(f"| our power flow, {what} | {own_s * 1e3:.2f} ms | {faster} | {target} |")
    for what, work, target in (("the whole front", front, "100"), ("the whole run", whole_run, "")):
        afresh(case, work)  # which loads its code
        built_s, own_s = map(
            statistics.median, zip(*(afresh(case, work) for _ in range(3)), strict=True)
        )
        print(f"| {what} | {own_s:.2f} s | {own_s / solve_s:.0f} solves | {target} |")
    for what, own_s in (("building the model, once", built_s), ("reading the files", read_s)):
        print(f"| {what} | {own_s:.2f} s | {own_s / solve_s:.0f} solves | |")
    print(f"| peak memory of the run, from the files | {peak_mb:.0f} MB | | under 1 GB |")
    return None


if __name__ == "__main__":
    main()
