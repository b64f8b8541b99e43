"""Tells selfheal's output by its content, in a folder that has no manifest.

No file counts by its looks alone: a scenario needs its log beside it, and a case its scenario or
campaign, since `convert` writes the very same tables for the user to keep.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from selfheal.caveats import gathered
from selfheal.errors import InputError
from selfheal.grid import Case, load_case
from selfheal.grid.writing import is_plain_table
from selfheal.runner.folder import CASE, EVENTS, MESSAGES, SCENARIO, SUMMARY
from selfheal.scenario import Scenario, load_scenario

REPORT = "report.html"

_DESIGN = "campaign.json"
# How each file starts. A kill may have left a log empty.
_OF_A_RUN = {
    EVENTS: r'\{"t_s":[\d.]+,"event":"start",|\Z',
    MESSAGES: r'\{"observation":\{"run":|\Z',
    "faults.csv": r"(?s:.*),full_restoration_s,.*,skipped\n",
    "comparisons.csv": r"variant,.*,period_first_day,",
    "variants.json": r'\{\n  "format": \d+,\n  "names": \[',
}
_OF_A_CAMPAIGN = {
    _DESIGN: r'\{\n  "format": \d+,\n  "version": .*\n  "case": .*\n  "case_digest": ',
    "runs.csv": r"run,variant,faults,at_s,failed,",
    "years.csv": r"year,variant,faults,at_s,per_year,",
    "buses.csv": r"bus,customers,saifi,saifi_low,",
}
_REPORT = r'<!doctype html>\n(?s:.*?) · selfheal</title>\n<link rel="icon" href="data:,">\n'
_SCENARIO = r"format: \d+\nname: .*\n(  .*\n)*case: (\.\./)?case\nseed: \d+\n"
_EXPORTED = r"# (Run|Year) \d+ of a campaign with seed .*\n# selfheal run .*\n"
_QUOTED = r"""'[^']*'|"(\\.|[^"\\])*\""""


class SavedFiles:
    """The files of one folder. `subject` is the scenario or case that is about to be saved."""

    def __init__(self, folder: Path, subject: Scenario | Case | None = None) -> None:
        self._folder, self._subject = folder, subject

    def is_output(self, name: str) -> bool:
        path, (first, _, rest) = self._folder / name, name.partition("/")
        if first.startswith("variant-"):
            return bool(rest) and self._has_log and SavedFiles(self._folder / first).is_output(rest)
        if name == REPORT:
            return is_report(path)
        if name == SCENARIO:
            return self._has_run
        if name in _OF_A_RUN:
            return self._has_log and _starts(path, _OF_A_RUN[name])
        if name in _OF_A_CAMPAIGN:
            is_ours = self._has_campaign and _starts(path, _OF_A_CAMPAIGN[name])
            return is_ours and _has_only_our_columns(path)
        if not (self._has_log or self._has_campaign):
            return False
        if name == SUMMARY:
            start = r'\{\n  "(format|variant|saifi)": '
            return _starts(path, start) and b'\n  "wall_s": ' in path.read_bytes()
        if first == CASE:
            return is_plain_table(path) and (self._is_case_unedited or self.is_written_again(name))
        text = _text(path)
        heading = re.match(_EXPORTED, text)
        return heading is not None and _is_bare_scenario(text[heading.end() :])

    def is_written_again(self, name: str) -> bool:
        """Whether a file holds nothing but the subject, so that saving that loses no edit."""
        path, subject = self._folder / name, self._subject
        if name.startswith(f"{CASE}/"):
            case = subject.case if isinstance(subject, Scenario) else subject
            return case is not None and is_plain_table(path) and self._case == case
        if name != SCENARIO or not isinstance(subject, Scenario):
            return False
        with _quietly():
            return _is_bare_scenario(_text(path)) and load_scenario(path) == subject
        return False

    @cached_property
    def _has_log(self) -> bool:
        logs = (self._folder / name for name in (EVENTS, MESSAGES))
        is_logged = any(_starts(path, _OF_A_RUN[path.name]) for path in logs)
        return is_logged and (self._folder / SCENARIO).is_file()

    @cached_property
    def _has_run(self) -> bool:
        return self._has_log and _is_bare_scenario(_text(self._folder / SCENARIO))

    @cached_property
    def _has_campaign(self) -> bool:
        return _starts(self._folder / _DESIGN, _OF_A_CAMPAIGN[_DESIGN])

    @cached_property
    def _case(self) -> Case | None:
        with _quietly():
            return load_case(self._folder / CASE)
        return None

    @cached_property
    def _is_case_unedited(self) -> bool:
        """By a campaign's digest of it, or by the copy that a run's controller was sent."""
        if (case := self._case) is None or not (self._folder / CASE / "case_info.csv").is_file():
            return False
        with suppress(OSError, ValueError, KeyError, TypeError):
            if self._has_campaign:
                from selfheal.campaign.variants import case_digest

                design = json.loads((self._folder / _DESIGN).read_bytes())
                if (is_same := design["case_digest"] == case_digest(case)) or not self._has_log:
                    return bool(is_same)
            with (self._folder / MESSAGES).open("rb") as file:
                return _is_same_grid(json.loads(file.readline())["observation"]["grid"], case)
        return True  # there is nothing to tell by


def is_report(path: Path) -> bool:
    return _starts(path, _REPORT)


def _is_same_grid(sent: dict[str, Any], case: Case) -> bool:
    for table in ("buses", "branches", "generators"):
        rows = [row.model_dump(mode="json", by_alias=True) for row in getattr(case, table)]
        if len(rows) != len(sent[table]) or any(
            row | then != row for row, then in zip(rows, sent[table], strict=True)
        ):
            return False
    return True


def _is_bare_scenario(text: str) -> bool:
    """Laid out as we save one, with every section, and with no comment or description."""
    settings = re.sub(_QUOTED, "", text.partition("\nlog: ")[0])
    notes = re.search(r"(?m)(^|\s)#|^description:|^(faults|profile): *[^\s\[]", settings)
    is_full = all(f"\n{key}:" in settings for key in ("grid", "scada", "cold_load", "profile"))
    return bool(re.match(_SCENARIO, text)) and is_full and not notes and "\n#" not in text


def _has_only_our_columns(path: Path) -> bool:
    from selfheal.campaign.run_table import RunRow, YearRow, column_names

    row = {"runs.csv": RunRow, "years.csv": YearRow}.get(path.name)
    headings = _text(path, 2**16).partition("\n")[0].split(",")
    return row is None or set(headings) <= set(column_names(row))


@contextmanager
def _quietly() -> Iterator[None]:
    """Neither the warnings nor the errors of earlier output are about this command's input."""
    with gathered() as caveats:
        with suppress(InputError):
            yield
        caveats.logged.update(caveats.texts)


def _starts(path: Path, pattern: str) -> bool:
    return path.is_file() and re.match(pattern, _text(path, 2**16)) is not None


def _text(path: Path, most: int = -1) -> str:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(most)


def is_score(folder: Path) -> bool:
    path = folder / SUMMARY
    return path.is_file() and _starts(path, r'\{\s*"format": \d+,\s*"controller": .*\s*"suite": ')


def study_in(folder: Path) -> str | None:
    """The name of the planning study whose summary a folder holds."""
    path = folder / SUMMARY
    found = path.is_file() and re.search(r'(?m)^  "study": "(\w+)",?$', _text(path))
    return found[1] if found else None
