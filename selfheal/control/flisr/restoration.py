"""One round of restoration: isolate the faults, choose a plan, and put its moves in order."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from math import inf
from typing import NamedTuple

from selfheal.control.flisr.islanding import Islanding
from selfheal.control.flisr.lookahead import Lookahead
from selfheal.control.flisr.plan_selection import Choice, PlanSelector
from selfheal.control.flisr.planning_state import PlanningState, settled, tripping_nothing
from selfheal.control.flisr.sparing import (
    normally_fed,
    shedding_for_priority,
    sparing,
    ties_between_live,
    without_transfers,
)
from selfheal.control.flisr.transfers import sparing_order
from selfheal.grid import NONE, State, Topology
from selfheal.grid.names import element_label
from selfheal.restoration.pareto import COST_TOLERANCE_PCT, ParetoFront
from selfheal.restoration.problem import Problem
from selfheal.restoration.return_to_normal import SwitchingSequence, return_to_normal
from selfheal.restoration.switching_sequence import Step, safe_order
from selfheal.scenario import Settings
from selfheal.scenario.settings import LiveTransfer

PLANS_TRIED = 5  # for one that can be reached in a safe order
CLOSED_PLANS_TRIED = 3  # of each kind, where a further kind is left to try
DER_FIRST_STAGES = 8  # for one set of faults; after them every stage must gain load, so they end


class LiveRule(NamedTuple):
    """What a round may do to those who have supply."""

    transfer: LiveTransfer
    spares: bool  # it sheds them only for load of a higher priority
    interrupts: bool = True  # if not, it may only where the present state violates a limit


class Round(NamedTuple):
    result: ParetoFront
    steps: list[Step]
    isolating: frozenset[str]


class Restorer:
    def __init__(self, settings: Settings) -> None:
        self.selector = PlanSelector(settings.controller)
        self._settings = settings.controller
        self._lookahead = Lookahead(self.selector, settings.generators)
        self._der_first_stages_left = DER_FIRST_STAGES

    def faults_changed(self) -> None:
        self._der_first_stages_left = DER_FIRST_STAGES

    def plan(
        self, planning: PlanningState, by_hand: bool, rule: LiveRule, islanding: Islanding
    ) -> Round:
        """A round with remote switches alone or, `by_hand`, one that needs a crew."""
        topology, state, started_s = planning.topology, planning.state, self.selector.solve_s
        manual = topology.manual_switches
        frozen = planning.problem.locked | (frozenset() if by_hand else manual)
        isolating = topology.isolation(planning.faults, state, frozen)
        must_move = not planning.problem.is_feasible(state)
        rule = rule._replace(interrupts=rule.interrupts or must_move)
        if rule.transfer == "open" and not rule.interrupts:
            frozen |= _carrying_load(planning)
        if not rule.interrupts:
            frozen |= islanding.feeding
        if islanding.has_work:
            isolating |= islanding.reserved(
                sparing(_from_isolated(planning, frozen, isolating), state)
            ) - (frozen - state)
        # With no fault left the aim is the normal state, whatever the rule.
        self.selector.select = self._settings.select if planning.faults else "load"

        def attempt(planning: PlanningState, spared: frozenset[int] | None = None) -> _Outcome:
            problem = _from_isolated(planning, frozen, isolating)
            problem = sparing(problem, state, spared) if rule.spares else problem
            return self._attempt(planning, problem, by_hand, rule, isolating)

        result, steps = attempt(planning)
        if steps is None and must_move and rule.spares:
            # Load that a tie has taken over gives way to the limits. Nobody else does.
            result, steps = attempt(planning, normally_fed(topology.supply(state)))
            if steps is None and (tolerant := planning.tolerating_present()).needs_plan():
                result, steps = attempt(tolerant)
        if steps is None:
            # With nothing to restore, isolating further out than the nearest switches is of no use.
            isolating = topology.isolation(planning.faults, state, planning.problem.locked) - manual
            isolated = state | isolating
            steps = [] if by_hand else safe_order(topology, state, isolated, planning.is_safe) or []
        labels = tuple(sorted(element_label(topology, fault) for fault in planning.faults))
        update = {"faults": labels, "solve_s": self.selector.solve_s - started_s}
        return Round(result.model_copy(update=update), steps, isolating - state)

    def _attempt(
        self,
        planning: PlanningState,
        whole: Problem,
        by_hand: bool,
        rule: LiveRule,
        isolating: frozenset[str],
    ) -> "_Outcome":
        """The first chosen plan that can be reached in a safe order."""
        topology, state = planning.topology, planning.state
        for restrict, tries in _restrictions(planning, rule):
            problem = whole
            for _ in range(tries):
                result, target = self._choose(planning, problem, restrict, by_hand, rule)
                if target is None:
                    return _Outcome(result, None)
                needed = _without_needless_crew_work(planning, target, isolating)
                if rule.transfer == "open":
                    steps = safe_order(topology, state, needed, planning.is_safe)
                else:
                    steps = sparing_order(
                        planning, needed, rule.transfer == "closed", rule.interrupts
                    )
                if steps is not None and not (
                    by_hand and rule.spares and _strands_load(planning, needed)
                ):
                    return _Outcome(result, steps)
                problem = replace(problem, excluded=problem.excluded | {target})
                if rule.transfer == "closed":  # most often, it is a tie's parallel that fails
                    ties = (problem.state - target).intersection(
                        ties_between_live(topology.supply(state))
                    )
                    problem = replace(problem, locked=problem.locked | ties)
        return _Outcome(result.model_copy(update={"selected": None}), None)

    def _choose(
        self,
        planning: PlanningState,
        whole: Problem,
        restrict: "_Restriction",
        by_hand: bool,
        rule: LiveRule,
    ) -> Choice:
        topology, present = planning.topology, planning.topology.supply(planning.state)
        must_move = not planning.problem.is_feasible(planning.state)
        present_pct = inf if must_move else present.weighted_unserved_pct
        problem, engine = restrict(whole, planning.state), self._settings.engine

        def suits_round(target: State) -> bool:
            return not by_hand or not topology.manual_switches.isdisjoint(target ^ planning.state)

        def is_useful(target: State) -> bool:
            supply = topology.supply(target)
            gains = supply.weighted_unserved_pct < present_pct - COST_TOLERANCE_PCT
            return (gains or supply.de_energised < present.de_energised) and suits_round(target)

        def later_stage(later: Problem) -> Problem:
            return restrict(sparing(later, later.state), later.state) if rule.spares else later

        if planning.staged and self._der_first_stages_left and self.selector.select != "switches":
            stage = self._lookahead.der_first_stage(problem, present_pct, later_stage)
            if stage and stage.target is not None and suits_round(stage.target):
                self._der_first_stages_left -= 1
                return stage
        choice = self.selector.choose(problem, engine, is_useful)
        if not (rule.spares and rule.interrupts and choice.result.front):
            return choice
        if choice.target is not None and self.selector.select == "switches":
            return choice
        best = choice.result.front[-1].applied_to(problem.state)
        for shedding, is_worth_it in shedding_for_priority(whole, best):
            shedding = restrict(shedding, planning.state)
            other = self.selector.choose(shedding, engine, partial(_both, is_useful, is_worth_it))
            if other.target is not None:
                return other
        return choice


class _Outcome(NamedTuple):
    result: ParetoFront
    steps: list[Step] | None  # None if no plan is of use


_Restriction = Callable[[Problem, State], Problem]
"""A problem, narrowed to one way of moving the sections that are live in a state."""


def _restrictions(planning: PlanningState, rule: LiveRule) -> Iterator[tuple[_Restriction, int]]:
    """The ways to try in turn, each with a number of plans."""
    if rule.transfer == "open":
        yield lambda problem, _: problem, PLANS_TRIED
        return
    if rule.transfer == "closed":
        yield lambda problem, _: _keeping_der(problem), CLOSED_PLANS_TRIED
        if rule.interrupts and any(
            each.moving_trips_generators for each in planning.problem.criteria
        ):
            yield lambda problem, _: problem, CLOSED_PLANS_TRIED
    yield lambda problem, state: without_transfers(_keeping_der(problem), state), PLANS_TRIED


def _keeping_der(problem: Problem) -> Problem:
    return replace(problem, criteria=tripping_nothing(problem.criteria))


def _both(a: Callable[[State], bool], b: Callable[[State], bool], state: State) -> bool:
    return a(state) and b(state)


def plan_return_to_normal(planning: PlanningState, locked: frozenset[str]) -> SwitchingSequence:
    """As far as the limits and the faults allow."""
    return planning.topology.derived(_remembered_returns)(planning, locked)


def _remembered_returns(topology: Topology) -> Callable[..., SwitchingSequence]:
    """As their faults are repaired, many runs come to the same states."""

    @lru_cache(min(topology.cache_size, 2048))
    def sequence(planning: PlanningState, locked: frozenset[str]) -> SwitchingSequence:
        is_allowed, within_limits = planning.keeps_faults_isolated, planning.within_limits
        backtracks = len(planning.faults) <= 1  # or each further repair brings another try
        return return_to_normal(
            topology,
            planning.state,
            locked,
            is_allowed,
            within_limits,
            planning.is_in_phase,
            backtracks,
        )

    return sequence


def _strands_load(planning: PlanningState, target: State) -> bool:
    """Whether, once the faults are repaired, load that a plan leaves out could come back only by
    switching others off by hand: every feeder next to it is full.
    """
    topology = planning.topology
    least_kw = topology.supply(topology.normal).unserved_kw

    def leaves_load_out(state: State) -> bool:
        if topology.supply(state).unserved_kw <= least_kw:
            return False
        problem = replace(settled(planning.problem, topology.normal), state=state)
        repaired = replace(planning, problem=problem, faults=frozenset(), uncertain=frozenset())
        end = plan_return_to_normal(repaired, frozenset()).state
        return topology.supply(end).unserved_kw > least_kw

    return bool(planning.faults) and leaves_load_out(target) and not leaves_load_out(planning.state)


def _carrying_load(planning: PlanningState) -> frozenset[str]:
    """The switches of the branches that conduct between live buses."""
    topology = planning.topology
    supply = topology.supply(planning.state)
    branches = (*(supply.parent_branch[bus] for bus in supply.order), *supply.chords)
    return frozenset(name for b in branches if b != NONE for name in topology.switches_of(b))


def _from_isolated(
    planning: PlanningState, frozen: frozenset[str], isolating: frozenset[str]
) -> Problem:
    """The problem counted from the state with the faults isolated and the breakers closed again."""
    present, topology = planning.problem, planning.topology
    locked = frozen | isolating
    reclosed = planning.free_to_reclose - locked
    state = (present.state | isolating) - reclosed
    while loops := topology.supply(state).loops:
        movable = [
            name
            for name in topology.switches_on(loops[0])
            if name not in locked and topology.switches[name].kind != "fuse"
        ]
        movable += sorted(
            name for name in reclosed - state if topology.switches[name].branch is None
        )
        if not movable:
            break

        def opening_rank(name: str) -> tuple[bool, bool, bool]:
            switch = topology.switches[name]
            return (
                name not in reclosed or bool(switch.device),
                not switch.normally_open,
                name not in reclosed,
            )

        state |= {min(movable, key=opening_rank)}
    criteria = tuple(
        replace(each, conditions=present.conditions_in(state, each)) for each in present.criteria
    )
    return replace(present, state=state, locked=locked, criteria=criteria)


def _without_needless_crew_work(
    planning: PlanningState, target: State, isolating: frozenset[str]
) -> State:
    """Leaves closed each manual isolating switch that has nothing live on either side."""
    topology = planning.topology
    unfed = topology.supply(target).de_energised
    for name in sorted((isolating - planning.state) & topology.manual_switches):
        closed = target - {name}
        if topology.supply(closed).de_energised == unfed and planning.keeps_faults_isolated(closed):
            target = closed
    return target
