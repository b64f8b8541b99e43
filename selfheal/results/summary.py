"""The summary of a run. Every simulated figure in it comes from the event log."""

import logging
from collections.abc import Sequence
from functools import reduce

from pydantic import BaseModel, ConfigDict, JsonValue

from selfheal.events import types as ev
from selfheal.events.state import GridState, is_commanded
from selfheal.formats import FORMAT
from selfheal.grid import Case
from selfheal.grid.priorities import share_of
from selfheal.results.attribution import Attribution
from selfheal.results.audit import Finding, audit
from selfheal.results.incidents import Incident, all_back_s, incident_of, most_left
from selfheal.results.interruptions import Accounts, BusAccount, LoadCurve
from selfheal.results.islands import UnitAccount, unit_accounts
from selfheal.results.resilience import Resilience, SupplyLevel, resilience_of, supply_curve

log = logging.getLogger(__name__)


class ViolationSpan(BaseModel):
    """A span of time in which a limit of one kind was broken, with its worst value."""

    model_config = ConfigDict(frozen=True)

    kind: ev.ViolationKind
    from_s: float
    to_s: float | None
    element: str
    value: float | None  # pu, or % of a rating
    limit: float | None
    inherited: bool  # the normal state breaks it too, by as much or more


class Summary(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    case: str
    incidents: tuple[Incident, ...]
    full_restoration_s: float | None = None  # from the first incident's start; None if never
    resilience: Resilience = Resilience()
    # The most that switching left at one time. None in a summary that predates them.
    unserved_kw: float | None = None
    weighted_unserved_pct: float | None = None
    plans: tuple[JsonValue, ...]
    violations: tuple[ViolationSpan, ...]
    audit: tuple[Finding, ...]
    # The accounts of whoever is still without supply at the end stop at end_s.
    energy_not_supplied_kwh: float
    customer_minutes: float | None
    customers_sustained: int | None
    customers_momentary: int | None
    buses: tuple[BusAccount, ...]  # those that were interrupted
    operations: int  # switch moves by command
    end_s: float
    dark_at_end_kw: float
    normal_at_end: bool
    stopped: str | None  # why the run did not settle by itself
    unrestored: tuple[ev.Unrestored, ...] = ()  # the load that is out at the end, by cause
    energy_served_by_islands_kwh: float = 0  # counted as the energy not supplied is
    units: tuple[UnitAccount, ...] = ()  # those that were in an island, or used their store
    # Not from the log.
    scenario: str = ""
    controller: str | None = None
    warnings: tuple[str, ...] = ()  # about its input
    wall_s: float | None = None
    max_lag_s: float | None = None  # how far a real-time run fell behind, on the wall clock


def _unserved_kw(case: Case, grid: GridState) -> float:
    if not case.is_three_phase:
        return grid.energised(case.topology).unserved_kw
    from selfheal.powerflow.model import NetworkModel  # only this needs compiled code

    shares = NetworkModel.of(case.topology).unserved_shares(
        grid.open_switches, grid.intact, grid.forming
    )
    return share_of(case.topology.demand.kw, shares)


def summarise(case: Case, events: Sequence[ev.Event]) -> Summary:
    end, scale = events[-1], _load_scale(events)
    load = LoadCurve(events, scale)
    run, accounts = Attribution(case, events), Accounts(case, load)
    units = unit_accounts(case, events, load)
    buses, back_s = accounts.by_bus(run.interruptions), all_back_s(case, run.interruptions)
    start_s = run.incidents[0].start_s if run.incidents else 0
    normal, (left_kw, left_pct) = case.topology.normal, most_left(run.incidents)
    grid = reduce(GridState.after, events, GridState(normal))
    return Summary(
        case=case.name,
        incidents=tuple(incident_of(each, run, events, accounts, scale) for each in run.incidents),
        full_restoration_s=None if back_s is None else round(back_s - start_s, 6),
        resilience=resilience_of(supply_curve(case, run.interruptions, scale, end.t_s), start_s),
        unserved_kw=round(left_kw * scale, 6),
        weighted_unserved_pct=round(left_pct, 9),
        plans=tuple(event.plan for event in events if type(event) is ev.Planned),
        violations=tuple(_violations(events)),
        audit=tuple(audit(case, events)),
        **accounts.totals(buses)._asdict(),
        buses=tuple(buses),
        operations=sum(map(is_commanded, events)),
        end_s=end.t_s,
        dark_at_end_kw=round(_unserved_kw(case, grid) * scale, 6),
        normal_at_end=grid.open_switches == normal,
        stopped=end.stopped if isinstance(end, ev.End) else "the log has no end",
        unrestored=end.unrestored if isinstance(end, ev.End) else (),
        energy_served_by_islands_kwh=round(sum(unit.served_kwh for unit in units), 6),
        units=units,
    )


def upgraded_summary(saved: Summary, case: Case, events: Sequence[ev.Event]) -> Summary:
    """A summary of format 1, with the figures that it predates worked out from its events.

    Its own figures stay as they were saved, though it counted an incident up to the next repair.
    """
    now = summarise(case, events)
    incidents, first = [], 0
    for then in saved.incidents:
        numbers = range(first, first := first + len(then.faults))
        parts = [each for each in now.incidents if any(n in numbers for n in each.fault_numbers)]
        ends_s = [p.start_s + p.full_restoration_s for p in parts if p.full_restoration_s]
        whole = parts and len(ends_s) == len(parts)
        full_s = round(max(ends_s) - then.start_s, 6) if whole else None
        counts = [p.customers_interrupted or 0 for p in parts]
        update = {
            "full_restoration_s": full_s,
            "customers_interrupted": None if then.customer_minutes is None else sum(counts),
            "fault_numbers": tuple(numbers),
        }
        incidents.append(then.model_copy(update=update))
    if [each.restoration_s for each in incidents] != [each.restoration_s for each in now.incidents]:
        log.warning(
            "this run's incidents were counted by an earlier rule, from a fault to the next "
            "repair; a replay gives the corrected restoration times"
        )
    added = {name: getattr(now, name) for name in ("full_restoration_s", "resilience", "buses")}
    return saved.model_copy(update=added | {"incidents": tuple(incidents)})


def curve_of(case: Case, events: Sequence[ev.Event]) -> list[SupplyLevel]:
    """The resilience curve of a run."""
    interruptions = Attribution(case, events).interruptions
    return supply_curve(case, interruptions, _load_scale(events), events[-1].t_s)


def _load_scale(events: Sequence[ev.Event]) -> float:
    return events[0].load_scale if isinstance(events[0], ev.Start) else 1


def _violations(events: Sequence[ev.Event]) -> list[ViolationSpan]:
    found: list[ViolationSpan] = []
    current: dict[tuple[str, bool], int] = {}
    for event in events:
        if type(event) is ev.Violation:
            worst = event.model_dump(include={"kind", "element", "value", "limit", "inherited"})
            if event.event == "violation":
                current[event.kind, event.inherited] = len(found)
                found.append(ViolationSpan(from_s=event.t_s, to_s=None, **worst))
            else:
                i = current[event.kind, event.inherited]
                found[i] = found[i].model_copy(update=worst)
        elif type(event) is ev.ViolationEnd:
            i = current.pop((event.kind, event.inherited))
            found[i] = found[i].model_copy(update={"to_s": event.t_s})
    return found
