"""Whatever the input, the outcome is a scenario or an input error."""

from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfheal import InputError
from selfheal.scenario import Fault, Settings, load_scenario, save_scenario
from tests.grids import small_case

CASE = small_case({"1-2": {}, "2-3": {"switch": "remote", "switch_to": "remote"}})
SECTIONS = Settings().model_dump(exclude={"profile"})
KEYS = [
    *("format", "name", "seed", "faults", "profile", "date_order", "description", "case"),
    *("faults.0", "faults.0.bus", "faults.9", "profile.0.at_s", "scada.outages.0.switch"),
    *SECTIONS,
    *(f"{section}.{key}" for section in SECTIONS for key in SECTIONS[section]),
]
WORDS = [
    "",
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "1e3",
    "1e999",
    "nan",
    "9" * 5000,
    "no",
    "~",
    "2-3",
    "3-2@2",
]
WORDS += ["٣", "²", "\ud800", "\0", "x" * 5000, ".", "day-first", "measured"]
PIECES = [*"[]{}:,-?#&*!|>'\"%@\\\t\n ", "\n  ", "<<: ", "&a ", "*a", "!!str ", "---\n", "1", "2-3"]
YAML = """faults:
  - &a {at_s: 1, branch: 2-3, repair_s: 60}
  - at_s: 2
    bus: "3"
scada: {latency_s: 1, blind_indicators: [2-3@2], outages: [{switch: 2-3, to_s: 5}]}
profile:
  - {at_s: 0, load: 0.5}
"""
LOGS = [
    "at_s,branch,bus,repair_s\n1.5,2-3,,60\n1200,,3,1:30\n",
    "Date;Time;Bus\n31.01.2025;14:03:05,5;2\n1 Feb 2025;2:03 PM;3\n",
    "timestamp\tbranch\n2025-01-31T14:03+01:00\t1-2\n01/02/25 0:03Z\t3-2\n",
]
CELL_PIECES = [*'0123456789,;.:/-+\t\n" TZhe', "9999", "0001-01-01", "pm", "Mar", "٣", "²", "\0"]

words = st.sampled_from(WORDS) | st.text(max_size=5)
inner_keys = st.sampled_from([*Fault.model_fields, "switch", "to_s", "load", "0", "latency_s"])
values = st.recursive(
    words | st.none() | st.booleans() | st.floats() | st.integers() | st.binary(max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(inner_keys, inner, max_size=3),
    max_leaves=6,
)


@st.composite
def damaged(draw, texts, pieces):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        piece = draw(st.sampled_from(pieces) | st.text(max_size=2))
        text = text[:start] + piece + text[start + draw(st.integers(0, 4)) :]
    return text


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def loads_or_explains(folder, source, overrides=()):
    try:
        scenario = load_scenario(source, overrides)
    except InputError as error:
        assert error.problems
        assert all(": " in problem for problem in error.problems)
    else:
        save_scenario(scenario, folder / "saved.yaml", case="elsewhere")
        assert load_scenario(folder / "saved.yaml", {"case": scenario.case}) == scenario


@settings(max_examples=200)
@given(damaged([YAML], PIECES).map(str.encode) | st.binary(max_size=30))
def test_damaged_files(folder, data):
    (folder / "s.yaml").write_bytes(data)
    loads_or_explains(folder, folder / "s.yaml", {"case": CASE})


@settings(max_examples=200)
@given(st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2))
def test_any_value_for_any_key(folder, overrides):
    loads_or_explains(folder, {"case": CASE, "faults": [{"at_s": 1, "bus": 2}]}, overrides)


@settings(max_examples=200)
@given(st.sampled_from(KEYS), st.lists(st.sampled_from(PIECES + WORDS), max_size=4))
def test_any_text_after_set(folder, key, pieces):
    loads_or_explains(folder, {"case": CASE, "faults": []}, [f"{key}={''.join(pieces)}"])


@settings(max_examples=200)
@given(damaged(LOGS, CELL_PIECES))
def test_damaged_logs(folder, text):
    (folder / "log.csv").write_text(text, "utf-8")
    loads_or_explains(folder, {"case": CASE, "faults": folder / "log.csv"})


@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%A %B %d %Y"]),
    st.sampled_from(["%H:%M:%S.%f", "%I:%M:%S.%f %p"]),
)
def test_clock_times_are_read_rightly_or_called_ambiguous(folder, times, day, clock):
    rows = "".join(f"{time.strftime(f'{day} {clock}')},2\n" for time in times)
    (folder / "log.csv").write_text(f"time,bus\n{rows}")
    midnight = datetime.fromordinal(min(times).toordinal())
    try:
        faults = load_scenario({"case": CASE, "faults": folder / "log.csv"}).faults
    except InputError as error:
        assert "is ambiguous" in str(error)
        assert "/" in day
        assert all(time.day <= 12 for time in times)
    else:
        assert [f.at_s for f in faults] == sorted((t - midnight).total_seconds() for t in times)
