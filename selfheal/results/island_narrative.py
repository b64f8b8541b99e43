"""What units and their islands do, in words. An output is told only when its kind changes."""

from collections.abc import Iterator

from selfheal.errors import some
from selfheal.events import types as ev
from selfheal.events.state import GridState
from selfheal.grid import Case
from selfheal.results.attribution import customer_buses
from selfheal.results.islands import TRIPS, island_buses, served_kw

MOST_NAMES = 8  # in one line
EMPTY_KWH = 0.001

STOPS: dict[ev.StopCause, str] = {
    "command": "on command",
    "rejoined": "its island has joined another source, without a break",
    "new_fuse": "a new fuse has joined its island to another source",
    "overload": "its island draws more than it can give",
    "step": "too large a block of load was picked up at once",
    "empty": "it has no energy left",
    "fault": "there is a fault in its island",
    "out_of_step": "its island was joined to another source out of step",
}


def listed(names: list[str]) -> str:
    return some(names, MOST_NAMES)


class IslandNarrator:
    """Must hear each event in order. `grid` is as the first one finds it."""

    def __init__(self, case: Case, grid: GridState, load_scale: float) -> None:
        self._case, self._grid, self._scale = case, grid, load_scale
        self._solved = grid  # as of the last power flow
        self._outputs: dict[str, ev.UnitOutput] = {}

    def phrases(self, event: ev.Event) -> Iterator[tuple[str, str]]:
        """The words, with {} for a unit, and that unit."""
        self._grid = self._grid.after(event)
        match event:
            case ev.Solved():
                self._solved = self._grid
            case ev.UnitStart():
                yield "{} started, and holds an island", event.element
            case ev.UnitStop(cause="command"):
                yield "{} stopped on command", event.element
            case ev.UnitStop(cause=cause):
                verb = "tripped" if cause in TRIPS else "handed over"
                yield f"{{}} {verb}: {STOPS[cause]}", event.element
            case ev.SupplyChanged() if self._grid.forming:
                yield from self._load_moves(event)
            case ev.UnitOutput():
                if text := _new_kind_of_output(self._outputs.get(event.element), event):
                    yield text, event.element
                self._outputs[event.element] = event

    def _load_moves(self, event: ev.SupplyChanged) -> Iterator[tuple[str, str]]:
        topology, served = self._case.topology, served_kw(self._case, self._grid)
        before, customers = island_buses(topology, self._solved), topology.derived(customer_buses)
        for unit, buses in island_buses(topology, self._grid).items():
            moves = []
            for verb, names, inside in (
                ("sheds", event.lost, set(before.get(unit, ()))),
                ("picks up", event.restored, set(buses)),
            ):
                if own := [n for n in names if n in customers and topology.bus_index[n] in inside]:
                    moves.append(f"{verb} {listed(own)}")
            if moves:
                share = f"{served[unit] * self._scale:,.0f} kW in all"
                yield f"the island of {{}} {' and '.join(moves)} ({share})", unit


def _new_kind_of_output(before: ev.UnitOutput | None, now: ev.UnitOutput) -> str | None:
    if now.energy_kwh is None:
        was_curtailed = before is not None and before.curtailed_kw > 0
        if now.curtailed_kw and not was_curtailed:
            return "{} is curtailed, as its island has more power than it can use"
        is_freed = was_curtailed and now.island and now.p_kw and not now.curtailed_kw
        return "{} is curtailed no more" if is_freed else None
    holds, was_kw = f"{now.energy_kwh:,.0f} kWh", before.drain_kw if before else 0
    if now.refuelled:
        return f"{{}} is refuelled, to {holds}"
    if now.drain_kw < 0 and (was_kw >= 0 or (before and bool(before.island) != bool(now.island))):
        how = "charges from its island's surplus" if now.island else "recharges from the grid"
        return f"{{}} {how}, starting at {holds}"
    if now.drain_kw > 0 >= was_kw:
        return f"{{}} draws on its store of {holds}"
    if was_kw < 0 and not now.drain_kw:
        return f"{{}} stops charging, at {holds}"
    if was_kw > 0 and not now.drain_kw:
        return "{} is empty" if now.energy_kwh < EMPTY_KWH else f"{{}} has {holds} left"
    return None
