"""The N-1 table, and the list of what to reinforce."""

from collections import defaultdict
from collections.abc import Sequence
from math import fsum

from pydantic import BaseModel, ConfigDict

from selfheal.restoration.reasons import NO_LOAD_KW, Binding, Reason
from selfheal.studies.document import StudyDocument
from selfheal.studies.extremes import Extremes


class _Outage(BaseModel):
    model_config = ConfigDict(frozen=True)

    branch: str
    zone: int  # from 1; the same switches isolate the branches of one zone
    device: str  # that trips; several, with commas between, where transformers are in parallel
    interrupted_kw: float
    interrupted_customers: int | None  # None if the case gives no customers
    restored_remote_kw: float
    restored_remote_customers: int | None
    restored_manual_kw: float
    restored_manual_customers: int | None
    shed_kw: float  # not interrupted by the trip, but by the isolation or the plan
    unserved_kw: float  # interrupted + shed - restored
    unserved_customers: int | None
    reasons: dict[Reason, float]  # kW, which sum to `unserved_kw`
    binding: tuple[Binding, ...]
    isolate: tuple[str, ...]
    close: tuple[str, ...]
    open: tuple[str, ...]
    operations: int
    feasible: bool  # if not, no plan keeps the limits, and the row is that of the isolation alone
    proven: bool  # no plan within the operations allowed restores more
    critical_scale: float | None = None  # the most load at which all that ties reach is restored


class ContingencyRow(Extremes, _Outage):
    """A permanent fault on one branch, and the grid after its plan."""


class Reinforcement(BaseModel):
    """An element that keeps load from being restored."""

    model_config = ConfigDict(frozen=True)

    element: str
    reason: Reason
    faults: int  # the rows in which it binds
    total_kw: float  # that it holds back, summed over those rows
    worst_kw: float
    worst_fault: str
    worst_value: float  # that it would reach, in % of its rating, A or pu


class ContingencyTable(StudyDocument):
    study: str = "contingency"
    load_scale: float
    load_kw: float
    normal_scale: float | None = None  # the most load at which the normal state keeps its limits
    rows: tuple[ContingencyRow, ...]
    reinforce: tuple[Reinforcement, ...]

    def worst_rows(self) -> list[ContingencyRow]:
        """One for each zone that leaves load out, the most first."""
        by_zone = {row.zone: row for row in reversed(self.rows) if row.unserved_kw > NO_LOAD_KW}
        return sorted(by_zone.values(), key=lambda row: (-row.unserved_kw, row.zone))


def rank_reinforcements(rows: Sequence[ContingencyRow]) -> tuple[Reinforcement, ...]:
    """Branches in series bind together, so each of them is charged with the whole share."""
    found: dict[tuple[str, Reason], list[tuple[str, Binding]]] = defaultdict(list)
    for row in rows:
        for each in row.binding:
            for element in each.beyond:
                found[element, each.reason].append((row.branch, each))
    ranked = []
    for (element, reason), shares in found.items():
        fault, largest = max(shares, key=lambda share: share[1].unserved_kw)
        values = (each.beyond[element] for _, each in shares)
        ranked.append(
            Reinforcement(
                element=element,
                reason=reason,
                faults=len(shares),
                total_kw=fsum(each.unserved_kw for _, each in shares),
                worst_kw=largest.unserved_kw,
                worst_fault=fault,
                worst_value=max(values, key=lambda value: abs(value - 1)),
            )
        )
    return tuple(sorted(ranked, key=lambda each: (-round(each.total_kw, 6), -each.worst_value)))
