"""Every setting of a scenario, with its default. docs/scenarios.md explains them."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from selfheal.powerflow.limits import (
    TOLERANCE_PU,
    V_MAX_PU,
    V_MIN_PU,
    VOLTAGE_LIMITS,
    Limits,
    VoltageLimit,
)
from selfheal.powerflow.results import Conditions, LoadModel, PowerFlowResult
from selfheal.relaying.curves import RelayDefaults
from selfheal.relaying.reach import Reach
from selfheal.restoration.pareto import Engine, Selection, Solver

CENTURY_S = 3.2e9  # the clock counts microseconds exactly up to here

Seconds = Annotated[float, Field(ge=0, le=CENTURY_S)]
Period = Annotated[float, Field(ge=0.001, le=CENTURY_S)]
Probability = Annotated[float, Field(ge=0, le=1)]
Factor = Annotated[float, Field(ge=0)]
LiveTransfer = Literal["closed", "open", "none"]


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )


class GridSettings(Section):
    loads: LoadModel = "zip"
    load_scale: Factor = 1
    v_min_pu: Factor = float(V_MIN_PU)
    v_max_pu: Factor = float(V_MAX_PU)
    # Those of the two that the user has not set, and which give way to a bus's own. It is a setting
    # since saved scenarios and messages state every number, set or not.
    case_limits: tuple[VoltageLimit, ...] = VOLTAGE_LIMITS
    emergency_loading_pct: float = Field(default=100, ge=100)
    emergency_v_min_pu: Factor | None = None  # None: as normal
    parallel_max_deg: float = Field(default=10, ge=0, le=180)  # across a switch that parallels
    power_flow: Literal["pandapower", "sweep", "unbalanced", "opendss"] = "pandapower"
    # With more buses, a run solves and logs only what has changed. 0: never.
    incremental_above: int = Field(default=1000, ge=0)

    def is_incremental(self, buses: int) -> bool:
        return 0 < self.incremental_above < buses

    @property
    def limits(self) -> Limits:
        return Limits(self.v_min_pu, self.v_max_pu, case_limits=self.case_limits)

    @property
    def emergency_limits(self) -> Limits:
        """Those that hold while the grid is not normal."""
        return replace(
            self.limits,
            loading_pct=self.emergency_loading_pct,
            emergency_v_min_pu=self.emergency_v_min_pu,
        )

    def conditions(self, load: float = 1.0, generation: float = 1.0) -> Conditions:
        """Those of the undisturbed grid, at a profile's factors."""
        return Conditions(self.loads, self.load_scale * load, generation)

    @model_validator(mode="before")
    @classmethod
    def _note_what_is_set(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {"case_limits": [name for name in VOLTAGE_LIMITS if name not in given]} | given

    @field_validator("case_limits")
    @classmethod
    def _a_changed_limit_is_set(
        cls, names: tuple[VoltageLimit, ...], info: ValidationInfo
    ) -> tuple[VoltageLimit, ...]:
        """So editing the number in a saved scenario is enough."""
        unchanged = (n for n in VOLTAGE_LIMITS if info.data.get(n) == cls.model_fields[n].default)
        return tuple(name for name in unchanged if name in names)

    @model_validator(mode="after")
    def _limits_leave_room(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        return self


class ProtectionSettings(Section):
    trip_s: Seconds = RelayDefaults().trip_s
    flat_above: Factor = RelayDefaults().flat_above
    fuse_min_s: Seconds = RelayDefaults().fuse_min_s
    interrupting_s: Seconds = RelayDefaults().interrupting_s
    load_trips: bool = True  # whether load current above a stated pick-up trips a device

    @property
    def relay_defaults(self) -> RelayDefaults:
        return RelayDefaults(self.trip_s, self.flat_above, self.fuse_min_s, self.interrupting_s)

    @model_validator(mode="after")
    def _is_flat_above_the_pickup(self) -> Self:
        if 0 < self.flat_above <= 1:
            raise ValueError("flat_above must be above 1, or 0 for never")
        return self


# IEEE 1547-2018, clause 4.10: the default settings for entering service.
_IEEE_1547 = {"enter_v_min_pu": 0.917, "enter_v_max_pu": 1.05, "reconnect_s": 300, "ramp_s": 300}


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError):
        return float(value)
    return None


class GeneratorSettings(Section):
    standard: Literal["none", "ieee1547-2018"] = "none"
    trip_s: Seconds = 2
    reconnect_s: Seconds = 300
    ramp_s: Seconds = 0  # from reconnection to full output
    enter_v_min_pu: Factor = 0.88
    enter_v_max_pu: Factor = 1.1

    @model_validator(mode="before")
    @classmethod
    def _by_the_standard(cls, given: Any) -> Any:
        """A saved scenario states every setting, so those at our own default give way to it too."""
        if not isinstance(given, dict) or given.get("standard") != "ieee1547-2018":
            return given
        is_saved = given.keys() >= _IEEE_1547.keys()
        for name, value in _IEEE_1547.items():
            default = cls.model_fields[name].default
            if value != default and _number(given.get(name)) == default:
                if not is_saved:
                    raise ValueError(
                        f"for a {name} of {default}, leave standard out and state each"
                    )
            elif name in given:
                continue
            given = given | {name: value}
        return given

    def may_enter_service(self, flow: PowerFlowResult, bus: int) -> bool:
        """Whether a bus's voltage lies in the window that a DER needs to reconnect (IEEE 1547)."""
        low, high = self.enter_v_min_pu - TOLERANCE_PU, self.enter_v_max_pu + TOLERANCE_PU
        return low <= flow.v_min_pu.item(bus) and 0 < flow.v_max_pu.item(bus) <= high

    @model_validator(mode="after")
    def _window_is_open(self) -> Self:
        if self.enter_v_min_pu >= self.enter_v_max_pu:
            raise ValueError("enter_v_min_pu must be below enter_v_max_pu")
        return self


class IslandSettings(Section):
    start_s: Seconds = 30  # from its command to a live bus, for a unit that states none
    rejoin: Literal["synchronised", "break"] = "synchronised"  # break: no switch can synchronise
    sync_s: Seconds = 10  # that a synchronised close takes longer
    recharge_share: Probability = 0.5  # of a battery's rating, on the grid; 0: it does not
    refuel_s: Seconds | None = 14400  # after a unit is back on the grid; None: never


class TerminalOutage(Section):
    """A switch's RTU is silent and deaf for a while."""

    switch: str
    from_s: Seconds = 0
    to_s: Seconds

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> Self:
        if self.to_s <= self.from_s:
            raise ValueError("to_s must be after from_s")
        return self


class ScadaSettings(Section):
    latency_s: Seconds = 2
    jitter_s: Seconds = 0  # each message takes up to this much longer
    loss: float = Field(default=0, ge=0, lt=1)
    retry_s: Period = 5
    location: Literal["exact", "indicators"] = "exact"
    measurements: bool = True
    indicator_miss: Probability = 0
    blind_indicators: tuple[str, ...] = ()  # BRANCH@BUS, or a branch for both of its ends
    outages: tuple[TerminalOutage, ...] = ()


class SwitchingSettings(Section):
    remote_s: Seconds = 0.04
    manual_s: Seconds = 3600
    manual_step_s: Seconds = 300
    journey: Literal["each-incident", "first-fault"] = "each-incident"  # who needs `manual_s`
    failure: Probability = 0  # that a switch sticks when it is worked
    stuck: tuple[str, ...] = ()


class CrewSettings(Section):
    count: int = Field(default=1, ge=0)
    switching: int | None = Field(default=None, ge=1)  # None: each incident gets its own
    policy: Literal["optimal", "load", "fifo"] = "optimal"
    speed_kmh: float | None = Field(default=None, ge=0.1)  # None: only `switching.manual_s`
    depot: str | None = None  # a bus; None: the first source
    patrol_s: Seconds = 1800
    repair_s: Seconds = 14400
    mend_s: Period | None = 3600  # a stuck switch; None: never
    fuse_s: Period = 1800  # to renew one that load has blown
    recorded_ends: Literal["as-recorded", "simulated"] = "as-recorded"  # a fault's `end_s`


class ColdLoadSettings(Section):
    """Load comes back larger after an outage of over `after_s`, and fully so by `full_after_s`."""

    factor: float = Field(default=1, ge=1)
    after_s: Seconds = 300
    full_after_s: Period = 3600
    decay_s: Period = 1800
    steps: int = Field(default=6, ge=1, le=1000)  # in which it decays

    @model_validator(mode="after")
    def _grows(self) -> Self:
        if self.after_s >= self.full_after_s:
            raise ValueError("after_s must be below full_after_s")
        return self


class ControllerSettings(Section):
    engine: Engine = "auto"
    solver: Solver = "scip"
    select: Selection = "balanced"
    dg_support: Literal["staged", "assumed"] = "staged"
    live_transfer: LiveTransfer = "closed"
    islands: bool = True  # whether it starts grid-forming units
    keep_protection: bool = False  # it refuses a transfer that leaves a fault unseen
    keep_protection_ohm: Factor = 0  # up to this resistance
    gather_s: Seconds = 1
    compute_s: Literal["measured"] | Seconds = "measured"
    trust_compute_s: bool = True  # if not, an answer takes `compute_s` if it has a plan, else none
    time_limit_s: Period = 15
    max_operations: int = Field(default=12, ge=0)
    attempts: int = Field(default=3, ge=1)  # unanswered polls before it plans round a switch
    horizon_s: float = Field(default=14400, ge=60, le=CENTURY_S)  # of the profile, to plan for


class ProfileStep(Section):
    """Factors on all loads and all generators, from `at_s` until the next step."""

    at_s: Seconds
    load: Factor = 1
    generation: Factor = 1


class Settings(Section):
    grid: GridSettings = GridSettings()
    protection: ProtectionSettings = ProtectionSettings()
    generators: GeneratorSettings = GeneratorSettings()
    islands: IslandSettings = IslandSettings()
    scada: ScadaSettings = ScadaSettings()
    switching: SwitchingSettings = SwitchingSettings()
    crews: CrewSettings = CrewSettings()
    cold_load: ColdLoadSettings = ColdLoadSettings()
    controller: ControllerSettings = ControllerSettings()
    profile: tuple[ProfileStep, ...] = ()  # rising in at_s

    @property
    def reach(self) -> Reach | None:
        """How far protection must reach after a transfer, if that is a rule."""
        reach = Reach(self.controller.keep_protection_ohm, self.grid.conditions())
        return reach if self.controller.keep_protection else None

    def without_hidden_failures(self) -> Self:
        """What a controller may know."""
        scada = self.scada.model_copy(
            update={"indicator_miss": 0.0, "blind_indicators": (), "outages": ()}
        )
        switching = self.switching.model_copy(update={"failure": 0.0, "stuck": ()})
        return self.model_copy(update={"scada": scada, "switching": switching})
