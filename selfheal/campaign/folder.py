"""A campaign's folder. It holds all that is needed to read it, wherever it is moved."""

import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter

from selfheal.campaign import run_table
from selfheal.campaign.design import AnyDesign, Design, ReliabilityDesign, StressDesign
from selfheal.campaign.reliability.indices import ReliabilitySummary
from selfheal.campaign.run_table import RunRow, TableRow, YearRow
from selfheal.campaign.stress.summary import CampaignSummary, summarise
from selfheal.errors import InputError
from selfheal.folders import drafted, has_files, patiently, recover
from selfheal.grid import Case, load_case, write_case
from selfheal.runner.folder import read_document
from selfheal.scenario import Settings

log = logging.getLogger(__name__)

DESIGN, SUMMARY, CASE = "campaign.json", "summary.json", "case"
RUNS, YEARS, BUSES = "runs.csv", "years.csv", "buses.csv"
EARLIER_RUNS = "runs-earlier.csv"
WORST, FAILED = "worst", "failed"

# A bundled agent's digest in an earlier release, and today's, where its answers are the same.
# A corrected answer may differ if resuming simulates that release's runs again, as for format 1.
SAME_AGENT = {
    "bd8cfaea119295aa": "d16ae84204ea7c6a",  # rule_based
    "05a35842640adba2": "f5da541049e7b79e",  # after_repair
    "e676cebf36569d9e": "348a386e447288bd",  # optimising
}


@dataclass(frozen=True, repr=False)
class StressCampaign:
    case: Case
    design: StressDesign
    rows: tuple[RunRow, ...]  # by run, and within a run by variant
    summary: CampaignSummary


@dataclass(frozen=True, repr=False)
class ReliabilityStudy:
    case: Case  # with the rates and customers that were supplied as defaults
    design: ReliabilityDesign
    rows: tuple[YearRow, ...]  # by year, and within a year by variant
    summary: ReliabilitySummary


def read_campaign(folder: Path) -> StressCampaign | ReliabilityStudy:
    """What `stress` or `reliability` saved. Of an unfinished `stress`, the runs so far."""
    design = _read_design(folder)
    case, finished = load_case(folder / CASE), (folder / SUMMARY).is_file()
    if isinstance(design, ReliabilityDesign):
        if not finished:
            raise InputError(f"{folder}: it has no {SUMMARY}, as the campaign was cut short")
        years = run_table.read_rows(folder / YEARS, YearRow, design)
        indices = read_document(folder / SUMMARY, "reliability", TypeAdapter(ReliabilitySummary))
        return ReliabilityStudy(case, design, tuple(years), indices)
    rows = _read_runs(folder, design)
    if design.sampling.window_s and any(row.is_outdated for row in rows):
        log.warning(
            "%s: its incidents were counted by an earlier rule, from a fault to the next repair, "
            "so its restoration times hold the gaps between faults; `resume=True` corrects them",
            folder,
        )
    if not finished:
        return StressCampaign(case, design, tuple(rows), summarise(design, rows))
    summary = read_document(folder / SUMMARY, "stress", TypeAdapter(CampaignSummary))
    return StressCampaign(case, design, tuple(rows), summary)


def is_begun(folder: Path) -> bool:
    # Format 1 left campaign.json.part if it was killed at its very start.
    return has_files(folder) and [p.name for p in folder.glob("[!.]*")] != [f"{DESIGN}.part"]


def saved_settings(folder: Path) -> Settings | None:
    """Those of the baseline of the campaign in a folder, if one is begun there."""
    return _read_design(folder).variants[0].settings if is_begun(folder) else None


def keep_earlier_runs(folder: Path) -> None:
    _write_whole(folder / EARLIER_RUNS, (folder / RUNS).read_bytes())


def rows_to_resume(folder: Path, design: StressDesign) -> list[RunRow]:
    """The finished runs of a folder that was made for this very design, by any release."""
    if not is_begun(folder):
        return []
    earlier = _read_design(folder)
    if not isinstance(earlier, StressDesign):
        raise InputError(f"`resume`: {folder} holds a reliability study")
    # A release that changes a rule makes it a setting (formats.py), and settings are compared.
    skipped = {"format", "version", "sweep"}  # a sweep is compared as its variants
    then, now = (each.model_dump(mode="json", exclude=skipped) for each in (earlier, design))
    if changes := dict.fromkeys(_changes("", then, now)):
        raise InputError(*(f"`resume`: {folder} was made with {change}" for change in changes))
    rows, copy = _read_runs(folder, design, rewriting=True), folder / EARLIER_RUNS
    is_needed = any(row.is_outdated for row in rows) and os.path.lexists(copy)
    if is_needed and not (copy.is_file() and copy.read_bytes() == (folder / RUNS).read_bytes()):
        raise InputError(f"{copy}: it is in the way of the copy of {RUNS}; move or rename it")
    return rows


@contextmanager
def recording(
    folder: Path | None,
    case: Case,
    design: Design,
    of_type: type[TableRow],
    kept: Sequence[TableRow] = (),
) -> Iterator[Callable[[Sequence[TableRow]], None]]:
    """Lays out the folder with the rows that are `kept`, and gives the way to add more."""
    if folder is None:
        yield lambda rows: None
        return
    table = folder / (RUNS if of_type is RunRow else YEARS)
    if not (folder / DESIGN).exists():
        save_json(design, folder / DESIGN)  # first of all, so that `resume` knows the folder
    names = [*case.topology.bus_index, *case.topology.branch_index]
    names += [variant.name for variant in design.variants]
    columns = run_table.column_names(of_type, case)
    start = run_table.header(columns, marked=not all(map(str.isascii, names)))
    start += run_table.lines(kept, columns)
    if not (table.exists() and table.read_bytes().startswith(start)):
        _write_whole(table, start)  # a new table, or one with other columns than today's
    save_json(design, folder / DESIGN)
    write_case(case, folder / CASE)
    with patiently(table, lambda: table.open("ab")) as file:
        file.truncate(len(start))  # drops only a sample that was cut off

        def record(rows: Sequence[TableRow]) -> None:
            file.write(run_table.lines(rows, columns))
            file.flush()

        yield record


def save_json(document: BaseModel, path: Path) -> None:
    _write_whole(path, (document.model_dump_json(indent=2) + "\n").encode())


def _write_whole(path: Path, content: bytes) -> None:
    with drafted(path) as draft:
        draft.write_bytes(content)


def _read_design(folder: Path) -> StressDesign | ReliabilityDesign:
    recover(folder)
    if not (folder / DESIGN).is_file():
        raise InputError(f"{folder}: not the folder of a campaign: it has no {DESIGN}")
    adapter: TypeAdapter[AnyDesign] = TypeAdapter(AnyDesign)
    return read_document(folder / DESIGN, "design", adapter)


def _read_runs(folder: Path, design: StressDesign, rewriting: bool = False) -> list[RunRow]:
    rows = run_table.read_rows(folder / RUNS, RunRow, design, rewriting)
    for i, row in enumerate(rows):
        if not row.run == i // len(design.variants) < design.sampling.runs:
            raise InputError(f"{folder / RUNS}, row {i + 2}: out of order; the file was edited")
    return rows


def changed_settings(then: Settings, now: Settings) -> list[str]:
    return list(_changes("", then.model_dump(mode="json"), now.model_dump(mode="json")))


def _changes(key: str, then: Any, now: Any) -> Iterator[str]:
    """How two designs differ, by the dotted keys that the user knows."""
    if then == now or (key == "controller_digest" and SAME_AGENT.get(then) == now):
        return
    if isinstance(then, dict) and isinstance(now, dict):
        for name in then:
            inner = key if name in ("settings", "sampling") else f"{key}.{name}"
            yield from _changes(inner.lstrip("."), then[name], now.get(name))
    elif key == "variants":
        names = [[variant["name"] for variant in variants] for variants in (then, now)]
        if names[0] != names[1]:
            yield f"the variants {', '.join(names[0])}, not {', '.join(names[1])}"
        else:
            for pair in zip(then, now, strict=True):
                yield from _changes("", *pair)
    elif key.endswith("_digest"):
        yield f"another {key.removesuffix('_digest')}, or it has been edited since"
    else:
        yield f"{key} = {json.dumps(then)}, not {json.dumps(now)}"
