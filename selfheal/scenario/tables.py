"""Puts the rows of a scenario's outage log and profile in place of their paths."""

from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import field_validator

from selfheal.caveats import warn
from selfheal.errors import InputError
from selfheal.grid import Case
from selfheal.grid.readers.sheets import label_key
from selfheal.scenario.assets import ElementFinder
from selfheal.scenario.datetimes import DAY, DateOrder, TimeAxis, time_axis
from selfheal.scenario.durations import UNIT_S
from selfheal.scenario.faults import OutageLog
from selfheal.scenario.outage_logs import LogReader
from selfheal.scenario.profile_tables import ProfileReader, listed_in_units, read_units
from selfheal.scenario.settings import Section
from selfheal.scenario.tree import Node
from selfheal.scenario.validation import validate


class TableOptions(Section):
    """How a scenario's tables are read."""

    date_order: DateOrder | None = None
    epoch: datetime | None = None
    duration_unit: Literal["s", "min", "h", "d"] | None = None
    skip_bad_rows: bool = False

    @field_validator("epoch", mode="before")
    @classmethod
    def _is_iso(cls, text: object) -> datetime | None:
        with suppress(ValueError):
            return None if text is None else datetime.fromisoformat(str(text))
        raise ValueError("write a date such as 2025-01-01 or 2025-01-01 06:00+01:00")


TABLE_KEYS = (*TableOptions.model_fields, "columns", "profile_columns", "profile_units")

_PROFILE_KEYS = ("date_order", "profile_columns", "profile_units")
_ASSET_KEYS = ("assets", "assetnames", "assettable", "assetmap", "names", "aliases", "lookup")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


class ScenarioTables(NamedTuple):
    tree: Node
    epoch: datetime | None
    log: OutageLog | None  # its rows point to the faults of the tree


def with_tables(
    root: Node,
    folder_of: Callable[[Node], Path],
    case: Case | None,
    problems: list[str],
    keys: Collection[str] = ("faults", "profile"),
) -> ScenarioTables:
    """The tree with rows in place of the path under each of `keys`, and without `TABLE_KEYS`.

    `folder_of` tells where a path starts. The times of both tables go on one axis of seconds.
    """
    given = {k: node for k, node in root.entries().items() if k in TableOptions.model_fields}
    options = validate(TableOptions, Node(given, root.place), problems) or TableOptions()
    units = read_units(root.get("profile_units"), problems)
    paths = {k: node for k in keys if (node := root.get(k)) and isinstance(node.value, str)}
    log = profile = axis = outages = None
    if "faults" in keys:
        root, assets = _without_assets(root, problems)
    _warn_of_idle_keys(root, paths)
    if node := paths.get("faults"):
        with InputError.collected(problems):
            unit_s = UNIT_S.get(options.duration_unit or "", 0)
            path, has_phases = folder_of(node) / str(node.value), bool(case and case.is_three_phase)
            log = LogReader(path, root.get("columns"), unit_s, has_phases)
    if node := paths.get("profile"):
        with InputError.collected(problems):
            path = folder_of(node) / str(node.value)
            profile = ProfileReader(path, root.get("profile_columns"), units)
    elif (node := root.get("profile")) and (units or not root.get("format")):  # else it was saved
        with InputError.collected(problems):
            root = root.with_entry("profile", listed_in_units(node, units, case))
    with InputError.collected(problems):
        starts = [list(table.starts.values()) for table in (log, profile) if table]
        ends = [end for end in log.ends.values() if end.days] if log else []
        axis = time_axis(starts, ends, options.date_order, options.epoch)
    for key, node in paths.items():
        root = root.with_entry(key, Node([], node.place))
    if log:
        finder = None
        with InputError.collected(problems):
            finder = _finder(case, assets, folder_of, log) if case else None
        faults, outages = log.read(axis, finder, options.skip_bad_rows, problems)
        root = root.with_entry("faults", Node(faults if finder and axis else [], log.place))
    if profile:
        root = root.with_entry("profile", Node(profile.read(axis, case, problems), profile.place))
    if log and profile and axis:
        _warn_of_a_days_profile(log, profile, axis)
    read = TABLE_KEYS if "faults" in keys else _PROFILE_KEYS
    return ScenarioTables(root.without(*read), axis and axis.epoch, outages)


def _without_assets(root: Node, problems: list[str]) -> tuple[Node, Node | None]:
    """Takes out the table of assets: `columns.assets`, or a key that plainly means the same."""
    columns = root.get("columns") or Node(None, root.place)
    inner = [
        key
        for key, node in columns.entries().items()
        if label_key(key) in _ASSET_KEYS or str(node.value).lower().endswith(_TABLE_SUFFIXES)
    ]
    outer = [key for key in root.entries() if label_key(key) in _ASSET_KEYS[:4]]
    found = [columns.entries()[key] for key in inner] + [root.entries()[key] for key in outer]
    found = [node for node in found if node.value is not None]
    if len(found) > 1:
        problems.append(f"{found[1].place}: a second table of assets (also {found[0].place})")
    if inner:
        root = root.with_entry("columns", columns.without(*inner))
    return root.without(*outer), found[0] if found else None


def _finder(
    case: Case, assets: Node | None, folder_of: Callable[[Node], Path], log: LogReader
) -> ElementFinder:
    finder = ElementFinder(case.topology)
    if assets:
        finder.add_assets(assets, folder_of(assets), log.names())
    return finder


def _warn_of_idle_keys(root: Node, tables: Collection[str]) -> None:
    for key, table in {
        "columns": "faults",
        "duration_unit": "faults",
        "profile_columns": "profile",
    }.items():
        if (node := root.get(key)) and node.value and table not in tables:
            warn("%s: %s has no effect, as no table of %s is read", node.place, key, table)


def _warn_of_a_days_profile(log: LogReader, profile: ProfileReader, axis: TimeAxis) -> None:
    """A profile does not repeat, so one day's would leave a year at its last hour's load."""
    last_s = max((axis.seconds(step.when) for step in profile.starts.values()), default=0)
    later = sum(axis.seconds(s.when) > last_s + DAY.total_seconds() for s in log.starts.values())
    if later and len(profile.starts) > 1:
        warn(
            "%s: a profile does not repeat, so its last step holds for the %d of the log's faults "
            "that come more than a day after it",
            *(profile.place, later),
        )
