"""The timeline of a three-phase case: fault types, ground elements, fuse poles and the accounts."""

import json
from dataclasses import replace
from math import log

import pytest

import selfheal
from selfheal.errors import InputError
from selfheal.scada.messages import Answer, Command
from selfheal.scenario import load_scenario
from tests.opendss import Judge, feeder, read
from tests.sim.rig import play
from tests.support import ROOT

QUICK = {"controller.engine": "search", "controller.compute_s": 1, "controller.select": "load"}
HOURS_3 = 10_800  # town22's repair of a lateral

# The fuse feeds a switch, and that a tie. Each bus has a load on each of the phases a and b.
LATERAL = """
New Circuit.c basekv=12.47 bus1=s mvasc3=100 mvasc1=100
New LineCode.z nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0
New Line.cb1 bus1=s bus2=m switch=yes
New Line.cb2 bus1=s bus2=o switch=yes
New Line.first bus1=m bus2=p linecode=z
New Line.second bus1=p bus2=q linecode=z
New Line.sw bus1=q bus2=r switch=yes
New Line.third bus1=r bus2=t linecode=z
New Fuse.f monitoredobj=Line.first ratedcurrent=40
New Load.pa phases=1 bus1=p.1 kv=7.2 kw=10 numcust=1
New Load.pb phases=1 bus1=p.2 kv=7.2 kw=20 numcust=2
New Load.ta phases=1 bus1=t.1 kv=7.2 kw=40 numcust=4
New Load.tb phases=1 bus1=t.2 kv=7.2 kw=80 numcust=8
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def run(*faults, case="town22", controller="builtin", out=None, **settings):
    faults = [{"at_s": 1} | fault for fault in faults]
    overrides = QUICK | {key.replace("__", "."): value for key, value in settings.items()}
    scenario = {"case": case, "faults": faults}
    return selfheal.run(
        scenario, overrides=overrides, broker="none", controller=controller, out=out
    )


def events(result, kind):
    return [event for event in result.events if event.event == kind]


def test_a_fuse_blows_on_the_faulted_phase_alone():
    result = run({"branch": "to_mill2", "type": "line-to-ground", "phases": "a"})
    [trip] = events(result, "trip")
    assert (trip.element, trip.phases) == ("to_mill1@n2", "a")
    # Out: the 90 kW and 30 customers on phase a, and the three-phase mill of 200 kW.
    lost = events(result, "supply")[0]
    assert (lost.unserved_kw, lost.live_phases) == (290, {"mill1": "bc", "mill2": "bc"})
    summary = result.summary
    assert summary.energy_not_supplied_kwh == pytest.approx(290 * 3)
    assert summary.customer_minutes == pytest.approx(31 * 180)
    assert summary.customers_sustained == summary.incidents[0].customers_interrupted == 31
    assert summary.incidents[0].interrupted_kw == summary.resilience.depth_kw == 290
    assert summary.resilience.depth_customers == 31
    assert [plan["unserved_kw"] for plan in events(result, "plan")[0].plan["front"]] == [290]
    assert summary.normal_at_end and not summary.audit


def test_the_fuse_melts_by_its_curve_at_opendss_current():
    result = run({"bus": "mill2", "type": "LG", "phases": "b", "resistance_ohm": 10})
    taps = selfheal.check("town22").taps
    commands = ["new fault.f bus1=mill2.2 r=10"]
    verdict = Judge(ROOT / "cases/town22/town22.dss").solve(taps=taps, commands=commands)
    [trip] = events(result, "trip")
    assert trip.current_a == pytest.approx(abs(verdict.line_a["to_mill1"][0, 1]), rel=0.02)
    # The K link takes 0.41 s at 6 times its rating of 65 A, and 0.02 s at 30 times.
    along = log(trip.current_a / 65 / 6) / log(30 / 6)
    assert 0 < along < 1
    assert trip.t_s - 1 == pytest.approx(0.41 ** (1 - along) * 0.02**along, abs=1e-5)


@pytest.mark.parametrize(
    ("fault", "blown", "kw"),
    [
        ({"type": "line-to-line", "phases": "bc"}, "bc", 380),
        ({"type": "double-line-to-ground", "phases": "ca"}, "ac", 410),
        ({}, None, 470),
    ],
)
def test_each_type_blows_its_phases(fault, blown, kw):
    result = run({"branch": "to_mill2"} | fault)
    assert events(result, "trip")[-1].phases == blown
    assert result.summary.incidents[0].interrupted_kw == pytest.approx(kw)
    assert result.summary.energy_not_supplied_kwh == pytest.approx(kw * 3, rel=1e-4)


def test_a_second_fault_blows_a_second_pole():
    first = {"branch": "to_mill2", "phases": "a"}
    result = run(first, {"at_s": 3601, "branch": "to_mill1", "phases": "c"}, crews__count=2)
    assert [trip.phases for trip in events(result, "trip")] == ["a", "ac"]
    # The fuse is renewed after the second repair, four hours from the start.
    assert result.summary.energy_not_supplied_kwh == pytest.approx(290 * 4 + 120 * 3, rel=1e-4)
    assert result.summary.customers_sustained == 71
    assert len(result.summary.incidents) == 1


def test_a_fault_on_a_dead_phase_draws_no_current():
    result = run(
        {"branch": "to_mill2", "phases": "a"}, {"at_s": 60, "branch": "to_mill1", "phases": "a"}
    )
    assert [fault.live for fault in events(result, "fault")] == [True, False]


def test_those_on_the_sound_phases_feel_only_the_fast_shot(tmp_path):
    recloser = "New Recloser.r monitoredobj=Line.cb1 phasetrip=300 tdphfast=0.3 tdphdelayed=30"
    case = read(tmp_path, LATERAL + recloser)
    result = run({"branch": "second", "phases": "a"}, case=case, crews__repair_s=3600)
    assert [(trip.element, trip.phases) for trip in events(result, "trip")] == [
        ("cb1", None),
        ("first@m", "a"),
    ]
    summary = result.summary
    assert (summary.customers_sustained, summary.customers_momentary) == (5, 10)
    # Phase a's 50 kW wait for the repair, and all 150 kW for the dead time of half a second.
    assert summary.energy_not_supplied_kwh == pytest.approx(50 + 150 * 0.5 / 3600, rel=1e-6)
    assert not events(result, "open")  # no tie lies beyond the switch, so it stays closed


def test_a_tie_beyond_a_blown_pole_takes_the_load_with_no_loop(tmp_path):
    case = read(tmp_path, LATERAL + "New Line.tie bus1=t bus2=o switch=yes enabled=no")
    result = run({"branch": "second", "phases": "a"}, case=case)
    moves = [(e.event, e.element) for e in result.events if e.event in ("open", "close")]
    assert moves[:2] == [("open", "sw"), ("close", "tie")]
    assert result.summary.incidents[0].unserved_kw == pytest.approx(10)
    assert not events(result, "violation") and not result.summary.audit
    assert result.summary.normal_at_end


class Closes(selfheal.Controller):
    """Works these switches at the first report, whatever comes of it."""

    def __init__(self, *commands):
        self._commands = [Command(op=op, switch=switch) for op, switch in commands]

    def act(self, observation):
        if not observation.reports:
            return Answer()
        commands, self._commands = self._commands, []
        return Answer(commands=commands)


def test_the_audit_catches_a_loop_through_the_sound_poles(tmp_path):
    case = read(tmp_path, LATERAL + "New Line.tie bus1=t bus2=o switch=yes enabled=no")
    fault = {"branch": "second", "phases": "a", "clears_after_trips": 1}
    result = run(fault, case=case, controller=Closes(("close", "tie")))
    assert result.summary.audit[0].rule == "forbidden_loop"
    assert events(result, "violation")[0].kind == "loop"


def test_a_one_phase_tie_serves_only_the_loads_on_its_phase():
    commands = Closes(("open", "rc_north"), ("close", "tie_c"))
    result = run({"branch": "to_n2"}, controller=commands)
    # Of north's 2,351 kW, only the 310 kW on phase c at n4 come back.
    assert events(result, "supply")[1].unserved_kw == pytest.approx(2351 - 310)
    assert "open_phase" in {violation.kind for violation in events(result, "violation")}
    assert result.summary.audit[0].rule == "limit_broken"


def test_only_the_ground_element_sees_a_weak_fault():
    fault = {"branch": "to_s1", "type": "line-to-ground", "phases": "a", "resistance_ohm": 20}
    [trip] = events(run(fault), "trip")
    assert (trip.element, trip.ground) == ("cb_south", True)
    assert 300 < trip.current_a < 7200 * 1.05 / 20
    case = selfheal.load_case("town22")
    blind = tuple(
        row.model_copy(update=dict.fromkeys(c for c in vars(row) if c.startswith("ground_")))
        for row in case.protection
    )
    result = run(fault, case=replace(case, protection=blind))
    assert not events(result, "trip")
    assert events(result, "violation")[0].kind == "unseen_fault"


def test_a_fault_between_phases_trips_no_ground_element():
    [trip] = events(run({"branch": "to_s1", "type": "LL"}), "trip")
    assert not trip.ground


@pytest.mark.parametrize(
    ("given", "kind", "phases"),
    [
        ({}, "three-phase", "abc"),
        ({"phases": 2}, "line-to-ground", "b"),
        ({"phases": ["C", "A"]}, "line-to-line", "ac"),
        ({"type": "DLG", "phases": "2.3"}, "double-line-to-ground", "bc"),
        ({"type": "Line to Ground"}, "line-to-ground", "a"),
        ({"branch": "TO_HILL1"}, "line-to-ground", "b"),
    ],
)
def test_a_type_and_its_phases_as_people_write_them(given, kind, phases):
    [fault] = events(run({"branch": "to_n1"} | given), "fault")
    assert (fault.type, fault.phases) == (kind, phases)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (
            {"phases": "a"},
            "'to_hill1' has only phase b, so it cannot have a line-to-ground fault on a",
        ),
        ({"type": "three-phase"}, "has only phase b"),
        ({"type": "line-to-line", "phases": "b"}, "has 2 of the phases, not b"),
        ({"type": "line-to-groud"}, "did you mean 'line-to-ground'"),
        ({"phases": "d"}, "not some of the phases"),
    ],
)
def test_a_fault_that_cannot_be(given, cause):
    with pytest.raises(InputError, match=cause):
        run({"branch": "to_hill1"} | given)


def test_a_balanced_case_says_that_it_ignores_the_type():
    result = run({"branch": "2-19", "type": "LG"}, case="ieee33", grid__power_flow="sweep")
    assert any("simulated as three-phase" in text for text in result.summary.warnings)


@pytest.mark.parametrize(
    ("case", "branch", "cell", "kind"),
    [
        ("town22", "to_n1", "SLG", "line-to-ground"),
        ("town22", "to_n1", "Unplanned", None),
        ("ieee33", "2-3", "Tree", None),
    ],
)
def test_a_logs_column_type_is_read_only_if_it_holds_fault_types(
    tmp_path, case, branch, cell, kind
):
    (tmp_path / "log.csv").write_text(f"at_s,branch,Type\n1,{branch},{cell}\n")
    scenario = load_scenario({"case": case, "faults": str(tmp_path / "log.csv")})
    assert scenario.faults[0].type == kind
    assert any("'Type' is ignored" in text for text in scenario.warnings) == (kind is None)


def test_measurements_carry_the_phases(tmp_path):
    run({"branch": "to_mill2", "phases": "a"}, out=tmp_path / "run")
    lines = map(json.loads, (tmp_path / "run/messages.jsonl").read_text().splitlines())
    first = next(lines)["observation"]
    [seen] = [each for each in first["measurements"] if each["switch"] == "sw_n1"]
    verdict = Judge(ROOT / "cases/town22/town22.dss").solve(taps=selfheal.check("town22").taps)
    for k, letter in enumerate("abc"):
        current, v = verdict.line_a["sw_n1"][0, k], verdict.volts["n1", k + 1]
        kva = v * current.conjugate() / 1000
        expected = {"p_kw": kva.real, "q_kvar": kva.imag, "current_a": abs(current)}
        assert seen["phases"][letter].pop("v_pu") == pytest.approx(
            verdict.pu()["n1", k + 1], abs=6e-5
        )
        assert seen["phases"][letter] == pytest.approx(expected, abs=0.06)
    reports = [r for line in lines for r in line.get("observation", {}).get("reports", ())]
    assert [r.get("phases") for r in reports if r["kind"] == "switch"] == ["a", None]


def test_opendss_behind_the_grid_gives_the_same_run_and_both_replay(tmp_path):
    faults = {"branch": "to_mill2", "phases": "a"}, {"at_s": 600, "branch": "to_n1", "type": "LL"}
    results = {
        name: run(*faults, grid__power_flow=name, out=tmp_path / name)
        for name in ("sweep", "opendss")
    }
    assert results["sweep"].scenario.settings.grid.power_flow == "unbalanced"
    own, theirs = (events(result, "flow") for result in results.values())
    assert len(own) > 5
    for a, b in zip(own, theirs, strict=True):
        assert (a.t_s, a.v_pu) == (b.t_s, pytest.approx(b.v_pu, abs=1e-5))
    for name, result in results.items():
        assert selfheal.replay(tmp_path / name).summary.buses == result.summary.buses


def test_the_ieee_123_feeder_end_to_end():
    result = run({"branch": "L76", "type": "line-to-ground"}, case=feeder("ieee123"))
    [incident] = result.summary.incidents
    assert (incident.interrupted_kw, incident.unserved_kw) == (3490, 1105)
    assert result.summary.normal_at_end and not result.summary.audit


def test_with_no_crew_only_the_dead_phase_stays_out(tmp_path):
    result = run({"branch": "to_mill2", "phases": "a"}, crews__count=0, out=tmp_path)
    assert result.summary.dark_at_end_kw == 290
    assert [(each.cause, each.kw) for each in result.summary.unrestored] == [("fault", 290)]
    page = selfheal.write_report(tmp_path).read_text(encoding="utf-8")
    assert "a phase is dead" in page and "290 kW unserved" in page


def test_a_loop_through_a_one_phase_tie_is_not_opened_on_its_three_phase_side():
    """The new fuse closes a loop with the tie, which then sticks."""
    fault = {"at_s": 1, "branch": "to_farm1", "clears_after_trips": 1, "phases": "c"}
    for seed in range(40):
        result = play("town22", [fault], {"switching.failure": 0.3}, seed=seed)
        if [(e.element, e.op) for e in events(result, "command_failed")] == [("tie_c", "open")]:
            assert not result.summary.audit
            assert [each.bus for each in result.summary.buses] == ["farm1"]
            return
    pytest.fail("no seed lets the tie close and then stick")
