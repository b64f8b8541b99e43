"""A run's folder. It holds all that is needed to read or replay the run, wherever it is moved."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import pydantic_core
from pydantic import TypeAdapter, ValidationError

from selfheal.errors import InputError
from selfheal.events.log import read_events, read_lines, to_line
from selfheal.events.types import Event
from selfheal.folders import drafted, recover
from selfheal.formats import DocumentKind, upgraded
from selfheal.grid import write_case
from selfheal.results import Summary
from selfheal.results.summary import upgraded_summary
from selfheal.scada.messages import Answer
from selfheal.scada.wire import Malformed, from_json, to_json
from selfheal.scenario import Scenario, load_scenario, save_scenario
from selfheal.sim.control_centre import Exchange

SCENARIO, CASE = "scenario.yaml", "case"
EVENTS, MESSAGES, SUMMARY = "events.jsonl", "messages.jsonl", "summary.json"

T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class Run:
    scenario: Scenario
    events: tuple[Event, ...]
    summary: Summary


class Recording(NamedTuple):
    """The controller's side of a run."""

    answers: dict[int, str]  # by `seq`; as JSON, which is a tenth of the size
    answered_s: dict[int, float]  # of a run in real time


def save_inputs(scenario: Scenario, folder: Path) -> None:
    """The scenario and its empty log come first: by them a killed run's folder is known."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MESSAGES).touch()
    with drafted(folder / SCENARIO) as draft:
        save_scenario(scenario, draft, case=CASE)
    write_case(scenario.case, folder / CASE)


@contextmanager
def message_log(folder: Path) -> Iterator[Callable[[Exchange], None]]:
    """Gives a function that adds an exchange to the folder's messages."""
    with (folder / MESSAGES).open("w", encoding="utf-8", newline="\n") as file:

        def record(exchange: Exchange) -> None:
            file.write(_message_lines(exchange))  # at once, so that Ctrl-C leaves no half line

        yield record


def save_outputs(result: Run, folder: Path) -> None:
    with drafted(folder / EVENTS) as draft, draft.open("w", encoding="utf-8", newline="\n") as log:
        log.writelines(to_line(event) + "\n" for event in result.events)
    # As bytes, since a long one is costly to copy.
    summary = pydantic_core.to_json(result.summary, indent=2, by_alias=False, inf_nan_mode="null")
    with drafted(folder / SUMMARY) as draft, draft.open("wb") as file:
        file.writelines((summary, b"\n"))


def read_summary(folder: Path) -> Summary:
    recover(folder)
    if not (folder / SUMMARY).is_file() or not (folder / SCENARIO).is_file():
        raise InputError(f"{folder}: not the folder of a run: it needs {SCENARIO} and {SUMMARY}")
    return read_document(folder / SUMMARY, "run", TypeAdapter(Summary))


def read_run(folder: Path) -> Run:
    summary = read_summary(folder)
    scenario, events = load_scenario(folder / SCENARIO), read_events(folder / EVENTS)
    if summary.format == 1 and events:
        summary = upgraded_summary(summary, scenario.case, events)
    return Run(scenario, events, summary)


def read_recording(folder: Path) -> Recording:
    recording = Recording({}, {})
    for number, line in enumerate(read_lines(folder / MESSAGES), start=1):
        try:
            record = json.loads(line)
            if "answer" in record:
                text = json.dumps(record["answer"])
                answer = from_json(Answer, text)
                recording.answers[answer.seq] = text
                if "answered_s" in record:
                    recording.answered_s[answer.seq] = float(record["answered_s"])
        except (Malformed, ValueError, TypeError) as error:
            raise InputError(
                f"{folder / MESSAGES}, line {number}: not a message: {error}"
            ) from None
    return recording


def read_document(path: Path, kind: DocumentKind, adapter: TypeAdapter[T]) -> T:
    """A saved JSON file of any format that this version knows."""
    try:
        document = json.loads(path.read_bytes())
        if isinstance(document, dict):
            document = upgraded(kind, document, path)
        return adapter.validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not JSON: {error}") from None


def _message_lines(exchange: Exchange) -> str:
    lines = f'{{"observation":{to_json(exchange.observation)}}}\n'
    if exchange.answer is None:
        return lines
    arrival = "" if exchange.answered_s is None else f',"answered_s":{exchange.answered_s}'
    return f'{lines}{{"answer":{to_json(exchange.answer)}{arrival}}}\n'
