"""What a solver is asked, and what it must offer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from selfheal.restoration.misocp.program import Program, Row


class Verdict(NamedTuple):
    cuts: Sequence[Row]  # which rule out the proposal
    cutoff: float  # from now on, only a lower cost is of interest


@dataclass(frozen=True)
class Task:
    """Show `judge` every integer solution that costs less than the cutoff, until none is left."""

    program: Program
    cutoff: float
    watched: Sequence[int]  # the columns whose values the judge is given, and its cuts use
    judge: Callable[[Sequence[float]], Verdict]


class Session(Protocol):
    """One task, loaded into one solver."""

    def run(self) -> bool:
        """Solves without holding the GIL. True only if the whole tree was searched."""

    def interrupt(self) -> None:
        """Asks, from another thread, that `run` return soon."""

    def close(self) -> None: ...
