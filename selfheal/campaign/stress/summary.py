"""What the rows of a stress campaign add up to."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Literal, cast

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from selfheal.campaign.design import SettingSweep, StressDesign, Variant
from selfheal.campaign.run_table import FailureKind, RunRow
from selfheal.campaign.statistics import (
    Distribution,
    Estimate,
    FrozenModel,
    Interval,
    is_blank,
    share_interval,
)
from selfheal.formats import FORMAT
from selfheal.results.resilience import Resilience

_FORMAT_1_MEASURES = (
    "restoration_s",
    "unserved_kw",
    "weighted_unserved_pct",
    "energy_not_supplied_kwh",
    "operations",
)
MEASURES = (*_FORMAT_1_MEASURES, "full_restoration_s", *Resilience.model_fields)  # one value a run
ISLAND_MEASURE = "energy_served_by_islands_kwh"  # besides, in a case with a grid-forming unit
INCIDENT_MEASURES = ("incident_restoration_s", "incident_full_restoration_s")
_UNTIL_THE_END = ("energy_not_supplied_kwh", "area_kwh")  # of load that never comes back
MOST_CRITICAL = 10  # of places, and of switches


class CriticalElement(FrozenModel):
    """A place that was faulted, or a switch that stuck, in `runs` runs, of which `bad` were bad."""

    kind: Literal["branch", "bus", "switch"]
    name: str
    runs: int
    bad: int
    failed: int
    mean_unserved_kw: float | None


class Outcomes(FrozenModel):
    """One variant's runs. Each is failed, restored, without a pick-up or without an outage."""

    variant: str
    controller: str
    runs: int
    failed: int  # these are in no distribution
    restored: int  # only these have a restoration time
    no_pickup: int
    no_outage: int
    failed_share_ci95: Interval
    failures: dict[FailureKind, int]
    several_incidents: int
    partly_no_pickup: int  # restored runs with another incident that had no pick-up
    dark_at_end: int  # runs whose energy not supplied is cut short, as load never came back
    restoration_s: Distribution  # over runs: each one's slowest incident
    unserved_kw: Distribution
    weighted_unserved_pct: Distribution
    energy_not_supplied_kwh: Distribution
    operations: Distribution
    bad: int  # failed, or in the worst tenth by unserved load or restoration time
    culprits: tuple[CriticalElement, ...]
    # The rest is None in a campaign that was saved before it was measured.
    # Over runs, from the first interruption, so these times hold the gaps between incidents.
    full_restoration_s: Distribution | None = None
    depth_kw: Distribution | None = None
    depth_customers: Distribution | None = None
    restored_50_s: Distribution | None = None
    restored_90_s: Distribution | None = None
    restored_100_s: Distribution | None = None
    area_kwh: Distribution | None = None
    # Over the `incidents` of the runs that did not fail, each from its own start.
    incidents: int | None = None
    incident_restoration_s: Distribution | None = None
    incident_full_restoration_s: Distribution | None = None
    energy_served_by_islands_kwh: Distribution | None = Field(default=None, exclude_if=is_blank)

    @field_validator(*_FORMAT_1_MEASURES)
    @classmethod
    def _with_share(cls, spread: Distribution, info: ValidationInfo) -> Distribution:
        """Format 1 did not save it."""
        return spread.covering(spread.n, info.data.get("runs", 0))


class Difference(Estimate):
    """The variant minus the baseline, over the runs in which both have a value."""

    pairs: int
    lower: int
    higher: int


class Comparison(Outcomes):
    differences: dict[str, Difference]  # by measure


class SavedRun(FrozenModel):
    run: int  # or year
    variant: str
    why: str
    failed: bool
    file: str  # from the campaign's folder
    options: str  # what `selfheal run FILE` needs besides, if anything


class CampaignSummary(Outcomes):
    """The baseline's outcomes, and the other variants' beside them."""

    format: int = FORMAT
    case: str
    seed: int
    complete: bool  # False for a folder that waits for `resume`
    comparisons: tuple[Comparison, ...]
    saved: tuple[SavedRun, ...] = ()
    warnings: tuple[str, ...] = ()  # about its input
    wall_s: float | None = None
    sweep: SettingSweep | None = None

    def swept(self) -> list[tuple[float | str, Comparison]]:
        """Each value of the sweep, if there is one, and its variant."""
        if self.sweep is None:
            return []
        by_name = {each.variant: each for each in self.comparisons}
        return list(
            zip(self.sweep.values, map(by_name.__getitem__, self.sweep.variants), strict=True)
        )


def summarise(design: StressDesign, rows: Sequence[RunRow]) -> CampaignSummary:
    sampled, count = design.sampling.every is None, len(design.variants)
    baseline = rows[::count]
    is_outdated = any(row.is_outdated for row in rows)
    measures = _FORMAT_1_MEASURES if is_outdated else MEASURES
    if any(row.energy_served_by_islands_kwh is not None for row in rows):
        measures = (*measures, ISLAND_MEASURE)

    def outcomes(i: int) -> dict[str, Any]:
        own = rows[i::count]
        by_run = {measure: _over_runs(own, measure, sampled) for measure in measures}
        return (
            _counts(design.variants[i], own, sampled)
            | by_run
            | ({} if is_outdated else _by_incident(own))
        )

    comparisons = (
        Comparison(
            **outcomes(i),
            differences={m: _difference(baseline, rows[i::count], m, sampled) for m in measures},
        )
        for i in range(1, count)
    )
    return CampaignSummary(
        **outcomes(0),
        case=design.case,
        seed=design.seed,
        complete=len(baseline) == design.sampling.runs,
        comparisons=tuple(comparisons),
        sweep=design.sweep,
    )


def critical_elements(rows: Sequence[RunRow]) -> list[CriticalElement]:
    """The critical elements: each place and switch of one variant's rows, most often bad first."""
    bad = _bad_runs(rows)
    involved: dict[str, list[RunRow]] = defaultdict(list)
    for row in rows:
        for label in (*row.faults, *(f"switch:{name}" for name in row.stuck)):
            involved[label].append(row)
    found = (
        CriticalElement(
            kind=cast(Any, label.partition(":")[0]),
            name=label.partition(":")[2],
            runs=len(runs),
            bad=sum(row.run in bad for row in runs),
            failed=sum(row.failed for row in runs),
            mean_unserved_kw=Estimate.of(_values(runs, "unserved_kw"), sampled=False).mean,
        )
        for label, runs in involved.items()
    )
    return sorted(found, key=lambda each: (-each.bad, each.runs, -(each.mean_unserved_kw or 0)))


def _counts(variant: Variant, rows: Sequence[RunRow], sampled: bool) -> dict[str, Any]:
    completed = [row for row in rows if not row.failed]
    timed = [row for row in completed if row.restoration_s is not None]
    no_pickup = sum(
        row.restoration_s is None and bool(row.incidents_without_pickup) for row in completed
    )
    failed = len(rows) - len(completed)
    return {
        "variant": variant.name,
        "controller": variant.controller,
        "runs": len(rows),
        "failed": failed,
        "restored": len(timed),
        "no_pickup": no_pickup,
        "no_outage": len(completed) - len(timed) - no_pickup,
        "failed_share_ci95": share_interval(failed, len(rows)) if sampled else (None, None),
        "failures": dict(Counter(row.failure for row in rows if row.failed).most_common()),
        "several_incidents": sum((row.incidents or 0) > 1 for row in completed),
        "partly_no_pickup": sum(bool(row.incidents_without_pickup) for row in timed),
        "dark_at_end": sum(bool(row.dark_at_end_kw) for row in completed),
        "bad": len(_bad_runs(rows)),
        "culprits": tuple(_leading(critical_elements(rows))),
    }


def _over_runs(rows: Sequence[RunRow], measure: str, sampled: bool) -> Distribution:
    values = _values(rows, measure)
    return Distribution.of(values, sampled=sampled).covering(len(values), len(rows))


def _by_incident(rows: Sequence[RunRow]) -> dict[str, Any]:
    """With no intervals, which would take the incidents of one run to be independent."""
    completed = [row for row in rows if not row.failed]
    fields: dict[str, Any] = {"incidents": sum(row.incidents or 0 for row in completed)}
    for measure in INCIDENT_MEASURES:
        by_run = [[s for s in getattr(row, measure) if s is not None] for row in completed]
        spread = Distribution.of(list(chain.from_iterable(by_run)), sampled=False)
        spread = spread.model_copy(update={"average": Estimate(mean=spread.average.mean)})
        fields[measure] = spread.covering(sum(map(bool, by_run)), len(rows))
    return fields


def _value(row: RunRow, measure: str) -> float | None:
    return None if row.failed else cast(float | None, getattr(row, measure))


def _values(rows: Sequence[RunRow], measure: str) -> list[float]:
    return [value for row in rows if (value := _value(row, measure)) is not None]


def _bad_runs(rows: Sequence[RunRow]) -> set[int]:
    bad = {row.run for row in rows if row.failed}
    for measure in ("unserved_kw", "restoration_s"):
        if values := _values(rows, measure):
            median, worst_tenth = np.quantile(values, (0.5, 0.9))
            for row in rows:
                value = _value(row, measure)
                # Where most runs tie, being one of them is not bad.
                if value is not None and value >= worst_tenth and value > median:
                    bad.add(row.run)
    return bad


def _leading(found: Sequence[CriticalElement]) -> Iterator[CriticalElement]:
    for switches in (False, True):
        alike = [each for each in found if each.bad and (each.kind == "switch") == switches]
        yield from alike[:MOST_CRITICAL]


def _drawn_out(row: RunRow) -> bool:
    """An island and its recharging make a run longer, so load that stays out counts for longer."""
    return bool(row.dark_at_end_kw and row.energy_served_by_islands_kwh)


def _difference(
    baseline: Sequence[RunRow], rows: Sequence[RunRow], measure: str, sampled: bool
) -> Difference:
    runs = zip(baseline, rows, strict=True)
    fair = (pair for pair in runs if not (measure in _UNTIL_THE_END and any(map(_drawn_out, pair))))
    pairs = ((_value(a, measure), _value(b, measure)) for a, b in fair)
    changes = [round(b - a, 9) for a, b in pairs if a is not None and b is not None]
    return Difference(
        **dict(Estimate.of(changes, sampled=sampled)),
        pairs=len(changes),
        lower=sum(change < 0 for change in changes),
        higher=sum(change > 0 for change in changes),
    )
