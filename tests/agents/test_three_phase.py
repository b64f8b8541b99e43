"""Controllers that were written for balanced grids, on a three-phase one."""

import pytest

import selfheal
from tests.agents.runs import log_of
from tests.release.pins import RELEASE

SETTINGS = {"controller.engine": "search", "controller.compute_s": 1}


def run(controller, broker="none"):
    scenario = "town22-ground-faults"
    return selfheal.run(scenario, overrides=SETTINGS, controller=controller, broker=broker)


@pytest.mark.parametrize(
    ("agent", "left_kw"), [("rule_based", 700), ("optimising", 700), ("after_repair", 2351)]
)
def test_the_first_releases_agents_run(agent, left_kw):
    summary = run(RELEASE / f"agents/{agent}.py").summary
    assert [round(each.unserved_kw) for each in summary.incidents] == [290, left_kw]
    assert summary.dark_at_end_kw == 0 and not summary.audit


def test_the_whole_case_travels_over_a_broker():
    assert log_of(run("builtin", "embedded")) == log_of(run("builtin"))
