"""The rows of runs.csv and years.csv. No figure in them depends on the wall clock."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from selfheal.results.audit import Rule

FailureKind: TypeAlias = Literal[Rule, "crashed", "hung", "died"]


@dataclass(frozen=True, slots=True)
class RunRow:
    """One run under one variant. A run that did not reach its end has no figures."""

    run: int
    variant: str
    faults: tuple[str, ...]  # as branch:NAME or bus:NAME
    at_s: tuple[float, ...]
    failed: bool = False
    failure: FailureKind | None = None
    incidents: int | None = None
    incidents_without_pickup: int | None = None  # in which load went dark and none came back
    # Of several incidents: the longest restoration, and the most that was dark.
    restoration_s: float | None = None
    first_restoration_s: float | None = None  # of that same incident
    interrupted_kw: float | None = None
    unserved_kw: float | None = None
    weighted_unserved_pct: float | None = None
    energy_not_supplied_kwh: float | None = None
    customer_minutes: float | None = None
    operations: int | None = None
    violations: int | None = None  # beyond those of the normal state
    dark_at_end_kw: float | None = None  # likewise
    normal_at_end: bool | None = None
    stuck: tuple[str, ...] = ()  # the switches that would not move
    cause: str | None = None  # of the failure


@dataclass(frozen=True, slots=True)
class YearRow:
    """A year that had faults, under one variant. In the exact mode, one single fault."""

    year: int
    variant: str
    faults: tuple[str, ...]
    at_s: tuple[float, ...]
    per_year: float  # its weight: 1 for a year, and its rate for a single fault
    failed: bool = False
    failure: FailureKind | None = None
    saifi: float | None = None
    saidi_h: float | None = None
    maifi: float | None = None
    ens_mwh: float | None = None
    dark_at_end_kw: float | None = None
    cause: str | None = None
