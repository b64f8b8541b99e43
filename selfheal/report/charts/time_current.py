"""The time-current curves of a chain of devices, on logarithmic axes."""

from collections.abc import Iterator, Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from selfheal.relaying.curves import Relay, Relays
from selfheal.report import palette as p
from selfheal.report.charts.canvas import (
    DASHES,
    HALF,
    NARROW,
    SMALL,
    Picture,
    add_axes,
    legend_on_top,
    legend_room,
    new_figure,
)
from selfheal.report.formatting import shortened, tick_number
from selfheal.studies.protection.tables import TriedFault

POINTS = 90
LONGEST_S = 300
MARKERS = "osD^vPX*"
ELEMENTS = ("phase", "phase, first shot", "ground", "ground, first shot")  # in the order of DASHES


class Chain(NamedTuple):
    """A zone's device and those upstream of it, over all the states in which they are so."""

    devices: tuple[str, ...]
    least_a: float
    greatest_a: float  # infinite if it has no bound
    tightest: TriedFault | None


def has_curve(relay: Relay) -> bool:
    return bool(relay.slow or relay.fast or relay.ground_slow or any(relay.instantaneous))


def time_current_chart(relays: Relays, chain: Chain, narrow: bool = False) -> Picture:
    """The first device's clearing times, and the others' time-outs: the gap is the margin.

    Currents are at the first device's voltage.
    """
    drawn = [name for name in chain.devices if has_curve(relays[name])]
    turns = {name: _kv(relays, name) / _kv(relays, chain.devices[0]) for name in drawn}
    starts_a = [a * turns[name] for name in drawn for a in _pickups_a(relays[name])]
    known_a = [a for a in (*starts_a, chain.least_a, chain.greatest_a) if 1 < a < inf] or [100.0]
    low_a, high_a = min(known_a) / 1.5, max(known_a) * (2 if chain.greatest_a < inf else 10)
    # Each pick-up has a point on either side, so that a step is upright.
    edges_a = [a * side for a in starts_a for side in (1, 1.0001, 1.03) if a > low_a]
    currents_a = np.union1d(np.geomspace(low_a, high_a, POINTS), edges_a)
    curves = {
        name: dict(_curves(relays[name], currents_a / turns[name], name == chain.devices[0]))
        for name in drawn
    }
    kinds = sorted({kind for own in curves.values() for kind in own})
    kinds = kinds if len(kinds) > 1 else []
    width = NARROW if narrow else HALF
    labels = [shortened(name, 18 if narrow else 30) for name in drawn]
    labels += [*(ELEMENTS[kind] for kind in kinds), "faults in the zone"]
    top, height = legend_room(labels, width), 230 if narrow else 270
    picture = new_figure(width, top + height + 48)
    axes = add_axes(picture, 58, top, width - 74, height)
    axes.set(xscale="log", yscale="log", xlim=(low_a, high_a))

    handles: list[Artist] = []
    for i, own in enumerate(curves.values()):
        style = {"color": p.SERIES[i % len(p.SERIES)], "marker": MARKERS[i % len(MARKERS)]}
        for kind, times_s in own.items():
            every = (0.05 + 0.04 * i, 0.22)
            axes.plot(currents_a, times_s, ms=4.5, markevery=every, dashes=DASHES[kind])[0].set(
                lw=1.6, **style
            )
        handles.append(Line2D([], [], lw=1.6, ms=4.5))
        handles[-1].set(**style)
    handles += [Line2D([], [], color=p.MUTED, lw=1.6, dashes=DASHES[kind]) for kind in kinds]
    handles.append(Patch(facecolor=p.PALE, edgecolor=p.GREY))
    span_a = max(min(chain.least_a, high_a), low_a), min(chain.greatest_a, high_a)
    axes.axvspan(*span_a, facecolor=p.PALE, edgecolor=p.GREY, alpha=0.7, zorder=0)
    shortest_s = min(
        (t for own in curves.values() for ts in own.values() for t in ts if t > 0), default=1
    )
    axes.set_ylim(min(shortest_s / 2, 0.1), LONGEST_S)
    if chain.tightest:
        _mark_margin(axes, chain.tightest)
    _label(axes, _kv(relays, chain.devices[0]), high_a / low_a > (30 if narrow else 300))
    legend_on_top(picture, handles, labels)
    return picture


def _curves(
    relay: Relay, currents_a: Sequence[float] | np.ndarray, clears: bool
) -> Iterator[tuple[int, list[float]]]:
    """By the place in ELEMENTS. A first shot is drawn only where it differs from the last."""
    for is_ground in (False, True):
        last, first = (
            [_seconds(relay, shot, float(a), is_ground, clears) for a in currents_a]
            for shot in (relay.shots - 1, 0)
        )
        if min(last) < inf:
            yield 2 * is_ground, _for_drawing(last)
        if first != last:
            yield 2 * is_ground + 1, _for_drawing(first)


def _seconds(relay: Relay, shot: int, current_a: float, is_ground: bool, clears: bool) -> float:
    response = relay.operation(shot, *((0, current_a) if is_ground else (current_a, 0)))
    return response.seconds + response.interrupting_s * clears


def _for_drawing(times_s: list[float]) -> list[float]:
    """A curve rises out of the chart at its pick-up, and is not drawn below that."""
    beyond_s = 2 * LONGEST_S
    following = (*times_s[1:], inf)
    return [
        min(own, beyond_s) if min(own, after) < inf else nan
        for own, after in zip(times_s, following, strict=True)
    ]


def _pickups_a(relay: Relay) -> list[float]:
    elements = (relay.slow, relay.fast, relay.ground_slow, relay.ground_fast, *relay.instantaneous)
    return [each.least_a for each in elements if each]


def _kv(relays: Relays, name: str) -> float:
    topology = relays.topology
    switch = topology.switches[name]
    bus = switch.device.from_bus if switch.device else switch.ends[0]
    return topology.case.buses[topology.bus_index[bus]].kv


def _mark_margin(axes: Axes, fault: TriedFault) -> None:
    if not (fault.current_a and fault.own_s and fault.backup_timeout_s):
        return
    ends_s = fault.own_s, fault.backup_timeout_s
    axes.plot([fault.current_a] * 2, ends_s, "_-", color=p.INK, lw=1.6, ms=9, zorder=4)
    low_a, high_a = axes.get_xlim()
    is_right = fault.current_a**2 > low_a * high_a
    axes.annotate(
        f"margin {fault.margin_s:.3f} s",
        (fault.current_a, min(max(ends_s), LONGEST_S / 3)),
        (0.97 if is_right else 0.6, 0.94),
        textcoords="axes fraction",
        ha="right",
        fontsize=SMALL,
        arrowprops={"arrowstyle": "-", "color": p.MUTED, "lw": 0.7},
    )


def _label(axes: Axes, kv: float, is_crowded: bool) -> None:
    axes.set(xlabel=f"Current at {kv:g} kV, A", ylabel="Time, s")
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if is_crowded else (1, 2, 5), numticks=30))
    axes.yaxis.set_major_locator(LogLocator(numticks=12))
    axes.grid(axis="x")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(tick_number)
        axis.set_minor_formatter(NullFormatter())
