"""Plays short scenarios in-process, and reads their logs."""

import selfheal
from selfheal import Answer, Command, Controller

QUICK = {
    "grid.power_flow": "sweep",
    "controller.engine": "search",
    "controller.select": "load",
    "controller.compute_s": 1,
}


def play(case, faults, settings=None, controller="builtin", seed=0):
    """`faults` are rows of a scenario, or names of branches that fail at 1 s."""
    rows = [{"at_s": 1, "branch": fault} if isinstance(fault, str) else fault for fault in faults]
    scenario = {"case": case, "faults": rows, "seed": seed}
    return play_scenario(scenario, settings, controller)


def play_scenario(scenario, settings=None, controller="builtin"):
    overrides = QUICK | (settings or {})
    return selfheal.run(scenario, overrides=overrides, controller=controller, broker="none")


def events(result, *kinds, element=None):
    return [e for e in result.events if e.event in kinds and element in (None, e.element)]


def times(result, kind, element=None):
    return [event.t_s for event in events(result, kind, element=element)]


def moves(result, until_s=float("inf")):
    moved = events(result, "trip", "reclose", "open", "close")
    return [(e.t_s, e.event, e.element) for e in moved if e.t_s < until_s]


def answer(*commands, **fields):
    """Commands are written as "open 2-3"."""
    parsed = [Command(op=text.split()[0], switch=text.split()[1]) for text in commands]
    return Answer(commands=parsed, **fields)


class Idle(Controller):
    def act(self, observation):
        return None


class Script(Controller):
    """Gives each answer at its time, and keeps what it is told."""

    def __init__(self, answers):
        self.answers, self.seen = dict(answers), []

    def act(self, observation):
        self.seen.append(observation)
        due = self.answers.pop(round(observation.t_s, 6), Answer())
        if self.answers and due.wake_in_s is None:
            return due.model_copy(update={"wake_in_s": min(self.answers) - observation.t_s})
        return due

    def reports(self, kind):
        return [r for observation in self.seen for r in observation.reports if r.kind == kind]
