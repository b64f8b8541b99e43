"""Finds a table's header among its first rows, and the wanted columns in it."""

import logging
from collections.abc import Collection
from difflib import get_close_matches

from selfheal.errors import InputError
from selfheal.grid.readers.cells import shown
from selfheal.grid.readers.sheets import HEADER_WITHIN_ROWS, Cell, Sheet, label_key

logger = logging.getLogger(__name__)


def count_headings(headings: dict[str, str], cells: list[Cell]) -> int:
    return len({headings.get(label_key(c)) for c in cells if isinstance(c, str)} - {None})


def best_header(sheet: Sheet, headings: dict[str, str]) -> tuple[int, int]:
    """The most columns that an early row names, and the first row that does."""
    early = sheet.rows[:HEADER_WITHIN_ROWS]
    scores = [count_headings(headings, cells) for _, cells in early] or [0]
    return max(scores), scores.index(max(scores))


def read_header(
    sheet: Sheet, headings: dict[str, str], required: Collection[str]
) -> tuple[int, dict[str, int]]:
    score, start = best_header(sheet, headings)
    if not score:
        wanted = ", ".join(required or dict.fromkeys(headings.values()))
        cause = "no row names the columns" if sheet.rows else "it is empty, and needs the columns"
        raise InputError(f"{sheet.place}: {cause} {wanted}")
    number, header = sheet.rows[start]
    place = f"{sheet.place}, row {number}"
    positions: dict[str, int] = {}
    others, problems = {}, []
    for position, label in enumerate(header):
        column = headings.get(label_key(label)) if isinstance(label, str) else None
        if column is None:
            others[label_key(label or "")[:60]] = label
        elif positions.setdefault(column, position) != position:
            problems.append(f"{place}: there are two columns {column}")
    for column in dict.fromkeys(headings.values()):
        if column in positions:
            continue
        cutoff = 0.6 if column in required else 0.78
        like = get_close_matches(label_key(column), others, n=1, cutoff=cutoff)
        if column in required:
            hint = f" (is it {shown(others[like[0]])}?)" if like else ""
            problems.append(f"{place}: the column {column} is missing{hint}")
        elif like:
            label = shown(others[like[0]])
            logger.warning(
                "%s: the column %s is ignored (did you mean '%s'?)", place, label, column
            )
    if problems:
        raise InputError(*problems)
    return start, positions
