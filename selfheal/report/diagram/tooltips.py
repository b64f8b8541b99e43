"""What the page says of an item under the pointer: a heading, then a fact a line."""

from selfheal.grid import Case, Element
from selfheal.grid.phases import Phases, letters_of
from selfheal.report.diagram.geometry import Mark
from selfheal.report.formatting import counted, number


def of_branch(case: Case, index: int) -> list[str]:
    branch = case.branches[index]
    kind = "Transformer" if case.topology.is_transformer(index) else "Branch"
    facts = [f"{number(branch.r_ohm)} + j{number(branch.x_ohm)} Ω"]
    facts += _phases(case, Element("branch", branch.name))
    facts += [f"{number(branch.length_km)} km"] if branch.length_km else []
    facts += [f"rated {number(branch.max_a)} A"] if branch.max_a else []
    facts += [f"{number(branch.max_from_a)} A at {branch.from_bus}"] if branch.max_from_a else []
    return [f"{kind} {branch.name}", ", ".join(facts)]


def of_mark(case: Case, mark: Mark) -> list[str]:
    element = mark.element
    if isinstance(element, str):
        switch = case.topology.switches[element]
        kind = switch.device.kind if switch.device else f"{switch.kind} switch"
        return [f"{kind.capitalize()} {element}"]
    if mark.kind == "fault":
        return [f"Fault on {element.kind} {element.name}"]
    if mark.kind == "generator":
        p_kw = sum(each.p_kw for each in case.generators if each.bus == element.name)
        return [f"Generator at {element.name}", f"rated {number(p_kw)} kW"]
    if element.kind == "branch":
        return of_branch(case, mark.number)
    bus = case.buses[mark.number]
    facts = [f"{number(bus.kv, 4)} kV", *_phases(case, element)]
    facts += [f"{number(bus.p_kw)} kW", f"priority {bus.priority}"] if bus.p_kw else []
    facts += [counted(bus.customers, "customer")] if bus.customers else []
    return [f"Bus {bus.name}", ", ".join(facts)]


def _phases(case: Case, element: Element) -> list[str]:
    if not case.is_three_phase:
        return []
    letters = letters_of(case.topology.derived(Phases).of_element(element))
    return [f"phase{'s' * (len(letters) > 1)} {letters}"]
