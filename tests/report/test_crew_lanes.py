"""The timeline's lanes for crews."""

import selfheal
from selfheal import Answer, Command
from selfheal.report.charts.timeline import Bar, bars_of
from selfheal.report.excerpt import excerpt_of
from tests.grids import small_case
from tests.sim.rig import QUICK, Idle, Script, answer, play


def crew_bars(result):
    lanes = ("Repair", "Switching", "Crews")
    return {bar for bar in bars_of(excerpt_of(result)) if bar.lane.startswith(lanes)}


def test_each_crew_has_a_lane_for_its_travel_and_its_work():
    branches = {"S-A": {"length_km": 2}, "A-B": {"length_km": 1, "switch": "manual"}}
    case = small_case(branches | {"S-C": {"length_km": 1}})
    faults = [{"at_s": 1, "bus": "B", "repair_s": 900}, {"at_s": 1, "bus": "C", "end_s": 50}]
    settings = {"crews.speed_kmh": 36, "switching.stuck": ["A-B"], "crews.mend_s": 60}
    assert crew_bars(play(case, faults, settings, Script({0: answer("open A-B")}))) == {
        Bar("Repair 1", 1.1, 301.1, "travel", "passive"),
        Bar("Repair 1", 301.1, 1201.1, "repair B"),
        Bar("Repair 1", 1201.1, 1301.1, "travel", "passive"),
        Bar("Repair 1", 1301.1, 1361.1, "mend A-B@A"),
        Bar("Switching 1", 2, 202, "travel", "passive"),
        Bar("Switching 1", 202, 502, "A-B@A failed", "failed"),
        Bar("Crews", 1.1, 50, "repair C as recorded"),
    }


def test_crews_beyond_the_twelfth_share_a_lane():
    case = small_case({f"S-{i}": {} for i in range(14)})
    result = play(case, [f"S-{i}" for i in range(14)], {"crews.count": 14}, Idle)
    lanes = [label.get_text() for label in result.plot("timeline").axes[0].get_yticklabels()]
    assert lanes[6:-1] == [*(f"Repair {i}" for i in range(1, 13)), "Crews"]


def test_a_crews_name_from_a_controller_stays_text(tmp_path):
    order = Command(op="dispatch", crew="<script>x()</script>", switch="<b>$^$</b>")
    scenario = {"case": "rural9", "faults": [{"at_s": 1, "branch": "A1-A2"}]}
    script = Script({9: Answer(commands=(order,))})
    selfheal.run(scenario, overrides=QUICK, controller=script, broker="none", out=tmp_path)
    page = selfheal.write_report(tmp_path).read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and order.crew not in page and order.switch not in page
