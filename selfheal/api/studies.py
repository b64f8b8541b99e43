"""The folder of a planning study: its summary, its CSV tables, its case and its page."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel, PrivateAttr, TypeAdapter

from selfheal.api.destination import STUDY_NAMES, Destination, save_report
from selfheal.api.recognition import study_in
from selfheal.errors import InputError
from selfheal.folders import drafted, recover
from selfheal.grid import Case, load_case, write_case
from selfheal.grid.writing import csv_cell, write_csv
from selfheal.runner.folder import CASE, SUMMARY, read_document

if TYPE_CHECKING:
    import pandas as pd

RESULT_CLASSES = {  # by the study, whose name is also that of its module here
    "plan": "PlanResult",
    "contingency": "ContingencyResult",
    "protection": "ProtectionResult",
    "place": "PlaceResult",
}


class StudyResult(BaseModel):
    """A result that can be saved as a folder, and shows its page in a notebook."""

    _grid: Case = PrivateAttr()  # the case that is saved with it

    def __eq__(self, other: object) -> bool:
        """By what it says, so that it equals what its JSON reads back as."""
        if not isinstance(other, StudyResult):
            return NotImplemented
        return self.model_dump() == other.model_dump()

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        """By the names of their files, which STUDY_NAMES lists. A named index is a column."""
        raise NotImplementedError

    def _page(self) -> str:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from selfheal.report.pages import framed

        return framed(self._page())


def study_destination(
    out: str | Path | None, force: bool, problems: list[str]
) -> Destination | None:
    """Adds to `problems` whatever is in the way, before any work is done."""
    if out is None:
        return None
    destination = Destination(Path(out), STUDY_NAMES)
    with InputError.collected(problems):
        destination.check(force)
    return destination


def save_study(result: StudyResult, destination: Destination | None) -> None:
    if destination is None:
        return
    with destination.writing() as folder:
        write_case(result._grid, folder / CASE)
        for name, table in result._tables().items():
            flat = table.reset_index(drop=not any(table.index.names))
            cells = flat.astype(object).where(flat.notna(), None).to_numpy().tolist()
            write_csv(folder / name, list(map(str, flat.columns)), cells, _cell)
        with drafted(folder / SUMMARY) as draft:
            draft.write_bytes(result.model_dump_json(indent=2).encode() + b"\n")
    save_report(destination.folder, result._page())


def _cell(value: object) -> str:
    """Names may hold spaces, so semicolons part those of a list."""
    if isinstance(value, dict):
        value = tuple(f"{name}={each:.6g}" for name, each in value.items())
    return csv_cell("; ".join(map(str, value)) if isinstance(value, tuple | list) else value)


def load_study(folder: str | Path) -> StudyResult:
    """The result that `plan`, `contingency`, `protection` or `place` has saved in its `out`."""
    folder = Path(folder)
    recover(folder)
    if (study := study_in(folder)) not in RESULT_CLASSES:
        raise InputError(
            f"{folder}: not a folder that plan, contingency, protection or place has saved"
        )
    of_type = getattr(import_module(f"selfheal.api.{study}"), RESULT_CLASSES[study])
    result: StudyResult = read_document(folder / SUMMARY, "study", TypeAdapter(of_type))
    result._grid = load_case(folder / CASE)
    return result
