"""The messages of the controller protocol, version 1. docs/protocol.md explains them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    TypeAdapter,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from selfheal.events.types import StopCause, Task
from selfheal.grid import Branch, Bus, Case, Device, Element, Generator, LoadClass, Switch, Topology
from selfheal.grid.components import Row
from selfheal.grid.phase_components import (
    CapacitorControl,
    PhaseLine,
    PhaseLoad,
    PhaseShunt,
    PhaseSource,
    RegulatorControl,
    TccCurve,
    Winding,
)
from selfheal.scenario.settings import Seconds, Settings


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Place(Message):
    """A branch or a bus."""

    branch: str | None = None
    bus: str | None = None

    @classmethod
    def at(cls, element: Element, t_s: float) -> Self:
        return cls.model_validate({element.kind: element.name, "t_s": t_s})

    @property
    def element(self) -> Element:
        return Element("branch", self.branch) if self.branch else Element("bus", self.bus or "")


class SwitchReport(Message):
    """A switch has moved, or tells its state."""

    kind: Literal["switch"] = "switch"
    t_s: float
    switch: str
    closed: bool
    cause: Literal["protection", "command", "crew", "poll"]
    lockout: bool = False  # opened by protection, and it will not reclose by itself
    collapse: bool = False  # tripped by its load, not by a fault: a voltage collapse or an overload
    overload: bool = False  # with `collapse`: it was load current above the pick-up
    pending: bool = False  # in reply to a poll: an operation is under way, or waits for a crew
    mended: bool = False  # it was stuck, and a crew has made it work again
    phases: str | None = None  # on which a fuse is open, as in "ab", if it is not open on all


class FaultReport(Place):
    """A permanent fault has been located."""

    kind: Literal["fault"] = "fault"
    t_s: float


class IndicatorReport(Message):
    """Fault current passed one end of a branch. `t_s` is the time of the trip that stopped it."""

    kind: Literal["indicator"] = "indicator"
    t_s: float
    branch: str
    end: str


class GeneratorReport(Message):
    """The generators at a bus have tripped or returned."""

    kind: Literal["generator"] = "generator"
    t_s: float
    bus: str
    online: bool


class UnitReport(Message):
    """A unit's state and output, as either changes and in reply to each command."""

    kind: Literal["unit"] = "unit"
    t_s: float
    unit: str
    status: Literal["off", "starting", "forming", "following"]  # forming: it holds an island
    p_kw: float = 0  # below zero while it charges
    q_kvar: float = 0
    energy_kwh: float | None = None  # what it holds; None if that has no limit
    soc: float | None = None
    drain_kw: float = 0  # how fast `energy_kwh` falls from now on
    cause: Literal["started"] | StopCause | None = None  # it has just begun an island, or ended one
    reply_to: str | None = None  # the op of the command that this answers
    number: int = 0  # rises from report to report, to order those of one instant


class PhaseMeasurement(Message):
    """The voltage is to ground."""

    v_pu: float
    p_kw: float
    q_kvar: float
    current_a: float


class MeasurementReport(Message):
    """The voltage of a switch's bus (the from_bus, if it has two) and the power leaving it.

    In a three-phase case, that is the lowest live phase's voltage, and the power of all.
    """

    kind: Literal["measurement"] = "measurement"
    t_s: float
    switch: str
    v_pu: float
    p_kw: float
    q_kvar: float
    phases: dict[Literal["a", "b", "c"], PhaseMeasurement] | None = None  # in a three-phase case


class CommandFailedReport(Message):
    """A command was refused, or its switch would not move."""

    kind: Literal["command_failed"] = "command_failed"
    t_s: float
    switch: str
    op: str
    reason: str


class RepairedReport(Place):
    """A fault has been repaired."""

    kind: Literal["repaired"] = "repaired"
    t_s: float


class PatrolReport(Message):
    """Crews have found all that caused the lockout of `switch` at `lockout_s`: maybe nothing."""

    kind: Literal["patrol"] = "patrol"
    t_s: float
    switch: str
    lockout_s: float
    found: tuple[FaultReport, ...] = ()


class ExpectedRepair(Place):
    """A located fault that awaits its repair."""

    repair_s: float  # the work itself
    done_s: float | None = None  # on the clock, by the dispatcher's schedule; None: never
    crew: str | None = None  # that has it in hand


CrewKind: TypeAlias = Literal["repair", "switching"]


class CrewStatus(Message):
    """Where a crew is, and what it does."""

    name: str
    kind: CrewKind
    bus: str  # where it is, or is on its way to
    arrives_s: float  # on the clock; in the past if it is there
    task: Task | None = None  # None: it is free
    element: str | None = None  # the branch, bus or switch; of a patrol, the device that locked out
    done_s: float | None = None  # when that task should end


Report: TypeAlias = Annotated[
    SwitchReport
    | FaultReport
    | IndicatorReport
    | GeneratorReport
    | UnitReport
    | MeasurementReport
    | CommandFailedReport
    | RepairedReport
    | PatrolReport,
    Field(discriminator="kind"),
]
"""Any one message from the field, in `Observation.reports`. Its `kind` tells which."""


# The columns that the protocol carries. One that a case gains is not sent until it is listed here.
COLUMNS: dict[type[Row], str] = {
    Bus: "name kv source_pu p_kw q_kvar load_class priority customers x y shunt_kw shunt_kvar "
    "source_deg source_mva source_rx failures_per_year repair_h imported_from "
    "v_min_pu v_max_pu",
    Branch: "name from_bus to_bus r_ohm x_ohm max_a normally_open length_km switch switch_to "
    "open_end failures_per_year repair_h ratio shift_deg g_us b_us imported_from max_from_a",
    Generator: "bus p_kw pf_leading pf_lagging v_set_pu q_kvar q_min_kvar q_max_kvar name nodes "
    "return_nodes unit_kv model_number model_min_pu model_max_pu positive_sequence "
    "grid_forming p_max_kw s_kva energy_kwh burns_fuel soc efficiency start_s step_kw",
    LoadClass: "name p_z p_i p_p q_z q_i q_p",
    Device: "from_bus to_bus kind branch curve pickup_a time_dial shots dead_s reset_s fast_shots "
    "fast_curve fast_time_dial flat_above interrupting_s name tcc fast_tcc instantaneous_a delay_s "
    "ground_pickup_a ground_curve ground_tcc ground_time_dial ground_fast_tcc "
    "ground_fast_time_dial ground_instantaneous_a",
}


def unsent_columns(row: type[Row]) -> set[str]:
    return row.model_fields.keys() - COLUMNS[row].split()


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The network's tables, as a controller is told them."""

    __pydantic_config__ = Message.model_config | ConfigDict(title="Case")

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...] = ()
    load_classes: tuple[LoadClass, ...] = ()
    protection: tuple[Device, ...] | None = None
    # Each is sent only if it has rows.
    phase_sources: tuple[PhaseSource, ...] = ()
    phase_lines: tuple[PhaseLine, ...] = ()
    phase_windings: tuple[Winding, ...] = ()
    phase_loads: tuple[PhaseLoad, ...] = ()
    phase_shunts: tuple[PhaseShunt, ...] = ()
    regulator_controls: tuple[RegulatorControl, ...] = ()
    capacitor_controls: tuple[CapacitorControl, ...] = ()
    tcc_curves: tuple[TccCurve, ...] = ()

    @classmethod
    def of(cls, topology: Topology) -> "Grid":
        """With the unsent columns at their defaults, so that no broker changes what is known."""
        case = topology.case
        grid = cls(**_fields_of_grid(case))
        if any(map(unsent_columns, COLUMNS)):
            adapter = TypeAdapter(cls)
            grid = adapter.validate_python(adapter.dump_python(grid, exclude=cls.unsent()))
        if grid.case == case:
            grid.__dict__["case"] = case  # which shares its power flows with the simulation
        return grid

    @classmethod
    def unsent(cls) -> dict[str, Any]:
        tables = ("buses", "branches", "generators", "load_classes", "protection")
        return {t: {"__all__": unsent_columns(row)} for t, row in zip(tables, COLUMNS, strict=True)}

    @cached_property
    def case(self) -> Case:
        return Case(**_fields_of_grid(self))

    @property
    def topology(self) -> Topology:
        return self.case.topology

    def __eq__(self, other: object) -> bool:
        """Equal to its `Case` too, which is what the first release sent."""
        return self.case == getattr(other, "case", other)

    def __hash__(self) -> int:
        return hash(self.case)

    def __repr__(self) -> str:
        return repr(self.case)

    def __getstate__(self) -> dict[str, Any]:
        return _fields_of_grid(self)


def _fields_of_grid(source: Grid | Case) -> dict[str, Any]:
    return {each.name: getattr(source, each.name) for each in fields(Grid)}


class Observation(Message):
    """What the control centre has heard since the last observation."""

    run: str
    seq: int
    t_s: float
    reports: tuple[Report, ...] = ()
    repairs: tuple[ExpectedRepair, ...] | None = None  # those that are new, or have changed
    crews: tuple[CrewStatus, ...] | None = None  # likewise
    # Observation 0 only.
    grid: Grid | None = None
    switches: tuple[Switch, ...] | None = None
    settings: Settings | None = None
    measurements: tuple[MeasurementReport, ...] | None = None  # before anything has happened
    realtime: float | None = None  # the speed-up, if the clock does not wait for answers
    # The last observation only.
    done: bool = False
    summary: dict[str, JsonValue] | None = None

    @field_validator("grid", mode="wrap")
    @classmethod
    def _from_a_case(cls, grid: object, validate: ValidatorFunctionWrapHandler) -> object:
        return grid.topology.derived(Grid.of) if isinstance(grid, Case) else validate(grid)


class Command(Message):
    """`op` is open, close, poll, recall, dispatch, start, stop or set_power.

    recall calls off a manual operation not yet done, and polls. dispatch sends the repair crew
    `crew` to the reported fault, lockout or stuck switch that `switch` names. For the last three,
    `switch` names a unit.
    """

    op: str
    switch: str
    parallel: bool = False
    reason: str | None = None  # why; it is logged
    crew: str | None = None
    synchronise: bool = False  # a close that joins an island to another source waits to be in step
    p_kw: float | None = None  # of set_power; None leaves the unit to its own control


UNIT_OPS = ("start", "stop", "set_power")
CANNOT_SYNCHRONISE = "it cannot synchronise"  # begins the reason of a failure that is no sticking


class Answer(Message):
    """A controller's reply. A Python controller may leave `run` and `seq` to its link."""

    run: str = ""
    seq: int = 0
    commands: tuple[Command, ...] = ()
    wake_in_s: Seconds | None = None  # from the observation's time; earlier timers keep running
    compute_s: Seconds | None = None  # None: 0, or what the Python base charges for a plan
    cancel: bool = False
    controller: str | None = None
    instance: str | None = None  # tells one process from another; the link takes it off
    plan: JsonValue = None
    not_normal: str | None = None  # why the controller stays short of the normal state; logged


class Status(Message):
    """What a controller says about itself, on the `status` topic.

    busy: it is alive and at work. solving: likewise, and the time is not to count as silence.
    behind: it needs the history of `run` from `seq` on. failed: it gives `run` up, for `reason`.
    """

    state: Literal["busy", "solving", "behind", "failed"]
    controller: str
    instance: str
    run: str | None = None
    seq: int = 0
    reason: str = ""


class PastExchange(Message):
    """An observation, and the answer that the simulation took."""

    observation: Observation
    answer: Answer


class RunHistory(Message):
    """The reply to `behind`, on the `history` topic. Of a long history, it is the next part."""

    instance: str
    exchanges: tuple[PastExchange, ...]


class Part(Message):
    """A piece of a message that is too large for the broker, on that message's topic + `/parts`."""

    id: str  # the same for the same bytes, cut in the same places
    index: int = Field(ge=0)
    count: int = Field(ge=1)
    data: str  # base64 of a slice of the gzipped message
