"""Travel, limited switching crews, mending, and what a controller sees and orders."""

import json
from dataclasses import replace
from math import isnan
from random import Random

import pytest

import selfheal
from selfheal import Answer, Command, CommandTracker, Controller, Element, InputError
from selfheal.grid import Device
from selfheal.scenario import make_settings
from selfheal.scenario.travel import manual_operation_s
from tests.grids import small_case
from tests.release.pins import FORMAT1
from tests.sim.grids import protected_case
from tests.sim.rig import QUICK, Script, answer, events, moves, play, times

MANUAL = {"switch": "manual", "switch_to": "none"}
FAST = {"crews.speed_kmh": 36}  # 100 s a kilometre
FAULTS = [{"at_s": 1, "branch": name, "repair_s": 1000} for name in ("A-B", "C-D")]


def two_feeders(switch=None):
    """S to A is 2 km, A to B 1 km, S to C 5 km and C to D 1 km."""
    lengths_km = {"S-A": 2, "A-B": 1, "S-C": 5, "C-D": 1}
    branches = {name: {"length_km": km} for name, km in lengths_km.items()}
    for name in ("A-B", "C-D"):
        branches[name] |= switch or {}
    return small_case(branches, buses={"A": {"p_kw": 9}, "B": {"p_kw": 300}, "D": {"p_kw": 100}})


def rows(result, *columns):
    return [tuple(row) for row in result.crews[list(columns)].values.tolist()]


def dispatch(crew, to):
    return Command(op="dispatch", crew=crew, switch=to)


def test_a_crew_drives_from_the_depot_and_then_from_job_to_job():
    assert rows(play(two_feeders(), FAULTS, FAST), "bus", "sent_s", "arrived_s", "done_s") == [
        ("A", 1.1, 201.1, 1201.1),
        ("C", 1201.1, 1901.1, 2901.1),
    ]
    far = play(two_feeders(), FAULTS[:1], FAST | {"crews.depot": "D"})
    assert times(far, "repair") == [1.1 + 800 + 1000]


@pytest.mark.parametrize(("at_s", "travel_s"), [(2000, 700), (9000, 500)])
def test_a_crew_that_has_long_been_idle_starts_from_the_depot(at_s, travel_s):
    result = play(two_feeders(), [FAULTS[0], FAULTS[1] | {"at_s": at_s}], FAST)
    assert events(result, "crew_sent")[1].travel_s == travel_s


def test_a_job_waits_for_a_crew_that_is_near_and_nearly_done():
    faults = [FAULTS[1], {"at_s": 1400, "branch": "S-C", "repair_s": 1}]
    settings = FAST | {"crews.count": 2, "crews.depot": "B"}
    # Repair 1 is done at 1801.1 and 500 s away. Repair 2 is 300 s away.
    assert rows(play(two_feeders(), faults, settings), "crew")[1] == ("repair 2",)
    faults[1] = {"at_s": 1400, "bus": "C", "repair_s": 1}  # now 0 s and 800 s away
    assert rows(play(two_feeders(), faults, settings), "crew", "arrived_s")[1] == (
        "repair 1",
        1801.1,
    )


def test_a_patrol_starts_at_the_device_and_ends_at_the_fault():
    result = play(
        two_feeders(), FAULTS[1:], FAST | {"scada.location": "indicators", "crews.depot": "A"}
    )
    assert rows(result, "task", "element", "bus", "arrived_s", "done_s") == [
        ("patrol", "S-C", "S", 201.1, 2001.1),
        ("repair", "C-D", "C", 2001.1, 3001.1),
    ]


@pytest.mark.parametrize(("settings", "takes_s"), [({}, 3600), (FAST, 500 + 300)])
def test_a_controller_can_foresee_a_manual_operation(settings, takes_s):
    case, script = two_feeders(MANUAL), Script({0: answer("open C-D"), 10: Answer()})
    assert moves(play(case, [], settings, script)) == [(2 + takes_s, "open", "C-D@C")]
    assert manual_operation_s(case.topology, make_settings(settings), "C-D@C") == takes_s
    (crew,) = script.seen[1].crews
    assert (crew.name, crew.bus, crew.element) == ("switching 1", "C", "C-D@C")
    assert (crew.arrives_s, crew.done_s) == (2 + takes_s - 300, 2 + takes_s)


@pytest.mark.parametrize(
    ("settings", "second"),
    [
        ({}, ("switching 2", 3602)),
        ({"crews.switching": 2}, ("switching 2", 3602)),
        ({"crews.switching": 1}, ("switching 1", 3602 + 300 + 3600)),
        (FAST, ("switching 2", 2 + 500 + 300)),
        (FAST | {"crews.switching": 1}, ("switching 1", 502 + 300 + 700 + 300)),
    ],
)
def test_an_incident_waits_for_a_switching_crew_if_they_are_few(settings, second):
    script = Script({0: answer("open A-B", "open C-D")})
    assert rows(play(two_feeders(MANUAL), [], settings, script), "crew", "done_s")[1] == second


def test_a_switching_crew_stays_for_its_incidents_next_order():
    script = Script({0: answer("open A-B", "open C-D"), 3610: answer("close A-B")})
    result = play(two_feeders(MANUAL), [], {"crews.switching": 1}, script)
    assert [move[0] for move in moves(result)] == [3602, 3912, 3912 + 300 + 3600]


def test_an_order_that_is_recalled_while_it_waits_takes_no_crew():
    script = Script({0: answer("open A-B", "open C-D"), 9: answer("recall C-D")})
    result = play(two_feeders(MANUAL), [], {"crews.switching": 1}, script)
    assert rows(result, "element") == [("A-B@A",)] and result.summary.end_s < 3700


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"crews.depot": "99"}, "crews.depot: ieee33 has no bus '99'"),
        (FAST, "crews.speed_kmh: ieee33 has no x and y .* no length_km for branch '1-2'"),
        ({"crews.switching": 0}, "crews.switching must be at least 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        play("ieee33", ["2-19"], settings)
    with pytest.raises(InputError, match=message):
        selfheal.stress("ieee33", runs=1, overrides=settings)


def test_a_stuck_switch_is_mended_after_the_fault_and_then_obeys():
    script = Script({0: answer("open C-D"), 9000: answer("open C-D")})
    faults = [{"at_s": 1, "branch": "A-B", "repair_s": 1000}]
    result = play(two_feeders(), faults, {"switching.stuck": ["C-D"]}, script)
    assert rows(result, "task", "element", "done_s") == [
        ("repair", "A-B", 1001.1),
        ("mend", "C-D", 4601.1),
    ]
    (report,) = (each for each in script.reports("switch") if each.mended)
    assert (report.t_s, report.closed, report.cause) == (4601.1, True, "poll")
    assert times(result, "open") == [9002.04]


@pytest.mark.parametrize("settings", [{"crews.count": 0}, {"crews.mend_s": None}])
def test_a_switch_may_be_left_stuck(settings):
    script = Script({0: answer("open C-D"), 9000: answer("open C-D")})
    result = play(two_feeders(), [], {"switching.stuck": ["C-D"]} | settings, script)
    assert times(result, "command_failed") == [2.04, 9002.04] and result.crews.empty


def test_all_load_returns_though_every_operation_sticks():
    summary = play("ieee33", ["2-19"], {"switching.failure": 1}).summary
    assert summary.normal_at_end and not summary.audit


@pytest.mark.parametrize(
    ("policy", "a_kw", "order"),
    [
        ("optimal", 1000, ["A-B", "S-C", "A-B"]),
        ("optimal", 10, ["S-C", "A-B", "A-B"]),
        ("fifo", 1000, ["A-B", "S-C", "A-B"]),
    ],
)
def test_mending_goes_before_a_fault_only_if_it_is_worth_more(policy, a_kw, order):
    # While A-B will not open, A waits for it to be mended (1 h) or repaired (9 h).
    loads = {"A": {"p_kw": a_kw}, "B": {"p_kw": 1}, "C": {"p_kw": 100}, "D": {"p_kw": 1}}
    case = small_case({"S-A": {}, "A-B": {}, "S-C": {}, "S-D": {}}, buses=loads)
    faults = ["S-D", {"at_s": 9, "branch": "A-B", "repair_s": 32400}, {"at_s": 10, "branch": "S-C"}]
    work = play(case, faults, {"switching.stuck": ["A-B"], "crews.policy": policy}).crews[1:]
    assert list(work.element) == order
    assert list(work.task).index("mend") == (2 if policy == "fifo" else order.index("A-B"))


def test_a_fuse_that_load_keeps_blowing_is_renewed_twice():
    fuse = Device(from_bus="S", to_bus="A", kind="fuse", curve="definite", time_dial=9, pickup_a=20)
    branches = {"S-A": {}, "S-B": {}, "A-B": {"normally_open": True}}
    case = small_case(branches, buses={"B": {"p_kw": 1000}}, protection=(fuse,))
    result = play(case, [], controller=Script({0: answer("open S-B"), 1: answer("close A-B")}))
    assert times(result, "trip") == [12.04, 1821.04, 3630.04]
    assert rows(result, "task", "done_s") == [("fuse", 1812.04), ("fuse", 3621.04)]


def test_the_controller_hears_when_each_repair_is_expected():
    script = Script({})
    recorded = {"at_s": 1, "branch": "S-C", "end_s": 777}
    play(two_feeders(), [*FAULTS, recorded], FAST, script)
    assert [(crew.name, crew.bus, crew.task) for crew in script.seen[0].crews] == [
        ("repair 1", "S", None)
    ]
    assert {(r.branch, r.repair_s, r.done_s, r.crew) for r in script.seen[1].repairs} == {
        ("A-B", 1000, 1201.1, "repair 1"),
        ("C-D", 1000, 2901.1, None),
        ("S-C", 776, 777, None),
    }
    later = [each for observation in script.seen[2:] for each in observation.repairs or ()]
    assert [(r.branch, r.done_s, r.crew) for r in later] == [("C-D", 2901.1, "repair 1")]


def test_with_no_crew_a_repair_is_expected_never():
    script = Script({})
    play(two_feeders(), FAULTS[:1], {"crews.count": 0}, script)
    assert [(r.branch, r.done_s) for r in script.seen[1].repairs] == [("A-B", None)]


class Witness(selfheal.Builtin):
    """Checks the news of each observation against the reports so far, and dispatches at random."""

    def __init__(self, seed):
        self.rng, self.located, self.switches = Random(seed), set(), set()

    def act(self, observation):
        reports = [*observation.reports]
        reports += (f for r in observation.reports if r.kind == "patrol" for f in r.found)
        new = {report.element for report in reports if report.kind == "fault"}
        self.located |= new
        self.switches |= {r.switch for r in reports if r.kind in ("switch", "command_failed")}
        assert new <= {each.element for each in observation.repairs or ()} <= self.located
        assert self.belief.faults - self.belief.suspected <= self.belief.repairs.keys()
        known = {None, *self.switches, *(name for _, name in self.located)}
        assert all(c.element in known for c in observation.crews or () if c.kind == "repair")
        reply = super().act(observation) or Answer()
        if observation.reports and self.rng.random() < 0.1:
            to = self.rng.choice(
                sorted([*self.belief.tripped, *(f.name for f in self.belief.faults), ""])
            )
            order = dispatch(self.rng.choice(["repair 1", "repair 2"]), to)
            return reply.model_copy(update={"commands": (*reply.commands, order)})
        return reply


@pytest.mark.parametrize("seed", [*range(40), 398, 551, 847])
def test_in_any_storm_all_is_repaired_one_job_at_a_time_and_nothing_is_given_away(seed):
    rng, case = Random(seed), protected_case(seed)
    branches = (b.model_copy(update={"length_km": rng.uniform(0, 9)}) for b in case.branches)
    case = replace(case, branches=tuple(branches))
    faults = [
        {"at_s": rng.choice([1, rng.uniform(1, 9000)]), "branch": rng.choice(case.branches).name}
        | rng.choice(
            [{}, {"repair_s": 1}, {"repair_s": 900}, {"clears_after_trips": 1}, {"end_s": 9999}]
        )
        for _ in range(rng.randint(2, 7))
    ]
    choices = {
        "crews.policy": ["optimal", "optimal", "load", "fifo"],
        "crews.count": [1, 2, 3],
        "crews.switching": [None, 1, 2],
        "crews.speed_kmh": [None, 20] if len(case.topology.source_switch) == 1 else [None],
        "scada.location": ["exact", "indicators"],
        "scada.loss": [0, 0.3],
        "switching.failure": [0, 0.2],
    }
    settings = {key: rng.choice(values) for key, values in choices.items()}
    result = play(case, faults, settings, Witness(seed), seed)
    assert result.summary.stopped is None
    reported = {Element(e.place, e.element) for e in events(result, "report") if e.kind == "fault"}
    assert reported <= {event.place for event in events(result, "repair")}
    stuck = {e.element for e in events(result, "command_failed") if e.reason == "stuck"}
    assert stuck == {event.element for event in events(result, "mended") if not event.fuse}
    work = result.crews
    assert "unfinished" not in set(work.outcome)
    for _, own in work.groupby("crew"):
        assert (own.sent_s.values[1:] >= own.done_s.values[:-1]).all()
    assert len({c for c in work.crew if "switching" in c}) <= (settings["crews.switching"] or 99)


def test_a_dispatch_turns_a_crew_back_and_the_policy_takes_over_again():
    script = Script({99.1: Answer(commands=(dispatch("repair 1", "C-D"),))})
    work = play(two_feeders(), FAULTS, FAST, script).crews
    assert isnan(work.arrived_s[0])
    # It has driven for 100 s towards A, so C is 100 + 500 s away.
    assert work[["element", "done_s", "outcome"]].values.tolist() == [
        ["A-B", 101.1, "called away"],
        ["C-D", 101.1 + 600 + 1000, "done"],
        ["A-B", 1701.1 + 700 + 1000, "done"],
    ]


def test_crews_can_be_exchanged_and_their_work_is_kept():
    orders = (dispatch("repair 2", "A-B"), dispatch("repair 1", "branch:C-D"))
    result = play(two_feeders(), FAULTS, {"crews.count": 2}, Script({400: Answer(commands=orders)}))
    assert {(e.t_s, e.element, e.crew) for e in events(result, "repair")} == {
        (1001.1, "A-B", "repair 2"),
        (1001.1, "C-D", "repair 1"),
    }


@pytest.mark.parametrize(
    ("crew", "to", "reason"),
    [
        (None, "A-B", "a dispatch needs a crew"),
        ("repair 11", "A-B", "unknown crew (did you mean 'repair 1'?)"),
        ("switching 1", "A-B", "a switching crew takes open and close commands only"),
        ("repair 1", "S-A", "no fault, lockout or stuck switch has been reported there"),
        ("repair 1", "C-D", "no fault, lockout or stuck switch has been reported there"),
    ],
)
def test_a_bad_dispatch_is_refused_and_nothing_is_taken_to_be_stuck(crew, to, reason):
    script = Script({9: Answer(commands=(dispatch(crew, to),))})
    late = {"scada.outages": [{"switch": "S-C", "to_s": 500}], "crews.switching": 1}
    result = play(two_feeders(), FAULTS, late, script)
    (report,) = script.reports("command_failed")
    assert (report.op, report.switch) == ("dispatch", to) and report.reason.startswith(reason)
    assert not script.belief.stuck and not result.summary.audit
    assert times(result, "repair") == [1001.1, 2001.1]
    assert result.timeline.text.str.contains(f"dispatch to {to} refused").any()


def test_a_tracker_waits_for_no_dispatch():
    tracker = CommandTracker(two_feeders().topology, make_settings())
    tracker.sent([dispatch("repair 1", "A-B")], 0)
    assert not tracker.busy


class LastFirst(Controller):
    def act(self, observation):
        waiting = [each.branch for each in self.belief.repairs.values() if not each.crew]
        if observation.seq == 1:
            return Answer(commands=(dispatch(next(iter(self.belief.crews)), waiting[0]),))
        return None


def test_a_dispatch_goes_over_mqtt_and_replays(tmp_path):
    scenario = {"case": two_feeders(), "faults": FAULTS}
    result = selfheal.run(scenario, overrides=QUICK | FAST, controller=LastFirst, out=tmp_path)
    assert [event.element for event in events(result, "repair")] == ["C-D", "A-B"]
    lines = map(json.loads, (tmp_path / "messages.jsonl").read_text().splitlines())
    commands = [c for line in lines for c in line.get("answer", {}).get("commands", ())]
    assert commands == [{"op": "dispatch", "switch": "C-D", "crew": "repair 1"}]
    assert selfheal.replay(tmp_path).events == result.events
    assert selfheal.load_run(tmp_path).crews.equals(result.crews)


@pytest.mark.parametrize("name", ["run-manual-switches", "run-indicators", "run-outage-log"])
def test_the_crews_of_an_old_log_are_those_of_its_replay(name):
    saved = selfheal.load_run(FORMAT1 / name).crews
    assert len(saved) >= 3 and saved.equals(selfheal.replay(FORMAT1 / name).crews)


@pytest.mark.parametrize(("gap_s", "first"), [(0.05, "S-B"), (0.2, "S-A")])
def test_a_crew_turns_round_for_a_fault_that_was_being_cleared_when_it_was_sent(gap_s, first):
    case = small_case({"S-A": {}, "S-B": {}}, buses={"A": {"p_kw": 1000}, "B": {"p_kw": 900}})
    faults = [
        {"at_s": 1, "branch": "S-A", "repair_s": 36000},
        {"at_s": 1 + gap_s, "branch": "S-B", "repair_s": 1800},
    ]
    repairs = events(play(case, faults), "repair")
    assert (repairs[0].element, repairs[1].t_s) == (first, pytest.approx(1.1 + 36000 + 1800))


def test_a_dispatch_may_name_a_branch_either_way_round():
    order = Answer(commands=[dispatch("repair 1", "B-S")])
    case = small_case({"S-A": {}, "S-B": {}}, buses={"A": {"p_kw": 1000}, "B": {"p_kw": 900}})
    result = play(case, ["S-A", "S-B"], controller=Script({100: order}))
    assert events(result, "repair")[0].element == "S-B"
