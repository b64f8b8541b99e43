"""The figures by which a planner judges one switching state."""

from math import inf
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from selfheal.grid import State
from selfheal.restoration.problem import Problem


class Extremes(BaseModel):
    """Over the live buses, and the branches whose ratings count. None where there is none."""

    model_config = ConfigDict(frozen=True)

    v_min_pu: float | None = None
    v_min_bus: str | None = None
    v_max_pu: float | None = None
    max_loading_pct: float | None = None
    max_loading_branch: str | None = None

    @classmethod
    def of(cls, problem: Problem, state: State) -> Self:
        """The worst under any of the problem's criteria."""
        case, criteria = problem.topology.case, problem.criteria
        flows = [problem.power_flow(state, each) for each in criteria]
        lowest = np.min([np.where(each.v_min_pu > 0, each.v_min_pu, inf) for each in flows], axis=0)
        bus = int(lowest.argmin())
        if lowest[bus] == inf or not all(each.converged for each in flows):
            return cls()
        counts = problem.model.bounds(criteria[0].limits).loading_pu < inf
        loading = np.max([each.loading_pct for each in flows], axis=0) * counts
        branch = int(loading.argmax()) if loading.any() else None
        return cls(
            v_min_pu=float(lowest[bus]),
            v_min_bus=case.buses[bus].name,
            v_max_pu=max(float(each.v_max_pu.max()) for each in flows),
            max_loading_pct=None if branch is None else float(loading[branch]),
            max_loading_branch=None if branch is None else case.branches[branch].name,
        )
