"""Every crew, with its name, its place and the work order that it has in hand."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from selfheal.events import types as ev
from selfheal.scada.messages import CrewKind, FaultReport
from selfheal.scenario.travel import depot_of, site_of, travel_s
from selfheal.sim.context import Context
from selfheal.sim.plant import ActiveFault

HOME_AFTER_S = 3600  # a crew with nothing to do for so long has gone back to the depot


class Subject(NamedTuple):
    """What a work order is about. That of a branch or a bus equals its `Element`."""

    kind: Literal["branch", "bus", "switch"]
    name: str


@dataclass(eq=False)
class WorkOrder:
    """As far as it has been reported: a patrol's subject is the device that locked out."""

    task: ev.Task
    subject: Subject
    work_s: float  # what is expected to be left of it
    cause: ev.Event  # what was reported


@dataclass(eq=False)
class RepairJob(WorkOrder):
    """A repair crew's order. A patrol that finds something goes on as a repair."""

    fault: ActiveFault | None = None  # the truth, whose place only the policy `load` reads
    lockout: ev.Event | None = None  # the first that the fault caused
    fuses: list[str] = field(default_factory=list)  # to renew at the end
    patrolled: bool = False
    found: FaultReport | None = None
    nearby: list["RepairJob"] = field(default_factory=list)  # further faults that its patrol finds
    worked_s: float = 0  # by crews that were called away
    recorded_end_s: float | None = None  # it ends then, and takes no crew
    crew: "Crew | None" = None  # that has it in hand
    dispatched: bool = False  # by the controller


@dataclass(eq=False)
class Crew:
    name: str
    kind: CrewKind
    bus: str  # where it is, or is on its way to
    order: WorkOrder | None = None
    arrives_s: float = 0
    done_s: float = 0  # when its order should be finished, or its last one was
    origin: tuple[str, float] = ("", 0)  # the bus and the time at which its journey starts
    queue: list[RepairJob] = field(default_factory=list)  # what the controller has ordered next


class Fleet:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.depot = depot_of(context.topology, context.settings)
        self.crews: dict[CrewKind, list[Crew]] = {"repair": [], "switching": []}
        self.changed: dict[Crew, None] = {}  # since the controller was last told

    def add(self, kind: CrewKind) -> Crew:
        crew = Crew(f"{kind} {len(self.crews[kind]) + 1}", kind, self.depot)
        self.crews[kind].append(crew)
        self.changed[crew] = None
        return crew

    def site(self, subject: Subject) -> str:
        return site_of(self.context.topology, *subject)

    def travel_s(self, to_bus: str, from_bus: str) -> float:
        return travel_s(self.context.topology, self.context.settings, to_bus, from_bus)

    def send(self, crew: Crew, order: WorkOrder) -> None:
        """A crew that is still on the road drives on or turns back, whichever is quicker."""
        now_s, site = self.context.now_s, self.site(order.subject)
        starts = [(crew.bus, now_s)]
        if now_s < crew.arrives_s and self.context.settings.crews.speed_kmh:
            behind, left_s = crew.origin
            starts = [(crew.bus, crew.arrives_s), (behind, now_s + abs(now_s - left_s))]
        crew.arrives_s, crew.origin = min(
            (t_s + self.travel_s(site, bus), (bus, t_s)) for bus, t_s in starts
        )
        crew.order, crew.bus = order, site
        self.expect(crew, crew.arrives_s + order.work_s)

    def expect(self, crew: Crew, done_s: float) -> None:
        crew.done_s = done_s
        self.changed[crew] = None

    def release(self, crew: Crew) -> None:
        crew.order = None
        self.expect(crew, self.context.now_s)

    def send_home(self, crew: Crew) -> None:
        """Only if it has been idle for long."""
        is_idle = crew.order is None and self.context.now_s - crew.done_s >= HOME_AFTER_S
        if is_idle and crew.bus != self.depot:
            crew.bus = self.depot
            self.changed[crew] = None
