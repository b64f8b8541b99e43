"""The engine's elements as a case: its sources, and its buses with their voltage bases."""

from collections import Counter, defaultdict
from math import fsum, sqrt
from typing import Any

from selfheal.grid.case import Case
from selfheal.grid.energisation import DisjointSets
from selfheal.grid.phase_components import Winding
from selfheal.grid.phases import mask_of
from selfheal.grid.readers.breakers import with_opendss_breakers
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.branches import add_branches
from selfheal.grid.readers.opendss.controls import ControlRows, switch_controls
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.opendss.equipment import Equipment, SeriesElement
from selfheal.grid.readers.opendss.values import label
from selfheal.grid.readers.unit_columns import tidy

SAME_BASE = 0.15  # a bus's base may be this far from what its windings are rated for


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
    branch_of = add_branches(built, equipment.parts, kv, draft)
    ControlRows(built, equipment.parts, branch_of, draft).add_all()
    return draft.finish(name, with_opendss_breakers)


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
    parts: list[SeriesElement],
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
