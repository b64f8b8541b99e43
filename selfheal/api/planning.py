"""The arguments that `plan` and the studies built on it share."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import get_args

from selfheal.api.arguments import ARGUMENTS, Names, Study, find_all, listed, prepare_study
from selfheal.api.normal_state import warn_of_violations
from selfheal.errors import InputError, did_you_mean
from selfheal.grid import CaseSource, load_case, require_radial
from selfheal.grid.names import find_switches
from selfheal.powerflow.limits import V_MAX_PU, V_MIN_PU
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import LoadModel
from selfheal.restoration.pareto import Engine, Selection, Solver
from selfheal.restoration.rules import PlanningRules


def planning_rules(
    case: CaseSource,
    *,
    faults: Names = (),
    open: Names = (),
    locked: Names = (),
    loads: LoadModel = "zip",
    generators: bool = True,
    load_scale: float = 1,
    v_min_pu: float = V_MIN_PU,
    v_max_pu: float = V_MAX_PU,
    max_operations: int = 12,
    inherit_limits: bool = False,
    problems: list[str],
) -> tuple[Study, PlanningRules]:
    """Raises one InputError for all that is wrong, the caller's `problems` included."""
    held: frozenset[str] = frozenset()
    if locked := listed(locked):
        with suppress(InputError):  # a bad case is reported below, with all else that is wrong
            case = load_case(case)
            find = partial(find_switches, case.topology)
            held = frozenset(find_all("`locked`", locked, find, problems))
    study = prepare_study(
        case,
        faults=faults,
        open=open,
        loads=loads,
        generators=generators,
        load_scale=load_scale,
        v_min_pu=v_min_pu,
        v_max_pu=v_max_pu,
        other_problems=problems,
    )
    topology, conditions = study.case.topology, study.conditions
    rules = PlanningRules(
        topology, conditions, study.limits, study.open, held, int(max_operations), inherit_limits
    )
    require_radial(topology, rules.before, advice="name one in `open`")
    outcome = "Plans may leave it so, but no worse"
    if not NetworkModel.of(topology).within_limits(rules.before, conditions, rules.limits):
        outcome = (
            "Plans must remove this too, even by shedding healthy load; `inherit_limits=True` "
            "tolerates what the normal state has already"
        )
    warn_of_violations(topology, rules.before, conditions, study.limits, ARGUMENTS, outcome)
    return study, rules


def problems_of_planner(
    engine: str, select: str, solver: str, time_limit_s: float, max_operations: int
) -> Iterator[str]:
    for argument, value, choices in (
        ("`engine`", engine, get_args(Engine)),
        ("`select`", select, get_args(Selection)),
        ("`solver`", solver, get_args(Solver)),
    ):
        if value not in choices:
            hint = did_you_mean(str(value), choices)
            yield f"{argument}: must be one of {', '.join(choices)}, not {value!r}{hint}"
    if not (isinstance(time_limit_s, Real) and time_limit_s > 0):
        yield f"`time_limit_s`: must be a number of seconds above 0, not {time_limit_s!r}"
    if not (isinstance(max_operations, Integral) and max_operations >= 0):
        yield f"`max_operations`: must be a whole number, at least 0, not {max_operations!r}"
