"""What a page shows of a run, kept up to date for all pages at once."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from selfheal.events import types as ev
from selfheal.events.state import GridState
from selfheal.grid.units import Units
from selfheal.live.feed import RunFeed
from selfheal.report.diagram.geometry import add_faults, geometry_of
from selfheal.report.diagram.styles import MOVED_LEGEND, Drawing, Scene, Styler
from selfheal.report.diagram.tooltips import of_level
from selfheal.report.formatting import clock
from selfheal.report.steps import RunStep, StepReader, step_of
from selfheal.results.islands import unit_levels
from selfheal.scenario import Scenario


class DisplayedMessage(NamedTuple):
    time: str
    lane: str
    text: str


class GridDisplay(ABC):
    """Only the server's thread uses it."""

    scenario: Scenario

    def __init__(self, feed: RunFeed, before: "GridDisplay | None" = None) -> None:
        """It keeps the layout of the display `before`, if that has the same case."""
        # A case of its own shares no cache with the simulation, so drawing cannot disturb that.
        case = feed.scenario.case
        own = before.scenario.case if before and before.scenario.case == case else replace(case)
        self.feed, self.scenario = feed, replace(feed.scenario, case=own)
        self.topology = topology = self.scenario.case.topology
        self.units = list(topology.derived(Units).by_name.values())
        self.version = 0  # rises with each change
        self.messages: list[DisplayedMessage] = []
        self.firm = 0  # so many of the messages will not be reworded
        self.step = step_of(self.scenario, 0, (), GridState(topology.normal), None)
        self.total_kw = self.step.served_kw + self.step.unserved_kw
        self.levels = [(0.0, self.step.served_kw)]  # the load served, from each time on
        self._geometry = geometry_of(self.scenario.case)
        self._styler = Styler(self._geometry)
        self.drawing = self._draw(self.step.scene)

    def update(self) -> None:
        if step := self._read():
            if step.scene != self.step.scene:
                self.drawing = self._draw(step.scene)
            self.step = step
            self.version += 1

    def clock(self, t_s: float) -> str:
        return clock(t_s, epoch=self.scenario.epoch)

    @property
    @abstractmethod
    def status(self) -> str:
        """The load and the voltages, in a line."""

    @abstractmethod
    def unit_texts(self, now_s: float) -> list[str]:
        """What each of `units` is doing."""

    @abstractmethod
    def _read(self) -> RunStep | None:
        """Takes in what is new in the feed, and gives the present. None if nothing is new."""

    def _draw(self, scene: Scene) -> Drawing:
        add_faults(self._geometry, scene.grid.faults)
        drawing = self._styler.drawing(scene)
        return drawing._replace(legend=[*drawing.legend, MOVED_LEGEND])


class TrueStateDisplay(GridDisplay):
    """The grid as it is, from the event log."""

    def __init__(self, feed: RunFeed, before: GridDisplay | None = None) -> None:
        super().__init__(feed, before)
        self._reader, self._count = StepReader(self.scenario, self.step.scene.grid, None), 0
        self._outputs: dict[str, ev.UnitOutput] = {}  # the latest of each unit
        self._is_solved = False

    @property
    def status(self) -> str:
        return self.step.status if self._is_solved else self.step.load_status

    def unit_texts(self, now_s: float) -> list[str]:
        now = ev.Event(t_s=now_s, event="now", element="", id=self._count)
        levels = unit_levels(self.scenario.case, [*self._outputs.values(), now])
        return [of_level(u, levels[u.name][-1]) if u.name in levels else "" for u in self.units]

    def _read(self) -> RunStep | None:
        if not (events := self.feed.events[self._count :]):
            return None
        self._count += len(events)
        for event in events:
            if event.t_s != self._reader.t_s:
                self._tell()
                self.firm = len(self.messages)
            self._reader.read(event)
            if isinstance(event, ev.SupplyChanged):
                self.levels.append((event.t_s, self.total_kw - event.unserved_kw))
            elif isinstance(event, ev.UnitOutput):
                self._outputs[event.element] = event
            self._is_solved |= isinstance(event, ev.Solved)
        self._tell()
        return self._reader.step()

    def _tell(self) -> None:
        """More events of the latest instant may yet come, and join its lines."""
        lines = self._reader.lines
        self.messages[self.firm :] = [
            DisplayedMessage(self.clock(x.t_s), x.lane, x.text) for x in lines
        ]
