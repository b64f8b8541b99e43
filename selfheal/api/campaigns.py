"""`stress` (where does this scheme break?) and `reliability` (what is it worth?)."""

import time
from dataclasses import replace
from pathlib import Path
from typing import get_args

from selfheal.api.arguments import require_between, require_whole
from selfheal.api.campaign_results import CampaignResult, ReliabilityResult
from selfheal.api.destination import CAMPAIGN_NAMES, Destination, resumed_from, writing_to
from selfheal.api.jobs import prepare_job, problems_of_rates, warn_once
from selfheal.campaign.design import Every, ReliabilityDesign, StressDesign, Weight
from selfheal.campaign.execution.pool import OnProgress
from selfheal.campaign.execution.trial import Execution
from selfheal.campaign.fault_shares import SharesChoice, read_shares
from selfheal.campaign.folder import DESIGN, rows_to_resume, saved_settings
from selfheal.campaign.reliability.rates import with_defaults
from selfheal.campaign.reliability.study import SIDES, run_study, with_sides
from selfheal.campaign.stress.campaign import run_campaign
from selfheal.campaign.stress.sampling import FAULTS, choose_sampling, fault_counts
from selfheal.campaign.stress.sweep import SweepChoice, read_sweep
from selfheal.campaign.variants import Comparisons, design_fields
from selfheal.caveats import gathered, warn
from selfheal.control.hosting.discovery import ControllerChoice
from selfheal.errors import InputError
from selfheal.folders import require_empty
from selfheal.grid import CaseSource
from selfheal.scenario import Overrides

LONGEST_WINDOW_S = 1e9
YEARS = 1000


def stress(
    case: CaseSource,
    *,
    runs: int | None = None,
    faults: int | tuple[int, int] | str | None = None,
    seed: int = 0,
    every: Every | None = None,
    weight: Weight | None = None,
    bus_share: float | None = None,
    window_s: float = 0,
    storm_hops: float | None = None,
    temporary_share: float = 0,
    fault_shares: SharesChoice = None,
    overrides: Overrides = (),
    compare: Comparisons = (),
    sweep: SweepChoice = None,
    controller: ControllerChoice = "builtin",
    broker: str = "none",
    channel: str = "default",
    controller_timeout_s: float = 60,
    run_timeout_s: float = 300,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    on_progress: OnProgress | None = None,
) -> CampaignResult:
    """Simulates many fault scenarios, to find where the scheme breaks. See docs/campaigns.md.

    Args:
        case: A bundled name, a folder of CSV files, a network file or a loaded network.
        runs: How many random scenarios; by default 1000.
        faults: How many in each run: a count, or a range like (1, 3) or "1-3", the default.
        seed: Run i depends only on this and on i.
        every: "single" or "pair": each place, or each pair of places, once, and none at random.
        weight: A branch's chance of a fault: "uniform", by "length" or by failure "rate". By
            default the last of these for which the case has data.
        bus_share: The share of faults on buses, 0 to 1; by default 0.1, or as the rates say.
        window_s: The first fault is at 1 s, and the others uniformly within so many seconds of it.
        storm_hops: A place n branches from the first fault has its chance times exp(-n / this).
        temporary_share: The share of faults that clear at the first trip, 0 to 1.
        fault_shares: Of the types of fault in a three-phase case, as {"line-to-ground": 0.8,
            "three-phase": 0.2} or "LG=80,3ph=20". By default 70 % are line-to-ground, 15 %
            line-to-line, 10 % double-line-to-ground and 5 % three-phase.
        overrides: Scenario settings, as {"scada.loss": 0.1} or ["scada.loss=0.1"].
        compare: Variants that run the same samples: ["scada.latency_s=5"], or by name,
            {"mine": {"controller": MyController}}.
        sweep: A variant for each value of one setting, or of the controller:
            "scada.latency_s=1,5,20" or {"scada.latency_s": [1, 5, 20]}.
        controller: "builtin", "external", a bundled agent, a file, or a Controller or its class.
        broker: "none" (in-process), "embedded", or mqtt://HOST:PORT or mqtts://HOST:PORT.
        channel: The level of the MQTT topics that lets several simulations share a broker.
        controller_timeout_s: The wall-clock seconds without an answer after which a run has hung.
        run_timeout_s: The same for the whole run.
        workers: Local processes; by default one a core, and at most one for each 200 runs.
        scheduler: A Dask cluster to use instead, as tcp://HOST:PORT.
        out: The folder for runs.csv, the summary, and the failed and worst runs as scenarios.
        force: Write into a folder that is not empty. Only selfheal's earlier output is replaced,
            once the campaign has ended.
        resume: Go on with the unfinished campaign in `out`. Settings that `overrides` does not
            state are those that it was made with.
        on_progress: Is called with the numbers of runs done, in all, and failed.

    Raises:
        InputError: With every problem of the arguments. A run that fails is a row, not an error.
    """
    started_s, folder = time.perf_counter(), None if out is None else Path(out)
    problems = [
        *require_whole("`runs`", runs),
        *require_between("`bus_share`", bus_share, 0, 1),
        *require_between("`window_s`", window_s, 0, LONGEST_WINDOW_S),
        *require_between("`storm_hops`", storm_hops, 0.01, 1e6),
        *require_between("`temporary_share`", temporary_share, 0, 1),
    ]
    for argument, value, kind in (("`every`", every, Every), ("`weight`", weight, Weight)):
        if value not in (None, *get_args(kind)):
            problems.append(f"{argument}: '{value}' is not one of {', '.join(get_args(kind))}")
    drawn = {"`runs`": runs, "`faults`": faults, "`weight`": weight, "`storm_hops`": storm_hops}
    if every and (given := [name for name, value in drawn.items() if value is not None]):
        problems.append(f"`every`: it lists the faults itself, so leave out {', '.join(given)}")
    with InputError.collected(problems):
        counts = fault_counts(FAULTS if faults is None else faults)
    others = {"window_s": window_s, "storm_hops": storm_hops, "temporary_share": temporary_share}
    can_sample = not problems
    problems += require_whole("`seed`", seed, 0, optional=False)
    execution = Execution(broker, channel, controller_timeout_s, run_timeout_s, workers, scheduler)
    request = saved = resumed = destination = None
    with gathered() as caveats:
        with InputError.collected(problems):
            request = read_sweep(sweep)
        with InputError.collected(problems):
            if folder and resume:
                saved = saved_settings(resumed := resumed_from(folder))
        swept = request.changes if request else {}
        job = prepare_job(case, controller, overrides, execution, problems, compare, swept, saved)
        with InputError.collected(problems):
            if job and can_sample:
                shares = read_shares(fault_shares, job.case)
                sampling = choose_sampling(
                    job.case, runs, counts, every, weight, bus_share, fault_shares=shares, **others
                )
        with InputError.collected(problems):
            if resume and (folder is None or force):
                raise InputError("`resume`: it needs `out`, and does not go with `force`")
            if folder is not None:
                _require_room(folder, force or resume)
                destination = Destination(
                    folder, CAMPAIGN_NAMES, job.case if job else None, resumed
                )
                destination.check(force or resume)
        if problems or job is None:
            raise InputError(*dict.fromkeys(problems))

        warn_once(job)
    recorded = request.recorded(job.variants) if request else None
    design = StressDesign(**design_fields(job, seed), sampling=sampling, sweep=recorded)
    rows = rows_to_resume(resumed, design) if resumed else []
    with writing_to(destination) as target:
        campaign = run_campaign(
            job, design, target, resumed, rows, caveats.texts, on_progress, started_s
        )
    return CampaignResult(**vars(campaign))


def reliability(
    case: CaseSource,
    *,
    years: int | None = None,
    seed: int = 0,
    exact: bool = False,
    failures_per_year: float | None = None,
    failures_per_km_year: float | None = None,
    customers: int | None = None,
    temporary_ratio: float = 0,
    fault_shares: SharesChoice = None,
    overrides: Overrides = (),
    compare: Comparisons = (),
    controller: ControllerChoice = "builtin",
    broker: str = "none",
    channel: str = "default",
    controller_timeout_s: float = 60,
    run_timeout_s: float = 300,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    on_progress: OnProgress | None = None,
) -> ReliabilityResult:
    """The indices of IEEE 1366: with self-healing, with manual switching only, and with none.

    `summary.change_from_manual` is what automation itself gains. See docs/reliability.md.

    In a year, bus i with N_i customers has n_i sustained interruptions (over five minutes) that
    last U_i hours in all, and m_i momentary ones. With N = sum N_i, and as means over the years:

        SAIFI = sum(N_i n_i) / N   a year       CAIDI = SAIDI / SAIFI        h
        SAIDI = sum(N_i U_i) / N   h a year     ASAI  = 1 - SAIDI / 8760
        MAIFI = sum(N_i m_i) / N   a year       ENS   = energy not supplied  MWh a year

    MAIFI_E is MAIFI with each reclosing sequence counted once, however many shots it has.

    Args:
        case: A bundled name, a folder of CSV files, a network file or a loaded network.
        years: Of sequential Monte Carlo, each place failing as a Poisson process; by default 1000.
        seed: The same seed gives the same years.
        exact: Instead of years, simulate each single fault once, and weight it by its rate.
        failures_per_year: Permanent faults a year, for each branch that has no rate.
        failures_per_km_year: The same for each km, which comes first where a branch has a length.
        customers: For each bus that has load but no count of customers.
        temporary_ratio: Temporary faults to add for each permanent one.
        compare: Further variants that simulate the same faults, written as for `stress`:
            ["controller.islands=false"].
        fault_shares, overrides, controller, broker, channel, force: As for `stress`.
        controller_timeout_s, run_timeout_s, workers, scheduler: Likewise. Each year is one run.
        out: The folder for years.csv, buses.csv, the summary, and the failed years as scenarios.
        on_progress: Is called with the numbers of years (or single faults) done, in all and failed.

    Raises:
        InputError: With every problem of the arguments, or if the case lacks rates or customers.
    """
    started_s, folder = time.perf_counter(), None if out is None else Path(out)
    problems = problems_of_rates(
        failures_per_year, failures_per_km_year, temporary_ratio, customers
    )
    problems += require_whole("`years`", years)
    if exact and years is not None:
        problems.append("`exact`: it simulates each single fault once, so leave out `years`")
    can_fill_in = not problems
    problems += require_whole("`seed`", seed, 0, optional=False)
    execution = Execution(broker, channel, controller_timeout_s, run_timeout_s, workers, scheduler)
    with gathered() as caveats:
        job = prepare_job(case, controller, overrides, execution, problems, compare)
        taken = (each.name for each in (job.variants if job else ()) if each.name in SIDES)
        problems += [f"`compare`: '{name}' is taken; give it another name" for name in taken]
        with InputError.collected(problems):
            if job and can_fill_in:
                defaults = (failures_per_km_year, failures_per_year, customers)
                filled, assumed = with_defaults(job.case, *defaults)
        with InputError.collected(problems):
            shares = read_shares(fault_shares, job.case) if job else None
        subject = job.case if job else None
        destination = Destination(folder, CAMPAIGN_NAMES, subject) if folder else None
        with InputError.collected(problems):
            if destination:
                destination.check(force)
        if problems or job is None:
            raise InputError(*dict.fromkeys(problems))

        for text in assumed:
            warn(text)
        job = with_sides(replace(job, case=filled))
        warn_once(job)
    years = None if exact else int(years or YEARS)
    shared = design_fields(job, seed)
    design = ReliabilityDesign(
        **shared, years=years, temporary_ratio=temporary_ratio, fault_shares=shares
    )
    with writing_to(destination) as target:
        study = run_study(job, design, target, caveats.texts, on_progress, started_s)
    return ReliabilityResult(**vars(study))


def _require_room(folder: Path, force: bool) -> None:
    try:
        require_empty(folder, force)
    except InputError as error:
        is_begun = (resumed_from(folder) / DESIGN).is_file()
        hint = ", or `resume=True` to go on with it" if is_begun else ""
        raise InputError(f"{error}{hint}") from None
