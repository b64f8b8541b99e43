"""The N-1 table and the reasons, against hand calculations, brute force and the timeline."""

import csv
import json
from dataclasses import replace
from math import inf, sqrt
from random import Random

import pytest

import selfheal
from selfheal.grid import Device, Element
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from selfheal.restoration.problem import Criterion, Problem
from tests.grids import random_case, small_case
from tests.networks import pandapower_net
from tests.restoration.brute_force import each_switch, true_front
from tests.support import cli

NAMES = ["in_faulted_zone", "no_tie", "thermal", "voltage", "protection", "operations"]
SHORT = {"r_ohm": 0.01, "x_ohm": 0.01}
AMPS_PER_KW = 1 / (sqrt(3) * 10)


def two_feeders(changes=None, protection=None):
    """S-A-B-C and S-D, with a tie C-D and a spur B-E. Loads: 100, 200, 300, 400 and 50 kW."""
    branches = {name: dict(SHORT) for name in ("S-A", "A-B", "B-C", "S-D", "B-E", "C-D")}
    branches["C-D"]["normally_open"] = True
    for name, columns in (changes or {}).items():
        branches[name] |= columns
    loads = {"A": 100, "B": 200, "C": 300, "D": 400, "E": 50}
    buses = {name: {"p_kw": kw, "customers": kw // 10} for name, kw in loads.items()}
    return small_case(branches, buses=buses, protection=protection)


def row_of(case, branch, **arguments):
    result = selfheal.contingency(case, loads="constant-power", **arguments)
    return next(row for row in result.rows if row.branch == branch)


def shares(row):
    assert list(row.reasons) == NAMES
    return {name: round(kw, 6) for name, kw in row.reasons.items() if kw}


def test_each_live_branch_has_a_row_with_its_device_and_its_load():
    table = selfheal.contingency(two_feeders()).table
    assert list(table.index) == ["S-A", "A-B", "B-C", "S-D", "B-E"]
    assert list(table.device) == ["S-A", "S-A", "S-A", "S-D", "S-A"]
    assert list(table.interrupted_kw) == [650, 650, 650, 400, 650]
    assert list(table.interrupted_customers) == [65, 65, 65, 40, 65]
    assert list(table.restored_remote_kw) == [650, 650, 650, 400, 600]
    assert list(table.unserved_kw) == list(table.no_tie_kw) == [0, 0, 0, 0, 50]
    assert table.close["A-B"] == ("C-D",) and table.binding["B-E"] == ("B-E",)


def test_a_manual_switch_leaves_its_load_to_the_crew():
    manual = {"switch": "manual", "switch_to": "manual"}
    row = row_of(two_feeders({"B-C": manual}), "B-C")
    # A-B parts A from the fault; B, C and E wait for the switches of B-C.
    assert (row.restored_remote_kw, row.restored_manual_kw, row.unserved_kw) == (100, 550, 0)
    assert (row.restored_remote_customers, row.restored_manual_customers) == (10, 55)


def test_load_with_no_switch_before_the_fault_is_in_the_faulted_zone():
    result = selfheal.contingency(two_feeders({"A-B": {"switch": "none", "switch_to": "none"}}))
    row = result.rows[1]
    assert shares(row) == {"in_faulted_zone": 300, "no_tie": 50}
    assert [each.element for each in row.binding] == ["B", "B-E"]


def test_a_rating_binds_and_is_first_to_reinforce():
    case = two_feeders({"C-D": {"max_a": 520 * AMPS_PER_KW}})
    result = selfheal.contingency(case, loads="constant-power")
    assert shares(result.rows[0]) == {"thermal": 150}  # C and B fit; A and E do not
    assert shares(result.rows[1]) == {"thermal": 50}
    (first,) = result.reinforce
    assert (first.element, first.faults, first.total_kw, first.worst_fault) == (
        "C-D",
        2,
        200,
        "S-A",
    )
    assert first.worst_value == pytest.approx(100 * 650 / 520, rel=1e-3)


def test_a_voltage_binds():
    # V (1 - V) = P r / (10 kV)², so 0.9 pu allows 9000 / r kW: 520 kW at 17.3 ohm.
    row = row_of(two_feeders({"C-D": {"r_ohm": 17.3}}), "S-A")
    assert shares(row) == {"voltage": 150}
    lowest_pu = 0.5 + sqrt(0.25 - 650 * 17.3 / 1e5)
    assert row.binding[0].beyond == {"A": pytest.approx(lowest_pu, abs=1e-3)}


def test_a_pick_up_binds():
    devices = (
        Device(from_bus="S", to_bus="A", kind="breaker"),
        Device(from_bus="S", to_bus="D", kind="breaker", pickup_a=920 * AMPS_PER_KW),
    )
    row = row_of(two_feeders(protection=devices), "S-A")
    assert shares(row) == {"protection": 150} and row.binding[0].element == "S-D"


def test_too_few_operations_bind_before_a_limit_does():
    row = row_of(two_feeders({"C-D": {"max_a": 520 * AMPS_PER_KW}}), "S-A", max_operations=2)
    assert shares(row) == {"operations": 200, "thermal": 150}  # two operations restore C alone


def test_two_limits_that_bind_together_are_both_named():
    row = row_of(two_feeders({"C-D": {"r_ohm": 17.3, "max_a": 580 * AMPS_PER_KW}}), "S-A")
    (binding,) = row.binding
    assert (binding.reason, binding.together_with) == ("thermal", ("voltage",))
    assert binding.unserved_kw == 150


def test_plan_says_why_it_leaves_all_load_out():
    result = selfheal.plan(two_feeders({"C-D": {"max_a": 1}}), "S-A", engine="search")
    assert result.chosen.unserved_kw == result.reasons["thermal"] == 650
    assert result.binding[0].element == "C-D"


def test_a_locked_tie_is_no_tie():
    row = row_of(two_feeders(), "S-A", locked="C-D")
    assert shares(row) == {"no_tie": 650} and "may close" in row.binding[0].detail


def test_load_that_had_no_supply_is_in_no_row():
    result = selfheal.contingency(two_feeders(), open="B-E", locked="B-E")
    assert [row.unserved_kw for row in result.rows] == [0] * 4
    assert any("50.0 kW has no supply" in text for text in result.warnings)


@pytest.mark.parametrize("load_scale", [0.5, 1, 3])
def test_the_critical_scale_is_the_ties_rating_over_the_load(load_scale):
    case = two_feeders({"C-D": {"max_a": 1000 * AMPS_PER_KW}, "S-A": {"max_a": 200}})
    result = selfheal.contingency(
        case, loads="constant-power", critical_scale=True, load_scale=load_scale
    )
    scales = {row.branch: row.critical_scale for row in result.rows}
    assert [scales["S-A"], scales["A-B"], scales["B-C"]] == [1.53, 1.81, 3.33]  # 650, 550, 300 kW
    assert result.normal_scale == 5.32  # 200 A is 3,464 kW, of 650


def test_the_device_is_the_one_that_the_settings_trip():
    fast, slow = ({"curve": "iec-si", "pickup_a": 100, "time_dial": dial} for dial in (0.05, 1))
    devices = (
        Device(from_bus="S", to_bus="A", kind="breaker", **fast),
        Device(from_bus="B", to_bus="C", kind="breaker", **slow),
    )
    row = row_of(two_feeders(protection=devices), "B-C")
    assert (row.device, row.interrupted_kw) == ("S-A", 650)


@pytest.mark.parametrize("name", ["rbts2", "rural9", "town22"])
def test_the_timeline_interrupts_and_leaves_the_same_load(name):
    case = selfheal.load_case(name)
    for row in Random(1).sample(selfheal.contingency(case).rows, 4):
        faults = [{"at_s": 1, "branch": row.branch, "repair_s": 36_000}]
        run = selfheal.run({"case": case, "faults": faults}, broker="none")
        locked_out = [e.element for e in run.events if e.event == "trip" and e.lockout]
        (incident,) = run.summary.incidents
        assert locked_out[0] == row.device
        if all(e.element == row.device for e in run.events if e.event == "trip"):  # no fast shot
            assert incident.interrupted_kw == pytest.approx(row.interrupted_kw)
        assert incident.unserved_kw == pytest.approx(row.unserved_kw)


def least_unserved_kw(case, branch, scale, limits):
    """By brute force. Each bus weighs its kW."""
    topology = case.topology
    state, locked = topology.isolated_state([Element("branch", branch)])
    problem = Problem(topology, state, locked, (Criterion(Conditions("zip", scale), limits),), 12)
    front = true_front(replace(problem, max_operations=5), each_switch(problem))
    return front[-1][1] / 100 * sum(topology.demand.kw) * scale


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))]
)
def test_with_its_limit_lifted_brute_force_brings_the_load_back(seed):
    case, rng = random_case(seed, 9, ties=2, plain=True), Random(seed)
    buses = tuple(bus.model_copy(update={"priority": 1}) for bus in case.buses)
    case = replace(case, buses=buses)
    normal = selfheal.check(case)
    amps = normal.branch_table.current_a.max()
    branches = (
        b.model_copy(update={"max_a": amps * rng.uniform(1.01, 1.5)}) for b in case.branches
    )
    case, v_min_pu = replace(case, branches=tuple(branches)), normal.v_min_pu - rng.uniform(0, 0.02)
    limits = Limits(v_min_pu, case_limits=())
    lifts = {"thermal": {"loading_pct": inf}, "voltage": {"v_min_pu": 0.501}}
    for row in selfheal.contingency(case, v_min_pu=v_min_pu).rows:
        assert sum(row.reasons.values()) == pytest.approx(row.unserved_kw)
        assert row.unserved_kw == pytest.approx(least_unserved_kw(case, row.branch, 1, limits))
        for each in (each for each in row.binding if each.reason in lifts):
            lifted = limits
            for name in (each.reason, *each.together_with):
                lifted = replace(lifted, **lifts[name])
            left_kw = least_unserved_kw(case, row.branch, 1, lifted)
            assert left_kw <= row.unserved_kw - each.unserved_kw + 1e-6
        no_limits = replace(limits, **lifts["thermal"], **lifts["voltage"])
        assert least_unserved_kw(case, row.branch, 1, no_limits) == pytest.approx(
            row.reasons["no_tie"], abs=1e-6
        )


@pytest.mark.parametrize("seed", range(6))
def test_the_rows_add_up_and_are_those_of_plan(seed):
    case = random_case(seed)
    for row in selfheal.contingency(case, load_scale=2).rows:
        assert sum(row.reasons.values()) == pytest.approx(row.unserved_kw)
        assert min(row.reasons.values()) >= 0
        restored_kw = row.restored_remote_kw + row.restored_manual_kw
        assert row.interrupted_kw + row.shed_kw - restored_kw == pytest.approx(row.unserved_kw)
    result = selfheal.plan(case, row.branch, load_scale=2, engine="search", select="load")
    if row.feasible:
        assert (result.chosen.close, result.chosen.open) == (row.close, row.open)
        assert result.reasons == pytest.approx(row.reasons)


def test_the_reasons_of_a_plan_with_islands_add_up():
    result = selfheal.plan("microgrid", "sub-mill", engine="search", select="load")
    assert result.chosen.islands and 0 < result.chosen.unserved_kw < 1400
    assert sum(result.reasons.values()) == pytest.approx(result.chosen.unserved_kw)


def test_the_folder_opens_again_and_keeps_names_as_text(tmp_path):
    case = two_feeders({"C-D": {"max_a": 520 * AMPS_PER_KW}})
    named = case.branches[0].model_copy(update={"name": "=1+<b>"})
    case = replace(case, branches=(named, *case.branches[1:]))
    result = selfheal.contingency(case, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "=1+&lt;b&gt;" in page and "=1+<b>" not in page
    with (tmp_path / "contingencies.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["branch"], first["thermal_kw"], first["open"]) == ("'=1+<b>", "150", "A-B; B-E")
    assert selfheal.load_study(tmp_path).model_dump() == result.model_dump()
    assert selfheal.write_report(tmp_path).read_text(encoding="utf-8") == page
    assert result.plot().axes[0].patches and result.plot("diagram").axes

    with pytest.raises(selfheal.InputError, match="not empty"):
        selfheal.plan(case, "A-B", out=tmp_path)
    (tmp_path / "reinforce.csv").write_text("my notes")
    with pytest.raises(selfheal.InputError, match="edited after"):
        selfheal.plan(case, "A-B", out=tmp_path, force=True)


def test_all_bad_arguments_are_named_at_once():
    with pytest.raises(selfheal.InputError) as raised:
        selfheal.contingency("ieee33", load_scale=-1, engine="fast", workers=0, locked="x")
    named = {problem.partition(":")[0] for problem in raised.value.problems}
    assert named == {"`load_scale`", "`engine`", "`workers`", "`locked`"}


@pytest.mark.slow
def test_workers_give_the_same_table_as_the_command():
    printed = cli("contingency", "town22", "--load-scale", 1.6, "--workers", 2, "--json")
    alone = selfheal.contingency("town22", load_scale=1.6, workers=1)
    assert json.loads(printed.stdout)["rows"] == json.loads(alone.model_dump_json())["rows"]


def uprated(branch, factor):
    ratings = {"max_a": branch.max_a, "max_from_a": branch.max_from_a}
    return branch.model_copy(update={k: v and v * max(factor, 1) for k, v in ratings.items()})


@pytest.mark.slow
def test_on_oberrhein_the_ratings_that_bind_bring_the_load_back():
    case = selfheal.load_case(pandapower_net("oberrhein"))
    result = selfheal.contingency(case, workers=1)
    assert len(result.rows) == 183  # 181 lines and 2 transformers
    checked = 0
    for row in result.rows:
        for each in row.binding:
            if each.reason == "thermal" and not each.together_with:
                stronger = tuple(uprated(b, each.beyond.get(b.name, 0) / 99) for b in case.branches)
                after = selfheal.plan(
                    replace(case, branches=stronger), row.branch, engine="search", select="load"
                )
                assert after.chosen.unserved_kw <= row.unserved_kw - each.unserved_kw + 1e-6
                checked += 1
    assert checked > 3
