"""The folder `out`: what in it may be replaced, and where the new output is written meanwhile.

A manifest lists each file that selfheal wrote, with its digest. Only those are ever replaced or
deleted. A folder without one, from format 1 or after a kill, goes by api/recognition.py.
"""

import hashlib
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from selfheal import folders
from selfheal.api import recognition
from selfheal.api.recognition import REPORT
from selfheal.errors import InputError, SelfhealError
from selfheal.formats import FORMAT
from selfheal.grid import Case
from selfheal.grid.case import TABLES
from selfheal.runner.folder import CASE, SUMMARY
from selfheal.scenario import Scenario

log = logging.getLogger(__name__)

MANIFEST = f"{folders.PRIVATE}.json"
UNFINISHED = "selfheal-unfinished"  # holds the new output for as long as the old is kept

# The names that each command writes or deletes, as patterns of paths from the folder.
_SHARED = r"case(/.+)?|summary\.json|report\.html"
_RUN = rf"{_SHARED}|scenario\.yaml|events\.jsonl|messages\.jsonl|faults\.csv"
_COMPARISON = r"comparisons\.csv|variants\.json"
CAMPAIGN_NAMES = (
    rf"{_SHARED}|campaign\.json|(runs|years|buses)\.csv"
    r"|(worst|failed)(/(run|year)-\d+(-variant-\d+)?\.yaml)?|failed/case(/.+)?"
)
SCORE_NAMES = rf"{_SHARED}|failed(/run-\d+\.yaml)?"
_STUDY_TABLES = (
    "front|switching-order",
    "contingencies|reasons|reinforce",
    "switches|curve|bus-gains",
    "findings|zones|zone-faults|devices|states",
)
STUDY_NAMES = rf"{_SHARED}|({'|'.join(_STUDY_TABLES)})\.csv"
_ANY_NAME = re.compile(
    rf"{_RUN}|{_COMPARISON}|{CAMPAIGN_NAMES}|{STUDY_NAMES}|variant-\d+(/({_RUN}))?"
)
_SUBFOLDER = re.compile(r"(failed/)?case|worst|failed|variant-\d+(/case)?")
_LITTER = re.compile(r"\..*|Thumbs\.db|desktop\.ini|~\$.*")  # of file managers and editors
_NOT_WRITTEN = re.compile(rf"report\.html$|case/(?!({'|'.join(TABLES)})\.csv$)")
_RESUMED = ("campaign.json", "runs.csv")  # which `resume` checks by its own rules

_FOREIGN, _EDITED = "selfheal did not write this as output", "it was edited after selfheal wrote it"


def run_names(variants: int) -> str:
    each = (rf"variant-{number}(/({_RUN}))?" for number in range(1, variants + 1))
    return "|".join([_RUN, _COMPARISON, *each])


def resumed_from(folder: Path) -> Path:
    """Where the campaign is that was last worked on."""
    folders.recover(folder)
    aside = folder / UNFINISHED
    return aside if all((aside / name).is_file() for name in _RESUMED) else folder


class Destination:
    """A folder that a command will write `names` into.

    `subject` is what will be saved there. An edited copy of that very scenario or case may be
    replaced, as the edits are then written again. `resumed` holds the campaign to go on with.
    """

    def __init__(
        self,
        folder: Path,
        names: str,
        subject: Scenario | Case | None = None,
        resumed: Path | None = None,
    ) -> None:
        self.folder, self._aside = folder, folder / UNFINISHED
        self._names, self._subject, self._resumed = re.compile(names), subject, resumed
        self._digests: dict[tuple[Path, int, int], str] = {}

    def check(self, force: bool) -> None:
        """Names all that is in the way, before any work is done."""
        folders.require_empty(self.folder, force)
        if self.folder.is_dir():
            with folders.locked(self.folder):
                self._survey()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Gives the folder to write into. Earlier output stays until the block has ended well."""
        folder, is_new = self.folder, not self.folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with folders.locked(folder):
                old, left_aside = self._survey()
                goes_on = self._resumed == folder and SUMMARY not in old
                if goes_on or not (old or left_aside):
                    with self._filling(folder, old):
                        yield folder
                else:
                    with self._replacing(left_aside):
                        yield self._aside
        finally:
            if is_new:
                with suppress(OSError):
                    folder.rmdir()  # if nothing came to be written

    @contextmanager
    def _replacing(self, left_aside: list[str]) -> Iterator[None]:
        folder, aside = self.folder, self._aside
        aside.mkdir(exist_ok=True)
        try:
            with self._filling(aside, left_aside):
                yield
            old = self._output_in(folder)  # afresh: the work may have taken hours
            old += [MANIFEST] if (folder / MANIFEST).exists() else []
            # With no summary nothing reads a folder as finished, so it goes first and comes last.
            new = sorted([*self._written_in(aside), MANIFEST], key=SUMMARY.__eq__)
            folders.swap(folder, sorted(old, key=SUMMARY.__ne__), UNFINISHED, new)
        except BaseException:
            if aside.is_dir() and self._written_in(aside):
                log.warning("the earlier output in %s is kept; the new is in %s", folder, aside)
            raise
        finally:
            with suppress(OSError):
                aside.rmdir()

    @contextmanager
    def _filling(self, folder: Path, stale: list[str]) -> Iterator[None]:
        if folder == self._resumed:
            stale = [name for name in stale if name not in _RESUMED and not _is_in_case(name)]
        folders.remove(folder, [*stale, MANIFEST])
        try:
            yield
        except BaseException:
            with suppress(OSError, SelfhealError):  # a full disk must not hide the first error
                self._write_manifest(folder)
            raise
        self._write_manifest(folder)

    def _survey(self) -> tuple[list[str], list[str]]:
        """Our files in the folder, and those that an earlier failure has left aside."""
        problems: list[str] = []
        old, left_aside = [], []
        with InputError.collected(problems):
            old = self._output_in(self.folder)
        with InputError.collected(problems):
            if self._aside.is_symlink() or self._aside.is_file():
                raise InputError(_in_the_way(self._aside, _FOREIGN))
            if self._aside.is_dir():
                left_aside = self._output_in(self._aside)
        if problems:
            raise InputError(*problems)
        return old, left_aside

    def _output_in(self, folder: Path) -> list[str]:
        """The files that may go. Raises InputError if any other would have to."""
        folders.recover(folder / CASE)
        manifest, ours, problems = _read_manifest(folder), [], []
        saved = recognition.SavedFiles(folder, self._subject)
        for name in _entries(folder):
            path, cause = folder / name, None
            if path.is_symlink():
                cause = "it is a link, which selfheal did not make"
            elif not path.is_file() or _SUBFOLDER.fullmatch(name):
                cause = _FOREIGN
            elif folder == self._resumed and name in _RESUMED:
                pass
            elif manifest is None or (path.name == REPORT and name not in manifest):
                cause = None if saved.is_output(name) else _FOREIGN
            elif manifest.get(name) != self._digest(path):
                cause = _EDITED if name in manifest else _FOREIGN
                if (name in manifest or _is_in_case(name)) and saved.is_written_again(name):
                    cause = None
            if cause is None:
                ours.append(name)
            elif cause == _EDITED or self._names.fullmatch(name.lower()):
                problems.append(_in_the_way(path, cause))
        if problems:
            raise InputError(*problems)
        return ours

    def _written_in(self, folder: Path) -> list[str]:
        """Its names were free at the start. It writes no page, and in a case only tables."""
        names = filter(self._names.fullmatch, _entries(folder))
        return [name for name in names if not _NOT_WRITTEN.search(name)]

    def _write_manifest(self, folder: Path) -> None:
        if names := self._written_in(folder):
            _save_manifest(folder, ((name, self._digest(folder / name)) for name in names))

    def _digest(self, path: Path) -> str:
        key = (path, (status := path.stat()).st_size, status.st_mtime_ns)
        if key not in self._digests or status.st_size < 2**20:  # only a long log is costly
            self._digests[key] = _digest(path)
        return self._digests[key]


@contextmanager
def writing_to(destination: Destination | None) -> Iterator[Path | None]:
    if destination is None:
        yield None
    else:
        with destination.writing() as folder:
            yield folder


def require_own_report(folder: Path) -> None:
    path, listed = folder / REPORT, (_read_manifest(folder) or {}).get(REPORT)
    if not os.path.lexists(path):
        return
    if path.is_symlink() or not path.is_file() or not recognition.is_report(path):
        raise InputError(f"{path}: {_FOREIGN}; move or rename it")
    if listed not in (None, _digest(path)):
        raise InputError(f"{path}: {_EDITED}; move or rename it")


def save_report(folder: Path, page: str) -> Path:
    path, manifest = folder / REPORT, _read_manifest(folder)
    with folders.drafted(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace", newline="\n")
        require_own_report(folder)
        if manifest and manifest.pop(REPORT, None):
            _save_manifest(folder, manifest.items())  # a kill must not leave the old digest
    if manifest:
        _save_manifest(folder, [*manifest.items(), (REPORT, _digest(path))])
    return path


def _entries(folder: Path, prefix: str = "") -> Iterator[str]:
    """All that has the name of some command's output, but for our subfolders themselves."""
    for path in sorted((folder / prefix).iterdir()):
        name = prefix + path.name
        # Where letter case does not count, Report.html is in the way of report.html.
        lower = folder / name.lower()
        is_alias = _ANY_NAME.fullmatch(name.lower()) and lower.exists() and path.exists()
        is_alias = is_alias and lower.samefile(path)
        if _LITTER.fullmatch(path.name) or not (_ANY_NAME.fullmatch(name) or is_alias):
            continue
        if _SUBFOLDER.fullmatch(name.lower()) and path.is_dir() and not path.is_symlink():
            yield from _entries(folder, f"{name}/")
        else:
            yield name


def _is_in_case(name: str) -> bool:
    return name.startswith(f"{CASE}/")


def _in_the_way(path: Path, cause: str) -> str:
    return f"{path}: {cause}, so it is not replaced; move it, or choose another `out`"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_manifest(folder: Path) -> dict[str, str] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])
    return None


def _save_manifest(folder: Path, digests: Iterable[tuple[str, str]]) -> None:
    text = json.dumps({"format": FORMAT, "sha256": dict(digests)}, indent=2)
    with folders.drafted(folder / MANIFEST) as draft:
        draft.write_text(text + "\n", encoding="utf-8", newline="\n")
