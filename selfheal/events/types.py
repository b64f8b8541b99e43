"""All that can happen in a run. docs/results.md lists the events."""

from functools import cache, lru_cache
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    SkipValidation,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from selfheal.errors import some
from selfheal.formats import FORMAT
from selfheal.grid import Element
from selfheal.powerflow.limits import LimitViolation

ViolationKind: TypeAlias = Literal[
    "undervoltage",
    "overvoltage",
    "overload",
    "overcurrent",
    "open_phase",
    "collapse",
    "loop",
    "unseen_fault",
    "live_island_reclose",
]

Task: TypeAlias = Literal["patrol", "repair", "fuse", "mend", "switch"]  # of a crew

# Why a unit has ceased to hold an island. From `overload` on, it has tripped.
StopCause: TypeAlias = Literal[
    "command", "rejoined", "new_fuse", "overload", "step", "empty", "fault", "out_of_step"
]

MOST_BUSES_NAMED = 5
LONGEST_SHARED = 1000  # values; it bounds what is remembered of the logs that have been read


def _shared(values: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """A long log repeats a few power flows, so their events share the values and hold no copy."""
    if type(values) is tuple:
        return values  # from the simulation, which shares them itself
    values = validate(values)
    return _first_equal(values) if len(values) <= LONGEST_SHARED else values


@lru_cache(1024)
def _first_equal(values: tuple[float, ...]) -> tuple[float, ...]:
    return values


def share_fields_set(model: BaseModel) -> None:
    """Shares a frozen model's note of which fields were given, which is over half of its memory."""
    object.__setattr__(model, "__pydantic_fields_set__", _field_names(type(model)))


@cache
def _field_names(kind: type[BaseModel]) -> set[str]:
    return set(kind.model_fields)


SharedFloats: TypeAlias = Annotated[tuple[float, ...], WrapValidator(_shared)]


class Event(BaseModel):
    model_config = ConfigDict(frozen=True)

    t_s: float
    event: str
    element: str
    id: int  # its place in the log
    after: int | None = None  # the id of the event that led to it

    def model_post_init(self, context: object, /) -> None:
        share_fields_set(self)


class Start(Event):
    """`element` is the case."""

    event: Literal["start"] = "start"
    format: int = FORMAT
    dg_support: Literal["staged", "assumed"]
    load_scale: float
    parallel_max_deg: float = 10


class Unrestored(BaseModel):
    """Load that is still without supply at the end of a run, and why."""

    model_config = ConfigDict(frozen=True)

    buses: tuple[str, ...]
    kw: float
    cause: Literal["fault", "stuck", "fuse", "protection", "stranded"]
    detail: str

    def __str__(self) -> str:
        names = some(self.buses, MOST_BUSES_NAMED)
        return f"{self.kw:,.0f} kW at {names} stays out: {self.detail}"


class End(Event):
    event: Literal["end"] = "end"
    stopped: str | None = None  # why the run did not settle by itself
    unrestored: tuple[Unrestored, ...] = ()


class AtElement(Event):
    kind: Literal["branch", "bus"]

    @property
    def place(self) -> Element:
        return Element(self.kind, self.element)


class FaultStruck(AtElement):
    event: Literal["fault"] = "fault"
    live: bool
    temporary: bool
    type: str | None = None  # in a three-phase case, as are the phases
    phases: str | None = None


class FaultCleared(AtElement):
    """A temporary fault has gone out."""

    event: Literal["fault_cleared"] = "fault_cleared"


class CrewSent(AtElement):
    """A repair crew sets out. A patrol's `element` is the fault that it is yet to find."""

    event: Literal["crew_sent"] = "crew_sent"
    crew: str | None = None  # None in format 1, as is `task`
    task: Task | None = None
    switch: str | None = None  # where it goes, if that is all that has been reported
    travel_s: float = 0


class CrewCalledAway(Event):
    """A `dispatch` has taken a repair crew off its job."""

    event: Literal["crew_called_away"] = "crew_called_away"
    crew: str


class Patrolled(AtElement):
    event: Literal["patrolled"] = "patrolled"
    found: bool
    crew: str | None = None


class Repair(AtElement):
    event: Literal["repair"] = "repair"
    crew: str | None = None


class Mended(Event):
    """A crew has freed a stuck switch, or has a new fuse ready for one that load has blown."""

    event: Literal["mended"] = "mended"
    crew: str
    fuse: bool = False


class Trip(Event):
    event: Literal["trip"] = "trip"
    cause: Literal["fault", "collapse", "overload"]
    since_s: float  # when the device began to time
    shot: int
    lockout: bool
    current_a: float | None  # computed in a three-phase case, or if protection depends on it
    ground: bool = False  # by the ground element, so that `current_a` is the sum of the phases
    phases: str | None = None  # on which a fuse is now open, unless that is all of them


class Reclose(Event):
    event: Literal["reclose"] = "reclose"


class ByHand(Event):
    """The end of a command, which a switching crew may have had in hand."""

    crew: str | None = None
    sent_s: float | None = None  # when the crew turned to it
    travel_s: float = 0


class Worked(ByHand):
    """What came of a command at its switch."""

    arrived_s: float


class Open(Worked):
    event: Literal["open"] = "open"
    by: Literal["remote", "crew"]


class Close(Worked):
    event: Literal["close"] = "close"
    by: Literal["remote", "crew", "new_fuse"]
    parallel: bool = False  # declared as a closed transition
    synchronised: bool = False  # it waited until an island was in step with its other side


class Polled(Worked):
    """A switch told its state without moving."""

    event: Literal["polled"] = "polled"


class CommandFailed(Worked):
    event: Literal["command_failed"] = "command_failed"
    op: str
    reason: str


class GeneratorTrip(Event):
    event: Literal["dg_trip"] = "dg_trip"


class GeneratorReconnect(Event):
    event: Literal["dg_reconnect"] = "dg_reconnect"


class GeneratorRamp(Event):
    """A step of the ramp that follows a reconnection."""

    event: Literal["dg_ramp"] = "dg_ramp"
    share: float  # of the available output


class UnitStart(Event):
    """A grid-forming unit has energised its bus, and holds an island's voltage from now on."""

    event: Literal["unit_start"] = "unit_start"
    arrived_s: float  # its command


class UnitStop(Event):
    """A unit holds an island no more."""

    event: Literal["unit_stop"] = "unit_stop"
    cause: StopCause


Lockout: TypeAlias = Trip | UnitStop  # what sends crews out


class UnitOutput(Event):
    """What a unit gives from now on, where that is not its undisturbed output."""

    event: Literal["unit_output"] = "unit_output"
    p_kw: float  # below zero while it charges
    q_kvar: float
    energy_kwh: float | None  # what it holds now; None if that has no limit
    drain_kw: float = 0  # how fast that falls, losses included
    curtailed_kw: float = 0
    island: str | None = None  # the unit that holds the island which it is in
    refuelled: bool = False
    undisturbed: bool = False  # it is back at that output, or off, and is logged no further


class Reported(Event):
    """A report has reached the controller. Measurements are not logged."""

    event: Literal["report"] = "report"
    kind: str
    sent_s: float
    attempts: int
    place: Literal["branch", "bus"] | None = None  # what `element` is, for a fault or a repair


class Answered(Event):
    """An answer with commands, a timer or a plan."""

    event: Literal["answer"] = "answer"
    observed_s: float
    woken_by: Literal["report", "timer"]
    compute_s: float


class Planned(Event):
    event: Literal["plan"] = "plan"
    plan: SkipValidation[JsonValue]  # the answer's, which was checked; or read from JSON


class NotNormal(Event):
    event: Literal["not_normal"] = "not_normal"
    reason: str


class CommandSent(Event):
    event: Literal["command"] = "command"
    op: str
    reason: str | None = None  # the controller's own
    crew: str | None = None  # of a dispatch
    p_kw: float | None = None  # of a set_power


class CommandDropped(ByHand):
    event: Literal["command_dropped"] = "command_dropped"
    op: str
    reason: Literal["cancelled", "lost", "terminal out", "recalled"]


class SupplyChanged(Event):
    event: Literal["supply"] = "supply"
    lost: tuple[str, ...]
    restored: tuple[str, ...]
    unserved_kw: float
    weighted_unserved_pct: float
    # Each bus that is out but has a live phase, as its phases change; "" once it has none left.
    live_phases: dict[str, str] | None = None


class LoadChanged(Event):
    """The profile's factors, and the largest factor of cold load."""

    event: Literal["load"] = "load"
    load: float
    generation: float
    cold_load: float


class FlowChanges(BaseModel):
    """The values that differ from the flow before, with their rows in the case's tables."""

    model_config = ConfigDict(frozen=True)

    buses: tuple[int, ...]
    v_pu: tuple[float, ...]
    branches: tuple[int, ...]
    current_a: tuple[float, ...]


class Solved(Event):
    """The power flow, each time anything has changed. The lists follow the case's tables.

    On a large grid only the first has them, and the others have `changes` instead.
    """

    event: Literal["flow"] = "flow"
    converged: bool
    loss_kw: float
    breaches: tuple[LimitViolation, ...]  # the worst of each kind, beyond the normal state's
    v_pu: SharedFloats
    current_a: SharedFloats
    changes: FlowChanges | None = None


class Parallel(Event):
    """A closed transition has begun."""

    event: Literal["parallel"] = "parallel"
    branches: tuple[str, ...]
    angle_deg: float | None = None  # between the voltages that it joined, just before


class Violation(Event):
    """A violation begins, or gets worse. There is one of a kind at a time, at its worst element."""

    event: Literal["violation", "violation_worse"] = "violation"
    kind: ViolationKind
    inherited: bool = False  # the normal state breaks this limit by as much or more
    value: float | None = None
    limit: float | None = None


class ViolationEnd(Event):
    event: Literal["violation_end"] = "violation_end"
    kind: ViolationKind
    inherited: bool = False


AnyEvent: TypeAlias = Annotated[
    Start
    | End
    | FaultStruck
    | FaultCleared
    | CrewSent
    | CrewCalledAway
    | Patrolled
    | Repair
    | Mended
    | Trip
    | Reclose
    | Open
    | Close
    | Polled
    | CommandFailed
    | GeneratorTrip
    | GeneratorReconnect
    | GeneratorRamp
    | UnitStart
    | UnitStop
    | UnitOutput
    | Reported
    | Answered
    | Planned
    | NotNormal
    | CommandSent
    | CommandDropped
    | SupplyChanged
    | LoadChanged
    | Solved
    | Parallel
    | Violation
    | ViolationEnd,
    Field(discriminator="event"),
]
