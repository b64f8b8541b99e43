"""The case: a grid as immutable data."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from selfheal.grid.rows import Branch, Bus, Device, Generator, LoadClass
from selfheal.grid.topology import Topology


@dataclass(frozen=True, repr=False)
class Case:
    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...] = ()
    load_classes: tuple[LoadClass, ...] = ()
    protection: tuple[Device, ...] | None = None  # None: a breaker on each branch from a source
    branch_places: tuple[str, ...] = field(default=(), compare=False)  # where each was read

    @cached_property
    def topology(self) -> Topology:
        return Topology(self)

    def __repr__(self) -> str:
        return f"<Case {self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches>"

    def __getstate__(self) -> dict[str, Any]:
        # The topology and its caches are rebuilt where they are needed.
        return {each.name: getattr(self, each.name) for each in fields(self)}
