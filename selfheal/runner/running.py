"""`run`: one scenario, from its file to its folder."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path

from selfheal.control.loading import ControllerChoice
from selfheal.errors import InputError
from selfheal.events.log import to_line
from selfheal.folders import require_empty
from selfheal.powerflow.flow import Conditions
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.study import SETTING_FLAGS, warn_of_breaches
from selfheal.runner.folder import save_inputs, save_outputs
from selfheal.runner.playing import Play, check_playable
from selfheal.runner.result import RunResult
from selfheal.runner.wiring import check_wiring, connect
from selfheal.scenario import Overrides, Scenario, load_scenario
from selfheal.sim import LockStep, RealTime

log = logging.getLogger(__name__)


def run(
    scenario: Scenario | str | Path | Mapping[str, object],
    *,
    overrides: Overrides = (),
    out: str | Path | None = None,
    force: bool = False,
    controller: ControllerChoice = "builtin",
    broker: str = "embedded",
    channel: str = "default",
    controller_timeout_s: float = 60,
    realtime: float | None = None,
    publish_events: bool = False,
) -> RunResult:
    """Plays a fault sequence on the timeline.

    `scenario` is a bundled name, a YAML file, or a mapping with that file's keys. `overrides`
    changes single settings, as in `{"scada.latency_s": 5}`. `realtime` is a speed-up over the wall
    clock. A run that is cut short still leaves its log in `out`.
    """
    folder = None if out is None else Path(out)
    problems: list[str] = []
    with InputError.collected(problems):
        loaded = load_scenario(scenario, overrides)
        check_playable(loaded, builtin=controller == "builtin")
    with InputError.collected(problems):
        check_wiring(controller, broker, channel, controller_timeout_s, publish_events)
    with InputError.collected(problems):
        if folder is not None:
            require_empty(folder, force)
    if realtime is not None and not 0 < realtime < math.inf:
        problems.append(f"--realtime: the factor must be above 0, not {realtime:g}")
    if problems:
        raise InputError(*problems)
    warn_of_standing_breaches(loaded)

    with connect(
        controller,
        broker,
        channel=channel,
        timeout_s=controller_timeout_s,
        publish_events=publish_events,
    ) as connection:
        link, publish = connection.link, connection.publish_event
        pace = LockStep(link) if realtime is None else RealTime(link, realtime)
        play = Play(loaded, pace, (lambda e: publish(to_line(e))) if publish_events else None)
        return play_into(play, folder)


def play_into(play: Play, folder: Path | None) -> RunResult:
    """Plays to the end and saves the run, or as much of it as there is."""
    if folder is None:
        return play.to_the_end()
    save_inputs(play.scenario, folder)
    try:
        result = play.to_the_end()
    except BaseException:
        save_outputs(play.result(), play.exchanges, folder)
        log.warning("the run was cut short; its log so far is in %s", folder)
        raise
    save_outputs(result, play.exchanges, folder)
    return result


def warn_of_standing_breaches(scenario: Scenario) -> None:
    topology, grid = scenario.case.topology, scenario.settings.grid
    conditions, limits = (
        Conditions(grid.loads, grid.load_scale),
        Limits(grid.v_min_pu, grid.v_max_pu),
    )
    warn_of_breaches(topology, topology.normal, conditions, limits, SETTING_FLAGS)
    buses = scenario.case.buses
    dark = [buses[i] for i in sorted(topology.supply(topology.normal).dark)]
    if unfed := [bus.name for bus in dark if bus.p_kw > 0 or bus.customers]:
        log.warning(
            "even before any fault, no source feeds %d bus(es) with load, such as %s; their load "
            "counts as unserved, and their customers as never interrupted",
            len(unfed),
            unfed[0],
        )
