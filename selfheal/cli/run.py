"""The commands on one run: `run`, `replay`, `report`, `agent` and `watch`."""

from __future__ import annotations

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import selfheal
from selfheal.cli import options, output
from selfheal.cli.options import library_arguments
from selfheal.cli.output import say, show, show_json

if TYPE_CHECKING:
    from selfheal.api.run_result import RunResult

RunningBroker = Annotated[str, Option(metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT.")]
BrokerWait = Annotated[
    float, Option("--wait", metavar="S", help="Wait this long for the broker; inf for ever.")
]
PagePort = Annotated[
    int, Option("--port", metavar="N", help="The live view's port on loopback; 0 is any free one.")
]


def run(
    scenario: Annotated[str, Argument(metavar="SCENARIO", help="A bundled name or a YAML file.")],
    out: options.Out = None,
    overrides: options.SettingChanges = None,
    compare: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="Also simulate the faults with this setting or controller=NAME. May be repeated.",
        ),
    ] = None,
    controller: Annotated[
        str,
        Option(
            metavar="NAME",
            help="builtin, external, a bundled agent's name, a Python file, or manual: you, live.",
        ),
    ] = "builtin",
    broker: options.Broker = "embedded",
    channel: options.Channel = "default",
    controller_timeout_s: options.AnswerTimeout = 60,
    realtime: Annotated[
        float | None,
        Option(metavar="FACTOR", help="Follow the wall clock, this many times as fast."),
    ] = None,
    publish_events: Annotated[
        bool, Option("--publish-events", help="Mirror the event log to MQTT, as for `watch`.")
    ] = False,
    live: Annotated[
        bool, Option("--live", help="Show the run in a browser, at the address that is printed.")
    ] = False,
    port: PagePort = 0,
    live_wait_s: Annotated[
        float,
        Option("--live-wait", metavar="S", help="Wait this long for the live view to be opened."),
    ] = 20,
    speed: Annotated[
        float, Option(metavar="FACTOR", help="The live view's speed at first; inf for full speed.")
    ] = 1,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Simulate a fault sequence on the timeline."""
    arguments = library_arguments(locals())
    with redirect_stdout(sys.stderr):  # a controller may print
        result = selfheal.run(**arguments)
    _show_run(result, out, as_json)


def replay(
    folder: Annotated[Path, Argument(metavar="RUN_DIR", help="A folder that `run --out` wrote.")],
    out: options.Out = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Simulate a run again from its recorded controller answers."""
    result = selfheal.replay(**library_arguments(locals()))
    _show_run(result, out, as_json)
    events = sum(len(each.events) for each in (result, *result.variants.values()))
    say(f"all {events} events are the same as those saved")


def report(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The --out folder of a run or a campaign.")
    ],
    as_json: options.Json = False,
) -> None:
    """Write DIR/report.html, one page that works offline."""
    path = str(selfheal.write_report(folder))
    if as_json:
        show_json(json.dumps({"report": path}))
    else:
        show(path)


def agent(
    controller: Annotated[
        str, Argument(metavar="NAME_OR_FILE", help="builtin, a bundled agent or a Python file.")
    ],
    broker: RunningBroker,
    channel: options.Channel = "default",
    wait_s: BrokerWait = 5,
) -> None:
    """Serve a Python controller over MQTT, for one run after another, until Ctrl-C."""
    from selfheal.runner.connection import serve

    serve(controller, broker, channel=channel, wait_s=wait_s)


def watch(
    broker: RunningBroker,
    channel: options.Channel = "default",
    port: PagePort = 0,
    wait_s: BrokerWait = 5,
) -> None:
    """Show in a browser each run that has --publish-events on a broker, until Ctrl-C."""
    selfheal.watch(**library_arguments(locals()))


def _show_run(result: RunResult, folder: Path | None, as_json: bool) -> None:
    from selfheal.cli.run_text import show_run
    from selfheal.runner.comparison import comparison_json

    if as_json:
        show_json(comparison_json(result) if result.variants else result.summary.model_dump_json())
    else:
        show_run(result)
    for name, each in {"the run": result, **result.variants}.items():
        if each.summary.stopped:
            say(f"warning: {name} stopped early: {each.summary.stopped}", "yellow")
    output.write_report(folder, result)
