import json
import os
import shutil
import signal
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import selfheal
from selfheal import InputError
from selfheal.formats import FORMAT
from selfheal.grid import Device, write_case
from selfheal.restoration.engines import misocp
from tests.grids import small_case
from tests.support import ROOT, SELFHEAL, cli, reference

FRONTS = reference("fronts")
load_case = cache(selfheal.load_case)


def label(row):
    return f"{row['case']} {'+'.join(row['faults'])} {row['loads']} {row['generators']}"


def plan_for(row, **options):
    conditions = {"loads": row["loads"], "generators": row["generators"]}
    return selfheal.plan(load_case(row["case"]), row["faults"], **conditions, **options)


def assert_matches_or_beats(result, row):
    for known in row["front"]:
        within = [each for each in result.front if each.operations <= known["operations"]]
        assert within[-1].weighted_unserved_pct <= known["weighted_pct"] + 5e-5


@pytest.mark.parametrize("row", FRONTS, ids=label)
def test_search_matches_or_beats_the_best_known_front(row):
    result = plan_for(row, engine="search")
    assert_matches_or_beats(result, row)
    for each in result.front:
        checked = selfheal.check(
            load_case(row["case"]),
            faults=row["faults"],
            close=each.close,
            open=each.open,
            loads=row["loads"],
            generators=row["generators"],
        )
        assert checked.feasible
        assert each.operations == len(each.close) + len(each.open)
        for figure in ("weighted_unserved_pct", "unserved_kw", "v_min_pu", "loss_kw"):
            assert getattr(each, figure) == pytest.approx(getattr(checked, figure), abs=1e-4)


@pytest.mark.parametrize("row", [row for row in FRONTS if row["case"] == "ieee33"], ids=label)
def test_auto_proves_the_ieee33_fronts_without_the_solver(row):
    result = plan_for(row)
    assert_matches_or_beats(result, row)
    assert result.complete
    assert {each.proof for each in result.front} <= {"enumeration", "bound"}


@pytest.mark.parametrize("row", [row for row in FRONTS if row["case"] != "ieee33"], ids=label)
def test_a_time_out_spoils_no_plan(row):
    result = plan_for(row, time_limit_s=0.001)
    assert_matches_or_beats(result, row)
    assert all(each.proven == (each.proof is not None) for each in result.front)


def test_auto_hands_the_solver_what_is_left_to_prove(monkeypatch):
    seen = []

    def improve(problem, known, *, time_limit_s, solver):
        seen.append((known, time_limit_s))
        return known

    monkeypatch.setattr(misocp, "improve", improve)
    result = selfheal.plan("vietnam190", ["11-12", "172-173"], max_operations=30, time_limit_s=1e3)
    [(known, time_limit_s)] = seen
    assert len(known.candidates) == len(result.front) >= 8
    assert time_limit_s < 1e3
    assert not result.complete


def test_the_balanced_choice_on_vietnam190_takes_half_the_papers_operations():
    result = selfheal.plan("vietnam190", ["11-12", "172-173"], engine="search")
    assert (result.chosen.operations, round(result.chosen.weighted_unserved_pct, 2)) == (4, 14.33)
    assert not result.front[-1].proven
    assert not result.complete


@pytest.mark.parametrize(("select", "operations"), [("balanced", 4), ("load", 5), ("switches", 2)])
def test_selection(select, operations):
    assert selfheal.plan("ieee33", "2-3", select=select).chosen.operations == operations


def test_max_operations_cuts_the_front():
    result = selfheal.plan("ieee33", "2-3", max_operations=3)
    assert [each.operations for each in result.front] == [0, 2]
    assert result.complete
    assert selfheal.plan("ieee33", "2-3", max_operations=10**6).complete


def test_locked_switches_stay():
    assert selfheal.plan("ieee33", "2-19", locked="8-21").chosen.close == ("12-22",)
    [only] = selfheal.plan("ieee33", "2-19", locked=["8-21", "22-12"]).front
    assert (only.operations, only.proof) == (0, "bound")


def test_names_may_be_an_array_or_none():
    def ties(locked):
        result = selfheal.plan("ieee33", np.array(["2-19"]), open=None, locked=locked)
        return result.chosen.close

    assert ties(np.array(["12-22", "9-15"])) == ("8-21",)
    assert ties(np.array(["8-21", "9-15"])) == ("12-22",)
    assert ties(None) == ties(())


def test_unserved_kw_follows_the_load_scale():
    assert selfheal.plan("ieee33", "2-19", load_scale=0.5).front[0].unserved_kw == 180


def test_a_fault_on_the_only_source_leaves_nothing_live():
    [only] = selfheal.plan("ieee33", "1").front
    assert (only.weighted_unserved_pct, only.v_min_pu) == (pytest.approx(100), None)


def test_a_meshed_case_is_refused_until_its_loop_is_opened():
    case = small_case({"S-A": {}, "A-B": {}, "B-S": {}}, buses={"B": {"p_kw": 100}})
    with pytest.raises(InputError, match=r"A-B.*`open`"):
        selfheal.plan(case, "B-S")
    assert selfheal.plan(case, "B-S", open="A-B").chosen.close == ("A-B",)


def test_a_standing_breach_is_named_with_its_flag(caplog):
    selfheal.plan("vietnam190", "17-18", loads="constant-power", engine="search")
    assert "bus 130 is at 0.8997 pu" in caplog.text
    assert "`v_min_pu`" in caplog.text


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"v_max_pu": 0.99}, "bus 1 is at 1.0000 pu, above 0.99 pu, even with every switch open"),
        (
            {"v_min_pu": 0.99, "max_operations": 0},
            "below 0.99 pu, and no feasible plan within 0 switching",
        ),
        ({"load_scale": 50, "max_operations": 0, "loads": "constant-power"}, "has no solution"),
    ],
)
def test_no_plan_comes_with_a_reason(options, reason):
    result = selfheal.plan("ieee33", "2-19", **options)
    assert (result.front, result.selected, result.chosen) == ((), None, None)
    assert reason in result.reason


def test_every_bad_argument_is_listed():
    with pytest.raises(InputError) as error:
        selfheal.plan(
            "ieee33", "2-99", engine="serach", time_limit_s=0, max_operations=-1, locked="1-9"
        )
    flags = {problem.partition(":")[0] for problem in error.value.problems}
    assert flags == {"`faults`", "`engine`", "`time_limit_s`", "`max_operations`", "`locked`"}
    assert "did you mean 'search'" in str(error.value)


def test_the_command_prints_one_json_document():
    document = json.loads(cli("plan", "ieee33", "--fault", "3-2", "--json").stdout)
    assert [document[key] for key in ("format", "case", "faults", "engine", "selected")] == [
        FORMAT,
        "ieee33",
        ["2-3"],
        "auto",
        2,
    ]
    chosen = document["front"][2]
    assert (chosen["close"], chosen["open"]) == (["8-21", "18-33"], ["29-30", "30-31"])
    assert (chosen["unserved_kw"], chosen["proven"]) == (200, True)


def test_the_command_takes_several_faults_after_one_flag():
    done = cli("plan", "ieee33", "--fault", "17-18", "32-33", "--engine", "search", "--json")
    assert json.loads(done.stdout)["faults"] == ["17-18", "32-33"]


@pytest.mark.parametrize("before", [(), ("--fault", "2-3", "--lock", "8-21")])
def test_the_command_takes_no_stray_name_for_a_fault(before):
    done = cli("plan", "ieee33", *before, "9-15")
    assert done.returncode == 2
    assert "unclear what '9-15' is" in done.stderr


def test_the_command_marks_the_chosen_plan_and_keeps_names_as_text(tmp_path):
    branches = {"S-A": {}, "S-[red]": {}, "[red]-A": {"normally_open": True}}
    write_case(small_case(branches, buses={"A": {"p_kw": 100}}), tmp_path / "case")
    lines = cli("plan", tmp_path / "case", "--fault", "S-A").stdout.splitlines()
    assert next(line for line in lines if line.startswith("*")).split()[1:5] == [
        "1",
        "0.0000",
        "0.0",
        "[red]-A",
    ]


def test_a_front_that_search_proves_imports_no_solver():
    code = "import selfheal, sys; selfheal.plan('ieee33', '2-3'); print('pyomo' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.slow
def test_ctrl_c_ends_a_long_search():
    faults = ["--fault", "11-12", "--fault", "172-173", "--loads", "constant-power"]
    command = [*SELFHEAL, "plan", "vietnam190", *faults, "--time-limit", "600"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "before any fault" in line)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert "Traceback" not in process.stderr.read()


@pytest.mark.slow
def test_ctrl_c_within_an_import_exits_as_any_other(tmp_path):
    (tmp_path / "pyomo.py").write_text("exec('raise KeyboardInterrupt')")
    command = [*SELFHEAL, "plan", "ieee33", "--fault", "2-3", "--engine", "misocp"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 130


@pytest.mark.slow
@pytest.mark.parametrize("has_home", [True, False])
def test_compiles_where_the_package_cannot_be_written_to(tmp_path, has_home):
    shutil.copytree(
        ROOT / "selfheal", tmp_path / "selfheal", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way stops the superuser too, which permissions would not.
    for package in (tmp_path / "selfheal").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    if not has_home:
        (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home/cache")}
    code = (
        "import logging, sys, selfheal; logging.basicConfig(level='INFO');"
        "from selfheal.powerflow.model import NetworkModel, Conditions;"
        "topology = selfheal.load_case(sys.argv[1]).topology;"
        "print(round(NetworkModel.of(topology).solve(topology.normal, Conditions())"
        ".v_pu.min(), 4))"
    )
    command = [sys.executable, "-c", code, ROOT / "cases/ieee33"]
    runs = [
        subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
        for _ in range(2)
    ]
    assert [run.stdout for run in runs] == ["0.9689\n"] * 2
    assert ["Compiling" in run.stderr for run in runs] == [True, not has_home]


@pytest.mark.parametrize("engine", ["search", "misocp"])
def test_the_charging_of_a_cable_that_stays_open_at_its_far_end_counts(engine):
    # 1,000 kW and 1,000 kvar over 2 + j12 ohm drop 14 %; the cable's 800 kvar make it about 6 %.
    tie = {"normally_open": True, "r_ohm": 1, "x_ohm": 1}
    cable = tie | {"b_us": 8000, "switch": "none", "switch_to": "remote", "open_end": "to"}
    branches = {"S-A": {"x_ohm": 11}, "S-B": {}, "S-C": {}, "A-B": tie, "A-C": cable}
    case = small_case(branches, buses={"B": {"p_kw": 1000, "q_kvar": 1000}})
    result = selfheal.plan(case, "S-B", locked="A-C", engine=engine)
    assert result.chosen.close == ("A-B",)


def test_the_fuse_that_blows_is_on_the_side_that_feeds_once_the_loop_is_open():
    ends = {"switch": "remote", "switch_to": "none"}
    branches = {"S-A": ends, "A-B": {"switch": "none"}, "S-C": ends, "C-B": ends}
    devices = (
        Device(from_bus="A", to_bus="B", kind="fuse"),
        Device(from_bus="B", to_bus="A", kind="fuse"),
    )
    case = small_case(branches, buses={"A": {"p_kw": 100}, "B": {"p_kw": 900}}, protection=devices)
    assert selfheal.check(case, faults="A-B", open="S-A@S").unserved_kw == 100
    assert selfheal.plan(case, "A-B", open="S-A@S", locked="S-A@S").front[0].unserved_kw == 100
