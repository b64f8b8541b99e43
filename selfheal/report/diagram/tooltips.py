"""What the page says of an item: the words that go before its name, then a fact a line."""

from selfheal.grid import Case, Element
from selfheal.grid.phases import Phases, letters_of
from selfheal.grid.units import Unit, Units
from selfheal.report.diagram.geometry import Mark
from selfheal.report.formatting import counted, number
from selfheal.results.islands import UnitLevel


def of_branch(case: Case, index: int) -> list[str]:
    branch = case.branches[index]
    kind = "Transformer" if case.topology.is_transformer(index) else "Branch"
    facts = [f"{number(branch.r_ohm)} + j{number(branch.x_ohm)} Ω"]
    facts += _phases(case, Element("branch", branch.name))
    facts += [f"{number(branch.length_km)} km"] if branch.length_km else []
    facts += [f"rated {number(branch.max_a)} A"] if branch.max_a else []
    facts += [f"{number(branch.max_from_a)} A at {branch.from_bus}"] if branch.max_from_a else []
    return [kind, ", ".join(facts)]


def of_mark(case: Case, mark: Mark) -> list[str]:
    element = mark.element
    if isinstance(element, str):
        switch = case.topology.switches[element]
        kind = switch.device.kind if switch.device else f"{switch.kind} switch"
        return [kind.capitalize()]
    if mark.kind == "fault":
        return [f"Fault on {element.kind}"]
    if mark.kind == "generator":
        units = case.topology.derived(Units).at([mark.number])
        if any(unit.row.name or unit.row.is_dispatchable for unit in units):
            return [f"Unit{'s' * (len(units) > 1)} at", *map(_ratings, units)]
        p_kw = sum(unit.row.p_kw for unit in units)
        return ["Generator at", f"rated {number(p_kw)} kW"]
    if element.kind == "branch":
        return of_branch(case, mark.number)
    bus = case.buses[mark.number]
    facts = [f"{number(bus.kv, 4)} kV", *_phases(case, element)]
    facts += [f"{number(bus.p_kw)} kW", f"priority {bus.priority}"] if bus.p_kw else []
    facts += [counted(bus.customers, "customer")] if bus.customers else []
    return ["Bus", ", ".join(facts)]


def of_level(unit: Unit, level: UnitLevel) -> str:
    """What a unit is doing. It is empty if the log says nothing of that."""
    facts = []
    if level.island:
        facts += ["holds the island" if level.island == unit.name else f"follows {level.island}"]
    if level.p_kw is not None:
        facts += [f"{'takes' if level.p_kw < 0 else 'gives'} {number(abs(level.p_kw))} kW"]
    facts += [f"{number(level.curtailed_kw)} kW curtailed"] if level.curtailed_kw else []
    if (kwh := level.energy_kwh) is not None:
        facts += [f"{number(round(kwh, 2))} kWh left ({100 * kwh / unit.capacity_kwh:.0f} %)"]
    return f"{unit.name} {', '.join(facts)}" if facts else ""


def _ratings(unit: Unit) -> str:
    row, kind = unit.row, "battery" if unit.is_battery else "generator"
    facts = [f"grid-forming {kind}" if row.grid_forming else kind, f"{number(unit.p_max_kw)} kW"]
    facts += [f"{number(row.s_kva)} kVA"] if row.s_kva else []
    facts += (
        [f"{number(row.energy_kwh)} kWh{' of fuel' * row.burns_fuel}"] if row.energy_kwh else []
    )
    return f"{unit.name}: {', '.join(facts)}"


def _phases(case: Case, element: Element) -> list[str]:
    if not case.is_three_phase:
        return []
    letters = letters_of(case.topology.derived(Phases).of_element(element))
    return [f"phase{'s' * (len(letters) > 1)} {letters}"]
