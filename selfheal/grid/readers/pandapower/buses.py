"""What stands at the buses: sources, loads, shunts and generators."""

import json
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from selfheal.grid.readers.draft import Draft, distinct_names, some
from selfheal.grid.readers.pandapower import elements as pp
from selfheal.grid.readers.pandapower.net import Net

logger = logging.getLogger(__name__)

AtBusT = TypeVar("AtBusT", bound=pp.AtBus)
StepT = TypeVar("StepT", bound=pp.Step)
Steps = dict[tuple[int | None, float | None], StepT]


@dataclass(slots=True)
class Site:
    """A bus in service. Powers are in kW and kvar."""

    name: str
    kv: float
    load: complex = 0
    as_impedance: complex = 0  # the parts of the load that vary with the voltage
    as_current: complex = 0
    shunt: complex = 0
    generation: complex = 0
    sources: list[pp.ExtGrid] = field(default_factory=list)
    regulators: list[pp.Gen] = field(default_factory=list)


def given_name(element: pp.Element) -> str:
    name = element.name
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return (
        " ".join(str(name).replace("\0", " ").split())
        if isinstance(name, str | int | float)
        else ""
    )


def steps_by_position(table: Mapping[int, StepT]) -> Steps[StepT]:
    return {(row.id_characteristic, row.step): row for row in table.values()}


def collect_sites(net: Net, draft: Draft) -> dict[int, Site]:
    buses = [bus for bus in net.bus.values() if bus.in_service]
    if off := [bus.index for bus in net.bus.values() if not bus.in_service]:
        message = "%s, bus[%s]: out of service, and so left out with all that is connected there"
        logger.warning(message, draft.place, some(off))
    names = distinct_names(
        [given_name(bus) or str(bus.index) for bus in buses], [str(bus.index) for bus in buses]
    )
    sites = {bus.index: Site(name, bus.vn_kv) for bus, name in zip(buses, names, strict=True)}
    _add_loads(net, sites)
    _add_generation(net, sites)
    _add_shunts(net, sites, draft)
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if rows := getattr(net, table):
            message = "%s, %s[%s]: the three phases are summed and taken as balanced"
            logger.warning(message, draft.place, table, some(rows))
    return sites


def _active(table: Mapping[int, AtBusT], sites: dict[int, Site]) -> Iterator[tuple[AtBusT, Site]]:
    return ((row, sites[row.bus]) for row in table.values() if row.in_service and row.bus in sites)


def _kva(row: pp.Injection | pp.ByPhase) -> complex:
    if isinstance(row, pp.Injection):
        return complex(row.p_mw, row.q_mvar) * row.scaling * 1000
    p_mw, q_mvar = row.p_a_mw + row.p_b_mw + row.p_c_mw, row.q_a_mvar + row.q_b_mvar + row.q_c_mvar
    return complex(p_mw, q_mvar) * row.scaling * 1000


def _add_loads(net: Net, sites: dict[int, Site]) -> None:
    for load, site in _active(net.load, sites):
        kva = _kva(load)
        p, q = kva.real / 100, kva.imag / 100
        site.load += kva
        site.as_impedance += complex(p * load.const_z_p_percent, q * load.const_z_q_percent)
        site.as_current += complex(p * load.const_i_p_percent, q * load.const_i_q_percent)
    for phases, site in _active(net.asymmetric_load, sites):
        site.load += _kva(phases)
    for motor, site in _active(net.motor, sites):
        kw = 1000 * motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent
        kw *= motor.scaling
        site.load += complex(kw, abs(kw) * math.tan(math.acos(motor.cos_phi)))
    for ward, site in _active(net.ward, sites):
        site.load += complex(ward.ps_mw, ward.qs_mvar) * 1000
        site.shunt += complex(ward.pz_mw, ward.qz_mvar) * 1000


def _add_generation(net: Net, sites: dict[int, Site]) -> None:
    for grid, site in _active(net.ext_grid, sites):
        site.sources.append(grid)
    for gen, site in _active(net.gen, sites):
        if gen.slack:
            site.sources.append(pp.ExtGrid(index=gen.index, bus=gen.bus, vm_pu=gen.vm_pu))
        else:
            site.regulators.append(gen)
    for sgen, site in _active(net.sgen, sites):
        site.generation += _kva(sgen)
    for phases, site in _active(net.asymmetric_sgen, sites):
        site.generation += _kva(phases)
    for storage, site in _active(net.storage, sites):
        site.generation -= _kva(storage)  # an inverter, not a customer, even while it charges


def _add_shunts(net: Net, sites: dict[int, Site], draft: Draft) -> None:
    steps = steps_by_position(net.shunt_characteristic_table)
    for shunt, site in _active(net.shunt, sites):
        mva = complex(shunt.p_mw, shunt.q_mvar) * shunt.step
        if shunt.step_dependency_table:
            step = steps.get((shunt.id_characteristic_table, shunt.step))
            if step is None:
                draft.refuse(f"shunt[{shunt.index}]", "its step is not in its characteristic")
                continue
            mva = complex(step.p_mw, step.q_mvar)
        site.shunt += 1000 * mva * (site.kv / (shunt.vn_kv or site.kv)) ** 2


def add_buses(net: Net, sites: dict[int, Site], draft: Draft) -> None:
    classes: dict[tuple[float, ...], str] = {}
    for index, site in sites.items():
        where = f"bus[{index}]"
        x, y = _position(net.bus[index], net.bus_geodata.get(index))
        draft.add(
            "buses",
            where,
            bus=site.name,
            kv=site.kv,
            p_kw=site.load.real,
            q_kvar=site.load.imag,
            load_class=_load_class(site, where, classes, draft),
            shunt_kw=site.shunt.real,
            shunt_kvar=site.shunt.imag,
            x=x,
            y=y,
            imported_from=where,
            **_source_columns(site, where, draft),
        )
        if site.generation:
            p_kw, q_kvar = site.generation.real, site.generation.imag
            draft.add("generators", where, bus=site.name, p_kw=p_kw, q_kvar=q_kvar)
        for gen in site.regulators:
            where, p_mw = f"gen[{gen.index}]", gen.p_mw * gen.scaling
            if site.sources:  # which hold the voltage themselves
                draft.add("generators", where, bus=site.name, p_kw=1000 * p_mw)
            else:
                q_mvar = (gen.min_q_mvar, gen.max_q_mvar)
                draft.add_regulator(where, site.name, p_mw, gen.vm_pu, q_mvar)


def _source_columns(site: Site, where: str, draft: Draft) -> dict[str, float | None]:
    if not site.sources:
        return {}
    first = site.sources[0]
    if any(source.vm_pu != first.vm_pu for source in site.sources):
        draft.refuse(where, "the sources at this bus differ in vm_pu")
    mva = sum(source.s_sc_max_mva for source in site.sources)
    return {
        "source_pu": first.vm_pu,
        "source_deg": first.va_degree,
        "source_mva": mva if 0 < mva < math.inf else None,
        "source_rx": first.rx_max,
    }


def _load_class(
    site: Site, where: str, classes: dict[tuple[float, ...], str], draft: Draft
) -> str | None:
    """The class with the shares of the loads at this bus, weighted by their power."""
    if not site.as_impedance and not site.as_current:
        return None
    shares: tuple[float, ...] = ()
    for total, z, i in (
        (site.load.real, site.as_impedance.real, site.as_current.real),
        (site.load.imag, site.as_impedance.imag, site.as_current.imag),
    ):
        z, i = (z / total, i / total) if abs(total) > 1e-9 else (0, 0)
        shares += (round(z, 12), round(i, 12), round(1 - z - i, 12))
    if shares not in classes:
        classes[shares] = f"zip{len(classes) + 1}"
        columns = dict(zip(("p_z", "p_i", "p_p", "q_z", "q_i", "q_p"), shares, strict=True))
        draft.add("load_classes", where, load_class=classes[shares], **columns)
    return classes[shares]


def _position(bus: pp.Bus, old: pp.Coordinates | None) -> tuple[float | None, float | None]:
    """Coordinates only serve pictures, so that bad ones are no reason to refuse a network."""
    geo = {"coordinates": (old.x, old.y)} if bus.geo is None and old is not None else bus.geo
    try:
        while isinstance(geo, str):  # a workbook has it encoded twice
            geo = json.loads(geo)
        x, y = map(float, geo["coordinates"][:2])
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)
