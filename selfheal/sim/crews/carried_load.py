"""Which load the running islands carry, and for how long they can."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import fsum, inf
from typing import NamedTuple

from selfheal.grid.units import Unit, Units
from selfheal.scenario.profiles import spans_between
from selfheal.sim.plant import Plant
from selfheal.sim.stores import Stores


class Carried(NamedTuple):
    """A share of these buses' load lacks nothing for so long from now."""

    buses: frozenset[int]
    share: float
    lasts_s: float


@dataclass(frozen=True)
class CarriedLoad:
    plant: Plant
    stores: Stores | None = None  # once there has been an island
    changed_s: float = -inf  # when one last began, or ended short of the grid
    buses: Mapping[int, frozenset[int]] = field(default_factory=dict)  # by its unit's bus
    reached: Mapping[int, frozenset[int]] = field(default_factory=dict)  # with those it has shed

    def changed(self, stores: Stores) -> "CarriedLoad | None":
        """The present ones, if an island has begun, ended, or gained or lost a bus."""
        plant, energised = self.plant, self.plant.energised
        buses = {source: frozenset(energised.below([source])) for source in energised.islands}
        if buses == self.buses:
            return None
        began_or_ended = (buses.keys() ^ self.buses.keys()) & plant.supply.de_energised
        changed_s = plant.context.now_s if began_or_ended else self.changed_s
        reached = {at: own.union(self.reached.get(at, ())) for at, own in buses.items()}
        return CarriedLoad(plant, stores, changed_s, buses, reached)

    def parts(self) -> Iterator[Carried]:
        """Load that an island has shed gets the energy that the rest leaves until the repair.

        A controller sheds when it hears of a later repair. If that load then counted in full, the
        repair would move up again, the load would be picked up again, and so on.
        """
        if not (self.stores and self.buses):
            return
        self.stores.integrate()
        topology, stored_kwh = self.plant.context.topology, self.stores.stored_kwh
        demand, unfed = topology.demand, self.plant.supply.de_energised
        unfed = unfed.difference(*self.buses.values())
        for source, buses in self.buses.items():
            units, shed = topology.derived(Units).at(buses), self.reached[source] & unfed
            unfed -= shed  # one island's at most
            kw, shed_kw = demand.kw_of(buses), demand.kw_of(shed)
            own_s, share = self._lasts_s(units, stored_kwh, kw), 0.0
            if kw and shed_kw and self._has_power(units, kw + shed_kw):
                all_s = self._lasts_s(units, stored_kwh, kw + shed_kw)
                if all_s < inf:  # or else it was not shed to save energy
                    worth, shed_worth = map(demand.weighted_pct_of, (buses, shed))
                    share = min(shed_worth / shed_kw * kw / worth, 1) if worth else 1
                    yield from (Carried(shed, 1, all_s), Carried(buses, share, all_s))
            yield Carried(buses, 1 - share, own_s)

    def _has_power(self, units: Collection[Unit], nominal_kw: float) -> bool:
        now = self.plant.conditions
        most_kw = fsum(
            u.p_max_kw if u.row.is_dispatchable else u.row.p_kw * now.generation_scale
            for u in units
        )
        return nominal_kw * now.load_scale <= most_kw

    def _lasts_s(
        self, units: Sequence[Unit], stored_kwh: Mapping[str, float], nominal_kw: float
    ) -> float:
        """Over the profile, with the stores as one, and with no losses but their own."""
        if not (stores := [u for u in units if u.name in stored_kwh]):
            return inf
        left_kwh = fsum(stored_kwh[u.name] * u.efficiency for u in stores)
        batteries = [u for u in stores if u.is_battery]
        fuel_kwh = left_kwh - fsum(stored_kwh[u.name] * u.efficiency for u in batteries)
        full_kwh = fsum(u.capacity_kwh * u.efficiency for u in batteries)
        round_trip = min((u.efficiency**2 for u in batteries), default=0)
        others = [u for u in units if u not in stores]
        firm_kw = fsum(u.p_max_kw for u in others if u.row.is_dispatchable)
        varying_kw = fsum(u.row.p_kw for u in others if not u.row.is_dispatchable)
        settings, now_s = self.plant.context.settings, self.plant.context.now_s
        for step, from_s, to_s in spans_between(settings.profile, now_s, inf):
            net_kw = nominal_kw * settings.grid.load_scale * step.load
            net_kw, hours = net_kw - varying_kw * step.generation, (to_s - from_s) / 3600
            if (drawn_kw := net_kw - firm_kw) > 0:
                if drawn_kw * hours >= left_kwh:
                    return from_s - now_s + 3600 * left_kwh / drawn_kw
                kept = 1 - drawn_kw * hours / left_kwh
                left_kwh, fuel_kwh = left_kwh * kept, fuel_kwh * kept
            elif net_kw < 0 and to_s < inf:
                left_kwh = min(left_kwh - net_kw * hours * round_trip, fuel_kwh + full_kwh)
        return inf
