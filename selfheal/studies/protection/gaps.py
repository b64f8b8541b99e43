"""Warnings of what a protection study could not check, each with the column that would let it."""

from selfheal.caveats import warn
from selfheal.grid import Case
from selfheal.studies.protection.sweep import ProtectionSweep, StateFindings
from selfheal.studies.protection.tables import UPSTREAM
from selfheal.studies.protection.trials import missing_columns


def warn_of_gaps(case: Case, sweep: ProtectionSweep, generators: bool) -> None:
    """What the case lacks, or the study leaves out."""
    devices = {n: s.device for n, s in case.topology.switches.items() if s.branch and s.device}
    lacking = {name: own for name, row in devices.items() if (own := missing_columns(row))}
    if not devices:
        warn("the case has no protective device; each row of protection.csv places one")
    elif lacking:
        columns = ", ".join(dict.fromkeys(name for own in lacking.values() for name in own))
        table = "a table protection.csv" if case.protection is None else "protection.csv"
        warn(
            "%d of %d devices lack settings, and are unchecked, such as %s; the columns %s of %s "
            "give them (`selfheal convert` saves any case as such tables)",
            *(len(lacking), len(devices), next(iter(lacking)), columns, table),
        )
    by_phase = {row.bus for row in case.phase_sources}
    sources = (bus for bus in case.buses if bus.source_pu is not None and bus.name not in by_phase)
    if unbounded := [bus.name for bus in sources if bus.source_mva is None]:
        warn(
            "the source at %s is taken as infinitely strong, so fault currents are too high; "
            "source_mva in buses.csv gives its short-circuit power",
            " and ".join(unbounded[:3])
            + f" (and {len(unbounded) - 3} more)" * (len(unbounded) > 3),
        )
    if not case.is_three_phase:
        warn(
            "the case is balanced, so only three-phase faults are tried, and no ground element; "
            "other types may draw less, for which `fault_ohm` can allow",
            minor=True,
        )
    if services := sum(zone.services for zone in sweep.normal.zones):
        warn(
            "faults behind service transformers with no device of their own are not tried "
            "(%s); a fuse on the transformer, in protection.csv, brings one in",
            f"{services:,} branch{'es' * (services > 1)}",
            minor=True,
        )
    if generators and case.generators:
        warn("DER feed no fault current here, as on the timeline", minor=True)


def warn_of_results(case: Case, states: list[StateFindings]) -> None:
    of_devices = (row for row in states[0].zones if row.unchecked != UPSTREAM)
    if case.phase_sources and any(row.greatest.current_a is None for row in of_devices):
        warn(
            "a source has next to no impedance, so fault currents near it have no bound; "
            "r_ohm and x_ohm in phase_sources.csv give it one"
        )
    if unsolved := [each.after for each in states if not each.converged]:
        first = "the normal state" if unsolved[0] is None else f"that after {unsolved[0]}"
        warn(
            "%d state(s) have no power-flow solution with the DER or without, such as %s, so "
            "that load is unchecked; `load_scale` lowers it",
            len(unsolved),
            first,
        )
