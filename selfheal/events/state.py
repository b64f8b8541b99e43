"""The one reducer from events to the state of the grid."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import TypeAlias, cast

from selfheal.events.types import AtElement, Close, Event, FlowChanges, Open, Reclose, Solved, Trip
from selfheal.grid import Element, State, Supply, Topology
from selfheal.grid.phases import Poles, intact_poles
from selfheal.grid.units import energised

Move: TypeAlias = Trip | Reclose | Open | Close

_CHANGES = frozenset(
    (
        "trip",
        "open",
        "reclose",
        "close",
        "dg_trip",
        "dg_reconnect",
        "unit_start",
        "unit_stop",
        "fault",
        "fault_cleared",
        "repair",
    )
)


@dataclass(frozen=True)
class GridState:
    """The grid after some events. The plant, the summary, the audit and the report all use it."""

    open_switches: State
    faults: frozenset[Element] = frozenset()
    offline: frozenset[str] = frozenset()  # buses whose DER have tripped
    intact: Poles = ()
    forming: frozenset[str] = frozenset()  # the units that hold an island

    def energised(self, topology: Topology) -> Supply:
        """By the grid's sources and by these units."""
        return energised(topology, self.open_switches, self.forming)

    def connected(self, topology: Topology) -> Supply:
        """As `energised`, but on through each fuse that has blown on some phases only."""
        return energised(topology, self.fully_open, self.forming)

    @property
    def fully_open(self) -> State:
        """Without the fuses that have blown on some phases only."""
        opened = self.open_switches
        return opened.difference(dict(self.intact)) if self.intact else opened

    def after(self, event: Event) -> "GridState":
        if event.event not in _CHANGES:
            return self
        opened, faults, offline = self.open_switches, self.faults, self.offline
        forming = self.forming
        match event.event:
            case "trip" | "open":
                opened |= {event.element}
            case "reclose" | "close":
                opened -= {event.element}
            case "dg_trip":
                offline |= {event.element}
            case "dg_reconnect":
                offline -= {event.element}
            case "unit_start":
                forming |= {event.element}
            case "unit_stop":
                forming -= {event.element}
            case "fault":
                faults |= {cast(AtElement, event).place}
            case "fault_cleared" | "repair":
                faults -= {cast(AtElement, event).place}
        return GridState(opened, faults, offline, self._intact_after(event), forming)

    def _intact_after(self, event: Event) -> Poles:
        blown = cast(Trip, event).phases if event.event == "trip" else None
        if not (blown or self.intact) or event.event not in ("trip", "close"):
            return self.intact
        others = (each for each in self.intact if each[0] != event.element)
        return tuple(sorted((*others, *intact_poles([(event.element, blown)]))))


class FaultWatch:
    """Finds the live faults without a look at each of those that have stayed isolated."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._at: dict[int, set[Element]] = {}  # by bus, with those of the past
        self._may_be_live: set[Element] = set()

    def add(self, fault: Element) -> None:
        self._may_be_live.add(fault)
        for bus in self._topology.buses_of(fault):
            self._at.setdefault(bus, set()).add(fault)

    def touch(self, buses: Iterable[int]) -> None:
        """It must hear of each bus that is back on supply, or at which a switch has closed."""
        for bus in filter(self._at.__contains__, buses):
            self._may_be_live |= self._at[bus]

    def live(self, supply: Supply, faults: Container[Element]) -> set[Element]:
        """Those of the present `faults` that `supply` energises."""
        self._may_be_live = {f for f in self._may_be_live if f in faults and supply.is_live(f)}
        return self._may_be_live.copy()


def whole_flow(before: Solved | None, events: Iterable[Event]) -> Solved | None:
    """The last power flow with all its values. `before` is the whole one ahead of `events`."""
    latest, patches = before, list[FlowChanges]()
    for event in events:
        if isinstance(event, Solved):
            latest = event
            if event.changes is None:
                before, patches = event, []
            else:
                patches.append(event.changes)
    if not (patches and before and latest):
        return latest
    v_pu, current_a = list(before.v_pu), list(before.current_a)
    for each in patches:
        for bus, value in zip(each.buses, each.v_pu, strict=True):
            v_pu[bus] = value
        for branch, value in zip(each.branches, each.current_a, strict=True):
            current_a[branch] = value
    whole = {"v_pu": tuple(v_pu), "current_a": tuple(current_a), "changes": None}
    return latest.model_copy(update=whole)


def is_commanded(move: Event) -> bool:
    """Whether the controller ordered it, and not protection or a crew renewing a fuse."""
    return move.event in ("open", "close") and cast(Close, move).by != "new_fuse"
