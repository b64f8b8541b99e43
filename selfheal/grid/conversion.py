"""Any readable network as an editable case."""

from collections.abc import Iterable
from pathlib import Path

from selfheal.folders import require_empty
from selfheal.grid.case import Case
from selfheal.grid.readers import CaseSource, load_case
from selfheal.grid.writing import write_case


def convert(
    network: CaseSource,
    folder: str | Path,
    *,
    force: bool = False,
    remote: Iterable[str] | None = None,
    open: Iterable[str] = (),
    q_limits: bool = False,
) -> Case:
    """Writes a network as a folder of CSV files that give the same results, and returns it.

    `remote`, `open` and `q_limits` are those of `load_case`.
    """
    require_empty(Path(folder), force)
    case = load_case(network, remote=remote, open=open, q_limits=q_limits)
    write_case(case, Path(folder))
    return case
