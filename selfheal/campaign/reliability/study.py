"""Runs a reliability study: the same faults with self-healing, and without."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from selfheal.campaign.design import ReliabilityDesign
from selfheal.campaign.execution.pool import OnProgress, open_pool
from selfheal.campaign.execution.trial import Job, Outcome, Trial, VariantSpec
from selfheal.campaign.export import RANDOM_FAILURES, ScenarioExporter
from selfheal.campaign.folder import BUSES, SUMMARY, ReliabilityStudy, recording, save_json
from selfheal.campaign.reliability.indices import (
    COLUMNS,
    ENS,
    BusIndices,
    Figures,
    ReliabilitySummary,
    RunningSums,
)
from selfheal.campaign.reliability.rates import by_type, failure_rates, sample_years, single_faults
from selfheal.campaign.run_table import YearRow, shared_cells
from selfheal.campaign.stress.sampling import run_seed
from selfheal.control.hosting.discovery import portable
from selfheal.folders import drafted
from selfheal.grid import write_csv
from selfheal.results import Summary
from selfheal.scenario import Settings

log = logging.getLogger(__name__)

FEW_SAMPLES = 100  # below this, the skew of outages makes Student's interval too narrow


def with_and_without(job: Job) -> Job:
    """The job's one variant, and beside it the grid that only recloses after repairs."""
    healing = job.variants[0]._replace(name="with_self_healing")
    without = VariantSpec("without_self_healing", portable("after_repair"), healing.settings)
    return replace(job, variants=(healing, without))


def run_study(
    job: Job,
    design: ReliabilityDesign,
    folder: Path | None,
    warnings: tuple[str, ...],
    on_progress: OnProgress | None,
    started_s: float,
) -> ReliabilityStudy:
    """Simulates each year that has faults, or each single fault. `warnings` are the input's."""
    rates, years = failure_rates(job.case, design.temporary_ratio), design.years
    rates = by_type(job.case, rates, design.fault_shares, only_if_felt=not years)
    trials = (
        Trial(sample.number, variant, sample.faults, run_seed(design.seed, sample.number))
        for sample in (sample_years(rates, years, design.seed) if years else single_faults(rates))
        for variant in range(2)
    )
    expected_faults = years * sum(each.per_year for each in rates) if years else len(rates)
    total, accumulator = years or len(rates), IndexAccumulator(job, design)
    with (
        recording(folder, job.case, design, YearRow) as record,
        open_pool(job, expected_faults) as pool,
    ):
        outcomes = pool(trials)
        for pair in zip(outcomes, outcomes, strict=True):
            number = pair[0][0].number
            record(accumulator.add(pair, 1.0 if years else rates[number].per_year))
            if on_progress:
                on_progress(number + 1, total, accumulator.failed)
        if on_progress:
            on_progress(total, total, accumulator.failed)
        noun = "year" if years else "run"
        exporter = folder and ScenarioExporter(folder, design, job, pool, noun)
        saved = tuple(exporter.save_failed(accumulator.failures)) if exporter else ()
    found = tuple(_caveats(accumulator, years is None, job.variants[0].settings))
    for warning in found:
        log.warning("%s", warning)
    summary = ReliabilitySummary(
        **accumulator.totals(),
        case=design.case,
        controller=design.variants[0].controller,
        seed=design.seed,
        warnings=warnings + found,
        saved=saved,
        wall_s=round(time.perf_counter() - started_s, 3),
    )
    if folder is not None:
        buses = summary.bus_rows()
        with drafted(folder / BUSES) as draft:
            write_csv(draft, list(buses[0]), (row.values() for row in buses))
        save_json(summary, folder / SUMMARY)
    return ReliabilityStudy(job.case, design, tuple(accumulator.rows), summary)


class IndexAccumulator:
    """Adds up the years, by bus and for the system, with self-healing and without."""

    def __init__(self, job: Job, design: ReliabilityDesign) -> None:
        self._job, self._design = job, design
        self._customers = np.array([bus.customers or 0 for bus in job.case.buses])
        self._system = len(self._customers)  # its place in the sums, after the buses
        self._sums = [RunningSums(self._system + 1) for _ in design.variants]
        self._change = RunningSums(1)
        self.rows: list[YearRow] = []
        self.failures: list[tuple[Trial, Outcome]] = []
        self.samples = self.faults = self.failed = self.never_restored = 0

    def add(self, pair: Sequence[tuple[Trial, Outcome]], per_year: float) -> list[YearRow]:
        """A sample that fails on either side is left out of both, so that they stay paired."""
        self.samples += 1
        self.faults += len(pair[0][0].faults)
        failures = [(trial, outcome) for trial, outcome in pair if outcome.failure]
        self.failures += failures
        self.failed += bool(failures)
        rows, systems = [], []
        for (trial, outcome), sums in zip(pair, self._sums, strict=True):
            cells = shared_cells(self._job, trial, outcome)
            row = YearRow(trial.number, per_year=per_year, **cells)
            if outcome.summary is not None:
                places, figures = self._figures(outcome.summary)
                systems.append(figures[-1:])
                system = zip(COLUMNS, figures[-1].tolist(), strict=True)
                row = replace(row, **{name: round(value, 12) for name, value in system})
                if not failures:
                    sums.add(places, figures, per_year)
            rows.append(row)
        if not failures:
            self._change.add([0], systems[0] - systems[1], per_year)
            self.never_restored += any(row.dark_at_end_kw for row in rows)
        self.rows += rows
        return rows

    def totals(self) -> dict[str, Any]:
        """The fields of the summary that come from the sums."""
        years, (healing, without) = self._design.years, self._sums
        counted = years and years - self.failed
        if self.failed == self.samples > 0:
            counted = 0  # the idle years alone would say that nothing ever goes wrong
        buses = (
            BusIndices(
                **dict(healing.indices(i, counted)),
                bus=bus.name,
                customers=bus.customers or 0,
                without_self_healing=without.indices(i, counted),
            )
            for i, bus in enumerate(self._job.case.buses)
            if bus.customers or bus.p_kw > 0
        )
        return dict(healing.indices(self._system, counted)) | {
            "years": years,
            "samples": self.samples,
            "faults": self.faults,
            "failed": self.failed,
            "dark_at_end": self.never_restored,
            "customers": int(self._customers.sum()),
            "without_self_healing": without.indices(self._system, counted),
            "change": self._change.changes(0, counted),
            "buses": tuple(buses),
        }

    def _figures(self, summary: Summary) -> tuple[list[int], Figures]:
        """A row for each interrupted bus; last the system's: the mean by customers, and all ENS."""
        index = self._job.case.topology.bus_index
        buses = [index[each.bus] for each in summary.buses]
        rows = [
            (
                b.sustained,
                b.sustained_s / 3600,
                b.momentary,
                b.energy_not_supplied_kwh / 1e3,
                b.momentary_events,
            )
            for b in summary.buses
        ]
        figures = np.array(rows, dtype=float).reshape(-1, len(COLUMNS))
        system = (self._customers[buses, None] * figures).sum(axis=0) / self._customers.sum()
        system[ENS] = figures[:, ENS].sum()
        return [*buses, self._system], np.vstack([figures, system])


def _caveats(counts: IndexAccumulator, exact: bool, settings: Settings) -> Iterator[str]:
    samples = f"the {counts.samples} {'single faults' if exact else 'years'} simulated"
    if counts.failed:
        first = counts.failures[0][1]
        yield (
            f"{counts.failed} of {samples} failed and are left out, so the indices are likely too "
            f"low; the first: {first.failure}: {first.cause}"
        )
    if counts.never_restored:
        yield (
            f"in {counts.never_restored} of {samples}, some load never came back (there is no "
            "crew, or protection will not carry it); it counts as unserved until the last event "
            "there, so do not quote SAIDI, CAIDI, ASAI or the energy"
        )
    if not exact and counts.samples - counts.failed < FEW_SAMPLES:
        yield (
            f"only {counts.samples - counts.failed} years with faults went into the indices, too "
            "few to trust their intervals; raise `years`, or use `exact=True`"
        )
    is_random = any(attrgetter(*RANDOM_FAILURES)(settings))
    if exact and (is_random or settings.profile or settings.scada.outages):
        yield (
            "`exact=True` simulates each fault once, at the start of the clock, so with random "
            "failures, a profile or RTU outages it is not exact; give `years` instead"
        )
