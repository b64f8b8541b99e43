"""Turns the names that users type into elements and switches."""

from selfheal.errors import InputError, did_you_mean
from selfheal.grid.topology import Element, Topology


def find_element(topology: Topology, text: str) -> Element:
    """A branch (either way round) or a bus. `branch:NAME` and `bus:NAME` settle a tie."""
    if topology.case.is_three_phase and text.lower().startswith(("line.", "transformer.")):
        return Element("branch", find_branch(topology, text))
    typed, text = text, as_in_case(topology, text)
    if text.lower() != typed.lower() and text in topology.branch_index:  # one of its elements
        return Element("branch", text)
    prefix, _, rest = text.partition(":")
    if prefix == "branch" and rest:
        return Element("branch", find_branch(topology, rest))
    if prefix == "bus" and rest:
        return Element("bus", find_bus(topology, rest))
    branches = _branches_called(topology, text)
    if text in topology.bus_index:
        if branches:
            raise InputError(f"'{text}' is a bus and a branch: write bus:{text} or branch:{text}")
        return Element("bus", text)
    if branches:
        return Element("branch", find_branch(topology, text))
    hint = did_you_mean(text, [*topology.branch_index, *topology.bus_index])
    raise InputError(f"{topology.case.name} has no branch or bus '{text}'{hint}")


def element_label(topology: Topology, element: Element) -> str:
    """The shortest text that `find_element` reads as this element."""
    ambiguous = element.name in topology.bus_index and _branches_called(topology, element.name)
    prefixed = element.name.startswith(("bus:", "branch:"))
    return f"{element.kind}:{element.name}" if ambiguous or prefixed else element.name


def may_name_element(topology: Topology, text: str) -> bool:
    """A quick test, for a table of thousands of names: `find_element` may still refuse the text."""
    text = as_in_case(topology, text.removeprefix("bus:").removeprefix("branch:"))
    is_name = text in topology.bus_index or text in topology.branch_index
    return is_name or bool(_bus_pairs(topology, text))


def find_bus(topology: Topology, text: str) -> str:
    text = as_in_case(topology, text)
    if text not in topology.bus_index:
        hint = did_you_mean(text, topology.bus_index)
        raise InputError(f"{topology.case.name} has no bus '{text}'{hint}")
    return text


def find_branch(topology: Topology, text: str) -> str:
    text = as_in_case(topology, text)
    names = _branches_called(topology, text)
    if not names:
        hint = did_you_mean(text, topology.branch_index)
        raise InputError(f"{topology.case.name} has no branch '{text}'{hint}")
    if len(names) > 1:
        raise InputError(f"'{text}' could be any of the branches {', '.join(names)}: name one")
    return names[0]


def find_switches(topology: Topology, text: str) -> tuple[str, ...]:
    """One switch by its name, or all the switches of a branch."""
    text = as_in_case(topology, text)
    if text in topology.switches:
        return (text,)
    if _branches_called(topology, text):
        names = topology.switches_of(topology.branch_index[find_branch(topology, text)])
        if not names:
            raise InputError(f"branch '{text}' has no switch")
        return names
    branch, _, bus = text.rpartition("@")
    for name in _branches_called(topology, branch):
        for switch in topology.switches_of(topology.branch_index[name]):
            if bus in topology.switches[switch].ends:
                return (switch,)
    hint = did_you_mean(text, topology.switches)
    raise InputError(f"{topology.case.name} has no switch '{text}'{hint}")


def as_in_case(topology: Topology, text: str) -> str:
    """In a three-phase case, as in OpenDSS, a name is in any letter case, and may have its class.

    So may that of an element within a branch, or of a device, which stands for its switch.
    """
    if not topology.case.is_three_phase:
        return text
    if any(text in own for own in (topology.bus_index, topology.branch_index, topology.switches)):
        return text
    return topology.derived(_other_names).get(text.lower(), text.lower())


def _other_names(topology: Topology) -> dict[str, str]:
    found = {
        f"{kind}{switch.device.name}": switch.name
        for switch in topology.switches.values()
        if switch.device and switch.device.name
        for kind in ("", "fuse.", "recloser.", "relay.")
    }
    for branch in topology.case.branches:
        for origin in (branch.imported_from or "").split():
            found[origin] = found[origin.partition(".")[2]] = branch.name
    found |= {
        name: name for name in (*topology.switches, *topology.branch_index, *topology.bus_index)
    }
    return {other.lower(): name for other, name in found.items()}


def _branches_called(topology: Topology, text: str) -> list[str]:
    """The branch of that name, or else those between the buses of FROM-TO."""
    if text in topology.branch_index:
        return [text]
    return [
        topology.case.branches[branch].name
        for a, b in _bus_pairs(topology, text)
        for branch, ends in enumerate(topology.ends)
        if ends in ((a, b), (b, a))
    ]


def _bus_pairs(topology: Topology, text: str) -> list[tuple[int, int]]:
    """Each way to read a text as FROM-TO, since a bus's name may hold a hyphen too."""
    index = topology.bus_index
    splits = ((text[:i], text[i + 1 :]) for i, letter in enumerate(text) if letter == "-")
    return [(index[a], index[b]) for a, b in splits if a in index and b in index]
