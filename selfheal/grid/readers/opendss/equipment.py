"""The engine's sources, lines, transformers, shunts, loads and DER as rows of a case's tables.

Impedances come from each element's primitive admittance, so the engine alone reads line codes,
geometries and units.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from math import pi, sin, sqrt
from typing import Any

import numpy as np
from pydantic import ValidationError

from selfheal.grid.admittances import Matrix, reduced
from selfheal.grid.components import MOST_NODE
from selfheal.grid.grid_forming import FIRM
from selfheal.grid.phase_components import COEFFICIENTS, PhaseLine, Winding
from selfheal.grid.phases import mask_of
from selfheal.grid.readers.cells import explain
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.opendss.transformers import star_legs, windings_of
from selfheal.grid.readers.opendss.values import (
    SAME_SHARE,
    label,
    matrix_of,
    node_columns,
    numbers,
    unit_kv_of,
    units_of,
)
from selfheal.grid.readers.unit_columns import UnitColumns, number, tidy

SOLID_S = 1e6  # the engine's admittance for a neutral that is grounded through 0 ohms
LEAST_OHM = 1e-8  # rounding would swamp the current through less
MOST_ZERO_SEQUENCE = 1e5  # times Z1, which rounding would lose beside an X0 such as 1e99
DER_MODELS = ("2", "4", "5", "7")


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
class SeriesElement:
    """An element between two buses. Those that make one branch are merged later."""

    element: Described
    buses: tuple[str, str]
    line: PhaseLine | None = None
    windings: list[Winding] = field(default_factory=list)


class Equipment:
    def __init__(self, draft: CaseDraft) -> None:
        self.draft = draft
        self.parts: list[SeriesElement] = []
        self.loads: list[dict[str, Any]] = []
        self.shunt_buses: list[str] = []

    @contextmanager
    def reading(self, element: Described) -> Iterator[None]:
        """The engine accepts much that has no meaning, such as a winding of 0 kV."""
        try:
            with np.errstate(divide="raise", invalid="raise"):
                yield
        except ValidationError as error:
            is_beyond = max(map(max, element["nodes"])) > MOST_NODE
            causes = [f"no node can be above {MOST_NODE}"] if is_beyond else explain(error).values()
            for cause in causes:
                self.draft.refuse(label(element), cause)
        except (ArithmeticError, ValueError):
            cause = "its admittance is singular or no number: check its kV, kVA and impedances"
            self.draft.refuse(label(element), cause)

    def source(self, element: Described) -> dict[str, Any] | None:
        """With the phasors of its nodes, in kV and degrees."""
        count, y = element["phases"], matrix_of(element["y"])
        if any(element["nodes"][1]) or element["sequence"].lower()[0] != "p":
            cause = "only a positive-sequence source between a bus and ground can be simulated"
            self.draft.refuse(label(element), cause)
            return None
        z1, z0 = (complex(float(element[f"r{n}"]), float(element[f"x{n}"])) for n in "10")
        if count == 3 and abs(z0) > MOST_ZERO_SEQUENCE * abs(z1) > 0:
            z0 *= MOST_ZERO_SEQUENCE * abs(z1) / abs(z0)
            z = z1 * np.eye(3) + (z0 - z1) / 3
        else:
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
        z = np.linalg.inv(across)[np.ix_(kept, kept)]
        z *= max(1, LEAST_OHM / abs(z).max())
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
        self.parts.append(SeriesElement(element, tuple(element["buses"]), line))

    def add_transformer(self, element: Described) -> None:
        buses = list(dict.fromkeys(element["buses"]))
        if len(buses) == 1:  # such as one that grounds a neutral
            self.add_shunt(element)
            return
        if len(buses) > 2 and len(element["buses"]) > 3:
            cause = "a transformer can have two buses, or three windings on three buses"
            self.draft.refuse(label(element), cause)
            return
        windings, misfit = windings_of(element)
        if not misfit < SAME_SHARE:
            cause = f"its admittance differs from the engine's by {min(misfit, 1):.3%}"
            self.draft.warn(label(element), cause)
        for winding, coil, nodes in zip(windings, element["coils"], element["nodes"], strict=True):
            if coil["conn"].lower() == "wye":
                self._ground(element, winding.bus, nodes[element["phases"]], coil)
        if len(buses) == 2:
            self.parts.append(SeriesElement(element, (buses[0], buses[1]), windings=windings))
        else:
            legs = star_legs(element, windings)
            self.parts += [
                SeriesElement(element, (leg[0].bus, leg[1].bus), windings=leg) for leg in legs
            ]

    def _ground(self, element: Described, bus: str, neutral: int, given: Described) -> None:
        ohm = complex(float(given.get("rneut", -1)), float(given.get("xneut", 0)))
        if neutral and ohm.real >= 0:
            name = f"{label(element)}.neutral"
            self._add_shunt(element, name, bus, [(neutral, 0)], 1 / ohm if ohm else SOLID_S, 1)

    def add_shunt(self, element: Described) -> None:
        """An element at one bus, or from it to ground, as impedances between nodes."""
        conductors = [(0, node) for nodes in element["nodes"] for node in nodes]
        is_on = element["enabled"] and not any(element["open"])
        if element["kind"] == "line" and is_on and _joins_phases(*element["nodes"]):
            cause = "it joins phases of one bus, and so counts as no supply; give it a second bus"
            self.draft.warn(label(element), cause)
        states = sorted(numbers(element.get("states", "1")), reverse=True)
        is_delta = len(element["nodes"]) == 1 or element.get("conn", "").lower() == "delta"
        kv = float(element.get("kv", 1)) / (1 if is_delta or element["phases"] == 1 else sqrt(3))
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
        self.shunt_buses.append(bus)
        self.draft.add(
            "phase_shunts", label(element), name=name, bus=bus, **node_columns(units), **power
        )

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
        if model == 8 and not any(row["coefficients"]):
            self.draft.refuse(label(element), "a load of model 8 needs its ZIPV")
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
        is_balanced = element["balanced"] == "Yes" and element["phases"] == 3
        is_balanced &= model == "7" or not is_generator  # as the engine has it
        row["p_kw"] = tidy(float(element["kw"]) * scale)
        row["model_number"] = model if model in DER_MODELS else "1"
        row["positive_sequence"] = is_balanced or None
        if is_generator and model == "3":
            row["v_set_pu"] = tidy(float(element["vpu"]) * row["unit_kv"] / _unit_base(row, bus_kv))
            row["q_min_kvar"], row["q_max_kvar"] = (
                tidy(element["minkvar"]),
                tidy(element["maxkvar"]),
            )
            row |= dict.fromkeys(("model_number", "model_min_pu", "model_max_pu"))
        else:
            row["q_kvar"] = tidy(float(element["kvar"]) * (1 if model in ("4", "5") else scale))
        if model == ("6" if is_generator else "3"):
            self.draft.warn(label(element), "its user model is replaced by constant power")
        if model in ("2", "5") and element["phases"] == 1 and element["conn"].lower() == "delta":
            cause = "its impedance is as rated; OpenDSS takes a third of that admittance"
            self.draft.warn(label(element), cause)
        if element.get("limitcurrent") == "Yes":
            cause = "LimitCurrent is left out, so below its VMinpu it is an impedance"
            self.draft.warn(label(element), cause)
        self.draft.add_generator(label(element), _unit_columns(element), **row)


def _joins_phases(near: list[int], far: list[int]) -> bool:
    return any(mask_of(pair).bit_count() == 2 for pair in zip(near, far, strict=True))


def _unit_base(row: dict[str, Any], bus_kv: float) -> float:
    return bus_kv if any(1 <= node <= 3 for node in row["return_nodes"]) else bus_kv / sqrt(3)


def _connection(element: Described) -> dict[str, Any]:
    phases, is_delta = element["phases"], element["conn"].lower() == "delta"
    return {
        "name": element["name"],
        "bus": element["buses"][0],
        **node_columns(units_of(element["nodes"][0], phases, is_delta)),
        "unit_kv": unit_kv_of(element["kv"], phases, is_delta),
        "model_min_pu": tidy(element["vminpu"]) or (None if "zipv" not in element else 0),
        "model_max_pu": tidy(element["vmaxpu"]),
    }


def _unit_columns(element: Described) -> UnitColumns:
    """The limits and the store of a Generator, a PVSystem or a Storage."""
    unit = UnitColumns(element["kind"], element["name"], s_kva=number(element["kva"]))
    forms_grid = element.get("controlmode", "").lower() == "gfm"
    if element["kind"] == "generator":
        unit.p_max_kw = number(element["kw"])  # its base, which GenMult and load shapes multiply
        if element["usefuel"] == "Yes":
            full_kwh = number(element["fuelkwh"])
            reserve, held = (_share(element, name) for name in ("%reserve", "%fuel"))
            unit.set_store(full_kwh, reserve * full_kwh, held * full_kwh)
            unit.others["burns_fuel"] = unit.has_store
    elif element["kind"] == "pvsystem":
        unit.p_max_kw = number(element["pmpp"]) * _share(element, "%pmpp")
        unit.notes += [FIRM] * forms_grid
    else:
        _add_storage(element, unit)
        forms_grid &= unit.has_store  # or it would never run empty
    unit.others["grid_forming"] = forms_grid
    return unit


def _add_storage(element: Described, unit: UnitColumns) -> None:
    unit.p_max_kw = number(element["kwrated"]) * _share(element, "%kwrated")
    full_kwh = number(element["kwhrated"])
    unit.set_store(full_kwh, _share(element, "%reserve") * full_kwh, number(element["kwhstored"]))
    if not unit.has_store:
        return
    # How long an island lasts depends on the discharge.
    if 0 < (efficiency := _share(element, "%effdischarge")) <= 1:
        unit.others["efficiency"] = round(efficiency, 12) or None
        if efficiency != _share(element, "%effcharge"):
            unit.notes.append("%EffCharge differs from %EffDischarge, which is taken each way")
    else:
        unit.notes.append("%EffDischarge is not between 0 and 100, so it is taken to lose nothing")
    if number(element["%idlingkw"]) or element["effcurve"]:
        unit.notes.append("in an island, neither %IdlingkW nor an EffCurve draws on its charge")


def _share(element: Described, name: str) -> float:
    return number(element[name]) / 100
