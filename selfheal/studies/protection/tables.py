"""The protection study's result as data. docs/protection.md explains each column."""

from typing import Literal, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict

from selfheal.scenario.fault_types import FaultType
from selfheal.scenario.settings import ProtectionSettings
from selfheal.studies.document import StudyDocument

FindingKind: TypeAlias = Literal[
    "unseen", "miscoordination", "low_margin", "fuse_not_saved", "load_near_pickup", "fed_backwards"
]
FINDING_KINDS: tuple[FindingKind, ...] = get_args(FindingKind)  # the gravest first
Verdict: TypeAlias = Literal["failed", "unchecked", "review", "passed"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)  # where several apply, the first counts
UPSTREAM = "it is left to the upstream grid's protection"  # why a source's zone is unchecked


class _Row(BaseModel):
    model_config = ConfigDict(frozen=True)


class TriedFault(_Row):
    """A permanent fault, in a scenario's own keys, and what the devices make of it."""

    branch: str | None = None
    bus: str | None = None
    position: float | None = None
    type: FaultType
    phases: str
    resistance_ohm: float
    current_a: float | None  # of the heaviest phase at the zone's device; None if it has no bound
    ground_a: float
    first_trip: str | None = None
    first_trip_s: float | None = None
    cleared_by: str | None = None  # the first to lock out; None if no device does
    clearing_s: float | None = None  # of that last shot; None, too, if the device has no curve
    lockout_s: float | None = None  # from the start of the fault, dead times included
    own_s: float | None = None  # the slowest shot of the zone's device, were it alone
    backup: str | None = None  # the device upstream whose last shot would time out first
    backup_timeout_s: float | None = None  # from then on it opens, whatever happens
    backup_clearing_s: float | None = None
    margin_s: float | None = None  # backup_timeout_s - own_s

    def __str__(self) -> str:
        kind = self.type if self.type == "three-phase" else f"{self.type} ({self.phases})"
        through = f" through {self.resistance_ohm:g} ohm" if self.resistance_ohm else ""
        if self.bus is not None:
            return f"a {kind} fault at bus {self.bus}{through}"
        ends = {0.0: "at the from end of", 1.0: "at the to end of"}
        where = ends.get(position := self.position or 0, f"{100 * position:.0f} % along")
        return f"a {kind} fault {where} {self.branch}{through}"


class ZoneRow(_Row):
    """What one device is the nearest to, in one state."""

    after: str | None  # the contingency, by its first branch; None in the normal state
    device: str
    chain: tuple[str, ...]  # the device and those upstream of it, nearest first
    buses: int
    branches: int
    verdict: Verdict
    findings: tuple[FindingKind, ...]
    unchecked: str | None  # why it cannot pass
    backup: str | None
    margin_s: float | None  # the least of all its faults
    least: TriedFault
    greatest: TriedFault
    tightest: TriedFault | None  # the fault with that margin


class ProtectionFinding(_Row):
    """One fault of the settings, however many states show it."""

    kind: FindingKind
    device: str
    other: str | None = None  # the backup, or the recloser that should save the fuse
    in_normal: bool
    after: tuple[str, ...]  # the contingencies that cause it or, if it is `in_normal`, worsen it
    worst_after: str | None  # of those
    text: str  # this and the figures are of the normal state if it is `in_normal`, else the worst
    worse: str | None = None  # the text of the worst state, if that is another
    advice: str
    margin_s: float | None = None
    load_pct: float | None = None  # of the pick-up
    places: tuple[str, ...] = ()  # the buses and branches with a fault that no device sees
    fault: TriedFault | None = None

    @property
    def state(self) -> str | None:
        """The one that it describes, as a `ZoneRow` names it."""
        return None if self.in_normal else self.worst_after


class DeviceRow(_Row):
    device: str
    kind: str
    verdict: Verdict
    findings: tuple[FindingKind, ...]
    missing: tuple[str, ...]  # the columns of protection.csv that it lacks
    unchecked: str | None
    pickup_a: float | None  # the least current at which it acts
    load_a: float | None  # in the normal state
    greatest_load_a: float | None  # in any state


class StudiedState(_Row):
    """The state after a contingency's plan."""

    after: str
    branches: tuple[str, ...]  # all that share the plan
    close: tuple[str, ...]  # against the normal state
    open: tuple[str, ...]
    zones: int  # that differ from the normal state's
    findings: tuple[FindingKind, ...]  # that it causes or worsens


class ProtectionTables(StudyDocument):
    study: str = "protection"
    margin_s: float
    fault_ohm: float
    near_pickup_pct: float
    load_scale: float
    three_phase: bool
    keep_protection: bool
    settings: ProtectionSettings
    findings: tuple[ProtectionFinding, ...]  # the gravest first
    devices: tuple[DeviceRow, ...]
    zones: tuple[ZoneRow, ...]
    contingencies: tuple[StudiedState, ...]

    @property
    def unchecked(self) -> tuple[str, ...]:
        """The devices that lack settings, or whose zones could not be checked in full."""
        return tuple(row.device for row in self.devices if row.unchecked)

    @property
    def passed(self) -> bool:
        """Whether there are devices, all were checked in full, and none has failed."""
        verdicts = {row.verdict for row in self.devices}
        return bool(verdicts) and verdicts <= {"passed", "review"}
