"""Grid-following DER: anti-islanding, and reconnection after a steady voltage (IEEE 1547)."""

from functools import partial

from selfheal.events import types as ev
from selfheal.grid import NONE
from selfheal.scada.messages import GeneratorReport
from selfheal.sim.context import Process
from selfheal.sim.plant import Plant
from selfheal.sim.rtu import RtuNetwork

RAMP_STEPS = 10


class GridFollowingDer:
    """The generators at one bus, which trip and return together."""

    def __init__(self, bus: str, plant: Plant, rtus: RtuNetwork) -> None:
        self.bus, self.plant, self.context, self.rtus = bus, plant, plant.context, rtus
        self.settings = self.context.settings.generators
        self._index = self.context.topology.bus_index[bus]
        self._switched: ev.Event | None = None  # its last trip or reconnection

    def follow_grid(self) -> Process:
        plant, context = self.plant, self.context
        while True:
            lost = yield plant.until(lambda: not self._has_source(), self._index)
            tripping = context.wait(self.settings.trip_s)
            yield tripping | plant.until(self._has_source, self._index)
            if not tripping.processed:
                self._log_live_island(plant.cause)
                yield tripping
            self._switch(context.log(ev.GeneratorTrip, self.bus, lost))
            yield from self._return_after_steady_voltage()

    def _return_after_steady_voltage(self) -> Process:
        while True:
            steady = yield self.plant.until(self._is_in_window, self._index)
            waited = self.context.wait(self.settings.reconnect_s)
            yield waited | self.plant.until(lambda: not self._is_in_window(), self._index)
            if waited.processed:
                back = self.context.log(ev.GeneratorReconnect, self.bus, steady)
                self._switch(back)
                if self.settings.ramp_s:
                    self._ramp(back, 0)
                return

    def _ramp(self, since: ev.Event, step: int) -> None:
        """In equal steps that never lead the straight line. A trip ends it."""
        if self._switched is not since:
            return
        share = step / RAMP_STEPS
        self.plant.set_output(self.context.log(ev.GeneratorRamp, self.bus, since, share=share))
        if step < RAMP_STEPS:
            due_s = since.t_s + self.settings.ramp_s * (step + 1) / RAMP_STEPS
            self.context.later(due_s - self.context.now_s, partial(self._ramp, since, step + 1))

    def _has_source(self) -> bool:
        return self.plant.energised.source[self._index] != NONE

    def _is_in_window(self) -> bool:
        solved = self.plant.last_converged
        if solved is None or not self._has_source():
            return False
        return self.settings.may_enter_service(solved, self._index)

    def _switch(self, event: ev.GeneratorTrip | ev.GeneratorReconnect) -> None:
        self._switched = event
        self.plant.apply(event)
        online = isinstance(event, ev.GeneratorReconnect)
        report = GeneratorReport(t_s=event.t_s, bus=self.bus, online=online)
        self.rtus.send(event, f"generator {self.bus}", report)

    def _log_live_island(self, closing: ev.Event) -> None:
        for edge in (ev.Violation, ev.ViolationEnd):
            self.context.log(edge, self.bus, closing, kind="live_island_reclose")
