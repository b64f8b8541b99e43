"""The placement study in words and tables, for the page and the terminal."""

from collections.abc import Iterator
from itertools import pairwise

from selfheal.report.formatting import counted, number
from selfheal.report.index_words import change_in
from selfheal.report.run_tables import TextTable
from selfheal.studies.placement.document import INDEX_OF, CurvePoint, Objective, Placement

NOTICED_H = 1 / 60  # a year
NAMES: dict[Objective, tuple[str, str]] = {  # and the unit of a year's figure
    "saidi": ("SAIDI", "h"),
    "saifi": ("SAIFI", "interruptions"),
    "ens": ("ENS", "MWh"),
}


def objective_of(result: Placement, point: CurvePoint) -> float:
    value: float = getattr(point, INDEX_OF[result.objective])
    return value


def has_costs(result: Placement) -> bool:
    """If not, the budget is a count of switches."""
    return any(point.cost != len(point.switches) for point in result.curve)


def scope(result: Placement) -> str:
    return (
        f"{counted(result.customers, 'customer')}, {counted(result.faults, 'single fault')}, "
        f"{counted(result.search.candidates, 'candidate')}, a budget of {result.budget:,}"
    )


def finding(result: Placement) -> str:
    name, unit = NAMES[result.objective]
    before, after = objective_of(result, result.before), objective_of(result, result.after)
    if not result.switches:
        return f"No choice found within the budget lowers {name} from {number(before, 4)} a year."
    switches = counted(len(result.switches), "switch", "switches")
    cost = f" for {result.cost:,}" if has_costs(result) else ""
    return f"Automating {switches}{cost} {change_in(name, before, after, f' {unit}')}."


def worse_off(result: Placement) -> str:
    """Who loses by the choice, as when a remote transfer takes the room on a tie."""
    buses = [bus for bus in result.buses if bus.saidi_h - bus.saidi_before_h > NOTICED_H]
    if not buses:
        return ""
    worst = max(buses, key=lambda bus: bus.saidi_h - bus.saidi_before_h)
    return (
        f"At {counted(len(buses), 'bus', 'buses')} with "
        f"{counted(sum(bus.customers for bus in buses), 'customer')}, outages get longer: most at "
        f"{worst.bus}, from {number(worst.saidi_before_h)} to {number(worst.saidi_h)} h a year."
    )


def assurance(result: Placement) -> str:
    """How far the search went."""
    search = result.search
    if search.exhaustive:
        choices = counted(search.simulated, "choice")
        return f"The timeline tried all {choices} within the budget, so none is better."
    error = max(abs(each.estimate - objective_of(result, each)) for each in result.curve)
    share = 100 * error / (objective_of(result, result.before) or 1)
    return (
        f"The zone model rated {search.screened:,} choices, and the timeline {search.simulated:,}. "
        f"Along the curve they differ by at most {number(share, 2)} % of today's "
        f"{NAMES[result.objective][0]}. A better choice is not ruled out."
    )


def chosen_switches(result: Placement) -> TextTable:
    name, costed = NAMES[result.objective][0], has_costs(result)
    rows = [
        [
            each.switch,
            each.role,
            ", ".join(each.feeders),
            *[f"{each.cost:,}"] * costed,
            number(each.estimated_worth),
        ]
        for each in sorted(result.chosen, key=lambda each: -each.estimated_worth)
    ]
    note = (
        f"Worth: how far {name} would rise without that one switch, by the zone model. Switches "
        "pay together, so these add up to more or less than the gain."
    )
    return TextTable(["Switch", "Role", "Fed by", *["Cost>"] * costed, "Worth>"], rows, [note])


def curve(result: Placement) -> TextTable:
    name, costed = NAMES[result.objective][0], has_costs(result)
    start = objective_of(result, result.before) or 1
    headings = ["Budget>", *["Cost>"] * costed, "Switches>", "SAIFI>", "SAIDI, h>", "ENS, MWh>"]
    headings += ["Gain, %>", "Further, %>"]
    rows = [
        [
            f"{point.budget:,}",
            *[f"{point.cost:,}"] * costed,
            f"{len(point.switches):,}",
            *(_figure(each) for each in (point.saifi, point.saidi_h, point.ens_mwh)),
            *(f"{100 * gain / start:z.1f}" for gain in (point.gain, point.further_gain)),
        ]
        for point in result.curve
    ]
    note = (
        f"Simulated, for a year. Gain: in {name}, over budget 0. Further: over the row before. "
        "Each budget has its own best choice, which may drop a switch of a smaller one."
    )
    return TextTable(headings, rows, [note])


def _figure(value: float) -> str:
    """With its trailing zeros, so that a column lines up."""
    return (
        f"{value:,.0f}" if value >= 999.5 else f"{value:#.4g}" if value >= 1e-3 else number(value)
    )


def exchanges(result: Placement) -> Iterator[dict[str, list[str]]]:
    """For each budget, the switches to "add" to the choice of the one before, and to "drop"."""
    for before, after in pairwise((result.before, *result.curve)):
        added = [name for name in after.switches if name not in before.switches]
        dropped = [name for name in before.switches if name not in after.switches]
        yield {verb: names for verb, names in (("add", added), ("drop", dropped)) if names}
