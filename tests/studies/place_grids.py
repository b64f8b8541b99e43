"""What the tests of `place` share."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

from selfheal import load_case, reliability
from selfheal.campaign.execution.trial import TrialRunner
from tests.grids import random_case, small_case

# Remote switching takes no time, and all switching by hand one hour.
TEXTBOOK = {
    "switching.manual_step_s": 0,
    "switching.remote_s": 0.001,
    "scada.latency_s": 0,
    "controller.gather_s": 0,
    "controller.compute_s": 0,
}
INDEX = {"saidi": "saidi_h", "saifi": "saifi", "ens": "ens_mwh"}


@pytest.fixture
def in_process(monkeypatch):
    """Runs the trials in the test's own process, which saves the seconds that a worker needs."""

    @contextmanager
    def open_pool(job, expected_trials):
        runner = TrialRunner(job)
        yield lambda trials: ((trial, runner.run(trial)) for trial in trials)

    for module in ("campaign.reliability.study", "studies.placement.study"):
        monkeypatch.setattr(f"selfheal.{module}.open_pool", open_pool)


def chain(tie_a=None, name=str):
    """S-A-B-C, with a tie from C to the feeder S-D. Only S-A fails: once a year, for 4 hours.

    A, B and C have 100, 200 and 300 kW, and 10, 20 and 70 customers. Each line has a manual switch
    at its start, so the candidates are A-B@A, B-C@B and the tie C-D@C. At 10 kV, 1 A is 17.3 kW.
    """
    line = {"r_ohm": 0.1, "x_ohm": 0.1, "switch": "manual", "failures_per_year": 0, "repair_h": 4}
    a, b, c, d = map(name, "ABCD")
    lines = dict.fromkeys((f"S-{a}", f"{a}-{b}", f"{b}-{c}", f"S-{d}"), line)
    lines[f"S-{a}"] = line | {"failures_per_year": 1}
    lines[f"{c}-{d}"] = line | {"normally_open": True, "max_a": tie_a}
    loads = {a: (100, 10), b: (200, 20), c: (300, 70)}
    buses = {bus: {"p_kw": kw, "customers": count} for bus, (kw, count) in loads.items()}
    return small_case(lines, buses=buses)


def manual_grid(seed, buses, ties=3, rating=0.4):
    """Random, with a manual switch on each line, and ties too weak for a whole feeder."""
    case = random_case(seed, buses, ties=ties, plain=True)
    columns = {"switch": "manual", "switch_to": "none", "failures_per_year": 0.1}
    lines = (b.model_copy(update=columns | {"max_a": b.max_a * rating}) for b in case.branches)
    return replace(case, branches=tuple(lines))


def studied(case, remote, **options):
    """The indices that `reliability` gives with these switches remote, by the objectives' names."""
    summary = reliability(load_case(case, remote=remote), exact=True, **options).summary
    assert summary.failed == 0
    return {objective: getattr(summary, index).mean for objective, index in INDEX.items()}
