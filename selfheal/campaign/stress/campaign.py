"""Runs a stress campaign, from its first run or from where it was stopped."""

import logging
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from selfheal.campaign.design import StressDesign
from selfheal.campaign.execution.pool import OnProgress, open_pool
from selfheal.campaign.execution.trial import Job, Outcome, Trial
from selfheal.campaign.export import ScenarioExporter
from selfheal.campaign.folder import (
    EARLIER_RUNS,
    SUMMARY,
    StressCampaign,
    keep_earlier_runs,
    recording,
    save_json,
)
from selfheal.campaign.run_table import RunRow, run_row
from selfheal.campaign.stress.sampling import Sampler
from selfheal.campaign.stress.summary import SavedRun, summarise
from selfheal.campaign.stress.worst import reasons_to_save

log = logging.getLogger(__name__)


def run_campaign(
    job: Job,
    design: StressDesign,
    folder: Path | None,
    resumed: Path | None,
    rows: list[RunRow],
    warnings: tuple[str, ...],
    on_progress: OnProgress | None,
    started_s: float,
) -> StressCampaign:
    """Simulates the runs after `rows`, those of `resumed`, and saves the failed and the worst."""
    sampler, variants = Sampler(job.case, design.sampling, design.seed), len(design.variants)
    total, saved_runs = design.sampling.runs, len(rows) // variants
    if resumed and any(row.is_outdated for row in rows):
        log.warning(
            "the %d runs in %s counted incidents by an earlier rule, and lack the full restoration "
            "time, so they are simulated again first; %s keeps them as they were",
            saved_runs,
            resumed,
            EARLIER_RUNS,
        )
        keep_earlier_runs(resumed)
        rows = []
    elif rows:
        log.info("resuming after %d of %d runs", saved_runs, total)
    failed = sum(row.failed for row in rows)
    trials = (
        Trial(run, variant, *draw)
        for run in range(len(rows) // variants, total)
        for draw in [sampler.draw(run)]
        for variant in range(variants)
    )
    with (
        recording(folder, job.case, design, RunRow, rows) as record,
        open_pool(job, total * variants - len(rows)) as pool,
    ):
        for trial, outcome in pool(trials):
            rows.append(run_row(job, trial, outcome))
            record(rows[-1:])
            failed += rows[-1].failed
            if on_progress:
                on_progress(max(len(rows) // variants, saved_runs), total, failed)
        exporter = folder and ScenarioExporter(folder, design, job, pool, "run")
        saved = tuple(_export(exporter, sampler, rows)) if exporter else ()
    wall_s = round(time.perf_counter() - started_s, 3)
    beside = {"saved": saved, "warnings": warnings, "wall_s": wall_s}
    summary = summarise(design, rows).model_copy(update=beside)
    if folder is not None:
        save_json(summary, folder / SUMMARY)
    return StressCampaign(job.case, design, tuple(rows), summary)


def _export(
    exporter: ScenarioExporter, sampler: Sampler, rows: Sequence[RunRow]
) -> Iterator[SavedRun]:
    variants = len(exporter.design.variants)
    failures = []
    for i, row in enumerate(rows):
        if row.failed:
            outcome = Outcome(None, row.failure, row.cause, row.stuck)
            failures.append((Trial(row.run, i % variants, *sampler.draw(row.run)), outcome))
    yield from exporter.save_failed(failures)
    for variant in range(variants):
        for run, why in reasons_to_save(rows[variant::variants]).items():
            yield exporter.save(Trial(run, variant, *sampler.draw(run)), why, failed=False)
