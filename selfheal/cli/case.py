"""The commands on one case, without a timeline: `check`, `convert` and `list`."""

from __future__ import annotations

import json
from collections import Counter
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import selfheal
from selfheal import bundled
from selfheal.cli import options
from selfheal.cli.options import library_arguments
from selfheal.cli.output import new_table, out, say, show, show_json
from selfheal.formats import FORMAT

if TYPE_CHECKING:
    from selfheal.api.check import CheckResult, StateViolation

MAX_SHOWN = 5  # violations of each kind


def check(
    case: options.CaseArgument,
    faults: options.Faults = None,
    close: Annotated[
        list[str] | None, Option(metavar="SWITCH", help="Close a switch. May be repeated.")
    ] = None,
    open: options.Opened = None,
    loads: options.Loads = "zip",
    no_generators: options.NoGenerators = False,
    load_scale: options.LoadScale = 1,
    v_min_pu: options.VMin = 0.9,
    v_max_pu: options.VMax = 1.1,
    as_json: options.Json = False,
) -> None:
    """Solve one switching state, with the faults isolated, and check its limits."""
    result = selfheal.check(**library_arguments(locals()))
    if as_json:
        show_json(result.model_dump_json(indent=2))
    else:
        _show_figures(result)
        _show_verdict(result)


def _show_figures(result: CheckResult) -> None:
    shape = "radial" if result.radial else "meshed"
    show(f"{result.case}: {result.buses} buses, {result.load_kw:,.1f} kW of load, {shape}", "bold")
    figures = {"Faults": ", ".join(result.faults)} if result.faults else {}
    weighted = f"{result.weighted_unserved_pct:.4f} % of weighted load"
    figures["Unserved"] = f"{result.unserved_kw:,.1f} kW ({weighted})"
    if result.loss_kw is not None:
        figures["Loss"] = f"{result.loss_kw:,.2f} kW"
    if result.v_min_pu is not None:
        figures["Lowest voltage"] = f"{result.v_min_pu:.4f} pu at bus {result.v_min_bus}"
        figures["Highest voltage"] = f"{result.v_max_pu:.4f} pu at bus {result.v_max_bus}"
    if result.max_loading_pct:
        branch = result.max_loading_branch
        figures["Highest loading"] = f"{result.max_loading_pct:.1f} % on branch {branch}"
    if result.taps:
        figures["Taps"] = ", ".join(f"{name} {tap:.5g}" for name, tap in result.taps.items())
    if result.capacitors:
        off = [name for name, is_on in result.capacitors.items() if not is_on]
        figures["Capacitors"] = f"{', '.join(off)} off" if off else "all on"
    for label, text in figures.items():
        show(f"  {label:<17}{text}")
    show()


def _show_verdict(result: CheckResult) -> None:
    if result.feasible:
        but = f", but for {len(result.violations):,} overloaded services" * bool(result.violations)
        show(f"Feasible: radial and within every limit{but}.", "bold green")
        return
    show("Not feasible:", "bold red")
    binding = [each for each in result.violations if not each.tolerated]
    for kind, group in groupby(binding, lambda violation: violation.kind):
        violations = list(group)
        for violation in violations[:MAX_SHOWN]:
            show(f"  {kind.replace('_', ' '):<17}{_explain(violation)}")
        if len(violations) > MAX_SHOWN:
            show(f"  {'':<17}and {len(violations) - MAX_SHOWN} more, which --json lists", "dim")


def _explain(violation: StateViolation) -> str:
    if violation.kind == "live_fault":
        return f"the fault on {violation.element} is energised"
    if violation.kind == "loop":
        return f"{violation.element} closes a loop through {', '.join(violation.branches)}"
    if violation.value is None:
        return "the power flow has no solution"
    if violation.kind == "open_phase":
        return f"bus {violation.element} has {violation.value:g} of its {violation.limit:g} phases"
    if violation.kind == "overload":
        return f"branch {violation.element} is at {violation.value:.1f} % of its rating"
    if violation.kind == "overcurrent":
        pickup = f"its pick-up is {violation.limit:g} A"
        return f"device {violation.element} carries {violation.value:.1f} A; {pickup}"
    limit = f"the limit is {violation.limit:g}"
    return f"bus {violation.element} is at {violation.value:.4f} pu; {limit}"


def convert(
    network: Annotated[
        str,
        Argument(
            metavar="NETWORK",
            help="A pandapower .json or .xlsx file, a MATPOWER .m file, an OpenDSS master, or "
            "any other case.",
        ),
    ],
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder for the CSV files.")],
    remote: Annotated[
        list[str] | None,
        Option(
            metavar="SWITCH",
            help="Only these switches and the breakers are remote: a switch, a branch, a pattern "
            "with *, a pandapower type like LBS, 'ties' or 'none'. May be repeated. Default: all.",
        ),
    ] = None,
    open: Annotated[
        list[str] | None,
        Option(metavar="SWITCH", help="Make a switch normally open. May be repeated."),
    ] = None,
    q_limits: Annotated[
        bool, Option("--q-limits", help="Keep generators within the network's reactive limits.")
    ] = False,
    grid_forming: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Mark a generator or a battery as one that can start an island: by its name, or "
            "by its bus. May be repeated.",
        ),
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write any readable network as an editable CSV case."""
    case = selfheal.convert(**library_arguments(locals()))
    topology = case.topology
    switches = [switch for switch in topology.switches.values() if switch.branch is not None]
    kinds = Counter(switch.kind for switch in switches)
    counts = {
        "buses": len(case.buses),
        "branches": len(case.branches),
        "sources": len(topology.source_switch),
        "generators": len(case.generators),
        "grid_forming_units": sum(row.grid_forming for row in case.generators),
        "remote_switches": kinds["remote"],
        "manual_switches": kinds["manual"],
        "open_switches": len(topology.normal),
        "protective_devices": sum(switch.device is not None for switch in switches),
        "loops": len(topology.supply(topology.normal).loops),
    }
    if as_json:
        heading = {"format": FORMAT, "case": case.name, "folder": str(folder)}
        show_json(json.dumps(heading | counts))
    else:
        show(f"Wrote {case.name} to {folder}", "bold")
        for label, count in counts.items():
            show(f"{count:>7}  {label.replace('_', ' ')}")
    if counts["loops"]:
        advice = "it can be checked, but to plan on it, convert it with --open SWITCH"
        say(f"warning: the network is meshed: {advice} (plan names the switches)", "yellow")


def list_bundled(as_json: options.Json = False) -> None:
    """List the bundled cases, scenarios and agents."""
    from selfheal import scenario
    from selfheal.control.hosting import discovery

    agents = discovery.bundled_agents()
    described = {
        "cases": {name: _describe_case(name) for name in bundled.catalogue("cases")},
        "scenarios": {n: scenario.describe(p) for n, p in bundled.catalogue("scenarios").items()},
        "agents": {name: discovery.describe(path) for name, path in sorted(agents.items())},
    }
    if as_json:
        show_json(json.dumps(described))
        return
    for kind, items in described.items():
        table = new_table("name", "what it is", title=kind.capitalize())
        table.columns[0].no_wrap = True
        for item in items.items():
            table.add_row(*item)
        out.print(table)


def _describe_case(name: str) -> str:
    case = selfheal.load_case(bundled.catalogue("cases")[name])
    ties = sum(branch.normally_open for branch in case.branches)
    load = f"{sum(bus.p_kw for bus in case.buses) / 1000:.1f} MW"
    forming = sum(row.grid_forming for row in case.generators)
    generators = f"{len(case.generators)} generators" + f" ({forming} grid-forming)" * (forming > 0)
    return f"{len(case.buses)} buses, {ties} ties, {generators}, {load}"
