"""What the charts write, and where."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import selfheal
from selfheal.report.charts.canvas import figure_of, panel, styled, to_svg
from selfheal.report.charts.panels import pareto_front, voltage_profile
from selfheal.report.charts.timeline import Timeline
from selfheal.report.excerpt import excerpt_of
from selfheal.report.steps import steps_of
from tests.grids import small_case
from tests.report.runs import simulate


def boxes_of(axes):
    """As matplotlib itself measures the texts, without their leaders."""
    renderer = FigureCanvasAgg(axes.figure).get_renderer()
    axes.figure.draw_without_rendering()
    return [Text.get_window_extent(text, renderer) for text in axes.texts]


def assert_apart(axes):
    assert not [pair for pair in combinations(boxes_of(axes), 2) if pair[0].overlaps(pair[1])]


def timeline_of(run, widen):
    excerpt = excerpt_of(run)
    with styled():
        return Timeline(excerpt, steps_of(excerpt), widen).figure()


def names_after(verb, axes):
    texts = [each.get_text() for each in axes.texts if each.get_text().startswith(f"{verb} ")]
    return sorted(name for text in texts for name in text.removeprefix(f"{verb} ").split(", "))


@pytest.fixture(scope="module")
def front():
    return selfheal.plan("ieee33", ["2-3"], engine="search")


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("count", [8, 30])
def test_the_labels_of_a_crowded_front_keep_apart(front, count, narrow):
    figures = [
        {"operations": i, "weighted_unserved_pct": 46 - i / 2, "unserved_kw": 20_000 - 100 * i}
        for i in range(count)
    ]
    plans = tuple(front.front[0].model_copy(update=each) for each in figures)
    with styled():
        axes = pareto_front(front.model_copy(update={"front": plans, "selected": 5}), narrow)
    assert_apart(axes)
    labels = {each.get_text(): each.xy[0] for each in axes.texts}
    assert labels["19,500 kW"] == 5
    assert all(text == f"{20_000 - 100 * x:,} kW" for text, x in labels.items())
    assert len(labels) >= (6 if narrow else 8)  # the rest are left to the table


@pytest.mark.slow
def test_each_operation_of_a_storm_is_named_on_the_timeline():
    run = simulate("ieee33-storm")
    lanes = timeline_of(run, widen=True).axes[0]
    for verb in ("trip", "open", "close"):
        assert names_after(verb, lanes) == sorted(e.element for e in run.events if e.event == verb)
    assert_apart(lanes)


def test_many_switches_at_once_are_all_named_or_the_figure_says_not():
    names = [f"S-{i}" for i in range(48)]
    case = small_case({name: {} for name in names})
    faults = [{"at_s": 1, "branch": name, "end_s": 60} for name in names]
    run = simulate({"case": case, "faults": faults})
    assert names_after("trip", timeline_of(run, widen=True).axes[0]) == sorted(names)
    assert "no room for the text of" in timeline_of(run, widen=False).axes[2].texts[-1].get_text()


def test_long_names_that_differ_at_their_ends_are_given_whole():
    names = [f"S-the cable to the harbour substation {i}" for i in range(5)]
    case = small_case({name: {} for name in names})
    run = simulate({"case": case, "faults": [{"at_s": 1, "branch": name} for name in names]})
    assert names_after("trip", timeline_of(run, widen=False).axes[0]) == names


def test_the_profile_of_a_large_grid_is_small_and_keeps_its_one_low_voltage():
    normal, low = np.ones(20_000), np.ones(20_000)
    low[12_345] = 0.91
    limits_pu = np.repeat([[0.9], [1.1]], 20_000, axis=1)
    with styled():
        axes = voltage_profile(list(map(str, range(20_000))), limits_pu, None, [normal, low])
    band = axes.collections[0].get_paths()[0].vertices
    at_lowest = band[band[:, 1] == 0.91, 0]
    assert at_lowest.min() < 12_345 < at_lowest.max() < at_lowest.min() + 50
    assert len(to_svg(figure_of(axes)).body) < 100_000


def test_a_chart_may_shrink_until_its_smallest_text_has_11_px():
    with styled():
        axes = panel()
        axes.text(0, 0, '<text style="font-size: 1px">', size=5.5)
    assert to_svg(figure_of(axes)).least_width == 2 * 530


def test_no_figure_on_the_load_served_can_be_taken_for_that_load():
    """A trip of ieee33's breaker leaves 3,715 kW out, and none served."""
    load = timeline_of(simulate("ieee33-storm"), widen=True).axes[1]
    texts = [each.get_text() for each in load.texts]
    assert any(text.startswith("3,715 kW") for text in texts)
    assert all(text.endswith(("kW unserved", "kW out")) for text in texts)
