"""One reader per file format, and the choice between them."""

import gc
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

from selfheal import bundled
from selfheal.caveats import gathered, recall
from selfheal.errors import InputError, did_you_mean
from selfheal.grid.automation import Labels, set_switches
from selfheal.grid.case import Case
from selfheal.grid.grid_forming import set_grid_forming
from selfheal.grid.readers.case_tables import read_folder, read_workbook, table_files
from selfheal.grid.readers.files import decode, read_bytes
from selfheal.grid.readers.sheets import XLSX_START, Workbook
from selfheal.grid.validation import require_valid, warn_of_units

CaseSource: TypeAlias = Case | str | Path | Mapping[str, Any]
"""A pandapower network is a mapping of tables."""

_PICKLE = (
    "a pickle can run any code, so it is never opened. If you trust it, save it as JSON: "
    "pandapower.to_json(pandapower.from_pickle('net.p'), 'net.json')"
)
_MAT = "a binary MATLAB file is not read; in MATPOWER, savecase('net.m', loadcase('net.mat'))"
_OLD_WORKBOOK = "this kind of workbook is not read; save it as .xlsx, without a password"
_REFUSED_SUFFIXES = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE),
    **dict.fromkeys((".ods", ".xlsb"), _OLD_WORKBOOK),
    **dict.fromkeys((".csv", ".tsv"), "a case has several tables: give their folder, not one file"),
    ".mat": _MAT,
    ".zip": "this is an archive; unpack it, and give the folder or the file inside",
}
_NEW_CIRCUIT = re.compile(r"""(?im)^[ \t]*new[ \t]+(object[ \t]*=[ \t]*)?["']?circuit\.""")
_REFUSED_STARTS = {
    **{bytes((0x80, protocol)): _PICKLE for protocol in range(2, 6)},
    b"\xd0\xcf\x11\xe0": _OLD_WORKBOOK,
    b"MATLAB ": _MAT,
}


def load_case(
    source: CaseSource,
    *,
    remote: Iterable[str] | None = None,
    open: Iterable[str] = (),
    q_limits: bool = False,
    grid_forming: Iterable[str] = (),
) -> Case:
    """Reads a network as a Case, or raises an InputError that lists all that is wrong with it.

    Every format is converted to kV, kW, kvar, ohms, microsiemens and amperes, with a branch's
    values referred to its to_bus. Files are read as data, and none can run code.

    Args:
        source: A bundled name such as "ieee33", a folder of CSV files, a workbook of the same
            tables, a pandapower network (object, JSON or xlsx), a MATPOWER .m file, an
            OpenDSS master file, or a Case.
        remote: If given, only these switches and the breakers are remote; the others are manual.
        open: Switches to make normally open.
        q_limits: Whether the generators of a pandapower or MATPOWER network keep within their
            reactive limits, which those tools ignore by default.
        grid_forming: Generators that can start an island, each by its name or its bus.
    """
    collecting = gc.isenabled()
    gc.disable()  # reading makes many objects and no cycles; searching for cycles doubles its time
    try:
        with gathered() as caveats:
            read, labels = _read(source, q_limits)
            recall(read.warnings)
            case = set_grid_forming(read, grid_forming)
            if case is not case_in(source):
                warn_of_units(case)
    finally:
        if collecting:
            gc.enable()
    if caveats.texts != case.warnings:
        case = replace(case, warnings=caveats.texts)
    return set_switches(case, labels, remote, open)


def case_in(source: object) -> Case | None:
    """The source if it is a Case, or the one that it holds, as an observation's grid does."""
    case = getattr(source, "case", source)
    return case if isinstance(case, Case) else None


def is_pandapower_net(source: object) -> TypeGuard[Mapping[str, Any]]:
    """Goes by its shape, so that pandapower need not be imported."""
    return isinstance(source, Mapping) and hasattr(source.get("bus"), "columns")


def _read(source: CaseSource, q_limits: bool) -> tuple[Case, Labels | None]:
    if given := case_in(source):
        require_valid(given)
        return given, None
    if is_pandapower_net(source):
        from selfheal.grid.readers.pandapower import frames, read_pandapower

        name = str(source.get("name") or "network")
        return read_pandapower(frames.from_object(source, name), name, q_limits)
    if not isinstance(source, str | PathLike):
        kind = type(source).__name__
        raise InputError(f"a case is a name, a path or a pandapower network, not a {kind}")
    path = _locate(source)
    try:
        return (read_folder(path), None) if path.is_dir() else _read_file(path, q_limits)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _locate(source: str | PathLike[str]) -> Path:
    path, cases = Path(source), bundled.catalogue("cases")
    try:
        # A folder of results may well be called after the bundled case that they are of.
        shadowed = source in cases and path.is_dir() and not table_files(path)
        if source != "" and path.exists() and not shadowed:
            return path
    except OSError as error:
        raise InputError(f"{str(source)[:200]}: {error.strerror}") from None
    if str(source) in cases:
        return cases[str(source)]
    hint = did_you_mean(str(source), cases) or f" (the bundled ones are {', '.join(cases)})"
    raise InputError(f"{source}: there is no such file, folder or bundled case{hint}")


def _read_file(path: Path, q_limits: bool) -> tuple[Case, Labels | None]:
    """Goes by the content: files are often saved under a wrong suffix, or none."""
    from selfheal.grid.readers.pandapower import frames, read_pandapower

    place, suffix = str(path), path.suffix.lower()
    if suffix in _REFUSED_SUFFIXES:
        raise InputError(f"{place}: {_REFUSED_SUFFIXES[suffix]}")
    data = read_bytes(path)
    for start, cause in _REFUSED_STARTS.items():
        if data.startswith(start):
            raise InputError(f"{place}: {cause}")
    if data.startswith(XLSX_START) or suffix == ".xlsx":
        book = Workbook(data, place)
        if book.find("bus") and not book.find("buses"):
            return read_pandapower(frames.from_workbook(book), path.stem, q_limits)
        return read_workbook(book, path.stem), None
    text = decode(data, place)
    del data
    if suffix == ".dss" or (suffix != ".json" and _NEW_CIRCUIT.search(text)):
        from selfheal.grid.readers.opendss import read_opendss

        return read_opendss(path, text), None
    if re.match(r"\s*\{", text) or suffix == ".json":
        return read_pandapower(frames.from_json(text, place), path.stem, q_limits)
    if suffix == ".m" or "mpc.bus" in text:
        from selfheal.grid.readers.matpower import read_matpower

        return read_matpower(text, place, path.stem, q_limits), None
    raise InputError(
        f"{place}: this is none of a pandapower JSON or xlsx file, a MATPOWER .m file, "
        "an OpenDSS .dss file or a workbook of a case's tables"
    )
