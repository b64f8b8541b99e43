"""Turns the options that both kinds of campaign take into a job, finding all their problems."""

import hashlib
import inspect
import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias, cast

from selfheal import bundled
from selfheal.campaign.design import BASELINE, Variant
from selfheal.campaign.pool import usual_workers
from selfheal.campaign.stage import Job, Scheme, warm_up
from selfheal.control.loading import ControllerChoice, ControllerSource, portable
from selfheal.errors import InputError
from selfheal.grid import Case, CaseSource, load_case
from selfheal.runner.playing import check_playable
from selfheal.runner.running import warn_of_standing_breaches
from selfheal.runner.wiring import check_wiring
from selfheal.scada.address import parse_broker
from selfheal.scenario import Overrides, Scenario, Settings, make_settings, resolve_names

log = logging.getLogger(__name__)

DEFAULTS = {
    "grid.power_flow": "sweep",
    "controller.engine": "search",
    "controller.select": "load",
    "controller.compute_s": 1,
}

Comparisons: TypeAlias = Sequence[str] | Mapping[str, Mapping[str, object]]
OnProgress: TypeAlias = Callable[[int, int, int], object]
"""Is told how many samples are done, how many there are in all, and how many have failed."""

_NEXT_KEY = re.compile(r"\s+(?=[\w.]+=)")


@dataclass(frozen=True)
class Options:
    overrides: Overrides
    controller: ControllerChoice
    broker: str
    channel: str
    controller_timeout_s: float
    run_timeout_s: float
    seed: int
    workers: int | None
    scheduler: str | None

    def problems(self) -> list[str]:
        problems = require_whole("--seed", self.seed, 0)
        if self.workers is not None:
            problems += require_whole("--workers", self.workers, 1)
        if not self.run_timeout_s > 0:
            problems.append(f"--run-timeout: it must be above 0, not {self.run_timeout_s:g}")
        if self.scheduler is not None and not re.fullmatch(r"(\w+://)?\S+:\d+", self.scheduler):
            problems.append(f"--scheduler: '{self.scheduler}' is not like tcp://HOST:PORT")
        return problems


def require_whole(flag: str, value: Any, least: int) -> list[str]:
    if hasattr(value, "__index__") and value >= least:
        return []
    return [f"{flag}: it must be a whole number, {least} or more, not {value!r}"]


def require_between(flag: str, value: float | None, low: float, high: float) -> list[str]:
    if value is None or low <= value <= high:
        return []
    return [f"{flag}: it must be from {low:g} to {high:g}, not {value:g}"]


def cast_schemes(
    source: CaseSource, options: Options, compare: Comparisons, problems: list[str]
) -> tuple[Case | None, dict[str, Scheme]]:
    """The case and the schemes by name, as far as they can be made."""
    problems += options.problems()
    case, schemes = None, {}
    with InputError.collected(problems):
        case = load_case(source)
    settings = Settings()
    with InputError.collected(problems):
        settings = make_settings(options.overrides, DEFAULTS)
    for name, changes in _variants(compare, problems).items():
        with InputError.collected(problems):
            schemes[name] = _scheme(options.controller, settings, changes, case)
    # A channel has room for one controller. The others give the same results in-process.
    external = [name for name, scheme in schemes.items() if scheme.controller == "external"]
    for name, scheme in schemes.items():
        if name in (external or [BASELINE]):
            schemes[name] = scheme = scheme._replace(broker=options.broker)
        with InputError.collected(problems):
            check_wiring(
                scheme.controller, scheme.broker, options.channel, options.controller_timeout_s
            )
    if external and options.scheduler is not None:
        problems.append("--scheduler: an external controller plays one run at a time, from here")
    return case, schemes


def make_job(case: Case, schemes: Mapping[str, Scheme], options: Options) -> Job:
    """Gives the warnings that would otherwise come with every run."""
    first = next(iter(schemes.values()))
    warn_of_standing_breaches(Scenario(case, (), first.settings))
    if any(scheme.settings.controller.compute_s == "measured" for scheme in schemes.values()):
        log.warning("with controller.compute_s=measured, no run can be repeated exactly")
    if options.scheduler is None:
        warm_up()  # or every player would compile the kernels for itself
    return Job(
        version("selfheal"),
        case,
        tuple(schemes.values()),
        options.channel,
        options.controller_timeout_s,
        options.run_timeout_s,
    )


def count_workers(job: Job, options: Options, trials: float) -> int:
    address = parse_broker(options.broker)
    on_own_port = address is not None and address.scheme == "embedded" and address.port
    if on_own_port or any(scheme.controller == "external" for scheme in job.schemes):
        if (options.workers or 1) > 1:
            log.warning("one worker plays all runs, as they share one controller or one port")
        return 1
    return int(options.workers or usual_workers(trials))


def describe(job: Job, names: Sequence[str], seed: int) -> dict[str, Any]:
    """The fields that every design has."""
    variants = (
        Variant(
            name=name,
            controller=_controller_name(scheme.controller),
            controller_digest=_digest(_controller_text(scheme.controller)),
            settings=scheme.settings,
        )
        for name, scheme in zip(names, job.schemes, strict=True)
    )
    case = job.case
    tables = (case.buses, case.branches, case.generators, case.load_classes, case.protection)
    return {
        "version": job.version,
        "case": case.name,
        "case_digest": _digest(repr(tables)),
        "seed": int(seed),
        "variants": tuple(variants),
    }


def _variants(compare: Comparisons, problems: list[str]) -> dict[str, Overrides]:
    named: list[tuple[str, Overrides]]
    if isinstance(compare, Mapping):
        named = [(str(name), changes) for name, changes in compare.items()]
    else:
        texts = [compare] if isinstance(compare, str) else compare
        named = [(text, _NEXT_KEY.split(text.strip())) for text in texts]
    variants: dict[str, Overrides] = {BASELINE: {}}
    for text, changes in named:
        name = " ".join(text.split())
        if not isinstance(changes, Mapping) and not all("=" in change for change in changes):
            problems.append(
                f"--compare {text}: write KEY=VALUE, as in scada.latency_s=5 or "
                "controller=rule_based"
            )
        elif name in variants or not name:
            problems.append(f"--compare: '{name}' is taken; each variant needs a name of its own")
        else:
            variants[name] = changes
    return variants


def _scheme(
    controller: ControllerChoice, settings: Settings, changes: Overrides, case: Case | None
) -> Scheme:
    if isinstance(changes, Mapping):
        if not isinstance(changes.get("controller", {}), Mapping):
            controller = cast(ControllerChoice, changes["controller"])
            changes = {key: value for key, value in changes.items() if key != "controller"}
    else:
        chosen = [change for change in changes if change.startswith("controller=")]
        controller = chosen[-1].partition("=")[2] if chosen else controller
        changes = [change for change in changes if change not in chosen]
    try:
        if changes:
            settings = make_settings(changes, settings.model_dump(mode="json"))
    except InputError as error:
        raise InputError(*(re.sub("^--set", "--compare", p) for p in error.problems)) from None
    if case is not None:
        settings = resolve_names(settings, case)
        check_playable(Scenario(case, (), settings), builtin=controller == "builtin")
    return Scheme(portable(controller), settings)


def _controller_name(controller: ControllerChoice) -> str:
    if isinstance(controller, str | Path):
        return str(controller)
    if isinstance(controller, ControllerSource):
        path, class_name = Path(controller.path), controller.class_name
    else:
        kind = controller if isinstance(controller, type) else type(controller)
        path, class_name = Path("FILE.py"), kind.__name__  # that of a notebook has none
        with suppress(OSError, TypeError):
            if kind.__module__ != "__main__":
                path = Path(inspect.getfile(kind))
    if path.parent == bundled.folder("agents").absolute() and not class_name:
        return path.stem
    return f"{path}:{class_name}" if class_name else str(path)


def _controller_text(controller: ControllerChoice) -> str:
    """What can be seen of a controller that would change its answers."""
    if isinstance(controller, str | Path):
        return ""
    if isinstance(controller, ControllerSource):
        return controller.text
    kind, text = controller if isinstance(controller, type) else type(controller), ""
    with suppress(OSError, TypeError):
        text += inspect.getsource(kind)
    if not isinstance(controller, type):
        with suppress(ValueError):
            text += json.dumps(vars(controller), default=lambda v: type(v).__name__, skipkeys=True)
    return text


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
