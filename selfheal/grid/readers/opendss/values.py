"""Turns what the engine says of an element into numbers, matrices and pairs of nodes."""

import re
from math import sqrt

import numpy as np

from selfheal.grid.admittances import Matrix
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.unit_columns import tidy

SAME_SHARE = 1e-5


def numbers(text: str) -> list[float]:
    return [float(each) for each in re.findall(r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?", text)]


def label(element: Described) -> str:
    return f"{element['kind']}.{element['name']}"


def matrix_of(values: list[float]) -> Matrix:
    flat = np.array(values).view(complex)
    return flat.reshape(round(sqrt(len(flat))), -1).T


def node_columns(units: list[tuple[int, int]]) -> dict[str, tuple[int, ...]]:
    nodes, returns = zip(*units, strict=True)
    return {"nodes": nodes, "return_nodes": returns if any(returns) else ()}


def units_of(nodes: list[int], phases: int, is_delta: bool, step: int = 1) -> list[tuple[int, int]]:
    if not is_delta or phases == 1:
        return [(node, nodes[phases]) for node in nodes[:phases]]
    return [(nodes[k], nodes[(k + step) % max(phases, 3)]) for k in range(phases)]


def unit_kv_of(kv: str, phases: int, is_delta: bool) -> float:
    return tidy(float(kv) / (sqrt(3) if phases in (2, 3) and not is_delta else 1))
