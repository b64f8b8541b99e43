"""The result of `run`, `replay` and `load_run`: its tables and plots."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Literal

from selfheal.api import frame
from selfheal.results import Incident, ViolationSpan
from selfheal.results.crews import CrewWork, crew_work
from selfheal.results.fault_table import date_at
from selfheal.results.incidents import Breakdown
from selfheal.results.interruptions import BusAccount
from selfheal.results.islands import UnitAccount, UnitLevel, unit_levels
from selfheal.results.narrative import TimelineEntry, describe_events
from selfheal.results.period import spreads_of
from selfheal.results.resilience import SupplyLevel
from selfheal.results.summary import curve_of
from selfheal.runner.comparison import (
    ComparedRun,
    comparison_rows,
    faults_of,
)

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture

MOST_LISTED = 5  # incidents, in a result's repr


@dataclass(frozen=True, repr=False)
class RunResult(ComparedRun):
    """A finished run: its `scenario`, `events` and `summary`, and tables and plots of them.

    With `compare` it is the baseline, and `variants` has the other runs by name.
    """

    variants: Mapping[str, RunResult] = field(default_factory=dict)

    @property
    def restoration_s(self) -> float | None:
        """That of the first incident: None if there was none, or nothing was picked up."""
        return self.summary.incidents[0].restoration_s if self.summary.incidents else None

    @property
    def full_restoration_s(self) -> float | None:
        """From the first interruption until the last customer is back, repairs included.

        None if somebody never is, or nobody was interrupted.
        """
        return self.summary.full_restoration_s

    @property
    def timeline(self) -> pd.DataFrame:
        """What happened, in words."""
        lines = frame(list(describe_events(self.scenario, self.events)), TimelineEntry._fields)
        return self._dated(lines, "time", "t_s")

    @property
    def supply_curve(self) -> pd.DataFrame:
        """The unserved load and the customers out. Each row holds until the next."""
        levels = frame(curve_of(self.scenario.case, self.events), SupplyLevel._fields)
        return self._dated(_numeric(levels, ["unserved_kw", "customers_out"]), "time", "t_s")

    @property
    def faults(self) -> pd.DataFrame:
        """A row for each row of the outage log, in its order, or for each fault of the scenario.

        `incident` is that of `incidents`, on which the two can be merged. docs/reports.md lists
        the columns.
        """
        import pandas as pd

        columns = faults_of(self)
        table, ours = frame(columns), list(columns)[list(columns).index("element") + 1 : -1]
        dates = [name for name in ours if name in ("start", "end")]
        for name in dates:
            table[name] = pd.to_datetime(table[name])
        return _numeric(table, [name for name in ours if name not in dates])

    @property
    def comparisons(self) -> pd.DataFrame:
        """A row a variant, the baseline first: its indices for the period, and its totals."""
        import pandas as pd

        table = frame(comparison_rows(self))
        days = ["period_first_day", "period_last_day"]
        for name in days:
            table[name] = pd.to_datetime(table[name])
        return _numeric(table, table.columns[1:].drop(days))

    @property
    def incidents(self) -> pd.DataFrame:
        """A row an incident, with the parts of its restoration time as `protection_s` and so on.

        `incident` numbers them from 1, as the terminal, the page and `faults` do.
        """
        rows = [
            incident.model_dump() | {f"{part}_s": s for part, s in incident.breakdown_s or ()}
            for incident in self.summary.incidents
        ]
        columns = [name for name in Incident.model_fields if name != "breakdown_s"]
        table = frame(rows, columns + [f"{part}_s" for part in Breakdown.model_fields])
        return self._dated(table.assign(incident=range(1, len(rows) + 1)), "start", "start_s")

    @property
    def crews(self) -> pd.DataFrame:
        """Who did what, where and when: a row for each work order. See docs/crews.md."""
        work = frame(crew_work(self.scenario, self.events), CrewWork._fields)
        return self._dated(_numeric(work, ["sent_s", "arrived_s", "done_s"]), "sent", "sent_s")

    @property
    def violations(self) -> pd.DataFrame:
        rows = [violation.model_dump() for violation in self.summary.violations]
        return frame(rows, list(ViolationSpan.model_fields))

    @property
    def buses(self) -> pd.DataFrame:
        """The accounts of each bus that was interrupted."""
        rows = [asdict(account) for account in self.summary.buses]
        return frame(rows, [each.name for each in fields(BusAccount)])

    @property
    def units(self) -> pd.DataFrame:
        """The accounts of each unit that was in an island, or used its store."""
        columns = list(UnitAccount.model_fields)
        table = frame([account.model_dump() for account in self.summary.units], columns)
        return _numeric(table, [name for name in columns if name.endswith("_kwh")])

    @property
    def charge(self) -> pd.DataFrame:
        """The output and the charge of those units over time.

        An output holds until the unit's next row, and the charge goes there in a straight line.
        """
        by_unit = unit_levels(self.scenario.case, self.events).values()
        levels = sorted((each for own in by_unit for each in own), key=lambda each: each.t_s)
        table = _numeric(frame(levels, UnitLevel._fields), ["p_kw", "curtailed_kw", "energy_kwh"])
        return self._dated(table, "time", "t_s")

    def plot(
        self,
        kind: Literal[
            "overview", "diagram", "timeline", "voltage", "front", "supply", "charge"
        ] = "overview",
        *,
        at_s: float | None = None,
    ) -> Picture:
        """A matplotlib figure. With no `at_s`, the grid is shown as restored, before any repair."""
        from selfheal.report.plots import plot_run

        return plot_run(self, kind, at_s)

    def _repr_html_(self) -> str:
        from selfheal.report.pages import show_page

        return show_page(self)

    def __repr__(self) -> str:
        incidents, name = self.summary.incidents, self.scenario.name
        if len(incidents) > MOST_LISTED:
            median_s = spreads_of(self.summary)["restoration_s"].p50
            median = "no pick-up" if median_s is None else f"median restoration {median_s} s"
            return f"<RunResult {name!r}: {len(incidents):,} incidents, {median}>"
        times_s = (each.restoration_s for each in incidents)
        times = ", ".join("none" if each is None else f"{each} s" for each in times_s)
        return f"<RunResult {name!r}: restoration {times or 'not needed'}>"

    def _dated(self, table: pd.DataFrame, name: str, seconds: str) -> pd.DataFrame:
        """With the date of each row, if the scenario has dates."""
        import pandas as pd

        if (epoch := self.scenario.epoch) is not None:
            table[name] = pd.to_datetime([date_at(epoch, t_s) for t_s in table[seconds]])
        return table


def _numeric(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """A column of None alone would be one of objects, which cannot be summed or plotted."""
    return table.astype({name: float for name in columns if table[name].dtype == object})
