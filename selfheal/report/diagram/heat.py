"""The grid in its normal state, with a figure for some elements shown by colour and size."""

from bisect import bisect_left
from collections.abc import Mapping
from math import ceil, floor, log10

import numpy as np

from selfheal.grid import Case, Element
from selfheal.report.diagram.looks import Drawing, Key, Look
from selfheal.report.diagram.sketch import Mark, Wire, sketch
from selfheal.report.palette import HEAT
from selfheal.report.words import figure


def heat_map(case: Case, values: Mapping[Element, float], unit: str, plain: str) -> Drawing:
    """`plain` says what an element with no figure above zero stands for."""
    topology, tops = case.topology, _class_tops([v for v in values.values() if v > 0])
    first = len(HEAT) - len(tops)  # the worst class always gets the darkest colour

    def heat(element: Element) -> str | None:
        value = values.get(element, 0)
        return f"heat{first + bisect_left(tops, value)}" if value > 0 else None

    def pen(wire: Wire) -> str:
        if wire.kind != "branch":
            return "plain" if wire.kind == "stem" else "none"
        branch = case.branches[wire.number]
        return heat(Element("branch", branch.name)) or ("open" if branch.normally_open else "plain")

    def symbol(mark: Mark) -> str:
        if mark.kind != "bus":
            return "none"
        bare = "source" if mark.number in topology.source_switch else "bus"
        return heat(Element("bus", case.buses[mark.number].name)) or bare

    drawn = sketch(case)
    look = Look(tuple(map(pen, drawn.wires)), tuple(map(symbol, drawn.marks)))
    on_branches = any(element.kind == "branch" for element in values)
    legend = [Key(plain, "plain") if on_branches else Key(plain, None, "bus")]
    for i, (low, high) in enumerate(zip([0, *tops], tops, strict=False), start=first):
        text = f"{figure(low)} to {figure(high)} {unit}"
        legend.append(Key(text, f"heat{i}") if on_branches else Key(text, None, f"heat{i}"))
    legend += [Key("normally open", "open")] if "open" in look.pens else []
    legend += [Key("source", None, "source")] if "source" in look.symbols else []
    return Drawing(drawn, look, legend)


def _class_tops(values: list[float]) -> list[float]:
    """Round upper ends for the better half, the next quarter, and so on up to the worst tenth."""
    tops = set()
    for quantile in np.quantile(values, (0.5, 0.75, 0.9, 1)) if values else ():
        decimals = 1 - floor(log10(quantile))
        rounded = round(ceil(round(quantile * 10.0**decimals, 9)) / 10.0**decimals, decimals)
        tops.add(max(rounded, float(quantile)))
    return sorted(tops)
