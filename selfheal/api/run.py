"""`run`, `replay` and `load_run`: one scenario on the timeline, and its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from selfheal.api import frame
from selfheal.api.arguments import (
    check_runnable,
    warn_of_normal_state,
)
from selfheal.api.destination import UNFINISHED, Destination, run_names, writing_to
from selfheal.api.live import WAIT_S, LiveOptions
from selfheal.caveats import gathered
from selfheal.control.base import Controller
from selfheal.control.hosting.discovery import ControllerChoice, is_external, is_manual
from selfheal.errors import InputError
from selfheal.events.types import Event
from selfheal.folders import recover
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
    BASELINE,
    ComparedRun,
    comparison_rows,
    faults_of,
    is_variant_of,
    read_compared,
    save_tables,
    saved_variants,
    variant_folder,
)
from selfheal.runner.connection import check_connection, connect, published
from selfheal.runner.drivers import Driver, LockStep, RealTime
from selfheal.runner.folder import Run
from selfheal.runner.session import Session, replay_run
from selfheal.scenario import Overrides, Scenario, Settings, load_scenario

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.campaign.execution.trial import VariantSpec
    from selfheal.campaign.variants import Comparisons
    from selfheal.live.view import LiveView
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


def run(
    scenario: Scenario | str | Path | Mapping[str, object],
    *,
    overrides: Overrides = (),
    compare: Comparisons = (),
    out: str | Path | None = None,
    force: bool = False,
    controller: ControllerChoice = "builtin",
    broker: str = "embedded",
    channel: str = "default",
    controller_timeout_s: float = 60,
    realtime: float | None = None,
    publish_events: bool = False,
    live: bool = False,
    port: int = 0,
    live_wait_s: float = WAIT_S,
    speed: float = 1,
) -> RunResult:
    """Simulates a fault sequence: protection, SCADA, the controller, switching and repairs.

    `scenario` is a bundled name, a YAML file, or a mapping with that file's keys. `overrides`
    changes single settings, as in `{"scada.latency_s": 5}`. `controller` is a name, a Python file,
    a `Controller` or its class; it is reached through `broker`, on `channel`, and may be silent for
    `controller_timeout_s` on the wall clock. `realtime` is a speed-up over the wall clock.

    `live` serves a page on `port` of loopback (0 is any free one), prints its address on standard
    error, and waits up to `live_wait_s` for it to be opened. While it is open, the clock runs at
    `speed`. With `controller="manual"` you work the switches there. See docs/live.md.

    `compare` simulates the same faults again for each variant, as in
    `["controller=after_repair"]`, or by name, `{"mine": {"controller": MyController}}`.

    The restoration time runs from an incident's start to its last pick-up of load by switching, and
    the full restoration time until its last customer is back, in seconds. A run that is cut short
    still leaves its log in `out`. `force` replaces selfheal's earlier output there, and nothing
    else, once the run has ended. See docs/results.md.
    """
    live_options = LiveOptions(live, is_manual(controller), port, live_wait_s, speed, realtime)
    problems = list(live_options.problems())
    factory = loaded = None
    with gathered() as caveats:
        with InputError.collected(problems):
            factory, _ = check_connection(
                controller, broker, channel, controller_timeout_s, publish_events, attended=True
            )
        with InputError.collected(problems):
            loaded = load_scenario(scenario, overrides)
            check_runnable(loaded, factory)
        specs = _variant_specs(loaded, controller, broker, compare, problems) if compare else ()
        for spec in specs:
            with InputError.collected(problems):
                factory, _ = check_connection(
                    spec.controller, spec.broker, channel, controller_timeout_s
                )
                if loaded is not None:
                    check_runnable(replace(loaded, settings=spec.settings), factory)
        destination = None if out is None else Destination(Path(out), run_names(len(specs)), loaded)
        with InputError.collected(problems):
            if destination:
                destination.check(force)
        if realtime is not None and not 0 < realtime < math.inf:
            problems.append(f"`realtime`: the factor must be above 0, not {realtime:g}")
        if problems or loaded is None:
            raise InputError(*dict.fromkeys(problems))
        warn_of_normal_state(loaded)

    def simulate(
        each: Scenario,
        choice: ControllerChoice,
        via: str,
        target: Path | None,
        publish: bool = False,
        view: LiveView | None = None,
    ) -> Run:
        listeners: list[Callable[[Event], None]] = [view.feed.events.append] if view else []
        driver: Driver
        with ExitStack() as stack:
            if publish or not is_manual(choice):
                connection = stack.enter_context(
                    connect(
                        choice,
                        via,
                        channel=channel,
                        timeout_s=controller_timeout_s,
                        publish_events=publish,
                        attended=view is not None,
                    )
                )
            if publish:
                listeners.append(stack.enter_context(published(connection, channel, each)))
            if view and is_manual(choice):
                driver = view.operator(controller_timeout_s)
            elif realtime is not None:
                driver = RealTime(connection.link, realtime)
            elif view:
                driver = view.paced(connection.link, is_local=not is_external(choice))
            else:
                driver = LockStep(connection.link)
            if view and not is_manual(choice):
                view.await_page()
            session = Session(each, driver, _to_all(listeners), caveats.texts)
            return _with_tables(partial(view.show, session) if view else session.run, target)

    with writing_to(destination) as folder:
        with live_options.view_of(loaded) as view:
            baseline = simulate(loaded, controller, broker, folder, publish_events, view)
        variants = {}
        for number, spec in enumerate(specs, start=1):
            changed = replace(loaded, settings=spec.settings)
            target = folder and variant_folder(folder, number)
            variants[spec.name] = simulate(changed, spec.controller, spec.broker, target)
        return _compared(baseline, variants, folder)


def replay(folder: str | Path, *, out: str | Path | None = None, force: bool = False) -> RunResult:
    """Simulates a saved run again from its recorded answers, with no controller, solver or broker.

    Its variants are replayed too. Raises `SelfhealError`, naming the first event that differs,
    unless each log comes out the same.
    """
    folder, target = Path(folder), None if out is None else Path(out)
    recover(folder)
    sources, destination = saved_variants(folder), None
    if target is not None:
        is_aside = folder.resolve().is_relative_to(target.resolve() / UNFINISHED)
        if target.resolve() == folder.resolve() or is_aside:
            raise InputError(f"`out`: {target} is the run itself; choose another folder")
        if is_variant_of(folder, target) or (sources and is_variant_of(target, folder)):
            raise InputError(f"`out`: {target} is part of the same comparison; choose another")
        destination = Destination(target, run_names(len(sources)))
        destination.check(force)
    with writing_to(destination) as target:
        baseline, variants = _with_tables(partial(replay_run, folder), target), {}
        for number, (name, source) in enumerate(sources.items(), start=1):
            again = partial(replay_run, source)
            variants[name] = _with_tables(again, target and variant_folder(target, number))
        return _compared(baseline, variants, target)


def load_run(folder: str | Path) -> RunResult:
    """A run as `run` saved it, with its variants, in this release or an earlier one."""
    saved = read_compared(Path(folder))
    return _compared(saved, saved.variants, None)


def _variant_specs(
    scenario: Scenario | None,
    controller: ControllerChoice,
    broker: str,
    compare: Comparisons,
    problems: list[str],
) -> list[VariantSpec]:
    """Those beside the baseline. With no scenario they are only checked."""
    # Imported late, as the campaign package would slow every run.
    from selfheal.campaign.execution.trial import VariantSpec
    from selfheal.campaign.variants import build_variants

    settings, case = (scenario.settings, scenario.case) if scenario else (Settings(), None)
    baseline = VariantSpec(BASELINE, controller, settings, broker)
    specs = build_variants(baseline, compare, {}, case, problems)
    for each in specs if scenario and scenario.epoch else ():
        if each.settings.profile not in ((), settings.profile):
            problems.append(
                f"`compare` {each.name}: another profile's times would not be tied to the dates "
                "of this scenario; give it in `overrides`, in a run of its own"
            )
    return [
        # No run may see what another has left in a controller.
        each._replace(controller=deepcopy(each.controller))
        if isinstance(each.controller, Controller)
        else each
        for each in specs
        if each.name != BASELINE
    ]


def _to_all(listeners: list[Callable[[Event], None]]) -> Callable[[Event], None] | None:
    def tell(event: Event) -> None:
        for listener in listeners:
            listener(event)

    return tell if listeners else None


def _with_tables(simulate: Callable[[Path | None], Run], folder: Path | None) -> Run:
    result = simulate(folder)
    if folder is not None:
        save_tables(result, folder)
    return result


def _compared(baseline: Run, variants: Mapping[str, Run], folder: Path | None) -> RunResult:
    results = {name: RunResult(**vars(each)) for name, each in variants.items()}
    result = replace(RunResult(**vars(baseline)), variants=results)
    if folder is not None and variants:
        save_tables(result, folder)
    return result
