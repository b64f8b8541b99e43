"""Incidents, their restoration times, and the critical path of each."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import fsum, inf
from operator import itemgetter

from pydantic import BaseModel, ConfigDict

from selfheal.events import types as ev
from selfheal.grid import Case
from selfheal.grid.names import element_label
from selfheal.results.attribution import Attribution, IncidentLog, UnservedLoad, customer_buses
from selfheal.results.interruptions import Accounts, Interruption


class Breakdown(BaseModel):
    """Seconds on the critical path. They sum to the restoration time."""

    model_config = ConfigDict(frozen=True)

    protection: float
    communication: float
    waiting: float
    computation: float
    switching: float


def breakdown(events: Sequence[ev.Event], pickup: ev.Event, start_s: float) -> Breakdown:
    parts = dict.fromkeys(Breakdown.model_fields, 0.0)
    event: ev.Event | None = pickup
    while event is not None and event.t_s > start_s:
        cause = None if event.after is None else events[event.after]
        to_s = event.t_s
        for part, from_s in _stretches(event, start_s if cause is None else cause.t_s):
            parts[part] += max(to_s - max(from_s, start_s), 0)
            to_s = from_s
        event = cause
    return Breakdown(**{part: round(seconds, 6) for part, seconds in parts.items()})


def _stretches(event: ev.Event, cause_s: float) -> Iterator[tuple[str, float]]:
    """The parts of the time from an event's cause to the event, latest first, with their starts."""
    match event:
        case ev.Trip() | ev.Reclose():
            yield "protection", cause_s
        case ev.Worked() | ev.UnitStart() if event.after is not None:
            yield "switching", event.arrived_s
            yield "communication", cause_s
        case ev.CommandSent():
            yield "computation", cause_s
        case ev.Answered():
            yield "computation", event.observed_s  # in real time, the answer is logged on arrival
            yield "communication" if event.woken_by == "report" else "waiting", cause_s
        case _:
            yield "waiting", cause_s


EQUAL = 1e-9  # loads closer than this


class Incident(BaseModel):
    """One interruption of supply and its recovery. Incidents may overlap.

    `start_s` and `end_s` are times on the clock; the other times count from `start_s`. Each
    interruption of a bus belongs to one incident, so their accounts add up to those of the run.
    """

    model_config = ConfigDict(frozen=True)

    start_s: float
    end_s: float | None  # when its switching gave way to a repair; None if the run ended first
    faults: tuple[str, ...]
    restoration_s: float | None  # to the last pick-up by switching
    full_restoration_s: float | None = None  # to the last customer; None if one is never back
    first_restoration_s: float | None
    restored_90_s: float | None
    generators_back_s: float | None  # the last return, if there was one
    generators_offline: tuple[str, ...]  # those that did not return
    interrupted_kw: float  # the most that was unserved
    unserved_kw: float
    weighted_unserved_pct: float
    breakdown_s: Breakdown | None
    energy_not_supplied_kwh: float
    customer_minutes: float | None
    customers_sustained: int | None
    customers_momentary: int | None
    customers_interrupted: int | None = None  # each once, however often and for however long
    fault_numbers: tuple[int, ...] = ()  # the place of each of `faults` among the scenario's


def incident_of(
    log: IncidentLog, run: Attribution, events: Sequence[ev.Event], accounts: Accounts, scale: float
) -> Incident:
    topology, pickups = accounts.case.topology, list(_pickups(log.loads))
    _, end, left = _after_switching(log, pickups)
    # A temporary fault is over long before its DER are back.
    der = {e.element: e for e in log.der if not isinstance(end, ev.Repair) or e.id < end.id}
    returns_s = (event.t_s for event in der.values() if event.event == "dg_reconnect")

    buses = accounts.by_bus(log.interruptions)

    def since_start(t_s: float | None) -> float | None:
        return None if t_s is None else round(t_s - log.start_s, 6)

    return Incident(
        start_s=log.start_s,
        end_s=end and end.t_s,
        faults=tuple(element_label(topology, run.faults[n].place) for n in sorted(log.faults)),
        fault_numbers=tuple(sorted(log.faults)),
        restoration_s=since_start(pickups[-1][0].t_s if pickups else None),
        full_restoration_s=since_start(all_back_s(accounts.case, log.interruptions)),
        first_restoration_s=since_start(pickups[0][0].t_s if pickups else None),
        restored_90_s=since_start(_restored_90_s(pickups)),
        generators_back_s=since_start(max(returns_s, default=None)),
        generators_offline=tuple(bus for bus, event in der.items() if event.event == "dg_trip"),
        interrupted_kw=round(max(each.kw for each in log.loads) * scale, 6),
        unserved_kw=round(left.kw * scale, 6),
        weighted_unserved_pct=round(left.weighted_pct, 9),
        breakdown_s=breakdown(events, pickups[-1][0], log.start_s) if pickups else None,
        customers_interrupted=accounts.customers_at(buses),
        **accounts.totals(buses)._asdict(),
    )


def _after_switching(
    log: IncidentLog, pickups: Sequence[tuple[ev.Event, float]]
) -> tuple[int, ev.Event | None, UnservedLoad]:
    """The id of its last pick-up, the repair that then ends it, and the load that was left."""
    last_id = pickups[-1][0].id if pickups else -1
    end = next((event for event in log.ends if event.id > last_id), None)
    # What switching left: before its own repair, or an earlier one elsewhere, brought more back.
    later = (each.event.id for each in log.loads if each.by_repair and each.event.id > last_id)
    before_id = min(next(later, inf), end.id if end else inf)
    left = next((each for each in reversed(log.loads) if each.event.id < before_id), log.loads[0])
    return last_id, end, left


def most_left(logs: Sequence[IncidentLog]) -> tuple[float, float]:
    """The most that switching left unserved at one time, in kW and in weighted %.

    To what an incident is left with, it adds what others that are past their last pick-up have out
    at that moment. Their own `unserved_kw` may be of other moments, and hold the same buses.
    """
    steps: list[tuple[int, bool, int, UnservedLoad]] = []
    for i, log in enumerate(logs):
        last_id, _, left = _after_switching(log, list(_pickups(log.loads)))
        steps += [(each.event.id, False, i, each) for each in log.loads if each.event.id >= last_id]
        steps.append((left.event.id, True, i, left))
    waiting: dict[int, UnservedLoad] = {}
    most_kw = most_pct = 0.0
    for _, is_left, i, load in sorted(steps, key=itemgetter(0, 1)):
        if is_left:
            loads = (waiting | {i: load}).values()
            most_kw = max(most_kw, fsum(each.kw for each in loads))
            most_pct = max(most_pct, fsum(each.weighted_pct for each in loads))
        elif load.kw or load.weighted_pct:
            waiting[i] = load
        else:
            waiting.pop(i, None)
    return most_kw, most_pct


def all_back_s(case: Case, interruptions: Sequence[Interruption]) -> float | None:
    """When the last customer was back, on the clock. None if one never was, or none was out."""
    customers = case.topology.derived(customer_buses)
    of_customers = [each for each in interruptions if each.bus in customers]
    if of_customers and all(each.ended for each in of_customers):
        return max(each.to_s for each in of_customers)
    return None


def _pickups(loads: Sequence[UnservedLoad]) -> Iterator[tuple[ev.Event, float]]:
    """The steps of switching that set a new low since the latest trip, and their gain in kW."""
    low_kw, low_pct = loads[0].kw, loads[0].weighted_pct
    for load in loads:
        if load.by_trip:
            low_kw, low_pct = load.kw, load.weighted_pct
        elif load.kw < low_kw - EQUAL or load.weighted_pct < low_pct - EQUAL:
            if not load.by_repair:
                yield load.event, max(low_kw - load.kw, 0)
            low_kw, low_pct = min(low_kw, load.kw), min(low_pct, load.weighted_pct)


def _restored_90_s(pickups: Sequence[tuple[ev.Event, float]]) -> float | None:
    gained_kw = list(accumulate(kw for _, kw in pickups))
    enough = (
        e.t_s
        for (e, _), kw in zip(pickups, gained_kw, strict=True)
        if kw >= 0.9 * gained_kw[-1] - EQUAL
    )
    return next(enough, None)
