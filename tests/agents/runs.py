"""Short runs for the tests of controllers."""

import json

import selfheal
from selfheal.events.log import to_line
from tests.scada.rig import Process
from tests.support import SELFHEAL

QUICK = {"grid.power_flow": "sweep", "controller.engine": "search", "controller.compute_s": 1}
DOUBLE_FAULT = {
    "case": "ieee33",
    "faults": [{"at_s": 1, "branch": "4-5"}, {"at_s": 1, "branch": "13-14"}],
}


def run(scenario=DOUBLE_FAULT, settings=None, **options):
    overrides = QUICK | (settings or {})
    return selfheal.run(scenario, overrides=overrides, **{"broker": "none"} | options)


def on_fault(branch, case="ieee33"):
    return {"case": case, "faults": [{"at_s": 1, "branch": branch}]}


def log_of(result):
    return [to_line(event) for event in result.events]


def moves(result):
    kinds = ("trip", "open", "close")
    return [f"{event.event} {event.element}" for event in result.events if event.event in kinds]


def saved_events(folder):
    return [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]


def quick_flags():
    return [word for key, value in QUICK.items() for word in ("--set", f"{key}={value}")]


def agent(name, url, *flags, **options):
    return Process(*SELFHEAL, "agent", name, "--broker", url, *flags, **options)
