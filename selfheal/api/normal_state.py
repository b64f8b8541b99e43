"""Warnings of what is wrong with a grid before any fault."""

from __future__ import annotations

from dataclasses import replace
from itertools import filterfalse
from typing import TYPE_CHECKING

from selfheal.api.arguments import ArgumentNames
from selfheal.caveats import warn
from selfheal.grid import State, Topology
from selfheal.powerflow.limits import (
    Limits,
    LimitViolation,
)
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.pickups import Pickups
from selfheal.powerflow.results import Conditions, PowerFlowResult
from selfheal.restoration.rules import breaks_own_limit

if TYPE_CHECKING:
    from selfheal.scenario import Scenario


SETTINGS = ArgumentNames(
    "grid.load_scale in `overrides`", "grid.v_min_pu in `overrides`", "grid.v_max_pu in `overrides`"
)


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
