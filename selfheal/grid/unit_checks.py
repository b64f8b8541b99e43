"""What cannot be true of a generator's limits and store, and what is true but may surprise."""

from collections import defaultdict
from collections.abc import Iterator

from selfheal.caveats import warn
from selfheal.grid.case import Case
from selfheal.grid.components import Generator

ROUNDING = 1.005  # an output may pass its limit by this factor
LONGEST_START_S = 3.2e9  # what the clock holds


def exceeds(p_kw: float, limit: float) -> bool:
    return abs(p_kw) > ROUNDING * limit > 0


def unit_problems(row: Generator) -> Iterator[str]:
    """The row may be a rejected one, whose illegible values are NaN and need no second error."""
    limits = {"p_max_kw": row.p_max_kw, "s_kva": row.s_kva}
    if row.grid_forming is True and row.p_max_kw is None and row.s_kva is None:
        yield "a grid-forming unit needs a limit: give its p_max_kw or its s_kva"
    for column, limit in limits.items():
        if limit is not None and exceeds(row.p_kw, limit):
            yield f"p_kw is {row.p_kw:g}, which is beyond its {column} of {limit:g}"
    if row.energy_kwh is None:
        if row.soc is not None:
            yield "soc is a share of energy_kwh, which is blank; give both or neither"
        if row.burns_fuel is True:
            yield "burns_fuel is yes, but energy_kwh is blank; for no limit, leave both blank"
    if row.start_s is not None and row.start_s > LONGEST_START_S:
        yield f"start_s is {row.start_s:g}, and can be at most {LONGEST_START_S:g}, about a century"


def warn_of_units(case: Case) -> None:
    """One warning for each cause, at the first row that has it."""
    rows: dict[str, list[int]] = defaultdict(list)
    for i, row in enumerate(case.generators):
        for cause in _surprises(row):
            rows[cause].append(i)
    for cause, (first, *others) in rows.items():
        more = f" (and {len(others):,} more)" if others else ""
        warn("%s%s: %s", case.generator_origins()[first].place, more, cause)


def _surprises(row: Generator) -> Iterator[str]:
    if not row.grid_forming:
        for column in ("start_s", "step_kw"):
            if getattr(row, column) is not None:
                yield f"{column} is ignored, as the unit is not grid_forming"
    if row.energy_kwh is None:
        if row.efficiency is not None:
            yield "efficiency is ignored, as the unit has no energy_kwh"
    elif not (row.p_kw or row.p_max_kw or row.s_kva):
        yield "with a p_kw of 0 and no p_max_kw or s_kva, the unit can give no power"
    elif row.p_kw and not row.burns_fuel:
        yield "on the grid a battery runs at its p_kw, and its charge is taken to stay as it is"
