"""Campaigns with islands and without."""

import json
from dataclasses import replace

import pytest

import selfheal
from selfheal import InputError, load_campaign, reliability, stress
from selfheal.report.pages import show_page
from tests.campaign.grids import ring
from tests.grids import small_case

OFF = "controller.islands=false"
NO_DELAY = {
    "scada.latency_s": 0,
    "controller.gather_s": 0,
    "controller.compute_s": 0,
    "switching.remote_s": 0.001,
    "islands.start_s": 0,
    "islands.sync_s": 0,
}


def clinic(kwh):
    """S-A fails 0.5 times a year and A-B 0.2 times, for four hours. B has the battery."""
    line = {"r_ohm": 0.001, "x_ohm": 0.001, "switch": "remote", "switch_to": "remote"}
    return small_case(
        {"S-A": line | {"failures_per_year": 0.5}, "A-B": line | {"failures_per_year": 0.2}},
        buses={"A": {"p_kw": 300, "customers": 30}, "B": {"p_kw": 100, "customers": 10}},
        generators=[
            {"bus": "B", "p_kw": 0, "grid_forming": True, "p_max_kw": 150, "energy_kwh": kwh}
        ],
    )


def means(indices):
    return tuple(getattr(indices, name).mean for name in ("saifi", "saidi_h", "maifi", "ens_mwh"))


@pytest.mark.parametrize(("kwh", "b_out_h"), [(1000, 0), (250, 1.5)])
def test_the_indices_by_hand_with_a_battery_and_without(in_process, kwh, b_out_h):
    summary = reliability(clinic(kwh), exact=True, overrides=NO_DELAY, compare=[OFF]).summary
    [off] = summary.comparisons
    # A is too large for the battery. It waits for S-A, and is back at once after A-B.
    # B is in an island at once, for 4 h or until the battery is empty.
    b_sustained = 0.7 * (b_out_h > 0)
    expected = (
        0.75 * 0.5 + 0.25 * b_sustained,
        0.75 * 2 + 0.25 * 0.7 * b_out_h,
        0.75 * 0.2 + 0.25 * 0.7,
        0.3 * 2 + 0.1 * 0.7 * b_out_h,
    )
    without = (0.75 * 0.5 + 0.25 * 0.7, 0.75 * 2 + 0.25 * 2.8, 0.75 * 0.2, 0.3 * 2 + 0.1 * 2.8)
    assert means(summary) == pytest.approx(expected, rel=3e-3)
    assert means(off) == pytest.approx(without, rel=1e-5)
    assert means(summary.without_self_healing) == pytest.approx((0.7, 2.8, 0, 1.12), rel=1e-5)
    served_mwh = 0.1 * 0.7 * (4 - b_out_h)
    assert summary.energy_served_by_islands_mwh.mean == pytest.approx(served_mwh, rel=1e-2)
    assert off.energy_served_by_islands_mwh.mean == 0
    assert off.change.ens_mwh.mean == pytest.approx(served_mwh, rel=1e-2)
    assert summary.buses[1].comparisons[0].saidi_h.mean == pytest.approx(2.8, rel=1e-5)


@pytest.mark.parametrize("share", [0.5, 0])
def test_a_battery_carries_its_charge_from_one_fault_of_a_year_to_the_next(in_process, share):
    overrides = NO_DELAY | {"islands.recharge_share": share}
    rows = reliability(clinic(250), years=12, overrides=overrides).rows[::3]
    assert any(len(row.faults) > 1 for row in rows)
    for row in rows:
        charges = len(row.faults) if share else 1
        assert row.energy_served_by_islands_mwh == pytest.approx(0.25 * charges, rel=2e-2)


def test_the_exact_mode_warns_of_a_store_that_is_never_refilled(in_process):
    summary = reliability(clinic(250), exact=True, overrides=["islands.recharge_share=0"]).summary
    assert ["overrates the islands" in text for text in summary.warnings] == [True]


def test_a_compared_study_is_saved_and_shown(in_process, tmp_path):
    result = reliability(clinic(250), years=5, compare=[OFF], out=tmp_path)
    saved = load_campaign(tmp_path)
    assert (saved.summary, saved.rows) == (result.summary, result.rows)
    assert saved.indices.variant_1_change_mean["energy_served_by_islands_mwh"] < 0
    assert list(saved.buses.variant_1_saidi_h > saved.buses.saidi_h) == [False, True]
    assert all(words in show_page(saved) for words in (f"Variant 1: {OFF}", "Served by islands"))


def test_a_variant_may_not_take_the_name_of_a_side():
    with pytest.raises(InputError, match="'without_self_healing' is taken"):
        reliability(clinic(250), compare={"without_self_healing": {"crews.count": 2}})


def test_stress_gives_the_energy_that_islands_serve_and_resumes(in_process, tmp_path):
    options = {"every": "single", "bus_share": 0, "compare": [OFF], "overrides": NO_DELAY}
    result = stress(clinic(1000), out=tmp_path, **options)
    assert list(result.runs.energy_served_by_islands_kwh) == pytest.approx([400, 0] * 2, abs=0.1)
    changes = result.differences.set_index("measure")["mean"]
    assert changes.energy_not_supplied_kwh == pytest.approx(400, abs=0.1)
    assert changes.energy_served_by_islands_kwh == pytest.approx(-400, abs=0.1)
    assert result.rows[0].full_restoration_s == pytest.approx(4 * 3600, abs=1)  # not recharged

    whole = (table := tmp_path / "runs.csv").read_bytes()
    table.write_bytes(whole[:-20])
    (tmp_path / "summary.json").unlink()
    assert load_campaign(tmp_path).summary.energy_served_by_islands_kwh.n == 1
    stress(clinic(1000), out=tmp_path, resume=True, **options)
    assert table.read_bytes() == whole


def test_a_run_that_an_island_draws_out_is_in_no_difference_of_energy(in_process):
    result = stress(clinic(250), every="single", overrides=["crews.count=0"], compare=[OFF])
    served = [row for row in result.rows if row.energy_served_by_islands_kwh]
    assert served and all(row.dark_at_end_kw for row in served)
    differences = result.summary.comparisons[0].differences
    assert differences["operations"].pairs - differences["area_kwh"].pairs == len(served)
    assert not differences["energy_not_supplied_kwh"].lower


def test_a_case_without_a_unit_tells_nothing_of_islands(in_process, tmp_path):
    for result in (
        stress(ring(), runs=2, out=tmp_path / "stress"),
        reliability(ring(), exact=True, out=tmp_path / "reliability"),
    ):
        assert "by_islands" not in result.summary.model_dump_json()
    assert "comparisons" not in json.loads((tmp_path / "reliability/summary.json").read_text())
    assert not any("islands" in path.read_text() for path in tmp_path.glob("*/*.csv"))


@pytest.mark.slow
def test_rows_are_those_of_single_runs_whatever_is_reused_and_on_any_workers():
    options = {"runs": 40, "faults": "1-2", "compare": [OFF]}
    result = stress("microgrid", workers=1, **options)
    assert len({row.faults for row in result.rows}) < 40
    assert stress("microgrid", workers=2, **options).rows == result.rows
    for row in result.rows:
        scenario = result.scenario(row.run, row.variant)
        alone = selfheal.run(replace(scenario, case=selfheal.load_case("microgrid")), broker="none")
        assert row.energy_not_supplied_kwh == alone.summary.energy_not_supplied_kwh
        assert row.energy_served_by_islands_kwh == alone.summary.energy_served_by_islands_kwh
