"""Where a case's switches sit, what they are called, and how they are worked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from selfheal.grid.rows import Branch, Device, SwitchKind

if TYPE_CHECKING:
    from selfheal.grid.case import Case


@dataclass(frozen=True, slots=True)
class Switch:
    """Joins a branch to the buses in `ends`, or, with no branch, a source to its bus."""

    name: str
    branch: str | None
    ends: tuple[str, ...]
    kind: Literal["remote", "manual", "fuse"]
    normally_open: bool = False
    device: Device | None = None


def place_switches(case: Case) -> Iterator[Switch]:
    devices = _devices_by_end(case)
    for branch in case.branches:
        yield from _switches_of(branch, devices)
    for bus in case.buses:
        if bus.source_pu is not None:
            # Stands for the upstream grid's protection, which clears what no other device can.
            upstream = Device(from_bus=bus.name, to_bus=bus.name, kind="breaker")
            yield Switch(f"source@{bus.name}", None, (bus.name,), "remote", device=upstream)


def _switches_of(branch: Branch, devices: dict[tuple[str, str], Device]) -> Iterator[Switch]:
    at_from = devices.get((branch.name, branch.from_bus))
    at_to = devices.get((branch.name, branch.to_bus))
    if branch.switch is None and branch.switch_to is None:
        ends = (branch.from_bus, branch.to_bus)
        device = at_from or at_to
        kind = _kind("remote", device)
        yield Switch(branch.name, branch.name, ends, kind, branch.normally_open, device)
        return
    for end, bus, stated, device in (
        ("from", branch.from_bus, branch.switch, at_from),
        ("to", branch.to_bus, branch.switch_to, at_to),
    ):
        if device is not None or stated in ("remote", "manual"):
            is_open = branch.normally_open and branch.open_end in (end, "both")
            name = f"{branch.name}@{bus}"
            yield Switch(name, branch.name, (bus,), _kind(stated, device), is_open, device)


def _kind(stated: SwitchKind | None, device: Device | None) -> Literal["remote", "manual", "fuse"]:
    if device is not None:
        return "fuse" if device.kind == "fuse" else "remote"
    return "manual" if stated == "manual" else "remote"


def _devices_by_end(case: Case) -> dict[tuple[str, str], Device]:
    """The devices by branch and bus."""
    if case.protection is None:
        sources = {bus.name for bus in case.buses if bus.source_pu is not None}
        return {
            (branch.name, near): Device(from_bus=near, to_bus=far, kind="breaker")
            for branch in case.branches
            for near, far in ((branch.from_bus, branch.to_bus), (branch.to_bus, branch.from_bus))
            if near in sources
        }
    between = {frozenset((b.from_bus, b.to_bus)): b.name for b in case.branches}
    return {
        (row.branch or between[frozenset((row.from_bus, row.to_bus))], row.from_bus): row
        for row in case.protection
    }
