"""Puts the simulated grid together, and advances it from one observation to the next."""

from collections import deque
from collections.abc import Callable
from functools import cached_property, partial
from math import inf
from typing import Self

from selfheal.errors import SelfhealError
from selfheal.events import types as ev
from selfheal.scada.messages import UNIT_OPS, Answer, Command, Observation
from selfheal.scenario import Fault, Scenario
from selfheal.sim.context import TICKS_PER_S, Context, Phase
from selfheal.sim.control_centre import ControlCentre, Exchange
from selfheal.sim.crews.desk import DispatchDesk
from selfheal.sim.crews.dispatcher import Dispatcher
from selfheal.sim.crews.fleet import Fleet
from selfheal.sim.crews.repairs import RepairCrews
from selfheal.sim.der import GridFollowingDer
from selfheal.sim.monitor import Monitor
from selfheal.sim.plant import ActiveFault, Plant
from selfheal.sim.protection.tripping import Protection
from selfheal.sim.rtu import RtuNetwork
from selfheal.sim.switchgear import Switchgear
from selfheal.sim.units import UnitControl
from selfheal.sim.unrestored import unrestored_load

BUSY_ANSWERS = 10_000  # with commands or a timer; a controller that needs more is not settling
BUSY_ANSWERS_PER_FAULT = 1_000


class Simulation:
    """A scenario's timeline, which stops at each observation for the controller:

        while observation := simulation.advance():
            simulation.submit(controller.act(observation))

    As a context manager it also ends the log of a run that an exception cuts short.
    """

    def __init__(
        self,
        scenario: Scenario,
        on_event: Callable[[ev.Event], None] | None = None,
        realtime: float | None = None,
    ) -> None:
        """`realtime` is the driver's speed-up over the wall clock, for the controller to know."""
        self.scenario, self._realtime = scenario, realtime
        self.context = context = Context(scenario, on_event)
        self.events, self.ended = context.events, False
        context.log(
            ev.Start,
            scenario.case.name,
            dg_support=scenario.settings.controller.dg_support,
            load_scale=scenario.settings.grid.load_scale,
            parallel_max_deg=scenario.settings.grid.parallel_max_deg,
        )
        self.centre = ControlCentre(context, self._send, lambda reports: self.desk.status(reports))
        self.plant = plant = Plant(context, self._review)
        self.rtus = RtuNetwork(plant, self.centre.receive)
        self.monitor = Monitor(plant)
        self.protection = Protection(plant, self.rtus, self._call_out)
        fleet = Fleet(context)
        self.switchgear: Switchgear = Switchgear(
            plant,
            self.rtus,
            self.protection,
            fleet,
            lambda failed: self.crews.report_stuck(failed),
            lambda switch: self.units.across(switch),
        )
        by_hand = self.switchgear.crews
        dispatcher = Dispatcher(plant, fleet, by_hand.switches_since)
        self.crews: RepairCrews = RepairCrews(
            dispatcher, self.rtus, by_hand.repaired, self.switchgear.mend
        )
        self.desk: DispatchDesk = DispatchDesk(self.crews)
        self._unanswered: deque[Exchange] = deque()

    @cached_property
    def units(self) -> UnitControl:
        return UnitControl(self.plant, self.rtus, self._call_out)

    @property
    def now_s(self) -> float:
        return self.context.now_s

    @property
    def next_s(self) -> float:
        """When the next thing happens: infinite if nothing is scheduled."""
        return self.context.env.peek() / TICKS_PER_S

    @property
    def awaits_answer(self) -> bool:
        return bool(self._unanswered)

    @property
    def is_settled(self) -> bool:
        return self.next_s == inf and not self._unanswered

    def advance(self, until_s: float = inf) -> Observation | None:
        """Simulates up to the next observation. None if `until_s` or the end comes first.

        Time goes on whether or not the earlier observations have been answered.
        """
        centre, seen = self.centre, self.centre.observations
        limit = BUSY_ANSWERS + BUSY_ANSWERS_PER_FAULT * len(self.scenario.faults)
        if not seen:
            self._begin()
        while centre.observations == seen:
            if (next_s := self.next_s) == inf and not self._unanswered:
                self._end(None)
            elif self.centre.busy_answers > limit:
                self._end(
                    f"the controller did not settle in {limit} answers with commands or timers"
                )
            if self.ended or next_s > until_s or next_s == inf:
                return None
            self.context.env.step()
        self._unanswered.append(centre.open_exchanges[-1])
        return self._unanswered[-1].observation

    def submit(self, answer: Answer | None, arrives_s: float | None = None) -> None:
        """Answers the oldest unanswered observation. None is an empty answer.

        In real time the answer takes effect at `arrives_s`, and that delay is its computing time.
        """
        if not self._unanswered:
            raise SelfhealError("there is no observation to answer; call `advance` first")
        carry_out = partial(self.centre.carry_out, self._unanswered.popleft(), answer or Answer())
        if arrives_s is None:
            carry_out()
        else:
            delay_s = max(arrives_s - self.now_s, 1 / TICKS_PER_S)
            self.context.later(delay_s, partial(carry_out, in_real_time=True), Phase.ANSWER)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        failed = isinstance(error, Exception)
        self._end(str(error) or type(error).__name__ if failed else "interrupted")

    def _begin(self) -> None:
        context, plant = self.context, self.plant
        plant.settle()
        for bus in context.topology.generator_buses:
            context.env.process(GridFollowingDer(bus, plant, self.rtus).follow_grid())
        for fault in self.scenario.faults:
            context.later(fault.at_s, partial(self._apply_fault, fault))
        self.centre.send_initial(
            grid=context.case,
            switches=tuple(context.topology.switches.values()),
            settings=context.settings.without_hidden_failures(),
            measurements=self.rtus.scan(),
            realtime=self._realtime,
        )

    def _end(self, stopped: str | None) -> None:
        if not self.ended:
            self.ended, events, name = True, self.events, self.scenario.case.name
            left = () if stopped else unrestored_load(self.plant, self.switchgear.stuck)
            end = ev.End(
                t_s=events[-1].t_s, element=name, id=len(events), stopped=stopped, unrestored=left
            )
            self.context.append(end)

    def _review(self) -> None:
        """All that reacts to a new power flow, in this order."""
        if self.plant.dispatch:
            self.units.review()
            self.crews.dispatcher.follow_islands(self.units.stores)
        self.protection.review()
        self.monitor.review(self.protection.unseen_fault)
        self.crews.dispatch()
        if self.centre.observations:  # observation 0 carries the first scan
            self.rtus.review()

    def _send(self, command: Command, answer: ev.Answered) -> None:
        if command.op in UNIT_OPS:
            self.units.send(command, answer)
        else:
            (self.desk if command.op == "dispatch" else self.switchgear).send(command, answer)

    def _apply_fault(self, fault: Fault) -> None:
        self.switchgear.crews.before_fault()
        active = self.plant.add_fault(fault)
        if active.given is fault:
            self.crews.follow_record(active)

    def _call_out(self, lockout: ev.Lockout, faults: list[ActiveFault]) -> None:
        self.crews.call_out(lockout, faults)
        self.switchgear.crews.call_out(lockout, faults)
