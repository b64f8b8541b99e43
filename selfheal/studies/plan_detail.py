"""What is worked out for a chosen plan, when first asked for: its reasons and its order."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import fsum
from typing import Any

from pydantic import BaseModel

from selfheal.grid import Element, State
from selfheal.restoration.pareto import ParetoFront, Plan
from selfheal.restoration.problem import Problem
from selfheal.restoration.reasons import NO_LOAD_KW, Binding, explain
from selfheal.studies.switching_order import OrderStep, switching_order


class PlanDetail(BaseModel):
    binding: tuple[Binding, ...] = ()
    tripped: tuple[str, ...] = ()
    order: tuple[OrderStep, ...] = ()
    return_order: tuple[OrderStep, ...] = ()


class DeferredDetail:
    """It takes longer than a small grid's front, which is all that many callers want."""

    def __init__(self, work_out: Callable[[], PlanDetail]) -> None:
        self._work_out = work_out

    @cached_property
    def value(self) -> PlanDetail:
        return self._work_out()

    def __reduce__(self) -> tuple[Any, ...]:
        return DeferredDetail, (self.value.model_copy,)  # a problem cannot be pickled


def plan_detail(
    problem: Problem,
    faults: Sequence[Element],
    before: State,
    by_ties: ParetoFront,
    chosen: Plan | None,
    horizon_s: float,
) -> PlanDetail:
    """`by_ties` is the problem's front with no islands, of which `chosen` may have some."""
    if chosen is None:
        return PlanDetail()
    topology, state = problem.topology, chosen.applied_to(problem.state)
    # A bus counts for the part of the horizon in which no island holds it.
    load_kw = list(topology.demand.kw)
    for stage in (stage for island in chosen.islands for stage in island.stages):
        for bus in map(topology.bus_index.__getitem__, stage.buses):
            load_kw[bus] -= topology.demand.kw[bus] * (stage.to_s - stage.from_s) / horizon_s
    out_kw = fsum(load_kw[bus] for bus in topology.supply(state).de_energised)
    scale = chosen.unserved_kw / out_kw if out_kw > NO_LOAD_KW else 0
    binding = explain(problem, faults, by_ties, [kw * scale for kw in load_kw], state)
    tripped, order, back = switching_order(problem, faults, before, chosen)
    return PlanDetail(binding=binding, tripped=tripped, order=order, return_order=back)
