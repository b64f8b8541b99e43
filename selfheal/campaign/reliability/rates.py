"""Failure rates, and the faults of each year of a sequential Monte Carlo simulation."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, groupby
from math import floor, log1p
from typing import NamedTuple

from selfheal.campaign.fault_shares import FaultShares, chances
from selfheal.campaign.places import energised_branches, is_modelled_switch
from selfheal.campaign.reliability.indices import HOURS_A_YEAR
from selfheal.campaign.stress.sampling import FIRST_FAULT_S, fault_at, pick, rng
from selfheal.errors import InputError
from selfheal.grid import Branch, Bus, Case, Element
from selfheal.scenario import Fault
from selfheal.scenario.fault_types import FaultedPhases, phases_at

YEAR_S = HOURS_A_YEAR * 3600


class FailureRate(NamedTuple):
    place: Element
    temporary: bool
    per_year: float
    struck: FaultedPhases | None = None


class Sample(NamedTuple):
    """A year that has faults, or one single fault."""

    number: int
    faults: tuple[Fault, ...]


def with_defaults(
    case: Case, per_km_year: float | None, per_year: float | None, customers: int | None
) -> tuple[Case, list[str]]:
    """The case with its blanks filled in, and a warning of those that are left and count as 0."""
    live = {place.name for place in energised_branches(case)}

    def lacks_rate(branch: Branch) -> bool:
        """An open tie is de-energised, and a branch without impedance is only a switch."""
        is_switch = not branch.has_impedance or is_modelled_switch(case, branch)
        return branch.failures_per_year is None and branch.name in live and not is_switch

    def rated(branch: Branch) -> Branch:
        length_km = branch.length_km
        rate = per_km_year * length_km if per_km_year is not None and length_km else per_year
        return branch.model_copy(update={"failures_per_year": rate})

    counted = {"customers": customers}
    filled = replace(
        case,
        branches=tuple(rated(b) if lacks_rate(b) else b for b in case.branches),
        buses=tuple(b.model_copy(update=counted) if _lacks_customers(b) else b for b in case.buses),
    )
    _require_data(filled)
    warnings = []
    if names := [branch.name for branch in filled.branches if lacks_rate(branch)]:
        warnings.append(
            f"no failures_per_year for {_some(names, 'branch', 'branches')}: taken never to fail; "
            "`failures_per_year` or `failures_per_km_year` supplies a default"
        )
    if names := [bus.name for bus in filled.buses if _lacks_customers(bus)]:
        warnings.append(
            f"load but no customers at {_some(names, 'bus', 'buses')}: counted only in the energy "
            "not supplied; `customers` supplies a default"
        )
    return filled, warnings


def failure_rates(case: Case, temporary_ratio: float) -> list[FailureRate]:
    stated = {Element("branch", row.name): row.failures_per_year for row in case.branches}
    stated |= {Element("bus", row.name): row.failures_per_year for row in case.buses}
    return [
        FailureRate(place, temporary, rate * factor)
        for temporary, factor in ((False, 1), (True, temporary_ratio))
        for place, rate in stated.items()
        if rate and factor
    ]


def by_type(
    case: Case, rates: list[FailureRate], shares: FaultShares | None, only_if_felt: bool
) -> list[FailureRate]:
    """Each rate split over the types and phases of its faults, in a three-phase case.

    A single fault's type is felt only by a fuse, or a device with settings, on its way.
    """
    if shares is None:
        return rates
    topology = case.topology
    supply = topology.supply(topology.normal)

    def is_felt(place: Element) -> bool:
        devices = (topology.switches[name].device for name in supply.switches_to_source(place))
        return any(each and (each.kind == "fuse" or each.depends_on_current) for each in devices)

    found = []
    for rate in rates:
        options = chances(phases_at(topology, rate.place), shares)
        if only_if_felt and not is_felt(rate.place):
            options = [(options[0][0], 1)]
        found += [rate._replace(per_year=rate.per_year * p, struck=each) for each, p in options]
    return found


def single_faults(rates: list[FailureRate]) -> Iterator[Sample]:
    for number, (place, temporary, _, struck) in enumerate(rates):
        yield Sample(number, (fault_at(place, FIRST_FAULT_S, temporary, struck),))


def sample_years(rates: list[FailureRate], years: int, seed: int) -> Iterator[Sample]:
    """The years that have faults. More years begin with the same ones."""
    for year, arrivals in groupby(_arrivals(rates, years, seed), key=lambda each: each[0]):
        yield Sample(year, tuple(fault for _, fault in arrivals))


def _arrivals(rates: list[FailureRate], years: int, seed: int) -> Iterator[tuple[int, Fault]]:
    """All places as one Poisson process, whose gaps are -ln(1 - u) / (sum of the rates) years."""
    generator, cumulative = rng(seed, "years"), list(accumulate(each.per_year for each in rates))
    year, part = 0, 0.0  # apart, so that late years are timed as finely as early ones
    while (part := part - log1p(-generator.random()) / cumulative[-1]) < years - year:
        year, part = year + floor(part), part - floor(part)
        place, temporary, _, struck = rates[pick(cumulative, generator)]
        yield year, fault_at(place, round(part * YEAR_S, 3), temporary, struck)


def _lacks_customers(bus: Bus) -> bool:
    return bus.customers is None and bus.p_kw > 0


def _require_data(case: Case) -> None:
    problems = []
    if not failure_rates(case, 0):
        problems.append(
            f"{case.name}: no failure rates: fill in the column failures_per_year of branches.csv, "
            "or give `failures_per_year` (for each branch) or, where branches have a length_km, "
            "`failures_per_km_year`"
        )
    if not any(bus.customers for bus in case.buses):
        problems.append(
            f"{case.name}: no customers: fill in the column customers of buses.csv, or give "
            "`customers` (for each bus with load)"
        )
    if problems:
        raise InputError(*problems)


def _some(names: list[str], one: str, many: str) -> str:
    shown = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
    return f"{one} {shown}" if len(names) == 1 else f"{len(names)} {many} ({shown})"
