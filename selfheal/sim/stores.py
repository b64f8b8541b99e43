"""What batteries and fuel tanks hold, integrated between events, and how the grid refills them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import NamedTuple

from selfheal.events import types as ev
from selfheal.grid.units import Unit, Units
from selfheal.powerflow.islands.sharing import BALANCED_KW, EMPTY_KWH, following_kw
from selfheal.powerflow.results import Conditions
from selfheal.scenario.settings import CENTURY_S
from selfheal.sim.context import TICKS_PER_S
from selfheal.sim.plant import Plant

RECHARGE_BACKOFF = (1, 0.5, 0.25, 0.125)  # of its rate, until the grid keeps within its limits


class Output(NamedTuple):
    p_kw: float
    q_kvar: float
    curtailed_kw: float = 0
    island: str | None = None


class Stores:
    def __init__(self, plant: Plant, units: Units) -> None:
        self.plant, self.context = plant, plant.context
        self.settings = self.context.settings.islands
        self._stores = [unit for unit in units.dispatchable if unit.has_store]
        self.stored_kwh = {unit.name: unit.initial_kwh for unit in self._stores}
        self._logged: dict[Unit, ev.UnitOutput] = {}  # where an output is not the undisturbed one
        self._integrated_s = 0.0
        self._refuelling: dict[Unit, float] = {}  # since when each has been on the grid
        self._refuelled: list[Unit] = []

    def drain_kw(self, unit: Unit) -> float:
        return self._logged[unit].drain_kw if unit in self._logged else 0

    def is_empty(self, unit: Unit) -> bool:
        return self.stored_kwh.get(unit.name, inf) <= EMPTY_KWH

    def integrate(self) -> None:
        """Brings each store up to now."""
        seconds, self._integrated_s = self.context.now_s - self._integrated_s, self.context.now_s
        for unit in self._stores:
            held_kwh = self.stored_kwh[unit.name]
            self.stored_kwh[unit.name] = unit.left_kwh(held_kwh, self.drain_kw(unit), seconds)

    def on_grid(
        self, units: Iterable[Unit], conditions: Conditions, set_kw: Mapping[str, float]
    ) -> dict[Unit, float]:
        """The output of those of the grid's units that follow a set point or recharge."""
        units = list(units)
        low = [unit for unit in units if self._is_low(unit) and unit.name not in set_kw]
        self._await_fuel([unit for unit in low if not unit.is_battery])
        output_kw = {
            unit: following_kw(
                unit, conditions, self.stored_kwh.get(unit.name, inf), set_kw[unit.name]
            )
            for unit in units
            if unit.name in set_kw and unit.row.bus not in conditions.offline
        }
        charging = [u for u in low if u.is_battery and u.row.bus not in conditions.offline]
        if charging and self.settings.recharge_share:
            output_kw |= self._recharge_kw(charging, output_kw, conditions)
        return output_kw

    def follow(
        self, outputs: Mapping[Unit, Output], undisturbed: Callable[[Unit], Output]
    ) -> dict[Unit, ev.UnitOutput]:
        """Logs each output that has changed, and wakes the plant when a store is empty or full."""
        changed = {}
        for unit in dict.fromkeys((*outputs, *self._logged, *self._refuelled)):
            before = self._logged.get(unit)
            if unit not in outputs:
                changed[unit] = self._log(unit, undisturbed(unit), draws=False)
                self._logged.pop(unit, None)
            elif before is None or unit in self._refuelled or _differs(before, outputs[unit]):
                changed[unit] = self._logged[unit] = self._log(unit, outputs[unit], draws=True)
                self._await_limits(unit)
        self._refuelled.clear()
        return changed

    def _log(self, unit: Unit, output: Output, draws: bool) -> ev.UnitOutput:
        stored_kwh = self.stored_kwh.get(unit.name)
        p_kw = round(output.p_kw, 6) + 0.0
        return self.context.log(
            ev.UnitOutput,
            unit.name,
            # Where nothing but time has led to it, it follows from the output before.
            self.plant.cause if self.plant.cause.id else self._logged.get(unit, self.plant.cause),
            p_kw=p_kw,
            q_kvar=round(output.q_kvar, 3) + 0.0,
            energy_kwh=stored_kwh and round(stored_kwh, 6),
            drain_kw=round(unit.drain_kw(p_kw), 9) if draws and stored_kwh is not None else 0,
            curtailed_kw=round(output.curtailed_kw, 3) + 0.0,
            island=output.island,
            refuelled=unit in self._refuelled,
            undisturbed=not draws,
        )

    def _await_limits(self, unit: Unit) -> None:
        """One wake-up for each level at which its output may change: empty, as at first, full."""
        logged = self._logged[unit]
        if logged.drain_kw:
            stored_kwh = self.stored_kwh[unit.name]
            ahead = [0] if logged.drain_kw > 0 else [unit.initial_kwh, unit.capacity_kwh]
            for level_kwh in dict.fromkeys(ahead):
                seconds = 3600 * (stored_kwh - level_kwh) / logged.drain_kw
                if 0 < seconds < CENTURY_S:
                    self.context.later(seconds + 1 / TICKS_PER_S, partial(self._wake, unit, logged))

    def _wake(self, unit: Unit, logged: ev.UnitOutput) -> None:
        if self._logged.get(unit) is logged:
            self.plant.changed(logged)

    def _is_low(self, unit: Unit) -> bool:
        return self.stored_kwh.get(unit.name, inf) < unit.initial_kwh - EMPTY_KWH

    def _await_fuel(self, units: list[Unit]) -> None:
        now_s, before = self.context.now_s, self._refuelling
        self._refuelling = {unit: before.get(unit, now_s) for unit in units}
        for unit in units:
            if unit not in before and self.settings.refuel_s is not None:
                self.context.later(self.settings.refuel_s, partial(self._refuel, unit, now_s))

    def _refuel(self, unit: Unit, since_s: float) -> None:
        if self._refuelling.get(unit) == since_s:
            self.integrate()
            self.stored_kwh[unit.name] = unit.initial_kwh
            self._refuelled.append(unit)
            self.plant.changed(self.context.events[0])  # nothing but time led to it

    def _recharge_kw(
        self, batteries: list[Unit], others_kw: Mapping[Unit, float], conditions: Conditions
    ) -> dict[Unit, float]:
        """Charging gives way: it breaks no limit, and none further."""
        model, state, settings = self.plant.model, self.plant.state, self.context.settings

        def at(share: float) -> tuple[dict[Unit, float], Conditions]:
            own = {
                unit: -share * self.settings.recharge_share * unit.p_max_kw for unit in batteries
            }
            output = tuple((unit.name, kw) for unit, kw in (*others_kw.items(), *own.items()))
            return own, replace(conditions, output=output)

        limits = replace(settings.grid.limits, pickups=settings.protection.load_trips)
        without = replace(conditions, output=tuple((u.name, kw) for u, kw in others_kw.items()))
        limits = model.bounds(limits).widened_to(model.solve(state, without))
        for own, charging in map(at, RECHARGE_BACKOFF):
            if model.within_limits(state, charging, limits):
                return own
        # With none to be had it waits. One that feeds the grid goes on doing so.
        return {unit: 0 for unit in batteries if not unit.row.p_kw}


def _differs(logged: ev.UnitOutput, output: Output) -> bool:
    was = (logged.p_kw, logged.q_kvar, logged.curtailed_kw)
    moved = any(abs(a - b) > 3 * BALANCED_KW for a, b in zip(was, output[:3], strict=True))
    return (
        moved or logged.island != output.island or bool(logged.p_kw) != bool(round(output.p_kw, 6))
    )
