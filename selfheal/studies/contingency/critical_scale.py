"""The load scale at which a fault stops being fully restorable.

A plan that restores all is followed up the scale by power flows alone. Only where it fails is the
planner asked for another. So a fault takes a few searches, and not one for each scale.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache

from selfheal.grid import Element, State
from selfheal.restoration.planner import find_front
from selfheal.restoration.rules import PlanningRules

HIGHEST_PCT = 1000  # scales are whole per cents, up to this
LOWER_SHARES = (1, 0.8, 0.6, 0.4, 0.2, 0.05)  # of the study's scale, tried for a first full plan


class CriticalScales:
    def __init__(self, rules: PlanningRules) -> None:
        self._rules = rules
        self._at: Callable[[int], PlanningRules] = cache(lambda pct: rules.at_scale(pct / 100))
        pct = min(100 * rules.conditions.load_scale, HIGHEST_PCT)
        self._starts = list(dict.fromkeys(max(round(pct * share), 1) for share in LOWER_SHARES))

    def of(self, faults: tuple[Element, ...]) -> float:
        """The highest at which one plan restores all that a tie can reach. 0 if there is none."""
        found = ((pct, self._full_plan(faults, pct)) for pct in self._starts)
        pct, state = next((each for each in found if each[1] is not None), (0, None))
        while state is not None:
            pct = self._last_within_limits(state, pct)
            state = self._full_plan(faults, pct + 1) if pct < HIGHEST_PCT else None
            pct += state is not None
        return pct / 100

    def of_normal_state(self) -> float:
        before = self._rules.before
        held = (pct for pct in self._starts if self._holds(before, pct))
        return self._last_within_limits(before, pct) / 100 if (pct := next(held, 0)) else 0

    def _full_plan(self, faults: Iterable[Element], pct: int) -> State | None:
        problem, topology = self._at(pct).problem(faults), self._rules.topology
        all_closed = frozenset(name for name in problem.state if not problem.can_move(name))
        may_be_out = topology.supply(all_closed).de_energised
        may_be_out |= topology.supply(self._rules.before).de_energised
        front = find_front(problem, engine="search", select="load", time_limit_s=60)
        for plan in reversed(front.front):
            state = plan.applied_to(problem.state)
            if not topology.demand.kw_of(topology.supply(state).de_energised - may_be_out):
                return state
        return None

    def _last_within_limits(self, state: State, held_pct: int) -> int:
        """Doubles its step, so that no power flow is tried far beyond the limit."""
        step = 8
        while held_pct + step <= HIGHEST_PCT and self._holds(state, held_pct + step):
            held_pct, step = held_pct + step, 2 * step
        higher = range(held_pct + 1, min(held_pct + step, HIGHEST_PCT + 1))
        return held_pct + bisect_left(higher, True, key=lambda pct: not self._holds(state, pct))

    def _holds(self, state: State, pct: int) -> bool:
        return self._at(pct).problem(()).within_limits(state)
