"""The order of repairs while islands carry load."""

from itertools import accumulate, permutations
from random import Random

import pytest

from selfheal.sim.crews.scheduling import IslandLoad, Outage, SectionLink, Workload, best_order
from tests.grids import small_case
from tests.sim.rig import events, play

LINE = {"r_ohm": 0.001, "x_ohm": 0.001, "switch": "remote", "switch_to": "remote"}
POLICIES = pytest.mark.parametrize("policy", ["optimal", "load"])
HOSPITAL_FIRST, LATERAL_FIRST = ["S-H", "S-L"], ["S-L", "S-H"]


def unit(bus, kwh, **columns):
    fields = {"p_kw": 0, "grid_forming": True, "p_max_kw": 2000, "energy_kwh": kwh}
    return {"bus": bus} | fields | columns


def town(*generators, homes_kw=0, lateral_kw=100):
    """A hospital of 400 kW with homes behind it, a lateral, and a shed."""
    loads = {"H": 400, "homes": homes_kw, "L": lateral_kw, "D": 1}
    buses = {bus: {"p_kw": kw, "priority": 1 if bus == "H" else 3} for bus, kw in loads.items()}
    branches = {name: LINE | {"length_km": 5} for name in ("S-H", "H-homes", "S-L", "S-D")}
    return small_case(branches, buses=buses, generators=generators)


def fault(branch, hours, at_s=1):
    return {"at_s": at_s, "branch": branch, "repair_s": 3600 * hours}


TOGETHER = [fault("S-H", 2), fault("S-L", 2)]
BEHIND_THE_SHED = [fault("S-D", 1), fault("S-H", 2, at_s=9), fault("S-L", 2, at_s=9)]


def repaired(result):
    return [event.element for event in events(result, "repair") if event.element != "S-D"]


@POLICIES
@pytest.mark.parametrize(
    ("kwh", "order"), [(None, LATERAL_FIRST), (1700, LATERAL_FIRST), (900, HOSPITAL_FIRST)]
)
def test_a_lateral_goes_first_if_the_battery_lasts_through_both_repairs(policy, kwh, order):
    result = play(town(unit("H", kwh)), TOGETHER, {"crews.policy": policy})
    assert repaired(result) == order
    assert len(events(result, "crew_called_away")) == (order == LATERAL_FIRST)
    # The hospital waits for its unit to start, and the lateral for one repair or for two.
    lateral_h = 2 if order == LATERAL_FIRST else 4
    assert result.summary.energy_not_supplied_kwh == pytest.approx(100 * lateral_h, abs=8)


@POLICIES
@pytest.mark.parametrize(("kwh", "order"), [(2100, LATERAL_FIRST), (1700, HOSPITAL_FIRST)])
def test_a_crew_that_comes_free_counts_what_is_left_by_then(policy, kwh, order):
    case = town(unit("H", kwh))
    assert repaired(play(case, BEHIND_THE_SHED, {"crews.policy": policy})) == order


@pytest.mark.parametrize(("kwh", "order"), [(1450, LATERAL_FIRST), (1350, HOSPITAL_FIRST)])
def test_a_shortfall_is_weighed_against_the_laterals_wait(kwh, order):
    # At one priority: 1,600 kWh less the battery's, against 100 kW for two hours more.
    buses = {"H": {"p_kw": 400}, "L": {"p_kw": 100}}
    case = small_case({"S-H": LINE, "S-L": LINE}, buses=buses, generators=[unit("H", kwh)])
    assert repaired(play(case, TOGETHER)) == order


@pytest.mark.parametrize(
    ("later", "efficiency", "order"),
    [
        ({"load": 1, "generation": 0}, 1, HOSPITAL_FIRST),  # it needs 1,600 kWh
        ({"load": 0.5, "generation": 0}, 1, LATERAL_FIRST),  # 400 + 3 x 200
        ({"load": 1, "generation": 1}, 1, LATERAL_FIRST),  # the same, with the PV
        ({"load": 1, "generation": 1}, 0.8, HOSPITAL_FIRST),  # 1,000 / 0.8
    ],
)
def test_the_battery_lasts_as_the_profile_and_its_losses_let_it(later, efficiency, order):
    case = town(unit("H", 1100, efficiency=efficiency), {"bus": "H", "p_kw": 200})
    profile = [{"at_s": 0, "load": 1, "generation": 0}, {"at_s": 3600} | later]
    assert repaired(play(case, TOGETHER, {"profile": profile})) == order


def test_a_crew_on_the_road_turns_round():
    result = play(town(unit("H", 2500)), TOGETHER, {"crews.speed_kmh": 30, "crews.depot": "D"})
    assert repaired(result) == LATERAL_FIRST
    assert len(events(result, "crew_called_away")) == 1


def test_a_crew_that_is_long_at_work_stays():
    result = play(town(unit("H", None, start_s=900)), TOGETHER)
    assert repaired(result) == HOSPITAL_FIRST and events(result, "unit_start")


def test_a_crew_turns_back_if_the_island_fails_at_once():
    faults = [*TOGETHER, {"at_s": 90, "bus": "H", "repair_s": 60}]
    result = play(town(unit("H", None)), faults)
    assert events(result, "unit_stop")[0].cause == "fault"
    assert [e.element for e in events(result, "crew_sent")][:2] == ["S-H", "S-L"]
    assert repaired(result)[-1] == "S-L"


@POLICIES
@pytest.mark.parametrize("controller", ["builtin", "after_repair"])
def test_nothing_is_expected_of_a_unit_that_nobody_starts(policy, controller):
    settings = {"crews.policy": policy, "controller.islands": controller != "builtin"}
    result = play(town(unit("H", None)), TOGETHER, settings, controller)
    assert repaired(result) == HOSPITAL_FIRST and not events(result, "crew_called_away")


@pytest.mark.parametrize("kwh", [2500, 3000, 3250, 3400])
def test_rationing_does_not_turn_the_order_to_and_fro(kwh):
    """The hospital and the homes need 2,100 kWh until the earlier repair, and 3,500 the later."""
    result = play(town(unit("H", kwh), homes_kw=300, lateral_kw=250), BEHIND_THE_SHED)
    moves = [e for e in events(result, "open", "close") if e.element.startswith("H-homes")]
    assert len(moves) <= 2 and not events(result, "crew_called_away")
    # The homes' shortfall, against 250 kW for two hours more.
    if abs(3500 - kwh - 500) > 100:
        assert repaired(result) == (LATERAL_FIRST if 3500 - kwh < 500 else HOSPITAL_FIRST)


def test_the_search_is_near_brute_force_with_deadlines():
    gaps = []
    for seed in range(40):
        rng, jobs = Random(seed), range(5)
        above = [rng.randrange(job + 1) * (rng.random() < 0.4) for job in jobs]
        takes_s = [rng.uniform(1, 9) for _ in jobs]
        loads = [0, *(rng.uniform(0, 3) for _ in jobs)]
        carried = [IslandLoad(j + 1, rng.uniform(1, 30), rng.uniform(0, 30)) for j in jobs[::2]]

        def cost(order, above=above, takes_s=takes_s, loads=loads, carried=carried):
            done_s = dict(zip(order, accumulate(takes_s[job] for job in order), strict=True))
            back_s = [0]
            for job, section in enumerate(above):
                back_s.append(max(back_s[section], done_s[job]))
            late = sum(load * max(back_s[at] - lasts_s, 0) for at, load, lasts_s in carried)
            return late + sum(load * t_s for load, t_s in zip(loads, back_s, strict=True))

        links = [SectionLink(above[job], job + 1, (job,)) for job in jobs]
        order = best_order(Workload(takes_s, (), [(0, "S")]), Outage(loads, links, (), carried))
        gaps.append(cost(order) / min(map(cost, permutations(jobs))) - 1)
    assert max(gaps) < 0.02 and sum(gaps) / len(gaps) < 0.001


def storm_gap(seed):
    """By how much `optimal` loses more than the best order, each simulated with its islands."""
    rng, feeders = Random(seed), "ABCE"
    buses = {bus: {"p_kw": rng.uniform(50, 500)} for bus in feeders}
    islanded = rng.sample(feeders, 2)
    units = [unit(bus, buses[bus]["p_kw"] * rng.uniform(1, 10)) for bus in islanded]
    case = small_case({f"S-{bus}": LINE for bus in feeders + "D"}, buses=buses, generators=units)
    hours = {f"S-{bus}": rng.uniform(0.5, 4) for bus in feeders}

    def lost_kwh(order, policy):
        faults = [fault(name, hours[name], at_s=9 + i) for i, name in enumerate(order)]
        result = play(case, [fault("S-D", 0.1), *faults], {"crews.policy": policy})
        return result.summary.energy_not_supplied_kwh

    return lost_kwh(hours, "optimal") / min(lost_kwh(o, "fifo") for o in permutations(hours)) - 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_one_crew_with_islands_is_as_good_as_the_best_simulated_order(seed):
    assert storm_gap(seed) < 0.01
