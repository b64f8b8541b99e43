import subprocess
import sys
from io import BytesIO
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

import selfheal
from selfheal.report.diagram.symbols import PENS
from tests.report.runs import NAMES

# DejaVu Sans has no kanji, and matplotlib rightly tells whoever saves such a figure.
pytestmark = pytest.mark.filterwarnings("ignore:Glyph .* missing")


def texts(figure):
    return {each.get_text() for each in figure.findobj(mpl.text.Text)}


def assert_saves(figure):
    svg, png = BytesIO(), BytesIO()
    figure.savefig(svg, format="svg")
    figure.savefig(png, format="png", dpi=40)
    assert ElementTree.fromstring(svg.getvalue()).tag.endswith("svg")
    assert png.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["overview", "diagram", "timeline", "voltage", "front"])
def test_each_figure_of_a_run_saves_whatever_the_names(hostile, kind):
    assert_saves(selfheal.load_run(hostile).plot(kind))


def test_each_figure_of_a_campaign_saves_whatever_the_names(campaign, study):
    for kind in ("distributions", "diagram"):
        assert_saves(selfheal.load_campaign(campaign).plot(kind))
    for kind in ("indices", "buses", "diagram"):
        assert_saves(selfheal.load_campaign(study).plot(kind))


def test_a_dollar_in_a_name_is_no_formula(hostile):
    [label] = (
        selfheal.load_run(hostile)
        .plot("diagram")
        .findobj(lambda each: isinstance(each, mpl.text.Text) and each.get_text() == NAMES[3])
    )
    assert not label.get_parse_math()


def test_a_figure_shows_the_time_that_is_asked_for(paper):
    run = selfheal.load_run(paper)
    assert "ieee33 at 5 s: 3,715 kW unserved, 1.000 to 1.000 pu" in texts(
        run.plot("diagram", at_s=5)
    )
    assert {"8-21", "18-33", "closed tie"} <= texts(run.plot("diagram"))
    dots = run.plot("voltage", at_s=60).axes[0].lines[0].get_ydata()
    assert np.nanmin(dots) == run.summary.violations[0].value
    assert np.flatnonzero(np.isnan(dots)).tolist() == [29]  # bus 30 is de-energised


def test_no_casing_hides_a_tie(paper):
    wires = selfheal.load_run(paper).plot("diagram").axes[0].collections[0]
    widths = list(wires.get_linewidths())
    casings = [i for i, width in enumerate(widths) if width == PENS["casing"].width]
    assert len(casings) == 2
    assert max(casings) < widths.index(PENS["tie0"].width)


def test_the_front_marks_the_chosen_plan():
    result = selfheal.plan("ieee33", ["2-3"], engine="search")
    [chosen] = (line for line in result.plot().axes[0].lines if line.get_label() == "chosen")
    assert chosen.get_xydata().tolist() == [[4, pytest.approx(0.3378, abs=1e-4)]]
    assert "8-21, 18-33" in result._repr_html_()


def test_an_empty_front_says_why():
    result = selfheal.plan("ieee33", ["2-3"], engine="search", v_min_pu=1.05)
    assert "No plan is feasible" in texts(result.plot())
    assert "No plan is feasible: " in result._repr_html_()


def test_a_distribution_counts_the_runs(campaign):
    result = selfheal.load_campaign(campaign)
    unserved_kw = result.runs.query("variant == 'baseline'").unserved_kw
    xs, ys = result.plot().axes[1].lines[0].get_data()
    assert list(xs[1:-1]) == [0, 100]
    assert list(ys[1:-1]) == pytest.approx([100 * (unserved_kw == 0).mean(), 100])


def test_bad_arguments_are_explained(paper):
    run = selfheal.load_run(paper)
    with pytest.raises(selfheal.InputError, match="did you mean 'timeline'"):
        run.plot("timelines")
    with pytest.raises(selfheal.InputError, match="at_s"):
        run.plot(at_s=float("nan"))


def test_the_users_settings_neither_change_nor_matter(paper):
    page = selfheal.write_report(paper).read_bytes()
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black", "svg.fonttype": "path"}):
        before = dict(dict.items(mpl.rcParams))  # reading the backend by key would choose one
        assert selfheal.write_report(paper).read_bytes() == page
        selfheal.load_run(paper).plot("front")
        assert dict(dict.items(mpl.rcParams)) == before


@pytest.mark.slow
def test_pyplot_is_never_imported(paper):
    program = (
        "import sys, selfheal;"
        "selfheal.write_report(sys.argv[1]);"
        "assert selfheal.load_run(sys.argv[1]).plot('front')._repr_png_();"
        "assert not {'matplotlib.pyplot', 'pandas', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, paper], check=True)


@pytest.mark.parametrize("load_scale", [1, 50])
def test_a_check_shows_its_voltages_or_that_it_has_none(load_scale):
    result = selfheal.check("ieee33", load_scale=load_scale, loads="constant-power")
    dots = result.plot().axes[0].lines[0].get_ydata()
    assert np.isnan(dots).all() if result.v_min_pu is None else min(dots) == result.v_min_pu
    assert ("&lt;dd&gt;collapse" in result._repr_html_()) == (load_scale == 50)
