import html
import re
import shlex
import shutil
from dataclasses import replace

import pytest

import selfheal
from selfheal.report import run_frames
from selfheal.report.pages import page_of
from selfheal.report.stress_page import critical_elements_map
from selfheal.results import summarise
from tests.report.runs import NAMES, hostile_case, simulate
from tests.support import cli


def words(page):
    body = re.sub(r"<(style|script)\b.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def read(folder):
    return selfheal.write_report(folder).read_text(encoding="utf-8")


def test_the_headline_of_a_run(paper):
    text = words(read(paper))
    assert "Restoration time 9.68 s" in text
    assert "Unserved 200 kW of 3,715 kW" in text
    assert "Limit violations 1 undervoltage" in text
    assert (
        "protection 100 ms communication 8 s waiting 1 s computation 500 ms switching 80 ms" in text
    )
    assert "2 4.600 s 6.640 s open 2-3 remote" in text


def test_the_command_writes_the_same_page_after_the_folder_has_moved(paper, tmp_path):
    # Both by the command: importing pandapower changes matplotlib's line caps in a process.
    pages = []
    for name in ("here", "moved"):
        folder = shutil.copytree(paper, tmp_path / name, ignore=shutil.ignore_patterns("*.html"))
        done = cli("report", folder)
        assert (done.returncode, done.stdout.strip()) == (0, str(folder / "report.html"))
        pages.append((folder / "report.html").read_bytes())
    assert pages[0] == pages[1]


def test_a_folder_of_something_else_is_refused(tmp_path):
    with pytest.raises(selfheal.InputError, match="run, stress, reliability or score"):
        selfheal.write_report(tmp_path)
    with pytest.raises(selfheal.InputError, match="no such folder"):
        selfheal.write_report(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kept", [1, 2, 9, 30])
def test_a_run_that_was_cut_short_says_so(paper, kept):
    run = selfheal.load_run(paper)
    events = run.events[:kept]
    cut = replace(run, events=events, summary=summarise(run.scenario.case, events))
    assert "The run stopped early" in words(page_of(cut))


def test_another_controllers_plan_is_pointed_to_and_its_idleness_shown():
    class Idle(selfheal.Controller):
        def act(self, observation):
            return selfheal.Answer(seq=observation.seq, plan={"front": "of my own"})

    text = words(page_of(simulate("ieee33-fault-2-3", controller=Idle())))
    assert "a form of its own" in text
    assert "none no load was picked up" in text
    assert "not back to normal" in text


def test_a_page_says_when_it_leaves_values_out(paper, monkeypatch):
    whole = read(paper)
    monkeypatch.setattr(run_frames, "MOST_VALUES", 100)
    lean = page_of(selfheal.load_run(paper))
    assert "are left out from" in lean
    assert "are left out from" not in whole
    assert lean.count('"voltages":') < whole.count('"voltages":') / 2


@pytest.mark.slow
def test_thousands_of_events_make_a_page_of_a_few_megabytes():
    branches = selfheal.load_case("vietnam190").branches
    faults = [{"at_s": 20_000 * i, "branch": branches[i].name} for i in range(60)]
    profile = [{"at_s": 1500 * i, "load": 0.5 + i % 37 / 100} for i in range(800)]
    run = simulate({"case": "vietnam190", "faults": faults, "profile": profile})
    assert len(run.events) > 4000
    assert len(page_of(run).encode()) < 5e6


def test_the_critical_elements_of_a_campaign(campaign):
    """The tie brings back every load but that of a faulted bus."""
    heat = critical_elements_map(selfheal.load_campaign(campaign))
    assert heat.notes["branch", f"{NAMES[1]}1"][1] == "0 kW unserved on average"
    assert heat.notes["bus", NAMES[2]][1] == "100 kW unserved on average"


def test_variants_stand_side_by_side(campaign):
    """A message takes 3 s longer. Seven restorations wait for four, and one for two: 90 s / 8."""
    assert re.search(r"scada.latency_s=5 [\d. ]+ \+11\.25 ", words(read(campaign)))


def command_for_most_load(page):
    return html.unescape(re.search("<code>(.*?)</code>", page.partition("Largest unserved")[2])[1])


def test_a_command_on_the_page_simulates_its_run(campaign):
    command = command_for_most_load(read(campaign))
    _, verb, file = shlex.split(command)
    run = selfheal.run(campaign / file, broker="none")
    assert (verb, run.summary.incidents[0].unserved_kw) == ("run", 100)


def test_with_no_folder_a_line_of_python_simulates_a_run(campaign):
    saved = selfheal.load_campaign(campaign)
    result = replace(saved, summary=saved.summary.model_copy(update={"saved": ()}))
    line = command_for_most_load(page_of(result))
    run = eval(line, {"selfheal": selfheal, "result": result})
    assert run.summary.incidents[0].unserved_kw == 100


@pytest.mark.parametrize("runs", [0, 1])
def test_a_campaign_that_was_cut_short_says_so(campaign, tmp_path, runs):
    cut = shutil.copytree(campaign, tmp_path / "cut", ignore=shutil.ignore_patterns("summary.*"))
    lines = (cut / "runs.csv").read_bytes().splitlines(keepends=True)
    (cut / "runs.csv").write_bytes(b"".join(lines[: 1 + 2 * runs]))
    assert f"cut short after {runs} of" in words(read(cut))


@pytest.mark.slow
def test_failed_runs_are_named_wherever_they_are_left_out(tmp_path):
    controller = tmp_path / "broken.py"
    controller.write_text(
        "import selfheal\n"
        "class Broken(selfheal.Controller):\n"
        "    def act(self, observation):\n"
        "        raise ValueError('<b>no</b>')\n"
    )
    out = tmp_path / "out"
    selfheal.stress(hostile_case(), runs=2, controller=str(controller), workers=1, out=out)
    page = read(out)
    assert "2 runs failed (2 crashed)" in words(page)
    assert "without its 2 failed runs" in words(page)
    assert "<b>no</b>" not in page


def test_the_indices_come_with_their_intervals(study):
    saidi = selfheal.load_campaign(study).summary.saidi_h
    low, high = saidi.ci95
    assert f"SAIDI , hours a year {saidi.mean:.4g} {low:.4g} to {high:.4g}" in words(read(study))
