"""The engine's sources, lines, transformers, shunts, loads and DER as rows of a case's tables.

Impedances come from each element's primitive admittance, so the engine alone reads line codes,
geometries and units. A transformer's rows are checked against its primitive.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from math import pi, sin, sqrt
from typing import Any

import numpy as np

from selfheal.grid.admittances import Matrix, reduced, transformer_primitive
from selfheal.grid.phase_components import COEFFICIENTS, PhaseLine, Winding
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.elements import Described

SAME_SHARE = 1e-5
SOLID_S = 1e6  # the engine's admittance for a neutral that is grounded through 0 ohms
LEAST_LEG_PCT = 1e-6
DER_MODELS = {"2": "2", "5": "5", "7": "7"}


def numbers(text: str) -> list[float]:
    return [float(each) for each in re.findall(r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?", text)]


def tidy(value: Any) -> float:
    """Without the digits that a change of units or an inversion has left."""
    return float(f"{float(value):.11g}") + 0.0


def label(element: Described) -> str:
    return f"{element['kind']}.{element['name']}"


def matrix_of(values: list[float]) -> Matrix:
    flat = np.array(values).view(complex)
    return flat.reshape(round(sqrt(len(flat))), -1).T


def _triangles(matrix: Matrix, floor: float = 0) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The real and imaginary parts, with 0 for what is only rounding."""
    cells = [cell for i, row in enumerate(matrix.tolist()) for cell in row[: i + 1]]
    floor = max(floor, 1e-12 * max(map(abs, cells)))
    real, imaginary = ([c.real for c in cells], [c.imag for c in cells])
    return (
        tuple(tidy(part) if abs(part) > floor else 0.0 for part in real),
        tuple(tidy(part) if abs(part) > floor else 0.0 for part in imaginary),
    )


@dataclass
class Part:
    """An element between two buses. Those that make one branch are merged later."""

    element: Described
    buses: tuple[str, str]
    line: PhaseLine | None = None
    windings: list[Winding] = field(default_factory=list)
    first_winding: int = 1  # of the element: where this is one leg of a star, the leg's own


class Equipment:
    def __init__(self, draft: CaseDraft) -> None:
        self.draft = draft
        self.parts: list[Part] = []
        self.loads: list[dict[str, Any]] = []

    def source(self, element: Described) -> dict[str, Any] | None:
        """With the phasors of its nodes, in kV and degrees."""
        count, y = element["phases"], matrix_of(element["y"])
        if any(element["nodes"][1]) or element["sequence"].lower()[0] != "p":
            cause = "only a positive-sequence source between a bus and ground can be simulated"
            self.draft.refuse(label(element), cause)
            return None
        z = np.linalg.inv(y[:count, :count])
        if abs(z - z.T).max() > SAME_SHARE * abs(z).max():
            self.draft.warn(label(element), "Z1 and Z2 differ, and are both taken as their mean")
        to_ground = 1 if count == 1 else 1 / (2 * sin(pi / count))
        return {
            "nodes": element["nodes"][0],
            "z": (z + z.T) / 2,
            "base_kv": float(element["basekv"]) * to_ground,
            "kv": [float(element["basekv"]) * float(element["pu"]) * to_ground] * count,
            "deg": [float(element["angle"]) - 360 * k / count for k in range(count)],
        }

    def add_source(self, bus: str, sources: list[dict[str, Any]]) -> None:
        """Single-phase sources at one bus are one source."""
        nodes, kv, deg = ([v for each in sources for v in each[k]] for k in ("nodes", "kv", "deg"))
        z, at = np.zeros((len(nodes), len(nodes)), complex), 0
        for each in sources:
            z[at : at + len(each["z"]), at : at + len(each["z"])] = each["z"]
            at += len(each["z"])
        if len(set(nodes)) < len(nodes):
            self.draft.refuse(f"bus {bus}", "two sources feed the same node; keep one")
        row = dict(zip(("r_ohm", "x_ohm"), _triangles(z), strict=True))
        if len(sources) > 1 or len(nodes) == 2:
            row["v_ratio"] = tuple(tidy(each / (kv[0] or 1)) for each in kv)
            row["shift_deg"] = tuple(tidy(each - deg[0]) for each in deg)
        self.draft.add("phase_sources", f"bus {bus}", bus=bus, nodes=nodes, **row)

    def add_series(self, element: Described) -> None:
        """A line, or a reactor or capacitor between two buses."""
        y, (near, far) = matrix_of(element["y"]), element["nodes"]
        count, opened = len(near), {k - 1 for each in element["open"] for k in each}
        kept = [k for k in range(count) if k not in opened or len(opened) == element["phases"]]
        if len(kept) < count:
            self.draft.warn(label(element), "its conductors that are open stay open for good")
            element["open"] = [[], []]
        own, across = y[:count, :count], -y[:count, count:]
        try:
            z = np.linalg.inv(across)[np.ix_(kept, kept)]
        except np.linalg.LinAlgError:
            z = np.full((1, 1), np.nan)
        if not np.isfinite(z).all():
            self.draft.refuse(label(element), "its impedance is singular")
            return
        r_ohm, x_ohm = _triangles(((z + z.T) / 2).astype(complex))
        shunt_us = 2e6 * (own - across)[np.ix_(kept, kept)]
        g_us, b_us = _triangles(shunt_us, floor=1e-8 * abs(own).max())
        line = PhaseLine(
            name=element["name"],
            branch=element["name"],
            from_nodes=tuple(near[k] for k in kept),
            to_nodes=tuple(far[k] for k in kept),
            r_ohm=r_ohm,
            x_ohm=x_ohm,
            g_us=g_us if any(g_us) else (),
            b_us=b_us if any(b_us) else (),
        )
        self.parts.append(Part(element, tuple(element["buses"]), line))

    def add_transformer(self, element: Described) -> None:
        buses = list(dict.fromkeys(element["buses"]))
        if len(buses) == 1 or (len(buses) > 2 and len(element["buses"]) > 3):
            cause = "a transformer can have two buses, or three windings on three buses"
            self.draft.refuse(label(element), cause)
            return
        windings = self._best_fit(element, buses)
        for winding, coil, nodes in zip(windings, element["coils"], element["nodes"], strict=True):
            if coil["conn"].lower() == "wye":
                self._ground(element, winding.bus, nodes[element["phases"]], coil)
        if len(buses) == 2:
            self.parts.append(Part(element, (buses[0], buses[1]), windings=windings))
        else:
            self.parts += _star(element, windings)

    def _best_fit(self, element: Described, buses: list[str]) -> list[Winding]:
        """Which way round a delta runs is read off the engine's own matrix."""
        if element["phases"] == 1 and element["kind"] == "transformer":
            return list(_windings(element, 1))
        places = [buses.index(bus) for bus in element["buses"]]
        conductors = [
            (at, n) for at, own in zip(places, element["nodes"], strict=True) for n in own
        ]
        engine = reduced(conductors, matrix_of(element["y"]))
        sizes = np.sqrt(abs(engine.y.diagonal()))
        misfits = {}
        for step in (1, -1):
            windings = _with_one_far_bus(list(_windings(element, step)), buses)
            own = transformer_primitive(windings, buses[0])
            # The phases only: the neutrals' groundings are rows of their own.
            phases = [i for i, (_, node) in enumerate(engine.conductors) if node <= 3]
            ours = [i for i, (_, node) in enumerate(own.conductors) if node % 10 <= 3]
            if len(ours) == len(phases):
                gap = abs(own.y[np.ix_(ours, ours)] - engine.y[np.ix_(phases, phases)])
                misfits[step] = (gap / np.outer(sizes[phases], sizes[phases])).max()
        step = min(misfits, key=misfits.__getitem__, default=1)
        if not misfits.get(step, 1) < SAME_SHARE:
            cause = f"its admittance differs from the engine's by {misfits.get(step, 1):.3%}"
            self.draft.warn(label(element), cause)
        return list(_windings(element, step))

    def _ground(self, element: Described, bus: str, neutral: int, given: Described) -> None:
        ohm = complex(float(given.get("rneut", -1)), float(given.get("xneut", 0)))
        if neutral and ohm.real >= 0:
            name = f"{label(element)}.neutral"
            self._add_shunt(element, name, bus, [(neutral, 0)], 1 / ohm if ohm else SOLID_S, 1)

    def add_shunt(self, element: Described) -> None:
        """A capacitor or reactor at one bus, or from it to ground, as impedances between nodes."""
        conductors = [(0, node) for nodes in element["nodes"] for node in nodes]
        is_on = element["enabled"] and not any(element["open"])
        states = numbers(element.get("states", "1"))
        is_delta = len(element["nodes"]) == 1 or element.get("conn", "").lower() == "delta"
        kv = float(element["kv"]) / (1 if is_delta or element["phases"] == 1 else sqrt(3))
        for values, state in zip(element.get("steps", [element["y"]]), states, strict=False):
            y = matrix_of(values)
            kept, y = reduced(conductors[: len(y)], y)
            alike: dict[complex, list[tuple[int, int]]] = {}
            for i, j in product(range(len(kept)), repeat=2):
                siemens = y[i].sum() if i == j else -y[i, j]
                if i <= j and abs(siemens) > 1e-9 * abs(y).max():
                    unit = (kept[i][1], 0 if i == j else kept[j][1])
                    same = (s for s in alike if abs(s - siemens) < 1e-9 * abs(s))
                    alike.setdefault(next(same, siemens), []).append(unit)
            name = element["name"] if element["kind"] == "capacitor" else label(element)
            for siemens, units in alike.items():
                on = bool(is_on and state)
                self._add_shunt(element, name, element["buses"][0], units, siemens, kv or 1, on)

    def _add_shunt(
        self,
        element: Described,
        name: str,
        bus: str,
        units: list[tuple[int, int]],
        siemens: complex,
        kv: float,
        on: bool = True,
    ) -> None:
        kva = len(units) * siemens.conjugate() * kv**2 * 1000
        power = {"kw": tidy(kva.real), "kvar": tidy(kva.imag), "unit_kv": tidy(kv), "on": on}
        self.draft.add("phase_shunts", label(element), name=name, bus=bus, **_pairs(units), **power)

    def add_load(self, element: Described) -> None:
        row, model = _connection(element), int(element["model"])
        # The admittance has every multiplier of the file in it.
        y, count = matrix_of(element["y"]), element["phases"]
        siemens = -y[0, 1 if element["conn"].lower() == "delta" else count]
        kva = count * siemens.conjugate() * row["unit_kv"] ** 2 * 1000
        if model in (6, 7):
            kva = complex(kva.real, float(element["kvar"]))
        given = f"{element['cvrwatts']} {element['cvrvars']}" if model == 4 else element["zipv"]
        row |= {"p_kw": float(f"{kva.real:.9g}") + 0.0, "q_kvar": float(f"{kva.imag:.9g}") + 0.0}
        row |= {"model_number": model, "model_low_pu": tidy(element["vlowpu"])}
        row["coefficients"] = tuple(map(tidy, numbers(given)[: COEFFICIENTS.get(model, 0)]))
        row["customers"] = int(element["numcust"])
        self.loads.append(row)
        self.draft.add("phase_loads", label(element), **row)
        if element["conn"].lower() == "wye":
            self._ground(element, row["bus"], element["nodes"][0][-1], element)

    def add_der(self, element: Described, scale: float, bus_kv: float) -> None:
        row, model = _connection(element), str(element["model"])
        is_generator = element["kind"] == "generator"
        model = {"constantpq": "1", "constanty": "2"}.get(model.lower(), model)
        if not is_generator or element["status"].lower() == "fixed":
            scale = 1
        row["p_kw"] = tidy(float(element["kw"]) * scale)
        row["model_number"] = DER_MODELS.get(model, "1")
        row["positive_sequence"] = (element["balanced"] == "Yes" and element["phases"] == 3) or None
        if is_generator and model == "3":
            row["v_set_pu"] = tidy(float(element["vpu"]) * row["unit_kv"] / _unit_base(row, bus_kv))
            row["q_min_kvar"], row["q_max_kvar"] = (
                tidy(element["minkvar"]),
                tidy(element["maxkvar"]),
            )
            row |= dict.fromkeys(("model_number", "model_min_pu", "model_max_pu"))
        else:
            row["q_kvar"] = tidy(float(element["kvar"]) * (1 if model in "45" else scale))
        if model == ("6" if is_generator else "3"):
            self.draft.warn(label(element), "its user model is replaced by constant power")
        self.draft.add("generators", label(element), **row)


def _unit_base(row: dict[str, Any], bus_kv: float) -> float:
    return bus_kv if any(1 <= node <= 3 for node in row["return_nodes"]) else bus_kv / sqrt(3)


def _pairs(units: list[tuple[int, int]]) -> dict[str, tuple[int, ...]]:
    nodes, returns = zip(*units, strict=True)
    return {"nodes": nodes, "return_nodes": returns if any(returns) else ()}


def _units(nodes: list[int], phases: int, is_delta: bool, step: int = 1) -> list[tuple[int, int]]:
    if not is_delta or phases == 1:
        return [(node, nodes[phases]) for node in nodes[:phases]]
    return [(nodes[k], nodes[(k + step) % max(phases, 3)]) for k in range(phases)]


def _unit_kv(kv: str, phases: int, is_delta: bool) -> float:
    return tidy(float(kv) / (sqrt(3) if phases in (2, 3) and not is_delta else 1))


def _connection(element: Described) -> dict[str, Any]:
    phases, is_delta = element["phases"], element["conn"].lower() == "delta"
    return {
        "name": element["name"],
        "bus": element["buses"][0],
        **_pairs(_units(element["nodes"][0], phases, is_delta)),
        "unit_kv": _unit_kv(element["kv"], phases, is_delta),
        "model_min_pu": tidy(element["vminpu"]) or (None if "zipv" not in element else 0),
        "model_max_pu": tidy(element["vmaxpu"]),
    }


def _windings(element: Described, step: int) -> Iterator[Winding]:
    phases, coils = element["phases"], element["coils"]
    reactances = iter(numbers(element["xscarray"]))
    for i, (bus, nodes, coil) in enumerate(
        zip(element["buses"], element["nodes"], coils, strict=True)
    ):
        is_delta = coil["conn"].lower() == "delta"
        if element["kind"] == "autotrans":  # from outside, one that is wye at both sides
            nodes = [*nodes[:phases], 0]
        yield Winding(
            transformer=element["name"],
            branch=element["name"],
            bus=bus,
            **_pairs(_units(nodes, phases, is_delta, step)),
            unit_kv=_unit_kv(coil["kv"], phases, is_delta),
            kva=tidy(coil["kva"]),
            r_pct=tidy(coil["%r"]),
            x_pct=tuple(tidy(next(reactances)) for _ in coils[i + 1 :]),
            no_load_pct=tidy(element["%noloadloss"]) * (i == 1),
            magnetising_pct=tidy(element["%imag"]) * (i == 1),
            anti_float_ppm=tidy(element["ppm_antifloat"]),
            tap=tidy(coil["tap"]),
            tap_min=tidy(coil["mintap"]),
            tap_max=tidy(coil["maxtap"]),
            tap_steps=max(int(coil["numtaps"]), 1),
        )


def _with_one_far_bus(windings: list[Winding], buses: list[str]) -> list[Winding]:
    """A third bus's nodes become 11, 12 and so on of the second, so that they make one branch."""
    if len(buses) < 3:
        return windings
    units = [(a and a + 10, b and b + 10) for a, b in windings[2].units]
    return [*windings[:2], windings[2].model_copy(update=_pairs(units))]


def _star(element: Described, windings: list[Winding]) -> Iterator[Part]:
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
        yield Part(element, (pair[0].bus, pair[1].bus), windings=pair, first_winding=number)
