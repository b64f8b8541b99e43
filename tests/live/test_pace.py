"""A live run is the same run, at its watcher's pace."""

import math
import subprocess
import sys

import pytest

import selfheal
from selfheal.live import open_pages
from selfheal.live.display import TrueStateDisplay
from selfheal.live.feed import RunFeed
from selfheal.live.open_pages import OpenPages
from selfheal.live.pace import Pace
from selfheal.report.excerpt import excerpt_of
from selfheal.report.steps import steps_of
from tests.live.rig import FAULT, attended, log_of
from tests.report.runs import ISLAND_FAULT, island_case, simulate


@pytest.fixture(scope="module")
def plain():
    return log_of(simulate(FAULT))


def test_steps_go_from_event_to_event_and_change_nothing(plain):
    with attended(FAULT) as page:
        assert [page.step() for _ in range(3)] == [1, 1.1, 3.1]
        assert "1-2 tripped and locked out" in page.look()
        page.command("open", "5-6")  # only an operator may
        page.ask("end")
        assert page.step() > 3.1
    assert log_of(page.result()) == plain


def test_with_no_page_the_run_is_the_same_and_the_address_is_on_stderr(plain, capsys):
    assert log_of(simulate(FAULT, live=True, live_wait_s=0.05, speed=0.01)) == plain
    said = capsys.readouterr()
    assert said.err.startswith("live view: http://127.0.0.1:") and not said.out


def test_a_pause_ends_when_its_page_has_gone(plain, monkeypatch):
    monkeypatch.setattr(open_pages, "RELOAD_S", 0.05)
    with attended(FAULT) as page:
        page.ask("speed", speed=0.01)
        page.source.leave(page)
        assert log_of(page.result()) == plain


def test_a_frozen_page_counts_only_if_it_has_paused(monkeypatch):
    monkeypatch.setattr(open_pages, "SLOW_S", -1)
    watchers, page = OpenPages(0), object()
    watchers.expect()
    watchers.join(page)
    assert watchers.is_watching
    watchers.note_sent(page, 0)
    assert not watchers.is_watching
    watchers.pauser = page
    assert watchers.is_watching


def test_only_quiet_times_are_skipped():
    pace = Pace(0.01)
    assert not pace.approach(14_400) and pace.now_s < 2
    pace.now_s = 2
    assert pace.approach(14_400)
    pace.note_news()
    assert not pace.approach(20_000)
    pace.now_s, pace.skips = 15_000, False
    assert not pace.approach(20_000)


@pytest.mark.parametrize(
    "scenario",
    [
        {"case": island_case(), "faults": [ISLAND_FAULT]},
        pytest.param("town22-ground-faults", marks=pytest.mark.slow),
        pytest.param("microgrid-night-and-day", marks=pytest.mark.slow),
    ],
    ids=["island", "three-phase", "profile"],
)
def test_event_by_event_the_display_shows_what_the_report_does(scenario):
    run = simulate(scenario)
    steps = steps_of(excerpt_of(run))[1:]
    display, seen = TrueStateDisplay(RunFeed(run.scenario, [])), {}
    for event in run.events:
        display.feed.events.append(event)
        display.update()
        seen[event.t_s] = display.step
    assert [seen[step.t_s] for step in steps] == steps
    assert [m.text for m in display.messages] == [x.text for step in steps for x in step.lines]
    served_kw = dict(display.levels)
    for step in (step for step in steps if step.t_s in served_kw):
        assert served_kw[step.t_s] == pytest.approx(step.served_kw, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"speed": 5}, "`speed`: it needs `live=True`"),
        ({"live": True, "speed": math.nan}, "`speed`: give"),
        ({"live": True, "port": 70_000}, "`port`: give"),
        ({"live": True, "live_wait_s": -1}, "`live_wait_s`"),
        ({"live": True, "speed": 5, "realtime": 2}, "it is for lock-step"),
        ({"controller": "manual", "speed": math.inf}, "`speed`: give"),
        ({"controller": "manual", "realtime": 2}, "set its `speed`"),
        ({"controller": "manual", "compare": ["scada.latency_s=5"]}, "name another controller"),
        ({"compare": ["controller=manual"]}, "name another controller"),
    ],
)
def test_arguments_that_make_no_sense_are_refused(arguments, cause):
    with pytest.raises(selfheal.InputError, match=cause):
        selfheal.run(FAULT, **arguments)


@pytest.mark.slow
def test_a_campaign_has_no_operator():
    with pytest.raises(selfheal.InputError, match="only `selfheal run` takes it"):
        selfheal.stress("ieee33", controller="manual")


@pytest.mark.slow
def test_a_plain_run_loads_no_web_server():
    program = (
        "import sys, selfheal.api.run; assert not {'tornado', 'selfheal.live'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
