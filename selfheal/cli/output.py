"""The terminal. Names from users' files are never read as markup or control codes."""

import codecs
import json
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

import selfheal

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)

_CONTROL_CODES = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")

flags: dict[str, str] = {}  # by the name of the library's argument that each one sets


def with_flags(message: str) -> str:
    """Puts in the flag for each argument that a message of the library names in backticks.

    `load_scale` is --load-scale, `force=True` is --force, and `weight='rate'` is --weight rate.
    """

    def flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        return f"{flags[name]} {value or ''}".rstrip() if name in flags else found[0]

    return re.sub(r"`(\w+)(?:=True|='([^'`]+)')?`", flag, message)


def plain(text: str) -> str:
    """Text with its control codes spelt out."""
    return _CONTROL_CODES.sub(lambda code: f"\\x{ord(code[0]):02x}", text)


def say(text: str, style: str = "") -> None:
    """Progress, a warning or an error, on standard error."""
    err.print(plain(with_flags(text)), style=style, soft_wrap=True)


def show(text: str = "", style: str = "") -> None:
    """A line of the result, on standard output."""
    out.print(plain(text), style=style, soft_wrap=True)


def show_json(document: str) -> None:
    """JSON is UTF-8. Where its reader may expect a code page, as on Windows, it keeps to ASCII."""
    if codecs.lookup(sys.stdout.encoding).name != "utf-8":
        document = re.sub(r"[^\x00-\x7f]+", lambda text: json.dumps(text[0])[1:-1], document)
    sys.stdout.flush()
    sys.stdout.buffer.write(document.encode() + b"\n")


def new_table(*columns: str, title: str | None = None) -> Table:
    """A column whose heading ends in '>' is aligned right."""
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for column in columns:
        heading = column.removesuffix(">")
        table.add_column(heading, justify="left" if heading == column else "right", overflow="fold")
    return table


def tight_table(*headings: str) -> Table:
    """One with many columns, which has to fit 80 characters."""
    table = new_table(*headings)
    table.pad_edge = table.show_edge = False
    table.collapse_padding = True
    return table


def show_table(table: Table) -> None:
    """A tight table, between blank lines."""
    show()
    out.print(table)
    show()


def show_rows(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """The same from text. A heading's unit, after its comma, gets a line of its own."""
    table = tight_table(*(each.replace(", ", "\n") for each in headings))
    for row in rows:
        table.add_row(*map(plain, row))
    show_table(table)


def say_saved(folder: Path | None) -> None:
    if folder is not None:
        say(f"saved in {folder}; open {folder / 'report.html'}")


def write_report(folder: Path | None, run: "selfheal.RunResult | None" = None) -> None:
    """Adds report.html to the folder that a command has saved, if any, and says where it is."""
    if folder is not None:
        from selfheal.api.destination import save_report
        from selfheal.report.pages import page_of

        # A run is not read back from its folder: a long log would then be in memory twice.
        if run is None:
            selfheal.write_report(folder)
        else:
            save_report(folder, page_of(run))
        say_saved(folder)
