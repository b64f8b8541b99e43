"""Makes the switches that the user names remote, or normally open."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from selfheal.errors import InputError
from selfheal.grid.case import Case
from selfheal.grid.components import Branch
from selfheal.grid.names import find_switches
from selfheal.grid.topology import Topology

Labels = Callable[[str], Sequence[str]]
"""Our switches with a given name, type or index in the original network."""


def set_switches(
    case: Case, labels: Labels | None, remote: Iterable[str] | None, opened: Iterable[str]
) -> Case:
    """With `remote`, the switches that it does not select are manual, except protective devices."""
    problems: list[str] = []
    if opened:
        to_open = select_switches(case.topology, labels, opened, "open", problems)
        case = _rewrite(case, case.topology.normal | to_open, None)
    if remote is not None:
        topology = case.topology
        devices = {name for name, s in topology.switches.items() if s.device and s.kind != "fuse"}
        chosen = select_switches(topology, labels, remote, "remote", problems)
        case = _rewrite(case, topology.normal, chosen | devices)
    if problems:
        raise InputError(*problems)
    return case


def remote_switches(case: Case) -> list[str]:
    """Those that `remote` has a say in: all that are remote, but for the protective devices."""
    return [s.name for s in case.topology.switches.values() if s.kind == "remote" and not s.device]


def made_remote(case: Case, names: frozenset[str]) -> Case:
    """The case with these manual switches remote, and all others as they are."""

    def rewritten(branch: Branch, *at_ends: str | None) -> Branch:
        ends = zip(("switch", "switch_to"), at_ends, strict=True)
        update = {column: "remote" for column, name in ends if name in names}
        return branch.model_copy(update=update) if update else branch

    pairs = zip(case.branches, case.topology.end_switches, strict=True)
    return replace(case, branches=tuple(rewritten(branch, *ends) for branch, ends in pairs))


def select_switches(
    topology: Topology,
    labels: Labels | None,
    texts: Iterable[str],
    option: str,
    problems: list[str],
) -> frozenset[str]:
    """Each text is a switch, a branch, a label, a pattern with *, "ties", "all" or "none"."""
    switches = [name for name, switch in topology.switches.items() if switch.branch is not None]
    groups = {"none": (), "all": switches, "ties": topology.normal}
    chosen: set[str] = set()
    for text in [texts] if isinstance(texts, str) else texts:
        try:
            chosen.update(find_switches(topology, text))
        except InputError as error:
            pattern = text.lower() if topology.case.is_three_phase else text
            matches = [name for name in switches if "*" in text and fnmatchcase(name, pattern)]
            found = (labels and labels(text)) or matches or groups.get(text)
            if found is None:
                problems.append(f"`{option}` {text}: {error}")
            chosen.update(found or ())
    return frozenset(chosen)


def _rewrite(case: Case, state: frozenset[str], remote: frozenset[str] | None) -> Case:
    topology = case.topology
    # One switch for both ends is always remote, so a manual one needs a switch at each end.
    split = remote is not None and not remote.issuperset(topology.switches)

    def rewritten(branch: Branch, at_from: str | None, at_to: str | None) -> Branch:
        update: dict[str, object] = {}
        if at_from in state or at_to in state:
            end = "to" if at_from not in state else "from" if at_to not in state else "both"
            update |= {"normally_open": True, "open_end": end}
            if split and at_from == at_to:
                update["open_end"] = "from"  # it still closes in one operation
        if remote is not None and (split or branch.switch is not None):
            for column, name in (("switch", at_from), ("switch_to", at_to)):
                update[column] = (
                    "none" if name is None else "remote" if name in remote else "manual"
                )
        return branch.model_copy(update=update)

    pairs = zip(case.branches, topology.end_switches, strict=True)
    return replace(case, branches=tuple(rewritten(branch, *ends) for branch, ends in pairs))
