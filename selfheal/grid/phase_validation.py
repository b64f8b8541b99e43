"""What must hold between the three-phase tables and the rest of a case."""

from collections import defaultdict
from collections.abc import Collection
from math import fsum

import numpy as np

from selfheal.errors import did_you_mean
from selfheal.grid.admittances import Matrix, short_circuit_matrix, symmetric
from selfheal.grid.case import Case
from selfheal.grid.phases import BranchParts, parts_by_branch
from selfheal.grid.validation import Places, Problems

SAME_SHARE = 0.01  # a spreadsheet may round a small number to three digits
MOST_HINTS = 20
SINGULAR = 1e-13  # a matrix's least singular value, as a share of its greatest


def phase_problems(case: Case, at: Places) -> list[str]:
    """Each stage needs those before it to be sound."""
    for stage in (_references, _windings, _impedances, _controls, _equivalents):
        if problems := list(stage(case, at)):
            return problems
    return []


def _references(case: Case, at: Places) -> Problems:
    buses = {bus.name for bus in case.buses}
    known: dict[str, Collection[str]] = {
        "bus": buses,
        "remote_bus": buses,
        "branch": {branch.name for branch in case.branches},
        "transformer": {row.transformer for row in case.phase_windings},
        "capacitor": {row.name for row in case.phase_shunts},
    }
    hints = MOST_HINTS
    for table in (
        *("phase_sources", "phase_lines", "phase_windings", "phase_loads", "phase_shunts"),
        *("regulator_controls", "capacitor_controls"),
    ):
        for i, row in enumerate(getattr(case, table)):
            for column, name in vars(row).items():
                if column in known and name is not None and name not in known[column]:
                    hints -= 1
                    hint = did_you_mean(name[:100], known[column]) if hints >= 0 else ""
                    yield f"{at(table, i)}: unknown {column} '{name}'{hint}"
    sources = {bus.name for bus in case.buses if bus.source_pu is not None}
    for i, source in enumerate(case.phase_sources):
        if source.bus in buses and source.bus not in sources:
            yield f"{at('phase_sources', i)}: bus '{source.bus}' has no source_pu, or two rows here"
        sources.discard(source.bus)


def _windings(case: Case, at: Places) -> Problems:
    ends = {branch.name: {branch.from_bus, branch.to_bus} for branch in case.branches}
    rows: dict[str, list[int]] = defaultdict(list)
    for i, winding in enumerate(case.phase_windings):
        rows[winding.transformer].append(i)
    for name, numbers in rows.items():
        windings = [case.phase_windings[i] for i in numbers]
        first, place = windings[0], at("phase_windings", numbers[0])
        if {each.branch for each in windings} != {first.branch}:
            yield f"{place}: the windings of '{name}' are on different branches"
        elif {each.bus for each in windings} != ends[first.branch]:
            buses = " and ".join(sorted(ends[first.branch]))
            yield f"{place}: '{name}' needs windings at {buses}, and at no other bus"
        elif len({len(each.nodes) for each in windings}) > 1:
            yield f"{place}: the windings of '{name}' differ in their number of nodes"
        for k, (i, winding) in enumerate(zip(numbers, windings, strict=True)):
            if len(winding.x_pct) != (later := len(windings) - 1 - k):
                yield f"{at('phase_windings', i)}: x_pct needs {later}: one for each later winding"
            if winding.tap_min >= winding.tap_max:
                yield f"{at('phase_windings', i)}: tap_min must be below tap_max"


def _impedances(case: Case, at: Places) -> Problems:
    """The power flow inverts each of these matrices. Those of one size are judged at once."""
    by_size: dict[int, list[tuple[str, int, Matrix]]] = defaultdict(list)
    for table, column in (("phase_sources", "nodes"), ("phase_lines", "from_nodes")):
        for i, row in enumerate(getattr(case, table)):
            size = len(getattr(row, column))
            by_size[size].append((table, i, symmetric(row.r_ohm, row.x_ohm, size)))
    percents, first_row = defaultdict(list), dict[str, int]()
    for i, winding in enumerate(case.phase_windings):
        first_row.setdefault(winding.transformer, i)
        percents[winding.transformer].append((winding.r_pct, winding.x_pct))
    for name, own in percents.items():
        z = short_circuit_matrix(tuple(own))
        by_size[len(z)].append(("phase_windings", first_row[name], z))
    for alike in by_size.values():
        values = np.linalg.svd(np.array([z for _, _, z in alike]), compute_uv=False)
        for k in np.flatnonzero(~(values[:, -1] > SINGULAR * values[:, 0])):
            yield f"{at(*alike[k][:2])}: its impedance is zero, or a singular matrix"


def _controls(case: Case, at: Places) -> Problems:
    windings = defaultdict(list)
    for winding in case.phase_windings:
        windings[winding.transformer].append(winding)
    for i, row in enumerate(case.regulator_controls):
        place, own = at("regulator_controls", i), windings[row.transformer]
        if max(row.winding, row.tap_winding or 1) > len(own):
            yield f"{place}: '{row.transformer}' has only {len(own)} windings"
        if row.pt_phase.isdigit() and 0 < len(row.remote_nodes) < int(row.pt_phase):
            yield f"{place}: pt_phase is {row.pt_phase}, and remote_nodes has fewer nodes"
    parts = parts_by_branch(case) if case.capacitor_controls else {}
    branches = {branch.name: branch for branch in case.branches}
    for i, control in enumerate(case.capacitor_controls):
        place, branch = at("capacitor_controls", i), branches.get(control.branch or "")
        if branch is None:
            if control.kind != "voltage":
                yield f"{place}: a control by {control.kind} needs a branch to measure"
        elif control.bus not in (branch.from_bus, branch.to_bus):
            yield f"{place}: bus '{control.bus}' is at neither end of branch '{branch.name}'"
        elif branch.name in parts:
            there = parts[branch.name].nodes_at(branch, control.bus)
            if missing := set(control.nodes) - there:
                yield f"{place}: branch '{branch.name}' has no node {min(missing)} at that bus"


def _equivalents(case: Case, at: Places) -> Problems:
    """A figure that repeats those of a three-phase table must not be edited in their place."""
    loads = defaultdict(list)
    for load in case.phase_loads:
        loads[load.bus].append(load)
    for i, bus in enumerate(case.buses):
        for column in ("p_kw", "q_kvar") if bus.name in loads else ():
            total = fsum(getattr(load, column) for load in loads[bus.name])
            if abs(getattr(bus, column) - total) > 1e-6 * abs(total) + 1e-6:
                yield (
                    f"{at('buses', i)}: {column} is {getattr(bus, column):.10g}, but its rows in "
                    f"phase_loads sum to {total:.10g}; change both"
                )
        if bus.load_class and bus.name in loads:
            yield f"{at('buses', i)}: its loads take their models from phase_loads, not load_class"
    parts, kv = parts_by_branch(case), {bus.name: bus.kv for bus in case.buses}
    for i, branch in enumerate(case.branches):
        if branch.name in parts:
            yield from _branch_equivalent(case, i, parts[branch.name], kv[branch.to_bus], at)
        elif branch.shift_deg and case.is_three_phase:
            yield f"{at('branches', i)}: give this phase shift by the windings, in phase_windings"


def _branch_equivalent(case: Case, i: int, parts: BranchParts, kv: float, at: Places) -> Problems:
    branch, ohm = case.branches[i], parts.equivalent_ohm(kv)
    if not ohm:
        yield f"{at('branches', i)}: its three-phase rows give it no impedance"
    elif abs(complex(branch.r_ohm, branch.x_ohm) - ohm) > SAME_SHARE * abs(ohm):
        table = "phase_windings" if parts.transformers else "phase_lines"
        yield (
            f"{at('branches', i)}: by {table}, r_ohm is {ohm.real:.6g} and x_ohm is "
            f"{ohm.imag:.6g}; change both tables"
        )
    if branch.g_us or branch.b_us or (branch.ratio or 1) != 1:
        yield f"{at('branches', i)}: its three-phase rows hold g_us, b_us and the ratio; clear them"
