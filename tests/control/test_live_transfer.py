"""How live sections are moved, and who may be shed. At 10 kV, 100 kW draws 5.8 A."""

from dataclasses import replace
from functools import cache

import pytest

import selfheal
from tests.grids import small_case
from tests.networks import pandapower_net
from tests.sim.rig import Script, answer, events, moves, play

TIE = {"normally_open": True}
MANUAL = {"switch": "manual", "switch_to": "none"}
REPAIRED_S = 14401.1


def under(policy):
    return {"controller.live_transfer": policy}


def full_neighbour(tie=TIE, far_source=None, generators=()):
    """Feeder E can take A only once its own F has moved to G."""
    branches = {
        "S-A": {},
        "S-E": {"max_a": 13},
        "E-F": {},
        "T-G": {"max_a": 8},
        "E-A": TIE,
        "G-F": tie,
    }
    buses = {bus: {"p_kw": 100, "customers": 10} for bus in "AEF"}
    buses["T"] = {"source_pu": 1} | (far_source or {})
    return small_case(branches, buses=buses, generators=generators)


def restoring(result):
    return [f"{event} {name}" for _, event, name in moves(result, REPAIRED_S)[1:]]


def interrupted(result):
    return {each.bus: (each.sustained, each.momentary) for each in result.summary.buses}


def reasons(result):
    return [event.reason for event in events(result, "command") if event.reason]


def test_a_live_section_is_moved_make_before_break():
    result = play(full_neighbour(generators=[{"bus": "F", "p_kw": 5}]), ["S-A"])
    assert restoring(result) == ["close G-F", "open E-F", "close E-A"]
    assert events(result, "parallel")[0].element == "G-F"
    assert interrupted(result) == {"A": (0, 1)}
    assert not events(result, "dg_trip")
    assert (result.summary.audit, result.summary.normal_at_end) == ((), True)


def test_open_breaks_before_it_makes():
    result = play(full_neighbour(generators=[{"bus": "F", "p_kw": 5}]), ["S-A"], under("open"))
    assert restoring(result)[0] == "open E-F"
    assert interrupted(result) == {"A": (0, 1), "F": (0, 1)}
    assert events(result, "dg_trip", element="F")


def test_none_moves_no_live_section():
    result = play(full_neighbour(), ["S-A"], under("none"))
    assert (restoring(result), interrupted(result)) == ([], {"A": (1, 0)})


def test_a_plan_counts_on_the_der_that_a_closed_transfer_keeps():
    # G's feeder carries 3 A, so it can take F only with F's own 60 kW running.
    case = full_neighbour(generators=[{"bus": "F", "p_kw": 60}])
    rated = {"T-G": 3, "S-E": 12}
    branches = (b.model_copy(update={"max_a": rated.get(b.name)}) for b in case.branches)
    case = replace(case, branches=tuple(branches))
    assert play(case, ["S-A"]).summary.incidents[0].unserved_kw == 0
    assert play(case, ["S-A"], under("open")).summary.incidents[0].unserved_kw == 100


def test_where_the_parallel_would_overload_remote_switches_break_before_they_make():
    # 5 % of 10 kV drives 51 A round a loop of 4 + 4j ohms.
    result = play(full_neighbour(far_source={"source_pu": 1.05}), ["S-A"])
    assert restoring(result) == ["open E-F", "close G-F", "close E-A"]
    assert reasons(result)[0] == "break before make: a parallel through G-F would violate a limit"
    assert result.summary.customers_sustained == 0
    assert (result.summary.audit, result.summary.normal_at_end) == ((), True)


def test_manual_switches_never_break_before_they_make():
    result = play(full_neighbour(TIE | MANUAL, {"source_pu": 1.05}), ["S-A"])
    assert interrupted(result) == {"A": (1, 0)}


def test_a_parallel_does_not_stand_while_the_crew_travels():
    case = full_neighbour()
    by_hand = (b.model_copy(update=MANUAL) if b.name == "E-F" else b for b in case.branches)
    result = play(replace(case, branches=tuple(by_hand)), ["S-A"])
    (closed_s, *_), (opened_s, *_), *_ = moves(result)[1:]
    assert closed_s > 3600
    assert opened_s - closed_s == pytest.approx(2 + 2 + 300)
    assert interrupted(result) == {"A": (1, 0)}


def with_a_stuck_parallel(e_max_a, g_max_a, lateral):
    """E-F sticks, and then the tie G-F. Either feeder alone would carry 14.4 A."""
    rated = {"S-E": {"max_a": e_max_a}, "T-G": {"max_a": g_max_a}}
    branches = {"S-A": {}, "E-F": {}, "G-H": lateral, "E-A": TIE, "G-F": TIE} | rated
    buses = {bus: {"p_kw": 100} for bus in "AEF"} | {"H": {"p_kw": 50}, "T": {"source_pu": 1}}
    sticky = {"switching.failure": 0.4, "switching.stuck": ["E-F"]}
    result = play(small_case(branches, buses=buses), ["S-A"], sticky, seed=9)
    assert [each.element for each in events(result, "command_failed")][:2] == ["E-F", "G-F"]
    return result


def test_load_gives_way_before_a_stuck_parallel_is_opened_elsewhere():
    result = with_a_stuck_parallel(13, 10, {})
    assert restoring(result) == ["close G-F", "open G-H", "open T-G"]
    assert not events(result, "violation")
    assert (result.summary.audit, result.summary.dark_at_end_kw) == ((), 0)


@pytest.mark.parametrize(("ratings", "opened"), [((13, 10), "T-G"), ((12, 13.5), "S-E")])
def test_with_nothing_to_shed_it_is_opened_where_it_overloads_least(ratings, opened):
    result = with_a_stuck_parallel(*ratings, {"switch": "none", "switch_to": "none"})
    assert restoring(result)[:2] == ["close G-F", f"open {opened}"]


def one_or_the_other(priority_of_a):
    """E has room for its own F or for the larger A, and F has no other supply."""
    branches = {"S-A": {}, "S-E": {"max_a": 16}, "E-F": {}, "E-A": TIE}
    loads = {"A": (150, priority_of_a), "E": (120, 2), "F": (80, 2)}
    buses = {bus: {"p_kw": kw, "priority": priority} for bus, (kw, priority) in loads.items()}
    return small_case(branches, buses=buses)


@pytest.mark.parametrize("engine", ["search", "misocp"])
@pytest.mark.parametrize("policy", ["closed", "none"])
@pytest.mark.parametrize(("priority", "left_kw"), [(1, 80), (2, 150), (3, 150)])
def test_a_healthy_customer_is_shed_only_for_a_higher_priority(engine, policy, priority, left_kw):
    settings = under(policy) | {"controller.engine": engine}
    result = play(one_or_the_other(priority), ["S-A"], settings)
    assert result.summary.incidents[0].unserved_kw == left_kw
    assert ("F" in interrupted(result)) == (priority == 1)


def test_open_sheds_a_healthy_customer_for_a_larger_one():
    assert "F" in interrupted(play(one_or_the_other(2), ["S-A"], under("open")))


def test_shedding_for_a_higher_priority_is_no_excuse_to_swap_equal_ones():
    # The hospital A needs F shed. Shedding H for the larger B would gain weighted load too.
    branches = {"S-X": {}, "X-A": {}, "X-B": {}, "S-E": {"max_a": 16}, "E-F": {}, "E-A": TIE}
    branches |= {"S-G": {"max_a": 16}, "G-H": {}, "G-B": TIE}
    buses = {"A": {"p_kw": 150, "priority": 1}, "B": {"p_kw": 150}}
    case = small_case(branches, buses=buses | {bus: {"p_kw": 100} for bus in "EFGH"})
    result = play(case, [{"at_s": 1, "bus": "X"}])
    assert interrupted(result) == {"X": (1, 0), "A": (0, 1), "B": (1, 0), "F": (1, 0)}


def across_a_shift(shift_deg=0, source_deg=0, tie=TIE):
    branches = {"H-S": {"r_ohm": 0.05}, "K-T": {"r_ohm": 0.05, "shift_deg": shift_deg}}
    branches |= {"S-A": {}, "T-B": {}, "A-B": tie}
    high = {"kv": 33, "source_pu": 1}
    buses = {"H": high, "K": high | {"source_deg": source_deg}}
    return small_case(branches, buses=buses | {bus: {"p_kw": 200} for bus in "AB"}, kv=11)


OUT_OF_PHASE = [
    ({"shift_deg": 30}, "with a phase shift of 30°"),
    ({"shift_deg": -30}, "with a phase shift of 30°"),
    ({"shift_deg": 5}, "with a phase shift of 5°"),
    ({"source_deg": 12}, "beyond the 10° allowed"),
    ({"source_deg": -12}, "beyond the 10° allowed"),
]


@pytest.mark.parametrize("policy", ["closed", "open", "none"])
@pytest.mark.parametrize(("angles", "cause"), OUT_OF_PHASE)
def test_no_parallel_is_made_out_of_phase(policy, angles, cause):
    result = play(across_a_shift(**angles), ["S-A"], under(policy))
    assert not events(result, "parallel")
    assert [move[1:] for move in moves(result)[-2:]] == [("open", "A-B"), ("close", "S-A")]
    assert [reason.endswith(cause) for reason in reasons(result)] == [True]
    assert cause in " ".join(result.timeline.text)
    assert (result.summary.audit, result.summary.normal_at_end) == ((), True)


@pytest.mark.parametrize(
    ("angles", "settings"),
    [
        ({"source_deg": 8}, {}),
        ({"source_deg": -12}, {"grid.parallel_max_deg": 15}),
        ({"shift_deg": 360}, {}),
    ],
)
def test_a_parallel_is_made_within_the_angle_allowed(angles, settings):
    result = play(across_a_shift(**angles), ["S-A"], settings)
    assert len(events(result, "parallel")) == 1
    assert not result.summary.audit


def test_a_manual_tie_across_a_shift_stays_closed_and_the_log_says_why():
    result = play(across_a_shift(30, tie=TIE | MANUAL), ["S-A"])
    [said] = events(result, "not_normal")
    assert "phase shift of 30°" in said.reason
    assert result.summary.dark_at_end_kw == 0


@pytest.mark.parametrize(("angles", "cause"), OUT_OF_PHASE)
def test_the_audit_catches_a_declared_parallel_out_of_phase(angles, cause):
    close = selfheal.Answer(commands=[selfheal.Command(op="close", switch="A-B", parallel=True)])
    script = Script({0: close, 10: answer("open A-B")})
    [finding] = play(across_a_shift(**angles), [], controller=script).summary.audit
    assert (finding.rule, finding.element) == ("forbidden_loop", "A-B")
    assert finding.detail.endswith(cause)


def manual_feeder():
    branches = {"S-A": {}, "A-B": {"switch": "manual", "switch_to": "manual"}, "B-C": MANUAL}
    branches |= {"S-X": {}, "S-Y": {}}
    loads = {bus: {"p_kw": 100} for bus in "ABCX"} | {"Y": {"p_kw": 3000}}
    return small_case(branches, buses=loads)


def by_hand_s(result):
    return [event.t_s for event in events(result, "open", "close") if event.by == "crew"]


@pytest.mark.parametrize(("repair_s", "is_sent"), [(1800, False), (3700, False), (7200, True)])
def test_no_crew_is_sent_to_switch_if_the_repair_is_done_first(repair_s, is_sent):
    # At 3,700 s, A would gain 90 s, and B and C would lose 300 s to closing the switch again.
    result = play(manual_feeder(), [{"at_s": 1, "branch": "A-B", "repair_s": repair_s}])
    assert any(event.element.startswith("A-B") for event in events(result, "command")) == is_sent
    assert result.summary.normal_at_end


def test_the_crew_is_sent_after_all_when_the_repair_slips():
    rows = [(1, "S-X", 600), (60, "A-B", 2000), (300, "S-Y", 9000)]
    faults = [{"at_s": at_s, "branch": name, "repair_s": s} for at_s, name, s in rows]
    assert not by_hand_s(play(manual_feeder(), faults[:2]))
    assert by_hand_s(play(manual_feeder(), faults))[0] == pytest.approx(300 + 3600, abs=15)


@cache
def oberrhein(remote):
    case = selfheal.load_case(pandapower_net("oberrhein"), remote=[remote])
    buses = (bus.model_copy(update={"customers": round(bus.p_kw / 2)}) for bus in case.buses)
    return replace(case, buses=tuple(buses))


def check_against_no_self_healing(case, fault, settings):
    settings = settings | {"scada.measurements": False}
    healed = play(case, [fault], settings).summary
    unhealed = play(case, [fault], settings, controller="after_repair").summary
    assert healed.customers_sustained <= unhealed.customers_sustained, fault
    assert healed.customer_minutes <= 1.01 * unhealed.customer_minutes, fault
    assert (healed.audit, healed.dark_at_end_kw) == ((), 0), fault
    return healed


def test_oberrhein_by_hand_interrupts_no_healthy_feeder():
    healed = check_against_no_self_healing(oberrhein("none"), "Line 74", {})
    assert healed.customers_sustained == 4038


def test_a_manual_plan_leaves_a_way_back():
    # The balanced plan would fill both neighbours, and leave 240 kW that neither can pick up.
    check_against_no_self_healing(oberrhein("none"), "Line 73", {"controller.select": "balanced"})


@pytest.mark.slow
@pytest.mark.parametrize("remote", ["none", "all"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"controller.select": "balanced"}, under("none"), {"crews.repair_s": 4000}],
    ids=["load", "balanced", "none", "quick repair"],
)
def test_on_every_line_of_oberrhein_self_healing_is_no_worse_than_none(remote, settings):
    case = oberrhein(remote)
    lines = [branch.name for branch in case.branches if branch.name.startswith("Line")]
    assert len(lines) == 181
    for line in lines:
        check_against_no_self_healing(case, line, settings)


def test_a_repaired_cable_is_closed_at_its_far_end_first_if_its_charging_is_too_much():
    # 400 kvar through 20 ohms raise 10 kV by 8 %, unless B draws them.
    cable = {"b_us": 4000, "switch": "remote", "switch_to": "remote"}
    buses = {"B": {"p_kw": 50, "q_kvar": 400}}
    lines = {"S-A": {"x_ohm": 20}, "A-B": cable}
    result = play(small_case(lines, buses=buses), ["A-B"], {"grid.v_max_pu": 1.05})
    closed_s = {name: t_s for t_s, event, name in moves(result) if event == "close"}
    assert closed_s["A-B@B"] < closed_s["A-B@A"]
    assert not events(result, "violation")
