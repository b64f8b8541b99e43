"""One reader per file format."""

import csv
from pathlib import Path
from typing import Any, TypeAlias

from selfheal import bundled
from selfheal.grid.case import Case
from selfheal.grid.rows import Branch, Bus, Device, Generator, LoadClass

CaseSource: TypeAlias = Case | str | Path


def load_case(source: CaseSource) -> Case:
    """A case from its folder or its bundled name."""
    if isinstance(source, Case):
        return source
    folder = Path(source) if Path(source).exists() else bundled.catalogue("cases")[str(source)]

    def rows(table: str) -> list[dict[str, Any]]:
        path = folder / f"{table}.csv"
        lines = path.read_text().splitlines() if path.exists() else []
        return [{k: v for k, v in row.items() if v} for row in csv.DictReader(lines)]

    return Case(
        folder.name,
        tuple(Bus(**row) for row in rows("buses")),
        tuple(Branch(**{"name": f"{r['from_bus']}-{r['to_bus']}"} | r) for r in rows("branches")),
        tuple(Generator(**row) for row in rows("generators")),
        tuple(LoadClass(**row) for row in rows("load_classes")),
        tuple(Device(**row) for row in rows("protection")) or None,
    )
