"""The voltage profile, bus by bus, with its limits."""

from collections.abc import Iterable, Sequence
from math import isnan

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfheal.powerflow.limits import Limits
from selfheal.report import palette as p
from selfheal.report.charts.canvas import legend_above, panel
from selfheal.report.words import shortened

Voltages = Sequence[float] | None  # in pu by bus, zero where dark; None with no solution


def draw_limits(axes: Axes, limits: Limits, voltages_pu: Iterable[float]) -> None:
    """Draws both limits, and scales the axis to hold the voltages and any limit near them."""
    seen = [v for v in voltages_pu if not isnan(v)] or [1]
    low = min(*seen, max(limits.v_min_pu, min(seen) - 0.25))
    high = max(*seen, min(limits.v_max_pu, max(seen) + 0.25))
    for limit_pu, label in ((limits.v_min_pu, "limits"), (limits.v_max_pu, None)):
        axes.axhline(limit_pu, color=p.VERMILION, lw=1.1, dashes=(5, 3), label=label)
    axes.set_ylim(low - 0.09 * (high - low), high + 0.09 * (high - low))


def dot_size(buses: int) -> float:
    return float(np.clip(38 / buses**0.5, 2.4, 6.5))


def voltage_profile(
    buses: Sequence[str], limits: Limits, now: Voltages, run: Sequence[Voltages] = ()
) -> Axes:
    """`run` has every state of a run, the normal one first."""
    axes, xs = panel(), np.arange(len(buses))
    lowest = highest = _live(now, len(buses))
    axes.plot(
        xs, lowest, "o", color=p.BLUE, ms=dot_size(len(buses)), mew=0, zorder=3, label="live bus"
    )
    for state in run:
        v_pu = _live(state, len(buses))
        lowest, highest = np.fmin(lowest, v_pu), np.fmax(highest, v_pu)
    if run:
        edges = np.arange(len(buses) + 1).repeat(2)[1:-1] - 0.5
        axes.plot(edges, _live(run[0], len(buses)).repeat(2), color=p.MUTED, lw=1, label="normal")
        band = lowest.repeat(2), highest.repeat(2)
        axes.fill_between(edges, *band, color=p.PALE, lw=0, label="range in the run")
    draw_limits(axes, limits, [*lowest, *highest])
    names = [shortened(name, 12) for name in buses]
    ticks = xs[:: len(buses) // min(17, 55 // (max(map(len, names)) + 1)) + 1]
    axes.set_xticks(ticks, [names[i] for i in ticks])
    axes.set(xlim=(-1, len(buses)), xlabel="Bus", ylabel="Voltage, pu")
    axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    legend_above(axes)
    return axes


def _live(voltages: Voltages, buses: int) -> np.ndarray:
    v_pu = np.zeros(buses) if voltages is None else np.array(voltages, float)
    return np.where(v_pu > 0, v_pu, np.nan)
