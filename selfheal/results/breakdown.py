"""The critical path: back from a pick-up, through what led to each event, to the fault."""

from collections.abc import Iterator, Sequence

from pydantic import BaseModel, ConfigDict

from selfheal.events import types as ev


class Breakdown(BaseModel):
    """Seconds on the critical path. They sum to the restoration time."""

    model_config = ConfigDict(frozen=True)

    protection: float
    communication: float
    waiting: float
    computation: float
    switching: float


def breakdown(events: Sequence[ev.Event], pickup: ev.Event, start_s: float) -> Breakdown:
    parts = dict.fromkeys(Breakdown.model_fields, 0.0)
    event: ev.Event | None = pickup
    while event is not None and event.t_s > start_s:
        cause = None if event.after is None else events[event.after]
        to_s = event.t_s
        for part, from_s in _stretches(event, start_s if cause is None else cause.t_s):
            parts[part] += max(to_s - max(from_s, start_s), 0)
            to_s = from_s
        event = cause
    return Breakdown(**{part: round(seconds, 6) for part, seconds in parts.items()})


def _stretches(event: ev.Event, cause_s: float) -> Iterator[tuple[str, float]]:
    """The parts of the time from an event's cause to the event, latest first, with their starts."""
    match event:
        case ev.Trip() | ev.Reclose():
            yield "protection", cause_s
        case ev.Worked() if event.after is not None:
            yield "switching", event.arrived_s
            yield "communication", cause_s
        case ev.CommandSent():
            yield "computation", cause_s
        case ev.Answered():
            yield "computation", event.observed_s  # in real time, the answer is logged on arrival
            yield "communication" if event.woken_by == "report" else "waiting", cause_s
        case _:
            yield "waiting", cause_s
