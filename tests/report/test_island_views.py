"""Islands in the diagram, the charts, the page and the terminal."""

import pytest
from matplotlib.colors import to_hex
from pytest import approx

import selfheal
from selfheal.grid.writing import write_case
from selfheal.report.charts.timeline import bars_of
from selfheal.report.diagram.symbols import PENS, SYMBOLS
from selfheal.report.excerpt import excerpt_of
from selfheal.report.pages import page_of
from selfheal.report.run_view import RunView
from selfheal.report.steps import restored_step, step_at
from selfheal.report.switching_log import switching_order
from tests.report.runs import ISLAND_FAULT, NAMES, island_case, simulate
from tests.support import cli


@pytest.fixture(scope="module")
def run():
    return simulate({"case": island_case(name=NAMES[0]), "faults": [ISLAND_FAULT]})


@pytest.fixture(scope="module")
def view(run):
    return RunView(excerpt_of(run))


def symbols(view, scene, kind):
    marks = zip(view.geometry.marks, view.styler.style(scene).symbols, strict=True)
    return {mark.element.name: SYMBOLS[name] for mark, name in marks if mark.kind == kind}


def test_an_island_has_the_colour_of_its_unit_s_charge_and_a_shape_of_its_own(run, view):
    step = view.steps[step_at(view.steps, 3600)]
    [line] = run.plot("charge").axes[-1].lines
    colour, buses = to_hex(line.get_color()), symbols(view, step.scene, "bus")
    assert (max(line.get_ydata()), min(line.get_ydata())) == approx((500, 250), abs=2)
    assert [name for name, each in buses.items() if each.shapes[0].fill == colour] == [*"ABC"]
    assert [PENS[name].colour for name in view.styler.style(step.scene).pens].count(colour) == 2
    on_grid = symbols(view, view.steps[0].scene, "bus")["B"]
    assert buses["B"].shapes[0].points != on_grid.shapes[0].points
    assert symbols(view, step.scene, "generator")["B"].shapes[0].fill == colour
    assert any(
        each.text.startswith("island of <img") for each in view.styler.drawing(step.scene).legend
    )
    assert step.status.startswith("all load served, 100 kW on islands")


def test_the_page_opens_on_an_island_that_ran_out_before_the_repair():
    run = simulate({"case": island_case(energy_kwh=100), "faults": [ISLAND_FAULT]})
    steps = RunView(excerpt_of(run)).steps
    assert steps[step_at(steps, 7000)].unserved_kw == 100
    assert steps[restored_step(run, steps)].islands_kw > 0


def test_a_plan_s_island_is_live_and_that_of_no_plan_is_not(view):
    planned = next(each for each in view.rounds if each.result.chosen.islands)
    states = [symbols(view, scene, "bus")["C"].state for scene in planned.scenes]
    assert states == ["out of supply, de-energised", "in an island"]


def test_the_timeline_and_the_switching_order_have_the_unit(view):
    bars = [bar for bar in bars_of(view.excerpt) if bar.lane == "Islands"]
    assert [bar.text.split()[0] for bar in bars] == ["start", "island", "recharge"]
    # The default start, the repair, and 250 kWh at 0.8 of 200 kW.
    assert [bar.to_s - bar.from_s for bar in bars] == approx([30, 7200, 5625], rel=0.01)
    orders = list(switching_order(view.excerpt, view.steps))
    assert [(each.action, each.unserved_kw) for each in orders if each.switch == NAMES[0]] == [
        ("start", 0),
        ("hand over", 0),
    ]
    assert "synchronised" in [each.note for each in orders]


@pytest.mark.slow
def test_the_page_keeps_a_unit_s_name_as_text(run):
    page = page_of(run)
    for part in ("Served by islands", 'id="charge"', 'id="units"', "stages of the chosen plan"):
        assert part in page
    assert "<img" not in page


@pytest.mark.slow
def test_plan_shows_the_stages_and_takes_the_horizon(tmp_path):
    """Of 100 kWh, C's 40 kW take 80 in two hours, which leaves 20 minutes of B's 60 kW."""
    write_case(island_case(bus="C", energy_kwh=100, soc=1, efficiency=1), tmp_path / "line")
    plan = ["plan", tmp_path / "line", "--fault", "S-A", "--engine", "search", "--select", "load"]
    text = cli(*plan, "--horizon", 7200).stdout
    assert "(bess)" in text and "mean over 2 h" in text
    assert "100 kWh by bess" in text and ("1200 s" in text or "6000 s" in text)
    (tmp_path / "half.csv").write_text("hour,load\n0,0.25\n")
    assert (
        "50 kWh by bess" in cli(*plan, "--horizon", 7200, "--profile", tmp_path / "half.csv").stdout
    )
    assert "bess" not in cli(*plan, "--no-islands").stdout


@pytest.mark.slow
def test_the_terminal_and_the_notebook(run, tmp_path):
    simulate({"case": island_case(), "faults": [ISLAND_FAULT]}, tmp_path / "run")
    again = ["run", tmp_path / "run" / "scenario.yaml", "--broker", "none"]
    text = cli(*again, "--compare", "controller.islands=false").stdout
    for part in ("Served by islands, kWh", "Islands and units", "Energy served by islands: "):
        assert part in text
    result = selfheal.plan(run.scenario.case, "S-A", engine="search", horizon_s=3600)
    assert "100 kWh by &amp;lt;img" in result._repr_html_()
