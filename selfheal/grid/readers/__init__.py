"""One reader per file format."""

from pathlib import Path
from typing import TypeAlias

from selfheal import bundled
from selfheal.errors import InputError, did_you_mean
from selfheal.grid.case import Case
from selfheal.grid.readers.case_tables import read_folder

CaseSource: TypeAlias = Case | str | Path


def load_case(source: CaseSource) -> Case:
    """A case from its folder or its bundled name."""
    if isinstance(source, Case):
        return source
    if Path(source).is_dir():
        return read_folder(Path(source))
    cases = bundled.catalogue("cases")
    if str(source) not in cases:
        hint = did_you_mean(str(source), cases)
        raise InputError(f"{source}: there is no such file, folder or bundled case{hint}")
    return read_folder(cases[str(source)])
