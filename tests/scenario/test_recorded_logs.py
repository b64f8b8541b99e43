"""Logs as utilities export them: ends, durations, headings, asset names, and the rows kept."""

import csv
import random
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta, timezone

import pytest
from openpyxl import Workbook

from selfheal import InputError, bundled, load_case
from selfheal.scenario import Fault, load_scenario, save_scenario
from selfheal.scenario.faults import LogRow

IEEE33 = load_case("ieee33")
TEN_S, HOUR_S, DAY_S = 36_000, 3600, 86_400
BAD = (
    "id,start,end,branch\n"
    "T1,2024-03-05 10:00,2024-03-05 10:30,2-3\n"
    "T2,2024-03-06 10:00,2024-03-06 09:30,2-3\n"
    "T3,2024-03-07 10:00,2024-03-07 10:30,LN-9\n"
    "T4,2024-03-04 10:00,,5-4\n"
)


@pytest.fixture
def load(tmp_path):
    def load(log, **keys):
        (tmp_path / "log.csv").write_text(log, "utf-8", newline="")
        return load_scenario({"case": IEEE33, "faults": tmp_path / "log.csv", **keys})

    return load


def refusal(load, log, **keys):
    with pytest.raises(InputError) as raised:
        load(log, **keys)
    return raised.value.problems


def spans(scenario):
    return [(fault.at_s, fault.end_s) for fault in scenario.faults]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("start,end", "2024-03-05 10:00,2024-03-05 11:30"),
        ("start_time,end_time", "25/03/2024 10:00,25/03/2024 11:30"),
        ("Outage Start,Restored", "2024-03-05T10:00+01:00,2024-03-05T10:30Z"),
        ("Time Off,Time On", "10:00,11:30"),
        ("Beginn,Ende", "05.03.2024 10:00,05.03.2024 11:30"),
        ("Start Date,Start Time,End Date,End Time", "2024-03-05,10:00,2024-03-05,11:30"),
        ("date,start,end", "2024-03-05,10:00,11:30"),
        ("at_s,end_s", "36000,41400"),
        ("time,Duration (min)", "10:00,90"),
        ("time,duration_h", "10:00,1.5"),
        ("time,Dauer [h]", '10:00,"1,5"'),
        ("time,OutageDurationMinutes", "10:00,90"),
        ("time,duration_s", "10:00,5400"),
        ("time,duration", "10:00,1:30:00"),
        ("time,Duration (h:mm)", "10:00,1:30"),
        ("time,Duration (mm:ss)", "10:00,90:00"),
        ("time,duration", "10:00,1 h 30 min"),
        ("time,duration", "10:00,PT1H30M"),
        ("time,duration", "10:00,0 days 01:30:00"),
        ("start,end,Duration (min)", "10:00,11:30,89"),
    ],
)
def test_ninety_minutes_from_ten(load, caplog, header, cells):
    [fault] = load(f"{header},branch\n{cells},2-3\n").faults
    assert fault == Fault(at_s=TEN_S, branch="2-3", end_s=TEN_S + 5400)
    assert not caplog.messages


def test_a_blank_end_is_left_to_the_crews(load):
    scenario = load("at_s,end_s,repair_s,bus\n1,,60,5\n2,n/a,,6\n3,9,,7\n")
    assert [(f.end_s, f.repair_s) for f in scenario.faults] == [(None, 60), (None, None), (9, None)]


def test_an_end_without_a_date_may_pass_midnight(load, caplog):
    assert spans(load("start,end,bus\n2024-03-05 23:00,01:00,5\n")) == [(82_800, 90_000)]
    assert "after midnight in 1 row (row 2)" in caplog.text
    told = load("start,end,duration_h,bus\n2024-03-05 10:00,09:00,47,5\n")
    assert spans(told) == [(TEN_S, TEN_S + 47 * HOUR_S)]


def test_an_end_settles_the_order_of_day_and_month(load):
    scenario = load("start,end,bus\n12/01/2025 00:00,13/01/2025 00:00,5\n")
    assert (spans(scenario), scenario.epoch) == ([(0, DAY_S)], datetime(2025, 1, 12))


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("time,Duration (min),bus\n10:00,1:30,5\n", "Duration (min): '1:30' may be h:mm or m:ss"),
        ("time,duration_h,bus\n10:00,-1,5\n", "ends before it starts: duration_h is '-1'"),
        ("start,end,bus\n10:00,09:30,5\n", "end '09:30' is before start '10:00'"),
        (
            "start,end,duration_h,bus\n10:00,10:30,1,5\n",
            "30 min after start '10:00', but duration_h",
        ),
        ("start,restored,bus\n10:00,250,5\n", "restored '250' gives seconds"),
        ("start,end_date,bus\n2024-03-05 10:00,2024-03-06,5\n", "dates with no time of day"),
        ("start,restored,repaired,bus\n1,2,3,5\n", "two columns end: 'restored' and 'repaired'"),
        ("Day,Time,Date,bus\n,10:00,45671,5\n", "Date: '45671' may be a spreadsheet's number"),
        ("Beginn;Leitung\n10:00;2-3\n", "add `columns: {asset: Leitung}`"),
        ("Wann;Wo\n10:00;2-3\n", "the headings found are 'Wann', 'Wo'"),
    ],
)
def test_doubts_are_refused_in_the_logs_own_words(load, log, cause):
    assert cause in "\n".join(refusal(load, log))


def test_a_duration_with_no_unit_is_not_guessed_at(load, caplog):
    log, cause = "time,Duration,bus\n10:00,90,5\n", "'Duration' gives no unit for '90'"
    assert spans(load(log)) == [(TEN_S, None)]  # as the first release ran it
    assert cause in caplog.text and "it is not read" in caplog.text
    with pytest.raises(InputError, match=cause):
        load(log, columns={"duration": "Duration"})


def test_the_scenario_settles_doubts(load):
    log = "time,Duration,bus\n10:00,90,5\n"
    assert spans(load(log, duration_unit="min")) == [(TEN_S, TEN_S + 5400)]
    assert spans(load(log, columns={"duration_min": "Duration"})) == [(TEN_S, TEN_S + 5400)]
    assert spans(load(log, columns={"duration": None})) == [(TEN_S, None)]
    [fault] = load("time,Work (h),bus\n1,2,5\n", columns={"repair_s": "Work (h)"}).faults
    assert fault.repair_s == 2 * HOUR_S


@pytest.mark.parametrize(
    "times",
    [
        {"start": ["D1", "T1"], "end": ["D2", "T2"]},
        {"start": ["T1", "D1"], "end": ["T2", "D2"]},
        {"date": "D1", "time": "T1", "end_date": "d2", "end_time": "T2"},
        {"start_date": "D1", "start_time": "T1", "end_date": "D2", "end": "T2"},
    ],
)
def test_columns_map_the_users_headings(load, caplog, times):
    log = "Ticket,D1,T1,D2,T2,Where,time\n007,2024-03-05,10:00,2024-03-06,10:00,3-2,x\n"
    scenario = load(log, columns=times | {"branch": "Where", "id": "Ticket", "keep": "time"})
    assert scenario.faults == (Fault(at_s=TEN_S, branch="2-3", end_s=TEN_S + DAY_S),)
    assert (scenario.log.headings[:2], scenario.log.rows[0].cells[0]) == (("id", "Ticket"), "007")
    assert not caplog.messages


def test_mistakes_in_columns_are_listed_together(load):
    columns = {"strat": "Begin", "asset": "Aset", "start": "Begin"}
    first, second = refusal(load, "Begin,Asset\n1,5\n", columns=columns)
    assert "columns.strat is none of our columns (did you mean 'start'?)" in first
    assert "no column 'Aset' (did you mean 'Asset'?)" in second


def test_every_unused_column_is_named_in_one_warning(load, caplog):
    load("time,bus,Ursache,,Hora de fim,备注\n1,5,a,b,c,d\n")
    [message] = caplog.messages
    assert "4 unused columns: 'Hora de fim' is ignored (did you mean 'end'?)" in message
    assert "'Ursache', 'column 4', '备注' are ignored" in message


@pytest.mark.parametrize("key", ["assets", "asset_names", "map"])
@pytest.mark.parametrize(
    "table",
    [
        "asset,branch,bus\nLN-1,3-2,\n7,,5\nLN-2,gone,\n",
        "GIS export\nModel;Feeder;Tag\n2-3;F1;ln-1\n5;F1;7\n",
        "LN-1,2-3\n7,5\n",
    ],
)
def test_an_asset_table_gives_our_names(load, tmp_path, key, table):
    (tmp_path / "assets.csv").write_text(table)
    columns = {"branch": "Tag", key: tmp_path / "assets.csv"}
    scenario = load("at_s,Tag\n1,LN-1\n2,7\n3,4-5\n", columns=columns)
    elements = [tuple(fault.element) for fault in scenario.faults]
    assert elements == [("branch", "2-3"), ("bus", "5"), ("branch", "4-5")]


def test_an_asset_that_leads_nowhere_or_two_ways_is_refused(load, tmp_path):
    (tmp_path / "assets.csv").write_text("asset,branch\nA,2-3\nA,4-5\nB,2-30\n")
    columns = {"assets": tmp_path / "assets.csv"}
    two, wrong, absent = refusal(load, "at_s,asset\n1,A\n2,B\n3,C\n", columns=columns)
    assert "'A' stands for both '2-3'" in two
    assert "assets.csv, row 4), but ieee33 has no branch '2-30'" in wrong
    assert "row 4: asset: 'C' is not in" in absent


def test_bad_rows_are_all_listed_or_all_skipped(load, caplog):
    early, unknown = refusal(load, BAD)
    assert "row 3: it ends before it starts" in early
    assert "row 4: branch: ieee33 has no branch 'LN-9' (id 'T3')" in unknown
    assert "`skip_bad_rows: true`" in unknown
    scenario = load(BAD, skip_bad_rows=True)
    assert "skipped 2 rows (rows 3, 4) of the log's 4" in caplog.text
    assert [fault.branch for fault in scenario.faults] == ["4-5", "2-3"]
    assert [row.fault for row in scenario.log.rows] == [1, None, None, 0]
    assert [bool(row.skipped) for row in scenario.log.rows] == [False, True, True, False]
    assert scenario.log.rows[3] == LogRow(0, ("T4", "2024-03-04 10:00", "", "5-4"))


def test_totals_and_repeated_tickets_are_pointed_out(load, caplog):
    assert len(load("id,time,duration_h,bus\nA,1,1,5\nA,2,1,6\nTotal,,2,\n").faults) == 2
    assert "skipped 1 row (row 4), with neither" in caplog.text
    assert "id repeats: 'A'" in caplog.text


def test_the_epoch_is_the_first_midnight_unless_it_is_stated(load, caplog):
    log = "time,bus\n2025-03-31T01:00+02:00,5\n2025-03-29T10:00+01:00,5\n"
    epoch = load(log).epoch
    assert (epoch, epoch.tzinfo) == (
        datetime(2025, 3, 28, 23, tzinfo=UTC),
        timezone(timedelta(hours=1)),
    )
    assert load(log, epoch="2025-03-28").faults[0].at_s == DAY_S + TEN_S
    assert "is before the scenario's epoch" in refusal(load, log, epoch="2025-03-30")[0]
    assert load("time,bus\n10:00,5\n").epoch is None
    assert load("time,bus\n01/02/2025 10:00,5\n").epoch is None
    assert "results give seconds and no dates" in caplog.text


def test_a_workbooks_own_times_and_durations(tmp_path):
    book, path = Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Date", "Start", "Duration", "Bus"])
    book.active.append([datetime(2024, 3, 5), time(10), timedelta(hours=30), 5, "a note"])
    book.save(path)
    scenario = load_scenario({"case": IEEE33, "faults": path})
    assert spans(scenario) == [(TEN_S, TEN_S + 30 * HOUR_S)]
    assert (scenario.log.headings[-1], scenario.log.rows[0].cells[-1]) == ("column 5", "a note")


@pytest.mark.parametrize("seed", range(5))
def test_any_log_is_read_and_survives_saving(tmp_path, seed):
    rng, first = random.Random(seed), datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=-5)))
    texts = ["007", "=1+1", "null", "", " a ", 'a,"b"', "a\nb", "a\rb", "é😀", "\x85\t", "# x: y"]
    rows = []
    for number in range(30):
        start = first + timedelta(minutes=rng.randrange(500_000))
        end = start + timedelta(minutes=rng.randrange(-50, 900))
        rows.append(
            (f"{number:03}", str(start), str(end), str(rng.randint(2, 40)), rng.choice(texts))
        )
    with (tmp_path / "log.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(
            [("id", "start", "end", "bus", "x"), *rows]
        )
    scenario = load_scenario({"case": "ieee33", "faults": tmp_path / "log.csv", "skip_bad_rows": 1})
    assert [row.cells for row in scenario.log.rows] == rows
    for row, (_, start, end, bus, _) in zip(scenario.log.rows, rows, strict=True):
        assert (row.fault is None) == (end < start or int(bus) > 33)
        if row.fault is not None:
            fault = scenario.faults[row.fault]
            times = [str(scenario.epoch + timedelta(seconds=s)) for s in (fault.at_s, fault.end_s)]
            assert (*times, fault.bus) == (start, end, bus)
    save_scenario(scenario, tmp_path / "saved.yaml", case="ieee33")
    (tmp_path / "log.csv").unlink()
    assert load_scenario(tmp_path / "saved.yaml") == scenario
    assert load_scenario(scenario, ["seed=7"]) == replace(scenario, seed=7)


def test_a_log_of_any_cells_is_read_or_refused(load):
    rng = random.Random(0)
    headings = [
        "at_s",
        "time",
        "date",
        "end",
        "end_s",
        "end_date",
        "duration",
        "duration_h",
        "repair_s",
        "id",
        "asset",
        "bus",
    ]
    cells = [
        "",
        "",
        "5",
        "-1",
        "1e99",
        "n/a",
        "10:00",
        "9999:00",
        "2024-03-05",
        "0001-01-01 01:00Z",
    ]
    cells += ["2024-03-05 23:00", "1/2/2025 10:00+23:00", "1 h", "P", "45671.5", "2-3", "."]
    read = 0
    for _ in range(300):
        header = ["start", "branch", *rng.sample(headings, rng.randint(0, 3))]
        rows = [rng.choices(cells, k=len(header)) for _ in range(rng.randint(0, 2))]
        with suppress(InputError):
            log = load("\n".join(map(",".join, [header, *rows])), skip_bad_rows=True).log
            assert len(log.rows) == sum(map(any, rows))
            read += 1
    assert read > 100


def test_a_log_follows_its_faults_or_goes_with_them(load, tmp_path):
    scenario = load(BAD, skip_bad_rows=True)
    moved = load_scenario(scenario, ["faults.0.at_s=1e6"])
    assert [row.fault for row in moved.log.rows] == [0, None, None, 1]
    assert load_scenario(scenario, {"faults": [{"at_s": 1, "bus": 5}] * 2}).log is None
    (tmp_path / "new.csv").write_text("time,bus\n2020-01-01 10:00,5\n")
    other = load_scenario(scenario, {"faults": tmp_path / "new.csv"})
    assert (other.epoch, other.log.headings) == (datetime(2020, 1, 1), ("time", "bus"))
    save_scenario(replace(scenario, faults=scenario.faults[:1]), tmp_path / "s.yaml", case="ieee33")
    assert load_scenario(tmp_path / "s.yaml").log is None


def test_the_bundled_year_is_read_whole_and_without_warnings(caplog):
    scenario, folder = load_scenario("rbts2-year-log"), bundled.folder("scenarios")
    branches = dict(csv.reader((folder / "rbts2-year-assets.csv").read_text().splitlines()))
    rows = list(csv.DictReader((folder / "rbts2-year-log.csv").read_text().splitlines()))
    for fault, row in zip(scenario.faults, rows, strict=True):
        end = scenario.epoch + timedelta(seconds=fault.end_s)
        assert f"{end:%d/%m/%Y %H:%M}" == row["Repair Complete"]
        assert fault.branch == branches[row["Asset"]]
    assert not caplog.messages


def test_headings_that_could_mislead_are_explained(load, caplog):
    load("start,end,bus,Customer Minutes\n2024-03-06,2024-03-06,5,90\n")
    assert "within a day lasts 0 s" in caplog.text
    load("time,bus,Customer Minutes\n10:00,5,90\n")
    assert "did you mean" not in caplog.text
    assert "position: null" in refusal(load, "time,bus,Position\n10:00,5,Pole 12\n")[0]


def test_any_number_of_lines_may_be_named_as_in_opendss(load, monkeypatch):
    monkeypatch.setattr("selfheal.scenario.assets.MOST_HINTS", 0)
    scenario = load("at_s,branch\n1,Line.TO_N1\n2,Line.to_s1\n", case="town22")
    assert [fault.branch for fault in scenario.faults] == ["to_n1", "to_s1"]


def test_an_asset_table_may_name_lines_as_in_opendss(load, tmp_path):
    (tmp_path / "assets.csv").write_text("asset,branch\nA-1,Line.TO_N1\nA-2,Line.to_s1\n")
    scenario = load("at_s,asset\n1,A-2\n2,A-1\n", case="town22", assets=tmp_path / "assets.csv")
    assert [fault.branch for fault in scenario.faults] == ["to_s1", "to_n1"]
