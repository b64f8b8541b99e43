"""Load profiles and cold-load pickup."""

from math import sqrt

import pytest

from tests.grids import small_case
from tests.sim.rig import events, play, play_scenario, times

COLD = {"cold_load.factor": 2, "cold_load.decay_s": 600, "cold_load.steps": 2}
AMPERES_PER_KW = 1 / (sqrt(3) * 10)
THIN = {"r_ohm": 0.001, "x_ohm": 0.001}


def feeder(max_kw=None):
    head = THIN | {"max_a": max_kw and max_kw * AMPERES_PER_KW}
    return small_case({"S-A": head, "A-B": THIN}, buses={"A": {"p_kw": 100}, "B": {"p_kw": 100}})


def head_kw(result):
    return {e.t_s: round(e.current_a[0] / AMPERES_PER_KW) for e in events(result, "flow")}


def outage(seconds):
    """The breaker closes 5.04 s after the repair."""
    return [{"at_s": 0.9, "branch": "S-A", "repair_s": seconds - 5.04}]


@pytest.mark.parametrize(("outage_s", "kw"), [(200, 200), (1950, 300), (3600, 400), (9000, 400)])
def test_cold_load_grows_with_the_outage(outage_s, kw):
    assert head_kw(play(feeder(), outage(outage_s), COLD))[1 + outage_s] == kw


def test_cold_load_decays_in_steps():
    flows = head_kw(play(feeder(), outage(3600), COLD))
    assert [flows[t_s] for t_s in (3601, 3901, 4201)] == [400, 300, 200]


def test_the_controller_picks_cold_load_up_in_parts():
    result = play(feeder(max_kw=360), outage(4000), COLD)
    first, second = [e for e in events(result, "supply") if e.restored]
    assert (first.restored, second.restored) == (("A",), ("B",))
    assert second.t_s - first.t_s == pytest.approx(300 + 2.04)  # once A is down to 150 kW
    assert not result.summary.violations


def test_the_profile_scales_the_load_and_the_energy_not_supplied():
    profile = [{"at_s": 0, "load": 0.5}, {"at_s": 1801, "load": 1.5}]
    result = play(feeder(), outage(3600), {"profile": profile})
    assert (head_kw(result)[0], head_kw(result)[3601]) == (100, 300)
    assert result.summary.energy_not_supplied_kwh == pytest.approx(200 * (0.5 * 0.5 + 0.5 * 1.5))


@pytest.mark.parametrize(("peak", "dark_kw"), [(1, 0), (1.5, 100)])
def test_a_transfer_is_sized_for_the_peak_ahead(peak, dark_kw):
    branches = {"S-A": THIN, "A-B": THIN, "S-C": THIN | {"max_a": 320 * AMPERES_PER_KW}}
    branches["C-B"] = THIN | {"normally_open": True}
    case = small_case(branches, buses={bus: {"p_kw": 100} for bus in "ABC"})
    result = play(case, ["S-A"], {"profile": [{"at_s": 7200, "load": peak}]})
    assert result.summary.incidents[0].unserved_kw == dark_kw
    assert not result.summary.violations


def test_the_generation_profile_reaches_the_power_flow():
    case = small_case(
        {"S-A": THIN}, buses={"A": {"p_kw": 100}}, generators=[{"bus": "A", "p_kw": 80}]
    )
    assert head_kw(play(case, [], {"profile": [{"at_s": 0, "generation": 0.5}]}))[0] == 60


def test_the_bundled_cold_load_scenario():
    result = play_scenario("ieee33-cold-load")
    # Dark from 54000.1 s: at 0.85 of the load until 57600 s, then at 0.95.
    back_s = times(result, "supply")[1]
    energy_kwh = 3715 * (0.85 * (57600 - 54000.1) + 0.95 * (back_s - 57600)) / 3600
    assert result.summary.energy_not_supplied_kwh >= round(energy_kwh, 6)
    assert max(event.cold_load for event in events(result, "load")) == 1.8
    assert not result.summary.violations
    assert result.summary.normal_at_end
