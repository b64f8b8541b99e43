"""Figures in one style, made without pyplot, and their SVG for the page."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from io import BytesIO, StringIO
from math import ceil
from typing import Any, NamedTuple, TypeVar

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager, get_font
from matplotlib.textpath import text_to_path

from selfheal.report import palette as p

FONT_SIZE, SMALL = 12.5, 11.5  # sizes are in points, each of which is a pixel of the page
LEAST_TEXT = 11  # on the screen
NARROW, HALF, FULL = 336, 530, 1080  # widths on the page; the first fits a phone of 360 px
LEGEND_ROW = 18
DASHES = ((), (5, 1.5), (1.2, 1.2), (5, 1.5, 1.2, 1.5))  # so that colour is not the only sign

Drawn = TypeVar("Drawn")


class Picture(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=72)
        return image.getvalue()


class Svg(NamedTuple):
    """A figure for the page. Its text is text."""

    width: float
    height: float
    least_width: int  # at which its smallest text can be read
    body: Markup


@contextmanager
def styled() -> Iterator[None]:
    """Our style for the figures made inside. The user's own settings are as before afterwards."""
    with mpl.rc_context(_style()):
        yield


def text_width(text: str) -> float:
    """How wide a small text is in DejaVu Sans, the widest of the fonts that a browser may take."""
    return SMALL * sum(map(_advance, text))


@cache
def _advance(character: str) -> float:
    """In ems. A letter that the font lacks, as a kanji, is taken to be square."""
    font = FontProperties(family=["DejaVu Sans"], style="normal", weight="normal", size=1)
    if not get_font(fontManager.findfont(font)).get_char_index(ord(character)):
        return 1
    measure = text_to_path.get_text_width_height_descent
    return measure(f"|{character}|", font, False)[0] - measure("||", font, False)[0]


def both_widths(draw: Callable[..., Drawn], *arguments: object) -> tuple[Drawn, Drawn]:
    """A chart for a laptop and for a phone. The page shows the one that suits its room."""
    return draw(*arguments), draw(*arguments, narrow=True)


def new_figure(width: float, height: float) -> Picture:
    return Picture(figsize=(width / 72, height / 72), dpi=144)


def add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes placed in points from the top left: automatic layout would draw everything twice."""
    whole_x, whole_y = figure.get_size_inches() * 72
    box = (left / whole_x, 1 - (top + height) / whole_y, width / whole_x, height / whole_y)
    return figure.add_axes(box)


def panel(narrow: bool = False) -> Axes:
    """One chart, with room for a legend above it."""
    if narrow:
        return add_axes(new_figure(NARROW, 286), 60, 46, NARROW - 70, 194)
    return add_axes(new_figure(HALF, 270), 64, 30, HALF - 80, 194)


def legend_above(axes: Axes) -> None:
    """For a few short labels: one row, or two in a narrow figure."""
    axes.legend(ncols=2 if is_narrow(axes) else 4, loc="lower left", bbox_to_anchor=(0, 1.02))


def legend_room(labels: Sequence[str], width: float) -> float:
    """The height to leave at the top of a figure for `legend_on_top`."""
    lines = len(labels) + sum(label.count("\n") for label in labels)
    return 14 + LEGEND_ROW * ceil(lines / _legend_columns(labels, width))


def legend_on_top(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """For any number of labels, in as many columns as fit."""
    if labels:
        width = figure.get_figwidth() * 72
        # The space keeps a name that starts with an underscore, which matplotlib would leave out.
        spaced = [re.sub("^_", " _", label) for label in labels]
        style: dict[str, Any] = {"loc": "upper center", "handlelength": 2.4, "fontsize": SMALL}
        figure.legend(handles[: len(labels)], spaced, ncols=_legend_columns(labels, width), **style)


def _legend_columns(labels: Sequence[str], width: float) -> int:
    return max(int(width // (max(map(text_width, labels), default=0) + 4.6 * SMALL)), 1)


def is_narrow(axes: Axes) -> bool:
    return round(figure_of(axes).get_figwidth() * 72) <= NARROW


def figure_of(axes: Axes) -> Picture:
    assert isinstance(axes.figure, Picture)
    return axes.figure


def place(axes: Axes, x: float, y: float) -> complex:
    """Where a point of a chart is in its SVG, for the page to draw on."""
    figure = figure_of(axes)
    across, up = axes.transData.transform((x, y)) * 72 / figure.dpi
    return complex(across, figure.get_figheight() * 72 - up)


def to_svg(figure: Figure) -> Svg:
    text, (width, height) = StringIO(), (figure.get_size_inches() * 72).round(1).tolist()
    # A clip or a hatch in a hidden drawing does not work, so the two widths must share no id.
    with styled(), mpl.rc_context({"svg.hashsalt": str(width)}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(text, format="svg", transparent=True)
    body = text.getvalue().partition("</defs>")[2]
    body = re.sub(r'<g id="[\w.]+_\d+"', "<g", body)  # every figure has the same ones
    body = re.sub(r"\n\s*", " ", body)
    body = re.sub(r' d="[^"<>]*"', lambda d: re.sub(r"(\.\d\d)\d+", r"\1", d[0]), body)
    body = re.sub(r"<text [^<>]*>", lambda tag: _lean(tag[0]), body)
    sizes = re.findall(r'<text style="[^"<>]*?([\d.]+)px', body)
    smallest = min(map(float, sizes), default=SMALL)
    least_width = ceil(width * LEAST_TEXT / smallest)
    return Svg(width, height, least_width, Markup(body.removesuffix("</svg> ")))


def _lean(tag: str) -> str:
    """A text's tag without its font, which the page sets, or a turn by no angle."""
    tag = re.sub(r' transform="rotate\(-?0 [^"]*"|; font-family: [^;"]*', "", tag)
    return re.sub(r"(\.\d\d)\d+", r"\1", tag)


@cache
def _style() -> dict[Any, Any]:
    installed = {font.name for font in fontManager.ttflist}
    fonts = [name for name in ("Arial", "Liberation Sans") if name in installed][:1]
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if "." in key}
    return defaults | {
        "font.family": [*fonts, "DejaVu Sans"],
        "font.size": FONT_SIZE,
        "text.color": p.INK,
        "text.parse_math": False,  # a name may hold a $
        "svg.fonttype": "none",
        "svg.hashsalt": "selfheal",
        "axes.edgecolor": p.GREY,
        "axes.labelpad": 6,
        "axes.labelcolor": p.INK,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "axes.grid": True,
        "axes.grid.axis": "y",
        "grid.color": p.PALE,
        "xtick.color": p.GREY,
        "ytick.color": p.GREY,
        "xtick.labelcolor": p.MUTED,
        "ytick.labelcolor": p.MUTED,
        "legend.frameon": False,
        "legend.borderaxespad": 0,
        "legend.borderpad": 0,
        "legend.handlelength": 1.4,
        "legend.handletextpad": 0.5,
        "legend.columnspacing": 1.3,
    }
