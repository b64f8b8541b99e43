"""The engine's elements as a case: its buses and their bases, its branches and their switches."""

from cmath import phase, rect
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import degrees, fsum, radians, remainder, sqrt
from typing import Any

from selfheal.grid.case import Case
from selfheal.grid.components import Device
from selfheal.grid.energisation import NONE, DisjointSets
from selfheal.grid.phase_components import Winding
from selfheal.grid.phases import LOW_VOLTAGE_KV, BranchParts, mask_of
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.controls import ControlRows, switch_controls
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.opendss.equipment import Equipment, Piece
from selfheal.grid.readers.opendss.values import label, tidy

DEFAULT_AMPS = 400  # the engine's rating where the file gives none
SAME_BASE = 0.15  # a bus's base may be this far from what its windings are rated for
BUSWORK_OHM = 0.01
KM = {"mi": 1.609344, "kft": 0.3048, "km": 1, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5, "cm": 1e-5}


def case_of(
    built: Described, coordinates: dict[str, tuple[float, float]], draft: CaseDraft, name: str
) -> Case:
    elements, equipment = built["elements"], Equipment(draft)
    for where, cause in built["warnings"]:
        draft.warn(where, cause)
    for other in built["others"]:
        draft.warn(other, f"left out: no {other.partition('.')[0]} is simulated")
    switch_controls(elements, draft)
    sources = _read_equipment(elements, equipment)
    draft.raise_problems()
    ders = [e for kind in ("generator", "pvsystem", "storage") for e in _in_use(elements[kind])]
    attached = [*equipment.shunt_buses, *(each["buses"][0] for each in ders)]
    names = [*sources, *(bus for part in equipment.parts for bus in part.buses), *attached]
    names += [load["bus"] for load in equipment.loads]
    kv = _bases(list(dict.fromkeys(names)), sources, equipment.parts, built["bases_kv"], draft)
    _add_buses(kv, sources, equipment, coordinates)
    _warn_of_missing_phases(sources, equipment)
    for element in ders:
        with equipment.reading(element):
            equipment.add_der(element, built["generation_scale"], kv[element["buses"][0]])
    branches = _Branches(draft, kv, built["stated"], {e["name"] for e in elements["line"]})
    for parts in _merged(equipment.parts):
        branches.add(parts)
    ControlRows(built, equipment.parts, branches.of_element, draft).add_all()
    return draft.finish(name, _with_feeder_breakers)


def _in_use(elements: list[Described]) -> list[Described]:
    return [each for each in elements if each["enabled"] and not any(each["open"])]


def _read_equipment(
    elements: dict[str, list[Described]], equipment: Equipment
) -> dict[str, list[dict[str, Any]]]:
    """Returns the sources by bus."""
    sources = defaultdict(list)
    for element in _in_use(elements["vsource"]):
        with equipment.reading(element):
            if source := equipment.source(element):
                sources[element["buses"][0]].append(source)
    for element in (*elements["transformer"], *elements["autotrans"]):
        with equipment.reading(element):
            equipment.add_transformer(element)
    for element in (*elements["line"], *elements["reactor"], *elements["capacitor"]):
        with equipment.reading(element):
            if len(set(element["buses"])) == 2 and any(element["nodes"][1]):
                equipment.add_series(element)
            else:
                equipment.add_shunt(element)
    for element in _in_use(elements["load"]):
        with equipment.reading(element):
            equipment.add_load(element)
    for kind in ("vsource", "load", "generator", "pvsystem", "storage"):
        for element in elements[kind]:
            if not _in_use([element]):
                equipment.draft.warn(label(element), "disabled or open, so left out", minor=True)
    return sources


def _bases(
    names: list[str],
    sources: dict[str, list[dict[str, Any]]],
    parts: list[Piece],
    stated_kv: dict[str, float],
    draft: CaseDraft,
) -> dict[str, float]:
    """Each bus's kV: the file's base, unless that is far from what feeds its voltage level."""
    index, levels = {name: i for i, name in enumerate(names)}, DisjointSets()
    for part in parts:
        if part.line:
            levels.join(*map(index.__getitem__, part.buses))
    level_of = {name: levels.find(i) for name, i in index.items()}
    stated: dict[int, Counter[float]] = defaultdict(Counter)
    for name, level in level_of.items():
        if stated_kv.get(name):
            stated[level][float(f"{stated_kv[name] * sqrt(3):.9g}")] += 1
    onward: dict[int, list[Winding]] = defaultdict(list)
    for part in parts:
        for near, far in (part.buses, part.buses[::-1]):
            onward[level_of[near]] += [each for each in part.windings if each.bus == far][:1]
    queue = [(bus, own[0]["base_kv"] * sqrt(3), 0.0) for bus, own in sources.items()]
    base_kv: dict[int, float] = {}
    for bus, rated_kv, upstream_kv in queue:
        if (level := level_of[bus]) not in base_kv:
            options = [*(kv for kv, _ in stated[level].most_common()), upstream_kv]
            fitting = (kv for kv in options if abs(kv / rated_kv - 1) < SAME_BASE)
            base_kv[level] = kv = next(fitting, float(f"{rated_kv:.4g}"))
            if stated[level] and kv not in stated[level]:
                cause = f"VoltageBases has no base for it, so it gets {kv:g} kV, as it is fed"
                draft.warn(f"bus {bus}", cause, minor=True)
            queue += [(each.bus, each.nominal_kv, kv) for each in onward[level]]
    apart = {level: next(iter(stated[level]), 1.0) for level in level_of.values()}
    return {name: base_kv.get(level, apart[level]) for name, level in level_of.items()}


def _add_buses(
    kv: dict[str, float],
    sources: dict[str, list[dict[str, Any]]],
    equipment: Equipment,
    coordinates: dict[str, tuple[float, float]],
) -> None:
    loads = defaultdict(list)
    for load in equipment.loads:
        loads[load["bus"]].append(load)
    for name in kv:
        row: dict[str, Any] = dict(zip("xy", coordinates.get(name, ()), strict=False))
        for column in ("p_kw", "q_kvar", "customers") if name in loads else ():
            row[column] = tidy(fsum(load[column] for load in loads[name]))
        if name in sources:
            first = sources[name][0]
            row["source_pu"] = float(f"{first['kv'][0] * sqrt(3) / kv[name]:.9g}")
            row["source_deg"] = tidy(first["deg"][0])
            equipment.add_source(name, sources[name])
        equipment.draft.add("buses", f"bus {name}", bus=name, kv=kv[name], **row)


def _warn_of_missing_phases(sources: dict[str, list[dict[str, Any]]], equipment: Equipment) -> None:
    reached: dict[str, int] = defaultdict(int)
    for bus, own in sources.items():
        reached[bus] = mask_of(node for each in own for node in each["nodes"])
    for part in equipment.parts:
        for bus, nodes in zip(part.element["buses"], part.element["nodes"], strict=True):
            reached[bus] |= mask_of(nodes)
    for load in equipment.loads:
        wanted = mask_of((*load["nodes"], *load["return_nodes"]))
        if not wanted & reached[load["bus"]]:
            cause = "no line or transformer brings it a phase (node 1, 2 or 3)"
            equipment.draft.warn(f"load.{load['name']}", cause)
        elif wanted & ~reached[load["bus"]]:
            cause = "its bus lacks some of its phases; it counts in full, and draws on the others"
            equipment.draft.warn(f"load.{load['name']}", cause)


def _merged(parts: list[Piece]) -> list[list[Piece]]:
    """Elements side by side on different phases, such as a bank of regulators, are one branch."""
    groups: list[list[Piece]] = []
    beside: dict[object, list[list[Piece]]] = defaultdict(list)
    for part in parts:
        element = part.element
        own = beside[frozenset(part.buses), element["enabled"], any(element["open"])]
        bank = next((group for group in own if _completes(group, part)), None)
        if bank is None:
            own.append(bank := [])
            groups.append(bank)
        bank.append(part)
    return groups


def _completes(group: list[Piece], part: Piece) -> bool:
    def first_nodes(each: Piece) -> int:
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

    def add(self, parts: list[Piece]) -> None:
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

    def _name(self, parts: list[Piece]) -> str:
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

    def _transformer(self, parts: list[Piece]) -> dict[str, Any]:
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

    def _switches(self, parts: list[Piece]) -> dict[str, Any]:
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


def _with_feeder_breakers(case: Case) -> Case:
    """Gives a breaker to each line that leaves a substation, unless a device protects it there."""
    return replace(case, protection=(*(case.protection or ()), *_feeder_breakers(case)))


def _feeder_breakers(case: Case) -> Iterator[Device]:
    """A substation is a source or a power transformer, and the regulators and buswork after it."""
    topology, buses = case.topology, case.buses
    supply = topology.supply(topology.normal)
    protected = {row.branch for row in case.protection or ()}
    in_substation = [False] * len(buses)
    for bus in supply.order:
        if (parent := supply.parent[bus]) == NONE:
            in_substation[bus] = True
            continue
        branch, near, far = supply.parent_branch[bus], buses[parent], buses[bus]
        row = case.branches[branch]
        is_line = (row.imported_from or "").startswith("line.")
        is_buswork = not is_line or abs(complex(row.r_ohm, row.x_ohm)) < BUSWORK_OHM
        if far.kv != near.kv:
            in_substation[bus] = LOW_VOLTAGE_KV <= far.kv < near.kv or (
                in_substation[parent] and near.source_pu is not None
            )
        elif in_substation[parent] and row.name not in protected:
            has_switch = bool(topology.switches_of(branch))
            in_substation[bus] = is_buswork and not has_switch
            if not in_substation[bus]:
                yield Device(from_bus=near.name, to_bus=far.name, kind="breaker", branch=row.name)
