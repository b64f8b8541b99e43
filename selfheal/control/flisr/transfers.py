"""Moving live sections: make before break where a parallel holds, else break before make."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from selfheal.control.flisr.planning_state import PlanningState
from selfheal.grid import State, Topology
from selfheal.restoration.sections import closings, loaded_buses
from selfheal.restoration.switching_sequence import Step, next_step, safe_order

NO_SINGLE_TRANSFER = "no single transfer keeps within the limits"


class Transfer(NamedTuple):
    """A live section changes its supply."""

    steps: tuple[Step, ...]
    planning: PlanningState  # with the DER that it has tripped


def sparing_order(
    planning: PlanningState, target: State, may_transfer: bool, may_break: bool
) -> list[Step] | None:
    """Steps to `target` in which whoever it leaves live is interrupted momentarily at most."""
    order = partial(_order, planning, target, may_transfer, may_break)
    steps = order(incidents=planning.incidents) if planning.incidents else None
    steps = steps or order()
    if steps is None and may_transfer:  # load picked up too soon may leave no room for a parallel
        steps = order(transfers_first=True)
    return steps


def exchanges(topology: Topology, state: State, target: State) -> Iterator[tuple[str, str]]:
    """Each closing towards `target` that makes a loop, with each opening that would end it."""
    unfed = topology.supply(state).de_energised
    for closing in sorted(state - target):
        for loop in topology.supply(state - {closing}).loops[:1]:
            for opening in sorted((target - state).intersection(topology.switches_on(loop))):
                after = topology.supply((state - {closing}) | {opening})
                if after.radial and after.de_energised <= unfed:
                    yield closing, opening


def return_by_breaking(
    planning: PlanningState, locked: frozenset[str], for_limits: bool, by_hand: bool
) -> tuple[Step, ...]:
    """One transfer towards normal whose parallel the angle forbids or, `for_limits`, a limit."""
    topology, manual = planning.topology, planning.topology.manual_switches
    for names in closings(topology, planning.state, locked):
        *first, last = sorted(names, key=lambda name: name not in manual)
        state = planning.state.difference(first)
        for closing, opening in exchanges(topology, state, (topology.normal | state) - {last}):
            if opening in locked or not (by_hand or manual.isdisjoint((closing, opening))):
                continue
            why = planning.why_no_parallel if for_limits else planning.why_out_of_phase
            cause = why(state, closing) if planning.is_safe(state) else None
            if cause and (transfer := _break_before_make(planning, state, last, opening, cause)):
                return (Step(close=tuple(first)), *transfer.steps) if first else transfer.steps
    if for_limits and locked.isdisjoint(planning.state ^ topology.normal):
        # Feeders that carry each other's load may be unable to hand it back one at a time.
        transfer = _all_at_once(planning, planning.state, topology.normal, NO_SINGLE_TRANSFER)
        return transfer.steps if transfer else ()
    return ()


def room_to_open(planning: PlanningState, opening: str) -> str | None:
    """The remote switch that sheds least, and lets `opening` end a parallel within the limits."""
    topology, state = planning.topology, planning.state
    remote = set(topology.switches) - state - topology.manual_switches
    unfed = topology.supply(state).de_energised
    sheddings = sorted(
        (supply.weighted_unserved_pct, name)
        for name in filter(planning.problem.can_move, remote)
        if (supply := topology.supply(state | {name})).de_energised > unfed
    )
    for _, name in sheddings:
        if all(map(planning.within_limits, (state | {name}, state | {name, opening}))):
            return name
    return None


def _break_before_make(
    planning: PlanningState, state: State, closing: str, opening: str, cause: str
) -> Transfer | None:
    """None if it would violate a limit once the section's DER have tripped."""
    opened = state | {opening}
    planning = planning.after_interruption(opened)
    if not (planning.is_safe(opened) and planning.is_safe(opened - {closing})):
        return None
    reason = _reason(cause)
    return Transfer((Step(open=(opening,), reason=reason), Step(close=(closing,))), planning)


def _order(
    planning: PlanningState,
    target: State,
    may_transfer: bool,
    may_break: bool,
    transfers_first: bool = False,
    incidents: tuple[frozenset[str], ...] = (),
) -> list[Step] | None:
    state, planning, steps = planning.state, planning.without_interruptions(), list[Step]()
    for switches in incidents:
        # Its crew is there first, so it does all that it can before it waits for another.
        while step := _step_among(planning, state, target, switches):
            steps.append(step)
            state = step.applied_to(state)
    while state != target:
        transfer = _closed_transfer(planning, state, target) if transfers_first else None
        if transfer is None and (step := _sparing_step(planning, state, target)):
            transfer = Transfer((step,), planning)
        if transfer is None and may_transfer:
            transfer = _closed_transfer(planning, state, target)
        if transfer is None and may_transfer and may_break:
            transfer = _open_transfer(planning, state, target)
        if transfer is None:
            return None
        planning = transfer.planning
        for step in transfer.steps:
            steps.append(step)
            state = step.applied_to(state)
    return steps


def _sparing_step(planning: PlanningState, state: State, target: State) -> Step | None:
    topology = planning.topology
    may_be_out = topology.supply(state).de_energised | topology.supply(target).de_energised
    served = topology.derived(_buses_with_load_or_der)

    def is_sparing(each: State) -> bool:
        lost = topology.supply(each).de_energised - may_be_out
        return served.isdisjoint(lost) and planning.is_safe(each)

    return next_step(topology, state, target, is_sparing)


def _step_among(
    planning: PlanningState, state: State, target: State, switches: frozenset[str]
) -> Step | None:
    """A step by these switches alone that sheds nobody, and picks up nobody who is to be shed."""
    topology, unfed = planning.topology, planning.topology.supply(state).de_energised
    stays_out = unfed & topology.supply(target).de_energised

    def is_harmless(each: State) -> bool:
        return stays_out <= topology.supply(each).de_energised <= unfed and planning.is_safe(each)

    return next_step(topology, state, state ^ ((state ^ target) & switches), is_harmless)


def _closed_transfer(planning: PlanningState, state: State, target: State) -> Transfer | None:
    for closing, opening in exchanges(planning.topology, state, target):
        after = (state - {closing}) | {opening}
        if planning.is_safe(after) and planning.why_no_parallel(state, closing) is None:
            steps = Step(close=(closing,), parallel=True), Step(open=(opening,))
            return Transfer(steps, planning)
    return None


def _open_transfer(planning: PlanningState, state: State, target: State) -> Transfer | None:
    """By remote switches alone: one section, or else all that remain at once."""
    topology, manual = planning.topology, planning.topology.manual_switches
    cause = NO_SINGLE_TRANSFER
    for closing, opening in exchanges(topology, state, target):
        if manual.isdisjoint((closing, opening)):
            cause = planning.why_no_parallel(state, closing) or cause
            if transfer := _break_before_make(planning, state, closing, opening, cause):
                return transfer
    return _all_at_once(planning, state, target, cause)


def _all_at_once(
    planning: PlanningState, state: State, target: State, cause: str
) -> Transfer | None:
    topology = planning.topology
    if not topology.manual_switches.isdisjoint(state ^ target):
        return None
    planning = planning.after_interruption(state | target)
    steps = safe_order(topology, state, target, planning.is_safe)
    if steps is None:
        return None
    return Transfer((replace(steps[0], reason=_reason(cause)), *steps[1:]), planning)


def _reason(cause: str) -> str:
    return f"break before make: {cause}"


def _buses_with_load_or_der(topology: Topology) -> frozenset[int]:
    with_der = (topology.bus_index[bus] for bus in topology.generator_buses)
    return topology.derived(loaded_buses).union(with_der)
