"""Whole pages: saved in a result's folder, or shown in a notebook."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup, escape

from selfheal.report.charts.canvas import styled, to_svg
from selfheal.report.diagram import layout, symbols
from selfheal.report.diagram.description import describe
from selfheal.report.formatting import clock, counted, duration, interval, number
from selfheal.report.island_tables import means_note, stages_table
from selfheal.report.run_page import run_values
from selfheal.runner.folder import Run

if TYPE_CHECKING:
    from selfheal.campaign.folder import ReliabilityStudy, StressCampaign


def show_page(result: Run | StressCampaign | ReliabilityStudy) -> str:
    """A result's page, as HTML for a notebook's cell."""
    return framed(page_of(result))


@styled()
def page_of(result: Run | StressCampaign | ReliabilityStudy) -> str:
    """A result's page: one HTML document, which loads nothing else."""
    if isinstance(result, Run):
        return render("run.html", **run_values(result))
    # Imported late, as the campaign package would slow every saved run.
    from selfheal.campaign.folder import StressCampaign
    from selfheal.report.reliability_page import reliability_values
    from selfheal.report.stress_page import stress_values

    if isinstance(result, StressCampaign):
        return render("stress.html", **stress_values(result))
    return render("reliability.html", **reliability_values(result))


def render(template: str, **values: object) -> str:
    """Fills a template. Every value is escaped unless it is our own markup."""
    return _environment().get_template(template).render(values)


def render_text(source: str, **values: object) -> str:
    """Likewise another package's template, which may extend ours or import from them."""
    return _compiled(source).render(values)


@cache
def _compiled(source: str) -> Template:
    return _environment().from_string(source)


def framed(page: str, height: int = 900) -> str:
    """A whole page inside a notebook, whose styles and scripts it must not touch."""
    frame = Markup(
        '<div><iframe sandbox="allow-scripts" title="selfheal report" srcdoc="{}" '
        'style="width:100%;height:{}px;border:0"></iframe></div>'
    )
    return str(frame.format(page, height))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("selfheal.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        {each.__name__: each for each in (clock, counted, duration, interval, number, to_svg)},
        spaced=lambda name: name.replace("_", " "),
        fixed=lambda value, decimals: "" if value is None else f"{value:z,.{decimals}f}",
        points=_points,
        names=_names,
        code=lambda text: Markup(re.sub(r"`(\w+)`", r"<code>\1</code>", str(escape(text)))),
    )
    environment.globals.update(
        static=_static, symbols=symbols, describe=describe, WIDTH=layout.WIDTH
    )
    environment.globals.update(means_note=means_note, stages_table=stages_table)
    return environment


def _static(name: str) -> Markup:
    return Markup(files("selfheal.report").joinpath("static", name).read_text(encoding="utf-8"))


def _names(names: Iterable[str]) -> Markup:
    """A list whose lines break between the names. page.js sees to those without a space."""
    whole = Markup('<bdi class="name">{}</bdi>')
    names = list(names)
    items = [f"{name}," for name in names[:-1]] + names[-1:]
    return Markup(" ").join(whole.format(item) if " " in item else item for item in items)


def _points(points: Iterable[complex]) -> str:
    return " ".join(f"{round(z.real, 1):g},{round(z.imag, 1):g}" for z in points)
