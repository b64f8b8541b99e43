"""The frames that a run's page steps through: one for each step, and one for each plan."""

from collections.abc import Iterable, Iterator

from selfheal.grid.units import Units
from selfheal.report.diagram.styles import Scene
from selfheal.report.diagram.tooltips import of_level
from selfheal.report.formatting import counted, number
from selfheal.report.frames import AnimationFrame, Patcher, moved_switches, switch_marks
from selfheal.report.island_tables import stage_changes
from selfheal.report.run_view import RunView
from selfheal.report.steps import PlanningRound, RunStep
from selfheal.results.islands import level_at, unit_levels

MOST_VALUES = 600_000  # changed voltages and currents, which bounds the size of the page
VALUES_PER_TEXT = 10  # that take as much room as what a unit is doing


class FrameEncoder:
    """Encodes each frame as a patch on the last, so the script must read them in that order."""

    def __init__(self, view: RunView, drawn: Scene) -> None:
        """`drawn` is the scene that the first frame is a patch on."""
        self._view, self._patcher = view, Patcher(view.styler.style(drawn))
        case, marks = view.run.scenario.case, view.geometry.marks
        self._marks = switch_marks(case.topology, marks)
        self._levels = unit_levels(case, view.run.events)
        self.units = [case.topology.derived(Units).by_name[name] for name in self._levels]
        self._scene = drawn
        self._last_step: RunStep | None = None
        self._values = 0
        self.values_end_s: float | None = None  # from when voltages and currents are left out

    def of_step(self, step: RunStep) -> AnimationFrame:
        last, self._last_step = self._last_step, step
        lines = [(line.lane, line.text) for line in step.lines]
        frame = self._frame(self._view.excerpt.clock(step.t_s), step.status, lines, step.scene)
        if last:
            frame |= self._moved(moved_switches(last.scene.grid, step.scene.grid))
        return frame | self._flow(step, last) | self._units(step.t_s)

    def of_plans(self, planned: PlanningRound) -> Iterator[AnimationFrame]:
        for i, (plan, scene) in enumerate(zip(planned.result.front, planned.scenes, strict=True)):
            operations = {"close": plan.close, "open": plan.open}
            chosen = "chosen" if i == planned.result.selected else "not chosen"
            lines = [("plan", f"made at {self._view.excerpt.clock(planned.t_s)}, {chosen}")]
            lines += [(op, ", ".join(names)) for op, names in operations.items() if names]
            for island in plan.islands:
                for stage, change in stage_changes(island):
                    when = self._view.excerpt.clock(round(stage.from_s))
                    lines.append(("island", f"of {island.unit}, from {when}: {change}"))
            status = f"{number(plan.unserved_kw)} kW unserved"
            status += " on average; the first stage is drawn" * bool(plan.islands)
            frame = self._frame(counted(plan.operations, "operation"), status, lines, scene)
            yield frame | self._moved((*plan.close, *plan.open))

    def _moved(self, switches: Iterable[str]) -> AnimationFrame:
        """Another controller's plan may name what is no switch."""
        marks = sorted(self._marks[name] for name in switches if name in self._marks)
        return {"moved": marks} if marks else {}

    def _frame(self, title: str, status: str, lines: object, scene: Scene) -> AnimationFrame:
        frame = {"title": title, "status": status, "lines": lines}
        if scene != self._scene:
            self._scene = scene
            frame |= self._patcher.of_style(self._view.styler.style(scene))
        return frame

    def _flow(self, step: RunStep, last: RunStep | None) -> AnimationFrame:
        if self._values > MOST_VALUES and self.values_end_s is None:
            self.values_end_s = step.t_s
        if step.flow is None or self.values_end_s is not None:
            return {}
        if last and last.flow is step.flow:
            return {"voltages": [], "currents": []}
        patches = self._patcher.of_flow(step.flow)
        self._values += sum(len(stretch) for patch in patches.values() for stretch in patch)
        return patches

    def _units(self, t_s: float) -> AnimationFrame:
        """What each of `units` is doing, in words."""
        if not self.units or self.values_end_s is not None:
            return {}
        texts = [of_level(unit, level_at(self._levels[unit.name], t_s)) for unit in self.units]
        patch = self._patcher.patch("units", texts)
        self._values += VALUES_PER_TEXT * sum(map(len, patch))
        return {"units": patch}
