"""A drawing as the data from which a page draws it: static/diagram/items.js reads them.

Each table goes by columns, and a text that many items share stands once, to keep a page small.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from math import inf

from selfheal.grid import NONE, Case, Element
from selfheal.grid.phases import Phases
from selfheal.powerflow.model import NetworkModel
from selfheal.report.diagram import tooltips
from selfheal.report.diagram.folding import Fold
from selfheal.report.diagram.geometry import FULL_SIZE_PITCH, LEAST_SCALE, Mark
from selfheal.report.diagram.layout import NOWHERE, WIDTH
from selfheal.report.diagram.styles import Drawing
from selfheal.report.diagram.symbols import OFF_NORMAL, PENS, SYMBOLS, prominence
from selfheal.report.formatting import counted

Notes = Mapping[Element, Sequence[str]]  # further lines to say of some elements

PEN_NUMBERS = {name: i for i, name in enumerate(PENS)}
SYMBOL_NUMBERS = {name: i for i, name in enumerate(SYMBOLS)}


def describe(drawing: Drawing, notes: Notes) -> dict[str, object]:
    geometry, case = drawing.geometry, drawing.geometry.case
    layout, wires = geometry.layout, geometry.wires
    branch_texts = (
        [*tooltips.of_branch(case, i), *notes.get(Element("branch", branch.name), ())]
        for i, branch in enumerate(case.branches)
    )
    ratings_a = NetworkModel.of(case.topology).network.max_a.tolist()
    return {
        "size": [WIDTH, round(layout.height, 1)],
        "pitch": layout.pitch,
        "fullSizePitch": FULL_SIZE_PITCH,
        "leastScale": LEAST_SCALE,
        "pens": [{"name": name, "state": pen.state} for name, pen in PENS.items()],
        "symbols": [
            {"name": n, "state": s.state, "offNormal": n in OFF_NORMAL, "rank": prominence(n)}
            for n, s in SYMBOLS.items()
        ],
        "isThreePhase": case.is_three_phase,
        "buses": list(case.topology.bus_index),
        "feeds": drawing.style.feeds,
        "feedNames": drawing.style.feed_names,
        "branches": {
            "name": list(case.topology.branch_index),
            "from": [a for a, _ in case.topology.ends],
            "to": [b for _, b in case.topology.ends],
            "text": _shared(map("\n".join, branch_texts)),
            "ratingA": _shared(a if a < inf else None for a in ratings_a),
            "isThin": _shared(map(set(thin_branches(case)).__contains__, range(len(ratings_a)))),
        },
        "wires": {
            "kind": _shared(wire.kind for wire in wires),
            "number": [wire.number for wire in wires],
            "path": [_flat(wire.path) if wire.path else 0 for wire in wires],
            "pen": [PEN_NUMBERS[name] for name in drawing.style.pens],
        },
        "marks": describe_marks(drawing, notes),
        "folded": _folded(case, geometry.fold) if geometry.fold else None,
    }


def describe_marks(drawing: Drawing, notes: Notes, first: int = 0) -> dict[str, object]:
    """The live view adds those from `first` on to a diagram that is drawn already."""
    case, marks = drawing.geometry.case, drawing.geometry.marks[first:]

    def text(mark: Mark) -> str:
        if mark.kind == "violation":
            return ""
        lines = tooltips.of_mark(case, mark)
        if notes and mark.kind != "generator":  # a switch has those of its branch
            own = Element("branch", case.branches[mark.number].name) if mark.is_on_branch else None
            lines += notes.get(own or Element("bus", mark.name), ())
        return "\n".join(lines)

    return {
        "kind": _shared(mark.kind for mark in marks),
        "isOnBranch": [int(mark.is_on_branch) for mark in marks],
        "number": [mark.number for mark in marks],
        "end": [_end(case, mark) if mark.kind == "switch" else 0 for mark in marks],
        "place": [0 if mark.at == NOWHERE else _place(mark) for mark in marks],
        "text": _shared(map(text, marks)),
        "symbol": [SYMBOL_NUMBERS[name] for name in drawing.style.symbols[first:]],
    }


def thin_branches(case: Case) -> list[int]:
    """Those with fewer than three phases."""
    if not case.is_three_phase:
        return []
    phases = case.topology.derived(Phases)
    return [i for i in range(len(case.branches)) if phases.of_end(i, 0).bit_count() < 3]


def _end(case: Case, switch: Mark) -> int:
    """1 at the from_bus, 2 at the to_bus, and 0 for a branch's one switch. Its name follows."""
    at_from, at_to = case.topology.end_switches[switch.number]
    return 0 if at_from == at_to else 1 if switch.element == at_from else 2


def _folded(case: Case, fold: Fold) -> dict[str, object]:
    feeders = fold.feeders
    of_bus = [NONE if bus in fold.drawn else first for bus, first in enumerate(feeders.of_bus)]

    def title(first: int, size: int) -> str:
        if (branch := feeders.parent_branch[first]) != NONE:
            return f"Feeder {case.branches[branch].name}, {counted(size, 'bus', 'buses')}"
        kind = "Source" if first in case.topology.source_switch else "Unfed part"
        return f"{kind} {case.buses[first].name}, {counted(size, 'bus', 'buses')}"

    sizes = Counter(first for first in of_bus if first != NONE)
    ordered = sorted(sizes, key=lambda first: feeders.parent_branch[first] == NONE)
    table = {
        "bus": ordered,
        "branch": [feeders.parent_branch[first] for first in ordered],
        "title": [title(first, sizes[first]) for first in ordered],
    }
    return {"ofBus": of_bus, "feeders": table}


def _shared(values: Iterable[object]) -> dict[str, object]:
    numbers: dict[object, int] = {}
    of_row = [numbers.setdefault(value, len(numbers)) for value in values]
    return {"values": list(numbers), "ofRow": of_row}


def _place(mark: Mark) -> list[float]:
    if mark.aside:
        return [*_flat([mark.at]), 0, *_flat([mark.aside])]
    return _flat([mark.at]) + [round(mark.angle_deg)] * bool(mark.angle_deg)


def _flat(points: Iterable[complex]) -> list[float]:
    return [round(100 * each) / 100 for z in points for each in (z.real, z.imag)]
