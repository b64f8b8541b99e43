"""The field's SCADA: RTUs, fault indicators and meters, and the way to and from them."""

from collections.abc import Callable, Iterable
from functools import partial
from math import ceil
from typing import Any, NamedTuple

from selfheal.events import types as ev
from selfheal.powerflow.results import Floats
from selfheal.scada.messages import CommandFailedReport, IndicatorReport, MeasurementReport, Report
from selfheal.sim.meters import Meters
from selfheal.sim.plant import Plant


class Packet(NamedTuple):
    """Reports that travel together."""

    cause: ev.Event
    attempts: int
    reports: tuple[Report, ...]


class RtuNetwork:
    def __init__(self, plant: Plant, deliver: Callable[[Packet], None]) -> None:
        self.plant, self.context = plant, plant.context
        self._settings = self.context.settings.scada
        self._deliver, self._meters = deliver, self.context.topology.derived(Meters)
        self._latched: dict[str, dict[str, IndicatorReport]] = {}  # by branch and end
        self._reported: Floats | None = None  # each meter's last scanned reading
        self._last_arrival_s: dict[str, float] = {}

    def send(self, cause: ev.Event, rtu: str, *reports: Report) -> None:
        """Sends reports to the control centre, again and again until they get through."""
        settings, now_s = self._settings, self.context.now_s
        retries = 0
        while True:
            back_s = self._back_s(rtu, now_s + retries * settings.retry_s)
            if back_s is not None:
                retries = max(retries + 1, ceil((back_s - now_s) / settings.retry_s))
            elif self.context.chance(settings.loss, "report loss", rtu):
                retries += 1
            else:
                break
        delay_s = retries * settings.retry_s + self._latency_s("report jitter", rtu)
        self.context.later(delay_s, partial(self._deliver, Packet(cause, retries + 1, reports)))

    def carry(self, command: ev.CommandSent, rtu: str, arrive: Callable[[], None]) -> None:
        """Takes a command to an RTU, once. Commands to one RTU keep their order."""
        context = self.context
        arrival_s = context.now_s + self._latency_s("command jitter", rtu)
        arrival_s = self._last_arrival_s[rtu] = max(arrival_s, self._last_arrival_s.get(rtu, 0))
        if context.chance(self._settings.loss, "command loss", rtu):
            context.log(ev.CommandDropped, rtu, command, op=command.op, reason="lost")
        elif self._back_s(rtu, arrival_s) is not None:
            context.log(ev.CommandDropped, rtu, command, op=command.op, reason="terminal out")
        else:
            context.later(arrival_s - context.now_s, arrive)

    def refuse(
        self, command: ev.CommandSent, rtu: str, reason: str, **fields: Any
    ) -> ev.CommandFailed:
        """Logs and reports that a command has failed, by default as it arrived."""
        now_s, name, op = self.context.now_s, command.element, command.op
        fields = {"arrived_s": now_s, "op": op, "reason": reason} | fields
        failed = self.context.log(ev.CommandFailed, name, command, **fields)
        self.send(failed, rtu, CommandFailedReport(t_s=now_s, switch=name, op=op, reason=reason))
        return failed

    def indicate(self, trip: ev.Trip, ends: Iterable[tuple[int, int]]) -> None:
        """Reports the passage of fault current at the (branch, bus) ends with an indicator."""
        context, settings = self.context, self._settings
        for branch, bus in reversed(dict.fromkeys(ends)):
            rtu = context.topology.rtu_at(branch, bus)
            name, end = context.case.branches[branch].name, context.case.buses[bus].name
            latched = self._latched.setdefault(name, {})
            if rtu is None or (end in latched and latched[end].t_s == trip.t_s):
                continue
            if f"{name}@{end}" in settings.blind_indicators:
                continue
            if not context.chance(settings.indicator_miss, "indicator", name, end):
                latched[end] = IndicatorReport(t_s=trip.t_s, branch=name, end=end)
                self.send(trip, rtu, latched[end])

    def status(self, name: str) -> list[Report]:
        """What a polled RTU tells besides the state of its switch."""
        switch = self.context.topology.switches[name]
        if name not in self._meters.index:
            return []
        latched = self._latched.get(switch.branch or "", {})
        return [*latched.values(), self._meters.read(name, self.plant.flow, self.context.now_s)]

    def scan(self) -> tuple[MeasurementReport, ...]:
        """The measurements that have changed since the last scan."""
        if not self._settings.measurements:
            return ()
        plant, now_s, outages = self.plant, self.context.now_s, self._settings.outages
        silent = frozenset(each.switch for each in outages if each.from_s <= now_s < each.to_s)
        if self._reported is not None:
            # An RTU that was out has missed changes.
            were_out, region = (each.switch for each in outages), plant.region
            only = None if region is None else self._meters.at(region.buses, were_out)
            return self._meters.scan(plant.flow, now_s, silent, self._reported, only)
        backend = self.context.settings.grid.power_flow
        first = self._meters.first_scan(backend, plant.state, plant.conditions, now_s, silent)
        self._reported = first.reported.copy()
        return first.reports

    def review(self) -> None:
        if changed := self.scan():
            self.send(self.plant.cause, "measurement scan", *changed)

    def _latency_s(self, *stream: str) -> float:
        settings = self._settings
        return settings.latency_s + (
            settings.jitter_s and settings.jitter_s * self.context.draw(*stream)
        )

    def _back_s(self, rtu: str, t_s: float) -> float | None:
        """When an RTU that is out at `t_s` comes back."""
        for outage in self._settings.outages:
            if outage.switch == rtu and outage.from_s <= t_s < outage.to_s:
                return outage.to_s
        return None
