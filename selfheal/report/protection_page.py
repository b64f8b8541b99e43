"""The protection study's page, and its figures."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from selfheal.errors import InputError, did_you_mean
from selfheal.grid import Case
from selfheal.relaying.curves import Relays
from selfheal.report import protection_text as text
from selfheal.report.charts.canvas import Picture, both_widths, styled
from selfheal.report.charts.time_current import Chain, has_curve, time_current_chart
from selfheal.report.pages import render
from selfheal.studies.protection.ranking import grouped
from selfheal.studies.protection.tables import VERDICTS, ProtectionTables, ZoneRow

MOST_CHARTS = 24  # each takes a quarter of a second to draw
MOST_ROWS = 200


class _Drawn(NamedTuple):
    chain: Chain
    rows: list[ZoneRow]  # of its zone, in each state with this chain
    figures: tuple[Picture, Picture]


@styled()
def protection_page(result: ProtectionTables, case: Case) -> str:
    relays = Relays(case.topology, result.settings.relay_defaults)
    chains = _chains(result, relays)
    charts = [
        _Drawn(chain := _chain_of(rows), rows, both_widths(time_current_chart, relays, chain))
        for rows in chains[:MOST_CHARTS]
    ]
    chart_of = {(row.device, row.after): i for i, each in enumerate(charts) for row in each.rows}
    return render(
        "protection.html",
        result=result,
        text=text,
        groups=grouped(result.findings),
        charts=charts,
        chart_of=chart_of,
        chain_count=len(chains),
        normal=text.worst_first([row for row in result.zones if row.after is None]),
        changed=text.worst_first([row for row in result.zones if row.after is not None]),
        devices=sorted(result.devices, key=lambda row: VERDICTS.index(row.verdict)),
        most=MOST_ROWS,
    )


@styled()
def plot_protection(
    result: ProtectionTables, case: Case, device: str | None, after: str | None
) -> Picture:
    relays = Relays(case.topology, result.settings.relay_defaults)
    if device is None and after is None:
        chains = _chains(result, relays)
    else:
        chains = [[row] for row in _rows_of(result, device, after) if _can_draw(row, relays)]
    if not chains:
        raise InputError(
            "no device there has a curve to draw; curve and time_dial in protection.csv give one"
        )
    return time_current_chart(relays, _chain_of(chains[0]))


def _rows_of(result: ProtectionTables, device: str | None, after: str | None) -> list[ZoneRow]:
    """The worst first. A zone that a contingency leaves as it is has its normal row."""
    states = {name: each for each in result.contingencies for name in each.branches}
    if after is not None and after not in states:
        hint = did_you_mean(str(after), states)
        raise InputError(f"after: no contingency of this study is on '{after}'{hint}")
    names = dict.fromkeys(row.device for row in result.zones)
    if device is not None and device not in names:
        raise InputError(f"device: '{device}' has no zone{did_you_mean(str(device), names)}")
    own = [row for row in result.zones if device in (None, row.device)]
    changed = [row for row in own if after is not None and row.after == states[after].after]
    return text.worst_first(changed or [row for row in own if row.after is None])


def _chains(result: ProtectionTables, relays: Relays) -> list[list[ZoneRow]]:
    """The rows of each chain that has a curve, in the order of the findings."""
    chains: dict[tuple[str, ...], list[ZoneRow]] = defaultdict(list)
    for row in result.zones:
        if _can_draw(row, relays):
            chains[row.chain].append(row)
    rank: dict[tuple[str, str | None], float] = defaultdict(lambda: inf)
    for i, each in enumerate(result.findings):
        rank.setdefault((each.device, each.state), i)
    return sorted(chains.values(), key=lambda rows: min(rank[r.device, r.after] for r in rows))


def _can_draw(row: ZoneRow, relays: Relays) -> bool:
    return any(has_curve(relays[name]) for name in row.chain)


def _chain_of(rows: Sequence[ZoneRow]) -> Chain:
    ends = (fault.current_a for row in rows for fault in (row.least, row.greatest))
    currents_a = [inf if each is None else each for each in ends]
    with_margin = (row for row in rows if row.margin_s is not None)
    tightest = min(with_margin, key=lambda row: row.margin_s or 0, default=rows[0]).tightest
    return Chain(rows[0].chain, min(currents_a), max(currents_a), tightest)
