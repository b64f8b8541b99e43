"""Says why a problem has no plan."""

from selfheal.grid import State
from selfheal.powerflow.limits import breaches
from selfheal.powerflow.solve import solve
from selfheal.restoration.problem import Problem


def why_no_plan(problem: Problem, is_proven: bool) -> str:
    all_open = problem.state.union(filter(problem.can_move, problem.topology.switches))
    lasting, present = _trouble(problem, all_open), _trouble(problem, problem.state)
    if lasting:
        return f"{lasting}, even with every switch open that may move"
    count = f"{problem.max_operations} operation{'s' * (problem.max_operations != 1)}"
    verdict = "exists" if is_proven else "was found, though one may exist"
    if present:
        return f"{present}, and no cure in {count} or fewer {verdict}"
    return f"the present state is ruled out, and no other within {count} {verdict}"


def _trouble(problem: Problem, state: State) -> str | None:
    """The worst breach of the first criterion that a state fails."""
    topology = problem.topology
    for criterion in problem.criteria:
        flow = solve(topology, state, problem.conditions_in(state, criterion))
        if not flow.converged:
            return "the power flow has no solution"
        for breach in breaches(topology, flow, criterion.limits):
            if breach.kind == "overload":
                return f"branch {breach.element} is at {breach.value:.1f} % of its rating"
            side = "below" if breach.kind == "undervoltage" else "above"
            return f"bus {breach.element} is at {breach.value:.4f} pu, {side} {breach.limit:g} pu"
    return None
