"""Marks as grid-forming the DER that the user names."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from selfheal.caveats import warn
from selfheal.errors import InputError, did_you_mean
from selfheal.grid.case import Case, Origin
from selfheal.grid.components import Generator
from selfheal.grid.units import unit_names

FIRM = "it looks like PV or wind, but as a grid-forming unit it is taken as firm, day and night"
MOST_LISTED = 10
_WEATHER = re.compile(r"(?i)photovolt|(?<![a-z])(pv|solar|wind|(wp|wt|wka|wea)(?![a-z]))")
_OPENDSS_CLASS = re.compile(r"^(generator|pvsystem|storage)\.")


def follows_weather(kind: str, name: str | None) -> bool:
    """A guess from a unit's class or type, and from its name. Storage never does."""
    return kind != "storage" and bool(_WEATHER.search(f"{kind} {name or ''}"))


def set_grid_forming(case: Case, texts: Iterable[str]) -> Case:
    """Each text is a unit's name, its row in the original network, or the bus of one unit."""
    if not (texts := [texts] if isinstance(texts, str) else list(texts)):
        return case
    rows, origins = list(case.generators), case.generator_origins()
    problems: list[str] = []
    chosen = []
    for text in map(str, texts):
        try:
            chosen.append(i := _find(case, text))
            rows[i] = _marked(rows[i], origins[i])
        except InputError as error:
            problems.append(f"`grid_forming` {text}: {error}")
    if problems:
        raise InputError(*problems)
    # Commands go by name, so a marked unit and its namesakes each keep the one that they had.
    wanted = [row.name or row.bus for row in rows]
    counts = Counter(wanted)
    shared = {wanted[i] for i in chosen if counts[wanted[i]] > 1}
    for i, name in enumerate(unit_names(case.generators)):
        if wanted[i] in shared:
            rows[i] = rows[i].model_copy(update={"name": name})
    return replace(case, generators=tuple(rows))


def _find(case: Case, text: str) -> int:
    rows, names = case.generators, unit_names(case.generators)
    fold = str.lower if case.is_three_phase else str
    key = fold(text)
    bare = _OPENDSS_CLASS.sub("", key) if case.is_three_phase else key
    # The first of several that share a name is NAME, which is ambiguous here, and so also NAME#1.
    numbered = [
        f"{name}#1" if name == (row.name or row.bus) else name
        for name, row in zip(names, rows, strict=True)
    ]
    stated = [row.name for row in rows]
    for wanted, labels in (
        (key, stated),
        (key, [origin.label for origin in case.generator_origins()]),
        (bare, stated),
        (key, [row.bus for row in rows]),
        (key, numbered),
        (bare, [name and name.rpartition("#")[0] for name in stated]),
    ):
        found = [i for i, label in enumerate(labels) if label and fold(label) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            choices = [numbered[i] if names[i] == text else names[i] for i in found[:MOST_LISTED]]
            raise InputError(f"this could be any of the units {', '.join(choices)}: name one")
    listed = ", ".join(names[:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED)
    hint = did_you_mean(bare, names) or (f" (its units are {listed})" if names else "")
    if key in map(fold, case.topology.bus_index):
        raise InputError(f"{case.name} has no generator at this bus{hint}")
    raise InputError(f"{case.name} has no such unit{hint}")


def _marked(row: Generator, origin: Origin) -> Generator:
    if row.grid_forming:
        return row
    update: dict[str, object] = {"grid_forming": True}
    if row.p_max_kw is None and row.s_kva is None:
        if not row.p_kw:
            raise InputError(
                "the unit has no rating and no output; convert without it, then set its "
                "grid_forming and p_max_kw in generators.csv"
            )
        update["p_max_kw"] = abs(row.p_kw)
        cause = f"it has no rating that fits, so its power of {abs(row.p_kw):g} kW is its p_max_kw"
        warn("%s: %s", origin.place, cause)
    if row.energy_kwh is None and origin.kind == "storage":
        warn("%s: it has no energy_kwh, so it never runs empty", origin.place)
    elif row.energy_kwh is None and follows_weather(origin.kind, row.name):
        warn("%s: %s", origin.place, FIRM)
    marked = row.model_copy(update=update)
    if marked.q_range_kvar() != row.q_range_kvar():
        warn("%s: its s_kva now limits its reactive power, on the grid too", origin.place)
    return marked
