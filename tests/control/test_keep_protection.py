"""`controller.keep_protection`: no transfer may leave a fault that no device sees."""

from dataclasses import replace
from itertools import combinations
from math import sqrt
from random import Random

import pytest

import selfheal
from selfheal.grid import Device, Element
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from selfheal.relaying.reach import Reach
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Criterion, Problem
from tests.grids import random_case, small_case
from tests.restoration.brute_force import each_switch, holds
from tests.sim.rig import events, play

KEEP = {"controller.keep_protection": True}
FAULT = {"at_s": 1, "branch": "S-a1"}


def feeders(second_tie=None):
    """Each branch has 5 ohm, so a fault n branches from the source draws 1155 / n A.

    B's pick-up of 300 A sees three branches far: through the tie to a3, and not on to a2.
    """
    names = ["S-a1", "a1-a2", "a2-a3", "S-b1", "b1-b2", "b2-a3"]
    branches = {name: {"r_ohm": 3, "x_ohm": 4} for name in [*names, "S-c1", "c1-a1"]}
    branches["b2-a3"]["normally_open"] = branches["c1-a1"]["normally_open"] = True
    if second_tie is None:
        del branches["c1-a1"]
    pickups_a = {"a1": 200, "b1": 300, "c1": second_tie or 300}
    return small_case(
        branches,
        buses={name: {"p_kw": 50, "customers": 10} for name in ("a1", "a2", "a3", "b2", "c1")},
        protection=tuple(
            Device(from_bus="S", to_bus=bus, kind="breaker", curve="iec-si", pickup_a=pickup_a)
            for bus, pickup_a in pickups_a.items()
        ),
    )


def states_of(result):
    """Every switching state of a run, in order."""
    state = set(result.scenario.case.topology.normal)
    for event in events(result, "trip", "open", "close", "reclose"):
        state = state - {event.element} if "close" in event.event else state | {event.element}
        yield event.t_s, frozenset(state)


def open_at(result, t_s):
    return [state for at_s, state in states_of(result) if at_s < t_s][-1]


def test_by_default_a_transfer_may_leave_a_fault_unseen():
    result = play(feeders(), [FAULT, {"at_s": 100, "bus": "a1"}])
    assert open_at(result, 99) == {"S-a1"}
    assert (100, "unseen_fault") in [(e.t_s, e.kind) for e in events(result, "violation")]


@pytest.mark.parametrize("engine", ["search", "auto"])
def test_it_transfers_as_much_as_stays_seen(engine):
    result = play(feeders(), [FAULT], KEEP | {"controller.engine": engine})
    assert open_at(result, 99) == {"S-a1", "a2-a3"}
    assert open_at(result, 1e9) == {"b2-a3"}  # and returns to normal after the repair


@pytest.mark.parametrize("dg_support", ["staged", "assumed"])
@pytest.mark.parametrize("transfer", ["closed", "open"])
def test_no_state_on_the_way_there_or_back_feeds_a2_from_b(dg_support, transfer):
    rules = {"controller.dg_support": dg_support, "controller.live_transfer": transfer}
    result = play(feeders(), [FAULT], KEEP | rules)
    states = [state for _, state in states_of(result)]
    assert any("b2-a3" not in state for state in states)
    assert all(state & {"b2-a3", "a2-a3"} or not state & {"S-a1", "a1-a2"} for state in states)


def test_it_takes_another_tie_that_sees_it_all():
    # From C, a3 is four branches away: 289 A.
    assert open_at(play(feeders(250), [FAULT], KEEP), 99) == {"S-a1", "b2-a3"}


def test_it_splits_the_load_between_two_ties_if_neither_sees_it_all():
    assert open_at(play(feeders(300), [FAULT], KEEP), 99) == {"S-a1", "a2-a3"}


def test_with_a_fault_resistance_it_refuses_the_tie_altogether():
    # At a3, 5774 V / |9 + 8 + 12j| = 277 A.
    result = play(feeders(), [FAULT], KEEP | {"controller.keep_protection_ohm": 8})
    assert open_at(result, 99) == {"S-a1", "b2-a3"}


def test_what_is_unseen_in_the_normal_state_too_vetoes_no_plan():
    case = feeders()
    blind = case.protection[0].model_copy(update={"pickup_a": 700})  # it sees a1 alone
    case = replace(case, protection=(blind, *case.protection[1:]))
    assert open_at(play(case, [FAULT], KEEP), 99) == {"S-a1", "a1-a2"}


def test_it_says_when_it_can_refuse_nothing():
    result = play("ieee33", ["2-19"], KEEP)
    assert any("pickup_a in protection.csv" in text for text in result.summary.warnings)


def test_a_ground_relay_s_reach_counts_in_a_three_phase_case():
    faults = [{"at_s": 1, "branch": "to_s1"}]
    case = selfheal.load_case("town22")
    assert "tie" not in open_at(play(case, faults, KEEP), 3000)
    numb = {"pickup_a": 5000, "ground_pickup_a": 5000}
    devices = (
        d if d.kind == "fuse" or d.to_bus == "s0" else d.model_copy(update=numb)
        for d in case.protection
    )
    assert "tie" in open_at(play(replace(case, protection=tuple(devices)), faults, KEEP), 3000)


def reach_problem(seed):
    """A plain grid whose breakers see little more than their own feeders."""
    rng = Random(seed)
    case = random_case(seed, 11, ties=3, plain=True)
    topology = case.topology
    normal = topology.supply(topology.normal)
    devices = []
    for branch in case.branches:
        if branch.from_bus.startswith("s"):
            own = normal.below([topology.bus_index[branch.to_bus]])
            pickup_a = min(fault_a(normal, bus) for bus in own) * rng.uniform(0.6, 0.99)
            ends = {"from_bus": branch.from_bus, "to_bus": branch.to_bus}
            devices.append(Device(**ends, kind="breaker", pickup_a=pickup_a))
    topology = replace(case, protection=tuple(devices)).topology
    state, locked = topology.isolated_state([Element("branch", rng.choice(case.branches[:4]).name)])
    criteria = (Criterion(Conditions(load_scale=rng.uniform(0.5, 1.5)), Limits()),)
    return Problem(topology, state, locked, criteria, 4, reach=Reach())


def fault_a(supply, bus):
    case = supply.topology.case
    rows = (case.branches[branch] for branch in supply.branches_to_source(bus))
    ohm = abs(sum(complex(row.r_ohm, row.x_ohm) for row in rows))
    return case.buses[supply.source[bus]].source_pu * 20_000 / sqrt(3) / ohm


def all_is_seen(problem, state):
    topology, supply = problem.topology, problem.topology.supply(state)
    for bus in supply.order:
        path = supply.switches_to_source(Element("bus", topology.case.buses[bus].name))[:-1]
        pickups_a = [d.pickup_a for name in path if (d := topology.switches[name].device)]
        if pickups_a and fault_a(supply, bus) <= min(pickups_a):
            return False
    return True


def best_costs(problem):
    """By number of operations, over every set of switches."""
    lowest = float("inf")
    for count in problem.levels:
        moves = combinations((name for (name,) in each_switch(problem)), count)
        for state in sorted((problem.state ^ set(each) for each in moves), key=problem.cost):
            if problem.cost(state) >= lowest - 1e-9:
                break
            is_radial = problem.topology.supply(state).radial
            if is_radial and all_is_seen(problem, state) and holds(problem, state):
                lowest = problem.cost(state)
                yield count, pytest.approx(lowest)


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_the_front_is_that_of_brute_force(seeds):
    changed = 0
    for seed in seeds:
        problem = reach_problem(seed)
        fronts = (
            find_front(each, engine="search", select="load", time_limit_s=15).front
            for each in (problem, replace(problem, reach=None))
        )
        kept, free = ([(p.operations, p.weighted_unserved_pct) for p in front] for front in fronts)
        assert kept == list(best_costs(problem)), seed
        changed += kept != free
    assert changed >= len(seeds) / 4


@pytest.mark.slow
def test_no_state_of_a_run_leaves_a_fault_unseen_and_each_run_ends_as_normal():
    exposed_without = 0
    for seed in range(40):
        problem, rng = reach_problem(seed), Random(seed)
        topology = problem.topology
        fault = rng.choice(topology.case.branches[:4]).name
        rules = {"controller.live_transfer": rng.choice(["closed", "open", "none"])}
        rules["protection.load_trips"] = False
        kept, free = (
            [state for _, state in states_of(play(topology.case, [fault], rules | keep))]
            for keep in (KEEP, {})
        )
        assert all(all_is_seen(problem, s) for s in kept if topology.supply(s).radial), seed
        assert kept[-1] == topology.normal, seed
        exposed_without += not all(all_is_seen(problem, state) for state in free)
    assert exposed_without >= 10
