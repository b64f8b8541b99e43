"""Lines, transformers, impedances and their switches, as branches."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from selfheal.grid.automation import Labels
from selfheal.grid.components import SwitchKind
from selfheal.grid.readers.draft import CaseDraft, distinct_names
from selfheal.grid.readers.pandapower import rows as pp
from selfheal.grid.readers.pandapower import sections
from selfheal.grid.readers.pandapower.buses import Buses, BusKey
from selfheal.grid.readers.pandapower.options import Options
from selfheal.grid.readers.pandapower.sections import UNRATED_KA, WINDINGS, PiSection

_DEVICES = {"cb": "breaker", "breaker": "breaker", "recloser": "recloser", "fuse": "fuse"}
_SWITCH_ET = {"line": "l", "trafo": "t", "trafo3w": "t3"}


class BranchElement(NamedTuple):
    """A line, a transformer or one of its three windings, an impedance, or a bus-bus switch."""

    table: str
    row: pp.ElementRow
    ends: tuple[BusKey, BusKey]
    section: PiSection
    switches: tuple[list[pp.SwitchRow], list[pp.SwitchRow]]  # at each end, in series
    label: str = ""  # if not the row's
    dead_end: int | None = None  # the end, 0 or 1, whose bus is out of service

    @property
    def where(self) -> str:
        return f"{self.table}[{self.row.index}]"


def add_branches(
    net: pp.Net, buses: Buses, f_hz: float, options: Options, draft: CaseDraft
) -> Labels:
    kept = []
    for branch in _Elements(net, buses, f_hz, options, draft):
        if branch.ends[0] in buses and branch.ends[1] in buses:
            kept.append(branch)
        elif charging := _charging_line(branch, net, buses):
            kept.append(charging)
    named = dict(zip(_branch_names(kept, buses), kept, strict=True))
    for name, branch in named.items():
        _add_branch(branch, name, buses, bool(net.switch), draft)
    return lambda label: [
        f"{name}@{buses[end].name}"
        for name, branch in named.items()
        for end, switches in zip(branch.ends, branch.switches, strict=True)
        for switch in switches
        if label in (f"switch[{switch.index}]", switch.label, switch.type)
    ]


def _charging_line(branch: BranchElement, net: pp.Net, buses: Buses) -> BranchElement | None:
    """A line to a bus that is out of service still draws its charging current, with its loss.

    It is kept, open at that end. Each gets a bus of its own there, so that none leads anywhere.
    """
    line = branch.row
    if not isinstance(line, pp.LineRow) or not line.in_service or not branch.section.shunt:
        return None
    live = 0 if line.from_bus in buses else 1
    if branch.ends[live] not in buses or not all(s.closed for s in branch.switches[live]):
        return None
    far = net.bus[(line.to_bus, line.from_bus)[live]]
    buses.add(branch.where, far.label or str(far.index), far.vn_kv, far)
    ends = (branch.where, line.to_bus) if live else (line.from_bus, branch.where)
    return branch._replace(ends=ends, dead_end=1 - live)


def _branch_names(branches: list[BranchElement], buses: Buses) -> list[str]:
    """Distinct names, FROM-TO by default, among which FROM-TO and TO-FROM do not both stand."""
    ends = [(buses[branch.ends[0]].name, buses[branch.ends[1]].name) for branch in branches]
    names = [
        each.label or each.row.label or "-".join(pair)
        for each, pair in zip(branches, ends, strict=True)
    ]
    known, wanted = set(names), []
    for branch, name, (a, b) in zip(branches, names, ends, strict=True):
        tag = f"{branch.table}{branch.row.index}"
        mirrored = name == f"{a}-{b}" and f"{b}-{a}" in known
        wanted.append((f"{name}#{tag}" if mirrored else name, tag))
    return distinct_names(wanted)


class _Elements:
    """Goes through all that becomes a branch, and adds the buses inside those that have one."""

    def __init__(
        self, net: pp.Net, buses: Buses, f_hz: float, options: Options, draft: CaseDraft
    ) -> None:
        self.net, self.buses, self.f_hz, self.options, self.draft = net, buses, f_hz, options, draft
        self.tap_steps = pp.by_step(net.trafo_characteristic_table)
        self.switches_on: dict[tuple[str | None, int], list[pp.SwitchRow]] = defaultdict(list)
        for switch in net.switch.values():
            self.switches_on[switch.et, switch.element].append(switch)

    def __iter__(self) -> Iterator[BranchElement]:
        for table in ("line", "trafo", "impedance", "trafo3w"):
            for index, row in getattr(self.net, table).items():
                try:
                    if table == "trafo3w":
                        yield from self._windings(row)
                    else:
                        yield self._two_ended(table, row)
                except (ValueError, ZeroDivisionError) as error:
                    self.draft.refuse(f"{table}[{index}]", str(error))
        for xward in self.net.xward.values():
            section = PiSection(complex(xward.r_ohm, xward.x_ohm))
            ends = (xward.bus, f"xward[{xward.index}]")
            yield BranchElement("xward", xward, ends, section, ([], []))
        angle = math.atan2(1, self.options.switch_rx_ratio)
        for switch in self.net.switch.values():
            if switch.et == "b" and switch.bus != switch.element:
                referred = (self._kv(switch.element) / self._kv(switch.bus)) ** 2
                section = PiSection(cmath.rect(switch.z_ohm * referred, angle), length_km=0)
                pair = (switch.bus, switch.element)
                yield BranchElement("switch", switch, pair, section, ([switch], []))

    def _two_ended(
        self, table: str, row: pp.LineRow | pp.TrafoRow | pp.ImpedanceRow
    ) -> BranchElement:
        if isinstance(row, pp.TrafoRow):
            a, b = row.hv_bus, row.lv_bus
            step = self._tap_step(table, row)
            section = sections.trafo_section(row, self._kv(a), self._kv(b), step, self.options)
        elif isinstance(row, pp.LineRow):
            a, b = row.from_bus, row.to_bus
            kv = (self._kv(a), self._kv(b))
            section = sections.line_section(row, *kv, self.f_hz, self.options, self.draft)
        else:
            a, b = row.from_bus, row.to_bus
            section = sections.impedance_section(row, self._kv(b))
        at_from, at_to = self._switches(table, row, (a, b))
        return BranchElement(table, row, (a, b), section, (at_from, at_to))

    def _windings(self, row: pp.Trafo3wRow) -> Iterator[BranchElement]:
        where, terminals = f"trafo3w[{row.index}]", (row.hv_bus, row.mv_bus, row.lv_bus)
        if not row.in_service or not any(bus in self.buses for bus in terminals):
            self.draft.warn(where, "left out: it is out of service", minor=True)
            return
        kv = dict(zip(WINDINGS, map(self._kv, terminals), strict=True))
        step = self._tap_step("trafo3w", row)
        arms = sections.star_sections(row, kv, step, self.options)
        name = row.label or f"trafo3w {row.index}"
        self.buses.add(where, f"{name} star", kv["hv"], self.net.bus[row.hv_bus])
        switches = self._switches("trafo3w", row, terminals)
        for side, bus, there in zip(WINDINGS, terminals, switches, strict=True):
            label = f"{name} {side}"
            yield BranchElement("trafo3w", row, (where, bus), arms[side], ([], there), label)
        if "core" in arms:
            end, label = f"{where}.core", f"{name} core"
            self.buses.add(end, label, kv["hv"], self.net.bus[row.hv_bus])
            yield BranchElement("trafo3w", row, (where, end), arms["core"], ([], []), label)

    def _kv(self, bus: int) -> float:
        return self.net.bus[bus].vn_kv

    def _tap_step(self, table: str, row: pp.TappedRow) -> pp.TapStepRow | None:
        sections.warn_of_transformer(row, f"{table}[{row.index}]", self.options, self.draft)
        if not row.tap_dependency_table:
            return None
        if step := self.tap_steps.get((row.id_characteristic_table, row.tap_pos)):
            return step
        raise ValueError("its tap position is not in its characteristic")

    def _switches(
        self, table: str, row: pp.ElementRow, ends: tuple[int, ...]
    ) -> list[list[pp.SwitchRow]]:
        at_ends: list[list[pp.SwitchRow]] = [[] for _ in ends]
        key = (_SWITCH_ET.get(table), row.index)
        for switch in self.switches_on.get(key, ()) if row.in_service else ():
            if switch.bus in ends:
                at_ends[ends.index(switch.bus)].append(switch)
            else:
                which = "neither" if len(ends) == 2 else "no"
                cause = f"bus {switch.bus} is at {which} end of {table}[{row.index}]"
                self.draft.refuse(f"switch[{switch.index}]", cause)
        return at_ends


def _add_branch(
    branch: BranchElement, name: str, buses: Buses, has_switches: bool, draft: CaseDraft
) -> None:
    where, section = branch.where, branch.section
    ends = [buses[end].name for end in branch.ends]
    draft.add(
        "branches",
        where,
        name=name,
        from_bus=ends[0],
        to_bus=ends[1],
        r_ohm=section.impedance.real,
        x_ohm=section.impedance.imag,
        g_us=section.shunt.real * 1e6,
        b_us=section.shunt.imag * 1e6,
        length_km=section.length_km,
        ratio=section.ratio,
        shift_deg=section.shift_deg,
        imported_from=where,
        **_rating_columns(branch, buses, draft),
        **_switch_columns(branch, buses, has_switches),
    )
    for near, far, switches in zip(ends, ends[::-1], branch.switches, strict=True):
        for switch in switches:
            if kind := _DEVICES.get(str(switch.type).strip().lower()):
                draft.add("protection", where, from_bus=near, to_bus=far, kind=kind, branch=name)
                break


def _switch_columns(branch: BranchElement, buses: Buses, has_switches: bool) -> dict[str, object]:
    kinds: list[SwitchKind] = ["remote" if there else "none" for there in branch.switches]
    if not has_switches:
        # Then each branch is a switch, and those out of service are the ties.
        if branch.dead_end is None and branch.table not in ("trafo3w", "xward"):
            return {"normally_open": not branch.row.in_service}
        kinds = ["none" if buses[end].is_internal else "remote" for end in branch.ends]
    opened = [not all(switch.closed for switch in there) for there in branch.switches]
    if branch.dead_end is not None:
        kinds[branch.dead_end], opened[branch.dead_end] = "manual", True
    return {
        "switch": kinds[0],
        "switch_to": kinds[1],
        "normally_open": any(opened) or not branch.row.in_service,
        "open_end": "both" if opened[0] == opened[1] else "from" if opened[0] else "to",
    }


def _rating_columns(branch: BranchElement, buses: Buses, draft: CaseDraft) -> dict[str, float]:
    """The current allowed at each end: the least of its own, as derated, and of its switches'."""
    rated_a = list(branch.section.rated_a)
    percent = getattr(branch.row, "max_loading_percent", None)
    if percent and percent != 100 and min(rated_a) < math.inf:
        rated_a = [amperes * percent / 100 for amperes in rated_a]
        cause = "max_loading_percent is the limit, so a loading of 100 % here means that it is met"
        draft.warn(branch.where, cause, minor=True)
    one_current = branch.section.ratio is None and len({buses[e].kv for e in branch.ends}) == 1
    for end, switches in enumerate(branch.switches):
        for switch in switches:
            if (amperes := sections.rated_a(switch.in_ka)) < rated_a[end]:
                if rated_a[end] < math.inf:
                    cause = "in_ka is below the rating of its branch, and takes its place"
                    draft.warn(f"switch[{switch.index}]", cause, minor=True)
                rated_a[end] = amperes
    columns = {"max_a": min(rated_a) if one_current else rated_a[1]}
    if not one_current and rated_a[0] < math.inf:
        columns["max_from_a"] = rated_a[0]
    elif not one_current and branch.section.shunt and rated_a[1] < math.inf:
        columns["max_from_a"] = 1000 * UNRATED_KA  # or max_a would count the core's current too
    return {column: amperes for column, amperes in columns.items() if amperes < math.inf}
