"""Why a plan leaves load out, and which element binds.

The faulted zone, and what no tie reaches, follow from the graph. The rest is found by lifting: the
problem is planned again with more operations, and then without each limit. The load that comes
back is that limit's share, and what the freer plan violates is the element that binds.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from math import fsum
from typing import Literal, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, Field

from selfheal.grid import Element, State
from selfheal.powerflow.limits import LOWEST_OWN_PU, Limits, LimitViolation
from selfheal.restoration.pareto import ParetoFront
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Problem

Limit: TypeAlias = Literal["thermal", "voltage", "protection"]
Reason: TypeAlias = Literal["in_faulted_zone", "no_tie", Limit, "operations"]
REASONS: tuple[Reason, ...] = get_args(Reason)
LIMITS: tuple[Limit, ...] = get_args(Limit)

LIMIT_OF: dict[str, Limit] = {
    "overload": "thermal",
    "undervoltage": "voltage",
    "overvoltage": "voltage",
    "overcurrent": "protection",
}
# How far a limit is moved, in rising steps: shares of the rating, and pu. The last removes it.
MARGINS: dict[Limit, tuple[float, ...]] = {
    "thermal": (0.05, 0.1, 0.2, 0.35, 0.5, 1, 1e4),
    "voltage": (0.005, 0.01, 0.02, 0.035, 0.05, 0.1, 9),
    "protection": (1,),
}
USUAL_OPERATIONS, FURTHER_OPERATIONS = 12, 6
NO_LOAD_KW = 1e-6


class Binding(BaseModel):
    """One share of the unserved load, and what holds it back."""

    model_config = ConfigDict(frozen=True)

    reason: Reason
    unserved_kw: float
    element: str | None  # a bus, a branch or a switch
    detail: str
    # What each would reach, in %, A or pu: every such branch or device, but the worst bus alone.
    beyond: dict[str, float] = Field(default_factory=dict)
    together_with: tuple[Limit, ...] = ()  # the limits that must be lifted as well


def totals(bindings: Sequence[Binding]) -> dict[Reason, float]:
    return {
        reason: fsum(each.unserved_kw for each in bindings if each.reason == reason)
        for reason in REASONS
    }


def explain(
    problem: Problem,
    faults: Iterable[Element],
    front: ParetoFront,
    load_kw: Sequence[float],
    state: State,
) -> tuple[Binding, ...]:
    """Splits the load that `state` leaves out. `load_kw` is what each bus counts for.

    `front` is the problem's, and `state` comes from one of its plans, if it has any.
    """
    topology, unserved = problem.topology, problem.topology.supply(state).de_energised
    if fsum(load_kw[bus] for bus in unserved) <= NO_LOAD_KW:
        return ()
    all_closed = frozenset(name for name in problem.state if not problem.can_move(name))
    cut_off = topology.supply(all_closed).de_energised
    zones = topology.zones(faults, lambda switch: switch.name in problem.state)
    in_zone = cut_off.intersection(
        topology.bus_index[name] for zone in zones for kind, name in zone.elements if kind == "bus"
    )
    reachable_kw = [0 if bus in cut_off else kw for bus, kw in enumerate(load_kw)]
    found = (
        *_in_faulted_zone(problem, in_zone, load_kw),
        *_without_tie(problem, all_closed, cut_off - in_zone, load_kw),
        *_Lifting(problem, reachable_kw, state).shares(front),
    )
    return tuple(each for each in found if each.unserved_kw > NO_LOAD_KW)


def _in_faulted_zone(
    problem: Problem, buses: frozenset[int], load_kw: Sequence[float]
) -> Iterator[Binding]:
    if loaded := sorted(bus for bus in buses if load_kw[bus]):
        name = problem.topology.case.buses[max(loaded, key=load_kw.__getitem__)].name
        yield Binding(
            reason="in_faulted_zone",
            unserved_kw=fsum(load_kw[bus] for bus in loaded),
            element=name,
            detail=f"no switch parts {_and_more(f'bus {name}', len(loaded))} from the fault",
        )


def _without_tie(
    problem: Problem, state: State, buses: frozenset[int], load_kw: Sequence[float]
) -> Iterator[Binding]:
    """Named by the open switch at the head of the largest section that is cut off."""
    topology = problem.topology
    starts = (Element("bus", topology.case.buses[bus].name) for bus in sorted(buses))
    sections = topology.zones(starts, lambda switch: switch.name in state)

    def kw_of(elements: Iterable[Element]) -> float:
        return fsum(load_kw[topology.bus_index[name]] for kind, name in elements if kind == "bus")

    if not sections:
        return
    largest = max(sections, key=lambda section: kw_of(section.elements))
    head = min(largest.boundary, key=topology.normal.__contains__, default=None)
    detail = "no branch leads to it"
    if head is not None:
        is_locked = not topology.normal.isdisjoint(largest.boundary)
        detail = f"no tie {'that may close ' * is_locked}reaches the load beyond {head}"
    kw = fsum(load_kw[bus] for bus in buses)
    yield Binding(reason="no_tie", unserved_kw=kw, element=head, detail=detail)


class _Lifting:
    """Gives the load that a tie could reach to the limits, as each is lifted in turn."""

    def __init__(self, problem: Problem, load_kw: Sequence[float], state: State) -> None:
        self._problem, self._load_kw, self._state = problem, load_kw, state
        self._left_kw = self._unlifted_kw = self._unserved_kw(state)
        self._best = cache(self._best_state)

    def shares(self, front: ParetoFront) -> Iterator[Binding]:
        if self._left_kw > NO_LOAD_KW:
            yield from self._more_operations(front)
        if self._left_kw > NO_LOAD_KW:
            yield from self._limits()
        if self._left_kw > NO_LOAD_KW:
            yield self._remainder()

    def _more_operations(self, front: ParetoFront) -> Iterator[Binding]:
        problem = self._problem
        states = [plan.applied_to(problem.state) for plan in front.front]
        most = problem.max_operations
        if most < USUAL_OPERATIONS:
            self._problem = replace(problem, max_operations=USUAL_OPERATIONS)
            states.append(self._best(()))
        elif front.front and front.front[-1].operations >= most - 2:
            further = replace(problem, max_operations=most + FURTHER_OPERATIONS, is_brief=True)
            states.append(self._restoring_most(further))
        best = min(states, key=self._unserved_kw, default=self._state)
        if self._gain_kw(best) > NO_LOAD_KW:
            yield self._by_operations(best)
        self._unlifted_kw = self._left_kw

    def _by_operations(self, state: State) -> Binding:
        start = self._problem.state
        further = sorted(self._state - state) or sorted(state - self._state)
        moves = len(start ^ state)
        return Binding(
            reason="operations",
            unserved_kw=self._take(state),
            element=further[0],
            detail=f"a plan that moves {moves} switch{'es' * (moves != 1)} restores it",
        )

    def _limits(self) -> Iterator[Binding]:
        """First the limit that gives most by itself. Where none does, they bind together."""
        free = self._best(_removed(LIMITS))
        violated = {LIMIT_OF.get(each.kind) for each in self._violations(free)}
        waiting, lifted = [limit for limit in LIMITS if limit in violated], tuple[Limit, ...]()
        if not waiting and self._gain_kw(free) > NO_LOAD_KW:  # the first search had missed it
            yield self._by_operations(free)
        while waiting and self._gain_kw(free) > NO_LOAD_KW:
            gains = {each: self._gain_kw(self._best(_removed((*lifted, each)))) for each in waiting}
            limit = max(waiting, key=gains.__getitem__)
            if gains[limit] <= NO_LOAD_KW:
                limit = waiting[0]
                yield self._by_limit(limit, (*lifted, *waiting[1:]), is_alone=False)
                return
            is_alone = self._gain_alone_kw(limit) >= gains[limit] - NO_LOAD_KW
            yield self._by_limit(limit, lifted, is_alone)
            waiting.remove(limit)
            lifted += (limit,)

    def _gain_alone_kw(self, limit: Limit) -> float:
        return self._unlifted_kw - self._unserved_kw(self._best(_removed((limit,))))

    def _by_limit(self, limit: Limit, others: tuple[Limit, ...], is_alone: bool) -> Binding:
        """Of the plans that restore as much, one that exceeds the limit least names the element."""

        def state_at(margin: float) -> State:
            return self._best(tuple(sorted((*_removed(others), (limit, margin)))), True)

        def beyond(state: State) -> list[LimitViolation]:
            return [each for each in self._violations(state) if LIMIT_OF.get(each.kind) == limit]

        state = self._best(_removed((*others, limit)))
        enough_kw = self._gain_kw(state) - NO_LOAD_KW
        excess = max((each.size for each in beyond(state)), default=0)
        margins = [m for m in MARGINS[limit] if m < excess / (100 if limit == "thermal" else 1)]
        margins = margins[: len(MARGINS[limit]) - 1]
        least = bisect_left(margins, True, key=lambda m: self._gain_kw(state_at(m)) >= enough_kw)
        state = state_at(margins[least]) if least < len(margins) else state
        found = beyond(state)
        worst = max(found, key=lambda each: each.size, default=None)
        together = () if is_alone else others
        detail = f"the {limit} limit binds"
        if worst is not None:
            detail = "to restore it, " + _in_words(worst, len(found))
        return Binding(
            reason=limit,
            unserved_kw=self._take(state),
            element=worst.element if worst else None,
            detail=detail + (f"; {' and '.join(together)} must give too" if together else ""),
            beyond={v.element: v.value for v in found if limit != "voltage" or v is worst},
            together_with=together,
        )

    def _remainder(self) -> Binding:
        """With no limit left, only a tie's phases or a voltage collapse keep load out."""
        problem, state, topology = self._problem, self._state, self._problem.topology
        unfed = topology.supply(state).de_energised
        ties = sorted(name for name in state if problem.can_move(name))
        useful = [name for name in ties if self._gain_kw(state - {name}) > NO_LOAD_KW]
        tie = next(iter(useful), None)
        if tie is None:  # it takes several closings: name the first
            touching = (n for n in ties if not unfed.isdisjoint(topology.buses_at([n])))
            tie = next(filter(topology.supply(state).touches, touching), None)
        violations = self._violations(state - {tie}) if tie else []
        if any(each.kind == "open_phase" for each in violations):
            detail = f"{tie} does not bring every phase that the load beyond it needs"
            return Binding(reason="no_tie", unserved_kw=self._left_kw, element=tie, detail=detail)
        detail = "no plan was found that restores it without a voltage collapse"
        return Binding(reason="voltage", unserved_kw=self._left_kw, element=tie, detail=detail)

    def _best_state(
        self, margins: tuple[tuple[Limit, float], ...], is_brief: bool = False
    ) -> State:
        problem, criteria = replace(self._problem, is_brief=is_brief), self._problem.criteria
        for limit, margin in margins:
            criteria = tuple(
                replace(each, limits=_moved(problem, each.limits, limit, margin))
                for each in criteria
            )
        return self._restoring_most(replace(problem, criteria=criteria))

    def _restoring_most(self, problem: Problem) -> State:
        front = find_front(problem, engine="search", select="load", time_limit_s=60)
        states = (plan.applied_to(problem.state) for plan in front.front)
        return min(states, key=self._unserved_kw, default=self._state)

    def _violations(self, state: State) -> list[LimitViolation]:
        problem = self._problem
        return [each for c in problem.criteria for each in problem.violations(state, c)]

    def _unserved_kw(self, state: State) -> float:
        return fsum(self._load_kw[bus] for bus in self._problem.topology.supply(state).de_energised)

    def _gain_kw(self, state: State) -> float:
        return self._left_kw - self._unserved_kw(state)

    def _take(self, state: State) -> float:
        """Goes on from a state, and gives the load that it has brought back."""
        gain_kw = max(self._gain_kw(state), 0)
        if gain_kw:
            self._state, self._left_kw = state, self._unserved_kw(state)
        return gain_kw


def _removed(limits: Iterable[Limit]) -> tuple[tuple[Limit, float], ...]:
    return tuple(sorted((limit, MARGINS[limit][-1]) for limit in limits))


def _moved(problem: Problem, limits: Limits, limit: Limit, margin: float) -> Limits:
    """The limits with one kind moved out. What was tolerated further out stays so."""
    if limit == "protection":
        return replace(limits, pickups=False)
    if limit == "thermal":
        most_pct = limits.loading_pct + 100 * margin
        kept = (v for v in limits.tolerated if v.kind != "overload" or v.value > most_pct)
        return replace(limits, loading_pct=most_pct, tolerated=tuple(kept))
    lowest, highest = limits.by_bus(problem.topology.case.buses)
    low_pu = max(float(lowest.max()) - margin, LOWEST_OWN_PU)
    high_pu = float(highest.max()) + margin
    return replace(
        limits,
        emergency_v_min_pu=low_pu,
        v_max_pu=high_pu,
        case_limits=tuple(each for each in limits.case_limits if each != "v_max_pu"),
        tolerated=tuple(
            v
            for v in limits.tolerated
            if LIMIT_OF.get(v.kind) != "voltage" or not low_pu <= v.value <= high_pu
        ),
    )


def _in_words(worst: LimitViolation, count: int) -> str:
    text = str(worst).replace(" is at ", " would be at ").replace(" carries ", " would carry ")
    return text + (f" (the worst of {count})" if count > 1 else "")


def _and_more(first: str, count: int) -> str:
    return first if count == 1 else f"{first} and {count - 1} more"
