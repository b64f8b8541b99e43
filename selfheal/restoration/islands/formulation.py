"""The multi-period Pyomo model of an island, with a limit on the switches that it may use."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from math import fsum, inf

from pyomo.core import Any, Binary, ConcreteModel, Constraint, Objective, Suffix, Var

from selfheal.restoration.engines.misocp.solvers import CallbackResult, Deadline, SolverTask, solve
from selfheal.restoration.engines.misocp.standard_form import translate
from selfheal.restoration.islands.rationing import OFF, Rationing, Shares
from selfheal.restoration.pareto import Solver

GAP = 1e-7  # of the most that could be served
LEAST_SHARE = 1e-7  # anything less is the solver's rounding


def build_model(
    problem: Rationing, moves: Sequence[Collection[str]], most_moves: float = inf
) -> ConcreteModel:
    """Maximise Σ value · x, which is to minimise the weighted energy not supplied.

    x[t, e] is the share of period t for which the island has extent e, stored[t] is the energy at
    its end, and moved[s] is whether switch s ever moves. The value and the drain of each option
    come from its exact power flow, so the model needs no network of its own.
    """
    model, periods = ConcreteModel(), range(len(problem.options))
    held = {(t, each.extent): each for t in periods for each in problem.options[t]}
    model.priority = Suffix()
    model.x = x = Var(list(held), bounds=(0, 1))
    model.stored = stored = Var(
        periods, bounds={t: (0, problem.capacities_kwh[t]) for t in periods}
    )
    model.moved = moved = Var(sorted({s for _, e in held for s in moves[e]}), within=Binary)
    model.rows = rows = Constraint(Any)
    for t, options in enumerate(problem.options):
        before = stored[t - 1] if t else problem.stored_kwh
        drain = sum(each.drain_kwh * x[t, each.extent] for each in options)
        rows["energy", t] = stored[t] <= before - drain  # what does not fit is curtailed
        if options:
            rows["one_at_a_time", t] = sum(x[t, each.extent] for each in options) <= 1
        needing = defaultdict(list)
        for each in options:
            for switch in moves[each.extent]:
                needing[switch].append(x[t, each.extent])
        for switch, shares in needing.items():
            rows["moves", t, switch] = sum(shares) <= moved[switch]
    if len(moved) > most_moves:
        rows["operations"] = sum(moved.values()) <= most_moves
    most = fsum(max((each.value for each in options), default=0) for options in problem.options)
    model.cost = Objective(expr=-sum(o.value / (most or 1) * x[key] for key, o in held.items()))
    return model


def by_solver(
    problem: Rationing,
    moves: Sequence[Collection[str]],
    most_moves: float,
    solver: Solver,
    deadline: Deadline,
) -> tuple[Shares, bool]:
    """The best shares that were found, and whether none are better."""
    best: Shares = [{OFF: 1} for _ in problem.options]
    if not any(problem.options):
        return best, True
    form = translate(build_model(problem, moves, most_moves), lambda: None)
    columns, cutoff = form.index["x"], -GAP

    def keep(values: Sequence[float]) -> CallbackResult:
        nonlocal best, cutoff
        pairs = list(zip(columns.items(), values, strict=False))
        cost = fsum(form.columns[column].cost * value for (_, column), value in pairs)
        if cost < cutoff:
            best, cutoff = [{} for _ in problem.options], cost - GAP
            for ((t, extent), _), value in pairs:
                if value > LEAST_SHARE:
                    best[t][extent] = min(value, 1)
            for shares in best:
                if (rest := 1 - fsum(shares.values())) > LEAST_SHARE:
                    shares[OFF] = rest
        return CallbackResult((), cutoff)

    # All are watched, or presolve would take the others to be free.
    watched = [
        *columns.values(),
        *(i for name in form.index.keys() - {"x"} for i in form.index[name].values()),
    ]
    task = SolverTask(form, cutoff, watched, keep, lambda _: CallbackResult((), cutoff))
    is_proven = solve(task, solver, deadline)
    return best, is_proven
