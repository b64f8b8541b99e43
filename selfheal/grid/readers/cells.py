"""Numbers, flags and names as people and spreadsheets spell them. A bad cell is a ValueError."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cached_property
from typing import Self
from unicodedata import normalize

from selfheal.errors import did_you_mean
from selfheal.grid.readers.sheets import Cell, label_key

_PLAIN = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1.234: a fraction, or thousands
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[.,'\u2019\s])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))[.,][0-9]*)?"
)
_MONTHS = (
    "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec|Mrz|Mär|Mai|Okt|Dez|"
    "janv|févr|mars|avr|mai|juin|juil|août|sept|oct|nov|déc|ene|jan|feb|mar|abr|apr|may|jun|jul|"
    "ago|aug|sep|dic|dec|mrt|mei|okt"
)
_DATE = re.compile(
    rf"\d\d?[-./ ] ?({_MONTHS})\.?([-./ ]\d{{2,4}})?|({_MONTHS})\.?[- ]\d\d?"
    r"|(\d\d?[-./]\d\d?[-./](19|20)\d\d|(19|20)\d\d[-/]\d\d?[-/]\d\d?)([ T][\d:]+)?"
)
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}
_WHOLE_FLOAT = re.compile(r"(\d+)[.,]0+")
_YES = {"true", "yes", "y", "t", "on", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"}
_NO = {"false", "no", "n", "f", "off", "nein", "falsch", "non", "faux", "falso"}
_NO_VALUE = {"na", "n/a", "nan", "null", "none", "-", "\u2013", "\u2014"}


def shown(cell: object) -> str:
    text = str(cell).strip()
    return f"'{text if len(text) <= 60 else text[:57] + '...'}'"


def means_no_value(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().casefold() in _NO_VALUE


@dataclass(frozen=True)
class Numbers:
    """How one table writes numbers, learnt from those of its cells that leave no doubt."""

    decimal: str  # the mark that splits a fraction; empty if the table does not tell
    grouping: str  # the marks that it is seen to put between thousands

    @classmethod
    def of(cls, cells: Iterable[Cell], separator: str | None) -> Self:
        decimal, grouping = set(), set()
        for text in {cell.strip().translate(_TO_ASCII) for cell in cells if isinstance(cell, str)}:
            if _EITHER_WAY.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                grouping.add(grouped["group"])
                decimal.update(set(".,").intersection(text) - {grouped["group"]})
            elif _PLAIN.fullmatch(text):
                decimal.update(set(".,").intersection(text))
        if separator == "," and decimal == {"."}:
            grouping.add(",")
        if not decimal:
            decimal = {"," if separator == ";" else "."} - grouping
        return cls("".join(decimal) if len(decimal) == 1 else "", "".join(sorted(grouping)))

    def read(self, cell: Cell) -> float:
        if isinstance(cell, date | time | timedelta):
            raise ValueError(f"a spreadsheet has turned this number into the date {shown(cell)}")
        text = str(cell).strip().translate(_TO_ASCII)
        if isinstance(cell, str):
            text = self._with_point(text)
        if not _PLAIN.fullmatch(text):
            hint = "; has a spreadsheet turned it into a date?" if _DATE.fullmatch(text) else ""
            raise ValueError(f"{shown(cell)} is not a number{hint}")
        if not math.isfinite(number := float(text)):
            raise ValueError(f"{shown(cell)} is too large")
        return number

    def read_list(self, cell: Cell) -> tuple[float, ...]:
        """Numbers with spaces, semicolons or slashes between them."""
        if not isinstance(cell, str):
            return (self.read(cell),)
        parts = re.split(r",\s+|[\s;/|]+", cell.strip())
        if self.decimal != "," and any("," in part for part in parts):
            raise ValueError(f"{shown(cell)} is ambiguous: put spaces between the numbers")
        return tuple(map(self.read, parts))

    def _with_point(self, text: str) -> str:
        if doubtful := _EITHER_WAY.fullmatch(text):
            mark = doubtful[1]
            if mark == self.decimal:
                return text.replace(",", ".")
            if mark not in self.grouping:
                raise ValueError(
                    f"'{text}' is ambiguous, as '{mark}' may mark decimals or thousands here: "
                    f"write {text}0 or {text.replace(mark, '')}"
                )
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["group"], "")
        return text.replace(",", ".")


def read_flag(cell: Cell) -> bool:
    word = without_zero_fraction(str(cell).strip().casefold())
    if word in _YES or word == "1":
        return True
    if word in _NO or word == "0":
        return False
    raise ValueError(f"{shown(cell)} is neither yes nor no")


def read_choice(cell: Cell, choices: Collection[str]) -> str:
    for choice in choices:
        if label_key(choice) == label_key(cell):
            return choice
    hint = did_you_mean(str(cell).strip().casefold()[:60], choices)
    raise ValueError(f"{shown(cell)} is not one of {', '.join(choices)}{hint}")


def without_zero_fraction(text: str) -> str:
    whole = _WHOLE_FLOAT.fullmatch(text)
    return whole[1] if whole else text


def needs_guard(text: str) -> bool:
    """Whether text must be written after an apostrophe to stay what it is.

    It must if a spreadsheet would run it as a formula, or if we would tidy or refuse it.
    """
    text = text.lstrip("'")
    return bool(
        text != text.strip()
        or text.startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
        or _WHOLE_FLOAT.fullmatch(text)
        or _DATE.fullmatch(text)
    )


@dataclass(frozen=True)
class Names:
    """Reads names. Those that are `known` are recognised in any spelling that leaves no doubt."""

    known: Collection[str] = ()
    were_floats: bool = False  # the whole column reads 1.0, 2.0, ...

    @classmethod
    def of(cls, cells: Iterable[Cell], known: Collection[str] | None) -> Self:
        if known is not None:
            return cls(frozenset(known))
        return cls((), all(_WHOLE_FLOAT.fullmatch(str(cell).strip()) for cell in cells))

    def read(self, cell: Cell) -> str:
        if isinstance(cell, str) and cell.startswith("'") and needs_guard(cell):
            return cell[1:]
        text = str(cell).strip()
        if self.were_floats or isinstance(cell, float):
            text = without_zero_fraction(text)
        if text in self.known:
            return text
        if self.known and (name := self._spellings.get(_name_key(text))):
            return name
        if isinstance(cell, date | time | timedelta) or _DATE.fullmatch(text):
            raise ValueError(
                f"{shown(cell)} is a date: a spreadsheet does that to a name such as 2-3. Format "
                "the column as text and type the name again (if this is the name, put ' before it)"
            )
        return text

    @cached_property
    def _spellings(self) -> dict[str, str | None]:
        spellings: dict[str, str | None] = {}
        for name in self.known:
            key = _name_key(name)
            spellings[key] = None if key in spellings else name
        return spellings


def _name_key(name: str) -> str:
    return without_zero_fraction(
        " ".join(normalize("NFKC", name).removeprefix("'").casefold().split())
    )
