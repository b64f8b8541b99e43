"""Each acceptance check passes a right controller, and fails one that is wrong in just its way."""

import pytest

import selfheal
from selfheal.campaign.execution.trial import Outcome
from selfheal.scoring.checks import CHECKS, first_failure
from tests.scoring.flawed import FLAWED, Idle, RuleBased
from tests.sim.rig import events

BY_NAME = {check.name: check for check in CHECKS}


def played(name, controller):
    return selfheal.run(BY_NAME[name].scenario, controller=controller, broker="none")


def failure(name, controller):
    result = played(name, controller)
    outcome = Outcome(result.summary, events=result.events)
    return first_failure(BY_NAME[name], result.scenario.case, outcome)


@pytest.mark.parametrize("name", BY_NAME)
def test_only_the_flaw_fails_its_check(name):
    assert failure(name, "builtin") is None
    assert failure(name, RuleBased) is None
    assert failure(name, FLAWED[name]) is not None
    if name not in ("isolates", "restores"):  # it still does the plain job
        assert failure("restores", FLAWED[name]) is None


def test_a_failure_says_what_happened_and_when():
    t_s, what = failure("lost-command", FLAWED["lost-command"])
    assert t_s == 600
    assert "had no supply; until then S-a1 locked out at 1.1 s, 'open a2-a3' failed (lost)" in what
    assert failure("back-to-normal", Idle) == (1.1 + 14400 + 900, "S-a1 was open")


def test_the_seeds_give_the_failures_that_the_checks_are_about():
    lost = events(played("lost-command", "builtin"), "command_dropped")
    assert {"a2-a3", "S-a1"} <= {event.element for event in lost}
    heard = events(played("out-of-order", Idle), "report", element="c1-c2")
    lockout, reclosing = (event.sent_s for event in heard[-2:])
    assert reclosing < lockout
