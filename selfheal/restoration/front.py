"""What the engines hand back: candidates while they work, and the front of plans at the end."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict

from selfheal.grid import State

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Engine: TypeAlias = Literal["auto", "misocp", "search"]
Solver: TypeAlias = Literal["scip", "gurobi", "cplex"]
Selection: TypeAlias = Literal["balanced", "load", "switches"]
Proof: TypeAlias = Literal["bound", "enumeration", "solver"]

COST_TOLERANCE_PCT = 1e-9  # costs closer than this are equal


@dataclass(frozen=True)
class Candidate:
    """A state that `Problem.is_feasible` accepts."""

    state: State
    operations: int
    cost: float


@dataclass(frozen=True)
class Findings:
    """What an engine knows of a problem so far."""

    candidates: tuple[Candidate, ...] = ()  # rising in operations, falling in cost
    # By number of operations: what shows that no state with at most so many beats the candidates.
    proofs: tuple[tuple[int, Proof], ...] = ()


class Plan(BaseModel):
    """One point of the front."""

    model_config = ConfigDict(frozen=True)

    operations: int
    weighted_unserved_pct: float
    unserved_kw: float
    close: tuple[str, ...]
    open: tuple[str, ...]
    v_min_pu: float | None  # None if no bus is live
    loss_kw: float
    proven: bool
    proof: Proof | None = None

    def applied_to(self, state: State) -> State:
        return state.difference(self.close).union(self.open)


class PlanResult(BaseModel):
    """The Pareto front of restoration plans, and the chosen one."""

    model_config = ConfigDict(frozen=True)

    format: int = 1
    case: str
    faults: tuple[str, ...]
    engine: Engine
    solve_s: float
    selected: int | None  # an index into `front`; None if that is empty
    front: tuple[Plan, ...]
    complete: bool = False  # proven that the front lacks no point up to the limit on operations
    reason: str | None = None  # why the front is empty
    start_open: tuple[str, ...] = ()  # the switches that are open before any plan is carried out

    @property
    def chosen(self) -> Plan | None:
        return None if self.selected is None else self.front[self.selected]

    @property
    def table(self) -> pd.DataFrame:
        """The front, a row a plan."""
        import pandas as pd

        rows = [plan.model_dump() for plan in self.front]
        frame = pd.DataFrame(rows, columns=list(Plan.model_fields))
        return frame.assign(selected=frame.index == self.selected)

    def plot(self) -> Figure:
        """The front as a matplotlib figure."""
        from selfheal.report.plots import plot_plan

        return plot_plan(self)

    def _repr_html_(self) -> str:
        from selfheal.report.plots import show_plan

        return show_plan(self)
