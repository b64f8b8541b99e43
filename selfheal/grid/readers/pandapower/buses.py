"""What stands at the buses: sources, loads, shunts and generators."""

import json
import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from selfheal.grid.grid_forming import follows_weather
from selfheal.grid.readers.draft import CaseDraft, distinct_names
from selfheal.grid.readers.pandapower import rows as pp
from selfheal.grid.readers.pandapower.options import Options
from selfheal.grid.readers.unit_columns import UnitColumns, number
from selfheal.grid.validation import PLAUSIBLE_PU

AtBusT = TypeVar("AtBusT", bound=pp.AtBusRow)
BusKey = int | str  # pandapower's index, or for a bus that it lacks, the element that has it

NO_VOLTAGE_LIMITS = (0, 2)  # what pandapower fills in
CONSTANT_POWER = ((0, 0), (0, 0))


class BusDemand(NamedTuple):
    where: str
    kva: complex
    # For P and for Q: the percentages of constant impedance and of constant current.
    zip_percent: tuple[tuple[float, float], tuple[float, float]] = CONSTANT_POWER


class BusUnit(NamedTuple):
    where: str
    kva: complex
    columns: UnitColumns


@dataclass(slots=True)
class BusTotals:
    """The sum of the elements at one bus. Powers are kW + j kvar at 1 pu."""

    name: str
    kv: float
    row: pp.BusRow  # for an internal bus, the one beside it
    where: str
    is_internal: bool = False  # such as a star point, or the voltage behind an xward
    demands: list[BusDemand] = field(default_factory=list)
    shunt: complex = 0
    generation: complex = 0  # of elements that say nothing but their power
    units: list[BusUnit] = field(default_factory=list)  # the other sgens and storage
    sources: list[pp.ExtGridRow] = field(default_factory=list)
    gens: list[pp.GenRow] = field(default_factory=list)  # voltage-controlled


class Buses(dict[BusKey, BusTotals]):
    """Those of the case: the network's that are in service, and those that elements need."""

    def __init__(self, rows: list[pp.BusRow]) -> None:
        names = distinct_names([(row.label or str(row.index), str(row.index)) for row in rows])
        for row, name in zip(rows, names, strict=True):
            self[row.index] = BusTotals(name, row.vn_kv, row, f"bus[{row.index}]")
        self._names = set(names)

    def add(self, element: str, name: str, kv: float, row: pp.BusRow) -> BusTotals:
        """Adds the far end of a line at `row`, or a bus inside another element beside `row`."""
        while name in self._names:
            name += "#" + element.replace("[", "").removesuffix("]")
        self._names.add(name)
        is_internal = not element.startswith("line")
        where = element.partition(".")[0] if is_internal else f"bus[{row.index}]"
        self[element] = BusTotals(name, kv, row, where, is_internal)
        return self[element]


def sum_by_bus(net: pp.Net, options: Options, draft: CaseDraft) -> Buses:
    for row in net.bus.values():
        if not row.in_service:
            cause = "out of service, and so left out with all that is connected there"
            draft.warn(f"bus[{row.index}]", cause)
    buses = Buses([row for row in net.bus.values() if row.in_service])
    _add_loads(net, buses, options)
    _add_generation(net, buses, options, draft)
    _add_shunts(net, buses, draft)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        for index in getattr(net, table):
            draft.warn(f"{table}[{index}]", "the three phases are summed and taken as balanced")
    return buses


def _active(table: dict[int, AtBusT], buses: Buses) -> list[tuple[AtBusT, BusTotals]]:
    return [(row, buses[row.bus]) for row in table.values() if row.in_service and row.bus in buses]


def _kva(row: pp.InjectionRow | pp.AsymmetricRow) -> complex:
    if isinstance(row, pp.InjectionRow):
        return complex(row.p_mw, row.q_mvar) * row.scaling * 1000
    p_mw, q_mvar = row.p_a_mw + row.p_b_mw + row.p_c_mw, row.q_a_mvar + row.q_b_mvar + row.q_c_mvar
    return complex(p_mw, q_mvar) * row.scaling * 1000


def _add_loads(net: pp.Net, buses: Buses, options: Options) -> None:
    for load, bus in _active(net.load, buses):
        percent = (
            (load.const_z_p_percent, load.const_i_p_percent),
            (load.const_z_q_percent, load.const_i_q_percent),
        )
        shares = percent if options.voltage_depend_loads else CONSTANT_POWER
        bus.demands.append(BusDemand(f"load[{load.index}]", _kva(load), shares))
    for phases, bus in _active(net.asymmetric_load, buses):
        bus.demands.append(BusDemand(f"asymmetric_load[{phases.index}]", _kva(phases)))
    for motor, bus in _active(net.motor, buses):
        kw = 1000 * motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent
        kw *= motor.scaling
        kva = complex(kw, abs(kw) * math.tan(math.acos(motor.cos_phi)))
        bus.demands.append(BusDemand(f"motor[{motor.index}]", kva))
    for table in ("ward", "xward"):
        for ward, bus in _active(getattr(net, table), buses):
            kva = complex(ward.ps_mw, ward.qs_mvar) * 1000
            bus.demands.append(BusDemand(f"{table}[{ward.index}]", kva))
            bus.shunt += complex(ward.pz_mw, ward.qz_mvar) * 1000


def _add_generation(net: pp.Net, buses: Buses, options: Options, draft: CaseDraft) -> None:
    for grid, bus in _active(net.ext_grid, buses):
        bus.sources.append(grid)
    curves: dict[int | None, list[pp.CapabilityRow]] = defaultdict(list)
    for point in sorted(net.q_capability_curve_table.values(), key=lambda point: point.p_mw):
        curves[point.id_q_capability_curve].append(point)
    margin_mvar = options.delta_q if options.delta is None else options.delta
    for gen, bus in _active(net.gen, buses):
        if gen.slack:
            bus.sources.append(pp.ExtGridRow(index=gen.index, bus=gen.bus, vm_pu=gen.vm_pu))
            continue
        low, high = _q_range_mvar(gen, f"gen[{gen.index}]", curves, draft)
        limits = {"min_q_mvar": low - margin_mvar, "max_q_mvar": high + margin_mvar}
        bus.gens.append(gen.model_copy(update=limits | {"p_mw": _p_mw(gen, options)}))
    for xward, bus in _active(net.xward, buses):
        name = f"{xward.label or f'xward {xward.index}'} source"
        behind = buses.add(f"xward[{xward.index}]", name, bus.kv, bus.row)
        behind.gens.append(pp.GenRow(index=xward.index, bus=xward.bus, p_mw=0, vm_pu=xward.vm_pu))
    for sgen, bus in _active(net.sgen, buses):
        where, q_mvar = f"sgen[{sgen.index}]", sgen.q_mvar
        if options.enforce_q_lims:
            low, high = _q_range_mvar(sgen, where, curves, draft)
            q_mvar = min(max(q_mvar, low), high)
        kva = complex(_p_mw(sgen, options), q_mvar) * sgen.scaling * 1000
        _add_unit(bus, BusUnit(where, kva, _generator_unit(sgen)))
        if kva.real < 0:
            draft.warn(where, "it draws power, which does not count as load, served or unserved")
    for phases, bus in _active(net.asymmetric_sgen, buses):
        bus.generation += _kva(phases)
    for storage, bus in _active(net.storage, buses):
        kva = 0 - _kva(storage)  # an inverter, not a customer, even while it charges
        _add_unit(bus, BusUnit(f"storage[{storage.index}]", kva, _storage_unit(storage)))


def _add_unit(bus: BusTotals, unit: BusUnit) -> None:
    """One with no output is kept only if an island could call on it."""
    columns = unit.columns
    is_firm = bool(columns.limits) and not follows_weather(columns.kind, columns.name)
    if columns.has_store or is_firm or (unit.kva and (columns.name or columns.limits)):
        bus.units.append(unit)
    else:
        bus.generation += unit.kva


def _generator_unit(row: pp.LimitedRow) -> UnitColumns:
    kind = row.type if isinstance(row.type, str) else ""
    return UnitColumns(kind, row.label or None, 1000 * row.max_p_mw, 1000 * number(row.sn_mva))


def _storage_unit(row: pp.StorageRow) -> UnitColumns:
    # Its power counts as a load's does, so the least is the most that it discharges.
    discharge_kw, charge_kw = -1000 * number(row.min_p_mw), 1000 * number(row.max_p_mw)
    unit = UnitColumns("storage", row.label or None, discharge_kw, 1000 * number(row.sn_mva))
    full_kwh, percent = 1000 * number(row.max_e_mwh), number(row.soc_percent)
    unit.set_store(full_kwh, 1000 * number(row.min_e_mwh), full_kwh * percent / 100)
    if not unit.has_store:
        return unit
    if math.isnan(percent):
        unit.notes.append("soc_percent is blank, so it starts full")
    elif 0 < percent <= 1:
        unit.notes.append("soc_percent is read as a percentage, so it starts nearly empty")
    if discharge_kw <= 0:
        unit.notes.append("min_p_mw allows no discharge, which is not applied in an island")
    elif not math.isnan(charge_kw) and charge_kw != discharge_kw:
        unit.notes.append("max_p_mw is left out: it charges at up to the power that it discharges")
    return unit


def _p_mw(row: pp.LimitedRow, options: Options) -> float:
    return min(max(row.p_mw, row.min_p_mw), row.max_p_mw) if options.enforce_p_lims else row.p_mw


def _q_range_mvar(
    row: pp.LimitedRow,
    where: str,
    curves: dict[int | None, list[pp.CapabilityRow]],
    draft: CaseDraft,
) -> tuple[float, float]:
    """From its capability curve at the saved `p_mw`, if it follows one. A curve ends flat."""
    curve = curves.get(row.id_q_capability_characteristic)
    if not row.reactive_capability_curve or not curve:
        if row.reactive_capability_curve:
            cause = "its curve is not in q_capability_curve_table; min_q_mvar and max_q_mvar stand"
            draft.warn(where, cause)
        return row.min_q_mvar, row.max_q_mvar
    after = bisect_right(curve, row.p_mw, key=lambda point: point.p_mw)
    a, b = curve[max(after - 1, 0)], curve[min(after, len(curve) - 1)]
    share = 0 if a is b else (row.p_mw - a.p_mw) / (b.p_mw - a.p_mw)
    return (
        a.q_min_mvar + share * (b.q_min_mvar - a.q_min_mvar),
        a.q_max_mvar + share * (b.q_max_mvar - a.q_max_mvar),
    )


def _add_shunts(net: pp.Net, buses: Buses, draft: CaseDraft) -> None:
    steps = pp.by_step(net.shunt_characteristic_table)
    for shunt, bus in _active(net.shunt, buses):
        mva = complex(shunt.p_mw, shunt.q_mvar) * shunt.step
        if shunt.step_dependency_table:
            step = steps.get((shunt.id_characteristic_table, shunt.step))
            if step is None:
                draft.refuse(f"shunt[{shunt.index}]", "its step is not in its characteristic")
                continue
            mva = complex(step.p_mw, step.q_mvar)
        bus.shunt += 1000 * mva * (bus.kv / (shunt.vn_kv or bus.kv)) ** 2


def add_buses(net: pp.Net, buses: Buses, options: Options, draft: CaseDraft) -> None:
    classes: dict[tuple[float, ...], str] = {}
    for bus in buses.values():
        where = bus.where
        loads, generation = _gross(bus, draft)
        load = sum((demand.kva for demand in loads), 0j)
        x, y = _position(bus.row, net.bus_geodata.get(bus.row.index))
        v_min_pu, v_max_pu = _voltage_limits(bus, draft)
        draft.add(
            "buses",
            where,
            bus=bus.name,
            kv=bus.kv,
            p_kw=load.real,
            q_kvar=load.imag,
            load_class=_load_class(loads, where, classes, draft),
            shunt_kw=bus.shunt.real,
            shunt_kvar=bus.shunt.imag,
            x=x,
            y=y,
            v_min_pu=v_min_pu,
            v_max_pu=v_max_pu,
            imported_from=where,
            **_source_columns(bus, options, draft),
        )
        summed = [BusUnit(where, generation, UnitColumns())] if generation else []
        for origin, kva, unit in (*summed, *bus.units):
            draft.add_generator(origin, unit, bus=bus.name, p_kw=kva.real, q_kvar=kva.imag)
        for gen in bus.gens:
            where = bus.where if bus.is_internal else f"gen[{gen.index}]"
            p_mw, unit = gen.p_mw * gen.scaling, _generator_unit(gen)
            if bus.sources:  # which hold the voltage themselves
                draft.add_generator(where, unit, bus=bus.name, p_kw=1000 * p_mw)
            else:
                q_mvar = (gen.min_q_mvar, gen.max_q_mvar)
                draft.add_voltage_controlled(where, unit, bus.name, p_mw, gen.vm_pu, q_mvar)


def _gross(bus: BusTotals, draft: CaseDraft) -> tuple[list[BusDemand], complex]:
    """The loads and the generation of a bus. A negative load is generation, and hides no customer.

    One that depends on the voltage stays a load where it has none to hide: a generator does not.
    """
    has_customers = any(demand.kva.real > 0 for demand in bus.demands)
    loads, generation = [], bus.generation
    for demand in bus.demands:
        if demand.kva.real < 0 and (has_customers or demand.zip_percent == CONSTANT_POWER):
            generation -= demand.kva
            draft.warn(demand.where, "negative, and so taken as a generator", minor=True)
        else:
            loads.append(demand)
    kinds = {demand.zip_percent for demand in bus.demands}
    generates = generation or any(unit.kva for unit in bus.units)
    if len(kinds | {CONSTANT_POWER} if generates else kinds) > 1:
        draft.warn(
            bus.where,
            "each load keeps its own const_z and const_i shares, and generation has none; runpp "
            "applies the loads' plain mean to all at a bus, so its results differ a little",
        )
    return loads, generation


def _voltage_limits(bus: BusTotals, draft: CaseDraft) -> tuple[float | None, float | None]:
    """The narrowest of the bus's own and its gens'. An internal bus has none that could bind."""
    if bus.is_internal:
        return PLAUSIBLE_PU
    stated: tuple[list[float], list[float]] = ([], [])
    for row in (bus.row, *bus.gens):
        for limits, column in zip(stated, ("min_vm_pu", "max_vm_pu"), strict=True):
            v_pu = getattr(row, column)
            if v_pu is None or v_pu in NO_VOLTAGE_LIMITS or math.isinf(v_pu):
                continue
            if PLAUSIBLE_PU[0] <= v_pu <= PLAUSIBLE_PU[1]:
                limits.append(v_pu)
            else:
                draft.warn(bus.where, f"{column} is far from 1 pu, so the default limit holds")
    low, high = max(stated[0], default=None), min(stated[1], default=None)
    is_held = bus.sources or bus.gens
    if low is not None and high is not None and (low > high or (low == high and not is_held)):
        draft.warn(bus.where, "min_vm_pu is not below max_vm_pu, so the default limits hold")
        return None, None
    return low, high


def _source_columns(bus: BusTotals, options: Options, draft: CaseDraft) -> dict[str, float | None]:
    if not bus.sources:
        return {}
    first = bus.sources[0]
    if any(source.vm_pu != first.vm_pu for source in bus.sources):
        draft.refuse(bus.where, "the sources at this bus differ in vm_pu")
    mva = sum(source.s_sc_max_mva for source in bus.sources)
    return {
        "source_pu": first.vm_pu,
        "source_deg": first.va_degree if options.calculate_voltage_angles else 0,
        "source_mva": mva if 0 < mva < math.inf else None,
        "source_rx": first.rx_max,
    }


def _load_class(
    loads: list[BusDemand], where: str, classes: dict[tuple[float, ...], str], draft: CaseDraft
) -> str | None:
    """The class with the ZIP shares of the loads at this bus, weighted by their power."""
    if all(load.zip_percent == CONSTANT_POWER for load in loads):
        return None
    shares: tuple[float, ...] = ()
    for parts in (
        [(load.kva.real, *load.zip_percent[0]) for load in loads],
        [(load.kva.imag, *load.zip_percent[1]) for load in loads],
    ):
        total = sum(power for power, _, _ in parts)
        z = sum(power / 100 * percent for power, percent, _ in parts)
        i = sum(power / 100 * percent for power, _, percent in parts)
        z, i = (z / total, i / total) if abs(total) > 1e-9 else (0, 0)
        shares += (round(z, 12), round(i, 12), round(1 - z - i, 12))
    if shares not in classes:
        classes[shares] = f"zip{len(classes) + 1}"
        columns = dict(zip(("p_z", "p_i", "p_p", "q_z", "q_i", "q_p"), shares, strict=True))
        draft.add("load_classes", where, load_class=classes[shares], **columns)
    return classes[shares]


def _position(bus: pp.BusRow, old: pp.GeodataRow | None) -> tuple[float | None, float | None]:
    """Coordinates only serve pictures, so that bad ones are no reason to refuse a network."""
    geo = {"coordinates": (old.x, old.y)} if bus.geo is None and old is not None else bus.geo
    try:
        while isinstance(geo, str):  # a workbook has it encoded twice
            geo = json.loads(geo)
        x, y = map(float, geo["coordinates"][:2])
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)
