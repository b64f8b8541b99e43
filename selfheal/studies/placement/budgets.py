"""What may be bought: the candidates, their costs, and the budgets of the curve."""

from collections.abc import Iterable, Iterator, Mapping
from math import ceil, floor, fsum, inf
from os import PathLike
from pathlib import Path
from typing import TypeAlias, cast

from pydantic import Field

from selfheal.caveats import warn
from selfheal.errors import InputError
from selfheal.grid import Topology
from selfheal.grid.automation import select_switches
from selfheal.grid.components import Name, Row
from selfheal.grid.readers.cells import parse_rows
from selfheal.grid.readers.tables import read_table

Costs: TypeAlias = Mapping[str, float] | Iterable[str] | str | PathLike[str] | None

EVERY_BUDGET_TO = 100  # with no costs, or up to the number of candidates if that is more
MOST_STEPS = 20  # with costs


class CostRow(Row):
    switch: Name
    cost: float = Field(gt=0)


def read_candidates(topology: Topology, texts: Iterable[str] | None) -> list[str]:
    """The manual switches that these select, or all, in the order of the case."""
    if not topology.manual_switches:
        raise InputError(
            f"{topology.case.name}: no switch is manual, so there is none to automate: write "
            "manual in the columns switch and switch_to of branches.csv, or make all manual by "
            "`selfheal convert` with `remote='none'`"
        )
    chosen, problems = set(topology.manual_switches if texts is None else ()), list[str]()
    for text in [texts] if isinstance(texts, str) else texts or ():
        chosen |= _manual(topology, str(text), "candidates", problems)
    if problems or not chosen:
        raise InputError(*problems or ["`candidates`: it is empty; leave it out to allow all"])
    return [name for name in topology.switches if name in chosen]


def read_costs(topology: Topology, candidates: list[str], costs: Costs) -> dict[str, float]:
    """Of each candidate. Where two entries select a switch, the later holds."""
    stated, problems = dict[str, float](), list[str]()
    for text, value, place in _entries(costs, problems):
        try:
            cost = float(value)
        except (TypeError, ValueError):
            cost = 0
        if not 0 < cost < inf:
            problems.append(f"`costs` {text}: it must be a number above 0, not {value!r}")
        own: list[str] = []
        stated |= dict.fromkeys(_manual(topology, text, "costs", own), cost)
        problems += [f"{place}: {each}" if place else each for each in own]
    if problems:
        raise InputError(*problems)
    if stated and (others := [name for name in candidates if name not in stated]):
        warn(
            "%s of the candidates, such as %s, have no cost and count as 1; all=COST as the first "
            "of `costs` gives them one",
            f"{len(others):,}",
            others[0],
        )
    return {name: stated.get(name, 1) for name in candidates}


def curve_budgets(budget: float, costs: Mapping[str, float]) -> list[float]:
    """From 0 to `budget`: each whole number, or with costs at most MOST_STEPS equal steps."""
    least, total = min(costs.values()), fsum(costs.values())
    step, last = 1.0, budget
    if set(costs.values()) == {1}:
        last = min(budget, max(total, EVERY_BUDGET_TO))
    elif not (least <= budget <= MOST_STEPS and budget % 1 == 0):
        last = min(budget, total)
        step = least * max(ceil(last / least / MOST_STEPS), 1)
    steps = (whole(i * step) for i in range(floor(last / step) + 1))
    return [*(each for each in steps if each < whole(budget)), whole(budget)]


def whole(amount: float) -> float:
    """As an int if it is one, so that a count of switches is not shown as 3.0."""
    rounded = float(f"{amount:.12g}")
    return int(rounded) if rounded.is_integer() else rounded


def _manual(topology: Topology, text: str, argument: str, problems: list[str]) -> frozenset[str]:
    count = len(problems)
    found = select_switches(topology, None, [text], argument, problems)
    if len(problems) == count and found.isdisjoint(topology.manual_switches):
        problems.append(f"`{argument}` {text}: it selects no manual switch")
    return found & topology.manual_switches


def _entries(costs: Costs, problems: list[str]) -> Iterator[tuple[str, float | str, str]]:
    """What each selects, its cost, and its place if it is a row of a file."""
    if isinstance(costs, Mapping):
        yield from ((str(text), cost, "") for text, cost in costs.items())
        return
    is_list = isinstance(costs, Iterable) and not isinstance(costs, str)
    for each in [] if costs is None else cast(Iterable[object], costs if is_list else [costs]):
        text, has_cost, cost = str(each).rpartition("=")
        if has_cost and not isinstance(each, PathLike) and not cost.lower().endswith(".csv"):
            yield text, cost, ""
        elif (path := Path(str(each))).is_file():
            table = read_table(path, "costs", CostRow.model_fields, CostRow.model_fields)
            rows, _ = parse_rows(table, CostRow, {}, problems)
            yield from ((row.switch, row.cost, place) for place, row in rows.items())
            if not table.rows:
                problems.append(f"{path}: it has no row below its headings")
        else:
            problems.append(f"`costs` {each}: it is neither SWITCH=COST nor a CSV file")
