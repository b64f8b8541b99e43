"""The items of a diagram and their places. How they look at one time is for `looks`."""

from cmath import phase
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import degrees
from typing import Literal, NamedTuple

import numpy as np

from selfheal.grid import Case, Element
from selfheal.report.diagram.layout import Layout, Path, Points, lay_out
from selfheal.report.diagram.room import Room
from selfheal.report.words import shortened

FULL_SIZE_PITCH = 46  # below this, symbols shrink
LEAST_NAMED_PITCH = 8  # below this, buses are named only on zooming in
LETTER_WIDTH = 0.58  # of the font's size
MOST_NAMED_SWITCHES = 40  # for which room is kept


class Wire(NamedTuple):
    # A stem is a busbar, a lead joins a generator, and a casing parts a tie from what it crosses.
    kind: Literal["branch", "stem", "lead", "casing"]
    number: int  # of its branch or bus
    path: Path


class Mark(NamedTuple):
    kind: Literal["breach", "transformer", "switch", "bus", "generator", "fault"]
    element: Element | str  # a switch goes by its name
    number: int  # of its bus, or of the branch that it is on
    at: complex
    angle_deg: float = 0
    aside: complex = 0  # from `at`, by a distance that does not grow on zooming in


class Label(NamedTuple):
    mark: int
    text: str
    offset: complex  # of its centre from its mark
    fits: bool  # if not, it shows only on zooming in


@dataclass(frozen=True)
class Sketch:
    case: Case
    height: float
    pitch: float
    scale: float  # of symbols
    font_size: float
    wires: tuple[Wire, ...]
    marks: tuple[Mark, ...]
    labels: tuple[Label, ...]


def sketch(case: Case, faults: Collection[Element] = (), moved: Collection[str] = ()) -> Sketch:
    """`faults` are the places that are ever faulted, and `moved` the switches that get a name."""
    layout = lay_out(case)
    scale, font_size = _sizes(layout.pitch)
    room = Room(layout.height)
    wires = [Wire("stem", bus, path) for bus, path in layout.stems]
    branches = [Wire("branch", i, path) for i, path in enumerate(layout.branches)]
    ties = [wire for wire in branches if case.branches[wire.number].normally_open]
    wires += [wire for wire in branches if not case.branches[wire.number].normally_open]
    wires += [*(tie._replace(kind="casing") for tie in ties), *ties]
    for wire in wires:
        room.take_path(wire.path)
    buses = [
        Mark("bus", Element("bus", bus.name), i, layout.buses[i])
        for i, bus in enumerate(case.buses)
    ]
    marks = [bus._replace(kind="breach") for bus in buses]
    marks += [*_branch_marks(case, layout), *buses]
    for mark in marks:
        is_source = mark.kind == "bus" and mark.number in case.topology.source_switch
        size = 22 if is_source else 14 if mark.kind == "bus" or mark.element in moved else 6
        room.take(mark.at, size * scale * (1 + 1j))
    marks += [_fault_mark(case, layout, room, fault, scale) for fault in sorted(faults)]
    for name in case.topology.generator_buses:
        bus = case.topology.bus_index[name]
        at = _beside(room, layout.buses[bus], 26 * scale, 19 * scale * (1 + 1j))
        wires.insert(0, Wire("lead", bus, (layout.buses[bus], at)))
        marks.append(Mark("generator", Element("bus", name), bus, at))
    labels = tuple(_labels(case, marks, moved, room, layout.pitch))
    return Sketch(
        case, layout.height, layout.pitch, scale, font_size, tuple(wires), tuple(marks), labels
    )


def _sizes(pitch: float) -> tuple[float, float]:
    """The scale of symbols, and the size of names."""
    scale = min(max(pitch / FULL_SIZE_PITCH, 0.42), 1)
    return scale, 6 + 6 * scale


def _branch_marks(case: Case, layout: Layout) -> Iterator[Mark]:
    topology = case.topology
    for i, path in enumerate(layout.branches):
        at_from, at_to = topology.end_switches[i]
        is_transformer = topology.is_transformer(i)
        if is_transformer:
            yield Mark(
                "transformer", Element("branch", case.branches[i].name), i, *_middle(layout, i)
            )
        if at_from and at_from == at_to and not is_transformer:
            yield Mark("switch", at_from, i, *_middle(layout, i))
            continue
        for name in topology.switches_of(i):
            stretches = list(pairwise(path if name == at_from else path[::-1]))
            roomy = (ends for ends in stretches if abs(ends[1] - ends[0]) > 0.7 * layout.pitch)
            a, b = next(roomy, stretches[0])
            share = min(0.32, 0.4 * layout.pitch / abs(b - a))
            yield Mark("switch", name, i, a + (b - a) * share, degrees(phase(b - a)))


def _middle(layout: Layout, branch: int) -> tuple[complex, float]:
    """About the middle of a branch's longest stretch, and its angle."""
    a, b = max(pairwise(layout.branches[branch]), key=lambda ends: abs(ends[1] - ends[0]))
    # A tie's exact middle is where another tends to cross it.
    aside = 0.3 * layout.pitch / abs(b - a) if len(layout.branches[branch]) > 2 else 0
    return a + (b - a) * (0.5 + min(aside, 0.1)), degrees(phase(b - a))


def _fault_mark(case: Case, layout: Layout, room: Room, fault: Element, scale: float) -> Mark:
    """Its tip touches the element, so that it hides no switch."""
    topology = case.topology
    number = (topology.bus_index if fault.kind == "bus" else topology.branch_index)[fault.name]
    at = layout.buses[number] if fault.kind == "bus" else _middle(layout, number)[0]
    size = max(scale, 0.8)
    tips = (4 - 22j, -4 + 22j, 15 - 12j, -15 + 12j)
    centre, _ = room.best((at + tip * size for tip in tips), (12 + 22j) * size)
    room.take(centre, (14 + 28j) * size)
    return Mark("fault", fault, number, at, aside=centre - at)


def _beside(room: Room, at: complex, distance: float, size: complex) -> complex:
    ways = (1j, -1j, 1, -1, 0.8 + 0.8j, -0.8 + 0.8j, 0.8 - 0.8j, -0.8 - 0.8j)
    centre, _ = room.best((at + way * distance for way in ways), 1.5 * size)
    room.take(centre, size)
    room.take_path((at, centre))
    return centre


def _labels(
    case: Case, marks: list[Mark], moved: Collection[str], room: Room, pitch: float
) -> Iterator[Label]:
    """Sources come first. In a crowded grid, the switches that move come before other buses."""
    scale, font = _sizes(pitch)
    names = {i: m.element for i, m in enumerate(marks) if isinstance(m.element, str)}
    switches = {i: name for i, name in names.items() if name in moved}
    buses = {i: mark.number for i, mark in enumerate(marks) if mark.kind == "bus"}
    sources = {i: bus for i, bus in buses.items() if bus in case.topology.source_switch}

    points = np.array([marks[i].at for i in buses])

    def place(i: int, name: str, gap: float, must: bool = False, keep: bool = True) -> Label:
        text, at = shortened(name, 24), marks[i].at
        size = complex(len(text) * font * LETTER_WIDTH + 2, font * 0.9)
        x, y = size.real / 2, size.imag / 2
        sides = (-1j * (y + gap), 1j * (y + gap), -x - gap, x + gap)
        near = 0.75 * gap
        corners = [complex(a * (x + near), b * (y + near)) for b in (-1, 1) for a in (1, -1)]
        centres = [at + offset for offset in (*sides, *corners)]
        if pitch < LEAST_NAMED_PITCH and not must:
            centres = []
        elif not must:
            around = points[np.abs(points - at) < 3 * (x + y + gap)]
            centres = [c for c in centres if _is_plainly_of(c, size, at, around)]
        if not centres:
            return Label(i, text, sides[0], False)
        centre, fits = room.best(centres, size)
        if keep and (fits or must):
            room.take(centre, size)
        return Label(i, text, centre - at if fits or must else sides[0], fits or must)

    for i, bus in sources.items():
        yield place(i, case.buses[bus].name, 13 * scale + 1, must=True)
    others = {i: case.buses[bus].name for i, bus in buses.items() if i not in sources}
    is_roomy = scale == 1
    for i, name in others.items() if is_roomy else ():
        yield place(i, name, 10 * scale + 1)
    for i, name in switches.items():
        yield place(i, name, 10 * scale + 2, must=True, keep=len(moved) <= MOST_NAMED_SWITCHES)
    for i, name in () if is_roomy else others.items():
        yield place(i, name, 8 * scale + 1)


def _is_plainly_of(centre: complex, size: complex, own: complex, buses: Points) -> bool:
    """Whether no reader would take a name there for that of another bus."""
    ends = [centre - size.real / 3, centre, centre + size.real / 3]
    reach = 1.1 * min(abs(end - own) for end in ends)
    return int((np.abs(buses[:, None] - ends).min(axis=1) < reach).sum()) <= 1
