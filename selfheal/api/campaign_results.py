"""A finished campaign of either kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from selfheal.api import frame
from selfheal.campaign.design import Design
from selfheal.campaign.folder import ReliabilityStudy, StressCampaign, read_campaign
from selfheal.campaign.reliability.indices import numbered
from selfheal.campaign.run_table import RunRow, YearRow, column_names
from selfheal.campaign.statistics import Estimate
from selfheal.campaign.stress.sampling import Sampler
from selfheal.campaign.stress.summary import (
    INCIDENT_MEASURES,
    ISLAND_MEASURE,
    MEASURES,
    CriticalElement,
    Difference,
    critical_elements,
)
from selfheal.errors import InputError
from selfheal.runner.comparison import BASELINE
from selfheal.scenario import Scenario, Settings

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture


_FIGURES = {name: attrgetter(name) for name in ("p50", "p95", "p99", "max", "share")}
_FIGURES["mean"] = attrgetter("average.mean")


class _EitherResult:
    design: Design

    @property
    def settings(self) -> Settings:
        """Those of the first variant: the baseline, or the scheme with self-healing."""
        return self.design.variants[0].settings

    def _repr_html_(self: Any) -> str:
        from selfheal.report.pages import show_page

        return show_page(self)


@dataclass(frozen=True, repr=False)
class CampaignResult(StressCampaign, _EitherResult):
    """A stress campaign: its `case`, `design`, `rows` and `summary`, and tables and plots."""

    @property
    def runs(self) -> pd.DataFrame:
        """The table of runs.csv."""
        return _table(self.rows, column_names(RunRow, self.case))

    @property
    def culprits(self) -> pd.DataFrame:
        """The critical elements: each faulted place and stuck switch, and its bad runs."""
        found = critical_elements(self.rows[:: len(self.design.variants)])
        return frame([dict(each) for each in found], list(CriticalElement.model_fields))

    @property
    def differences(self) -> pd.DataFrame:
        """Each variant minus the baseline, run by run: a row for each measure."""
        rows = [
            {"variant": each.variant, "measure": measure, **dict(change), **change.columns()}
            for each in self.summary.comparisons
            for measure, change in each.differences.items()
        ]
        counts = [name for name in Difference.model_fields if name not in Estimate.model_fields]
        return frame(rows, ["variant", "measure", *Estimate().columns(), *counts])

    @property
    def sweep(self) -> pd.DataFrame:
        """A row for each value of the sweep: each measure's percentiles, mean and share of runs."""
        measures, counts = (*MEASURES, *INCIDENT_MEASURES), ("variant", "runs", "failed")
        if self.summary.energy_served_by_islands_kwh:
            measures = (*measures, ISLAND_MEASURE)
        rows = [
            [value, *(getattr(each, name) for name in counts)]
            + [get(getattr(each, measure)) for measure in measures for get in _FIGURES.values()]
            for value, each in self.summary.swept()
        ]
        return frame(rows, ["value", *counts, *(f"{m}_{f}" for m in measures for f in _FIGURES)])

    def scenario(self, run: int, variant: str = BASELINE) -> Scenario:
        """Any run, for `selfheal.run` to simulate in full."""
        settings = {each.name: each.settings for each in self.design.variants}
        if variant not in settings:
            raise InputError(f"variant: '{variant}' is not one of {', '.join(settings)}")
        if not 0 <= run < self.design.sampling.runs:
            raise InputError(f"run: {run} is not from 0 to {self.design.sampling.runs - 1}")
        faults, seed = Sampler(self.case, self.design.sampling, self.design.seed).draw(int(run))
        return Scenario(self.case, faults, settings[variant], seed, f"run-{run}")

    def plot(self, kind: Literal["distributions", "diagram", "sweep"] = "distributions") -> Picture:
        """A matplotlib figure."""
        from selfheal.report.plots import plot_stress

        return plot_stress(self, kind)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<CampaignResult {summary.case!r}: {summary.runs} runs, {summary.failed} failed>"


@dataclass(frozen=True, repr=False)
class ReliabilityResult(ReliabilityStudy, _EitherResult):
    """A reliability study: its `case`, `design`, `rows` and `summary`, and tables and plots."""

    @property
    def indices(self) -> pd.DataFrame:
        """A row an index: with self-healing; without, by hand and each variant, and the changes."""
        summary = self.summary
        groups = {"": summary, "without_": summary.without_self_healing, "change_": summary.change}
        if summary.manual_only and summary.change_from_manual:
            groups |= {"manual_": summary.manual_only, "manual_change_": summary.change_from_manual}
        for prefix, each in numbered(summary.comparisons):
            groups |= {prefix: each, f"{prefix}change_": each.change}
        rows = [
            {"index": name}
            | {
                prefix + column: value
                for prefix, group in groups.items()
                for column, value in getattr(group, name).columns().items()
            }
            for name in summary.names()
        ]
        return frame(rows, list(rows[0])).set_index("index")

    @property
    def buses(self) -> pd.DataFrame:
        """The table of buses.csv."""
        rows = self.summary.bus_rows()
        return frame(rows, list(rows[0]))

    @property
    def years(self) -> pd.DataFrame:
        """The table of years.csv."""
        return _table(self.rows, column_names(YearRow, self.case))

    def plot(self, kind: Literal["indices", "buses", "diagram"] = "indices") -> Picture:
        """A matplotlib figure."""
        from selfheal.report.plots import plot_reliability

        return plot_reliability(self, kind)

    def __repr__(self) -> str:
        saifi, saidi_h = self.summary.saifi.mean, self.summary.saidi_h.mean
        known = saifi is not None and saidi_h is not None
        figures = f"SAIFI {saifi:.4g}, SAIDI {saidi_h:.4g} h" if known else "every sample failed"
        return f"<ReliabilityResult {self.summary.case!r}: {figures}>"


def _table(rows: Sequence[object], columns: list[str]) -> pd.DataFrame:
    return frame([[getattr(row, name) for name in columns] for row in rows], columns)


def load_campaign(folder: str | Path) -> CampaignResult | ReliabilityResult:
    """What `stress` or `reliability` saved. Of an unfinished `stress`, the runs so far."""
    saved = read_campaign(Path(folder))
    kind = CampaignResult if isinstance(saved, StressCampaign) else ReliabilityResult
    return kind(**vars(saved))
