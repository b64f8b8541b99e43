"""runs.csv and years.csv: what is kept of each trial, written as it comes and read back by name."""

import csv
import io
import shlex
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

from pydantic import TypeAdapter, ValidationError

from selfheal.campaign.design import Design
from selfheal.errors import InputError
from selfheal.grid import Case, csv_cell
from selfheal.results.audit import Rule

if TYPE_CHECKING:
    from selfheal.campaign.execution.trial import Job, Outcome, Trial

NOTHING_KW = 1e-5  # a run's summary holds six decimals

FailureKind: TypeAlias = Literal[Rule, "stranded", "crashed", "hung", "died"]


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
    incidents_without_pickup: int | None = None  # in which load was lost and none restored
    restoration_s: float | None = None  # of the slowest incident
    first_restoration_s: float | None = None  # of that same incident
    interrupted_kw: float | None = None  # the most at once
    unserved_kw: float | None = None  # the most that switching left at once
    weighted_unserved_pct: float | None = None
    energy_not_supplied_kwh: float | None = None
    customer_minutes: float | None = None
    operations: int | None = None
    violations: int | None = None  # beyond those of the normal state
    dark_at_end_kw: float | None = None  # likewise
    normal_at_end: bool | None = None
    stuck: tuple[str, ...] = ()  # the switches that would not move
    cause: str | None = None  # of the failure
    # As in the run's summary: the times count from its first interruption.
    full_restoration_s: float | None = None
    depth_kw: float | None = None
    depth_customers: int | None = None
    restored_50_s: float | None = None
    restored_90_s: float | None = None
    restored_100_s: float | None = None
    area_kwh: float | None = None
    # Of each incident, from its own start.
    incident_restoration_s: tuple[float | None, ...] = ()
    incident_full_restoration_s: tuple[float | None, ...] = ()
    fault_types: tuple[str, ...] = ()  # in a three-phase case, as line-to-ground:a
    energy_served_by_islands_kwh: float | None = None

    @property
    def is_outdated(self) -> bool:
        """Saved when an incident ran from a fault to the next repair, and had no full time."""
        return self.incidents is not None and self.depth_kw is None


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
    maifi_e: float | None = None
    fault_types: tuple[str, ...] = ()
    energy_served_by_islands_mwh: float | None = None


TableRow = TypeVar("TableRow", RunRow, YearRow)

# Words as a shell reads them, since a name may hold spaces.
_LISTS = ("faults", "at_s", "stuck", "fault_types")
_BY_INCIDENT = ("incident_restoration_s", "incident_full_restoration_s")
_OF_ISLANDS = ("energy_served_by_islands_kwh", "energy_served_by_islands_mwh")
_NO_TIME = "none"  # holds the place of an incident that has none


def can_island(case: Case) -> bool:
    """Only then do a campaign's tables and summaries tell of islands."""
    return any(row.grid_forming for row in case.generators)


def run_row(job: "Job", trial: "Trial", outcome: "Outcome") -> RunRow:
    row = RunRow(trial.number, **shared_cells(job, trial, outcome), stuck=outcome.stuck)
    if (summary := outcome.summary) is None:
        return row
    incidents, floor_kw = summary.incidents, NOTHING_KW
    slowest = max(
        incidents, key=lambda i: -1 if i.restoration_s is None else i.restoration_s, default=None
    )
    without_pickup = (i.interrupted_kw > floor_kw and i.restoration_s is None for i in incidents)
    served_kwh = summary.energy_served_by_islands_kwh if can_island(job.case) else None
    return replace(
        row,
        incidents=len(incidents),
        incidents_without_pickup=sum(without_pickup),
        restoration_s=slowest.restoration_s if slowest else None,
        first_restoration_s=slowest.first_restoration_s if slowest else None,
        interrupted_kw=summary.resilience.depth_kw,
        unserved_kw=summary.unserved_kw,
        weighted_unserved_pct=summary.weighted_unserved_pct,
        energy_not_supplied_kwh=summary.energy_not_supplied_kwh,
        customer_minutes=summary.customer_minutes,
        operations=summary.operations,
        violations=sum(not each.inherited for each in summary.violations),
        normal_at_end=summary.normal_at_end,
        full_restoration_s=summary.full_restoration_s,
        **dict(summary.resilience),
        incident_restoration_s=tuple(each.restoration_s for each in incidents),
        incident_full_restoration_s=tuple(each.full_restoration_s for each in incidents),
        energy_served_by_islands_kwh=served_kwh,
    )


def shared_cells(job: "Job", trial: "Trial", outcome: "Outcome") -> dict[str, Any]:
    """The columns that both tables have."""
    never_restored_kw = None
    if outcome.summary is not None:
        lost_kw = outcome.summary.dark_at_end_kw - _normally_unserved_kw(job, trial)
        never_restored_kw = round(lost_kw, 6) if lost_kw > NOTHING_KW else 0.0
    return {
        "variant": job.variants[trial.variant].name,
        "faults": tuple(":".join(fault.element) for fault in trial.faults),
        "at_s": tuple(fault.at_s for fault in trial.faults),
        "fault_types": tuple(f"{f.type}:{f.phases}" for f in trial.faults if f.type),
        "failed": outcome.failure is not None,
        "failure": outcome.failure,
        "dark_at_end_kw": never_restored_kw,
        "cause": outcome.cause,
    }


def _normally_unserved_kw(job: "Job", trial: "Trial") -> float:
    topology, settings = job.case.topology, job.variants[trial.variant].settings
    return topology.supply(topology.normal).unserved_kw * settings.grid.load_scale


def header(columns: Sequence[str], *, marked: bool) -> bytes:
    """Excel takes a file for UTF-8 only if it is `marked` so."""
    return (",".join(columns) + "\n").encode("utf-8-sig" if marked else "utf-8")


def lines(rows: Sequence[TableRow], columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    cells = ([_cell(getattr(row, name)) for name in columns] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def read_rows(
    path: Path, of_type: type[TableRow], design: Design, rewriting: bool = False
) -> list[TableRow]:
    """The samples that every variant has run. What a kill has cut off is left out.

    Columns go by name. One that the table predates takes its default. An unknown one is skipped,
    but refused before `rewriting`, which would lose it.
    """
    data = path.read_bytes() if path.exists() else b""
    text = data[: data.rfind(b"\n") + 1].decode("utf-8-sig", errors="replace")
    adapter, reader = TypeAdapter(of_type), csv.reader(io.StringIO(text, newline=""))
    columns, variants = next(reader, column_names(of_type)), design.variants
    needed = (field.name for field in fields(of_type) if field.default is MISSING)
    if missing := [name for name in needed if name not in columns]:
        raise InputError(f"{path}: it lacks the columns {', '.join(missing)}")
    if rewriting and (unknown := [name for name in columns if name not in column_names(of_type)]):
        raise InputError(f"{path}: resuming would lose its unknown columns {', '.join(unknown)}")
    rows: list[TableRow] = []
    for i, cells in enumerate(reader):
        place = f"{path}, row {i + 2}"
        try:
            named = zip(columns, cells, strict=True)
            rows.append(adapter.validate_python({k: _value(k, cell) for k, cell in named if cell}))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{place}: {first['loc'][0]}: {first['msg']}") from None
        except ValueError:
            raise InputError(f"{place}: not a row of this table") from None
        if rows[i].variant != variants[i % len(variants)].name:
            raise InputError(f"{place}: out of order; the file was edited")
    return rows[: len(rows) - len(rows) % len(variants)]


def column_names(of_type: type[Any], case: Case | None = None) -> list[str]:
    """All of them, or those that this case has a use for."""
    unused = () if case is None or can_island(case) else _OF_ISLANDS
    return [field.name for field in fields(of_type) if field.name not in unused]


def _cell(value: object) -> str:
    if isinstance(value, tuple) and value and isinstance(value[0], str):
        value = shlex.join(value)
    elif isinstance(value, tuple):
        value = tuple(_NO_TIME if each is None else each for each in value)
    return csv_cell(value)


def _value(column: str, cell: str) -> object:
    if cell.startswith("'") and csv_cell(cell[1:]) == cell:
        cell = cell[1:]  # the guard against formulas
    if column in _BY_INCIDENT:
        return [None if word == _NO_TIME else word for word in cell.split()]
    if column not in _LISTS:
        return cell
    return shlex.split(cell) if "'" in cell else cell.split()
