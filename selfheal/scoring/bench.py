"""Runs the checks and a suite with one controller, and the suite with no self-healing."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from selfheal import bundled
from selfheal.campaign.execution.pool import OnProgress, Pool, open_pool
from selfheal.campaign.execution.trial import Execution, Job, Outcome, Trial, VariantSpec
from selfheal.campaign.export import run_options
from selfheal.control.hosting.discovery import ControllerChoice, controller_name, portable
from selfheal.errors import SelfhealError
from selfheal.grid import convert
from selfheal.grid.names import element_label
from selfheal.runner.folder import CASE
from selfheal.scenario import Scenario, Settings, load_scenario, save_scenario
from selfheal.scenario.files import describe
from selfheal.scoring.checks import CHECKS, Check, first_failure
from selfheal.scoring.energy import least_weighted_kwh, weighted_kwh, weighted_kwh_so_far
from selfheal.scoring.scorecard import CheckVerdict, ScoredRun
from selfheal.scoring.suites import SETTINGS, Suite, SuiteRun
from selfheal.shell import command_line

log = logging.getLogger(__name__)

BASELINE, SCORED = range(2)  # the variants
MOST_HUNG = 3  # in a row, after which the rest is not run: each takes a whole time-out
MOST_SAVED = 5  # of each family's failed runs
NOT_RUN = Outcome(None, "hung", f"not run, as {MOST_HUNG} runs in a row had hung")


class Bench:
    def __init__(self, controller: ControllerChoice, suite: Suite, execution: Execution) -> None:
        self._suite, self._execution = suite, execution
        self.controller = controller_name(controller)
        self._checks = [load_scenario(bundled.checks()[check.scenario]) for check in CHECKS]
        self._checks = [replace(each, case=self._checks[0].case) for each in self._checks]
        scenarios = (*self._checks, *(entry.scenario for entry in suite.entries))
        cases = {id(each.case): each.case for each in scenarios}
        self._case_numbers = {key: number for number, key in enumerate(cases)}
        first, *others = cases.values()
        baseline = portable(bundled.catalogue("agents")["after_repair"])
        variants = (
            VariantSpec("after_repair", baseline, Settings()),
            VariantSpec("scored", portable(controller), Settings(), execution.broker),
        )
        self._job = Job(version("selfheal"), first, variants, execution, tuple(others))

    def run(self, on_progress: OnProgress | None) -> tuple[list[CheckVerdict], list[ScoredRun]]:
        entries, checks = self._suite.entries, len(CHECKS)
        scenarios = [entry.scenario for entry in entries]
        own = [
            *(self._trial(each, SCORED)._replace(keeps_log=True) for each in self._checks),
            *(self._trial(each, SCORED) for each in scenarios),
        ]
        outcomes, failed = list[Outcome](), 0
        with open_pool(self._job, len(own)) as pool:
            baselines = [
                outcome for _, outcome in pool(self._trial(s, BASELINE) for s in scenarios)
            ]
            for outcome in _until_it_hangs(pool, own):
                outcomes.append(outcome)
                failed += bool(outcome.failure) and len(outcomes) > checks
                if on_progress:
                    on_progress(len(outcomes), len(own), failed)
        return (
            list(map(self._verdict, CHECKS, self._checks, outcomes)),
            list(map(_scored, entries, baselines, outcomes[checks:])),
        )

    def with_commands(
        self,
        runs: Sequence[ScoredRun],
        changes: Sequence[str],
        folder: Path | None,
        shown: Path | None,
    ) -> Iterator[ScoredRun]:
        """Saves some failed runs in `folder`, which will be at `shown`, unless they have files."""
        saved = dict.fromkeys((run.family for run in runs), 0)
        for number, (run, entry) in enumerate(zip(runs, self._suite.entries, strict=True)):
            command = None
            if run.failure and self._suite.is_from_files:
                fixed = (f"{key}={str(value).lower()}" for key, value in SETTINGS.items())
                command = self._command(entry.source or "", [*fixed, *changes])
            elif run.failure and folder and shown and saved[run.family] < MOST_SAVED:
                saved[run.family] += 1
                file = f"failed/run-{number:05}.yaml"
                (folder / file).parent.mkdir(exist_ok=True)
                if entry.source is None and not (folder / CASE).exists():
                    convert(entry.scenario.case, folder / CASE)
                save_scenario(entry.scenario, folder / file, case=entry.source or f"../{CASE}")
                command = self._command(str(shown / file))
            yield run.model_copy(update={"command": command})

    def _trial(self, scenario: Scenario, variant: int) -> Trial:
        case = self._case_numbers[id(scenario.case)]
        return Trial(0, variant, scenario.faults, scenario.seed, scenario.settings, case)

    def _verdict(self, check: Check, scenario: Scenario, outcome: Outcome) -> CheckVerdict:
        failure = first_failure(check, scenario.case, outcome)
        return CheckVerdict(
            name=check.name,
            passed=failure is None,
            lesson=describe(bundled.checks()[check.scenario]),
            expected=check.expected,
            happened=failure and failure.what,
            t_s=failure and failure.t_s,
            command=self._command(check.scenario),
        )

    def _command(self, scenario: str, changes: Sequence[str] = ()) -> str:
        options = run_options(self.controller, self._execution, changes)
        return f"{command_line(['selfheal', 'run', scenario])} {options}".rstrip()


def _until_it_hangs(pool: Pool, trials: Sequence[Trial]) -> Iterator[Outcome]:
    hung = 0
    for done, (_, outcome) in enumerate(pool(trials), start=1):
        yield outcome
        hung = hung + 1 if outcome.failure == "hung" else 0
        if hung == MOST_HUNG and done < len(trials):
            log.warning("%d runs in a row have hung, so the rest count as hung too", hung)
            yield from [NOT_RUN] * (len(trials) - done)
            return


def _scored(entry: SuiteRun, baseline: Outcome, outcome: Outcome) -> ScoredRun:
    scenario, summary = entry.scenario, outcome.summary
    if baseline.summary is None:
        raise SelfhealError(f"{scenario.name} fails even with no self-healing: {baseline.cause}")
    # Both are counted to the same end, or to stop early would pay.
    until_s = max(baseline.summary.end_s, summary.end_s if summary else outcome.stopped_s or 0)
    own_kwh = summary and weighted_kwh(scenario, summary, until_s)
    if summary is None and outcome.events:
        own_kwh = weighted_kwh_so_far(scenario, outcome.events, until_s)
    baseline_kwh = weighted_kwh(scenario, baseline.summary, until_s)
    times_s = [each.restoration_s for each in summary.incidents] if summary else []
    return ScoredRun(
        family=entry.family,
        name=scenario.name,
        faults=tuple(element_label(scenario.case.topology, f.element) for f in scenario.faults),
        not_supplied_kwh=own_kwh and round(own_kwh, 6),
        baseline_kwh=round(baseline_kwh, 6),
        bound_kwh=round(min(least_weighted_kwh(scenario, until_s), baseline_kwh), 6),
        operations=summary and summary.operations,
        restoration_s=max((t_s for t_s in times_s if t_s is not None), default=None),
        failure=outcome.failure,
        cause=outcome.cause,
    )
