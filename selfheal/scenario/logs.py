"""Outage logs and profiles kept in tables of their own."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from selfheal.scenario.nodes import Node

DateOrder = Literal["day-first", "month-first"]


def with_tables(root: Node, folders: Mapping[str, Path], problems: list[str]) -> Node:
    """The tree with the rows of each table in place of its path."""
    for key, folder in folders.items():
        node = root.get(key)
        if node is not None and isinstance(node.value, str):
            path = folder / node.value
            rows = [
                Node({k: Node(v, f"{path}, row {i}") for k, v in row.items() if v}, str(path))
                for i, row in enumerate(csv.DictReader(path.read_text().splitlines()), 2)
            ]
            root = root.with_entry(key, Node(rows, node.place))
    return root
