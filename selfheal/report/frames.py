"""The diagram's states in the compact form that static/frames.js reads."""

from collections.abc import Sequence
from itertools import groupby, zip_longest
from math import inf
from typing import Any

from selfheal.events.types import Solved
from selfheal.grid import Topology
from selfheal.powerflow.network import Network
from selfheal.report.diagram.styles import OFF_NORMAL, PENS, SYMBOLS, DiagramStyle

AnimationFrame = dict[str, Any]  # a step, a plan, or the present of a live run

_PENS = {name: i for i, name in enumerate(PENS)}
_SYMBOLS = {name: i for i, name in enumerate(SYMBOLS)}


def frame_tables(topology: Topology) -> dict[str, object]:
    """What the numbers in the frames refer to."""
    return {
        "pens": list(PENS),
        "symbols": [
            {"name": name, "state": symbol.state, "offNormal": name in OFF_NORMAL}
            for name, symbol in SYMBOLS.items()
        ],
        "ratings": [a if a < inf else None for a in Network(topology).max_a.tolist()],
    }


class Patcher:
    """Gives each list as a patch on the last of its name, so they must be read in that order."""

    def __init__(self) -> None:
        self._last: dict[str, Sequence[int | str]] = {}

    def of_style(self, style: DiagramStyle) -> AnimationFrame:
        return {
            "pens": self.patch("pens", [_PENS[name] for name in style.pens]),
            "symbols": self.patch("symbols", [_SYMBOLS[name] for name in style.symbols]),
        }

    def of_flow(self, flow: Solved) -> AnimationFrame:
        """In ten-thousandths of a pu and tenths of an ampere."""
        return {
            "voltages": self.patch("voltages", [round(v_pu * 1e4) for v_pu in flow.v_pu]),
            "currents": self.patch("currents", [round(a * 10) for a in flow.current_a]),
        }

    def patch(self, name: str, values: Sequence[int | str]) -> list[list[int | str]]:
        """Each stretch of changed values, after the index of its first. A list may grow."""
        last, self._last[name] = self._last.get(name), values
        if last is None:
            return [[0, *values]]
        changed = (i for i, (old, new) in enumerate(zip_longest(last, values)) if old != new)
        stretches = groupby(enumerate(changed), lambda pair: pair[1] - pair[0])
        indices = ([i for _, i in stretch] for _, stretch in stretches)
        return [[each[0], *values[each[0] : each[-1] + 1]] for each in indices]
