"""Replaces each name in a scenario by the case's own, or says where it fits nothing."""

from collections.abc import Callable
from functools import cache, partial

from selfheal.errors import InputError
from selfheal.grid import Topology
from selfheal.grid.distances import Distances
from selfheal.grid.names import as_in_case, find_branch, find_bus, find_switches
from selfheal.scenario.tree import Node

NameFinder = Callable[[str], tuple[str, ...]]


def with_own_names(root: Node, topology: Topology, problems: list[str]) -> Node:
    """The tree with the case's own name for each branch, bus, switch and indicator.

    A name that stands for several, as a branch does for its switches, repeats its item.
    """
    switches: NameFinder = partial(find_switches, topology)
    lists: list[tuple[tuple[str, ...], str | None, NameFinder]] = [
        (("faults",), "branch", cache(lambda text: (find_branch(topology, text),))),
        (("faults",), "bus", lambda text: (find_bus(topology, text),)),
        (("switching", "stuck"), None, switches),
        (("scada", "outages"), "switch", switches),
        (("scada", "blind_indicators"), None, partial(_find_ends, topology)),
    ]
    for keys, field, find in lists:
        root = _edited(root, keys, partial(_renamed, field=field, find=find, problems=problems))
    return _with_own_depot(root, topology, problems)


def _with_own_depot(root: Node, topology: Topology, problems: list[str]) -> Node:
    """Also checks that the case tells the distances which crews are to drive."""
    if (crews := root.get("crews")) is None:
        return root
    for key in ("depot", "speed_kmh"):
        if (node := crews.get(key)) and isinstance(node.value, str):
            try:
                if key == "depot":
                    crews = crews.with_entry(key, Node(find_bus(topology, node.value), node.place))
                else:
                    topology.derived(Distances)
            except InputError as error:
                problems += [f"{node.place}: crews.{key}: {each}" for each in error.problems]
    return root.with_entry("crews", crews)


def _edited(node: Node, keys: tuple[str, ...], edit: Callable[[Node], list[Node]]) -> Node:
    if not keys:
        return Node([new for item in node.items() for new in edit(item)], node.place)
    inner = node.get(keys[0])
    return node if inner is None else node.with_entry(keys[0], _edited(inner, keys[1:], edit))


def _renamed(item: Node, field: str | None, find: NameFinder, problems: list[str]) -> list[Node]:
    name = item if field is None else item.get(field)
    if name is None or not isinstance(name.value, str):
        return [item]
    try:
        found = [Node(own, name.place) for own in find(name.value)]
    except InputError as error:
        problems += [f"{name.place}: {problem}" for problem in error.problems]
        return [item]
    return found if field is None else [item.with_entry(field, own) for own in found]


def _find_ends(topology: Topology, text: str) -> tuple[str, ...]:
    """BRANCH@BUS for one end of a branch, or for both."""
    if text not in topology.branch_index:
        # Either name may hold an @ of its own.
        for at in (i for i, letter in enumerate(text) if letter == "@"):
            if (bus := as_in_case(topology, text[at + 1 :])) in topology.bus_index:
                ends = _ends(topology, text[:at])
                if bus not in ends:
                    raise InputError(f"branch '{text[:at]}' does not end at bus '{bus}'")
                return (ends[bus],)
    return tuple(_ends(topology, text).values())


def _ends(topology: Topology, text: str) -> dict[str, str]:
    branch = topology.case.branches[topology.branch_index[find_branch(topology, text)]]
    return {bus: f"{branch.name}@{bus}" for bus in (branch.from_bus, branch.to_bus)}
