"""Finds a table's header among its first rows, and the wanted columns in it."""

import logging
from collections.abc import Collection
from difflib import get_close_matches

from selfheal.errors import InputError
from selfheal.grid.readers.cells import shown
from selfheal.grid.readers.sheets import HEADER_WITHIN_ROWS, Cell, Sheet, label_key

logger = logging.getLogger(__name__)

# What other tools call our columns. Units and senses differ, so these are pointed out, not read.
_OTHER_NAMES = {
    "max_a": "rating rating_a rating_mva rate_a ampacity i_max i_max_a max_i_ka limit_a capacity",
    "normally_open": "open is_open closed status state in_service tie is_tie",
    "failures_per_year": "failure_rate fault_rate lambda",
    "repair_h": "mttr mttr_h repair_time repair_time_h",
    "repair_s": "duration duration_s duration_min duration_h repair_time repair_min",
    "customers": "consumers meters",
    "priority": "importance weight",
    "load_class": "class load_type",
    "switch": "switch_type switch_from switchable",
    "v_set_pu": "vm_pu v_pu",
    "pf_lagging": "pf power_factor cos_phi",
    "time_dial": "tms tds",
}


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
        like = [
            key for key in map(label_key, _OTHER_NAMES.get(column, "").split()) if key in others
        ]
        like += get_close_matches(label_key(column), others, n=1, cutoff=cutoff)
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
