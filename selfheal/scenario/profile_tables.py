"""A profile in a table, and a profile's units: its times become seconds, and its values factors."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import isfinite
from pathlib import Path
from statistics import median

from selfheal.caveats import warn
from selfheal.errors import InputError
from selfheal.grid import Case
from selfheal.grid.readers.cells import NumberReader, RowParser, means_no_value
from selfheal.grid.readers.sheets import Unreadable, label_key
from selfheal.scenario.columns import START, START_NAMES, Vocabulary, find_columns, read_times
from selfheal.scenario.datetimes import ClockTime, TimeAxis
from selfheal.scenario.durations import UNIT_S, unit_in
from selfheal.scenario.settings import CENTURY_S, ProfileStep
from selfheal.scenario.tree import Node, node_of

FACTORS = ("load", "generation")
LARGEST_FACTOR = (
    5  # no grid carries five times its load: values that are mostly above are not factors
)

_KW = {"w": 0.001, "kw": 1.0, "mw": 1000.0}
_UNIT = "(?:in)?(?:[km]?w|pu|factor|percent|pct)?"

PROFILE = Vocabulary(
    sheet="profile",
    key="profile_columns",
    names=START_NAMES | {"load": "", "generation": ""},
    patterns={
        "time": "(?:time|t)(?:in)?(?:ms|sec|seconds|min|minutes|h|hr|hours|d|days)|hours?|minutes?",
        "load": f"(?:load|demand){_UNIT}",
        "generation": f"(?:generation|gen|sgen){_UNIT}",
    },
    needed={"start": START, "load": FACTORS},
)


def read_units(node: Node | None, problems: list[str]) -> dict[str, str]:
    """What `profile_units` states for time, load and generation."""
    units = {}
    if node and not isinstance(node.value, dict | None):
        problems.append(f"{node.place}: profile_units must be a mapping, as in {{load: kW}}")
    for key, entry in node.entries().items() if node else ():
        unit, subject = str(entry.value).casefold(), f"{entry.place}: profile_units.{key}"
        if key not in ("time", *FACTORS):
            problems.append(f"{subject} is none of time, load and generation")
        elif key == "time" and unit not in UNIT_S:
            problems.append(f"{subject} must be ms, s, min, h or d, not '{entry.value}'")
        elif key != "time" and not (
            unit in (*_KW, "factor", "pu", "percent", "%", "peak") or _base(unit)
        ):
            problems.append(
                f"{subject} must be factor, percent, W, kW, MW, peak, or the value that stands "
                f"for a factor of 1, not '{entry.value}'"
            )
        else:
            units[key] = unit
    return units


class ProfileReader:
    """Reads a table in two steps, since its times share an axis with those of the outage log."""

    def __init__(self, path: Path, mapping: Node | None, units: Mapping[str, str]) -> None:
        columns = find_columns(path, PROFILE, mapping)
        columns.drop_rivals_of(*START)
        columns.warn_of_unused({name: (name,) for name in (*FACTORS, "date")})
        self._table = table = columns.typed.select(columns.positions)
        self.place = table.place
        if not table.rows and not table.problems:
            warn("%s: the table has no rows", table.place)
        self._units = {c: u for c in FACTORS if (u := self._unit_of(c))} | dict(units)
        self._time = next(column for column in START if column in table.headings)
        stated_s = UNIT_S.get(units.get("time", ""), 0)
        # A heading such as `Hour` may stand over clock times too, which are read as such.
        self._unit_s = stated_s or unit_in(table.headings[self._time])
        numbers = NumberReader(table, [c for c in table.columns if c != "date"])
        self.starts, self._causes = read_times(table, START, numbers, self._unit_s)
        # A blank among the factors may mean "as before" just as well as 1, so it is refused.
        for column in FACTORS:
            gaps = [row for row in table.rows.values() if means_no_value(row.get(column, "-"))]
            for row in gaps if len(gaps) < len(table.rows) else ():
                row[column] = Unreadable("there is no value here, but other rows have one")

    def _unit_of(self, column: str) -> str | None:
        """The unit that a column's heading states, or that every cell does, as in 55 %."""
        heading = self._table.headings.get(column, "")
        rows = [row for row in self._table.rows.values() if column in row]
        if rows and all(str(row[column]).rstrip().endswith("%") for row in rows):
            for row in rows:
                row[column] = row[column].rstrip().removesuffix("%")
            return "percent"
        if "%" in heading or label_key(heading).endswith(("percent", "pct")):
            return "percent"
        found = re.search(r"[km]w$", label_key(heading)) or re.search(
            r"(?<![a-z])w\W*$", heading.casefold()
        )
        return label_key(found[0]) if found else None

    def read(self, axis: TimeAxis | None, case: Case | None, problems: list[str]) -> list[Node]:
        table, steps = self._table, {}
        parser, heading = RowParser(table, ProfileStep, {}), table.headings[self._time]
        problems += table.problems
        for number, (place, cells) in enumerate(table.rows.items()):
            _, step, wrong = parser.parse(cells | {"at_s": 0})
            causes = [*filter(None, [self._causes.get(place)]), *wrong.values()]
            if start := self.starts.get(place):
                step["at_s"] = axis.seconds(start.when) if axis else number
                if step["at_s"] < 0:
                    causes.append(f"{heading} {start.shown} is before second 0")
                elif step["at_s"] > CENTURY_S:
                    causes.append(f"{heading} {start.shown} is over a century; {_TIME_HINT}")
            problems += [f"{place}: {cause}" for cause in causes]
            if not causes:
                steps[place] = step
        if (
            "time" not in self._units
            and self._unit_s in (0, 1)
            and not any(isinstance(s.when, ClockTime) for s in self.starts.values())
        ):
            times = [step["at_s"] for step in steps.values()]
            _warn_of_times(table.place, heading, times, in_seconds=self._unit_s == 1)
        with InputError.collected(problems):
            _to_factors(table.place, table.headings, list(steps.values()), self._units, case)
        return [node_of(step, place) for place, step in steps.items()]


def listed_in_units(profile: Node, units: Mapping[str, str], case: Case | None) -> Node:
    """A profile that the scenario lists step by step, in seconds and factors."""
    try:
        steps = [{k: float(str(n.value)) for k, n in s.entries().items()} for s in profile.items()]
        times = [step["at_s"] for step in steps]
    except (ValueError, KeyError):
        return profile  # validation says what is wrong with it
    if "time" not in units:
        _warn_of_times(profile.place, "at_s", times, in_seconds=True)
    _to_factors(profile.place, {}, steps, units, case, refuse=False)
    if not units:
        return profile
    for step in steps:
        step["at_s"] *= UNIT_S[units.get("time", "s")]
    pairs = zip(steps, profile.items(), strict=True)
    return Node([node_of(step, item.place) for step, item in pairs], profile.place)


_TIME_HINT = (
    "state the unit of the profile's times, as in `profile_units: {time: h}` (ms, s, min, h or d)"
)


def _warn_of_times(place: str, heading: str, times: Sequence[float], in_seconds: bool) -> None:
    """Points out numbers that are more likely hours, minutes or dates than seconds."""
    if len(times) < 2:
        return
    first, last = min(times), max(times)
    step = median(later - earlier for earlier, later in pairwise(sorted(times)))
    hours = (last <= 24 and len(times) > (3 if in_seconds else 1)) or (
        step <= 1 and len(times) > 20
    )
    minutes = step <= 60 and 1380 <= last <= 1440
    if hours or minutes or (not in_seconds and (step <= 60 or last <= 1440)):
        warn(
            "%s: the profile's '%s' is read as seconds, so its %d steps are over in %g s; %s",
            *(place, heading, len(times), last - first, _TIME_HINT),
        )
    elif first > 1e9:
        warn(
            "%s: the profile's '%s' starts at %.12g s, %.0f years after second 0; if that is Unix "
            "time, the faults must be in it too",
            *(place, heading, first, first / 31_557_600),
        )


def _to_factors(
    place: str,
    headings: Mapping[str, str],
    steps: list[dict[str, float]],
    units: Mapping[str, str],
    case: Case | None,
    refuse: bool = True,
) -> None:
    """Divides each column by the value that stands for 1, or says that it seems to need that."""
    problems: list[str] = []
    for column in FACTORS:
        values = [step[column] for step in steps if step.get(column)]
        if not values:
            continue
        subject = f"{place}: the profile's '{headings.get(column, column)}'"
        if unit := units.get(column):
            with InputError.collected(problems):
                base = _base_of(unit, column, max(values), case, subject)
                for step in steps:
                    step |= {column: step[column] / base} if column in step else {}
            continue
        doubt = (
            f"{subject} runs from {min(values):g} to {max(values):g}, but is read as factors "
            f"on the case's {column}, where 1 is as in the case. State its unit or scale, "
            f"as in `profile_units: {{{column}: kW}}` (or MW, percent, peak, factor, or the "
            "value that stands for 1)"
        )
        if refuse and median(values) > LARGEST_FACTOR:
            problems.append(doubt)
        elif not 0.01 < max(values) <= LARGEST_FACTOR or min(values) > 2:
            warn("%s", doubt)
    if problems:
        raise InputError(*problems)


def _base_of(unit: str, column: str, peak: float, case: Case | None, subject: str) -> float:
    """The value, in `unit`, that stands for a factor of 1."""
    if unit not in _KW:
        return _base(unit) or {"percent": 100, "%": 100, "peak": peak}.get(unit, 1)
    remedy = f"give the value that stands for 1, as in `profile_units: {{{column}: {peak:g}}}`"
    if case is None:
        raise InputError(f"{subject} is a power, and the case is not known here; {remedy}")
    rows = case.buses if column == "load" else case.generators
    total_kw = sum(row.p_kw for row in rows if row.p_kw > 0)
    if not total_kw:
        raise InputError(f"{subject} is a power, but {case.name} has no {column}; {remedy}")
    return total_kw / _KW[unit]


def _base(text: str) -> float | None:
    try:
        return float(text) if isfinite(float(text)) and float(text) > 0 else None
    except ValueError:
        return None
