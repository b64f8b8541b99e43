"""Runs a reliability study: the same faults with self-healing, without, by hand and in variants."""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import inf
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from selfheal.campaign.design import ReliabilityDesign
from selfheal.campaign.execution.pool import OnProgress, Pool, open_pool
from selfheal.campaign.execution.trial import Job, Outcome, Trial, VariantSpec
from selfheal.campaign.export import RANDOM_FAILURES, ScenarioExporter
from selfheal.campaign.folder import BUSES, SUMMARY, ReliabilityStudy, recording, save_json
from selfheal.campaign.reliability.indices import (
    BY_ISLANDS,
    COLUMNS,
    BusIndices,
    ComparedIndices,
    Indices,
    ReliabilitySummary,
    RunningSums,
    customers_by_bus,
    figures_of,
)
from selfheal.campaign.reliability.rates import (
    Sample,
    by_type,
    failure_rates,
    sample_years,
    single_faults,
)
from selfheal.campaign.run_table import YearRow, can_island, shared_cells
from selfheal.campaign.stress.sampling import run_seed
from selfheal.control.hosting.discovery import portable
from selfheal.folders import drafted
from selfheal.grid import write_csv
from selfheal.grid.automation import remote_switches, set_switches
from selfheal.grid.units import Units
from selfheal.scenario import resolve_names

log = logging.getLogger(__name__)

SIDES = ("with_self_healing", "without_self_healing", "manual_only")
MANUAL = SIDES.index("manual_only")
FEW_SAMPLES = 100  # below this, the skew of outages makes Student's interval too narrow


def with_sides(job: Job) -> Job:
    """The job with the three SIDES as its first variants, and then those to compare.

    Where some switch is remote, the grid with manual ones is a further case, which the built-in
    controller works as an operator would. So every controller is measured against the same crews.
    """
    healing = job.variants[0]._replace(name=SIDES[0])
    without = VariantSpec(SIDES[1], portable("after_repair"), healing.settings)
    manual = healing._replace(name=SIDES[MANUAL])
    if remote_switches(job.case):
        by_hand = set_switches(job.case, None, remote=(), opened=())
        settings = resolve_names(healing.settings, by_hand)
        manual = VariantSpec(SIDES[MANUAL], portable("builtin"), settings)
        job = replace(job, further_cases=(by_hand,))
    return replace(job, variants=(healing, without, manual, *job.variants[1:]))


def _simulated(
    job: Job, pool: Pool, samples: Iterable[Sample], seed: int
) -> Iterator[list[tuple[Trial, Outcome]]]:
    """Each sample under every variant. A grid with no remote switch is its own manual side."""
    variants = [i for i in range(len(job.variants)) if i != MANUAL or job.further_cases]
    outcomes = pool(
        Trial(number, variant, faults, run_seed(seed, number), case=int(variant == MANUAL))
        for number, faults in samples
        for variant in variants
    )
    for alike in map(list, zip(*[outcomes] * len(variants), strict=True)):
        if not job.further_cases:
            trial, outcome = alike[0]
            alike.insert(MANUAL, (trial._replace(variant=MANUAL), outcome))
        yield alike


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
    samples = sample_years(rates, years, design.seed) if years else single_faults(rates)
    expected_faults = years * sum(each.per_year for each in rates) if years else len(rates)
    total, accumulator = years or len(rates), IndexAccumulator(job, design)
    with (
        recording(folder, job.case, design, YearRow) as record,
        open_pool(job, expected_faults) as pool,
    ):
        for alike in _simulated(job, pool, samples, design.seed):
            number = alike[0][0].number
            record(accumulator.add(alike, 1.0 if years else rates[number].per_year))
            if on_progress:
                on_progress(number + 1, total, accumulator.failed)
        if on_progress:
            on_progress(total, total, accumulator.failed)
        noun = "year" if years else "run"
        exporter = folder and ScenarioExporter(folder, design, job, pool, noun)
        saved = tuple(exporter.save_failed(accumulator.failures)) if exporter else ()
    found = tuple(_caveats(accumulator, years is None, job))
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
    """Adds up the years, by bus and for the system, under each variant."""

    def __init__(self, job: Job, design: ReliabilityDesign) -> None:
        self._job, self._design = job, design
        self._customers = job.case.topology.derived(customers_by_bus)
        self._system = len(self._customers)  # its place in the sums, after the buses
        self._has_islands = can_island(job.case)
        self._sums = [RunningSums(self._system + 1, self._has_islands) for _ in design.variants]
        self._changes = RunningSums(len(design.variants) - 1, self._has_islands)
        self.rows: list[YearRow] = []
        self.failures: list[tuple[Trial, Outcome]] = []
        self.samples = self.faults = self.failed = self.never_restored = 0

    def add(self, alike: Sequence[tuple[Trial, Outcome]], per_year: float) -> list[YearRow]:
        """A sample that fails under any variant is left out of all, so that they stay paired."""
        self.samples += 1
        self.faults += len(alike[0][0].faults)
        failures = [(trial, outcome) for trial, outcome in alike if outcome.failure]
        self.failures += [(t, each) for t, each in failures if t.case or t.variant != MANUAL]
        self.failed += bool(failures)
        rows, systems = [], []
        for (trial, outcome), sums in zip(alike, self._sums, strict=True):
            cells = shared_cells(self._job, trial, outcome)
            row = YearRow(trial.number, per_year=per_year, **cells)
            if outcome.summary is not None:
                places, figures = figures_of(self._job.case, outcome.summary)
                systems.append(figures[-1])
                system = zip(COLUMNS, figures[-1].tolist(), strict=True)
                own = (each for each in system if self._has_islands or each[0] != BY_ISLANDS)
                row = replace(row, **{name: round(value, 12) for name, value in own})
                if not failures:
                    sums.add(places, figures, per_year)
            rows.append(row)
        if not failures:
            healing, without, manual, *compared = systems
            others = (each - healing for each in compared)
            changes = np.array([healing - without, healing - manual, *others])
            self._changes.add(list(range(len(changes))), changes, per_year)
            self.never_restored += any(row.dark_at_end_kw for row in rows)
        self.rows += rows
        return rows

    def totals(self) -> dict[str, Any]:
        """The fields of the summary that come from the sums."""
        years, (healing, without, manual, *compared) = self._design.years, self._sums
        counted = years and years - self.failed
        if self.failed == self.samples > 0:
            counted = 0  # the idle years alone would say that nothing ever goes wrong

        def at_bus(sums: RunningSums, i: int) -> Indices:
            return Indices(**dict(sums.indices(i, counted)))  # less what only the system has

        buses = (
            BusIndices(
                **dict(at_bus(healing, i)),
                bus=bus.name,
                customers=bus.customers or 0,
                without_self_healing=at_bus(without, i),
                manual_only=at_bus(manual, i),
                comparisons=tuple(at_bus(sums, i) for sums in compared),
            )
            for i, bus in enumerate(self._job.case.buses)
            if bus.customers or bus.p_kw > 0
        )
        comparisons = (
            ComparedIndices(
                **dict(sums.indices(self._system, counted)),
                variant=variant.name,
                controller=variant.controller,
                change=self._changes.changes(i, counted),
            )
            for i, (variant, sums) in enumerate(
                zip(self._design.variants[len(SIDES) :], compared, strict=True), start=2
            )
        )
        return dict(healing.indices(self._system, counted)) | {
            "years": years,
            "samples": self.samples,
            "faults": self.faults,
            "failed": self.failed,
            "dark_at_end": self.never_restored,
            "customers": int(self._customers.sum()),
            "without_self_healing": without.indices(self._system, counted),
            "change": self._changes.changes(0, counted),
            "manual_only": manual.indices(self._system, counted),
            "change_from_manual": self._changes.changes(1, counted),
            "buses": tuple(buses),
            "comparisons": tuple(comparisons),
        }


def _caveats(counts: IndexAccumulator, exact: bool, job: Job) -> Iterator[str]:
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
    if exact:
        yield from caveats_of_exact(job, "`exact=True`", "give `years` instead")


def caveats_of_exact(job: Job, study: str, advice: str) -> Iterator[str]:
    """The settings for which one run of each fault does not stand for all."""
    settings = [variant.settings for variant in job.variants]
    varying = attrgetter(*RANDOM_FAILURES, "profile", "scada.outages")
    if any(any(varying(each)) for each in settings):
        yield (
            f"{study} simulates each fault once, at the start of the clock, so with random "
            f"failures, a profile or RTU outages it is not exact; {advice}"
        )
    stays_low = (
        not each.islands.recharge_share if unit.is_battery else each.islands.refuel_s is None
        for unit in job.case.topology.derived(Units).dispatchable
        for each in settings
        if unit.capacity_kwh < inf
    )
    if can_island(job.case) and any(stays_low):
        yield (
            f"{study} starts each fault with the stores as the case has them, though these "
            f"settings never refill one, so it overrates the islands; {advice}"
        )
