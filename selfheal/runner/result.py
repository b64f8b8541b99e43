"""A finished run."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Literal

from selfheal.events.types import Event
from selfheal.results import Incident, Summary, Violation
from selfheal.results.accounts import BusAccount
from selfheal.results.story import Line, tell
from selfheal.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class RunResult:
    scenario: Scenario
    events: tuple[Event, ...]
    summary: Summary

    @property
    def restoration_s(self) -> float | None:
        """That of the first incident: None if there was none, or nothing was picked up."""
        return self.summary.incidents[0].restoration_s if self.summary.incidents else None

    @property
    def timeline(self) -> pd.DataFrame:
        """What happened, in words."""
        return _frame([line._asdict() for line in tell(self.events)], list(Line._fields))

    @property
    def incidents(self) -> pd.DataFrame:
        """A row an incident, with the parts of its restoration time as `protection_s` and so on."""
        from selfheal.results.breakdown import Breakdown

        rows = [
            incident.model_dump() | {f"{part}_s": s for part, s in incident.breakdown_s or ()}
            for incident in self.summary.incidents
        ]
        columns = [name for name in Incident.model_fields if name != "breakdown_s"]
        return _frame(rows, columns + [f"{part}_s" for part in Breakdown.model_fields])

    @property
    def violations(self) -> pd.DataFrame:
        rows = [violation.model_dump() for violation in self.summary.violations]
        return _frame(rows, list(Violation.model_fields))

    @property
    def buses(self) -> pd.DataFrame:
        """The accounts of each bus that was interrupted."""
        rows = [asdict(account) for account in self.summary.buses]
        return _frame(rows, [field.name for field in fields(BusAccount)])

    def plot(
        self,
        kind: Literal["overview", "diagram", "timeline", "voltage", "front"] = "overview",
        *,
        at_s: float | None = None,
    ) -> Figure:
        """A matplotlib figure. With no `at_s`, the grid is shown as restored, before any repair."""
        from selfheal.report.plots import plot_run

        return plot_run(self, kind, at_s)

    def _repr_html_(self) -> str:
        from selfheal.report.writing import show_page

        return show_page(self)

    def __repr__(self) -> str:
        times = ", ".join(f"{each.restoration_s} s" for each in self.summary.incidents)
        return f"<RunResult {self.scenario.name!r}: restoration {times or 'not needed'}>"


def _frame(rows: list[dict[str, object]], columns: list[str]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=columns)
