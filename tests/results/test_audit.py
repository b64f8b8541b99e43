"""The audit can fail: controllers that are wrong on purpose."""

import pytest

import selfheal
from selfheal import Answer, Command, Controller
from selfheal.results import audit
from tests.grids import small_case
from tests.sim.rig import QUICK, Script, answer, play, times


def findings(faults, answers, settings=None):
    result = play("ieee33", faults, settings, controller=Script(answers))
    return [(finding.rule, finding.t_s, finding.element) for finding in result.summary.audit]


def test_a_loop_is_found_and_solved_as_it_is():
    result = play(
        "ieee33", [], controller=Script({0: answer("close 8-21"), 10: answer("open 8-21")})
    )
    assert [(f.rule, f.t_s, f.element) for f in result.summary.audit] == [
        ("forbidden_loop", 2.04, "8-21")
    ]
    assert [(v.kind, v.from_s, v.to_s) for v in result.summary.violations] == [
        ("loop", 2.04, 12.04)
    ]


def test_a_declared_parallel_is_allowed_only_if_it_ends():
    parallel = Answer(commands=[Command(op="close", switch="8-21", parallel=True)])
    assert not findings([], {0: parallel, 10: answer("open 7-8")})
    assert [rule for rule, *_ in findings([], {0: parallel})] == ["forbidden_loop"]


def test_closing_onto_a_located_fault_is_found_and_trips_again():
    result = play("ieee33", ["2-19"], controller=Script({3.1: answer("close 1-2")}))
    assert times(result, "trip") == [1.1, 5.24]
    assert [(f.rule, f.t_s) for f in result.summary.audit] == [("closed_onto_fault", 5.14)]


def test_closing_before_the_report_has_arrived_is_no_finding():
    assert not findings(["2-19"], {3: answer("close 1-2")})


def test_a_command_that_is_not_cancelled_in_time_is_a_finding():
    assert findings(["2-19"], {3: answer("close 1-2", compute_s=1)}) == [
        ("closed_onto_fault", 6.04, "1-2")
    ]


@pytest.mark.parametrize(("policy", "rules"), [("staged", ["limit_broken"]), ("assumed", [])])
def test_restoring_beyond_a_limit_is_a_finding_under_staged(policy, rules):
    answers = {4: answer("open 2-3"), 10: answer("close 1-2", "close 8-21")}
    found = findings(["2-3"], answers, {"controller.dg_support": policy})
    assert [rule for rule, *_ in found] == rules


@pytest.mark.parametrize(("trips_s", "blamed"), [(1, ["E-A"]), (40, [])])
def test_a_switch_with_no_supply_is_not_blamed_for_the_rising_load(trips_s, blamed):
    """A moves to E's feeder, which it overloads later. A trip since then excuses that."""
    lines = {"S-A": {}, "S-E": {"max_a": 13}, "E-A": {"normally_open": True}, "S-C": {}, "C-D": {}}
    case = small_case(lines, buses={bus: {"p_kw": 100} for bus in "AE"})
    script = Script({10: answer("open S-A"), 20: answer("close E-A"), 50: answer("open C-D")})
    rising = {"profile": [{"at_s": 0, "load": 1}, {"at_s": 100, "load": 1.2}]}
    result = play(case, [{"at_s": trips_s, "branch": "S-C"}], rising, controller=script)
    assert [violation.kind for violation in result.summary.violations] == ["overload"]
    assert [finding.detail.split()[-2] for finding in result.summary.audit] == blamed


@pytest.mark.parametrize(
    ("sent_s", "rules"), [(1802, []), (1804, ["closed_onto_fault", "limit_broken"])]
)
def test_a_pick_up_is_judged_by_the_faults_known_when_it_was_commanded(sent_s, rules):
    """The patrol's report arrives at 1,803.1 s. Cold, A draws 8.7 A."""
    case = small_case({"S-A": {"max_a": 7}}, buses={"A": {"p_kw": 100}})
    settings = {"scada.location": "indicators", "cold_load.factor": 1.5}
    result = play(case, ["S-A"], settings, controller=Script({sent_s: answer("close S-A")}))
    assert "overload" in [violation.kind for violation in result.summary.violations]
    assert [finding.rule for finding in result.summary.audit] == rules


def test_a_controller_that_never_rests_is_stopped():
    class Restless(Controller):
        def act(self, observation):
            return Answer(wake_in_s=1)

    summary = play("ieee33", [], controller=Restless).summary
    assert "10000 answers" in summary.stopped
    assert [finding.rule for finding in summary.audit] == ["not_settled"]


def test_the_audit_needs_only_the_saved_case_and_log(tmp_path):
    scenario = {"case": "ieee33", "faults": [{"at_s": 1, "branch": "2-19"}]}
    wrong = Script({3.1: answer("close 1-2")})
    selfheal.run(scenario, overrides=QUICK, controller=wrong, broker="none", out=tmp_path)
    saved = selfheal.load_run(tmp_path)
    assert [f.rule for f in audit(selfheal.load_case(tmp_path / "case"), saved.events)] == [
        "closed_onto_fault"
    ]


def test_a_section_that_no_switch_can_part_may_pass_a_limit_later():
    """It fits when it is picked up, and is still cold when the profile rises."""
    case = small_case({"S-A": {"max_a": 60}}, buses={"A": {"p_kw": 1000}})
    profile = [{"at_s": 0, "load": 0.5}, {"at_s": 14_700, "load": 1}]
    result = play(case, ["S-A"], {"cold_load.factor": 1.5, "profile": profile})
    assert [span.from_s for span in result.summary.violations] == [14_700]
    assert not result.summary.audit
