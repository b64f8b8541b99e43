import csv
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from scipy import stats

import selfheal
from selfheal import InputError, load_campaign, stress
from selfheal.scenario import load_scenario
from tests.campaign import controllers
from tests.campaign.grids import SINGLES, ring
from tests.grids import small_case

pytestmark = pytest.mark.usefixtures("in_process")

ROUGH = {"scada.loss": 0.2, "scada.jitter_s": 1, "switching.failure": 0.1}


def test_single_faults_take_the_time_worked_out_by_hand():
    result = stress(ring(), **SINGLES)
    assert [row.faults for row in result.rows] == [
        (f"branch:{name}",) for name in ("S-A", "A-B", "B-C", "S-D")
    ]
    # The trip, its report, gathering and computing; then each step there, and all but one back.
    one_step_s = 0.1 + 2 + 1 + 1 + 2.04
    expected_s = [one_step_s, one_step_s + 4.04, one_step_s + 4.04, one_step_s]
    assert list(result.runs.restoration_s) == pytest.approx(expected_s)
    assert list(result.runs.interrupted_kw) == [600, 600, 600, 400]
    assert result.summary.restoration_s.max == pytest.approx(expected_s[1])
    assert result.summary.restoration_s.ci95 == {}


def test_the_summary_agrees_with_pandas_on_the_file(tmp_path):
    summary = stress("ieee33", runs=40, seed=3, out=tmp_path).summary
    table = pd.read_csv(tmp_path / "runs.csv")
    assert list(table.run) == list(range(40))
    for measure in ("restoration_s", "unserved_kw"):
        spread, column = getattr(summary, measure), table[measure]
        assert spread.n == column.count()
        assert [spread.p50, spread.p95, spread.p99, spread.max] == pytest.approx(
            list(column.quantile([0.5, 0.95, 0.99, 1]))
        )


def test_a_run_without_a_pickup_is_counted_and_has_no_time():
    case = small_case({"S-A": {}, "A-B": {}, "S-C": {}}, buses={"A": {"p_kw": 5}, "B": {"p_kw": 7}})
    result = stress(case, **SINGLES)
    summary = result.summary
    assert [row.restoration_s is None for row in result.rows] == [True, False, True]
    assert (summary.restored, summary.no_pickup, summary.no_outage) == (1, 1, 1)
    assert (summary.restoration_s.n, summary.unserved_kw.n, summary.unserved_kw.max) == (1, 3, 12)


def test_of_several_incidents_the_worst_counts():
    result = stress(ring(), runs=12, faults=3, window_s=1e8, bus_share=0.5)
    assert result.summary.several_incidents == 12
    for row in result.rows:
        incidents = selfheal.run(result.scenario(row.run), broker="none").incidents
        assert row.incidents == len(incidents) == 3
        assert row.restoration_s == incidents.restoration_s.max()
        assert row.unserved_kw == incidents.unserved_kw.max()


def test_the_critical_element_is_the_place_that_cannot_be_fed_again():
    case = small_case(
        {"S-A": {}, "A-B": {}, "S-B": {"normally_open": True}, "S-C": {}, "S-D": {}, "S-E": {}},
        buses={"B": {"p_kw": 10}, "C": {"p_kw": 500}},
    )
    result = stress(case, runs=40, faults=1, bus_share=0, overrides={"scada.latency_s": 0})
    struck = sum(row.faults == ("branch:S-C",) for row in result.rows)
    worst = result.culprits.set_index("name").loc["S-C"]
    assert (worst.runs, worst.bad, worst.mean_unserved_kw) == (struck, struck, 500)
    assert {each.name for each in result.summary.culprits} <= {"S-C", "A-B"}


def test_variants_run_the_same_samples_and_are_compared_in_pairs():
    result = stress(ring(), runs=30, faults=1, bus_share=0, compare=["scada.latency_s=5"])
    base, slow = (result.runs[i::2].reset_index() for i in range(2))
    assert list(base.faults) == list(slow.faults)
    assert set((slow.restoration_s - base.restoration_s).round(6)) == {6, 12}  # 2 or 4 messages
    change = result.summary.comparisons[0].differences["restoration_s"]
    expected = stats.ttest_rel(slow.restoration_s, base.restoration_s).confidence_interval()
    assert change.ci95 == pytest.approx(tuple(expected))
    assert (change.pairs, change.lower, change.higher) == (30, 0, 30)
    assert result.differences.low[0] == change.ci95[0]


def test_a_variant_may_change_the_controller_and_several_settings():
    compare = ["controller=rule_based switching.stuck=[C-D, A-B] scada.latency_s=1"]
    result = stress(ring(), runs=1, overrides=["crews.count=3"], compare=compare)
    variant = result.design.variants[1]
    assert (variant.controller, variant.settings.switching.stuck) == ("rule_based", ("C-D", "A-B"))
    assert (variant.settings.scada.latency_s, variant.settings.crews.count) == (1, 3)


def test_load_that_never_comes_back_is_counted():
    nobody = {"controller": controllers.Idle, "crews.count": 0}
    result = stress(ring(), **SINGLES, compare={"idle": nobody})
    idle = result.summary.comparisons[0]
    assert (idle.no_pickup, idle.dark_at_end, result.summary.dark_at_end) == (4, 4, 0)
    assert idle.differences["restoration_s"].pairs == 0
    assert idle.differences["unserved_kw"].mean == 550


def test_a_run_fails_if_load_stays_out_that_a_sound_switch_could_bring_back():
    result = stress(ring(), **SINGLES, controller=controllers.Idle)
    assert result.summary.failures == {"stranded": 4}
    assert "switching could have brought it back" in result.rows[0].cause


def test_each_run_gets_a_fresh_copy_of_a_controller():
    assert stress(ring(), **SINGLES, controller=controllers.Counting()).summary.failed == 0


def test_an_unsafe_command_fails_the_run():
    summary = stress(ring(), **SINGLES, controller=controllers.Reckless).summary
    assert summary.failures == {"closed_onto_fault": 4}
    assert summary.unserved_kw.n == 0


@pytest.mark.parametrize("broker", ["none", "embedded"])
def test_a_crash_is_a_row_and_is_kept_out_of_the_figures(broker):
    result = stress(ring(), **SINGLES, controller=controllers.AfraidOfAB, broker=broker)
    assert [row.failure for row in result.rows] == [None, "crashed", None, None]
    assert "RuntimeError: =not this one" in result.rows[1].cause
    assert (result.summary.failed, result.summary.restoration_s.n) == (1, 3)


def failed_scenarios(result, folder):
    return [load_scenario(folder / each.file) for each in result.summary.saved if each.failed]


def test_failed_runs_shrink_to_the_one_fault_that_matters(tmp_path):
    options = {"controller": controllers.AfraidOfAB, "overrides": ROUGH, "out": tmp_path}
    result = stress(ring(), runs=6, faults=3, bus_share=0, **options)
    scenarios = failed_scenarios(result, tmp_path)
    assert len(scenarios) == result.summary.failed > 0
    for scenario in scenarios:
        scada, switching = scenario.settings.scada, scenario.settings.switching
        assert [fault.branch for fault in scenario.faults] == ["A-B"]
        assert (scada.loss, scada.jitter_s, switching.failure, switching.stuck) == (0, 0, 0, ())
    assert result.summary.saved[0].options.endswith("controllers.py:AfraidOfAB")


def test_a_random_failure_shrinks_to_a_named_switch(tmp_path):
    afraid = controllers.AfraidOfStuckSwitches
    result = stress(ring(), runs=12, controller=afraid, overrides=ROUGH, out=tmp_path)
    assert result.summary.failed
    for scenario in failed_scenarios(result, tmp_path):
        switching = scenario.settings.switching
        assert (len(switching.stuck), switching.failure) == (1, 0)
        with pytest.raises(selfheal.SelfhealError, match="a switch is stuck"):
            selfheal.run(scenario, controller=afraid, broker="none")


def test_the_worst_runs_are_the_same_after_the_folder_has_moved(tmp_path):
    overrides = ROUGH | {"scada.location": "indicators"}
    result = stress("ieee33", runs=15, window_s=20, overrides=overrides, out=tmp_path / "a")
    moved = shutil.move(tmp_path / "a", tmp_path / "b")
    loaded = load_campaign(moved)
    assert (loaded.case, loaded.rows, loaded.summary) == (result.case, result.rows, result.summary)
    worst = [each for each in loaded.summary.saved if not each.failed]
    assert (
        max(result.rows[each.run].unserved_kw for each in worst) == loaded.summary.unserved_kw.max
    )
    for each in worst:
        again, row = selfheal.run(moved / each.file, broker="none").summary, result.rows[each.run]
        assert again.energy_not_supplied_kwh == row.energy_not_supplied_kwh
        assert again.operations == row.operations


def test_odd_names_survive_the_file_and_stay_text(tmp_path):
    odd = {"S-=1+1": {}, "=1+1-Höhe, 'a' \"b\"": {}}
    case = small_case(odd, buses={"=1+1": {"p_kw": 5}})
    result = stress(case, every="single", compare={"=A1": {"crews.count": 2}}, out=tmp_path)
    assert load_campaign(tmp_path).rows == result.rows
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig") as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)


def test_resuming_from_any_cut_gives_the_same_file(tmp_path):
    options = {"runs": 5, "overrides": ROUGH, "compare": ["crews.count=2"], "out": tmp_path}
    unbroken = stress(ring(), **options)
    table = tmp_path / "runs.csv"
    whole = table.read_bytes()
    for cut in (0, 20, whole.index(b"\n2,") + 1, whole.rindex(b"\n2,") + 1, len(whole) - 1):
        table.write_bytes(whole[:cut])
        (tmp_path / "summary.json").unlink()
        assert not load_campaign(tmp_path).summary.complete
        resumed = stress(ring(), **options, resume=True)
        assert table.read_bytes() == whole
        assert resumed.summary.model_copy(update={"wall_s": unbroken.summary.wall_s}) == (
            unbroken.summary
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed = 0, not 1"),
        ({"runs": 3}, "runs = 2, not 3"),
        ({"faults": "1-2"}, r"faults = \[1, 3\], not \[1, 2\]"),
        ({"overrides": ["scada.latency_s=5"]}, "scada.latency_s = 2.0, not 5.0"),
        ({"controller": "rule_based"}, 'controller = "builtin", not "rule_based"'),
        ({"compare": ["crews.count=2"]}, "the variants baseline, not baseline, crews"),
        ({"case": ring(repair_h=5)}, "another case"),
        ({"resume": False}, "not empty.*`resume=True`"),
    ],
)
def test_a_folder_made_with_other_settings_is_refused_and_untouched(tmp_path, change, message):
    options = {"case": ring(), "runs": 2, "out": tmp_path, "resume": True}
    stress(**options)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match=message):
        stress(**options | change)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_an_edited_table_is_refused(tmp_path):
    stress(ring(), runs=3, out=tmp_path)
    lines = (tmp_path / "runs.csv").read_text().splitlines(keepends=True)
    (tmp_path / "runs.csv").write_text("".join(lines[:1] + lines[2:]))
    with pytest.raises(InputError, match="row 2: out of order"):
        stress(ring(), runs=3, out=tmp_path, resume=True)


def test_two_campaigns_cannot_share_a_folder(tmp_path):
    def resume_meanwhile(*_):
        stress(ring(), runs=2, out=tmp_path, resume=True)

    with pytest.raises(InputError, match="another campaign is still writing"):
        stress(ring(), runs=2, out=tmp_path, on_progress=resume_meanwhile)


def test_force_replaces_the_results_and_nothing_else(tmp_path):
    stress(ring(), runs=6, controller=controllers.Reckless, out=tmp_path)
    (tmp_path / "failed" / "notes.txt").write_text("mine")
    result = stress(ring(), runs=2, out=tmp_path, force=True)
    assert [path.name for path in (tmp_path / "failed").iterdir()] == ["notes.txt"]
    assert load_campaign(tmp_path).rows == result.rows


def test_every_problem_is_listed_at_once():
    with pytest.raises(InputError) as caught:
        stress(
            "ieee3",
            runs=0,
            faults="3-1",
            seed=-1,
            window_s=float("nan"),
            workers=0,
            scheduler="nowhere",
            overrides=["scada.latncy_s=1"],
            compare=["rule_based", "scada.loss=2"],
            controller="external",
            resume=True,
        )
    for part in ("ieee3", "`runs`", "`faults`", "`seed`", "`window_s`", "`workers`", "`scheduler`",
                 "latncy_s", "`compare` rule_based", "`compare` scada.loss", "needs a broker",
                 "`resume`"):  # fmt: skip
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faults": 9}, "only 8 places"),
        ({"weight": "length"}, "no branch of small has a length_km"),
        ({"every": "pair", "runs": 5}, "leave out `runs`"),
        ({"overrides": ["switching.stuck=[X-Y]"]}, "no switch 'X-Y'"),
    ],
)
def test_options_that_do_not_fit_the_case_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        stress(ring(), **options)


def test_a_meshed_case_is_refused():
    case = ring()
    closed = case.branches[-1].model_copy(update={"normally_open": False})
    with pytest.raises(InputError, match="C-D"):
        stress(replace(case, branches=(*case.branches[:-1], closed)))
