"""Messages to JSON and back."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import pydantic_core
from pydantic import ValidationError

from selfheal.grid import Device
from selfheal.grid.case import LATER_TABLES
from selfheal.scada.messages import Answer, Command, Grid, Message, Observation, unsent_columns

MAX_ANSWER_BYTES = 1_000_000
MAX_NESTING = 64  # well inside what JSON parsers take, since logs wrap an answer further

_TABLES = {"grid", "switches", "settings"}  # a blank cell of these is sent, as null
_QUOTED_CHARACTERS = 80

M = TypeVar("M", bound=Message)


class Malformed(ValueError):
    """A payload is not the message that it should be. The text says why."""


class Sender(NamedTuple):
    """Whom an answer says that it is from."""

    controller: str | None = None
    instance: str | None = None

    def __str__(self) -> str:
        name = quote(self.controller) if self.controller else "a controller with no name"
        return f"{name} (instance {quote(self.instance)})" if self.instance else name


@dataclass(frozen=True)
class Received:
    answer: Answer
    sender: Sender
    flaws: tuple[str, ...] = ()  # one for each malformed command


def to_json(message: Message) -> str:
    """A message as it travels: one line, without the fields that it does not use."""
    if isinstance(message, Answer):
        fields = message.model_dump(exclude_defaults=True)
        return pydantic_core.to_json({"run": message.run, "seq": message.seq} | fields).decode()
    if not isinstance(message, Observation):
        return message.model_dump_json(exclude_none=True)
    unused = None if message.done else {"done"}
    if message.grid is None:
        return message.model_dump_json(exclude=unused, exclude_none=True)
    fields = message.model_dump(mode="json", exclude=unused, exclude_none=True)
    empty = {table: True for table in LATER_TABLES if not getattr(message.grid, table)}
    unsent: Any = {
        "grid": Grid.unsent() | empty,
        "switches": {"__all__": {"device": unsent_columns(Device)}},
    }
    tables = message.model_dump(mode="json", include=_TABLES & fields.keys(), exclude=unsent)
    return pydantic_core.to_json(fields | tables).decode()


def from_json(kind: type[M], payload: bytes | str) -> M:
    """A message of the given class. Unknown fields are ignored, at every depth."""
    try:
        return kind.model_validate_json(payload, extra="ignore")
    except ValidationError as error:
        raise Malformed(_causes(error)) from None


def read_answer(payload: bytes, joined: bool = False) -> Received:
    """Whatever the bytes are, this returns an answer that is safe to act on or raises Malformed."""
    if len(payload) > MAX_ANSWER_BYTES and not joined:
        raise Malformed(
            f"it is oversized, at {len(payload):,} bytes; the limit is {MAX_ANSWER_BYTES:,}, "
            "unless it is sent in parts"
        )
    fields = _read_object(payload)
    if not isinstance(fields.get("run"), str):
        raise Malformed("its run is missing, or is not text")
    if type(fields.get("seq")) not in (int, float):
        raise Malformed("its seq is missing, or is not a number")
    flaws: list[str] = []
    if isinstance(fields.get("commands"), list):
        fields["commands"] = [_read_command(item, flaws) for item in fields["commands"]]
    instance = fields.pop("instance", None)
    try:
        answer = Answer.model_validate(fields)
    except ValidationError as error:
        raise Malformed(_causes(error)) from None
    sender = Sender(answer.controller, None if instance is None else _as_text(instance))
    return Received(answer, sender, tuple(flaws))


def quote(text: str) -> str:
    """A stranger's text, short and printable enough for a warning."""
    return repr(text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "...")


def _read_object(payload: bytes) -> dict[str, Any]:
    try:
        document = pydantic_core.from_json(payload, allow_inf_nan=False)
    except ValueError as error:
        raise Malformed(f"it is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise Malformed("it is not a JSON object")
    if payload.count(b"[") + payload.count(b"{") > MAX_NESTING and _nesting(document) > MAX_NESTING:
        raise Malformed(f"it is nested more than {MAX_NESTING} deep")
    return {key: value for key, value in document.items() if value is not None}


def _nesting(value: object) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_nesting, value.values() if isinstance(value, dict) else value), default=0)


def _read_command(item: object, flaws: list[str]) -> Command:
    """What is left of a malformed command goes on, so that the simulation reports its failure."""
    fields = item if isinstance(item, dict) else {"op": _as_text(item)}
    op, switch, p_kw = fields.get("op"), fields.get("switch"), fields.get("p_kw")
    parallel, synchronise = fields.get("parallel"), fields.get("synchronise")
    is_power = isinstance(p_kw, int | float) and not isinstance(p_kw, bool) and abs(p_kw) < 1e300
    are_flags = all(flag in (None, False, True) for flag in (parallel, synchronise))
    is_bad_power = op == "set_power" and p_kw is not None and not is_power
    if not (isinstance(op, str) and isinstance(switch, str) and are_flags) or is_bad_power:
        flaws.append(quote(pydantic_core.to_json(item).decode()))
    reason, crew = (_as_text(fields.get(name)) or None for name in ("reason", "crew"))
    return Command(
        # To drop such a power would hand the unit back to its own control, and not fail.
        op=f"{op} {_as_text(p_kw)}" if is_bad_power else _as_text(op),
        switch=_as_text(switch),
        parallel=parallel == 1,
        reason=reason,
        crew=crew,
        synchronise=synchronise == 1,
        p_kw=p_kw if is_power else None,
    )


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else pydantic_core.to_json(value).decode()[:_QUOTED_CHARACTERS]


def _causes(error: ValidationError) -> str:
    return "; ".join(
        ": ".join(filter(None, (".".join(map(str, problem["loc"][:3])), problem["msg"])))
        for problem in error.errors()[:3]
    )
