"""The protection study against simulated runs: who trips, in which order, and when."""

from dataclasses import replace
from random import Random

import pytest

import selfheal
from selfheal import Answer, Command
from selfheal.grid import Device
from selfheal.relaying.curves import INVERSE_CURVES
from tests.grids import random_case
from tests.sim.rig import Idle, Script, events, play

FAULT_S = 2000
KEYS = {"branch", "bus", "position", "type", "phases", "resistance_ohm"}
RULES = {
    "protection.load_trips": False,
    "switching.manual_s": 1,
    "switching.manual_step_s": 1,
    "crews.count": 0,
}


def random_settings(rng, kind, scale_a):
    """Graded by chance alone, so that every outcome occurs."""
    curve = "iec-ei" if kind == "fuse" else rng.choice([*INVERSE_CURVES, "definite"])
    settings = {"curve": curve, "pickup_a": scale_a * rng.uniform(0.3, 1) ** 2}
    settings["time_dial"] = rng.uniform(0.02, 0.6)
    if kind != "fuse":
        settings |= {"shots": rng.randint(1, 4), "dead_s": (rng.uniform(0.3, 1), rng.uniform(2, 9))}
        settings |= {"fast_shots": rng.randrange(3) * (kind == "recloser"), "fast_time_dial": 0.04}
        settings |= {"interrupting_s": rng.choice([None, 0.03, 0.1]), "reset_s": rng.uniform(7, 20)}
        if rng.random() < 0.3:
            settings["instantaneous_a"] = settings["pickup_a"] * rng.uniform(2, 8)
    return settings


def balanced_case(seed):
    rng = Random(seed)
    case = random_case(seed, 14, ties=3)
    sources = {bus.name for bus in case.buses if bus.source_pu}
    devices = []
    for branch in case.branches:
        at_source = sources & {branch.from_bus, branch.to_bus}
        kind = "breaker" if at_source else rng.choice([None] * 3 + ["recloser", "fuse"])
        if kind and not branch.normally_open:
            near, far = rng.sample([branch.from_bus, branch.to_bus], 2)
            own = random_settings(rng, kind, 4000)
            devices.append(Device(from_bus=near, to_bus=far, branch=branch.name, kind=kind, **own))
    buses = (
        bus.model_copy(update={"source_mva": 300 if bus.source_pu else None}) for bus in case.buses
    )
    return replace(case, buses=tuple(buses), protection=tuple(devices), generators=())


def three_phase_case(seed):
    """town22, with other pick-ups and dials for its phase and ground elements."""
    rng, case = Random(seed), selfheal.load_case("town22")
    devices = []
    for device in case.protection:
        update = {
            name: value
            * 2 ** rng.uniform(-3 if "dial" in name else 0, 1 if "dial" in name else 2.5)
            for name in ("pickup_a", "time_dial", "ground_pickup_a", "ground_time_dial")
            if (value := getattr(device, name))
        }
        if device.kind != "fuse" and rng.random() < 0.3:
            update["ground_instantaneous_a"] = rng.uniform(1000, 4000)
        devices.append(device.model_copy(update=update))
    return replace(case, protection=tuple(devices), generators=())


def simulate(case, study, after, fault):
    """The trips for a fault, once the switches have been put as the contingency's plan has them."""
    controller = Idle()
    if after is not None:
        (state,) = (each for each in study.contingencies if each.after == after)
        if any(case.topology.switches[name].kind == "fuse" for name in state.open):
            return None  # no command opens a fuse
        opening, closing = (
            Answer(commands=[Command(op=op, switch=name) for name in getattr(state, op)])
            for op in ("open", "close")
        )
        controller = Script({0: opening, 500: closing})
    row = {"at_s": FAULT_S, **fault.model_dump(include=KEYS, exclude_none=True)}
    run = play(case, [row], RULES, controller)
    if events(run, "trip") and events(run, "trip")[0].t_s < FAULT_S:
        return None  # the voltage has collapsed on the way
    return run


def check_fault(run, device, fault, seen):
    trips = [each for each in events(run, "trip") if each.cause == "fault"]
    locked_out = [each for each in trips if each.lockout]
    if fault.cleared_by is None and locked_out:  # one of two devices in parallel has tripped
        assert run.scenario.case.topology.supply(run.scenario.case.topology.normal).chords
        assert fault.first_trip in {each.element for each in trips}
        return
    if fault.cleared_by is None:
        assert "unseen_fault" in {each.kind for each in events(run, "violation")}
        seen.add("unseen")
        return
    for name, at_s, among in (
        (fault.first_trip, fault.first_trip_s, trips),
        (fault.cleared_by, fault.lockout_s, locked_out),
    ):
        assert name in {each.element for each in among if each.t_s == among[0].t_s}
        assert among[0].t_s - FAULT_S == pytest.approx(at_s, abs=2e-5)
    last = next(each for each in locked_out if each.element == fault.cleared_by)
    assert last.t_s - last.since_s == pytest.approx(fault.clearing_s, abs=2e-5)
    if last.element == device:
        expected_a = fault.ground_a if last.ground else fault.current_a
        assert last.current_a == pytest.approx(expected_a, rel=1e-5, abs=2e-3)
    if fault.margin_s is not None and fault.margin_s > 1e-5:
        assert {each.element for each in locked_out} == {device}
    seen.add("own" if last.element == device else "backup")
    seen.update(["ground"] * last.ground, ["reclosed"] * (len(trips) > 1))


def check_case(case, rng, fault_ohm, most, seen):
    study = selfheal.protection(case, fault_ohm=fault_ohm, inherit_limits=True, workers=1)
    rows = [row for row in study.zones if row.least.first_trip_s or "unseen" in row.findings]
    tried = [
        (row, fault)
        for row in rows
        for fault in (row.least, row.greatest, row.tightest)
        if fault and not (row.unchecked or "").startswith(("it is left", "it is fed"))
    ]
    for row, fault in rng.sample(tried, min(most, len(tried))):
        if run := simulate(case, study, row.after, fault):
            check_fault(run, row.device, fault, seen)
            seen.add("normal" if row.after is None else "after a plan")
    for finding in rng.sample(study.findings, min(most, len(study.findings))):
        if finding.fault and (run := simulate(case, study, finding.state, finding.fault)):
            check_finding(run, finding)
            seen.add(finding.kind)


def check_finding(run, finding):
    trips = events(run, "trip")
    if finding.kind == "unseen":
        assert not any(each.lockout for each in trips)
    elif finding.kind == "fuse_not_saved":
        assert not events(run, "reclose") or events(run, "reclose")[0].t_s > next(
            each.t_s for each in trips if each.element == finding.device
        )
    elif finding.kind == "miscoordination":
        assert {each.element for each in trips} - {finding.device}


ALL = {"own", "backup", "unseen", "reclosed", "normal", "after a plan", "miscoordination"}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "seeds", [range(3), pytest.param(range(3, 25), marks=SLOW)], ids=["few", "many"]
)
def test_it_agrees_with_the_timeline_on_balanced_cases(seeds):
    seen = set()
    for seed in seeds:
        rng = Random(seed)
        check_case(balanced_case(seed), rng, rng.choice([0, 5]), 10, seen)
    assert seen >= ALL | ({"fuse_not_saved"} if len(seeds) > 3 else set())


@SLOW
def test_it_agrees_with_the_timeline_on_three_phase_cases():
    seen = set()
    for seed in range(6):
        check_case(three_phase_case(seed), Random(seed), 10 * (seed % 2), 12, seen)
    assert seen >= ALL | {"ground", "fuse_not_saved"}
