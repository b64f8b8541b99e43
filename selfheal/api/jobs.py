"""From arguments to the job that a campaign or a study sends to its workers."""

import re
from collections.abc import Mapping
from importlib.metadata import version
from operator import attrgetter

from selfheal.api.arguments import check_runnable, require_between, require_whole
from selfheal.api.normal_state import warn_of_normal_state
from selfheal.campaign.execution.trial import Execution, Job, VariantSpec
from selfheal.campaign.folder import changed_settings
from selfheal.campaign.places import unfused_services
from selfheal.campaign.variants import DEFAULT_SETTINGS, Comparisons, build_variants
from selfheal.caveats import warn
from selfheal.control.hosting.discovery import ControllerChoice, is_external
from selfheal.errors import InputError
from selfheal.formats import earlier_rules
from selfheal.grid import Case, CaseSource, load_case
from selfheal.runner.comparison import BASELINE
from selfheal.runner.connection import check_connection
from selfheal.scenario import Overrides, Scenario, Settings, make_settings

HIGHEST_RATE = 1000


def problems_of_rates(
    per_year: float | None, per_km_year: float | None, temporary_ratio: float, customers: int | None
) -> list[str]:
    return [
        *require_between("`failures_per_year`", per_year, 0, HIGHEST_RATE),
        *require_between("`failures_per_km_year`", per_km_year, 0, HIGHEST_RATE),
        *require_between("`temporary_ratio`", temporary_ratio, 0, HIGHEST_RATE),
        *require_whole("`customers`", customers),
    ]


def problems_of_execution(execution: Execution) -> list[str]:
    *_, run_timeout_s, workers, scheduler = execution
    problems = [*require_whole("`workers`", workers)]
    if not run_timeout_s > 0:
        problems.append(f"`run_timeout_s`: it must be above 0, not {run_timeout_s:g}")
    if scheduler is not None and not re.fullmatch(r"(\w+://)?\S+:\d+", scheduler):
        problems.append(f"`scheduler`: '{scheduler}' is not like tcp://HOST:PORT")
    return problems


def prepare_job(
    source: CaseSource,
    controller: ControllerChoice,
    overrides: Overrides,
    execution: Execution,
    problems: list[str],
    compare: Comparisons = (),
    swept: Mapping[str, Overrides] | None = None,
    saved: Settings | None = None,
) -> Job | None:
    """The job, as far as it can be made: None without a case. It must not run with `problems`."""
    _, channel, timeout_s, _, _, scheduler = execution
    problems += problems_of_execution(execution)
    case, settings = None, Settings()
    with InputError.collected(problems):
        case = load_case(source)
    with InputError.collected(problems):
        settings = make_settings(overrides, DEFAULT_SETTINGS, case)
        if saved is not None:
            settings = _resumed_settings(overrides, settings, saved, case)
    baseline = VariantSpec(BASELINE, controller, settings, execution.broker)
    variants = build_variants(baseline, compare, swept or {}, case, problems)
    for each in variants:
        with InputError.collected(problems):
            factory, _ = check_connection(each.controller, each.broker, channel, timeout_s)
            if case is not None:
                check_runnable(Scenario(case, (), each.settings), factory)
        if is_external(each.controller) and scheduler is not None:
            problems.append("`scheduler`: an external controller gets one run at a time, from here")
    return None if case is None else Job(version("selfheal"), case, variants, execution)


def _resumed_settings(
    overrides: Overrides, afresh: Settings, saved: Settings, case: Case | None
) -> Settings:
    """The rules that have changed since the first format follow the saved campaign."""
    rules = {key: attrgetter(key)(saved) for key in earlier_rules(1)}
    settings = make_settings(overrides, DEFAULT_SETTINGS | rules, case)
    if kept := changed_settings(settings, afresh):
        warn("the campaign keeps the settings that it was made with: %s", "; ".join(kept))
    return settings


def warn_once(job: Job) -> None:
    """Gives the warnings that would otherwise come with every run."""
    warn_of_normal_state(Scenario(job.case, (), job.variants[0].settings))
    if spared := job.case.topology.derived(unfused_services):
        warn(
            "%s: %s service transformers, drops and their buses have no fuse, so they are not "
            "faulted; a failures_per_year, or a fuse, brings one in",
            job.case.name,
            f"{len(spared):,}",
        )
    if any(each.settings.controller.compute_s == "measured" for each in job.variants):
        warn("with controller.compute_s=measured, no run can be repeated exactly")
