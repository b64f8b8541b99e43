"""A campaign's times come from incidents, and each says how many of the runs it covers."""

import numpy as np
import pytest

import selfheal
from selfheal import load_campaign, stress
from selfheal.report.measures import percent
from tests.campaign import controllers
from tests.campaign.grids import SINGLES, ring
from tests.grids import small_case

pytestmark = pytest.mark.usefixtures("in_process")

# On the ring: the trip, its report, gathering and computing, and one step of switching or two.
ONE_STEP_S, TWO_STEPS_S = 6.14, 10.18
CLOSING_S = 5.04  # after a repair: its report, computing, and the command


def spurs():
    """Two feeders with no tie, so that all load waits for the repair."""
    buses = {"A": {"p_kw": 300, "customers": 3}, "B": {"p_kw": 100, "customers": 10}}
    return small_case({"S-A": {"repair_h": 1}, "S-B": {"repair_h": 2}}, buses=buses)


def test_the_gap_between_faults_is_in_no_restoration_time(tmp_path):
    result = stress(ring(), runs=10, faults=2, window_s=1e8, bus_share=0, out=tmp_path)
    by_hand = {"S-A": ONE_STEP_S, "A-B": TWO_STEPS_S, "B-C": TWO_STEPS_S, "S-D": ONE_STEP_S}
    times_s = [[by_hand[f.removeprefix("branch:")] for f in row.faults] for row in result.rows]
    for row, expected_s in zip(result.rows, times_s, strict=True):
        assert row.incident_restoration_s == pytest.approx(expected_s)
        assert row.incident_full_restoration_s == pytest.approx(expected_s)
        assert row.full_restoration_s == pytest.approx(row.at_s[1] - row.at_s[0] + expected_s[1])
    summary = result.summary
    assert summary.restoration_s.average.mean == pytest.approx(np.max(times_s, axis=1).mean())
    spread = summary.incident_restoration_s
    assert (spread.n, summary.incidents, spread.share, spread.ci95) == (20, 20, 1, {})
    assert (spread.p50, spread.average.mean) == pytest.approx(
        (np.median(times_s), np.mean(times_s))
    )
    (tmp_path / "summary.json").unlink()
    assert load_campaign(tmp_path).summary.incident_restoration_s == spread


def test_a_run_with_no_pickup_has_a_full_restoration_and_a_curve(tmp_path):
    result = stress(spurs(), every="pair", bus_share=0, overrides={"crews.count": 2}, out=tmp_path)
    [row] = load_campaign(tmp_path).rows
    a_s, b_s = (pytest.approx(hours * 3600 + CLOSING_S, abs=2) for hours in (1, 2))
    assert (row.depth_kw, row.depth_customers, row.incident_restoration_s) == (400, 13, (None,))
    assert (row.restored_50_s, row.restored_90_s, row.restored_100_s) == (a_s, b_s, b_s)
    assert (row.full_restoration_s, row.area_kwh) == (b_s, pytest.approx(300 + 2 * 100, abs=1))
    assert (result.summary.restoration_s.share, result.summary.full_restoration_s.share) == (0, 1)


@pytest.mark.parametrize(("window_s", "at_once_kw"), [(1000, 400), (1e8, 300)])
def test_the_load_of_incidents_adds_up_only_while_they_overlap(window_s, at_once_kw):
    for row in stress(spurs(), runs=4, faults=2, window_s=window_s, bus_share=0).rows:
        assert (row.incidents, row.interrupted_kw, row.unserved_kw) == (2, at_once_kw, at_once_kw)
        assert row.weighted_unserved_pct == pytest.approx(at_once_kw / 4)


def test_a_bus_that_passes_from_one_incident_to_another_counts_once():
    """In run 9, a closing onto another fault takes out the whole grid, 12,291 kW, once more."""
    storm = {"faults": "6-10", "window_s": 1800, "storm_hops": 3, "seed": 1}
    result = stress("rbts2", runs=10, **storm)
    assert all(row.unserved_kw <= row.depth_kw for row in result.rows)
    incidents = selfheal.run(result.scenario(9), broker="none").incidents
    assert incidents.unserved_kw.sum() > 12_291
    assert result.rows[9].unserved_kw == 12_291
    assert result.rows[9].weighted_unserved_pct == pytest.approx(100)


def test_a_share_is_of_all_runs_and_load_that_never_returns_has_no_time():
    compare = {"idle": {"controller": controllers.Idle, "crews.count": 0}}
    summary = stress(ring(), **SINGLES, controller=controllers.AfraidOfAB, compare=compare).summary
    assert summary.restoration_s.share == summary.incident_restoration_s.share == 3 / 4
    [idle] = summary.comparisons
    assert (idle.full_restoration_s.share, idle.restored_50_s.n, idle.depth_kw.share) == (0, 0, 1)
    assert idle.differences["full_restoration_s"].pairs == 0


def test_a_row_has_the_figures_of_its_run():
    result = stress("ieee33", runs=6, window_s=14400, seed=1)
    for row in result.rows:
        alone = selfheal.run(result.scenario(row.run), broker="none").summary
        assert row.full_restoration_s == alone.full_restoration_s
        assert all(getattr(row, name) == value for name, value in alone.resilience)


def test_a_share_is_never_rounded_to_all_or_none():
    assert list(map(percent, (0, 1e-4, 0.9999, 1))) == ["0 %", "0.1 %", "99.9 %", "100 %"]
