"""The wires, marks and labels of a diagram and their places, which are the same at all times."""

from cmath import phase
from collections.abc import Collection, Iterator
from itertools import pairwise
from math import degrees
from typing import Literal, NamedTuple

from selfheal.grid import Case, Element, Topology
from selfheal.report.diagram.label_placement import Label, LabelPlacer, OccupancyMap
from selfheal.report.diagram.layout import DiagramLayout, Polyline, lay_out

FULL_SIZE_PITCH = 46  # below this, symbols shrink
MOST_NAMED_SWITCHES = 40  # for which room is kept


class Wire(NamedTuple):
    # A stem is a busbar, a lead joins a generator, and a casing parts a tie from what it crosses.
    kind: Literal["branch", "stem", "lead", "casing"]
    number: int  # of its branch or bus
    path: Polyline


class Mark(NamedTuple):
    kind: Literal["violation", "transformer", "switch", "bus", "generator", "fault"]
    element: Element | str  # a switch goes by its name
    number: int  # of its bus, or of the branch that it is on
    at: complex
    angle_deg: float = 0
    aside: complex = 0  # from `at`, by a distance that does not grow on zooming in


class DiagramGeometry(NamedTuple):
    case: Case
    layout: DiagramLayout
    scale: float  # of symbols
    font_size: float
    wires: list[Wire]
    marks: list[Mark]
    labels: list[Label]
    space: OccupancyMap  # what they all take up


def geometry_of(
    case: Case, faults: Collection[Element] = (), operated: Collection[str] = ()
) -> DiagramGeometry:
    """`faults` are the places that are ever faulted, and `operated` the switches to name."""
    layout = case.topology.derived(_layout_of)
    scale = min(max(layout.pitch / FULL_SIZE_PITCH, 0.42), 1)
    space = OccupancyMap(layout.height)
    wires = [Wire("stem", bus, path) for bus, path in layout.stems]
    branches = [Wire("branch", i, path) for i, path in enumerate(layout.branches)]
    ties = [wire for wire in branches if case.branches[wire.number].normally_open]
    wires += [wire for wire in branches if not case.branches[wire.number].normally_open]
    wires += [*(tie._replace(kind="casing") for tie in ties), *ties]
    for wire in wires:
        space.take_path(wire.path)
    bus_index = case.topology.bus_index
    buses = [Mark("bus", Element("bus", name), i, layout.buses[i]) for name, i in bus_index.items()]
    marks = [bus._replace(kind="violation") for bus in buses]
    marks += [*_branch_marks(case, layout), *buses]
    for mark in marks:
        is_source = mark.kind == "bus" and mark.number in case.topology.source_switch
        size = 22 if is_source else 14 if mark.kind == "bus" or mark.element in operated else 6
        space.take(mark.at, size * scale * (1 + 1j))
    marks += [_fault_mark(case, layout, space, fault, scale) for fault in sorted(faults)]
    for name in case.topology.generator_buses:
        bus = bus_index[name]
        at = space.beside(layout.buses[bus], 26 * scale, 19 * scale * (1 + 1j))
        wires.insert(0, Wire("lead", bus, (layout.buses[bus], at)))
        marks.append(Mark("generator", Element("bus", name), bus, at))
    font = 6 + 6 * scale
    labels = list(_labels(case, marks, operated, LabelPlacer(space, layout, font), scale))
    return DiagramGeometry(case, layout, scale, font, wires, marks, labels, space)


def make_room(
    geometry: DiagramGeometry, faults: Collection[Element], operated: Collection[str]
) -> None:
    """Appends the marks and names that it lacks, for a run whose future is not known."""
    case, layout, scale, font, _, marks, labels, space = geometry
    marked = {mark.element for mark in marks if mark.kind == "fault"}
    new = sorted(fault for fault in faults if fault not in marked)
    marks += [_fault_mark(case, layout, space, fault, scale) for fault in new]
    unnamed = set(operated) - {marks[label.mark].element for label in labels}
    labels += _switch_labels(marks, unnamed, LabelPlacer(space, layout, font), scale)


def _layout_of(topology: Topology) -> DiagramLayout:
    return lay_out(topology.case)


def _branch_marks(case: Case, layout: DiagramLayout) -> Iterator[Mark]:
    topology = case.topology
    for i, path in enumerate(layout.branches):
        at_from, at_to = topology.end_switches[i]
        if topology.is_transformer(i):
            branch = Element("branch", case.branches[i].name)
            yield Mark("transformer", branch, i, *_middle(layout, i))
        elif at_from and at_from == at_to:
            yield Mark("switch", at_from, i, *_middle(layout, i))
            continue
        for name in topology.switches_of(i):
            stretches = list(pairwise(path if name == at_from else path[::-1]))
            long = (ends for ends in stretches if abs(ends[1] - ends[0]) > 0.7 * layout.pitch)
            a, b = next(long, stretches[0])
            share = min(0.32, 0.4 * layout.pitch / abs(b - a))
            yield Mark("switch", name, i, a + (b - a) * share, degrees(phase(b - a)))


def _middle(layout: DiagramLayout, branch: int) -> tuple[complex, float]:
    """About the middle of a branch's longest stretch, and its angle."""
    a, b = max(pairwise(layout.branches[branch]), key=lambda ends: abs(ends[1] - ends[0]))
    # A tie's exact middle is where another tends to cross it.
    aside = 0.3 * layout.pitch / abs(b - a) if len(layout.branches[branch]) > 2 else 0
    return a + (b - a) * (0.5 + min(aside, 0.1)), degrees(phase(b - a))


def _fault_mark(
    case: Case, layout: DiagramLayout, space: OccupancyMap, fault: Element, scale: float
) -> Mark:
    """Its tip touches the element, so that it hides no switch."""
    topology = case.topology
    number = (topology.bus_index if fault.kind == "bus" else topology.branch_index)[fault.name]
    at = layout.buses[number] if fault.kind == "bus" else _middle(layout, number)[0]
    size = max(scale, 0.8)
    tips = (4 - 22j, -4 + 22j, 15 - 12j, -15 + 12j)
    centre, _ = space.best((at + tip * size for tip in tips), (12 + 22j) * size)
    space.take(centre, (14 + 28j) * size)
    return Mark("fault", fault, number, at, aside=centre - at)


def _labels(
    case: Case, marks: list[Mark], operated: Collection[str], placer: LabelPlacer, scale: float
) -> Iterator[Label]:
    """Sources come first. In a crowded grid, the operated switches come before other buses."""
    buses = {i: case.buses[m.number].name for i, m in enumerate(marks) if m.kind == "bus"}
    for i in [i for i in buses if marks[i].number in case.topology.source_switch]:
        yield placer.place(i, marks[i].at, buses.pop(i), 13 * scale + 1, required=True)
    is_crowded = scale < 1
    for i, name in () if is_crowded else buses.items():
        yield placer.place(i, marks[i].at, name, 10 * scale + 1, required=False)
    yield from _switch_labels(marks, operated, placer, scale)
    for i, name in buses.items() if is_crowded else ():
        yield placer.place(i, marks[i].at, name, 8 * scale + 1, required=False)


def _switch_labels(
    marks: list[Mark], operated: Collection[str], placer: LabelPlacer, scale: float
) -> Iterator[Label]:
    gap, reserve = 10 * scale + 2, len(operated) <= MOST_NAMED_SWITCHES
    for i, mark in enumerate(marks):
        if isinstance(mark.element, str) and mark.element in operated:
            yield placer.place(i, mark.at, mark.element, gap, required=True, reserve=reserve)
