"""What keeps a large grid's page small and quick must not change what it shows."""

import json
import re
from dataclasses import replace
from random import Random

import pytest

import selfheal
from benchmarks.synthetic import tied_feeders
from selfheal.cli.run_text import show_run
from selfheal.events.state import GridState
from selfheal.grid import Case, Device, Element
from selfheal.report import excerpt, run_view
from selfheal.report.diagram import folding
from selfheal.report.diagram.description import describe
from selfheal.report.diagram.geometry import geometry_of
from selfheal.report.diagram.styles import DiagramStyle, Scene, Styler
from selfheal.report.frames import Patcher
from selfheal.report.pages import page_of
from selfheal.report.run_tables import later_load
from selfheal.report.run_view import RunView
from selfheal.results import summarise
from tests.grids import random_case, small_case
from tests.report.runs import ISLAND_FAULT, island_case, simulate
from tests.report.test_pages import words


def assert_styled_as_afresh(view):
    """A new Styler chooses for each item, folded or not."""
    inherited = view.steps[0].scene.violations  # as the fold takes them for a plan
    plans = [Scene(scene.grid, inherited) for each in view.rounds for scene in each.scenes]
    for scene in [*(step.scene for step in view.steps), *plans]:
        assert view.styler.style(scene) == Styler(view.geometry).style(scene)


@pytest.mark.parametrize("seed", range(5))
def test_restyling_what_changes_gives_the_same_as_styling_all(seed, monkeypatch):
    monkeypatch.setattr(run_view, "MOST_UNFOLDED", 0 if seed % 2 else 1000)
    rng, case = Random(seed), random_case(seed, 30, sources=4)
    faults = [{"at_s": rng.uniform(0, 9e3), "branch": b.name} for b in rng.sample(case.branches, 2)]
    run = simulate({"case": case, "faults": faults}, None, "grid.v_min_pu=0.985")
    assert_styled_as_afresh(RunView(excerpt.excerpt_of(run)))


def test_an_island_is_restyled_and_names_its_unit():
    view = RunView(excerpt.excerpt_of(simulate({"case": island_case(), "faults": [ISLAND_FAULT]})))
    assert_styled_as_afresh(view)
    style = view.styler.style(next(step.scene for step in view.steps if step.islands_kw))
    assert style.feed_names[style.feeds[view.run.scenario.case.topology.bus_index["C"]]] == (
        "fed by bess"
    )


def test_a_large_grid_is_drawn_as_far_as_the_incident_touches_it():
    """The end of feeder 5 is cut off, and is tied to that of feeder 6. Both are fed from S1."""
    case = tied_feeders(1100)
    run = simulate({"case": case, "faults": [{"branch": "5.18-5.19", "at_s": 1}]})
    view = RunView(excerpt.excerpt_of(run), can_unfold=True)
    assert {case.buses[bus].name.partition(".")[0] for bus in view.buses} == {"S1", "5", "6"}
    assert len(view.buses) == 101
    assert_styled_as_afresh(view)
    for mark in view.geometry.marks:
        assert not view.geometry.shows(mark) or mark.at
    assert any("folded" in text.get_text() for text in run.plot("diagram").axes[0].texts)
    assert len(run.plot("voltage").axes[0].lines[0].get_ydata()) == len(case.buses)


def test_the_laterals_of_a_very_large_feeder_fold_by_themselves(monkeypatch):
    monkeypatch.setattr(folding, "LARGEST_FEEDER", 4)
    monkeypatch.setattr(folding, "LEAST_LATERAL", 2)
    topology = small_case(
        {name: {} for name in ("S-A", "A-B", "B-C", "A-D", "D-E", "A-F")}
    ).topology
    drawn = folding.fold_around(topology, [topology.bus_index["C"]]).drawn
    assert {topology.case.buses[bus].name for bus in drawn} == set("SABCF")


def test_feeders_behind_one_transformer_are_told_apart_by_their_breakers():
    plain = small_case({name: {} for name in ("S-M", "M-A", "M-B")})
    breakers = tuple(Device(from_bus=a, to_bus=b, kind="breaker") for a, b in ("SM", "MA", "MB"))
    case = Case("two", plain.buses, plain.branches, protection=breakers)
    _, style, legend = Styler(geometry_of(case)).drawing(Scene(GridState(frozenset())))
    assert [each.text for each in legend[:2]] == ["fed through M-A", "fed through M-B"]
    assert style.symbols.count("source") == 1


@pytest.mark.parametrize("seed", range(3))
def test_the_page_can_spell_the_name_of_each_switch(seed):
    """As static/diagram/items.js does."""
    case = random_case(seed)
    drawing = Styler(geometry_of(case)).drawing(Scene(GridState(case.topology.normal)))
    data = describe(drawing, {Element("bus", "s0"): ["a note"]})
    marks, branches = data["marks"], data["branches"]
    for mark, number, end in zip(
        drawing.geometry.marks, marks["number"], marks["end"], strict=True
    ):
        if mark.kind == "switch":
            at = f"@{data['buses'][branches[('from', 'to')[end - 1]][number]]}" if end else ""
            assert branches["name"][number] + at == mark.element


def test_a_patch_has_each_stretch_that_changed_or_is_new():
    patcher = Patcher(DiagramStyle([], []))
    assert patcher.patch("x", [1, 2, 3, 4]) == [[0, 1, 2, 3, 4]]
    assert patcher.patch("x", [9, 2, 7, 8, 5]) == [[0, 9], [2, 7, 8, 5]]
    assert patcher.patch("x", [9, 2, 7, 8, 5]) == []


def test_the_steps_go_on_where_the_timeline_ends(monkeypatch):
    monkeypatch.setattr(excerpt, "WHOLE_INSTANTS", 6)
    monkeypatch.setattr(excerpt, "TIMELINE_INSTANTS", 4)
    run = simulate({"case": small_case({"A-B": {}}), "faults": [{"branch": "A-B", "at_s": 1}]})
    page = page_of(run)
    data = json.loads(page.partition('id="data">')[2].partition("</script>")[0])
    assert len(data["cursorX"]) == 4 and data["steps"][-1]["status"].startswith("all load served")
    assert "The timeline covers 0 s to 3.1 s. The diagram goes on to 4:00" in words(page)


def test_the_headline_says_what_returns_after_the_repair(paper, capsys):
    """Switching leaves out bus 30, with its 200 kW."""
    run = selfheal.load_run(paper)
    said = "200 kW more returns after the repair"
    assert f"Restoration time 9.68 s by switching; {said}" in words(page_of(run))
    show_run(run)
    assert re.search(f"restoration time +9.68 s; {said}\n", capsys.readouterr().out)


def test_no_return_is_promised_that_the_run_does_not_have():
    """All comes back by switching after a fault on 2-19, but not the 60 kW of a faulted bus 33."""
    faults = [{"branch": "2-19", "at_s": 1}, {"bus": "33", "at_s": 50_000}]
    run = simulate({"case": "ieee33", "faults": faults})
    first, _ = incidents = run.summary.incidents
    assert later_load(run, [first]) is None
    assert later_load(run, incidents) == "in 1 incident, more load returns after the repair"
    events = tuple(event for event in run.events if event.t_s < 51_000)
    cut = replace(run, events=events, summary=summarise(run.scenario.case, events))
    assert later_load(cut, cut.summary.incidents[1:]) == "that leaves 60 kW unserved"
