"""The one-line diagram as a figure."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import radians

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patheffects import withStroke

from selfheal.report import palette as p
from selfheal.report.charts.canvas import FONT_SIZE, Picture, add_axes, new_figure, text_width
from selfheal.report.diagram.description import thin_branches
from selfheal.report.diagram.label_placement import labels_of
from selfheal.report.diagram.layout import WIDTH, Polyline
from selfheal.report.diagram.styles import Drawing, LegendEntry
from selfheal.report.diagram.symbols import OFF_NORMAL, PENS, SYMBOLS, is_large, prominence

ENTRY_HEIGHT, ENTRY_WIDTH, EDGE = 26, 43, 24
CAPTION_HEIGHT = 28
CROWDED_PITCH = 7  # below this, plain symbols would hide the wires
THIN = 0.5  # of a pen's width, for fewer than three phases


def diagram_figure(drawing: Drawing, caption: str, room_below: float = 0) -> Picture:
    geometry, _, legend = drawing
    height = (
        CAPTION_HEIGHT + geometry.layout.height + _legend_places(legend)[-1].imag + ENTRY_HEIGHT
    )
    figure = new_figure(WIDTH, height + room_below)
    axes = add_axes(figure, 0, 0, WIDTH, height)
    axes.set(xlim=(0, WIDTH), ylim=(height - CAPTION_HEIGHT, -CAPTION_HEIGHT))
    axes.set_axis_off()
    axes.text(EDGE, -6, caption, fontweight="bold", fontsize=FONT_SIZE + 2)
    _draw_grid(axes, drawing)
    _draw_labels(axes, drawing)
    for entry, place in zip(legend, _legend_places(legend), strict=True):
        at = place + complex(14, geometry.layout.height)
        _draw_wires(axes, [(entry.pen, (at - 14, at + 14), 1)] if entry.pen else [], 1)
        _draw_symbol(axes, entry.symbol or "none", [(at, 0)], 0.85)
        axes.text(
            at.real + (20 if entry.pen else 14), at.imag, entry.text, va="center", color=p.MUTED
        )
    return figure


def _draw_grid(axes: Axes, drawing: Drawing) -> None:
    geometry, style, _ = drawing
    thin, scale = set(thin_branches(geometry.case)), geometry.scale
    wires = (
        (pen, wire.path, THIN if wire.is_on_branch and wire.number in thin else 1)
        for pen, wire in zip(style.pens, geometry.wires, strict=True)
        if geometry.shows(wire)
    )
    _draw_wires(axes, wires, scale)
    places: dict[str, list[tuple[complex, float]]] = defaultdict(list)
    for symbol, mark in zip(style.symbols, geometry.marks, strict=True):
        if geometry.shows(mark):
            places[symbol].append((mark.at + mark.aside, mark.angle_deg))
    if fold := geometry.fold:
        links = (ends for ends in geometry.case.topology.ends if not fold.drawn.isdisjoint(ends))
        stubs = sorted(set[int]().union(*links) - fold.drawn)
        places["folded"] = [(geometry.layout.buses[bus], 0) for bus in stubs]
    for symbol, each in places.items():
        if geometry.layout.pitch >= CROWDED_PITCH or prominence(symbol) != "plain":
            _draw_symbol(axes, symbol, each, (scale + 1) / 2 if is_large(symbol) else scale)


def _legend_places(legend: Sequence[LegendEntry]) -> list[complex]:
    places, at = [], complex(EDGE, 0)
    for entry in legend:
        width = ENTRY_WIDTH + 12 * bool(entry.pen) + text_width(entry.text)
        if at.real + width > WIDTH:
            at = complex(EDGE, at.imag + ENTRY_HEIGHT)
        places.append(at)
        at += width
    return places


def _draw_wires(axes: Axes, wires: Iterable[tuple[str, Polyline, float]], scale: float) -> None:
    """In their order, as a casing must lie over what its tie crosses and under the tie."""
    if drawn := [
        (PENS[name]._replace(width=share * PENS[name].width), path)
        for name, path, share in wires
        if name != "none"
    ]:
        lines = LineCollection(
            [[(z.real, z.imag) for z in path] for _, path in drawn],
            colors=[pen.colour for pen, _ in drawn],
            linewidths=[pen.width * scale**0.5 for pen, _ in drawn],
            linestyles=[(0, [dash / pen.width for dash in pen.dashes] or None) for pen, _ in drawn],
            snap=False,
            zorder=1,
        )
        axes.add_collection(lines)


def _draw_symbol(axes: Axes, name: str, places: list[tuple[complex, float]], scale: float) -> None:
    for shape in SYMBOLS[name].shapes:
        points = np.array(shape.points) * scale
        turned = (at + points * np.exp(1j * radians(angle)) for at, angle in places)
        axes.add_collection(
            PolyCollection(
                [np.column_stack([z.real, z.imag]) for z in turned],
                closed=shape.fill is not None,
                facecolors=shape.fill or "none",
                edgecolors=shape.stroke,
                linewidths=shape.width * scale,
                snap=False,
                zorder=3 if name in (*OFF_NORMAL, "fault") else 2,
            )
        )


def _draw_labels(axes: Axes, drawing: Drawing) -> None:
    for text, at, is_bus in labels_of(drawing.geometry, drawing.style.symbols):
        axes.text(
            at.real,
            at.imag,
            text,
            ha="center",
            va="center_baseline",
            fontsize=drawing.geometry.font_size,
            color=p.MUTED if is_bus else p.INK,
            fontweight="normal" if is_bus else "bold",
            path_effects=[] if is_bus else [withStroke(linewidth=3, foreground=p.WHITE)],
            zorder=4,
        )
