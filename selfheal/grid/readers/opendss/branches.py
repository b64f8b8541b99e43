"""The engine's lines and transformers as branches, with their ratings and switches."""

from cmath import phase, rect
from collections import defaultdict
from math import degrees, radians, remainder, sqrt
from typing import Any

from selfheal.grid.phase_components import Winding
from selfheal.grid.phases import BranchParts, mask_of
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.opendss.equipment import SeriesElement
from selfheal.grid.readers.opendss.values import label
from selfheal.grid.readers.unit_columns import tidy

DEFAULT_AMPS = 400  # the engine's rating where the file gives none
KM = {"mi": 1.609344, "kft": 0.3048, "km": 1, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5, "cm": 1e-5}


def add_branches(
    built: Described, parts: list[SeriesElement], kv: dict[str, float], draft: CaseDraft
) -> dict[str, str]:
    """Returns the branch of each element, by its class.name."""
    lines = {element["name"] for element in built["elements"]["line"]}
    branches = _Branches(draft, kv, built["stated"], lines)
    for bank in _merged(parts):
        branches.add(bank)
    return branches.of_element


def _merged(parts: list[SeriesElement]) -> list[list[SeriesElement]]:
    """Elements side by side on different phases, such as a bank of regulators, are one branch."""
    groups: list[list[SeriesElement]] = []
    beside: dict[object, list[list[SeriesElement]]] = defaultdict(list)
    for part in parts:
        element = part.element
        own = beside[frozenset(part.buses), element["enabled"], any(element["open"])]
        bank = next((group for group in own if _completes(group, part)), None)
        if bank is None:
            own.append(bank := [])
            groups.append(bank)
        bank.append(part)
    return groups


def _completes(group: list[SeriesElement], part: SeriesElement) -> bool:
    def first_nodes(each: SeriesElement) -> int:
        return mask_of(each.element["nodes"][each.element["buses"].index(part.buses[0])][:3])

    if any(each.element["phases"] >= 3 or "#" in each.buses[1] for each in (*group, part)):
        return False
    if part.windings or any(each.windings for each in group):
        return True  # the units of an open delta share a phase
    return not any(first_nodes(each) & first_nodes(part) for each in group)


class _Branches:
    def __init__(
        self, draft: CaseDraft, kv: dict[str, float], stated: dict[str, list[str]], lines: set[str]
    ) -> None:
        self._draft, self._kv, self._stated, self._lines = draft, kv, stated, lines
        self._names: set[str] = set()
        self.of_element: dict[str, str] = {}  # by class.name

    def add(self, parts: list[SeriesElement]) -> None:
        first, (a, b) = parts[0], parts[0].buses
        name, elements = self._name(parts), [part.element for part in parts]
        contents = BranchParts()
        for part in parts:
            self.of_element.setdefault(label(part.element), name)
            if line := part.line:
                if part.buses != first.buses:
                    turned = {"from_nodes": line.to_nodes, "to_nodes": line.from_nodes}
                    line = line.model_copy(update=turned)
                contents.lines.append(line)
            else:
                contents.transformers[part.windings[0].transformer] = part.windings
        where = label(first.element)
        for line in contents.lines:
            self._draft.add("phase_lines", where, **line.model_dump() | {"branch": name})
        for winding in (each for own in contents.transformers.values() for each in own):
            self._draft.add("phase_windings", where, **winding.model_dump() | {"branch": name})
        ohm = contents.equivalent_ohm(self._kv[b])
        row = {"r_ohm": float(f"{ohm.real:.6g}"), "x_ohm": float(f"{ohm.imag:.6g}")}
        row |= self._transformer(parts) if contents.transformers else self._line(elements)
        row |= self._switches(parts)
        origin = " ".join(map(label, elements))
        ends = {"from_bus": a, "to_bus": b}
        self._draft.add("branches", where, name=name, **ends, **row, imported_from=origin)

    def _name(self, parts: list[SeriesElement]) -> str:
        """A line keeps its name, and another element of the same name gets its class in front."""
        first = parts[0]
        name = first.windings[0].transformer if first.windings else first.element["name"]
        bank = first.element.get("bank", "").lower() if len(parts) > 1 else ""
        kind = first.element["kind"]
        options = (bank, name, f"{kind}.{name}", f"{kind}.{name}#{len(self._names)}")
        free = (each for each in options if each and each not in self._names)
        self._names.add(name := next(n for n in free if kind == "line" or n not in self._lines))
        return name

    def _is_stated(self, element: Described, name: str) -> bool:
        codes = (
            f"{kind}.{element.get(key, '').lower()}"
            for kind, key in (("linecode",) * 2, ("linegeometry", "geometry"), ("xfmrcode",) * 2)
        )
        return any(name in self._stated.get(each, ()) for each in (label(element), *codes))

    def _line(self, elements: list[Described]) -> dict[str, Any]:
        first, row = elements[0], dict[str, Any]()
        ratings = [
            amps
            for each in elements
            if (amps := tidy(each["normamps"])) > 0
            if self._is_stated(each, "normamps") or (amps != DEFAULT_AMPS and _has_wires(each))
        ]
        row["max_a"] = min(ratings, default=None)
        if first["kind"] != "line" or first["switch"] == "Yes":
            return row | {"length_km": 0}
        if not ratings:
            cause = "the file states no normamps, so no current is too much there"
            self._draft.warn(label(first), cause, minor=True)
        if first["units"].lower() in KM:
            row["length_km"] = tidy(float(first["length"]) * KM[first["units"].lower()])
        if self._is_stated(first, "faultrate"):
            per_year = float(first["faultrate"]) * float(first["length"])
            row["failures_per_year"] = tidy(per_year * float(first["pctperm"]) / 100)
            row["repair_h"] = tidy(first["repair"])
        return row

    def _transformer(self, parts: list[SeriesElement]) -> dict[str, Any]:
        """Each end's rating is the current in a line there at the normal kVA of the weakest."""
        row: dict[str, Any] = {"ratio": 1}
        for part in (each for each in parts if each.windings):
            element = part.element
            if not any(self._is_stated(element, name) for name in ("kva", "kvas", "normhkva")):
                continue
            overload = float(element["normhkva"]) / float(element["coils"][0]["kva"])
            for column, bus in zip(("max_from_a", "max_a"), parts[0].buses, strict=True):
                own = [each for each in part.windings if each.bus == bus]
                is_delta = len(own[0].nodes) == 3 and mask_of(own[0].return_nodes) == 7
                unit_kva = min(each.kva for each in part.windings) / len(own[0].nodes) / len(own)
                amps = overload * unit_kva / own[0].unit_kv * (sqrt(3) if is_delta else 1)
                row[column] = min(float(f"{amps:.6g}"), row.get(column, float("inf")))
        if (windings := parts[0].windings) and len(windings[0].nodes) == 3:
            lag_deg = _coil_angle_deg(windings[-1]) - _coil_angle_deg(windings[0])
            row["shift_deg"] = round(remainder(lag_deg, 360)) + 0.0
        return row

    def _switches(self, parts: list[SeriesElement]) -> dict[str, Any]:
        elements = [part.element for part in parts]
        first = parts[0]
        is_open = any(any(each["open"]) or not each["enabled"] for each in elements)
        row: dict[str, Any] = {"normally_open": is_open}
        if all(each.get("switch") == "Yes" and not each.get("locked") for each in elements):
            if len(elements) > 1:
                self._draft.warn(label(first.element), "it and the switches beside it move as one")
            return row
        worked = {
            element["buses"][terminal]
            for element in elements
            if not element.get("locked")
            for terminal, conductors in enumerate(element["open"])
            if conductors or terminal in element.get("controlled", ())
        }
        opened = {e["buses"][t] for e in elements for t, own in enumerate(e["open"]) if own}
        if opened and opened.isdisjoint(first.buses) and first.element["enabled"]:
            row["normally_open"] = False  # it is another leg of a star that is open
        for column, bus in zip(("switch", "switch_to"), first.buses, strict=True):
            row[column] = "remote" if bus in worked else "none"
        if len(at_ends := opened & worked & set(first.buses)) == 1:
            row["open_end"] = "from" if first.buses[0] in at_ends else "to"
        return row


def _has_wires(element: Described) -> bool:
    """Such a line takes its rating from its conductors."""
    return bool(element.get("geometry") or element.get("spacing"))


def _coil_angle_deg(winding: Winding) -> float:
    """Of its first coil's voltage, where phase 1 of its bus is at 0."""
    a, b = (rect(1 <= n <= 3, radians(-120 * (n - 1))) for n in winding.units[0])
    return degrees(phase(a - b))
