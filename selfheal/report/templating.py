"""The templates, in which every value is escaped unless it is our own markup."""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from selfheal.report import words
from selfheal.report.diagram import layout, symbols, tips


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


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
        clock=words.clock,
        counted=words.counted,
        figure=words.figure,
        interval=words.interval,
        span=words.span,
        spaced=lambda name: name.replace("_", " "),
        fixed=lambda value, decimals: "" if value is None else f"{value:,.{decimals}f}",
        points=_points,
    )
    environment.globals.update(static=_static, symbols=symbols, tips=tips, WIDTH=layout.WIDTH)
    return environment


def _static(name: str) -> Markup:
    return Markup(files("selfheal.report").joinpath("static", name).read_text(encoding="utf-8"))


def _points(points: Iterable[complex]) -> str:
    return " ".join(f"{round(z.real, 1):g},{round(z.imag, 1):g}" for z in points)
