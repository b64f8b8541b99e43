"""The command `score`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import selfheal
from selfheal.cli import options, output
from selfheal.cli.options import library_arguments
from selfheal.cli.output import plain, show, show_json, tight_table
from selfheal.cli.progress import showing_progress
from selfheal.report.formatting import counted, duration

if TYPE_CHECKING:
    from selfheal.campaign.statistics import Interval
    from selfheal.scoring.scorecard import Scorecard

MOST_SHOWN = 3


def score(
    controller: Annotated[
        str,
        Argument(metavar="CONTROLLER", help="builtin, external, a bundled agent or a Python file."),
    ],
    suite: Annotated[
        str, Option(metavar="NAME", help="quick, standard, long, or a folder of scenarios.")
    ] = "standard",
    case: Annotated[
        str | None, Option("--case", metavar="CASE", help="Draw the suite's faults on this grid.")
    ] = None,
    overrides: options.SettingChanges = None,
    broker: Annotated[
        str | None,
        Option(
            metavar="URL",
            help="none, embedded, mqtt://HOST:PORT or mqtts://HOST:PORT.",
            show_default="none; embedded for external",
        ),
    ] = None,
    channel: options.Channel = "default",
    controller_timeout_s: options.AnswerTimeout = 60,
    run_timeout_s: options.RunTimeout = 300,
    workers: options.Workers = None,
    out: options.Out = None,
    junit: Annotated[
        Path | None, Option(metavar="FILE", help="Save the checks as JUnit XML, for a CI system.")
    ] = None,
    require: Annotated[bool, Option("--require", help="Exit with 1 if a check fails.")] = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Test a controller against the acceptance checks, and give it one score."""
    arguments = library_arguments(locals())
    del arguments["require"]
    with showing_progress("runs") as on_progress:
        result = selfheal.score(**arguments, on_progress=on_progress)
    if as_json:
        show_json(result.model_dump_json())
    else:
        _show_checks(result)
        _show_parts(result)
        _show_failed_runs(result)
        _show_verdict(result)
    output.write_report(out)
    if require and not result.passed:
        raise Exit(1)


def _show_checks(card: Scorecard) -> None:
    show(f"{card.controller}: checks", "bold")
    for check in card.checks:
        if check.passed:
            show(f"  passed  {check.name}", "green")
            continue
        show(f"  FAILED  {check.name}", "bold red")
        when = "" if check.t_s is None else f"at {check.t_s:,.1f} s, "
        show(f"          situation  {check.lesson}")
        show(f"          expected   {check.expected}")
        show(f"          happened   {when}{check.happened}")
        show(f"          again      {check.command}")
    show()


def _show_parts(card: Scorecard) -> None:
    table = tight_table(
        "Family", "Score>", "95 %>", "Runs>", "Failed>", "Ops>", "Restored\np50>", "\np95>"
    )
    for name, part in card.parts.items():
        times_s = (part.restoration_s.p50, part.restoration_s.p95)
        table.add_row(
            plain(name),
            _points(part.score),
            _between(part.ci95),
            f"{part.runs:,}",
            f"{part.failed:,}",
            _points(part.operations.mean),
            *("" if t_s is None else duration(t_s) for t_s in times_s),
        )
    output.out.print(table)
    show()


def _show_failed_runs(card: Scorecard) -> None:
    failed = sorted((run for run in card.runs if run.failure), key=lambda run: not run.command)
    if not failed:
        return
    advice = "" if failed[0].command else "; --out saves some, to run again"
    show(f"{counted(len(failed), 'run')} failed, and earned nothing{advice}", "yellow")
    for run in failed[:MOST_SHOWN]:
        show(f"  {run.name}: {run.failure}: {run.cause}")
        if run.command:
            show(f"    {run.command}")
    show()


def _show_verdict(card: Scorecard) -> None:
    passed, suite = sum(check.passed for check in card.checks), card.suite
    label = f"suite {suite.name}" + (f", version {suite.version}" if suite.version else "")
    show(
        f"{passed} of {len(card.checks)} checks passed", "bold green" if card.passed else "bold red"
    )
    if card.score is None:
        show(f"No score: in {label}, no controller could do better than no self-healing", "bold")
        return
    interval = f" ({_between(card.ci95)})" if card.ci95[0] is not None else ""
    show(f"Score {card.score:z.1f}{interval}, on {label} ({suite.digest})", "bold")


def _points(value: float | None) -> str:
    return "" if value is None else f"{value:z.1f}"


def _between(ends: Interval) -> str:
    return "" if ends[0] is None else f"{_points(ends[0])} to {_points(ends[1])}"
