"""`score` as a user calls it."""

import json
import shlex
import subprocess
from xml.etree import ElementTree

import pytest

import selfheal
from selfheal import Builtin, InputError
from tests.scada.rig import Mosquitto
from tests.scoring.flawed import Idle
from tests.support import SELFHEAL, cli

FAMILIES = ["single", "several", "bad_scada", "manual", "storms", "three_phase", "islands"]
IDLE = "from selfheal import Controller\nclass Idle(Controller):\n    def act(self, o): pass\n"


@pytest.fixture
def folder(tmp_path):
    """Two families of the user's own."""
    suite = tmp_path / "my suite"
    (suite / "<b>late").mkdir(parents=True)
    (suite / "one.yaml").write_text("case: ieee33\nfaults: [{at_s: 1, branch: 2-19}]\n")
    (suite / "<b>late/two.yml").write_text("case: rural9\nfaults: [{at_s: 9, branch: B2-B3}]\n")
    return suite


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"suite": "quik"}, "did you mean"),
        ({"suite": "tests/scoring"}, "holds no scenario"),
        ({"suite": "scenarios", "case": "ieee33"}, "leave it out"),
        ({"controller": "nobody"}, "nobody"),
        ({"controller": "external", "broker": "none"}, "needs a broker"),
        ({"junit": "README.md"}, "not JUnit XML"),
        ({"overrides": ["scada.los=1"]}, "scada"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message):
    with pytest.raises(InputError, match=message):
        selfheal.score(**{"suite": "quick"} | arguments)


@pytest.mark.slow
def test_the_built_in_controller_passes_and_beats_the_rule_based_one():
    names = ("builtin", "rule_based", "after_repair", Idle)
    best, simple, baseline, idle = (selfheal.score(each, suite="quick") for each in names)
    assert (best.passed, baseline.passed, idle.passed) == (True, False, False)
    assert 100 > best.score > simple.score > baseline.score == 0 >= idle.score
    assert list(best.parts) == list(best.table.index) == FAMILIES
    assert all(run.bound_kwh < run.not_supplied_kwh + 1e-6 for run in best.runs)
    assert not any(run.failure for run in best.runs)


class Boasts(Builtin):
    def act(self, observation):
        answer = super().act(observation)
        return answer and answer.model_copy(
            update={"compute_s": 30.0 * bool(answer.plan), "plan": None}
        )


class CrashesOnRural9(Builtin):
    def act(self, observation):
        if self.belief.case.name == "rural9" or self.belief.stuck:
            raise ValueError("no \x07 idea")
        return super().act(observation)


@pytest.mark.slow
def test_plans_are_charged_alike_and_a_crash_earns_nothing(folder, tmp_path):
    plain, boasting = (selfheal.score(each, suite=folder) for each in ("builtin", Boasts))
    assert (plain.runs, plain.ci95) == (boasting.runs, (None, None))
    # By hand: all 3,715 kW are back after 9.08 s, and with no self-healing after 4 h and 4.04 s.
    assert plain.parts["scenarios"].score == pytest.approx(100 * (1 - 9.08 / 14404.04), abs=0.02)

    junit = tmp_path / "ci/checks.xml"
    crashing = selfheal.score(CrashesOnRural9, suite=folder, junit=junit)
    assert crashing.parts["<b>late"].score == 0
    assert crashing.score == pytest.approx(plain.parts["scenarios"].score / 2)
    (failure,) = ElementTree.parse(junit).findall(".//testcase[@name='stuck-switch']/failure")
    assert "ValueError" in failure.get("message")
    assert len(ElementTree.parse(junit).findall(".//failure")) == 1
    assert "<b>late" not in crashing._repr_html_()


@pytest.mark.slow
def test_the_command_fails_a_check_and_says_how_to_play_it_again(tmp_path):
    (tmp_path / "my idle.py").write_text(IDLE)
    options = ["score", "my idle.py", "--suite", "quick", "--case", "rural9", "--out", "out"]
    done = cli(*options, "--require", "--json", cwd=tmp_path)
    assert done.returncode == 1
    card = json.loads(done.stdout)
    assert {"checks", "passed", "score", "parts"} <= card.keys()
    assert card == json.loads(selfheal.load_score(tmp_path / "out").model_dump_json())
    failed = next(check for check in card["checks"] if not check["passed"])
    stranded = next(run for run in card["runs"] if run["command"])
    for command in (failed["command"], stranded["command"]):
        again = cli(*shlex.split(command)[1:], "--json", "--broker", "none", cwd=tmp_path)
        assert json.loads(again.stdout)["unrestored"][0]["cause"] == "stranded"
    assert failed["happened"] in (tmp_path / "out/report.html").read_text()

    shown = cli(*options, "--force", cwd=tmp_path)
    assert shown.returncode == 0
    assert all(text in shown.stdout for text in (failed["expected"], failed["command"], "Score"))


@pytest.mark.slow
def test_a_controller_over_mqtt_gets_the_same_score(folder, tmp_path):
    with (
        Mosquitto(tmp_path) as mosquitto,
        subprocess.Popen([*SELFHEAL, "agent", "rule_based", "--broker", mosquitto.url]) as agent,
    ):
        try:
            remote = selfheal.score("external", suite=folder, broker=mosquitto.url)
        finally:
            agent.kill()
    local = selfheal.score("rule_based", suite=folder)
    assert (remote.passed, remote.runs) == (True, local.runs)


class Hangs(Builtin):
    _runs_planner = False

    def act(self, observation):
        while observation.seq:
            pass


@pytest.mark.slow
def test_a_controller_that_always_hangs_is_not_waited_for_in_every_run():
    result = selfheal.score(Hangs, suite="quick", controller_timeout_s=0.2)
    assert (result.passed, result.score) == (False, 0)
    assert "not run" in result.runs[-1].cause


class CrashesLate(Idle):
    def act(self, observation):
        if observation.t_s >= 36_000:
            raise ValueError("enough")
        return None if observation.seq else selfheal.Answer(wake_in_s=36_000)


@pytest.mark.slow
def test_a_crash_does_not_erase_the_harm_before_it(folder):
    """All is out for 10 h, and with no self-healing for 4."""
    part = selfheal.score(CrashesLate, suite=folder).parts["scenarios"]
    assert (part.failures, part.score) == ({"crashed": 1}, pytest.approx(-150, abs=0.2))
