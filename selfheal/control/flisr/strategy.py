"""What the built-in controller does, in order: open loops, return to normal, isolate and restore.

The steps come from a generator: each part is planned only when the one before is carried out.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from math import inf

from selfheal.control.commands import INSTANT_S, CommandTracker
from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.control.flisr.blown_poles import with_blown_poles
from selfheal.control.flisr.forced_pick_up import forced_pick_up
from selfheal.control.flisr.islanding import Islanding
from selfheal.control.flisr.planning_state import PlanningState, forecast_criteria
from selfheal.control.flisr.restoration import LiveRule, Restorer, plan_return_to_normal
from selfheal.control.flisr.switch_inference import SwitchStateInference
from selfheal.control.flisr.switching_crew import SwitchingCrew
from selfheal.control.flisr.transfers import exchanges, return_by_breaking, room_to_open
from selfheal.grid import Element, State, Topology
from selfheal.restoration.pareto import ParetoFront
from selfheal.restoration.problem import Problem
from selfheal.restoration.return_to_normal import return_to_normal
from selfheal.restoration.switching_sequence import Step
from selfheal.scada.messages import Report
from selfheal.scenario.profiles import next_step_s

COLLAPSES = 3  # after so many, a breaker stays open until the next repair
STORM_FAULTS = 4  # with so many in an area, the next fault or repair soon outdates a plan
STEPS_AHEAD = 8  # a generous guess at the steps of a plan, to foresee its cold load


class RestorationStrategy:
    def __init__(
        self, belief: AreaBelief, commands: CommandTracker, inference: SwitchStateInference
    ) -> None:
        self.belief, self.settings = belief, belief.settings
        self.restorer = Restorer(belief.settings)
        self.crew = SwitchingCrew(belief)
        self.islanding = Islanding(
            belief, lambda: self.state, commands, self.crew, self.restorer.selector
        )
        self.plan: ParetoFront | None = None  # made, and not yet announced
        self._commands, self._inference = commands, inference
        self._isolating: frozenset[str] = frozenset()
        self._collapses: Counter[str] = Counter()
        self._repaired = False  # since the latest fault
        self._announced_faults: frozenset[Element] = frozenset()
        self._energised: set[frozenset[str]] = set()  # the DER that were waiting at each closing
        self._forced = False  # it has violated a limit to pick load up, and that has yet to end

    @property
    def topology(self) -> Topology:
        return self.belief.topology

    @property
    def state(self) -> State:
        return self._inference.state(self._commands.silent)

    @property
    def staged(self) -> bool:
        """After a collapse, even `assumed` stops counting on generators that are not there."""
        return self.settings.controller.dg_support == "staged" or bool(self._collapses)

    @property
    def returning(self) -> bool:
        return self._repaired or not self.belief.faults

    def note(self, report: Report) -> None:
        self.crew.note(report, self._repaired)
        self.islanding.note(report)
        if report.kind == "repaired":
            self._repaired = True
            self._collapses = Counter(dict.fromkeys(self._collapses, 0))
            self.restorer.faults_changed()
        elif report.kind == "switch" and report.lockout:
            self._repaired = False
            self.restorer.faults_changed()
            if report.collapse:
                self._collapses[report.switch] += 1

    def take_over(self, other: "RestorationStrategy") -> None:
        self._forced |= other._forced
        self._energised |= other._energised
        self._isolating |= other._isolating
        self._collapses |= other._collapses
        self.crew.take_over(other.crew)
        self.islanding.take_over(other.islanding)

    def steps(self) -> Iterator[Step]:
        self._isolating &= self.state
        self.crew.forget_repairs()
        if self._forced:
            self._forced = False
            self._forced = not self._planning_state(0).problem.within_limits(self.state)
        if self.islanding.running and self.islanding.review_s <= self.belief.now_s + INSTANT_S:
            yield from self._island(by_hand=False, only_sheds=True)  # which cannot wait
        yield from self._break_loops()
        supply = self.topology.supply(self.state)
        if supply.loops and not supply.unserved_kw:
            yield from self._island(by_hand=False)
            return
        yield from self._return_to_normal()
        transfer = self.settings.controller.live_transfer
        spares = transfer != "open"
        yield from self._restore_and_return(
            LiveRule(transfer, spares, interrupts=not self._repaired)
        )
        if (spares or self._repaired) and not self.belief.faults and not self._expects_capacity():
            # A brief interruption is the last resort against leaving load unserved for good.
            yield from self._restore_and_return(LiveRule("open", spares))

    def island_steps(self) -> Iterator[Step]:
        """Those of the islands alone, when nothing but their schedules has moved on."""
        for by_hand in self._rounds_by_hand:
            yield from self._island(by_hand)

    def has_island_steps(self) -> bool:
        """Whether a schedule has moved on. If not, the next review is set.

        The steps are not kept: a crew must be recalled first, and may yet move its switch.
        """
        if any(self.islanding.rounds(self._present, by_hand=False)):
            self.islanding.look_again()
            return True
        return False

    def is_still_safe(self, step: Step) -> bool:
        """Where load changes with time, a step is checked again just before it is commanded."""
        changes = self.settings.profile or self.settings.cold_load.factor > 1
        if not self.staged or not changes or step.forced:
            return True
        planning = self._planning_state(0).without_interruptions()
        return not step.close or planning.within_limits(step.applied_to(planning.state))

    def is_safe_by_hand(self, step: Step) -> bool:
        """Whether a step that a crew has in hand is safe as things now are."""
        planning = self._planning_state(self._lead_s(by_hand=True)).without_interruptions()
        return planning.is_safe(step.applied_to(planning.state))

    def hold_until_s(self, step: Step) -> float | None:
        """When DER that are on their way will be back, if a step is safe only after that.

        Plans hold with none of them back and with all. But they return in the order in which they
        were energised, and one that absorbs or exports power may violate a limit by itself.
        """
        if not (self.staged and step.close and self.belief.offline):
            return None
        waiting = self._returning_der()
        self._energised = {each & waiting for each in (*self._energised, waiting)} - {frozenset()}
        if not waiting or step.forced or (due_s := self._generators_due_s()) == inf:
            return None
        planning = self._planning_state(0).without_interruptions()
        after = step.applied_to(planning.state)
        holds = all(planning.once_back(buses).within_limits(after) for buses in self._energised)
        return None if holds else due_s

    def is_safe_from(self, state: State, step: Step) -> bool:
        """Whether a step violates no limit of the whole grid further than `state` does."""
        if not self.staged:
            return True
        if step.forced:
            return False
        by_hand = not self.topology.manual_switches.isdisjoint(step.close)
        whole = AreaBelief(self.belief.whole)
        criteria = forecast_criteria(whole, True, self._lead_s(by_hand))
        problem = Problem(whole.topology, state, frozenset(), criteria)
        planning = PlanningState(problem, frozenset(), frozenset(), frozenset(), staged=True)
        return planning.without_interruptions().within_limits(step.applied_to(state))

    def review_s(self) -> float:
        """When to plan again though nothing is reported: as the load falls, or before it rises."""
        belief, now_s, state = self.belief, self.belief.now_s, self.state
        if state == self.topology.normal:
            return inf
        times = [inf]
        if (step_s := next_step_s(self.settings.profile, now_s)) is not None:
            half_horizon_s = self.settings.controller.horizon_s / 2
            times.append(max(now_s + half_horizon_s, step_s - half_horizon_s))
        if self.topology.supply(state).unserved_kw or not belief.faults:
            times.append(belief.snapshot.cold_load.next_change_s(now_s) or inf)
        if not belief.faults:
            times.append(self._generators_due_s())
        if self.staged and (self.topology.supply(state).unserved_kw or not belief.faults):
            times += belief.ramping.values()
        return min(times)

    def why_not_normal(self) -> str | None:
        """Why the grid stays abnormal with no fault left, or None if there is nothing to say."""
        state, switches = self.state, self.topology.switches
        abnormal = sorted(state ^ self.topology.normal)
        awaits_crew = self.belief.faults or any(switches[name].kind == "fuse" for name in abnormal)
        if not abnormal or awaits_crew or self._commands.silent:
            return None
        stuck = [name for name in abnormal if name in self.belief.stuck]
        cause = f"{', '.join(stuck)} will not move" if stuck else self._why_no_return()
        return f"{cause}; not as normal: {', '.join(abnormal)}"

    def _why_no_return(self) -> str:
        planning, topology = self._planning_state(0), self.topology
        state, problem, detail = planning.state, planning.problem, ""
        for closing, opening in exchanges(topology, state, topology.normal):
            if cause := planning.why_out_of_phase(state, closing):
                return f"no parallel can be made: {cause}"
            for each in (state - {closing}, (state - {closing}) | {opening}):
                for worst in problem.violations(each, problem.criteria[-1])[:1]:
                    detail = detail or f" (with {closing} closed, {worst})"
        return f"no return to normal keeps within the limits{detail}"

    def _returning_der(self) -> frozenset[str]:
        """The buses whose DER are offline though they have supply."""
        unfed, index = self.belief.supply.de_energised, self.topology.bus_index
        return frozenset(bus for bus in self.belief.offline if index[bus] not in unfed)

    def _generators_due_s(self) -> float:
        """When the generators that are waiting to return should have been heard of."""
        waits_s = self.settings.generators.reconnect_s + self._commands.timeout_s
        due_s = self.belief.snapshot.moved_s + waits_s
        return due_s if self._returning_der() and due_s > self.belief.now_s + INSTANT_S else inf

    def _expects_capacity(self) -> bool:
        cools_s = self.belief.snapshot.cold_load.next_change_s(self.belief.now_s)
        return cools_s is not None or bool(self.belief.ramping) or self._generators_due_s() < inf

    def _break_loops(self) -> Iterator[Step]:
        """Ends a parallel that a stuck switch, a new fault or a new fuse has left standing."""
        while loops := self.topology.supply(self.state).loops:
            planning = self._planning_state(0).without_interruptions()
            on_loop = self.topology.switches_on(loops[0])
            movable = list(filter(planning.problem.can_move, on_loop))
            # If a silent switch is in fact open, opening another would cut customers off.
            if not movable or not planning.uncertain.isdisjoint(on_loop):
                return
            opening = min(movable, key=lambda name: self._opening_rank(planning, name))
            if self.staged and not planning.within_limits(planning.state | {opening}):
                opening = room_to_open(planning, opening) or opening
            if planning.cuts_off_phases(opening):
                return  # the loop does less harm, until a crew has mended its switch
            yield Step(open=(opening,))

    def _opening_rank(self, planning: PlanningState, name: str) -> tuple[float, bool, bool, float]:
        """To open a loop: the least violation comes first, then a tie, then the last to close."""
        switch, move = self.topology.switches[name], self.belief.whole.history.last_move.get(name)
        return (
            planning.excess(planning.state | {name}),
            not switch.normally_open,
            switch.kind == "manual",
            -move.t_s if move else inf,
        )

    def _return_to_normal(self) -> Iterator[Step]:
        topology, transfer = self.topology, self.settings.controller.live_transfer
        while self.returning and self.state != topology.normal:
            planning = self._planning_state(self._lead_s()).without_interruptions()
            located = planning.faults - self.belief.suspected
            # A fault that seems live has tripped something, and that report is on its way.
            if planning.uncertain or any(map(topology.supply(planning.state).is_live, located)):
                return
            state, locked = planning.state, planning.held | self.islanding.feeding
            sequence = plan_return_to_normal(planning, locked)
            if not self.staged and not planning.faults and sequence.state != topology.normal:
                is_allowed, is_in_phase = planning.keeps_faults_isolated, planning.is_in_phase
                sequence = return_to_normal(
                    topology, state, locked, is_allowed, lambda _: True, is_in_phase
                )
            steps = sequence.steps
            if planning.faults and topology.supply(sequence.state).unserved_kw:
                steps = _without_tidying(topology, steps)
            yield from self.islanding.safely(steps)
            if topology.normal <= self.state:
                return
            planning = self._planning_state(self._lead_s()).without_interruptions()
            settled = not (planning.faults or self._expects_capacity())
            steps = return_by_breaking(
                planning, locked, settled and transfer == "closed", by_hand=transfer == "open"
            )
            if not steps:
                return
            yield from self.islanding.safely(steps)

    @property
    def _rounds_by_hand(self) -> tuple[bool, ...]:
        """Remote switches go first, and then a crew, if the grid has work for one."""
        return (False, True) if self.topology.manual_switches else (False,)

    def _restore_and_return(self, rule: LiveRule) -> Iterator[Step]:
        before = self.state
        for by_hand in self._rounds_by_hand:
            yield from self._restore(by_hand, rule)
            yield from self._force_pick_ups(by_hand)
            yield from self._island(by_hand)
        if self.state != before:
            yield from self._return_to_normal()

    def _force_pick_ups(self, by_hand: bool) -> Iterator[Step]:
        while self.topology.supply(self.state).unserved_kw and not self._commands.silent:
            planning = self._planning_state(self._lead_s(by_hand))
            steps = forced_pick_up(planning, by_hand, self._expects_capacity())
            if not steps:
                return
            for step in self.islanding.safely(steps):
                self._forced |= step.close == steps[-1].close
                yield step

    def _restore(self, by_hand: bool, rule: LiveRule) -> Iterator[Step]:
        planning = self._planning_state(self._lead_s(by_hand))
        if not planning.needs_plan():
            return
        if by_hand:
            planning = replace(planning, incidents=self.crew.switches_by_incident())
        result, steps, isolating = self.restorer.plan(planning, by_hand, rule, self.islanding)
        if by_hand and steps and not self.crew.is_worth_it(planning, steps):
            return
        self._isolating |= isolating
        if steps or (planning.faults and planning.faults != self._announced_faults):
            self._announce(result)
            self._announced_faults = planning.faults
        yield from self.islanding.safely(self.crew.called_for(planning.state, steps))

    def _island(self, by_hand: bool, only_sheds: bool = False) -> Iterator[Step]:
        for steps, front in self.islanding.rounds(self._present, by_hand):
            if only_sheds:
                steps = list(takewhile(lambda step: step.stop or step.reason, steps))
            if steps:
                self._announce(front)
                opened = frozenset(name for step in steps for name in step.open)
                self._isolating |= opened - self.topology.manual_switches
                yield from self.crew.called_for(self.state, steps)
            if by_hand or only_sheds:
                self.islanding.look_again()

    def _present(self) -> Problem:
        return self._planning_state(0).problem

    def _announce(self, front: ParetoFront) -> None:
        elsewhere = self.belief.whole.topology.normal.difference(self.topology.switches)
        start_open = tuple(sorted(elsewhere.union(front.start_open)))
        self.plan = front.model_copy(update={"start_open": start_open})

    def _planning_state(self, lead_s: float) -> PlanningState:
        belief, silent, state = self.belief, self._commands.silent, self.state
        given_up = (name for name, count in self._collapses.items() if count >= COLLAPSES)
        problem = Problem(
            self.topology,
            state,
            belief.stuck.union(silent, given_up, belief.out_of_reach),
            forecast_criteria(belief, self.staged, lead_s),
            self.settings.controller.max_operations,
            is_brief=belief.is_confined and len(belief.faults) >= STORM_FAULTS,
            reach=self.settings.reach,
        )
        if self.topology.case.is_three_phase and (intact := belief.whole.intact):
            problem = with_blown_poles(problem, intact, belief.faults)
        tripped = (name for name in belief.tripped if self.topology.switches[name].kind != "fuse")
        free_to_reclose = self._isolating.union(tripped) & state
        planning = PlanningState(
            problem,
            belief.faults,
            self._inference.uncertain(silent),
            free_to_reclose,
            self.staged,
            self.settings.grid.parallel_max_deg,
        )
        return planning.tolerating_present() if self._forced else planning

    def _lead_s(self, by_hand: bool = False) -> float:
        """The longest that planning and switching are likely to take."""
        settings = self.settings
        compute_s = settings.controller.compute_s
        step_s, journey_s = self._commands.timeout_s, settings.switching.manual_s if by_hand else 0
        if journey_s or (self.returning and self.topology.manual_switches):
            step_s += settings.switching.manual_step_s
        planning_s = settings.controller.time_limit_s if compute_s == "measured" else compute_s
        return planning_s + journey_s + STEPS_AHEAD * step_s


def _without_tidying(topology: Topology, steps: tuple[Step, ...]) -> tuple[Step, ...]:
    """Leaves out the last manual openings, of ties that carry nothing: a plan may yet use them."""
    if not any(step.parallel for step in steps):
        while steps and not topology.manual_switches.isdisjoint(steps[-1].open):
            steps = steps[:-1]
    return steps
