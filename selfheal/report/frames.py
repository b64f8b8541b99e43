"""The steps and plans of a run as the page's script reads them: each as a patch on the last."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from selfheal.report.diagram.looks import Scene
from selfheal.report.diagram.symbols import PENS, SYMBOLS
from selfheal.report.fronts import Front
from selfheal.report.run_view import RunView
from selfheal.report.steps import Step
from selfheal.report.words import clock, counted, figure

MOST_VALUES = 300_000  # changed voltages and currents, which bounds the size of the page

Frame = dict[str, Any]

_PENS = {name: i for i, name in enumerate(PENS)}
_SYMBOLS = {name: i for i, name in enumerate(SYMBOLS)}


class Film:
    """Makes frames in the order in which the script must read them."""

    def __init__(self, view: RunView) -> None:
        self._view = view
        self._last: dict[str, Sequence[int]] = {}
        self._scene: Scene | None = None
        self._values = 0
        self.values_end_s: float | None = None  # from when voltages and currents are left out

    def of_steps(self, x_of: Callable[[float], float]) -> list[Frame]:
        return [self._of_step(step, x_of(step.t_s)) for step in self._view.steps]

    def of_plans(self, front: Front) -> list[Frame]:
        frames = []
        for i, (plan, scene) in enumerate(zip(front.result.front, front.scenes, strict=True)):
            moves = {"close": plan.close, "open": plan.open}
            chosen = "chosen" if i == front.result.selected else "not chosen"
            lines = [("plan", f"made at {clock(front.t_s)}, {chosen}")]
            lines += [(move, ", ".join(names)) for move, names in moves.items() if names]
            frames.append(
                {
                    "title": counted(plan.operations, "operation"),
                    "status": f"{figure(plan.unserved_kw)} kW dark",
                    "lines": lines,
                    **self._look(scene),
                }
            )
        return frames

    def _of_step(self, step: Step, x: float) -> Frame:
        return {
            "title": clock(step.t_s),
            "status": step.status,
            "lines": [(line.lane, line.text) for line in step.lines],
            "x": round(x, 1),
            **self._look(step.scene),
            **self._flow(step),
        }

    def _look(self, scene: Scene) -> Frame:
        if scene == self._scene:
            return {}
        self._scene, look = scene, self._view.look(scene)
        return {
            "pens": self._patch("pens", [_PENS[name] for name in look.pens]),
            "symbols": self._patch("symbols", [_SYMBOLS[name] for name in look.symbols]),
        }

    def _flow(self, step: Step) -> Frame:
        """In ten-thousandths of a pu and tenths of an ampere."""
        if self._values > MOST_VALUES and self.values_end_s is None:
            self.values_end_s = step.t_s
        if step.flow is None or self.values_end_s is not None:
            return {}
        voltages = self._patch("voltages", [round(v_pu * 1e4) for v_pu in step.flow.v_pu])
        currents = self._patch("currents", [round(a * 10) for a in step.flow.current_a])
        self._values += sum(map(len, voltages + currents))
        return {"voltages": voltages, "currents": currents}

    def _patch(self, name: str, values: Sequence[int]) -> list[list[int]]:
        """Each stretch of changed values, after the index of its first."""
        last, self._last[name] = self._last.get(name), values
        if last is None:
            return [[0, *values]]
        changed = (i for i, (old, new) in enumerate(zip(last, values, strict=True)) if old != new)
        stretches = groupby(enumerate(changed), lambda pair: pair[1] - pair[0])
        indices = ([i for _, i in stretch] for _, stretch in stretches)
        return [[each[0], *values[each[0] : each[-1] + 1]] for each in indices]
