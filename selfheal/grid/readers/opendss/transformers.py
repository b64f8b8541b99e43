"""The windings of the engine's transformers, checked against its own admittance matrices."""

from collections.abc import Iterator
from math import inf

import numpy as np

from selfheal.grid.admittances import reduced, transformer_primitive
from selfheal.grid.phase_components import Winding
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.opendss.values import (
    matrix_of,
    node_columns,
    numbers,
    unit_kv_of,
    units_of,
)
from selfheal.grid.readers.unit_columns import tidy

LEAST_LEG_PCT = 1e-6
THIRD_BUS = 100  # added to its nodes, so that they can stand among the second bus's


def windings_of(element: Described) -> tuple[list[Winding], float]:
    """With the share by which they miss the engine's matrix, which tells how a delta runs."""
    if element["phases"] == 1 and element["kind"] == "transformer":
        return _windings(element, 1), 0
    options = [_windings(element, step) for step in (1, -1)]
    return min(((each, _misfit(element, each)) for each in options), key=lambda pair: pair[1])


def _misfit(element: Described, windings: list[Winding]) -> float:
    """At the phases only: the neutrals' groundings are rows of their own."""
    buses = list(dict.fromkeys(element["buses"]))
    places = [buses.index(bus) for bus in element["buses"]]
    conductors = [(at, n) for at, own in zip(places, element["nodes"], strict=True) for n in own]
    if element["kind"] == "autotrans":  # its series winding ends at the second bus
        count = element["phases"]
        conductors[count : 2 * count] = conductors[2 * count : 3 * count]
    engine = reduced(conductors, matrix_of(element["y"]))
    if len(buses) == 3:
        units = [(a and a + THIRD_BUS, b and b + THIRD_BUS) for a, b in windings[2].units]
        windings = [*windings[:2], windings[2].model_copy(update=node_columns(units))]
    own = transformer_primitive(windings, buses[0])
    theirs = [i for i, (_, node) in enumerate(engine.conductors) if node <= 3]
    ours = [i for i, (_, node) in enumerate(own.conductors) if node % THIRD_BUS <= 3]
    if len(ours) != len(theirs):
        return inf
    gap = abs(own.y[np.ix_(ours, ours)] - engine.y[np.ix_(theirs, theirs)])
    sizes = np.sqrt(abs(engine.y.diagonal()))[theirs]
    return float((gap / np.outer(sizes, sizes)).max(initial=0))


def _windings(element: Described, step: int) -> list[Winding]:
    phases, coils, is_auto = element["phases"], element["coils"], element["kind"] == "autotrans"
    reactances, ppm = iter(numbers(element["xscarray"])), tidy(element["ppm_antifloat"])
    terminals = list(zip(element["buses"], element["nodes"], strict=True))
    grounded = {bus for bus, nodes in terminals if 0 in nodes}
    windings = []
    for i, ((bus, nodes), coil) in enumerate(zip(terminals, coils, strict=True)):
        is_delta = coil["conn"].lower() == "delta"
        if is_auto and not is_delta:  # from outside, it is wye at both sides
            nodes = [*nodes[:phases], 0]
        # The engine ties a neutral to ground a little more, which counts where nothing else does.
        is_floating = not (is_delta or is_auto or bus in grounded) and float(coil["rneut"]) < 0
        winding = Winding(
            transformer=element["name"],
            branch=element["name"],
            bus=bus,
            **node_columns(units_of(nodes, phases, is_delta, step)),
            unit_kv=unit_kv_of(coil["kv"], phases, is_delta),
            kva=tidy(coil["kva"]),
            r_pct=tidy(coil["%r"]),
            x_pct=tuple(tidy(next(reactances)) for _ in coils[i + 1 :]),
            no_load_pct=tidy(element["%noloadloss"]) * (i == 1),
            magnetising_pct=tidy(element["%imag"]) * (i == 1),
            anti_float_ppm=ppm,
            return_ppm=tidy(ppm / phases) * is_floating,
            tap=tidy(coil["tap"]),
            tap_min=tidy(coil["mintap"]),
            tap_max=tidy(coil["maxtap"]),
            tap_steps=max(int(coil["numtaps"]), 1),
        )
        windings.append(winding)
    return _from_outside(windings) if is_auto else windings


def _from_outside(windings: list[Winding]) -> list[Winding]:
    """An autotransformer's first tap is of its series coil, which the common coil adds to."""
    high, low, *others = windings
    tap = ((high.unit_kv - low.unit_kv) * high.tap + low.unit_kv * low.tap) / high.unit_kv
    scale = (high.tap / tap) ** 2
    x_pct = (tidy(high.x_pct[0] * scale), *high.x_pct[1:])
    changes = {"tap": tidy(tap), "r_pct": tidy(high.r_pct * scale), "x_pct": x_pct}
    low = low.model_copy(update={"r_pct": tidy(low.r_pct * scale)})
    return [high.model_copy(update=changes), low, *others]


def star_legs(element: Described, windings: list[Winding]) -> Iterator[list[Winding]]:
    """Three windings on three buses are three transformers that meet at a bus of their own."""
    (x12, x13), (x23,) = windings[0].x_pct, windings[1].x_pct
    legs_pct = ((x12 + x13 - x23) / 2, (x12 + x23 - x13) / 2, (x13 + x23 - x12) / 2)
    star = f"{element['name']}#star"
    for number, (winding, x_pct) in enumerate(zip(windings, legs_pct, strict=True), 1):
        name = element["name"] if number == 1 else f"{element['name']}#{number}"
        own = {"transformer": name, "branch": name}
        inner = Winding(
            **own,
            bus=star,
            nodes=tuple(range(1, element["phases"] + 1)),
            unit_kv=windings[0].unit_kv,
            kva=windings[0].kva,
            anti_float_ppm=0,
        )
        pair = [winding.model_copy(update=own | {"x_pct": ()}), inner][:: 1 if number == 1 else -1]
        leg_pct = tidy(x_pct) if abs(x_pct) > LEAST_LEG_PCT else LEAST_LEG_PCT
        pair[0] = pair[0].model_copy(update={"x_pct": (leg_pct,)})
        yield pair
