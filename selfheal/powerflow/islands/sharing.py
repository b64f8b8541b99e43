"""How an island's units share its load. The plant does so, and the planner foresees it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import fsum, inf, sqrt
from typing import NamedTuple

from selfheal.grid import Topology
from selfheal.grid.phases import mask_of
from selfheal.grid.units import Unit
from selfheal.powerflow.islands.model import Island, IslandModel, TerminalFlow
from selfheal.powerflow.limits import COLLAPSE_PU, TOLERANCE_PU
from selfheal.powerflow.results import Conditions, PowerFlowResult

BALANCED_KW = 1e-3  # the losses depend on the shares, so both are worked out until they agree
MOST_FLOWS = 12
EMPTY_KWH = 1e-5  # the clock counts microseconds, in which a store passes less than this


class Balance(NamedTuple):
    flow: PowerFlowResult
    output_kw: dict[str, float]  # of each unit that is online
    q_kvar: float  # of the one that holds the voltage
    curtailed_kw: dict[str, float]
    is_overloaded: bool


def balance(
    model: IslandModel,
    island: Island,
    conditions: Conditions,
    stored_kwh: Mapping[str, float],
    set_kw: Mapping[str, float],
) -> Balance:
    """`stored_kwh` has each unit with a store, and `set_kw` those that follow a set point."""
    holder, ramping = island.unit, dict(conditions.ramping)
    limit_kw, fixed_kw = {holder: holder.p_max_kw}, dict[Unit, float]()
    for unit in _followers(model, island, conditions):
        ramp = ramping.get(unit.row.bus, 1)
        if unit.row.is_dispatchable and unit.name not in set_kw:
            limit_kw[unit] = unit.p_max_kw * ramp
        else:
            fixed_kw[unit] = ramp * following_kw(
                unit, conditions, stored_kwh.get(unit.name, inf), set_kw.get(unit.name)
            )
    idle = dict.fromkeys((unit.name for unit in model.units.at(island.buses)), 0.0)
    output_kw = dict.fromkeys(limit_kw, 0.0) | fixed_kw
    for flows in range(1, MOST_FLOWS + 1):
        given = idle | {unit.name: kw for unit, kw in output_kw.items() if unit is not holder}
        solved = model.solve(island, replace(conditions, output=tuple(given.items())))
        output_kw[holder] = solved.p_kw
        if flows == MOST_FLOWS or not solved.flow.converged:
            break
        limit_kw[holder] = min(holder.p_max_kw, _room_kw(holder, solved))
        shares = _shares(fsum(output_kw.values()), limit_kw, fixed_kw, stored_kwh)
        if all(abs(shares[u] - kw) < BALANCED_KW for u, kw in output_kw.items() if u is not holder):
            break
        output_kw = shares
    can_charge = _can_charge(holder, stored_kwh.get(holder.name, inf))
    is_overloaded = _is_overloaded(holder, solved, can_charge)
    if abs(solved.p_kw) < 3 * BALANCED_KW:
        output_kw[holder] = 0.0
    return Balance(
        solved.flow,
        {unit.name: kw for unit, kw in output_kw.items()},
        solved.q_kvar,
        {unit.name: kw - output_kw[unit] for unit, kw in fixed_kw.items()},
        is_overloaded,
    )


def run_down(
    units: Sequence[Unit], holder: Unit, shared: Balance, hours: float, stored_kwh: dict[str, float]
) -> float:
    """Draws `shared`'s load from the stores, by the shares that they would then have.

    Returns the energy that they cannot give: one may be empty while another is at its rating.
    """
    limit_kw = {unit: unit.p_max_kw for unit in units if unit.row.is_dispatchable}
    limit_kw[holder] = min(holder.p_max_kw, sqrt(max(holder.s_kva**2 - shared.q_kvar**2, 0)))
    demand_kw, short_kwh = fsum(shared.output_kw.get(unit.name, 0) for unit in limit_kw), 0.0
    stores = [unit for unit in limit_kw if unit.name in stored_kwh]
    while hours > 0:
        shares = _shares(demand_kw, limit_kw, {}, stored_kwh)
        drains_kw = {unit: unit.drain_kw(shares[unit]) for unit in stores}
        lasts_h = min((hours, *(stored_kwh[u.name] / kw for u, kw in drains_kw.items() if kw > 0)))
        short_kwh += max(demand_kw - fsum(shares.values()), 0) * lasts_h
        for unit, kw in drains_kw.items():
            stored_kwh[unit.name] = min(stored_kwh[unit.name] - kw * lasts_h, unit.capacity_kwh)
        hours -= lasts_h
    return short_kwh


def block_kw(topology: Topology, buses: Iterable[int], conditions: Conditions) -> float:
    """The load that these buses draw at 1 pu, which is what `step_kw` bounds."""
    rows, kw, cold = topology.case.buses, topology.demand.kw, dict(conditions.cold_load)
    return conditions.load_scale * fsum(kw[bus] * cold.get(rows[bus].name, 1) for bus in buses)


def following_kw(
    unit: Unit, conditions: Conditions, stored_kwh: float, set_kw: float | None
) -> float:
    """What a unit gives that shares no load: its set point, as far as it can."""
    available_kw = unit.row.p_kw * conditions.generation_scale
    if set_kw is None:
        return available_kw
    if not unit.row.is_dispatchable:
        return min(max(set_kw, 0), available_kw)
    most_kw = unit.p_max_kw * (stored_kwh > EMPTY_KWH)
    return min(max(set_kw, -unit.p_max_kw * _can_charge(unit, stored_kwh)), most_kw)


def _followers(model: IslandModel, island: Island, conditions: Conditions) -> list[Unit]:
    others = (unit for unit in model.units.at(island.buses) if unit is not island.unit)
    online = [unit for unit in others if unit.row.bus not in conditions.offline]
    if not (online and model.whole.is_three_phase):
        return online
    lost = ~model.live_phases(island, conditions.intact) & model.whole.unbalanced.phases.of_bus
    return [unit for unit in online if not lost[unit.bus] & mask_of(unit.row.wired_nodes)]


def _can_charge(unit: Unit, stored_kwh: float) -> bool:
    return unit.is_battery and stored_kwh < unit.capacity_kwh - EMPTY_KWH


def _room_kw(holder: Unit, solved: TerminalFlow) -> float:
    """The active power that its rating leaves, beside the reactive power and the unbalance."""
    unbalance_kva = solved.s_kva - abs(complex(solved.p_kw, solved.q_kvar))
    return sqrt(max(max(holder.s_kva - unbalance_kva, 0) ** 2 - solved.q_kvar**2, 0))


def _is_overloaded(holder: Unit, solved: TerminalFlow, can_charge: bool) -> bool:
    def exceeds(value: float, limit: float) -> bool:
        return value > limit * (1 + TOLERANCE_PU) + 3 * BALANCED_KW

    return (
        not solved.flow.converged
        or solved.flow.lowest_pu < COLLAPSE_PU
        or exceeds(solved.p_kw, holder.p_max_kw)
        or exceeds(-solved.p_kw, holder.p_max_kw * can_charge)
        or exceeds(solved.s_kva, holder.s_kva)
    )


def _shares(
    demand_kw: float,
    limit_kw: Mapping[Unit, float],
    fixed_kw: Mapping[Unit, float],
    stored_kwh: Mapping[str, float],
) -> dict[Unit, float]:
    """Units with no limit on their energy come first, and then the stores.

    Stores give in proportion to what they hold, so that they run empty together. A surplus charges
    the batteries in proportion to their room, and the rest of it is curtailed.
    """
    short_kw = demand_kw - fsum(fixed_kw.values())
    shares = dict.fromkeys(limit_kw, 0.0) | dict(fixed_kw)
    stores = [(unit, stored_kwh[unit.name]) for unit in limit_kw if unit.name in stored_kwh]
    if short_kw >= 0:
        unlimited = [(unit, unit.p_max_kw) for unit in limit_kw if unit.name not in stored_kwh]
        held = [(unit, kwh * unit.efficiency) for unit, kwh in stores if kwh > EMPTY_KWH]
        shares |= (first := _in_proportion(short_kw, unlimited, limit_kw))
        return shares | _in_proportion(short_kw - fsum(first.values()), held, limit_kw)
    room = [(unit, unit.capacity_kwh - kwh) for unit, kwh in stores if _can_charge(unit, kwh)]
    charging = _in_proportion(-short_kw, room, limit_kw)
    giving = [(unit, kw) for unit, kw in fixed_kw.items() if kw > 0]
    curtailed = _in_proportion(-short_kw - fsum(charging.values()), giving, fixed_kw)
    return shares | {unit: shares[unit] - kw for unit, kw in (charging | curtailed).items()}


def _in_proportion(
    total_kw: float, weights: Sequence[tuple[Unit, float]], limit_kw: Mapping[Unit, float]
) -> dict[Unit, float]:
    """What one cannot take goes to the others."""
    found, left = {}, sorted(weights, key=lambda pair: limit_kw[pair[0]] / pair[1])
    for i, (unit, weight) in enumerate(left):
        share = weight / fsum(each for _, each in left[i:])
        found[unit] = min(max(total_kw, 0) * share, limit_kw[unit])
        total_kw -= found[unit]
    return found
