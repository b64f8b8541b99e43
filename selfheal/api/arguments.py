"""The checks and warnings that several public functions share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import filterfalse
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, get_args

from selfheal.caveats import warn
from selfheal.errors import InputError, did_you_mean
from selfheal.grid import Case, CaseSource, Element, State, Topology, load_case, require_radial
from selfheal.grid.names import element_label, find_element, find_switches
from selfheal.powerflow.limits import (
    VOLTAGE_LIMITS,
    DefaultLimit,
    Limits,
    LimitViolation,
)
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.pickups import Pickups
from selfheal.powerflow.results import Conditions, LoadModel, PowerFlowResult
from selfheal.restoration.rules import breaks_own_limit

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
SETTINGS = ArgumentNames(
    "grid.load_scale in `overrides`", "grid.v_min_pu in `overrides`", "grid.v_max_pu in `overrides`"
)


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


def warn_of_violations(
    topology: Topology,
    before: State,
    conditions: Conditions,
    limits: Limits,
    names: ArgumentNames,
    outcome: str = "",
) -> None:
    """Says which limits the state `before` any fault breaks already, and what would move them."""
    model = NetworkModel.of(topology)
    flow = model.solve(before, conditions)
    if not flow.converged:
        warn(
            "before any fault, %s has no power-flow solution; %s lowers the load",
            topology.case.name,
            names.load_scale,
        )
    found = model.bounds(limits).violations(flow)
    lasting = (
        model.unrelievable(before, conditions, limits) if topology.supply(before).radial else ()
    )
    if lasting := (*lasting, *service_overloads(topology, flow, limits)):
        worst = max(lasting, key=lambda each: each.size / each.limit)
        more = f" (and {len(lasting) - 1:,} more limits are broken so)" if len(lasting) > 1 else ""
        warn(
            "before any fault, %s%s; no switching relieves that, so it vetoes no plan", worst, more
        )
        found = list(filterfalse(frozenset(lasting).__contains__, found))
    for kind in dict.fromkeys(violation.kind for violation in found):
        worst, *others = (violation for violation in found if violation.kind == kind)
        text = _describe(worst, len(others), names, breaks_own_limit(topology, limits, worst))
        if outcome and kind != "overcurrent":  # which nothing tolerates
            text += f". {outcome}"
        warn("before any fault, %s", text)


def service_overloads(
    topology: Topology, flow: PowerFlowResult, limits: Limits
) -> list[LimitViolation]:
    """Those of a three-phase case's service transformers and drops, which limit nothing."""
    model = NetworkModel.of(topology)
    if not model.is_three_phase:
        return []
    services, bounds = (
        model.unbalanced.phases.services,
        model.bounds(replace(limits, services=True)),
    )
    overloads = (each for each in bounds.violations(flow) if each.kind == "overload")
    return [each for each in overloads if topology.branch_index[each.element] in services]


def _describe(worst: LimitViolation, others: int, names: ArgumentNames, is_own: bool) -> str:
    more = f" (and so {'is' if others == 1 else 'are'} {others} more)" if others else ""
    if worst.kind == "overload":
        return f"{worst}{more}; its max_a moves the limit, and {names.load_scale} the load"
    if worst.kind == "open_phase":
        return f"{worst}{more}"
    if worst.kind == "overcurrent":
        return (
            f"{worst}{more}, so it trips on load alone, and no plan may leave it so; its pickup_a "
            f"moves the limit, and {names.load_scale} the load"
        )
    name = names.v_min if worst.kind == "undervoltage" else names.v_max
    remedy = f"that limit is the case's own, and {name} replaces it"
    return f"{worst}{more}; {remedy if is_own else f'{name} moves the limit'}"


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


def warn_of_normal_state(scenario: Scenario) -> None:
    """Says which limits are violated, and which load is unserved, before any fault."""
    topology, grid = scenario.case.topology, scenario.settings.grid
    warn_of_violations(topology, topology.normal, grid.conditions(), grid.limits, SETTINGS)
    if scenario.settings.protection.load_trips:
        _warn_of_load_trips(scenario)
    controller, devices = scenario.settings.controller, scenario.case.protection or ()
    if controller.keep_protection and not any(each.depends_on_current for each in devices):
        warn(
            "controller.keep_protection refuses nothing, as a device with no settings sees every "
            "fault; pickup_a in protection.csv gives it a reach"
        )
    elif controller.keep_protection_ohm and not controller.keep_protection:
        warn("controller.keep_protection_ohm does nothing without controller.keep_protection")
    buses = scenario.case.buses
    cut_off = [buses[i] for i in sorted(topology.supply(topology.normal).de_energised)]
    if unfed := [bus.name for bus in cut_off if bus.p_kw > 0 or bus.customers]:
        warn(
            "even before any fault, no source feeds %d bus(es) with load, such as %s; their load "
            "counts as unserved, and their customers as never interrupted",
            len(unfed),
            unfed[0],
        )


def _warn_of_load_trips(scenario: Scenario) -> None:
    """Names a device that the normal state trips, at a profile's most load or most export."""
    topology, settings = scenario.case.topology, scenario.settings
    if not topology.derived(Pickups).names:
        return
    model, levels = NetworkModel.of(topology), [(1.0, 1.0)]
    if steps := settings.profile:
        loads, generations = [s.load for s in steps], [s.generation for s in steps]
        by_load = max(zip(loads, generations, strict=True), key=lambda at: (at[0], -at[1]))
        by_export = max(zip(loads, generations, strict=True), key=lambda at: at[1] - at[0])
        levels = [by_load, by_export, *levels * (steps[0].at_s > 0)]
    for level in levels:
        flow = model.solve(topology.normal, settings.grid.conditions(*level))
        for violation in model.bounds(Limits(pickups=True)).violations(flow):
            if violation.kind == "overcurrent":
                when = f", with the load at {level[0]:.0%}" if steps else ""
                warn(
                    "even in the normal state%s, %s, and so trips with no fault; its pickup_a "
                    "moves the limit, and protection.load_trips=false lets load pass",
                    when,
                    violation,
                )
                return
