"""Puts the world together and plays a scenario in it."""

from collections.abc import Callable
from functools import partial

from selfheal.events import types as ev
from selfheal.scenario import Fault, Scenario
from selfheal.sim.centre import Centre
from selfheal.sim.crews import Crews
from selfheal.sim.generators import Generators
from selfheal.sim.monitor import Monitor
from selfheal.sim.pace import LockStep, RealTime
from selfheal.sim.plant import ActiveFault, Plant
from selfheal.sim.protection import Protection
from selfheal.sim.switchgear import Switchgear
from selfheal.sim.telemetry import Telemetry
from selfheal.sim.world import World

BUSY_ANSWERS = 10_000  # with commands or a timer; a controller that needs more is not settling
BUSY_ANSWERS_PER_FAULT = 1_000


class Simulation:
    def __init__(
        self,
        scenario: Scenario,
        pace: LockStep | RealTime,
        run: str,
        on_event: Callable[[ev.Event], None] | None = None,
    ) -> None:
        self.scenario, self.pace = scenario, pace
        self.world = world = World(scenario, on_event)
        world.log(
            ev.Start,
            scenario.case.name,
            dg_support=scenario.settings.controller.dg_support,
            load_scale=scenario.settings.grid.load_scale,
        )
        self.centre = Centre(world, run, lambda exchange: pace.ask(self.centre, exchange))
        self.plant = plant = Plant(world)
        self.telemetry = Telemetry(plant, self.centre.receive)
        monitor = Monitor(plant)
        crews = Crews(plant, self.telemetry, self._repaired)
        protection = Protection(plant, self.telemetry, monitor, crews.call_out)
        self.switchgear = Switchgear(plant, self.telemetry, protection)
        self.centre.send_command = self.switchgear.send
        plant.watchers += [protection.review, monitor.review, crews.dispatch]
        self._repaired_since_fault = False

    def play(self) -> None:
        """Runs until nothing is left to happen. The log ends properly even if it is cut short."""
        stopped: str | None = "interrupted"
        try:
            self._begin()
            stopped = self._run()
        except Exception as error:
            stopped = str(error) or type(error).__name__
            raise
        finally:
            events = self.world.events
            name = self.scenario.case.name
            self.world.append(
                ev.End(t_s=events[-1].t_s, element=name, id=len(events), stopped=stopped)
            )

    def _begin(self) -> None:
        world, plant = self.world, self.plant
        plant.settle()
        plant.watchers.append(self.telemetry.review)
        for bus in world.topology.generator_buses:
            world.env.process(Generators(bus, plant, self.telemetry).follow_grid())
        for fault in self.scenario.faults:
            world.later(fault.at_s, partial(self._strike, fault))
        self.centre.greet(
            grid=world.case,
            switches=tuple(world.topology.switches.values()),
            settings=world.settings.without_hidden_failures(),
            measurements=self.telemetry.scan(),
            realtime=self.pace.factor,
        )

    def _run(self) -> str | None:
        limit = BUSY_ANSWERS + BUSY_ANSWERS_PER_FAULT * len(self.scenario.faults)
        while self.pace.is_next_due(self.centre):
            if self.centre.busy_answers > limit:
                return f"the controller did not settle in {limit} answers with commands or timers"
            self.world.env.step()
        return None

    def _strike(self, fault: Fault) -> None:
        plant, element = self.plant, fault.element
        if self._repaired_since_fault or not plant.faults:
            self.switchgear.incident_begins()
        self._repaired_since_fault = False
        struck = self.world.log(
            ev.FaultStruck,
            element.name,
            kind=element.kind,
            live=self.world.topology.supply(plant.state).is_live(element),
            temporary=fault.clears_after_trips is not None,
        )
        earlier = plant.faults.get(element)
        if earlier is None:
            plant.faults[element] = ActiveFault(fault, element, fault.clears_after_trips)
        elif fault.clears_after_trips is None and earlier.trips_to_clear is None:
            earlier.again.append(fault)
        elif fault.clears_after_trips is None:
            earlier.given, earlier.trips_to_clear = fault, None
        plant.changed(struck)

    def _repaired(self) -> None:
        self._repaired_since_fault = True
        self.switchgear.repaired()
