"""The page, and the frames that keep one open copy of it up to date."""

import math
from functools import cache
from importlib.resources import files

from markupsafe import Markup

from selfheal.live.display import GridDisplay
from selfheal.live.operator_display import OperatorDisplay
from selfheal.live.pace import Pace
from selfheal.report.diagram.description import describe_marks
from selfheal.report.formatting import number
from selfheal.report.frames import AnimationFrame, Patcher, moved_switches, switch_marks
from selfheal.report.pages import render_text
from selfheal.results import Summary

MOST_MESSAGES = 5000  # the latest are kept, as of the next
MOST_LEVELS = 200


def page_text(nonce: str) -> str:
    """It is empty of any run. The frames bring that, so one page serves one run after another."""
    scripts = Markup("\n").join(Markup(_own(name)) for name in ("desk.js", "live.js"))
    values = {"style": Markup(_own("live.css")), "own_scripts": scripts, "nonce": nonce}
    return render_text(_own("live.html"), MOST_MESSAGES=MOST_MESSAGES, **values)


def controls_of(pace: Pace | None) -> AnimationFrame | None:
    if pace is None:
        return None
    speed = pace.speed if pace.speed < math.inf else None
    state = {"paused": pace.paused, "speed": speed, "skips": pace.skips}
    return state | {"forOperator": pace.for_operator}


class PageCopy:
    """Remembers what a page has been sent of one display, and gives what it lacks.

    A slow page therefore gets fewer frames, and never a queue of them. The parts that are markup
    come from templates, which escape each name.
    """

    def __init__(self, display: GridDisplay) -> None:
        self.display, self.has_outcome = display, False
        geometry, style, self._legend = display.drawing
        self._patcher, self._version = Patcher(style), -1
        self._marks, self._messages = len(geometry.marks), 0
        self._switch_marks = switch_marks(display.topology, geometry.marks)
        self._grid = display.step.scene.grid
        self._notes: dict[str, str] = {}

    def frame(self, now_s: float, summary: Summary | None) -> AnimationFrame:
        display = self.display
        frame = self._opening() if self._version < 0 else {}
        if self._version != display.version:
            frame |= self._additions() | self._state()
            self._version = display.version
        now_s = max(now_s, display.step.t_s)
        if summary:
            now_s = summary.end_s
            if not self.has_outcome:
                frame["outcome"] = _part("outcome", summary, display.scenario.epoch)
                self.has_outcome = True
        units = self._patcher.patch("units", display.unit_texts(now_s))
        return frame | {"nowS": now_s, "title": display.clock(now_s), "units": units}

    def _opening(self) -> AnimationFrame:
        display, geometry = self.display, self.display.drawing.geometry
        opening: AnimationFrame = {
            "name": display.scenario.name,
            "about": f"{geometry.case.name}, {len(geometry.case.buses):,} buses",
            "diagram": _part("diagram", display.drawing, {}, True),
            "totalKw": display.total_kw,
            "unitBuses": [unit.bus for unit in display.units],
        }
        if isinstance(display, OperatorDisplay):
            opening["desk"] = {
                "switches": {name: each.kind for name, each in display.topology.switches.items()},
                "units": [(unit.name, unit.row.grid_forming) for unit in display.units],
            }
        return {"opening": opening}

    def _additions(self) -> AnimationFrame:
        (geometry, _, legend), frame = self.display.drawing, AnimationFrame()
        if len(geometry.marks) > self._marks:
            frame["marks"] = describe_marks(self.display.drawing, {}, self._marks)
        if legend != self._legend:
            frame["legend"] = _part("legend_items", legend)
        self._marks, self._legend = len(geometry.marks), legend
        return frame

    def _state(self) -> AnimationFrame:
        display, step = self.display, self.display.step
        first = max(self._messages, len(display.messages) - MOST_MESSAGES)
        self._messages, levels = display.firm, display.levels[-MOST_LEVELS:]
        frame = self._patcher.of_style(display.drawing.style) | {
            "status": display.status,
            "served": f"{number(step.served_kw)} of {number(display.total_kw)} kW",
            "levels": [
                (t_s, kw, f"{number(kw)} kW from {display.clock(t_s)}") for t_s, kw in levels
            ],
            "since": display.clock(levels[0][0]),
            "messages": {"first": first, "rows": display.messages[first:]},
        }
        if moved := moved_switches(self._grid, step.scene.grid):
            frame["moved"] = sorted(map(self._switch_marks.__getitem__, moved))
        self._grid = step.scene.grid
        if step.flow:
            frame |= self._patcher.of_flow(step.flow)
        if isinstance(display, OperatorDisplay):
            before, self._notes = self._notes, display.switch_notes()
            changed = {name for name, _ in before.items() ^ self._notes.items()}
            frame["desk"] = {
                "notes": [(name, self._notes.get(name, "")) for name in changed],
                "unconfirmed": [(name, x.command.op) for name, x in display.unconfirmed.items()],
                "crews": display.crew_rows(),
            }
        return frame


def _part(macro: str, *arguments: object) -> str:
    return render_text(_own("parts.html"), macro=macro, arguments=arguments)


@cache
def _own(name: str) -> str:
    return files("selfheal.live").joinpath("static", name).read_text(encoding="utf-8")
