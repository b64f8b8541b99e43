"""The saved schemas and the docs say what the code does."""

import json
import re
from pathlib import Path
from typing import get_args

import pytest
from jsonschema import Draft202012Validator

from selfheal import Answer, Observation
from selfheal.scada.messages import Part, Report, RunHistory, Status
from selfheal.scada.schemas import schemas
from selfheal.scada.wire import from_json
from tests.agents.runs import run
from tests.islands.cases import clinic, trunk_fault
from tests.support import ROOT

DOCS = ROOT / "docs"
PROTOCOL = (DOCS / "protocol.md").read_text()
EXAMPLES = re.findall(r"```json\n(.*?)```", PROTOCOL + (DOCS / "controllers.md").read_text(), re.S)


def validator(name):
    schema = json.loads(schemas()[f"{name}.schema.json"])
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_the_saved_schemas_are_current():
    saved = {path.name: path.read_text() for path in (DOCS / "schemas").iterdir()}
    assert saved == schemas(), "run: python -m selfheal.scada.schemas docs/schemas"


@pytest.mark.parametrize("text", EXAMPLES, ids=range(len(EXAMPLES)))
def test_each_example_in_the_docs_is_valid_and_has_no_unknown_field(text):
    example = json.loads(text)
    kinds = {
        "t_s": Observation,
        "state": Status,
        "exchanges": RunHistory,
        "run": Answer,
        "data": Part,
    }
    kind = next(kinds[key] for key in kinds if key in example)
    assert from_json(kind, text).model_dump(mode="json", exclude_unset=True) == example
    if kind is not RunHistory:
        validator(kind.__name__.lower()).validate(example)


def test_the_reference_names_every_field():
    for message in (Observation, Answer, Status, Part):
        assert [name for name in message.model_fields if f"`{name}`" not in PROTOCOL] == []
    for report in get_args(get_args(Report)[0]):
        row = re.search(
            rf"^\| `{report.model_fields['kind'].default}` \| (`.*?) \|", PROTOCOL, re.M
        )
        assert set(re.findall(r"`(\w+)`", row[1])) == report.model_fields.keys() - {"kind", "t_s"}


def test_the_messages_of_a_real_run_fit_the_schemas(tmp_path):
    run(
        settings={"scada.location": "indicators", "switching.stuck": ["4-5"]}, out=tmp_path / "ties"
    )
    run({"case": clinic(), "faults": [trunk_fault()]}, out=tmp_path / "island")
    validators = {name: validator(name) for name in ("observation", "answer")}
    kinds = set()
    for line in "".join(map(Path.read_text, tmp_path.glob("*/messages.jsonl"))).splitlines():
        ((name, message),) = json.loads(line).items()
        validators[name].validate(message)
        kinds |= {report["kind"] for report in message.get("reports", ())}
    assert len(kinds) == len(get_args(get_args(Report)[0]))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("answer", {"seq": 0}),
        ("answer", {"run": "r", "seq": 0, "compute_s": -1}),
        ("answer", {"run": "r", "seq": 0, "commands": [{"op": "open"}]}),
        ("observation", {"run": "r", "seq": 1, "t_s": 0, "reports": [{"t_s": 0, "bus": "5"}]}),
    ],
)
def test_the_schemas_refuse_what_is_wrong(name, message):
    assert not validator(name).is_valid(message)
