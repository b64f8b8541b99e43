"""The case as immutable data, its topology, and the files that it is read from."""

from selfheal.grid.case import Case
from selfheal.grid.conversion import convert
from selfheal.grid.radial import require_radial
from selfheal.grid.readers import CaseSource, load_case
from selfheal.grid.rows import Branch, Bus, Device, Generator, LoadClass
from selfheal.grid.supply import NONE, State, Supply
from selfheal.grid.switches import Switch
from selfheal.grid.topology import Element, Topology, Zone
from selfheal.grid.writing import csv_cell, write_case, write_csv

__all__ = [
    "NONE",
    "Branch",
    "Bus",
    "Case",
    "CaseSource",
    "Device",
    "Element",
    "Generator",
    "LoadClass",
    "State",
    "Supply",
    "Switch",
    "Topology",
    "Zone",
    "convert",
    "csv_cell",
    "load_case",
    "require_radial",
    "write_case",
    "write_csv",
]
