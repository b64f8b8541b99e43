"""The tables in which a case is saved."""

from typing import NamedTuple

from pydantic import Field

from selfheal.grid.rows import Branch, Bus, Device, Generator, LoadClass, Name, Row

FORMAT = 1
SUFFIXES = (".csv", ".tsv")
ONE_SWITCH = "both"  # in the column `switch`: the one switch of a table without switch columns


class CaseInfo(Row):
    name: Name
    format: int = Field(default=FORMAT, ge=1)


class Layout(NamedTuple):
    row: type[Row]
    required: tuple[str, ...]  # the columns that must be there, even if blank
    usual: tuple[str, ...] = ()  # those that are written besides, as an invitation to edit


TABLES = {
    "case_info": Layout(CaseInfo, ("name",), ("format",)),
    "load_classes": Layout(LoadClass, ("load_class", "p_z", "p_i", "p_p", "q_z", "q_i", "q_p")),
    "buses": Layout(Bus, ("bus", "kv", "source_pu", "p_kw", "q_kvar"), ("priority", "customers")),
    "branches": Layout(
        Branch, ("from_bus", "to_bus", "r_ohm", "x_ohm"), ("max_a", "normally_open")
    ),
    "generators": Layout(Generator, ("bus", "p_kw"), ("pf_leading", "pf_lagging", "v_set_pu")),
    "protection": Layout(Device, ("from_bus", "to_bus", "kind")),
}
