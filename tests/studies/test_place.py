"""`place` on grids that can be worked out by hand, its arguments, and what it saves."""

import json
from dataclasses import replace

import pandas as pd
import pytest

import selfheal
from selfheal import InputError, load_case, place, reliability
from selfheal.campaign.execution.trial import Outcome, TrialRunner
from selfheal.grid import Generator
from selfheal.studies.placement.budgets import curve_budgets
from tests.studies.place_grids import TEXTBOOK, chain, in_process, studied  # noqa: F401
from tests.support import cli

pytestmark = pytest.mark.usefixtures("in_process")

MODEL_ALONE = {"overrides": TEXTBOOK, "further_runs": 0}


def near(expected):
    return pytest.approx(expected, abs=1e-4)


def test_a_tie_and_a_switch_pay_only_as_a_pair():
    result = place(chain(), 3, **MODEL_ALONE)
    # By hand, A waits 4 h for the repair, and the 90 % behind it 1 h for the crew.
    assert list(result.table.saidi_h) == near([1.3, 1.3, 0.4, 0.4])
    assert list(result.table.estimate) == near([1.3, 1.3, 0.4, 0.4])
    assert list(result.table.saifi) == near([1, 1, 0.1, 0.1])
    assert list(result.table.ens_mwh) == near([0.9, 0.9, 0.4, 0.4])
    assert list(result.table.further_gain) == near([0, 0, 0.9, 0])
    assert [point.switches for point in result.curve] == [(), (), *[("A-B@A", "C-D@C")] * 2]
    assert (result.switches, result.cost, result.budget) == (("A-B@A", "C-D@C"), 2, 3)
    tie = result.chosen[1]
    assert (tie.role, tie.feeders, tie.estimated_worth) == ("tie", ("S-A@S", "S-D@S"), near(0.9))
    assert list(result.bus_table.saidi_before_h) == near([4, 1, 1])
    assert list(result.bus_table.saidi_h) == near([4, 0, 0])


def test_the_model_knows_what_a_tie_can_carry():
    result = place(chain(tie_a=20), 2, **MODEL_ALONE)
    # 346 kW: C fits, B and C do not. So B waits for the repair with A, whatever is bought.
    assert result.switches == ("B-C@B", "C-D@C")
    assert list(result.table.saidi_h) == list(map(near, result.table.estimate))
    assert list(result.table.saidi_h) == near([1.9, 1.9, 1.2])


def test_a_tie_that_can_carry_nothing_is_not_bought():
    result = place(chain(tie_a=5), 3, overrides=TEXTBOOK)
    assert (result.switches, result.after.saidi_h) == ((), near(4))
    assert "No choice found" in result._repr_html_()


def test_a_remote_switch_saves_the_crew_its_step():
    result = place(chain(), 1, overrides=TEXTBOOK | {"switching.manual_step_s": 360})
    assert list(result.table.saidi_h) == near([0.4 + 0.9 * 1.1, 0.4 + 0.9])
    assert result.after.estimate == near(1.3)


def test_a_grid_forming_unit_is_a_way_to_restore_too():
    unit = Generator(bus="C", p_kw=0, grid_forming=True, p_max_kw=400)
    result = place(replace(chain(tie_a=5), generators=(unit,)), 1, objective="saifi", **MODEL_ALONE)
    assert (result.switches, result.after.saifi) == (("B-C@B",), near(0.3))


def test_switches_that_are_remote_already_stay_so_and_count():
    case = load_case(chain(), remote=["ties"])
    result = place(case, 1, **MODEL_ALONE)
    assert (result.switches, result.remote) == (("A-B@A",), ("A-B@A", "C-D@C"))
    assert result.after.saidi_h == studied(case, result.remote, overrides=TEXTBOOK)["saidi"]


def test_candidates_narrow_the_choice():
    result = place(chain(), 2, candidates=["ties", "C-B"], **MODEL_ALONE)
    assert (result.switches, result.after.saidi_h) == (("B-C@B", "C-D@C"), near(0.6))


def test_costs_come_from_a_mapping_a_list_or_a_file(tmp_path):
    (file := tmp_path / "costs.csv").write_text("Switch;Cost\nall;10\nA-B@A;25\n")
    for costs in ({"all": 10, "A-B": 25}, ["all=10", "A-B*=25"], file, [str(file)]):
        result = place(chain(), 35, costs=costs, **MODEL_ALONE)
        assert list(result.table.index) == [0, 10, 20, 30, 35]
        assert list(result.table.cost) == [0, 0, 20, 20, 35]
        assert list(result.table.saidi_h) == near([1.3, 1.3, 0.6, 0.6, 0.4])
        assert result.warnings == ()
    assert "count as 1" in place(chain(), 3, costs={"ties": 2}).warnings[0]
    assert "pays for no candidate" in place(chain(), 3, costs={"all": 5}).warnings[0]
    assert place(chain(), 0.3, costs={"all": 0.1, "ties": 0.2}, **MODEL_ALONE).cost == 0.3


@pytest.mark.parametrize(
    ("rows", "message"),
    [("", "costs.csv: it has no row"), ("A-B,2\nTotal,2\n", "costs.csv, row 3: .* no switch")],
)
def test_a_file_of_costs_with_a_wrong_row_or_none_is_refused(rows, message, tmp_path):
    (file := tmp_path / "costs.csv").write_text(f"switch,cost\n{rows}")
    with pytest.raises(InputError, match=message):
        place(chain(), 2, costs=file)


def test_the_curve_has_few_budgets_however_large_the_sums():
    assert curve_budgets(0, {"a": 1}) == [0]
    assert curve_budgets(5, {"a": 1, "b": 2.5}) == [0, 1, 2, 3, 4, 5]
    assert curve_budgets(10**9, {"a": 1}) == [*range(101), 10**9]
    costs = dict.fromkeys(map(str, range(500)), 12_500)
    assert curve_budgets(10**6, costs) == list(range(0, 10**6 + 1, 50_000))


def test_the_saved_case_gives_the_reported_indices(tmp_path):
    blank = {"failures_per_year": None}
    case = chain(name="={}".format)
    case = replace(case, branches=tuple(b.model_copy(update=blank) for b in case.branches))
    calls, both = [], {"temporary_ratio": 2, "overrides": {"switching.manual_s": 1800}}
    result = place(
        case, 2, failures_per_year=0.2, out=tmp_path, on_progress=lambda *n: calls.append(n), **both
    )
    summary = reliability(tmp_path / "case", exact=True, **both).summary
    for index in ("saifi", "saidi_h", "caidi_h", "maifi", "maifi_e", "asai", "ens_mwh"):
        assert getattr(result.after, index) == getattr(summary, index).mean
        assert getattr(result.before, index) == getattr(summary.manual_only, index).mean
    assert list(result.bus_table.saidi_h) == near([bus.saidi_h.mean for bus in summary.buses])
    assert calls[-1] == (result.search.runs, result.search.runs, 0)

    loaded = selfheal.load_study(tmp_path)
    assert (loaded.model_dump(), loaded.chosen_case) == (result.model_dump(), result.chosen_case)
    assert list(pd.read_csv(tmp_path / "curve.csv").saidi_h) == near(list(result.table.saidi_h))
    assert all(name.startswith("'=") for name in pd.read_csv(tmp_path / "switches.csv").switch)
    assert "Automating 2 switches lowers SAIDI" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="`force"):
        place(chain(), 1, out=tmp_path)


def test_each_figure_is_drawn_and_names_stay_text():
    result = place(chain(name="<i>{}".format), 2, **MODEL_ALONE)
    assert list(result.plot().axes[0].lines[0].get_ydata()) == near([1.3, 1.3, 0.4])
    assert result.plot("diagram").axes
    assert "<i>A" not in result._page() and "&lt;i&gt;A" in result._page()
    with pytest.raises(InputError, match="curve, diagram"):
        result.plot("bars")


def test_a_choice_with_which_a_run_fails_is_passed_over(monkeypatch):
    run = TrialRunner.run

    def failing(runner, trial):
        return Outcome(None, "crashed", "oh") if "A-B@A" in trial.remote else run(runner, trial)

    monkeypatch.setattr(TrialRunner, "run", failing)
    result = place(chain(), 2, overrides=TEXTBOOK)
    assert (result.switches, result.search.exhaustive) == (("B-C@B", "C-D@C"), False)
    assert "passed over" in result.warnings[0] and "S-A fails: crashed: oh" in result.warnings[0]


def test_settings_that_spoil_the_figures_get_a_warning():
    result = place(chain(), 2, overrides={"crews.count": 0, "scada.jitter_s": 1})
    assert "never came back" in result.warnings[0] and "not exact" in result.warnings[1]


def test_a_case_that_lacks_its_data_is_told_the_columns_and_the_arguments():
    with pytest.raises(InputError) as caught:
        place("ieee33", 3)
    switches, rates, customers = caught.value.problems
    assert "switch_to of branches.csv" in switches and "`remote='none'`" in switches
    assert "`failures_per_km_year`" in rates and "`customers`" in customers


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": -1}, "`budget`: it must be a number, 0 or more"),
        ({"budget": float("nan")}, "`budget`: it must be a number"),
        ({"budget": "3"}, "`budget`: it must be a number"),
        ({"budget": 1.5}, "without `costs` it is a count"),
        ({"objective": "saidy"}, "not one of saidi, saifi, ens"),
        ({"candidates": ["A-Z"]}, "`candidates` A-Z: small has no switch"),
        ({"candidates": ["S-A"]}, "`candidates` S-A: it selects no manual switch"),
        ({"candidates": []}, "`candidates`: it is empty"),
        ({"costs": {"A-B": 0}}, "`costs` A-B: it must be a number above 0"),
        ({"costs": ["A-B=dear"]}, "not 'dear'"),
        ({"costs": "missing.csv"}, "neither SWITCH=COST nor a CSV file"),
        ({"costs": 5}, "neither SWITCH=COST nor a CSV file"),
        ({"further_runs": -1}, "`further_runs`: it must be a whole number"),
        ({"failures_per_year": -1}, "`failures_per_year`: it must be from 0"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        place(chain(), **{"budget": 2} | arguments)


@pytest.mark.slow
def test_a_three_phase_case_gives_what_reliability_gives():
    case, rates = load_case("town22", remote=["none"]), {"failures_per_year": 0.1, "customers": 5}
    result = place(case, 2, objective="ens", further_runs=0, **rates)
    assert result.after.ens_mwh == studied(case, result.remote, **rates)["ens"]
    assert result.after.ens_mwh == pytest.approx(result.after.estimate, rel=0.01)
    assert result.after.gain > 0.05 * result.before.ens_mwh


@pytest.mark.slow
def test_the_command_on_two_workers_chooses_as_the_function_does(tmp_path):
    expected = place("rbts2", 2, objective="ens", further_runs=0)
    command = ["place", "rbts2", "--budget", 2, "--objective", "ens", "--further-runs", 0]
    document = json.loads(cli(*command, "--workers", 2, "--json").stdout)
    assert document["switches"] == list(expected.switches)
    assert document["curve"] == expected.model_dump(mode="json")["curve"]
    advice = cli(*command).stdout.splitlines()[-1].split()
    assert cli(*advice[1:], cwd=tmp_path).returncode == 0
    automated = load_case(tmp_path / "automated")
    assert automated.topology.switches == expected.chosen_case.topology.switches
