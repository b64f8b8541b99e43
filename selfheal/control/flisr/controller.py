"""The built-in controller: FLISR for each area that has an incident, side by side."""

from collections.abc import Collection
from math import inf

from selfheal.control.base import Controller
from selfheal.control.commands import INSTANT_S, has_left
from selfheal.control.flisr.area import Area
from selfheal.control.flisr.areas import Areas
from selfheal.grid import Element
from selfheal.grid.feeder_groups import Groups, NormalFeeders
from selfheal.grid.units import Units
from selfheal.scada.messages import UNIT_OPS, Answer, Command, Observation, Report


class Builtin(Controller):
    """Isolates, restores by the Pareto front, and returns to normal after repairs.

    Incidents whose plans share no feeder are restored apart, so that none waits for another or
    changes its plan. Feeders that trip at one instant are one incident, and are planned together.
    """

    _runs_planner = True

    def act(self, observation: Observation) -> Answer | None:
        return self._answer(observation, recorded=None)

    def _catch_up(self, observation: Observation, answer: Answer) -> None:
        self._answer(observation, recorded=answer)

    def _begin(self, first: Observation) -> None:
        self._in_real_time = first.realtime is not None
        self._feeders = self.belief.topology.derived(NormalFeeders)
        self._areas = Areas(self.belief)
        self._concerned: list[Area] = []  # by the latest observation
        self._due_s: dict[Area, float] = {}  # when each must be woken, if no report comes first
        self._leaves_s = 0.0  # of the latest commands
        self._timers_s: set[float] = set()

    def _answer(self, observation: Observation, recorded: Answer | None) -> Answer | None:
        if observation.seq == 0:
            self._begin(observation)
        if observation.done:
            return None
        now_s, cancel = observation.t_s, self._observe(observation)
        due: dict[Area, list[Command]] = {}
        plan, compute_s = None, 0.0
        for area in self._concerned:
            solved_s = area.strategy.restorer.selector.solve_s
            due[area] = area.commands_due(now_s)
            plan, area.strategy.plan = area.strategy.plan, None
            if plan is not None:
                charged = self.belief.settings.controller.compute_s
                measured_s = area.strategy.restorer.selector.solve_s - solved_s
                compute_s = round(measured_s if charged == "measured" else charged, 6)
                break  # an answer carries one plan
        commands = tuple(command for each in due.values() for command in each)
        if recorded is not None:
            compute_s = recorded.compute_s or 0.0
            if commands != recorded.commands:  # a solver's time-out fell otherwise
                commands, due = recorded.commands, self._as_recorded(recorded.commands, now_s)
        if cancel:
            self._leaves_s = now_s
        if commands:
            self._leaves_s = max(self._leaves_s, now_s if self._in_real_time else now_s + compute_s)
            for area in filter(due.get, due):
                area.sent(due[area], self._leaves_s)
        not_normal = "; ".join(filter(None, (area.reason_not_normal() for area in due))) or None
        self._note_deadlines(due, now_s)
        wake_in_s = 0.0 if self._areas.has_contested else self._timer(now_s)
        if not (commands or cancel or plan or not_normal) and wake_in_s is None:
            return None
        answer = Answer(
            commands=commands,
            wake_in_s=wake_in_s,
            compute_s=compute_s,
            cancel=cancel,
            not_normal=not_normal,
        )
        # A dump is JSON already, and checking that would take longer than making it.
        return answer.model_copy(update={"plan": plan.model_dump(mode="json")}) if plan else answer

    def _observe(self, observation: Observation) -> bool:
        """Gives each area its reports. True if commands that have not left must be cancelled."""
        now_s, areas = observation.t_s, self._areas
        reports = [(r, self._feeders_of(r)) for r in observation.reports if r.kind != "measurement"]
        areas.join_contested()
        for report, feeders in reports:
            if report.kind == "switch" and report.cause == "protection" and not report.closed:
                areas.area_for(feeders, report.t_s).tripped_s = report.t_s
            elif feeders and report.kind not in ("generator", "unit"):
                areas.area_for(feeders)
        by_area: dict[Area, list[Report]] = {area: [] for area in areas.take_joined()}
        joined = set(by_area)
        for report, feeders in reports:
            for area in areas.holding(feeders):
                by_area.setdefault(area, []).append(report)
        expected = (self._feeders.of(each.element) for each in observation.repairs or ())
        concerned = {*by_area, *(area for feeders in expected for area in areas.holding(feeders))}
        due = {area for area, t_s in self._due_s.items() if t_s <= now_s + INSTANT_S}
        self._concerned = sorted(areas.still_there(concerned | due), key=areas.rank)
        cancel = False
        for area in self._concerned:
            own = tuple(by_area.get(area, ()))
            whole = len(own) == len(reports)
            cancel |= area.observe(
                observation if whole else observation.model_copy(update={"reports": own})
            )
            if area in joined:
                cancel |= area.restart_planning(now_s)
        for area in areas if cancel else ():  # it stops every area's commands
            if not has_left(area.leaves_s, now_s):
                area.restart_planning(now_s)
                self._due_s[area] = now_s
        return cancel

    def _as_recorded(
        self, commands: tuple[Command, ...], now_s: float
    ) -> dict[Area, list[Command]]:
        feeders = [
            (self._feeders_of_unit if c.op in UNIT_OPS else self._feeders.of_switch)(c.switch)
            for c in commands
        ]
        for each in feeders:
            self._areas.area_for(each)
        for area in self._areas:
            area.belief.refresh()
            area.drop_steps(now_s)
        return {
            area: [c for c, each in zip(commands, feeders, strict=True) if each & area.feeders]
            for area in self._areas
        }

    def _feeders_of(self, report: Report) -> Groups:
        if report.kind == "fault" or report.kind == "repaired":
            return self._feeders.of(report.element)
        if report.kind == "indicator":
            return self._feeders.of(Element("branch", report.branch))
        if report.kind == "generator":
            return self._feeders.of_bus(report.bus)
        if report.kind == "unit":
            return self._feeders_of_unit(report.unit)
        # A tie that a patrol has found faulted belongs to the feeder beyond it too.
        found = report.found if report.kind == "patrol" else ()
        own = self._feeders.of_switch(report.switch) or self._feeders_of_unit(report.switch)
        return own.union(*map(self._feeders_of, found))

    def _feeders_of_unit(self, name: str) -> Groups:
        unit = self.belief.topology.derived(Units).by_name.get(name)
        return self._feeders.of_bus(unit.row.bus) if unit else frozenset()

    def _note_deadlines(self, served: Collection[Area], now_s: float) -> None:
        """Also ends the areas that are normal again, which frees their feeders for others."""
        self._due_s |= dict.fromkeys(self._concerned, now_s)
        for area in served:
            self._due_s[area] = area.due_s(now_s)
            if area.is_finished and not self._areas.has_contested:
                for waiting in self._areas.finish(area):
                    waiting.plan_again(now_s)
                    self._due_s[waiting] = min(self._due_s.get(waiting, inf), waiting.due_s(now_s))
        timed = (area for area, t_s in self._due_s.items() if t_s < inf)
        self._due_s = {area: self._due_s[area] for area in self._areas.still_there(timed)}

    def _timer(self, now_s: float) -> float | None:
        """The time to the next deadline, unless a timer is set for then already."""
        self._timers_s = {t_s for t_s in self._timers_s if t_s > now_s + INSTANT_S}
        due_s = min(self._due_s.values(), default=inf)
        if due_s == inf or any(abs(t_s - due_s) < INSTANT_S for t_s in self._timers_s):
            return None
        self._timers_s.add(due_s)
        return round(max(due_s - now_s, 0), 6)
