"""Ten switches on all-manual Oberrhein: against the rule of thumb, and in reliability studies."""

import logging
import os
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

from pandapower.networks import mv_oberrhein

import selfheal
from selfheal import Case, Element

BUDGET, FAILURES_PER_KM_YEAR, CUSTOMERS = 10, 0.05, 100

T = TypeVar("T")


def rule_of_thumb(case: Case) -> list[str]:
    """The ties, and on each feeder the switch that comes nearest to halving its customers."""
    topology = case.topology
    supply, behind = topology.supply(topology.normal), defaultdict[str, int](int)
    on_feeder = defaultdict[str, dict[str, None]](dict)
    for bus in case.buses:
        path = supply.switches_to_source(Element("bus", bus.name))
        for name in path:
            behind[name] += bus.customers or 0
            if name in topology.manual_switches:
                on_feeder[path[-2]][name] = None  # the last is the source's own breaker
    middles = (
        min((abs(2 * behind[name] - behind[breaker]), name) for name in names)[1]
        for breaker, names in on_feeder.items()
    )
    return [*sorted(topology.normal), *middles]


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """In processor time, that of the worker included."""
    started_s = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - started_s


def main() -> None:
    logging.getLogger("selfheal").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        case = selfheal.load_case(mv_oberrhein(), remote=["none"])
    selfheal.reliability("rural9", exact=True)  # loads the kernels
    manual, study_s = timed(
        lambda: selfheal.reliability(
            case,
            exact=True,
            failures_per_km_year=FAILURES_PER_KM_YEAR,
            customers=CUSTOMERS,
            workers=1,
        )
    )
    placed, place_s = timed(lambda: selfheal.place(manual.case, BUDGET, workers=1))
    print(f"all manual: SAIDI {manual.summary.saidi_h.mean:.4f} h, in {study_s:.1f} s")
    for label, remote in (
        ("rule of thumb", rule_of_thumb(manual.case)),
        ("place", placed.switches),
    ):
        summary = selfheal.reliability(selfheal.load_case(manual.case, remote=remote), exact=True)
        print(f"{label}: {len(remote)} switches, SAIDI {summary.summary.saidi_h.mean:.4f} h")
    print(
        f"place reported {placed.after.saidi_h:.4f} h, after {placed.search.runs:,} runs in "
        f"{place_s:.1f} s: {place_s / study_s:.1f} reliability studies"
    )


if __name__ == "__main__":
    main()
