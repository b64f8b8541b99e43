"""The protection study in words and cells, for the page and the terminal alike."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from selfheal.report.formatting import counted, listed
from selfheal.studies.protection.tables import (
    UPSTREAM,
    VERDICTS,
    FindingKind,
    ProtectionFinding,
    ProtectionTables,
    TriedFault,
    ZoneRow,
)

TITLES: dict[FindingKind, str] = {
    "unseen": "unseen fault",
    "miscoordination": "miscoordination",
    "low_margin": "low margin",
    "fuse_not_saved": "fuse not saved",
    "load_near_pickup": "load near pick-up",
    "fed_backwards": "fed backwards",
}
ZONE_HEADINGS = (
    *("Zone of", "Verdict", "Least, A>", "cleared, s>", "Greatest, A>", "cleared, s>"),
    *("Backup", "Margin, s>"),
)


def scope(result: ProtectionTables) -> str:
    """What was checked, and against what."""
    count = counted(len(result.contingencies), "contingency", "contingencies")
    states = f"and after the plans for {count}" if result.contingencies else "only"
    types = "faults of every type" if result.three_phase else "three-phase faults"
    ohm = f" and through {result.fault_ohm:g} ohm" if result.fault_ohm else ""
    load = f", load at {result.load_scale:.0%}" if result.load_scale != 1 else ""
    kept = "; plans keep protection" * result.keep_protection
    return (
        f"{counted(len(result.devices), 'device')}, in the normal state {states}: {types}, "
        f"bolted{ohm}{load}, against a margin of {result.margin_s:g} s{kept}."
    )


def tally(result: ProtectionTables) -> str:
    """As "2 failed, 1 unchecked, 4 passed"."""
    counts = Counter(row.verdict for row in result.devices)
    words = {verdict: "to review" if verdict == "review" else verdict for verdict in VERDICTS}
    return ", ".join(f"{counts[each]:,} {word}" for each, word in words.items() if counts[each])


def when(finding: ProtectionFinding, most: int = 3) -> str:
    """The states that show it, the worst first."""
    names = sorted(finding.after, key=lambda name: name != finding.worst_after)
    after = f"after a fault on {listed(names, most)}"
    if finding.in_normal:
        return f"in the normal state, and worse {after}" if names else "in the normal state"
    return after


def unchecked_by_reason(result: ProtectionTables) -> list[tuple[str, str]]:
    names: dict[str, list[str]] = defaultdict(list)
    for row in result.devices:
        if row.unchecked:
            names[row.unchecked].append(row.device)
    return [(reason, listed(own, 6)) for reason, own in names.items()]


def worst_first(rows: Iterable[ZoneRow]) -> list[ZoneRow]:
    """A source's zone, which is never checked, comes last."""
    return sorted(rows, key=lambda row: (row.unchecked == UPSTREAM, VERDICTS.index(row.verdict)))


def zone_cells(row: ZoneRow) -> tuple[str, ...]:
    """Under ZONE_HEADINGS."""
    margin = "" if row.margin_s is None else f"{row.margin_s:.3f}"
    ends = (cell for fault in (row.least, row.greatest) for cell in _fault_cells(row, fault))
    return row.device, row.verdict, *ends, row.backup or "none", margin


def _fault_cells(row: ZoneRow, fault: TriedFault) -> tuple[str, str]:
    current = "no bound" if fault.current_a is None else f"{fault.current_a:,.0f}"
    if fault.cleared_by is None:
        return current, "never" if "unseen" in row.findings else ""
    who = [] if fault.cleared_by == row.device else [f"by {fault.cleared_by}"]
    seconds = [] if fault.clearing_s is None else [f"{fault.clearing_s:.3f}"]
    return current, " ".join(seconds + who)
