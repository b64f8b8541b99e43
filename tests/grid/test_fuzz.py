"""Whatever is done to a file, the outcome is a case or an InputError."""

import io
import json
import re
import zipfile
from contextlib import suppress
from random import Random

import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfheal import InputError, load_case
from selfheal.grid import write_case
from tests.grid.samples import MATPOWER, cells, town, write_tables, write_workbook
from tests.support import DATA

pytestmark = pytest.mark.slow

TABLES = {path.stem: path.read_text() for path in sorted((DATA / "format1/case").glob("*.csv"))}
NUMBERS = "0 -1 1 2 1e308 -1e308 1e-320 1e12 1e-11 nan Inf 0.5 1.234 1,5 9999999999999999999999"
KEYWORDS = "none both true grid T1 fuse end mpc.bus PD function sqrt ... .* [] () 1:3 ~ = 2-Mar"
WORDS = [*NUMBERS.split(), *KEYWORDS.split(), *"\"',;:()[]{}%^-/\n\r\t\0 ²é", ""]
words = st.sampled_from(WORDS) | st.text(st.characters(codec="utf-8"), max_size=4)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | words | st.integers(0, 13)
    | st.sampled_from([10**400, "\ud800", "hv", "b", "Ideal", 1e-11, 1e12]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(words, inner, max_size=2),
    max_leaves=3,
)  # fmt: skip
randoms = st.integers(0, 2**32).map(Random)
edits = st.lists(st.tuples(randoms, words), min_size=1, max_size=3)
thorough = settings(max_examples=300)


def edited(text, changes):
    pieces = re.findall(r"[\w.]+|\W", text)
    for random, word in changes:
        at = random.randrange(len(pieces))
        pieces[at] = random.choice([word, word, pieces[at] + word])
    return "".join(pieces)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def read(source, folder):
    """A case that is accepted must also be one that can be saved and read again."""
    case = None
    with suppress(InputError):
        case = load_case(source)
    if case is not None:
        write_case(case, folder / "again")
        assert load_case(folder / "again") == case


@thorough
@given(st.sampled_from(list(TABLES)), edits)
def test_edited_tables(folder, table, changes):
    read(write_tables(folder / "case", **TABLES | {table: edited(TABLES[table], changes)}), folder)


@thorough
@given(edits)
def test_edited_matpower(folder, changes):
    (folder / "net.m").write_text(edited(MATPOWER, changes), encoding="utf-8")
    read(folder / "net.m", folder)


@given(st.sampled_from(["net.m", "net.json", "net.xlsx", "net", "buses.csv"]), st.binary())
def test_any_bytes(folder, name, data):
    path = write_tables(folder / "bytes") / name
    path.write_bytes(data)
    read(path.parent if name == "buses.csv" else path, folder)


@pytest.fixture(scope="module")
def saved_town():
    """The tables that have rows, with the JSON inside them opened up."""
    net = town()
    saved = json.loads(pp.to_json(net))["_object"]
    tables = {
        key: {"_class": "DataFrame", "_object": json.loads(saved[key]["_object"])}
        for key in saved
        if hasattr(net[key], "columns") and len(net[key])
    }
    return json.dumps(tables | {"f_hz": 50, "user_pf_options": {}})


@thorough
@given(st.lists(st.tuples(randoms, values), min_size=1, max_size=2))
def test_edited_pandapower_json(folder, saved_town, changes):
    net = json.loads(saved_town)
    for random, value in changes:
        holders = [net]
        spots = []
        for holder in holders:
            for key in holder if isinstance(holder, dict) else range(len(holder)):
                spots.append((holder, key))
                if isinstance(holder[key], dict | list):
                    holders.append(holder[key])
        holder, key = random.choice(spots)
        holder[key] = value
    (folder / "net.json").write_text(json.dumps(net))
    read(folder / "net.json", folder)


@pytest.fixture(scope="module")
def workbooks(folder):
    ours = {table: cells(text) for table, text in TABLES.items()}
    theirs = {
        "bus": [[None, "name", "vn_kv"], [0, "a", 20], [1, "b", 20]],
        "ext_grid": [[None, "bus", "vm_pu"], [0, 0, 1]],
        "switch": [[None, "bus", "element", "et", "closed"], [0, 0, 1, "b", True]],
        "parameters": [[None, "f_hz"], [0, 50]],
    }
    return [write_workbook(folder / "a.xlsx", **sheets).read_bytes() for sheets in (ours, theirs)]


@given(st.integers(0, 1), edits)
def test_edited_workbooks(folder, workbooks, which, changes):
    with (
        zipfile.ZipFile(io.BytesIO(workbooks[which])) as old,
        zipfile.ZipFile(folder / "net.xlsx", "w") as new,
    ):
        parts = [name for name in old.namelist() if re.search("sheet|workbook|Strings", name)]
        chosen = changes[0][0].choice(parts)
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, edited(text, changes[:1]) if name == chosen else text)
    read(folder / "net.xlsx", folder)
