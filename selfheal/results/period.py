"""A run of many faults as a whole: its period, its indices, and the spread of its times."""

from collections.abc import Iterable
from datetime import date
from math import fsum
from typing import NamedTuple, Self

import numpy as np

from selfheal.results.fault_table import date_at
from selfheal.results.summary import Summary
from selfheal.scenario import Scenario


class LogPeriod(NamedTuple):
    """From the first fault to the last fault or recorded end. It is the same for every variant."""

    from_s: float
    to_s: float
    first_day: date | None
    last_day: date | None


def period_of(scenario: Scenario) -> LogPeriod:
    times_s = [t_s for f in scenario.faults for t_s in (f.at_s, f.end_s) if t_s is not None]
    from_s, to_s, epoch = min(times_s, default=0), max(times_s, default=0), scenario.epoch
    if epoch is None:
        return LogPeriod(from_s, to_s, None, None)
    return LogPeriod(from_s, to_s, date_at(epoch, from_s).date(), date_at(epoch, to_s).date())


class PeriodIndices(NamedTuple):
    """IEEE 1366, for the period and not scaled to a year. All are None with no customers.

    Bus i has N_i customers, and n_i sustained interruptions (over five minutes) that last U_i hours
    in all. With N = sum N_i over the whole case:

        SAIFI = sum(N_i n_i) / N      SAIDI = sum(N_i U_i) / N      CAIDI = SAIDI / SAIFI

    MAIFI is as SAIFI for the momentary ones, and MAIFI_E counts a reclosing sequence once.
    """

    saifi: float | None = None
    saidi_h: float | None = None
    caidi_h: float | None = None  # None with no sustained interruption
    maifi: float | None = None
    maifi_e: float | None = None
    customers_served: int | None = None


def indices_of(scenario: Scenario, summary: Summary) -> PeriodIndices:
    customers = {bus.name: bus.customers or 0 for bus in scenario.case.buses}
    served = sum(customers.values())
    if not served:
        return PeriodIndices()

    def mean(figure: str) -> float:
        return fsum(customers[each.bus] * getattr(each, figure) for each in summary.buses) / served

    saifi, saidi_h = mean("sustained"), mean("sustained_s") / 3600
    caidi_h = saidi_h / saifi if saifi else None
    return PeriodIndices(
        saifi, saidi_h, caidi_h, mean("momentary"), mean("momentary_events"), served
    )


class TimeSpread(NamedTuple):
    """One of the two times, over the `n` incidents that have it."""

    n: int
    share: float | None = None  # of all incidents
    p50: float | None = None
    p90: float | None = None
    p95: float | None = None
    max: float | None = None

    @classmethod
    def of(cls, times_s: Iterable[float | None]) -> Self:
        every = list(times_s)
        known = sorted(each for each in every if each is not None)
        if not known:
            return cls(0, 0 if every else None)
        p50, p90, p95 = (round(each, 6) for each in np.quantile(known, (0.5, 0.9, 0.95)).tolist())
        return cls(len(known), len(known) / len(every), p50, p90, p95, known[-1])


def spreads_of(summary: Summary) -> dict[str, TimeSpread]:
    return {
        name: TimeSpread.of(getattr(each, name) for each in summary.incidents)
        for name in ("restoration_s", "full_restoration_s")
    }


def period_figures(scenario: Scenario, summary: Summary) -> dict[str, float | None]:
    """The row of one variant in a comparison."""
    totals = ["customers_sustained", "customer_minutes", "energy_not_supplied_kwh"]
    totals += ["energy_served_by_islands_kwh"]
    return {
        **indices_of(scenario, summary)._asdict(),
        "incidents": len(summary.incidents),
        **{name: getattr(summary, name) for name in totals},
        **{
            f"{name}_{figure}": value
            for name, spread in spreads_of(summary).items()
            for figure, value in spread._asdict().items()
        },
    }
