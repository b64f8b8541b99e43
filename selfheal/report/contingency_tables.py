"""The N-1 study in words and tables, for the page and the terminal."""

from collections import Counter
from collections.abc import Iterator, Sequence

from selfheal.report.formatting import counted
from selfheal.report.run_tables import TextTable
from selfheal.restoration.reasons import LIMITS, Binding
from selfheal.studies.contingency.critical_scale import HIGHEST_PCT
from selfheal.studies.contingency.table import ContingencyRow, ContingencyTable, Reinforcement

PLACE_WORDS = {"no_tie": "beyond", "thermal": "on"}  # before the element that binds; else "at"


def scope(result: ContingencyTable) -> str:
    zones = counted(len({row.zone for row in result.rows}), "zone")
    scaled = f" ({result.load_scale:g} times the case's)" * (result.load_scale != 1)
    faults = counted(len(result.rows), "fault")
    return f"{faults} in {zones}, at {result.load_kw:,.0f} kW of load{scaled}"


def findings(result: ContingencyTable) -> Iterator[str]:
    rows = result.rows
    short = [row for row in rows if row.binding]
    limited = sum(any(each.reason in LIMITS for each in row.binding) for row in short)
    yield f"No load stays out after {len(rows) - len(short):,} of them."
    if short:
        why = f"a limit binds in {limited:,} of those" if limited else "never because of a limit"
        yield f"After {len(short):,}, some stays out until the repair; {why}."
    if count := sum(not row.feasible for row in rows):
        yield f"For {count:,}, no plan keeps within the limits: the row is the isolation alone."
    if count := sum(row.shed_kw > 0 for row in rows):
        yield f"In {count:,}, load is switched off that the trip had not interrupted."
    if count := sum(not row.proven for row in short):
        yield f"For {count:,}, a better plan is not ruled out."
    if result.normal_scale is not None:
        yield f"With no fault, the limits hold up to a load scale of {scale(result.normal_scale)}."


def worst_faults(result: ContingencyTable, most: int, in_full: bool = False) -> TextTable:
    """A row a zone. `in_full`, each reason is a sentence."""
    worst = result.worst_rows()[:most]
    names, notes = _zones(result, worst)
    rows = [
        [
            name,
            f"{row.interrupted_kw:,.0f}",
            f"{row.unserved_kw:,.0f}",
            "\n".join(_reason(each, len(row.binding) > 1, in_full) for each in row.binding),
        ]
        for name, row in zip(names, worst, strict=True)
    ]
    return TextTable(["Fault", "Interrupted, kW>", "Unserved, kW>", "Why"], rows, notes)


def reinforcements(result: ContingencyTable, most: int) -> TextTable:
    rows = [
        [e.element, e.reason, f"{e.faults:,}", f"{e.total_kw:,.0f}", e.worst_fault, _reach(e)]
        for e in result.reinforce[:most]
    ]
    headings = ["Element", "Limit", "Faults>", "Held back, kW>", "Worst fault", "Would reach>"]
    note = "Held back: summed over the faults. Elements that bind together each count in full."
    return TextTable(headings, rows, [note])


def margins(result: ContingencyTable, most: int) -> TextTable:
    """The zones with the lowest critical scale. No rows unless the study has found them."""
    firsts = {row.zone: row for row in reversed(result.rows) if row.critical_scale is not None}
    lowest = sorted(firsts.values(), key=lambda row: (row.critical_scale, row.zone))[:most]
    rows = [
        [name, f"{row.interrupted_kw:,.0f}", scale(row.critical_scale or 0)]
        for name, row in zip(_zones(result, lowest)[0], lowest, strict=True)
    ]
    note = "The highest load scale at which all that a tie can reach is restored."
    return TextTable(["Fault", "Interrupted, kW>", "Critical scale>"], rows, [note])


def scale(value: float) -> str:
    return f"{value:g} or more" if 100 * value >= HIGHEST_PCT else f"{value:.2f}"


def _zones(result: ContingencyTable, rows: Sequence[ContingencyRow]) -> tuple[list[str], list[str]]:
    """The name of each row's zone, and a note on them if one is needed."""
    sizes = Counter(row.zone for row in result.rows)
    others = [sizes[row.zone] - 1 for row in rows]
    names = [row.branch + f" (+{n:,})" * bool(n) for row, n in zip(rows, others, strict=True)]
    return names, ["(+n): so many more branches lie in the same zone."] * any(others)


def _reason(each: Binding, with_kw: bool, in_full: bool) -> str:
    label = " + ".join((each.reason.replace("_", " "), *each.together_with))
    if each.element and not in_full:  # a name that is a number must not be read as a figure
        label += f" {PLACE_WORDS.get(each.reason, 'at')} {each.element}"
    return label + f", {each.unserved_kw:,.0f} kW" * with_kw + f": {each.detail}" * in_full


def _reach(each: Reinforcement) -> str:
    if each.reason == "voltage":
        return f"{each.worst_value:.3f} pu"
    return f"{each.worst_value:,.0f} {'%' if each.reason == 'thermal' else 'A'}"
