"""The bars of one lane: a row and a place for the text of each, and their drawing."""

from typing import Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from selfheal.report import palette as p
from selfheal.report.charts.canvas import SMALL, text_width
from selfheal.report.lanes import Bar

MOST_ROWS = 4  # further bars overlap
TEXT_ROWS = 2  # a lane grows to so many rows to make room for text
PAD = 7  # between a bar and its text
DARK = (p.BLUE, p.GREEN, p.MUTED, p.VERMILION)  # that take white text


class Placed(NamedTuple):
    """Lengths are in points."""

    bar: Bar
    left: float
    right: float
    row: int = 0
    side: Literal["inside", "after", "before"] | None = None  # of its text, if there is room

    @property
    def reach(self) -> float:
        """How far it goes with its text after it, if that does not fit inside."""
        width = text_width(self.bar.text)
        fits = not width or width + 4 <= self.right - self.left
        return self.right if fits else self.right + width + 2 * PAD


def arrange(bars: list[Placed], width: float) -> list[Placed]:
    rows: list[list[Placed]] = [[] for _ in range(MOST_ROWS)]
    for each in bars:
        roomy = (
            i for i, row in enumerate(rows[:TEXT_ROWS]) if not row or row[-1].reach <= each.left
        )
        free = (i for i, row in enumerate(rows) if not row or row[-1].right <= each.left)
        row = next(roomy, next(free, MOST_ROWS - 1))
        rows[row].append(each._replace(row=row))
    return [each for row in rows for each in _with_text(row, width)]


def _with_text(row: list[Placed], end: float) -> list[Placed]:
    """Where a whole text does not fit, its first word may."""
    done, taken_to = [], 0.0
    for i, each in enumerate(row):
        next_left = row[i + 1].left if i + 1 < len(row) else end
        for text in filter(None, (each.bar.text, each.bar.text.partition(" ")[0])):
            width, bar = text_width(text), each.bar._replace(text=text)
            if width + 4 <= each.right - each.left and each.left >= taken_to:
                each = each._replace(bar=bar, side="inside")
            elif each.right + width + PAD + 2 <= next_left and each.right >= taken_to:
                each = each._replace(bar=bar, side="after")
                taken_to = each.right + width + PAD
            elif each.left - width - PAD - 2 >= taken_to:
                each = each._replace(bar=bar, side="before")
            if each.side:
                break
        taken_to = max(taken_to, each.right)
        done.append(each)
    return done


def draw_bars(axes: Axes, placed: list[Placed], colour: str, first_row: float) -> None:
    """Work is solid, waiting is pale, an instant is a diamond and a failure is a cross."""
    for manner, fill, edge in (
        ("active", to_rgba(colour), p.WHITE),
        ("passive", to_rgba(colour, 0.2), colour),
        ("failed", to_rgba(p.WHITE), p.VERMILION),
    ):
        spans = [each for each in placed if each.bar.manner == manner and each.right > each.left]
        boxes = [_box(each, first_row) for each in spans]
        axes.add_collection(PolyCollection(boxes, facecolors=[fill], edgecolors=edge, lw=0.7))
    failed = [each for each in placed if each.bar.manner == "failed"]
    instant = [each for each in placed if each.right == each.left and each.bar.manner != "failed"]
    for points, marker, ink, size in ((instant, "D", colour, 6), (failed, "X", p.VERMILION, 10)):
        xs, ys = [each.right for each in points], [first_row + each.row for each in points]
        axes.plot(xs, ys, marker, color=ink, mec=p.WHITE, mew=0.7, ms=size)
    for each in placed:
        if each.side is not None:
            x, align = {
                "inside": ((each.left + each.right) / 2, "center"),
                "after": (each.right + PAD, "left"),
                "before": (each.left - PAD, "right"),
            }[each.side]
            on_dark = each.side == "inside" and each.bar.manner == "active" and colour in DARK
            y, ink = first_row + each.row, p.WHITE if on_dark else p.INK
            axes.text(x, y, each.bar.text, ha=align, va="center_baseline", size=SMALL, color=ink)


def _box(bar: Placed, first_row: float) -> list[tuple[float, float]]:
    top, bottom = first_row + bar.row - 0.4, first_row + bar.row + 0.4
    return [(bar.left, top), (bar.right, top), (bar.right, bottom), (bar.left, bottom)]
