"""The worst runs and the critical elements, on the page and in the terminal."""

import html
import re
import shlex
import shutil

import pytest

import selfheal
from selfheal.campaign.run_table import RunRow
from selfheal.campaign.stress.worst import (
    RANKINGS,
    by_unserved_load,
    most_often_failed,
    worst_runs,
)
from selfheal.cli.stress_text import show_campaign
from selfheal.scenario import load_scenario
from tests.grids import small_case
from tests.report.test_pages import words
from tests.support import DATA

SLOWEST, LARGEST, MOST_ENERGY = RANKINGS
HEADINGS = ["Slowest restoration", "Largest unserved load", "Most energy lost"]


def rows_with(measure, *values):
    return [
        RunRow(i, "baseline", (f"bus:{i}",), (1,), **{measure: v}) for i, v in enumerate(values)
    ]


def listed(rows, ranking):
    return [(each.row.run, each.figure, each.ties) for each in worst_runs(rows, ranking)]


def test_the_fastest_time_is_not_among_the_slowest_and_ties_are_named():
    rows = rows_with("restoration_s", 6.14, 10.18, 310, 10.18, None, 10.18, 14.22, 310)
    assert listed(rows, SLOWEST) == [(2, "310.00 s", (7,)), (6, "14.22 s", ())]


def test_where_all_tie_one_stands_for_them_and_no_load_is_no_worst():
    assert listed(rows_with("unserved_kw", 5, 5, 5), LARGEST) == [(0, "5.0 kW", (1, 2))]
    assert listed(rows_with("unserved_kw", 0, 0), LARGEST) == listed([], LARGEST) == []


def test_of_figures_that_read_the_same_the_highest_is_listed():
    rows = rows_with("energy_not_supplied_kwh", 99.98, 100.01, 1, 1, 1)
    assert listed(rows, MOST_ENERGY) == [(1, "100.0 kWh", (0,))]


def test_of_a_tie_the_simplest_run_is_listed_and_a_failed_one_never():
    rows = [
        RunRow(0, "baseline", ("bus:A", "bus:B"), (1, 1), unserved_kw=7),
        RunRow(1, "baseline", ("bus:A",), (1,), unserved_kw=7),
        RunRow(2, "baseline", ("bus:C",), (1,), failed=True, unserved_kw=900),
    ]
    assert listed(rows, LARGEST) == [(1, "7.0 kW", (0,))]
    ranked = by_unserved_load(rows)
    assert [(each.name, each.mean_unserved_kw) for each in ranked] == [
        ("C", None),
        ("A", 7),
        ("B", 7),
    ]
    assert [each.name for each in most_often_failed(ranked)] == ["C"]


@pytest.fixture
def spurs(tmp_path, in_process):
    """S-A leaves most load out, S-B loses most energy, and only C has a tie."""
    branches = {
        "S-A": {"repair_h": 1, "failures_per_year": 3},
        "S-B": {"repair_h": 20, "failures_per_year": 5},
        "S-C": {"failures_per_year": 4},
        "S-D": {"failures_per_year": 0},
        "C-D": {"normally_open": True},
    }
    loads = {"A": {"p_kw": 300}, "B": {"p_kw": 100}, "C": {"p_kw": 50}}
    case = small_case(branches, buses=loads)
    return selfheal.stress(case, runs=30, faults=1, bus_share=0, seed=1, out=tmp_path)


def test_each_heading_has_a_command_for_its_worst_run(spurs, tmp_path, capsys):
    show_campaign(spurs, tmp_path)
    page = selfheal.write_report(tmp_path).read_text(encoding="utf-8")
    for text in (capsys.readouterr().out, words(page)):
        for heading, place in zip(HEADINGS, ("S-C", "S-A", "S-B"), strict=True):
            below = text.partition(heading)[2]
            struck = sum(row.faults == (f"branch:{place}",) for row in spurs.rows)
            assert re.search(r"a tie with (\d+) other", below)[1] == str(struck - 1)
            file = shlex.split(re.search(r"selfheal run (.*?\.yaml'?)", below)[1])[0]
            [fault] = load_scenario(tmp_path / file).faults
            assert fault.branch == place


def test_the_table_of_places_is_in_the_order_of_the_map(spurs, tmp_path, capsys):
    show_campaign(spurs, None)
    rows = re.findall(r"fault on branch (\S+) +(\d+)", capsys.readouterr().out)
    assert rows == [("S-A", "300"), ("S-B", "100")]
    page = selfheal.write_report(tmp_path).read_text(encoding="utf-8")
    table = re.search(r'<table id="critical-elements".*?</table>', page, re.DOTALL)[0]
    assert re.findall(r"branch (\S+) (\S+)", words(table)) == [("S-A", "300.0"), ("S-B", "100.0")]


def test_a_folder_of_format_1_gives_python_for_a_run_that_it_did_not_save(tmp_path):
    folder = shutil.copytree(DATA / "format1/campaign-unfinished", tmp_path / "campaign")
    below = selfheal.write_report(folder).read_text(encoding="utf-8").partition(HEADINGS[2])[2]
    line, result = re.search("<code>(.*?)</code>", below)[1], selfheal.load_campaign(folder)
    again = eval(html.unescape(line), {"selfheal": selfheal, "result": result})
    most_kwh = result.runs.energy_not_supplied_kwh.max()
    assert again.summary.energy_not_supplied_kwh == pytest.approx(most_kwh)
