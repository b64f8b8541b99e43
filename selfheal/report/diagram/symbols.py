"""How each thing in the diagram is drawn. The page and the figures both read these tables."""

from cmath import exp, pi
from typing import NamedTuple

from selfheal.report import palette as p


class Pen(NamedTuple):
    """A wire's style."""

    colour: str
    width: float
    dashes: tuple[float, ...] = ()


class Shape(NamedTuple):
    """A polygon around the origin, or with no fill a line."""

    points: tuple[complex, ...]
    fill: str | None
    stroke: str
    width: float = 1.3


class Symbol(NamedTuple):
    meaning: str  # for the legend
    shapes: tuple[Shape, ...]
    state: str = ""  # for the tip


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


_BOLT = (4 - 14j, -7 + 2.5j, -1 + 2.5j, -4 + 14j, 7 - 3.5j, 1 - 3.5j, 4 - 14j)
# So that colour is not the only sign of who feeds a bus.
_BUSES = (_circle(5.6), _regular(4, 7.2), _regular(3, 7.8), _regular(3, 7.8, 0.5))

PENS = {
    **{f"live{i}": Pen(colour, 2.4) for i, colour in enumerate(p.SERIES)},
    **{f"tie{i}": Pen(colour, 4.6) for i, colour in enumerate(p.SERIES)},
    **{f"heat{i}": Pen(colour, 3 + 2.2 * i) for i, colour in enumerate(p.HEAT)},
    "none": Pen("none", 1),
    "casing": Pen(p.WHITE, 10),
    "busbar": Pen(p.MUTED, 3),
    "plain": Pen(p.GREY, 1.6),
    "dead": Pen(p.GREY, 1.6),
    "open": Pen(p.GREY, 1.3, (4, 3.5)),
    "faulted": Pen(p.VERMILION, 2.4, (2, 2)),
    "overloaded": Pen(p.VERMILION, 6.5),
}

SYMBOLS = {
    **{
        f"bus{i}": Symbol("live", (Shape(_BUSES[i % len(_BUSES)], colour, p.WHITE, 1),))
        for i, colour in enumerate(p.SERIES)
    },
    **{f"source{i}": _source(colour, "source") for i, colour in enumerate(p.SERIES)},
    **{
        f"heat{i}": Symbol("", (Shape(_circle(5.5 + 1.4 * i), colour, p.WHITE, 1),))
        for i, colour in enumerate(p.HEAT)
    },
    "source": _source(p.MUTED, "source"),
    "source-off": _source(p.GREY, "lost source"),
    "bus": Symbol("bus", (Shape(_circle(3.6), p.MUTED, p.WHITE, 1),)),
    "dark": Symbol(
        "dark", (Shape(_circle(10), p.PALE, p.PALE), Shape(_circle(4.4), p.WHITE, p.INK)), "dark"
    ),
    "breaker": Symbol("breaker or recloser", (Shape(_box(9, 9), p.INK, p.INK),), "closed"),
    "remote": Symbol("remote switch", (Shape(_box(3.6, 3.6), p.MUTED, p.MUTED),), "closed"),
    "manual": Symbol("manual switch", (Shape((-4j, 4j), None, p.MUTED, 1.6),), "closed"),
    "fuse": Symbol("fuse", (Shape(_box(11, 4.5), p.MUTED, p.MUTED),), "intact"),
    "blown": Symbol("blown fuse", (Shape(_box(13, 6.5), p.WHITE, p.INK, 2),), "blown"),
    "standby": Symbol("normally open", (Shape(_box(8, 8), p.WHITE, p.MUTED),), "open, as normal"),
    "opened": Symbol("opened", (Shape(_box(11, 11), p.WHITE, p.INK, 2.2),), "open"),
    "closed": Symbol(
        "closed tie",
        (Shape(_box(13, 13), p.INK, p.INK), Shape(_circle(2.4), p.WHITE, p.WHITE)),
        "closed; normally open",
    ),
    "transformer": Symbol(
        "transformer",
        tuple(Shape(tuple(z + x for z in _circle(6)), None, p.INK) for x in (-3.5, 3.5)),
    ),
    "generator": _generator("generator", "online", p.YELLOW, p.INK),
    "tripped": _generator(
        "tripped generator", "tripped", p.WHITE, p.GREY, Shape((-8 + 8j, 8 - 8j), None, p.INK, 1.5)
    ),
    "fault": Symbol("fault", (Shape(_BOLT, p.VERMILION, p.WHITE, 1),)),
    "breach": Symbol("voltage beyond a limit", (Shape(_circle(10), None, p.VERMILION, 1.8),)),
    "none": Symbol("", ()),
}

OFF_NORMAL = ("opened", "closed", "blown")  # a switch in one of these shows its name


def symbol_scale(name: str, scale: float) -> float:
    """What the reader looks for first stays large in a crowded diagram."""
    stands_out = name in (*OFF_NORMAL, "fault", "generator", "tripped") or name.startswith("source")
    return max(scale, (scale + 1) / 2) if stands_out else scale
