"""What is drawn of a run step by step, for its page and its figures alike."""

from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from selfheal.events.state import GridState
from selfheal.events.types import Solved
from selfheal.grid.distances import coordinates
from selfheal.powerflow.results import Floats
from selfheal.report.charts.panels import voltage_profile
from selfheal.report.diagram.folding import MOST_UNFOLDED, Fold, fold_around
from selfheal.report.diagram.geometry import DiagramGeometry, geometry_of
from selfheal.report.diagram.styles import Scene, Styler, changing_buses, unit_colours
from selfheal.report.excerpt import Excerpt
from selfheal.report.steps import RunStep, planning_rounds, steps_of

MOST_ROUNDS = 12  # on the page; each takes a chart


class RunView:
    """All that is drawn step by step. The diagram is laid out when it is first needed."""

    def __init__(self, excerpt: Excerpt, can_unfold: bool = False) -> None:
        """A figure cannot unfold, so it folds only a schematic, which has no room for all."""
        self.excerpt, self.run, self._can_unfold = excerpt, excerpt.run, can_unfold
        self.steps = steps_of(excerpt)
        self.rounds = planning_rounds(excerpt, self.steps)
        self._planned = [scene for each in self.rounds[:MOST_ROUNDS] for scene in each.scenes]

    @cached_property
    def geometry(self) -> DiagramGeometry:
        case, scenes = self.run.scenario.case, {step.scene for step in self.steps}
        faults = {fault for scene in scenes for fault in scene.grid.faults}
        violations = {each for scene in scenes for each in scene.violations}
        violating = [case.topology.bus_index[name] for kind, name in violations if kind == "bus"]
        return geometry_of(case, faults, violating, self.fold)

    @cached_property
    def styler(self) -> Styler:
        topology = self.run.scenario.case.topology
        return Styler(self.geometry, unit_colours(topology, self.run.summary.units))

    @cached_property
    def fold(self) -> Fold | None:
        """Of a large grid, the feeders that look the same in every step and plan are folded."""
        topology = self.run.scenario.case.topology
        if len(topology.hops) <= MOST_UNFOLDED:
            return None
        if not self._can_unfold and coordinates(topology) is not None:
            return None
        inherited = self.steps[0].scene.violations
        scenes = [Scene(GridState(topology.normal), inherited), *(s.scene for s in self.steps)]
        scenes += (Scene(each.grid, inherited) for each in self._planned)
        return fold_around(topology, changing_buses(topology, dict.fromkeys(scenes)))

    @cached_property
    def buses(self) -> list[int]:
        """Those of the voltage profile."""
        fold = self.fold if self._can_unfold else None
        return sorted(fold.drawn if fold else range(len(self.run.scenario.case.buses)))

    def profile(self, step: RunStep | None, narrow: bool = False) -> Axes:
        """The voltage profile. With no step, the page's script draws the dots."""
        scenario = self.run.scenario
        now = [step.flow.v_pu[bus] for bus in self.buses] if step and step.flow else None
        names = [scenario.case.buses[bus].name for bus in self.buses]
        limits_pu = scenario.settings.grid.limits.by_bus(scenario.case.buses)[:, self.buses]
        return voltage_profile(names, limits_pu, now, self._range_pu, self.excerpt.is_whole, narrow)

    @cached_property
    def _range_pu(self) -> list[list[float]]:
        """Each bus's voltage in the normal state, at its lowest and at its highest."""
        first = next((event for event in self.run.events if isinstance(event, Solved)), None)
        normal = lowest = highest = self._voltages_pu(first)
        for flow in {id(step.flow): step.flow for step in self.steps}.values():
            v_pu = self._voltages_pu(flow)
            lowest, highest = np.fmin(lowest, v_pu), np.fmax(highest, v_pu)
        return [each.tolist() for each in (normal, lowest, highest)]

    def _voltages_pu(self, flow: Solved | None) -> Floats:
        """NaN where there is none."""
        if not (flow and flow.converged):
            return np.full(len(self.buses), np.nan)
        v_pu = np.take(flow.v_pu, self.buses)
        return np.where(v_pu > 0, v_pu, np.nan)
