"""`replay`: a saved run again, from its recorded answers."""

import json
from collections.abc import Sequence
from pathlib import Path
from textwrap import shorten

from selfheal.errors import InputError, SelfhealError
from selfheal.events.log import read_lines, to_line
from selfheal.events.types import Event
from selfheal.folders import require_empty
from selfheal.runner.folder import EVENTS, MESSAGES, load_recording, load_run
from selfheal.runner.playing import Play
from selfheal.runner.result import RunResult
from selfheal.runner.running import play_into
from selfheal.scada.messages import Answer, Observation
from selfheal.sim import LockStep


class RecordedLink:
    def __init__(self, answers: dict[int, Answer], why_cut_short: str | None) -> None:
        self._answers, self._why_cut_short = answers, why_cut_short
        self._seq = 0

    def send(self, observation: Observation) -> None:
        self._seq = observation.seq

    def receive(self, timeout_s: float | None = None) -> Answer:
        if self._seq in self._answers:
            return self._answers[self._seq]
        if self._why_cut_short:
            raise SelfhealError(f"the recording ends here, as the run did: {self._why_cut_short}")
        raise SelfhealError(f"{MESSAGES} has no answer to observation {self._seq}")


def replay(folder: str | Path, *, out: str | Path | None = None, force: bool = False) -> RunResult:
    """Plays a saved run again with no controller, solver or broker.

    Raises `SelfhealError`, naming the first event that differs, unless the log comes out the same.
    """
    folder, target = Path(folder), None if out is None else Path(out)
    saved = load_run(folder)
    if target is not None:
        if target.resolve() == folder.resolve():
            raise InputError(f"--out: {target} is the run itself; choose another folder")
        require_empty(target, force)
    recording = load_recording(folder)
    expected = [line.decode() for line in read_lines(folder / EVENTS)]

    link = RecordedLink(recording.answers, saved.summary.stopped)
    play = Play(saved.scenario, LockStep(link, recording.answered_s))
    try:
        result = play_into(play, target)
    except SelfhealError:
        _compare(play.result().events[:-1], expected)  # a difference may be why the answers ran out
        raise
    _compare(result.events, expected)
    if len(expected) > len(result.events):
        raise SelfhealError(f"{folder / EVENTS} goes on after its end")
    return result


def _compare(events: Sequence[Event], expected: Sequence[str]) -> None:
    for event in events:
        line = to_line(event)
        saved = expected[event.id] if event.id < len(expected) else "{}"
        if line != saved:
            now, then = json.loads(line), json.loads(saved)
            keys = [key for key in now | then if now.get(key) != then.get(key)]
            shown = ["t_s", "event", "element", *keys]
            raise SelfhealError(
                f"the replay differs from line {event.id + 1} of {EVENTS} on, in "
                f"{', '.join(keys) or 'its spelling'}\n"
                f"  saved: {_excerpt(then, shown)}\n  now:   {_excerpt(now, shown)}"
            )


def _excerpt(event: dict[str, object], keys: list[str]) -> str:
    return shorten(json.dumps({key: event[key] for key in keys if key in event}), 300)
