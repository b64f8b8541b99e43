"""The event log as JSON lines."""

from functools import cache
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from selfheal.errors import InputError
from selfheal.events.types import AnyEvent, Event


def to_line(event: Event) -> str:
    return event.model_dump_json()


def read_events(path: Path) -> tuple[Event, ...]:
    events = []
    for number, line in enumerate(read_lines(path), start=1):
        try:
            events.append(_adapter().validate_json(line))
        except ValidationError as error:
            cause = error.errors()[0]["msg"]
            raise InputError(f"{path}, line {number}: not an event: {cause}") from None
    return tuple(events)


def read_lines(path: Path) -> list[bytes]:
    """The lines of a JSON lines file, whatever its line ends have become."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return [line for line in path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines() if line]


@cache
def _adapter() -> TypeAdapter[AnyEvent]:
    return TypeAdapter(AnyEvent)
