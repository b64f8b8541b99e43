"""Loads and saves scenarios."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from pydantic import Field

from selfheal import bundled
from selfheal.caveats import gathered, recall, warn
from selfheal.errors import InputError, did_you_mean
from selfheal.formats import FORMAT, earlier_rules, require_known
from selfheal.grid import Case, load_case
from selfheal.grid.readers import case_in, is_pandapower_net
from selfheal.grid.readers.case_tables import table_files
from selfheal.grid.readers.files import decode, read_bytes
from selfheal.scenario.fault_types import faulted_phases
from selfheal.scenario.faults import Fault, Scenario
from selfheal.scenario.names import with_own_names
from selfheal.scenario.saved_logs import log_text, read_log_text, renumbered
from selfheal.scenario.settings import Settings
from selfheal.scenario.tables import TABLE_KEYS, with_tables
from selfheal.scenario.tree import (
    BACKSLASH_HINT,
    Node,
    Overrides,
    node_of,
    overridden,
    read_yaml,
    with_defaults,
)
from selfheal.scenario.validation import validate

MAX_BYTES = 64 * 2**20

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class ScenarioFile(Settings):
    """All the keys of a file, but for those that say how to read its tables."""

    format: int = Field(default=FORMAT, ge=1)
    name: str | None = None
    description: str | None = None
    case: str
    seed: int = Field(default=0, ge=0)
    faults: tuple[Fault, ...]
    log: str | None = None  # the table that a saved scenario's faults came from


class _Dumper(_DUMPER):  # type: ignore[misc, valid-type]
    """Writes text of several lines, as a log is, line by line."""

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> Any:
        return super().represent_scalar(tag, value, "|" if value.endswith("\n") else style)


def load_scenario(
    source: Scenario | str | Path | Mapping[str, Any], overrides: Overrides = ()
) -> Scenario:
    """Reads a scenario and its case, or raises an InputError that lists all that is wrong.

    `faults` and `profile` may each be the path of a table, whose clock times become seconds from
    the first midnight. Both are sorted by time, and every name becomes the case's own. Other values
    are in the unit that ends their key (_s, _pu, _ohm). docs/scenarios.md lists the keys.

    Args:
        source: A YAML file, a bundled name, a mapping with a file's keys, or a Scenario.
        overrides: Values by dotted key, as in {"scada.latency_s": 5}, or "KEY=VALUE" strings.
    """
    with gathered() as caveats:
        if isinstance(source, Scenario):
            recall(source.warnings)
            if not overrides:
                return source
            source = _contents(source, source.case)
        scenario = _read_scenario(source, overrides)
    return replace(scenario, warnings=caveats.texts)


def _read_scenario(source: str | Path | Mapping[str, Any], overrides: Overrides) -> Scenario:
    problems: list[str] = []
    network = None  # a case given as an object, which the tree cannot hold
    if isinstance(source, Mapping):
        network, source = _without_network(source)
        path, written = Path("scenario"), node_of(source, "scenario")
    else:
        path = _find(source)
        written = _read(path, problems)
    if isinstance(overrides, Mapping) and "case" in overrides:
        network, overrides = _without_network(overrides)
    root = _with_earlier_rules(overridden(written, overrides, problems), problems)
    if (listed := root.get("faults")) and listed.value is None:
        problems.append(f"{listed.place}: faults is empty; write `faults: []` for a run with none")

    def folder_of(node: Node | None) -> Path:
        """A path in a file starts from that file; one in an override, from where the user is."""
        return path.parent if node and node.place.startswith(f"{written.place}, ") else Path()

    case = _load_case(root.get("case"), network, folder_of(root.get("case")), problems)
    tree, epoch, log = with_tables(_without_stale_log(root, written), folder_of, case, problems)
    if case is not None:
        tree = with_own_names(tree, case.topology, problems)
    contents = validate(ScenarioFile, tree, problems, TABLE_KEYS)
    settings = contents and _settings_of(contents, tree, problems)
    if case is not None and contents is not None and not problems:
        _check_fault_types(contents.faults, tree, case, problems)
    if problems or case is None or contents is None or settings is None:
        raise InputError(*problems)
    if log is None and contents.log is not None:
        log = read_log_text(contents.log, len(contents.faults), str(path))
    order = sorted(range(len(contents.faults)), key=lambda i: contents.faults[i].at_s)
    faults, name = tuple(contents.faults[i] for i in order), contents.name or path.stem
    log = log and renumbered(log, order)
    return Scenario(
        case, faults, _with_backend_for(case, settings), contents.seed, name, epoch, log
    )


def _check_fault_types(
    faults: Sequence[Fault], tree: Node, case: Case, problems: list[str]
) -> None:
    listed = tree.get("faults")
    for fault, node in zip(faults, listed.items() if listed else (), strict=True):
        if fault.type or fault.phases:
            try:
                faulted = faulted_phases(case.topology, fault.element, fault.type, fault.phases)
            except ValueError as error:
                problems.append(f"{node.place}: {error}")
                continue
            if faulted.type != "three-phase" and not case.is_three_phase:
                warn("%s is balanced, so each of its faults is simulated as three-phase", case.name)


def _with_backend_for(case: Case, settings: Settings) -> Settings:
    """So that a saved run names the power flow that it had."""
    if not case.is_three_phase or settings.grid.power_flow == "opendss":
        return settings
    grid = settings.grid.model_copy(update={"power_flow": "unbalanced"})
    return settings.model_copy(update={"grid": grid})


def make_settings(
    overrides: Overrides = (), defaults: Overrides = (), case: Case | None = None
) -> Settings:
    """Settings with no file: `defaults`, then `overrides`. `resolve_names` ties them to a case.

    Only a profile in kW needs the `case`.
    """
    problems: list[str] = []
    root = overridden(overridden(Node({}, "settings"), defaults, problems), overrides, problems)
    tree, _, _ = with_tables(root, lambda _: Path(), case, problems, keys=("profile",))
    return _checked_settings(tree, problems)


def resolve_names(settings: Settings, case: Case) -> Settings:
    """The same settings, with the case's own name for each switch and indicator."""
    problems: list[str] = []
    tree = with_own_names(node_of(settings, "settings"), case.topology, problems)
    return _with_backend_for(case, _checked_settings(tree, problems))


def save_scenario(scenario: Scenario, path: str | Path, *, case: str) -> None:
    """Writes a file that needs nothing but `case`, a bundled name or a path from that file."""
    text = yaml.dump(
        _contents(scenario, case),
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=100,
    )
    Path(path).write_text(text, encoding="utf-8", newline="\n")


def describe(path: str | Path) -> str:
    """A scenario file's description on one line, without loading its case."""
    node = _read(_find(path), []).get("description")
    return " ".join(node.value.split()) if node and isinstance(node.value, str) else ""


def _contents(scenario: Scenario, case: object) -> dict[str, Any]:
    epoch = scenario.epoch and scenario.epoch.isoformat()
    log = scenario.log and log_text(scenario.log, len(scenario.faults))
    return {
        "format": FORMAT,
        "name": scenario.name,
        "case": case,
        "seed": int(scenario.seed),
        **({"epoch": epoch} if epoch else {}),
        "faults": [fault.model_dump(mode="json", exclude_none=True) for fault in scenario.faults],
        **scenario.settings.model_dump(mode="json"),
        **({"log": log} if log else {}),
    }


def _without_stale_log(root: Node, written: Node) -> Node:
    """Drops a saved log whose faults an override has replaced, and its epoch with another table."""
    faults, before, profile = root.get("faults"), written.get("faults"), root.get("profile")
    if not (root.get("log") and faults and before) or faults.place == before.place:
        return root
    own_dates = isinstance(faults.value, str) and root.get("epoch") is written.get("epoch")
    if own_dates and not (profile and isinstance(profile.value, list) and profile.value):
        root = root.without("epoch")  # the seconds of a saved profile would still need it
    return root.without("log")


def _without_network(keys: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    case = keys.get("case")
    if case_in(case) or is_pandapower_net(case):
        return case, {**keys, "case": ""}
    return None, keys


def _find(source: str | Path) -> Path:
    path, shipped = Path(source), bundled.catalogue("scenarios")
    if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on an overlong name
        return path
    shipped |= bundled.checks()
    if str(source) in shipped:
        return shipped[str(source)]
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{source}: a folder; a scenario is a YAML file that names its case")
    if str(source) in bundled.catalogue("cases"):
        raise InputError(f"{source}: a case, not a scenario; `selfheal list` shows both")
    hint = did_you_mean(str(source), shipped)
    raise InputError(f"{source}: no such file or bundled scenario{hint}")


def _read(path: Path, problems: list[str]) -> Node:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MB")
    root = read_yaml(decode(read_bytes(path), str(path)), str(path), problems)
    if not isinstance(root.value, dict):
        raise InputError(f"{path}: not a scenario, which has at least `case:` and `faults:`")
    return root


def _with_earlier_rules(root: Node, problems: list[str]) -> Node:
    """Fills in the rules of the file's `format`. A file that states none follows today's."""
    node = root.get("format")
    if not (node and isinstance(node.value, str) and re.fullmatch("[0-9]{1,99}", node.value)):
        return root  # validation says what is wrong with it
    require_known(int(node.value), node.place)  # first: it may make nonsense of every other check
    rules = overridden(Node({}, root.place), earlier_rules(int(node.value)), problems)
    return with_defaults(root, rules)


def _load_case(node: Node | None, network: Any, folder: Path, problems: list[str]) -> Case | None:
    if node is not None and isinstance(node.value, str):  # otherwise validation says why
        with InputError.collected(problems):
            if not node.value and network is not None:
                return load_case(network)
            return load_case(_find_case(node.value, folder, node.place))
    return None


def _find_case(name: str, folder: Path, place: str) -> Path:
    path, shipped = folder / name, bundled.catalogue("cases")
    # A folder of results may well be called after its bundled case.
    if name in shipped and not (path.is_dir() and table_files(path)):
        return shipped[name]
    if name and os.path.exists(path):  # noqa: PTH110
        return path
    if not name.isprintable():  # as "C:\temp\net" becomes
        raise InputError(f"{place}: no case {name!r}: {BACKSLASH_HINT}")
    hint = did_you_mean(name, shipped)
    raise InputError(f"{place}: no bundled case '{name}', and no {path}{hint}")


def _checked_settings(tree: Node, problems: list[str]) -> Settings:
    valid = validate(Settings, tree, problems)
    settings = valid and _settings_of(valid, tree, problems)
    if problems or settings is None:
        raise InputError(*problems)
    return settings


def _settings_of(contents: Settings, tree: Node, problems: list[str]) -> Settings:
    """The settings alone, with the profile in order of time."""
    nodes = profile.items() if (profile := tree.get("profile")) else []
    steps = sorted(zip(contents.profile, nodes, strict=True), key=lambda pair: pair[0].at_s)
    for (step, first), (later, second) in pairwise(steps):
        if later.at_s == step.at_s:
            problems.append(f"{second.place}: the profile has this time twice (also {first.place})")
    sections = {name: getattr(contents, name) for name in Settings.model_fields}
    return Settings(**sections | {"profile": tuple(step for step, _ in steps)})
