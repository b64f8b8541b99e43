"""A scenario, ready to run: its case is loaded and every name in it is the case's own."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from selfheal.grid import Case, Element
from selfheal.scenario.fault_types import PHASE_COUNTS, read_phases, read_type
from selfheal.scenario.settings import Seconds, Section, Settings


class Fault(Section):
    at_s: Seconds
    branch: str | None = None
    bus: str | None = None
    repair_s: Seconds | None = None
    end_s: Seconds | None = None  # on the clock: when its repair was done, as an outage log records
    resistance_ohm: float = Field(default=0, ge=0)
    position: float = Field(default=0.5, ge=0, le=1)  # along a branch, from its from_bus
    clears_after_trips: int | None = Field(default=None, ge=1)
    type: str | None = None  # a `FaultType`; with no phases either, all of them go to ground
    phases: str | None = None  # as in "ab"

    @field_validator("type", "phases", mode="before")
    @classmethod
    def _in_any_spelling(cls, given: object, info: ValidationInfo) -> str | None:
        if given is None:
            return None
        return read_type(given) if info.field_name == "type" else read_phases(given)

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.branch is None) == (self.bus is None):
            raise ValueError("a fault needs either a branch or a bus")
        if self.end_s is not None and self.end_s < self.at_s:
            raise ValueError("end_s must not be before at_s")
        count = PHASE_COUNTS[read_type(self.type)] if self.type else 0
        if count and self.phases and count != len(self.phases):
            raise ValueError(f"a {self.type} fault has {count} of the phases, not {self.phases}")
        return self

    @property
    def element(self) -> Element:
        return Element("branch", self.branch) if self.branch else Element("bus", self.bus or "")


class LogRow(NamedTuple):
    """One row of an outage log."""

    fault: int | None  # its place in `Scenario.faults`; None if it was skipped
    cells: tuple[str, ...]  # as typed, under `OutageLog.headings`
    skipped: str | None = None  # why


@dataclass(frozen=True)
class OutageLog:
    """The user's own table of faults, in its own order, to give back with the results."""

    headings: tuple[str, ...]
    rows: tuple[LogRow, ...]


@dataclass(frozen=True)
class Scenario:
    case: Case
    faults: tuple[Fault, ...]
    settings: Settings = field(default_factory=Settings)
    seed: int = 0
    name: str = "scenario"
    epoch: datetime | None = None  # the date and time of second 0, if the tables gave dates
    log: OutageLog | None = None
    warnings: tuple[str, ...] = field(default=(), compare=False)  # from reading it and its case
