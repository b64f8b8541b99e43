from dataclasses import replace
from math import exp

import pandas as pd
import pytest

import selfheal
from selfheal import InputError, load_campaign, load_case, reliability
from selfheal.campaign.execution.trial import Outcome, TrialRunner
from selfheal.campaign.reliability.study import SIDES
from selfheal.scenario import load_scenario
from tests.campaign import controllers
from tests.campaign.grids import ring
from tests.grids import small_case

pytestmark = pytest.mark.usefixtures("in_process")

PUBLISHED = {"switching.manual_step_s": 0}
NO_DELAY = {
    "scada.latency_s": 0,
    "controller.gather_s": 0,
    "controller.compute_s": 0,
    "switching.remote_s": 0.001,
}


def means(indices):
    return indices.saifi.mean, indices.saidi_h.mean, indices.ens_mwh.mean


def assert_within_three_errors(estimate, expected):
    assert abs(estimate.mean - expected) < 3 * estimate.standard_error < 0.15 * expected


def test_each_single_fault_of_rbts2_gives_the_analytical_indices():
    summary = reliability("rbts2", exact=True, overrides=PUBLISHED | NO_DELAY).summary
    assert (summary.faults, summary.failed, summary.warnings) == (56, 0, ())
    assert means(summary) == pytest.approx((0.248211, 0.765575, 8.843829), rel=3e-6)
    assert summary.caidi_h.mean == pytest.approx(3.0844, abs=1e-4)


@pytest.mark.slow
def test_monte_carlo_on_rbts2_agrees_with_the_published_indices():
    summary = reliability("rbts2", years=1500, seed=1, overrides=PUBLISHED).summary
    assert (summary.failed, summary.warnings) == (0, ())
    assert_within_three_errors(summary.saifi, 0.248)
    assert_within_three_errors(summary.saidi_h, 0.77)
    assert_within_three_errors(summary.ens_mwh, 8.844)


def test_a_ring_by_hand_with_and_without_self_healing():
    summary = reliability(ring(), exact=True, overrides=NO_DELAY).summary
    # Three lines put out 60 of the 100 customers and 600 kW, and the fourth 40 and 400 kW.
    bare = summary.without_self_healing
    assert means(bare) == pytest.approx((0.22, 0.88, 0.88), rel=1e-6)
    assert (bare.caidi_h.mean, bare.maifi.mean) == pytest.approx((4, 0), rel=1e-6)
    assert bare.asai.mean == pytest.approx(1 - 0.88 / 8760, abs=1e-9)
    assert means(summary) == pytest.approx((0, 0, 0), abs=1e-6)
    assert (summary.maifi.mean, summary.caidi_h.mean) == (pytest.approx(0.22), None)
    assert summary.change.saidi_h.mean == pytest.approx(-0.88, rel=1e-6)
    by_bus = {bus.bus: means(bus.without_self_healing) for bus in summary.buses}
    assert by_bus["B"] == pytest.approx((0.3, 1.2, 0.24), rel=1e-6)
    assert by_bus["D"] == pytest.approx((0.1, 0.4, 0.16), rel=1e-6)


def test_manual_only_is_the_ring_worked_by_hand(tmp_path):
    result = reliability(ring(), exact=True, overrides=PUBLISHED | NO_DELAY, out=tmp_path)
    summary, manual = result.summary, result.summary.manual_only
    # The same interruptions as with no switching, but a crew ends each of them after an hour.
    assert means(manual) == pytest.approx((0.22, 0.22, 0.22), rel=1e-5)
    assert means(summary.change_from_manual) == pytest.approx((-0.22, -0.22, -0.22), rel=1e-5)
    assert dict(manual).keys() == dict(summary.without_self_healing).keys()
    assert result.buses.set_index("bus").manual_saidi_h["B"] == pytest.approx(0.3, rel=1e-5)
    assert result.indices.loc["saifi", "manual_mean"] == manual.saifi.mean
    assert load_campaign(tmp_path).summary == summary
    page = selfheal.write_report(tmp_path).read_text(encoding="utf-8")
    assert "Automation lowers SAIDI by 100 %" in page and "by 75 %, from 0.88 to 0.22 h" in page


def test_manual_only_is_the_study_of_the_case_with_no_remote_switch_whatever_the_controller():
    options = {"years": 30, "seed": 3, "overrides": {"switching.stuck": ["C-D"]}}
    manual = reliability(ring(), controller="after_repair", **options).summary.manual_only
    by_hand = reliability(load_case(ring(), remote=["none"]), **options).summary
    assert all(estimate == getattr(by_hand, name) for name, estimate in manual)


def test_a_manual_grid_credits_automation_with_nothing_and_is_simulated_once(monkeypatch):
    variants, run = [], TrialRunner.run
    monkeypatch.setattr(TrialRunner, "run", lambda s, t: variants.append(t.variant) or run(s, t))
    case = ring(switch="manual")
    tie = case.branches[-1].model_copy(update={"switch": "manual", "switch_to": "none"})
    by_hand = replace(case, branches=(*case.branches[:-1], tie))
    result = reliability(by_hand, exact=True)
    summary = result.summary
    assert variants == [0, 1] * 4
    assert list(result.years.variant[:3]) == list(SIDES)
    assert means(summary.manual_only) == means(summary) != means(summary.without_self_healing)
    assert means(summary.change_from_manual) == (0, 0, 0)


def test_a_sample_that_fails_by_hand_is_saved_with_the_manual_case(tmp_path, monkeypatch):
    run = TrialRunner.run

    def failing(runner, trial):
        fails = trial.case and trial.number == 1
        return Outcome(None, "crashed", "on purpose") if fails else run(runner, trial)

    monkeypatch.setattr(TrialRunner, "run", failing)
    for force in (False, True):
        [saved] = reliability(ring(), exact=True, out=tmp_path, force=force).summary.saved
    assert saved.variant == "manual_only"
    assert "A-B@A" in load_scenario(tmp_path / saved.file).case.topology.manual_switches


def test_temporary_faults_behind_a_recloser_are_momentary():
    recloser = selfheal.grid.Device(from_bus="S", to_bus="A", kind="recloser")
    load = {"A": {"p_kw": 1, "customers": 1}}
    case = small_case({"S-A": {"failures_per_year": 0.5}}, buses=load, protection=(recloser,))
    summary = reliability(case, exact=True, temporary_ratio=4).summary
    assert (summary.saifi.mean, summary.maifi.mean) == (0.5, 2)


def test_a_reclosing_sequence_is_one_momentary_event(tmp_path):
    case = load_case("rural9")
    spared = {"failures_per_year": 0}
    lines = tuple(b if b.name == "A1-A2" else b.model_copy(update=spared) for b in case.branches)
    result = reliability(replace(case, branches=lines), exact=True, temporary_ratio=2, out=tmp_path)
    # 300 of 820 customers are behind the recloser. A permanent fault, 0.3 a year, opens it for its
    # three shots before the tie feeds them; a temporary one, 0.6 a year, once.
    summary, behind = result.summary, 300 / 820
    assert summary.maifi.mean == pytest.approx((0.3 * 3 + 0.6) * behind)
    assert summary.maifi_e.mean == pytest.approx((0.3 + 0.6) * behind)
    # With no tie, the shots lead into a sustained interruption, and are no momentary event.
    assert summary.without_self_healing.maifi_e.mean == pytest.approx(0.6 * behind)
    assert summary.change.maifi_e.mean == pytest.approx(0.3 * behind)
    buses = pd.read_csv(tmp_path / "buses.csv", index_col="bus")
    assert list(buses.maifi_e[["A1", "L2", "B1"]]) == pytest.approx([0, 0.9, 0])
    years = pd.read_csv(tmp_path / "years.csv")[::3]
    assert (years.maifi_e * years.per_year).sum() == pytest.approx(0.9 * behind)
    assert "MAIFI_E" in selfheal.write_report(tmp_path).read_text(encoding="utf-8")


def test_years_give_the_means_and_intervals_of_their_table(tmp_path):
    result = reliability(ring(), years=300, seed=2, out=tmp_path)
    table = pd.read_csv(tmp_path / "years.csv")
    healed, bare = (table[i::3].set_index("year").reindex(range(300)) for i in range(2))
    assert healed.faults.equals(bare.faults)
    change = (healed.ens_mwh - bare.ens_mwh).fillna(0)
    estimate = result.summary.change.ens_mwh
    assert (estimate.mean, estimate.standard_error) == pytest.approx((change.mean(), change.sem()))
    low, high = result.summary.without_self_healing.saifi.ci95
    assert low < 0.22 < high
    loaded = load_campaign(tmp_path)
    assert (loaded.rows, loaded.summary) == (result.rows, result.summary)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "buses.csv").iloc[:, 1:], result.buses.iloc[:, 1:].astype(float),
        check_dtype=False,
    )  # fmt: skip
    assert result.indices.loc["saifi", "without_low"] == low


def feeders(count, **line):
    buses = {f"L{i}": {"p_kw": 1000, "customers": 1} for i in range(count)}
    return small_case({f"S-{bus}": line for bus in buses}, buses=buses)


def test_an_outage_is_counted_in_full_past_the_end_of_its_year():
    case = feeders(1, failures_per_year=1e-8, repair_h=20_000)
    summary = reliability(case, years=10**9, overrides=NO_DELAY).summary
    assert summary.faults > 0
    assert summary.saidi_h.mean == pytest.approx(summary.faults * 20_000 / 10**9)
    assert "too few" in summary.warnings[0]


@pytest.mark.slow
def test_two_feeders_queue_for_one_crew_as_theory_says():
    """Takács's two machines and one repairer, whose repair time is fixed."""
    rate, repair = 50, 0.01  # in years
    repairs = exp(rate * repair)  # in one busy period
    repairs_a_year = repairs / (1 / (2 * rate) + repair * repairs)
    case = feeders(2, failures_per_year=rate, repair_h=repair * 8760)
    queued, alone = (
        reliability(case, years=40, overrides={"crews.count": count}).summary for count in (1, 2)
    )
    assert_within_three_errors(queued.saifi, repairs_a_year / 2)
    assert_within_three_errors(queued.saidi_h, 8760 * (1 - repairs_a_year / (2 * rate)))
    assert_within_three_errors(alone.saidi_h, 8760 * rate * repair / (1 + rate * repair))


@pytest.mark.parametrize("location", ["exact", "indicators"])
@pytest.mark.parametrize("seed", range(4))
def test_without_self_healing_only_the_breaker_closes_and_only_after_the_last_repair(
    location, seed
):
    scenario = {
        "case": ring(),
        "seed": seed,
        "faults": [{"at_s": 1, "branch": "A-B"}, {"at_s": 9, "branch": "B-C"}],
        "scada": {"loss": 0.4, "jitter_s": 3, "location": location},
        "grid": {"power_flow": "sweep"},
    }
    result = selfheal.run(scenario, controller="after_repair", broker="none")
    moves = [(e.event, e.element) for e in result.events if e.event in ("open", "close", "repair")]
    assert moves == [("repair", "A-B"), ("close", "S-A"), ("repair", "B-C"), ("close", "S-A")]
    assert (result.summary.audit, result.summary.normal_at_end) == ((), True)


def test_a_failed_sample_is_left_out_of_both_sides_and_reported(tmp_path, caplog):
    summary = reliability(
        ring(), exact=True, controller=controllers.AfraidOfAB, out=tmp_path
    ).summary
    assert summary.failed == 1
    assert summary.without_self_healing.saifi.mean == pytest.approx(0.16)
    assert "likely too low" in caplog.text
    assert (tmp_path / summary.saved[0].file).is_file()


def test_there_are_no_indices_if_every_sample_fails():
    result = reliability(ring(), years=20, controller=controllers.Reckless)
    assert means(result.summary) == (None, None, None)


def test_load_that_never_comes_back_gets_a_warning():
    summary = reliability(ring(), exact=True, overrides={"crews.count": 0}).summary
    assert summary.dark_at_end == 4
    assert "never came back" in summary.warnings[0]


def test_a_case_without_data_is_told_the_columns_and_the_flags():
    with pytest.raises(InputError) as caught:
        reliability("ieee33")
    rates, customers = caught.value.problems
    assert "failures_per_year" in rates and "`failures_per_year`" in rates
    assert "column customers" in customers and "`customers`" in customers


def test_defaults_fill_only_the_blanks_and_a_blank_that_is_left_gets_a_warning():
    lines = {"S-A": {"failures_per_year": 0.5}, "A-B": {"length_km": 2}, "B-C": {}}
    case = small_case(lines, buses={"A": {"p_kw": 1, "customers": 7}, "C": {"p_kw": 1}})
    bare = reliability(case, exact=True).summary
    assert "2 branches (A-B, B-C): taken never to fail" in bare.warnings[0]
    assert "no customers at bus C" in bare.warnings[1]
    filled = reliability(
        case, exact=True, failures_per_km_year=0.1, failures_per_year=0.03, customers=5
    )
    assert [branch.failures_per_year for branch in filled.case.branches] == [0.5, 0.2, 0.03]
    assert (filled.summary.customers, filled.summary.warnings) == (12, ())


def test_remote_switches_turn_the_hour_of_switching_into_a_blink():
    manual, remote = (
        reliability(case, exact=True, overrides=PUBLISHED | NO_DELAY).summary
        for case in ("rbts2", load_case("rbts2", remote=["all"]))
    )
    spared = manual.saifi.mean - remote.saifi.mean
    assert remote.maifi.mean == pytest.approx(spared) and spared > 0.1
    assert manual.saidi_h.mean - remote.saidi_h.mean == pytest.approx(spared * 1, rel=1e-4)
