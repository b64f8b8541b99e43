"""The diagram's pens and symbols, for the page and the figure alike."""

from cmath import exp, pi
from itertools import cycle
from typing import Literal, NamedTuple

from selfheal.report import palette as p


class Pen(NamedTuple):
    """A wire's style."""

    colour: str
    width: float
    dashes: tuple[float, ...] = ()
    state: str = ""  # for the tooltip


class Shape(NamedTuple):
    """A polygon around the origin, or with no fill a line."""

    points: tuple[complex, ...]
    fill: str | None
    stroke: str
    width: float = 1.3


class Symbol(NamedTuple):
    meaning: str  # for the legend
    shapes: tuple[Shape, ...]
    state: str = ""  # for the tooltip


def _regular(sides: int, radius: float, turn: float = 0) -> tuple[complex, ...]:
    return tuple(-1j * radius * exp(2j * pi * (k + turn) / sides) for k in range(sides + 1))


def _circle(radius: float) -> tuple[complex, ...]:
    return _regular(28, radius)


def _box(length: float, height: float) -> tuple[complex, ...]:
    return tuple(complex(z.real * length, z.imag * height) for z in _regular(4, 0.5**0.5, 0.5))


def _generator(meaning: str, state: str, fill: str, ink: str, *more: Shape) -> Symbol:
    wave = tuple(complex(k - 5, -2.6 * exp(1j * pi * k / 5).imag) for k in range(11))
    return Symbol(meaning, (Shape(_circle(8.5), fill, ink), Shape(wave, None, ink), *more), state)


def _source(colour: str, meaning: str) -> Symbol:
    mesh = Shape(_regular(4, 9), None, p.WHITE, 1.1)
    cross = [Shape((-z, z), None, p.WHITE, 1.1) for z in (9 + 9j, 9 - 9j)]
    frame = Shape(_box(18, 18), None, colour, 1.5)
    return Symbol(meaning, (Shape(_box(18, 18), colour, colour), mesh, *cross, frame))


def _star(points: int, radius: float, inner: float) -> tuple[complex, ...]:
    return tuple(z * (inner if k % 2 else 1) for k, z in enumerate(_regular(2 * points, radius)))


def _holder(colour: str) -> Symbol:
    """A generator, framed like a source."""
    generator = _generator("", "", p.WHITE, p.INK).shapes
    return Symbol("holds an island", (Shape(_box(21, 21), colour, p.INK, 1.5), *generator))


_BOLT = (4 - 14j, -7 + 2.5j, -1 + 2.5j, -4 + 14j, 7 - 3.5j, 1 - 3.5j, 4 - 14j)
# So that colour is not the only sign of who feeds a bus.
_BUSES = (_circle(5.6), _regular(4, 7.2), _regular(3, 7.8), _regular(3, 7.8, 0.5))
_ISLAND_BUSES = (_regular(6, 7), _star(5, 9, 0.55), _regular(5, 7.2), _star(4, 9, 0.55))
_HOLLOW = (Shape(_circle(10), p.PALE, p.PALE), Shape(_circle(4.4), p.WHITE, p.INK))
_CLOSED_TIE = (Shape(_box(13, 13), p.INK, p.INK), Shape(_circle(2.4), p.WHITE, p.WHITE))
_PLUS = tuple(Shape((-z, z), None, p.INK, 1.5) for z in (4 + 0j, 4j))
_FOLDED = (Shape(_regular(8, 8.5, 0.5), p.WASH, p.MUTED), *_PLUS)
_WINDINGS = tuple(Shape(tuple(z + x for z in _circle(6)), None, p.INK) for x in (-3.5, 3.5))

PENS = {
    **{f"energised{i}": Pen(colour, 2.4) for i, colour in enumerate(p.SERIES)},
    **{f"tie{i}": Pen(colour, 4.6) for i, colour in enumerate(p.SERIES)},
    **{f"island{i}": Pen(colour, 3.4) for i, colour in enumerate(p.SERIES)},
    **{f"heat{i}": Pen(colour, 3 + 2.2 * i) for i, colour in enumerate(p.HEAT)},
    "none": Pen("none", 1),
    "casing": Pen(p.WHITE, 10),
    "busbar": Pen(p.MUTED, 3),
    "plain": Pen(p.GREY, 1.6),
    "de-energised": Pen(p.GREY, 1.6, state="de-energised"),
    "open": Pen(p.GREY, 1.3, (4, 3.5), "open"),
    "faulted": Pen(p.VERMILION, 2.4, (2, 2), "faulted"),
    "overloaded": Pen(p.VERMILION, 6.5, state="overloaded"),
}

SYMBOLS = {
    **{
        f"bus{i}": Symbol("energised", (Shape(_BUSES[i % len(_BUSES)], colour, p.WHITE, 1),))
        for i, colour in enumerate(p.SERIES)
    },
    **{
        f"island{i}": Symbol("", (Shape(shape, colour, p.INK),), "in an island")
        for i, (colour, shape) in enumerate(zip(p.SERIES, cycle(_ISLAND_BUSES)))
    },
    **{f"holder{i}": _holder(colour) for i, colour in enumerate(p.SERIES)},
    **{f"source{i}": _source(colour, "source") for i, colour in enumerate(p.SERIES)},
    **{
        f"heat{i}": Symbol("", (Shape(_circle(5.5 + 1.4 * i), colour, p.WHITE, 1),))
        for i, colour in enumerate(p.HEAT)
    },
    "source": _source(p.MUTED, "source"),
    "source-off": _source(p.GREY, "lost source"),
    "bus": Symbol("bus", (Shape(_circle(3.6), p.MUTED, p.WHITE, 1),)),
    "de-energised": Symbol("de-energised", _HOLLOW, "out of supply, de-energised"),
    "open-phase": Symbol(
        "a phase is dead",
        (*_HOLLOW, Shape(_circle(3.6)[:15], p.INK, p.INK, 0.5)),
        "a phase is dead",
    ),
    "breaker": Symbol("breaker or recloser", (Shape(_box(9, 9), p.INK, p.INK),), "closed"),
    "remote": Symbol("remote switch", (Shape(_box(3.6, 3.6), p.MUTED, p.MUTED),), "closed"),
    "manual": Symbol("manual switch", (Shape((-4j, 4j), None, p.MUTED, 1.6),), "closed"),
    "fuse": Symbol("fuse", (Shape(_box(11, 4.5), p.MUTED, p.MUTED),), "intact"),
    "blown": Symbol("blown fuse", (Shape(_box(13, 6.5), p.WHITE, p.INK, 2),), "blown"),
    "normally-open": Symbol(
        "normally open", (Shape(_box(8, 8), p.WHITE, p.MUTED),), "open, as normal"
    ),
    "opened": Symbol("opened", (Shape(_box(11, 11), p.WHITE, p.INK, 2.2),), "open"),
    "closed": Symbol("closed tie", _CLOSED_TIE, "closed; normally open"),
    "transformer": Symbol("transformer", _WINDINGS),
    "generator": _generator("generator", "online", p.YELLOW, p.INK),
    "tripped": _generator(
        "tripped generator", "tripped", p.WHITE, p.GREY, Shape((-8 + 8j, 8 - 8j), None, p.INK, 1.5)
    ),
    "fault": Symbol("fault", (Shape(_BOLT, p.VERMILION, p.WHITE, 1),), "faulted"),
    "violation": Symbol(
        "voltage limit violation", (Shape(_circle(10), None, p.VERMILION, 1.8),), "beyond a limit"
    ),
    "moved": Symbol("has just moved", (Shape(_star(12, 15, 0.76), p.YELLOW, p.INK, 1),)),
    "chosen": Symbol("switch to automate", (Shape(_star(5, 13, 0.5), p.SKY, p.INK, 1.2),)),
    "folded": Symbol("leads to a folded feeder", _FOLDED),
    "none": Symbol("", ()),
}

OFF_NORMAL = ("opened", "closed", "blown")  # a switch in one of these shows its name


def prominence(name: str) -> Literal["plain", "notable", "vital"]:
    """Where a diagram is crowded, plain symbols are left out and notable ones thinned."""
    if name.startswith(("source", "holder", "chosen")) or name in (
        *OFF_NORMAL,
        "fault",
        "moved",
        "folded",
    ):
        return "vital"
    notable = ("de-energised", "open-phase", "violation", "normally-open", "breaker")
    return "notable" if name.startswith(("heat", "island")) or name in notable else "plain"


def is_large(name: str) -> bool:
    """What the reader looks for first shrinks less than the rest."""
    return prominence(name) == "vital" or name in ("generator", "tripped")
