"""`run`, `replay` and `load_run`: one scenario on the timeline."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from selfheal.api.arguments import check_runnable
from selfheal.api.destination import UNFINISHED, Destination, run_names, writing_to
from selfheal.api.live import WAIT_S, LiveOptions
from selfheal.api.normal_state import warn_of_normal_state
from selfheal.api.run_result import RunResult
from selfheal.caveats import gathered
from selfheal.control.base import Controller
from selfheal.control.hosting.discovery import ControllerChoice, is_external, is_manual
from selfheal.errors import InputError
from selfheal.events.types import Event
from selfheal.folders import recover
from selfheal.runner.comparison import (
    BASELINE,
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
    from selfheal.campaign.execution.trial import VariantSpec
    from selfheal.campaign.variants import Comparisons
    from selfheal.live.view import LiveView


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
