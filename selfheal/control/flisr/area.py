"""FLISR in one area: it gathers reports, plans, and commands one confirmed step at a time."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import Protocol

from selfheal.control.belief import Belief
from selfheal.control.commands import INSTANT_S, CommandTracker, UnitCommands, has_left
from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.control.flisr.strategy import RestorationStrategy
from selfheal.control.flisr.switch_inference import SwitchStateInference
from selfheal.grid import Element, State
from selfheal.grid.feeder_groups import Groups
from selfheal.restoration.switching_sequence import Step
from selfheal.scada.messages import UNIT_OPS, Command, Observation

SUMMONS = "to send its crew on the way"


class Coordinator(Protocol):
    """What an area must ask of the others."""

    def confine(self, area: "Area") -> None:
        """Tells it which feeders its next plans may use."""

    def claim(self, area: "Area", step: Step) -> bool:
        """Whether the switches of a step are its to move."""


class Area:
    """The feeders that one incident and its plan touch, from its trip until all is normal."""

    def __init__(self, whole: Belief, coordinator: Coordinator) -> None:
        self.feeders: Groups = frozenset()
        self.wanted: Groups = frozenset()  # tied to it, and held by an area too large to join
        self._whole = whole
        self.tripped_s = -inf
        self.leaves_s = 0.0  # of the latest commands
        self.belief = belief = AreaBelief(whole)
        self.commands = CommandTracker(belief.topology, belief.settings)
        self.unit_commands = UnitCommands(self.commands.timeout_s, belief.settings.scada.latency_s)
        self._inference = SwitchStateInference(belief)
        self.strategy = RestorationStrategy(belief, self.commands, self._inference)
        self._settings, self._coordinator = belief.settings, coordinator
        self._steps: Iterator[Step] | None = None  # of the strategy that is being carried out
        self.step = Step()  # the one under way
        self._replan_at_s = inf  # when to plan afresh
        self._faults: frozenset[Element] = frozenset()
        self._polled: set[tuple[Element, str]] = set()
        self._not_normal: str | None = None

    @property
    def is_finished(self) -> bool:
        belief = self.belief
        if self._steps is not None or self._replan_at_s < inf or belief.faults:
            return False
        return belief.state == belief.topology.normal and not (
            self.commands.busy or self.commands.silent or self.unit_commands.busy
        )

    def extend(self, feeders: Groups) -> None:
        if not feeders <= self.feeders:
            self.feeders |= feeders
            self.belief.cover(self.feeders)

    def observe(self, observation: Observation) -> bool:
        """Takes in its own reports. True if commands that have not left yet must be cancelled."""
        self.belief.refresh()
        silent = self.commands.silent
        self.commands.acknowledge(observation.reports)
        self.unit_commands.acknowledge(observation.reports)
        self.commands.mark_unresponsive(observation.t_s)
        faults = self._faults
        stale = self._process_reports(observation) or self.commands.silent != silent
        stale = stale or self._island_cannot_wait(observation.t_s)
        if stale and self._lets_crew_finish(observation, faults):
            self._steps = iter(())
            self.plan_again(observation.t_s)
            return False
        return stale and self.restart_planning(observation.t_s)

    def commands_due(self, now_s: float) -> list[Command]:
        commands = self.commands.poll_overdue(now_s) + self.unit_commands.overdue(now_s)
        if not (self.commands.busy or self.unit_commands.busy or self.belief.cycling):
            commands += self._inference.poll(self.commands.silent) or self._advance(now_s)
        return commands

    def sent(self, commands: list[Command], leaves_s: float) -> None:
        self.leaves_s = leaves_s
        self.unit_commands.sent(commands, leaves_s)
        self.strategy.crew.sent([each for each in commands if each.op not in UNIT_OPS])
        self.commands.sent((each for each in commands if each.reason != SUMMONS), leaves_s)

    def due_s(self, now_s: float) -> float:
        """When it must be woken, if no report comes first."""
        waits_to_replan = self._steps is None and self._replan_at_s > now_s + INSTANT_S
        review_s = self.strategy.islanding.review_s
        return min(
            self.commands.deadline_s,
            self.unit_commands.deadline_s,
            self._replan_at_s if waits_to_replan else inf,
            review_s if review_s > now_s + INSTANT_S else inf,
        )

    def switches_for(self, step: Step) -> list[str]:
        """Those of a step, and of the rest of the plan that it begins."""
        plan = self.strategy.plan and self.strategy.plan.chosen
        return [*step.open, *step.close, *((*plan.open, *plan.close) if plan else ())]

    def is_safe_beside(self, step: Step, others: list["Area"]) -> bool:
        """Whether a step keeps within the limits that it shares, such as a transformer's."""
        whole, own = self._whole, self.belief
        is_alone = not others and (whole.offline, whole.ramping) == (own.offline, own.ramping)
        if is_alone and whole.history.now.cold_load == own.snapshot.cold_load:
            return True
        done = whole.state
        for other in others:
            done = other.step.applied_to(done) if other.commands.busy else done
        return all(self.strategy.is_safe_from(state, step) for state in {whole.state, done})

    def drop_steps(self, now_s: float) -> None:
        self._steps, self._replan_at_s = None, now_s

    def plan_again(self, now_s: float) -> None:
        """Once the steps under way are done."""
        self._replan_at_s = min(self._replan_at_s, now_s + self._settings.controller.gather_s)

    def take_over(self, other: "Area") -> None:
        self.extend(other.feeders)
        self.leaves_s = max(self.leaves_s, other.leaves_s)
        self.commands.take_over(other.commands)
        self.unit_commands.take_over(other.unit_commands)
        self.strategy.take_over(other.strategy)

    def _island_cannot_wait(self, now_s: float) -> bool:
        """Whether a crew's order must be called off, since an island's schedule has moved on."""
        is_due = self.strategy.islanding.review_s <= now_s + INSTANT_S
        return is_due and self.commands.with_crew and self.strategy.has_island_steps()

    def _process_reports(self, observation: Observation) -> bool:
        """Notes the reports, and tells whether they call for a new plan."""
        belief, now_s = self.belief, observation.t_s
        stale = self._inference.update(observation, self.commands.silent)
        stale |= belief.faults != self._faults
        stale |= bool(observation.repairs) and self.strategy.crew.has_repair_slipped()
        self._faults = belief.faults
        if observation.repairs:
            self.strategy.islanding.note_repairs()
        for report in observation.reports:
            self.strategy.note(report)
            stale |= report.kind == "switch" and report.mended
            if report.kind in ("repaired", "command_failed", "patrol"):
                stale = True
            elif report.kind == "switch" and report.cause == "protection":
                stale |= report.lockout or self._steps is not None
                if report.closed:  # a recloser may trip again at once
                    self._replan_at_s = max(
                        self._replan_at_s, now_s + self._settings.controller.gather_s
                    )
            elif report.kind == "unit":
                stale |= report.cause not in (None, "started", "command", "rejoined")
            elif report.kind == "generator" and report.online and self.strategy.staged:
                stale |= self.commands.with_crew and bool(belief.supply.unserved_kw)
                if belief.state != belief.topology.normal:
                    self.plan_again(now_s)
        return stale

    def _lets_crew_finish(self, observation: Observation, faults: frozenset[Element]) -> bool:
        """A repair that ends with a new fuse needs no switching, so it is no cause for a recall."""
        switches, reports = self._whole.topology.switches, observation.reports
        fuses = [r for r in reports if r.kind == "switch" and switches[r.switch].kind == "fuse"]
        return (
            self._steps is not None
            and self.commands.with_crew
            and not self.step.parallel
            and [report.closed for report in fuses] == [True]
            and all(
                report.kind in ("repaired", "measurement") or report in fuses for report in reports
            )
            and len(faults ^ self.belief.faults) <= 1
            and self.strategy.is_safe_by_hand(self.step)
        )

    @property
    def _gather_s(self) -> float:
        gather_s, scada = self._settings.controller.gather_s, self._settings.scada
        # Each indicator reports by itself.
        return max(gather_s, scada.jitter_s) if scada.location == "indicators" else gather_s

    def restart_planning(self, now_s: float) -> bool:
        """Drops the steps. True if commands that have not left yet must be cancelled."""
        if self._steps is not None:
            self._steps, self._replan_at_s = None, inf
        self._replan_at_s = min(self._replan_at_s, now_s + self._gather_s)
        self.commands.withdraw(now_s)
        self.unit_commands.withdraw(now_s)
        unsent = not has_left(self.leaves_s, now_s)
        self.leaves_s = min(self.leaves_s, now_s)
        return unsent

    def _advance(self, now_s: float) -> list[Command]:
        """The commands of the step that is due: those that were lost, or the next step's."""
        while True:
            fresh = self._steps is None
            if self._steps is None and now_s + INSTANT_S < self._replan_at_s:
                # While it gathers reports, the grid may be about to take the islands' load.
                gathers = self._replan_at_s <= now_s + self._gather_s + INSTANT_S
                if gathers or now_s + INSTANT_S < self.strategy.islanding.review_s:
                    return []
                self._steps, self.step = self.strategy.island_steps(), Step()
            elif self._steps is None:
                self._coordinator.confine(self)
                if polls := self._poll_indicators():
                    return polls
                self._steps, self.step, self._replan_at_s = self.strategy.steps(), Step(), inf
            if commands := self._still_to_do():
                return commands
            step = next(self._steps, None)
            if step is None:
                self._steps = None
                self._replan_at_s = min(self._replan_at_s, self.strategy.review_s())
            elif (held_s := self.strategy.hold_until_s(step)) is not None:
                self._steps, self._replan_at_s = None, held_s
            elif not self._coordinator.claim(self, step):
                self._steps, self._replan_at_s, self.strategy.plan = None, inf, None
            elif fresh or self.strategy.plan or self.strategy.is_still_safe(step):
                self.step = step
                self._inference.abandon_polls()
            else:
                self._steps, self._replan_at_s = None, now_s

    def _still_to_do(self) -> list[Command]:
        step, state = self.step, self.strategy.state
        if step.summon:
            self.step = replace(step, summon=())
            summons = [_visit(name, state, SUMMONS) for name in step.summon]
            return self._still_to_do() + summons
        if unit := step.start or step.stop:
            self.step = Step()
            return [Command(op="start" if step.start else "stop", switch=unit, reason=step.reason)]
        if step.visit:
            self.step = Step()
            return [_visit(step.visit, state)]
        opens = [
            Command(op="open", switch=name, reason=step.reason)
            for name in step.open
            if name not in state
        ]
        return opens + [
            Command(
                op="close",
                switch=name,
                parallel=step.parallel,
                synchronise=step.synchronise,
                reason=step.reason,
            )
            for name in step.close
            if name in state
        ]

    def _poll_indicators(self) -> list[Command]:
        """Where reports get lost, polls the RTUs round a suspected fault first."""
        belief, scada = self.belief, self._settings.scada
        if scada.location == "exact" or not scada.loss:
            return []
        topology = belief.topology
        asked = {
            (fault, name)
            for zone in topology.zones(belief.suspected, lambda switch: switch.kind == "remote")
            for fault in zone.elements & belief.suspected
            for name in zone.boundary
            if name not in belief.state and topology.switches[name].branch is not None
        }
        names = {name for _, name in asked - self._polled} - self.commands.silent
        self._polled = asked
        return [Command(op="poll", switch=name) for name in sorted(names)]

    def reason_not_normal(self) -> str | None:
        """Why the grid stays abnormal, said once when nothing more is to be tried."""
        if self._steps is not None or self._replan_at_s < inf or self.belief.cycling:
            return None
        said, self._not_normal = self._not_normal, self.strategy.why_not_normal()
        return self._not_normal if self._not_normal != said else None


def _visit(name: str, state: State, reason: str | None = None) -> Command:
    """An order for the state that a switch is in already brings a crew, and moves nothing."""
    return Command(op="open" if name in state else "close", switch=name, reason=reason)
