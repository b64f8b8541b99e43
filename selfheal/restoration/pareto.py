"""What the engines hand back: candidates while they work, and the front of plans at the end."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from selfheal.formats import FORMAT
from selfheal.grid import State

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
class PartialFront:
    """What an engine knows of a problem so far."""

    candidates: tuple[Candidate, ...] = ()  # rising in operations, falling in cost
    # By number of operations: what shows that no state with at most so many beats the candidates.
    proofs: tuple[tuple[int, Proof], ...] = ()


class IslandStage(BaseModel):
    """A stretch of time in which an island has the same buses. With none, its unit is off."""

    model_config = ConfigDict(frozen=True)

    from_s: float
    to_s: float
    buses: tuple[str, ...]
    close: tuple[str, ...]  # at its beginning; those of the first stage are the plan's own
    open: tuple[str, ...]
    peak_kw: float  # of the unit that holds the voltage
    energy_left_kwh: float | None  # at its end; None if that has no limit


class IslandPlan(BaseModel):
    model_config = ConfigDict(frozen=True)

    unit: str  # that holds the voltage
    served_kwh: float
    stages: tuple[IslandStage, ...]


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
    islands: tuple[IslandPlan, ...] = Field(default=(), exclude_if=lambda islands: not islands)

    def applied_to(self, state: State) -> State:
        return state.difference(self.close).union(self.open)


class ParetoFront(BaseModel):
    """The Pareto front of restoration plans, and the chosen one."""

    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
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
