"""The diagram's states in the compact form that static/frames.js reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from selfheal.events.state import GridState
from selfheal.events.types import Solved
from selfheal.grid import Topology
from selfheal.report.diagram.description import PEN_NUMBERS, SYMBOL_NUMBERS
from selfheal.report.diagram.geometry import Mark
from selfheal.report.diagram.styles import DiagramStyle

AnimationFrame = dict[str, Any]  # a step, a plan, or the present of a live run
Patch = list[list[Any]]  # each stretch of changed values, after the index of its first


def moved_switches(before: GridState, now: GridState) -> frozenset[str]:
    """With a fuse that has blown on a further phase."""
    poles = set(before.intact) ^ set(now.intact)
    return (before.open_switches ^ now.open_switches).union(name for name, _ in poles)


def switch_marks(topology: Topology, marks: Sequence[Mark]) -> dict[str, int]:
    """The index of each switch's mark. A source's switch has none but that of its bus."""
    sources = topology.source_switch
    return {
        mark.name if mark.kind == "switch" else sources[mark.number]: i
        for i, mark in enumerate(marks)
        if mark.kind == "switch" or (mark.kind == "bus" and mark.number in sources)
    }


class Patcher:
    """Gives each list as a patch on the last of its name, so they must be read in that order."""

    def __init__(self, style: DiagramStyle) -> None:
        """`style` is the one that the page has drawn."""
        self._last: dict[str, NDArray[Any]] = {}
        self.of_style(style)

    def of_style(self, style: DiagramStyle) -> AnimationFrame:
        return {
            "pens": self.patch("pens", [*map(PEN_NUMBERS.__getitem__, style.pens)]),
            "symbols": self.patch("symbols", [*map(SYMBOL_NUMBERS.__getitem__, style.symbols)]),
            "feeds": self.patch("feeds", style.feeds),
        }

    def of_flow(self, flow: Solved) -> AnimationFrame:
        """In ten-thousandths of a pu and tenths of an ampere."""
        return {
            "voltages": self.patch("voltages", np.rint(np.multiply(flow.v_pu, 1e4)).astype(int)),
            "currents": self.patch(
                "currents", np.rint(np.multiply(flow.current_a, 10)).astype(int)
            ),
        }

    def patch(self, name: str, values: Sequence[int | str] | NDArray[np.int64]) -> Patch:
        """A list may grow."""
        now = np.asarray(values)
        last, self._last[name] = self._last.get(name, now[:0]), now
        is_changed = np.ones(len(now), bool)
        is_changed[: len(last)] = now[: len(last)] != last
        edges = np.flatnonzero(np.diff(is_changed, prepend=False, append=False)).reshape(-1, 2)
        return [[first, *now[first:stop].tolist()] for first, stop in edges.tolist()]
