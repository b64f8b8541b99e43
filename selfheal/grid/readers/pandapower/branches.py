"""What joins the buses: lines, transformers, impedances and their switches."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from selfheal.grid.automation import Labels
from selfheal.grid.readers.draft import Draft, distinct_names, some
from selfheal.grid.readers.pandapower import elements as pp
from selfheal.grid.readers.pandapower import models
from selfheal.grid.readers.pandapower.buses import Site, given_name, steps_by_position
from selfheal.grid.readers.pandapower.net import Net

logger = logging.getLogger(__name__)

_DEVICES = {"cb": "breaker", "breaker": "breaker", "recloser": "recloser", "fuse": "fuse"}


@dataclass(slots=True)
class Link:
    table: str
    element: pp.Element
    ends: tuple[int, int]
    section: models.Section
    switches: tuple[list[pp.Switch], list[pp.Switch]]  # at each end, in series

    @property
    def where(self) -> str:
        return f"{self.table}[{self.element.index}]"


def add_branches(net: Net, sites: dict[int, Site], f_hz: float, draft: Draft) -> Labels:
    links = []
    for link in _links(net, f_hz, draft):
        if link.ends[0] in sites and link.ends[1] in sites:
            links.append(link)
        elif link.table == "line" and link.element.in_service:
            _keep_charging(link, net, sites)
    wanted = [
        given_name(link.element) or f"{sites[link.ends[0]].name}-{sites[link.ends[1]].name}"
        for link in links
    ]
    tags = [f"{link.table}{link.element.index}" for link in links]
    named = dict(zip(_tell_apart(links, sites, wanted, tags), links, strict=True))
    for name, link in named.items():
        buses = [sites[end].name for end in link.ends]
        _add_branch(link, name, buses, bool(net.switch), draft)
        _add_devices(link, name, buses, draft)
    _warn_of_taps(net, draft.place)
    return partial(_labelled, named, sites)


def _labelled(links: dict[str, Link], sites: dict[int, Site], label: str) -> list[str]:
    return [
        f"{name}@{sites[switch.bus].name}"
        for name, link in links.items()
        for switch in (*link.switches[0], *link.switches[1])
        if label in (f"switch[{switch.index}]", given_name(switch), switch.type)
    ]


def _tell_apart(
    links: list[Link], sites: dict[int, Site], wanted: list[str], tags: list[str]
) -> list[str]:
    """Distinct names, among which FROM-TO and TO-FROM do not both stand."""
    known = set(wanted)
    for i, link in enumerate(links):
        a, b = sites[link.ends[0]].name, sites[link.ends[1]].name
        if wanted[i] == f"{a}-{b}" and f"{b}-{a}" in known:
            wanted[i] += f"#{tags[i]}"
    return distinct_names(wanted, tags)


def _links(net: Net, f_hz: float, draft: Draft) -> Iterator[Link]:
    on_element: dict[tuple[str, int], list[pp.Switch]] = defaultdict(list)
    for switch in net.switch.values():
        on_element[switch.et, switch.element].append(switch)
    steps = steps_by_position(net.trafo_characteristic_table)

    def section_of(row: pp.Line | pp.Trafo | pp.Impedance, a: int, b: int) -> models.Section:
        from_kv, to_kv = net.bus[a].vn_kv, net.bus[b].vn_kv
        if isinstance(row, pp.Line):
            return models.line_section(row, from_kv, to_kv, f_hz)
        if isinstance(row, pp.Impedance):
            return models.impedance_section(row, to_kv)
        step = steps.get((row.id_characteristic_table, row.tap_pos))
        if row.tap_dependency_table and step is None:
            raise ValueError("its tap position is not in its characteristic")
        return models.trafo_section(row, from_kv, to_kv, step if row.tap_dependency_table else None)

    for table, et in (("line", "l"), ("trafo", "t"), ("impedance", "")):
        for index, row in getattr(net, table).items():
            a, b = (row.hv_bus, row.lv_bus) if table == "trafo" else (row.from_bus, row.to_bus)
            at_ends: tuple[list[pp.Switch], list[pp.Switch]] = ([], [])
            for switch in on_element.get((et, index), ()) if row.in_service else ():
                if switch.bus not in (a, b):
                    cause = f"bus {switch.bus} is at neither end of {table}[{index}]"
                    draft.refuse(f"switch[{switch.index}]", cause)
                at_ends[switch.bus == b].append(switch)
            try:
                yield Link(table, row, (a, b), section_of(row, a, b), at_ends)
            except (ValueError, ZeroDivisionError) as error:
                draft.refuse(f"{table}[{index}]", str(error))
    for switch in net.switch.values():
        if switch.et == "b" and switch.bus != switch.element:
            ends = (switch.bus, switch.element)
            yield Link("switch", switch, ends, models.switch_section(switch), ([switch], []))


def _keep_charging(link: Link, net: Net, sites: dict[int, Site]) -> None:
    """A line to a bus that is out of service still draws its charging current."""
    for end, switches in zip(link.ends, link.switches, strict=True):
        if end in sites and all(switch.closed for switch in switches):
            kv = net.bus[link.ends[1]].vn_kv
            sites[end].shunt += link.section.open_ended().conjugate() * kv**2 * 1000


def _add_branch(link: Link, name: str, buses: list[str], switched: bool, draft: Draft) -> None:
    in_service, section = link.element.in_service, link.section
    # With no switch in the network each branch is one, and those out of service are the ties.
    state: dict[str, object] = {"normally_open": not in_service}
    if switched:
        at_from, at_to = link.switches
        state |= {
            "switch": "remote" if at_from else "none",
            "switch_to": "remote" if at_to else "none",
        }
        from_open = False in [switch.closed for switch in at_from]
        to_open = False in [switch.closed for switch in at_to]
        if from_open or to_open:
            end = "both" if from_open and to_open else "from" if from_open else "to"
            state |= {"normally_open": True, "open_end": end}
    draft.add(
        "branches",
        link.where,
        name=name,
        from_bus=buses[0],
        to_bus=buses[1],
        r_ohm=section.impedance.real,
        x_ohm=section.impedance.imag,
        g_us=section.shunt.real * 1e6,
        b_us=section.shunt.imag * 1e6,
        max_a=section.max_a,
        length_km=section.length_km,
        ratio=section.ratio,
        shift_deg=section.shift_deg,
        imported_from=link.where,
        **state,
    )


def _add_devices(link: Link, name: str, buses: list[str], draft: Draft) -> None:
    for end, switches in enumerate(link.switches):
        for switch in switches:
            if kind := _DEVICES.get(str(switch.type).strip().lower()):
                ends = {"from_bus": buses[end], "to_bus": buses[1 - end]}
                draft.add("protection", link.where, kind=kind, branch=name, **ends)
                break


def _warn_of_taps(net: Net, place: str) -> None:
    found: dict[str, list[int]] = defaultdict(list)
    for index, trafo in net.trafo.items():
        typed = trafo.tap_changer_type or trafo.tap_dependency_table
        if models.tap_steps(trafo) and trafo.tap_step_percent and not typed:
            found["tap_pos has no effect, as in pandapower: tap_changer_type is blank"].append(
                index
            )
        if trafo.tap_dependent_impedance:
            found["tap_dependent_impedance is not modelled; vk_percent is used"].append(index)
        if (trafo.leakage_resistance_ratio_hv, trafo.leakage_reactance_ratio_hv) != (0.5, 0.5):
            found["the leakage is taken as split evenly between the windings"].append(index)
    for cause, indices in found.items():
        logger.warning("%s, trafo[%s]: %s", place, some(indices), cause)
