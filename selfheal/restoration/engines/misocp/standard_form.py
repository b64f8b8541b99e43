"""A Pyomo model as plain numbers, which every solver takes.

Pyomo's own solver interfaces hold the GIL, capture the process's output and cannot add a cut in
the middle of a solve, so none is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Param, Set, Suffix, Var
from pyomo.repn import generate_standard_repn

KINDS = (Var, Constraint, Objective, Expression, Param, Set, Suffix)  # that can be translated

LinearTerms = tuple[tuple[int, float], ...]  # each a column and its factor


class Column(NamedTuple):
    lower: float
    upper: float
    integer: bool
    priority: int = 0  # the higher, the sooner it is branched on
    cost: float = 0


class LinearRow(NamedTuple):
    """lower <= the sum of factor * column <= upper: an equation, or one side is infinite."""

    lower: float
    upper: float
    terms: LinearTerms


class Cone(NamedTuple):
    """p² + q² <= factor * current * voltage, of the columns with these numbers."""

    p: int
    q: int
    current: int
    voltage: int
    factor: float


@dataclass(frozen=True)
class StandardForm:
    """Minimise the cost of the columns, subject to the rows and cones."""

    columns: tuple[Column, ...]
    rows: tuple[LinearRow, ...]
    cones: tuple[Cone, ...]
    index: dict[str, dict[Any, int]]  # of the column, by a variable's name and its own index


def translate(model: ConcreteModel, check_deadline: Callable[[], None]) -> StandardForm:
    """The model, less its objective's constant. ValueError names a part that has no such form."""
    for component in model.component_objects(active=True):
        if component.ctype not in KINDS:
            raise _unsupported(component, f"no solver is given a {component.ctype.__name__}")
    objective, *others = model.component_data_objects(Objective, active=True)
    if others or not objective.is_minimizing():
        raise _unsupported([objective, *others][-1], "there must be one objective, to minimise")
    variables = list(model.component_data_objects(Var))
    place = {id(variable): i for i, variable in enumerate(variables)}
    costs = dict(_linear(objective, objective.expr, place)[1])
    columns = tuple(
        Column(*_range(v), v.is_integer(), model.priority.get(v, 0), costs.get(i, 0))
        for i, v in enumerate(variables)
    )
    index = {
        family.name: {key: place[id(variable)] for key, variable in family.items()}
        for family in model.component_objects(Var)
    }
    rows, cones, cone_rules = [], [], model.component("soc_current")
    for rule in model.component_data_objects(Constraint, active=True):
        check_deadline()
        if rule.parent_component() is cone_rules:
            cones.append(_cone(rule, model.I, place))
        else:
            rows.append(_row(rule, place))
    return StandardForm(columns, tuple(rows), tuple(cones), index)


def _linear(owner: Any, expression: Any, place: dict[int, int]) -> tuple[float, LinearTerms]:
    parts = generate_standard_repn(expression)
    if not parts.is_linear():
        raise _unsupported(owner, "it is not linear, and only soc_current may hold cones")
    terms = zip(parts.linear_vars, parts.linear_coefs, strict=True)
    return float(parts.constant), tuple((place[id(v)], float(factor)) for v, factor in terms)


def _row(rule: Constraint, place: dict[int, int]) -> LinearRow:
    constant, terms = _linear(rule, rule.body, place)
    lower, upper = _range(rule)
    if -inf < lower != upper < inf:
        raise _unsupported(rule, "a range must be written as two constraints")
    return LinearRow(lower - constant, upper - constant, terms)


def _cone(rule: Constraint, currents: Var, place: dict[int, int]) -> Cone:
    parts = generate_standard_repn(rule.body)
    products = list(zip(parts.quadratic_vars, parts.quadratic_coefs, strict=True))
    squares = [place[id(v)] for (v, w), factor in products if v is w and factor == 1]
    has_more = parts.constant or parts.linear_vars or parts.nonlinear_expr is not None
    if (len(squares), len(products)) == (2, 3) and _range(rule) == (-inf, 0) and not has_more:
        for pair, factor in products:
            for current, voltage in (pair, pair[::-1]):
                if factor < 0 and current.parent_component() is currents and current is not voltage:
                    p, q = squares
                    return Cone(p, q, place[id(current)], place[id(voltage)], -float(factor))
    raise _unsupported(rule, "a cone must have the form P² + Q² <= factor·I·V")


def _range(item: Var | Constraint) -> tuple[float, float]:
    if item.ctype is Var and item.fixed:
        return item.value, item.value
    lower, upper = item.lb, item.ub
    return -inf if lower is None else float(lower), inf if upper is None else float(upper)


def _unsupported(component: Any, why: str) -> ValueError:
    return ValueError(f"cannot translate {component.name} for the solver: {why}")
