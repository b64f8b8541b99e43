"""The checks of arguments that several public functions share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, get_args

from selfheal.errors import InputError, did_you_mean
from selfheal.grid import Case, CaseSource, Element, load_case, require_radial
from selfheal.grid.names import element_label, find_element, find_switches
from selfheal.powerflow.limits import (
    VOLTAGE_LIMITS,
    DefaultLimit,
    Limits,
)
from selfheal.powerflow.results import Conditions, LoadModel

if TYPE_CHECKING:
    from selfheal.control.hosting.discovery import ControllerFactory
    from selfheal.scenario import Scenario


Names: TypeAlias = str | int | Iterable[str | int] | None  # one name, several or none
Found = TypeVar("Found")


class ArgumentNames(NamedTuple):
    """What the user types to change the load and the limits."""

    load_scale: str
    v_min: str
    v_max: str


ARGUMENTS = ArgumentNames("`load_scale`", "`v_min_pu`", "`v_max_pu`")


@dataclass(frozen=True)
class Study:
    case: Case
    faults: tuple[Element, ...]
    close: frozenset[str]
    open: frozenset[str]
    conditions: Conditions
    limits: Limits

    @property
    def fault_labels(self) -> tuple[str, ...]:
        return tuple(element_label(self.case.topology, fault) for fault in self.faults)


def prepare_study(
    source: CaseSource,
    *,
    faults: Names,
    close: Names = (),
    open: Names,
    loads: LoadModel,
    generators: bool,
    load_scale: float,
    v_min_pu: float,
    v_max_pu: float,
    other_problems: Iterable[str] = (),
) -> Study:
    """Raises one InputError for all that is wrong, the caller's `other_problems` included."""
    problems = [*_problems_of(loads, load_scale, v_min_pu, v_max_pu), *other_problems]
    try:
        case = load_case(source)
    except InputError as error:
        raise InputError(*error.problems, *problems) from None
    topology = case.topology
    elements = find_all("`faults`", faults, lambda text: [find_element(topology, text)], problems)
    closed = find_all("`close`", close, lambda text: find_switches(topology, text), problems)
    opened = find_all("`open`", open, lambda text: find_switches(topology, text), problems)
    problems += [f"`close`: '{name}' is also given to `open`" for name in closed if name in opened]
    if problems:
        raise InputError(*problems)
    offline = frozenset(() if generators else topology.generator_buses)
    conditions = Conditions(loads, float(load_scale), offline=offline)
    given = zip(VOLTAGE_LIMITS, (v_min_pu, v_max_pu), strict=True)
    unset = tuple(name for name, limit in given if isinstance(limit, DefaultLimit))
    limits = Limits(float(v_min_pu), float(v_max_pu), case_limits=unset, pickups=True)
    return Study(case, elements, frozenset(closed), frozenset(opened), conditions, limits)


def _problems_of(loads: str, load_scale: float, v_min_pu: float, v_max_pu: float) -> list[str]:
    numbers = dict(zip(ARGUMENTS, (load_scale, v_min_pu, v_max_pu), strict=True))
    problems = [
        f"{argument}: must be a number, at least 0, not {value!r}"
        for argument, value in numbers.items()
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf)
    ]
    if not problems and v_min_pu >= v_max_pu:
        problems.append(f"`v_min_pu`: {v_min_pu:g} must be below `v_max_pu`, which is {v_max_pu:g}")
    if loads not in (models := get_args(LoadModel)):
        hint = did_you_mean(str(loads), models)
        problems.append(f"`loads`: must be {' or '.join(models)}, not {loads!r}{hint}")
    return problems


def require_whole(argument: str, value: Any, least: int = 1, optional: bool = True) -> list[str]:
    if (optional and value is None) or (hasattr(value, "__index__") and value >= least):
        return []
    return [f"{argument}: it must be a whole number, {least} or more, not {value!r}"]


def require_between(argument: str, value: float | None, low: float, high: float) -> list[str]:
    if value is None or low <= value <= high:
        return []
    return [f"{argument}: it must be from {low:g} to {high:g}, not {value:g}"]


def listed(names: Names) -> list[str]:
    if isinstance(names, Iterable) and not isinstance(names, str):
        return [str(name) for name in names]
    return [] if names is None else [str(names)]


def find_all(
    argument: str, names: Names, find: Callable[[str], Iterable[Found]], problems: list[str]
) -> tuple[Found, ...]:
    found: list[Found] = []
    for name in listed(names):
        try:
            found += find(name)
        except InputError as error:
            problems += [f"{argument}: {problem}" for problem in error.problems]
    return tuple(dict.fromkeys(found))


def check_runnable(scenario: Scenario, factory: ControllerFactory | None) -> None:
    """Finds, before the clock starts, what would spoil a run."""
    topology, controller = scenario.case.topology, scenario.settings.controller
    advice = "mark it normally_open in the case (`selfheal convert` can open a switch)"
    require_radial(topology, topology.normal, advice=advice)
    grid = scenario.settings.grid
    highest_pu = grid.limits.by_bus(scenario.case.buses)[0].max() if grid.emergency_v_min_pu else 0
    if (grid.emergency_v_min_pu or 0) > highest_pu:
        raise InputError(
            f"grid.emergency_v_min_pu: {grid.emergency_v_min_pu:g} pu is above the normal limit of "
            f"{highest_pu:g} pu, and an emergency limit cannot be the stricter"
        )
    if factory and factory.runs_planner and controller.solver != "scip":
        from selfheal.restoration.engines.misocp import prepare

        prepare(controller.solver)
