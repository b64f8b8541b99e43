"""Where a figure puts its names. A page places its own, at each zoom: static/diagram/labels.js."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from selfheal.report.diagram.geometry import DiagramGeometry, Mark
from selfheal.report.diagram.symbols import OFF_NORMAL
from selfheal.report.formatting import shortened

LEAST_NAMED_PITCH = 8  # below this, only what matters most is named
LETTER_WIDTH = 0.58  # of the font's size


class Label(NamedTuple):
    text: str
    at: complex  # its centre
    is_bus: bool


def labels_of(geometry: DiagramGeometry, symbols: Sequence[str]) -> Iterator[Label]:
    """Sources, off-normal or chosen switches, what lies beside a fault; then buses with room."""
    topology, scale, placer = geometry.case.topology, geometry.scale, _LabelPlacer(geometry)
    shown = [each for each in zip(geometry.marks, symbols, strict=True) if geometry.shows(each[0])]
    faults = [mark.element for mark, symbol in shown if symbol == "fault"]
    beside = {
        bus for fault in faults if not isinstance(fault, str) for bus in topology.buses_of(fault)
    }
    buses = {mark.number: mark for mark, _ in shown if mark.kind == "bus"}
    gap = (8 if scale < 1 else 10) * scale + 1
    sources = [(buses[bus], 13 * scale + 1, True) for bus in topology.source_switch if bus in buses]
    urgent = [(buses[bus], gap, True) for bus in sorted(beside)]
    urgent += [(mark, 10 * scale + 2, True) for mark, symbol in shown if symbol in OFF_NORMAL]
    urgent += [(mark, 7 * scale + 8, True) for mark, symbol in shown if symbol == "chosen"]
    is_named = geometry.layout.pitch >= LEAST_NAMED_PITCH
    others = [(mark, gap, False) for mark in buses.values() if is_named]
    named = set()
    # Where there is room, the long names of switches make way for those of the buses.
    for mark, distance, required in sources + (urgent + others if scale < 1 else others + urgent):
        if mark not in named and (label := placer.place(mark, distance, required)):
            named.add(mark)
            yield label


class _LabelPlacer:
    def __init__(self, geometry: DiagramGeometry) -> None:
        self._space, self._font_size = deepcopy(geometry.space), geometry.font_size
        self._buses = np.array(geometry.layout.buses)

    def place(self, mark: Mark, gap: float, required: bool) -> Label | None:
        """The emptiest of eight places `gap` pixels from it. Unless required, that must be free."""
        at, text = mark.at, shortened(mark.name, 24)
        size = complex(len(text) * self._font_size * LETTER_WIDTH + 2, self._font_size * 0.9)
        x, y, near = size.real / 2, size.imag / 2, 0.75 * gap
        sides = (-1j * (y + gap), 1j * (y + gap), -x - gap, x + gap)
        corners = [complex(a * (x + near), b * (y + near)) for b in (-1, 1) for a in (1, -1)]
        centres = [at + offset for offset in (*sides, *corners)]
        if not required:
            around = self._buses[np.abs(self._buses - at) < 3 * (x + y + gap)]
            centres = [c for c in centres if _is_unambiguous(c, size, at, around)]
        centre, is_free = self._space.best(centres, size) if centres else (at, False)
        if not (is_free or required):
            return None
        self._space.take(centre, size)
        return Label(text, centre, mark.kind == "bus")


def _is_unambiguous(centre: complex, size: complex, own: complex, buses: np.ndarray) -> bool:
    """Whether no reader would take a name there for that of another bus."""
    ends = [centre - size.real / 3, centre, centre + size.real / 3]
    reach = 1.1 * min(abs(end - own) for end in ends)
    return int((np.abs(buses[:, None] - ends).min(axis=1) < reach).sum()) <= 1
