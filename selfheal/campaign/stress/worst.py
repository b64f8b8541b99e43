"""The worst runs of a stress campaign, and the places where faults leave most load unserved."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf
from statistics import median
from typing import NamedTuple

from selfheal.campaign.run_table import RunRow
from selfheal.campaign.stress.summary import CriticalElement, critical_elements

MOST_RANKED = 5  # by each measure


class Ranking(NamedTuple):
    measure: str  # a column of runs.csv
    heading: str
    unit: str
    decimals: int  # values that are equal to so many are a tie
    reason: str  # with {} for the figure


RANKINGS = (
    Ranking("restoration_s", "Slowest restoration", "s", 2, "restored after {}"),
    Ranking("unserved_kw", "Largest unserved load", "kW", 1, "{} unserved"),
    Ranking("energy_not_supplied_kwh", "Most energy lost", "kWh", 1, "{} not supplied"),
)


class WorstRun(NamedTuple):
    row: RunRow
    figure: str  # with its unit
    ties: tuple[int, ...]  # the other runs with that figure


def worst_runs(rows: Sequence[RunRow], ranking: Ranking) -> list[WorstRun]:
    """Of one variant's completed runs: the highest value, and the next that are above the median.

    Runs that tie mostly share their cause, so the one with the fewest faults stands for them.
    """
    values = {row.run: getattr(row, ranking.measure) for row in rows if not row.failed}
    measured = [row for row in rows if values.get(row.run) is not None]
    levels: dict[float, list[RunRow]] = defaultdict(list)
    for row in sorted(measured, key=lambda row: (-values[row.run], len(row.faults))):
        levels[round(values[row.run], ranking.decimals)].append(row)
    usual = round(median(values[row.run] for row in measured), ranking.decimals) if measured else 0
    return [
        WorstRun(
            first,
            f"{level:,.{ranking.decimals}f} {ranking.unit}",
            tuple(sorted(row.run for row in others)),
        )
        for place, (level, (first, *others)) in enumerate(list(levels.items())[:MOST_RANKED])
        if level > (usual if place else 0)
    ]


def reasons_to_save(rows: Sequence[RunRow]) -> dict[int, str]:
    """Each run that is among the worst by any measure, and why."""
    reasons = defaultdict(list)
    for ranking in RANKINGS:
        for each in worst_runs(rows, ranking):
            tie = f" (a tie with {len(each.ties):,} more)" if each.ties else ""
            reasons[each.row.run].append(ranking.reason.format(each.figure) + tie)
    return {run: "; ".join(words) for run, words in reasons.items()}


def by_unserved_load(rows: Sequence[RunRow]) -> list[CriticalElement]:
    """Each faulted place and stuck switch of one variant, by the mean unserved load of its runs.

    One whose runs all failed has no figure. It comes first, as it must not look harmless.
    """

    def order(each: CriticalElement) -> tuple[float, int]:
        return inf if each.mean_unserved_kw is None else each.mean_unserved_kw, each.runs

    return sorted(critical_elements(rows), key=order, reverse=True)


def most_often_failed(elements: Sequence[CriticalElement]) -> list[CriticalElement]:
    return sorted((each for each in elements if each.failed), key=lambda e: (-e.failed, e.runs))
