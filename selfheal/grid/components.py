"""One row of each table of a case. The fields are the columns of docs/cases.md."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

SwitchKind = Literal["remote", "manual", "none"]
Curve = Literal[
    "definite", "iec-si", "iec-vi", "iec-ei", "iec-lti", "ieee-mi", "ieee-vi", "ieee-ei"
]

Name = Annotated[str, Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]
MOST_NODE = 99
Node = Annotated[int, Field(ge=0, le=MOST_NODE)]  # of a bus: 1 to 3 are its phases, and 0 is ground


class Row(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True
    )


class Bus(Row):
    name: Name = Field(alias="bus")
    kv: Positive
    source_pu: Positive | None = None
    p_kw: float = 0
    q_kvar: float = 0
    load_class: str | None = None
    priority: int = Field(default=3, ge=1)
    customers: int | None = Field(default=None, ge=0)
    x: float | None = None
    y: float | None = None
    shunt_kw: float = 0  # drawn at 1 pu
    shunt_kvar: float = 0  # drawn at 1 pu: a capacitor is negative
    source_deg: float = 0
    source_mva: Positive | None = None  # short-circuit power; None is infinitely strong
    source_rx: NonNegative = 0.1
    failures_per_year: NonNegative | None = None
    repair_h: NonNegative | None = None
    v_min_pu: NonNegative | None = None  # its own limits, unless the user sets one for all buses
    v_max_pu: Positive | None = None
    imported_from: str | None = None  # the row of the original network, such as bus[7]


class Branch(Row):
    """An ideal transformer at the from_bus end, then a pi section at the to_bus's voltage."""

    name: Name
    from_bus: Name
    to_bus: Name
    r_ohm: float  # negative in some equivalents, such as a three-winding transformer's star
    x_ohm: float
    max_a: Positive | None = None
    normally_open: bool = False
    length_km: NonNegative | None = None
    # With both None, one remote switch disconnects both ends.
    switch: SwitchKind | None = None
    switch_to: SwitchKind | None = None
    open_end: Literal["both", "from", "to"] = "both"  # where a normally open branch is open
    failures_per_year: NonNegative | None = None
    repair_h: NonNegative | None = None
    ratio: Positive | None = None  # off-nominal turns ratio; set, it marks a transformer
    shift_deg: float = 0  # the to_bus lags by this
    g_us: float = 0  # whole shunt admittance, half at each end
    b_us: float = 0
    max_from_a: Positive | None = None  # at the from_bus's voltage; max_a is then the to end's
    imported_from: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, values: Any) -> Any:
        """The name defaults to FROM-TO, and an end to no switch where the other end is stated."""
        if not isinstance(values, dict):
            return values
        values = {"name": f"{values.get('from_bus')}-{values.get('to_bus')}"} | values
        if values.get("switch") or values.get("switch_to"):
            values |= {end: values.get(end) or "none" for end in ("switch", "switch_to")}
        return values

    @property
    def has_impedance(self) -> bool:
        return self.r_ohm != 0 or self.x_ohm != 0


class Connected(Row):
    """Equal single-phase units, each from one of `nodes` to its return: in wye, delta or alone."""

    nodes: tuple[Node, ...] = ()  # blank: the three phases
    return_nodes: tuple[Node, ...] = ()  # blank: ground

    @model_validator(mode="after")
    def _has_pairs(self) -> Self:
        if self.return_nodes and len(self.return_nodes) != len(self.nodes):
            raise ValueError("return_nodes must be blank, or as many as nodes")
        return self

    @property
    def units(self) -> list[tuple[int, int]]:
        nodes = self.nodes or (1, 2, 3)
        return list(zip(nodes, self.return_nodes or [0] * len(nodes), strict=True))

    @property
    def wired_nodes(self) -> set[int]:
        """All that its units touch, ground included."""
        return {node for unit in self.units for node in unit}

    @property
    def is_between_phases(self) -> bool:
        return all(1 <= node <= 3 for node in self.units[0])


class Generator(Connected):
    bus: Name
    p_kw: float
    pf_leading: PowerFactor | None = None
    pf_lagging: PowerFactor | None = None
    v_set_pu: Positive | None = None
    # These override the power factors.
    q_kvar: float | None = None
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    name: str | None = None  # None: the bus's
    grid_forming: bool = False  # it can start, and hold an island's voltage
    p_max_kw: Positive | None = None
    s_kva: Positive | None = None
    energy_kwh: Positive | None = None  # a battery's capacity, or fuel; None: no limit
    burns_fuel: bool = False  # its energy is fuel, which nothing charges
    soc: Annotated[float, Field(ge=0, le=1)] | None = None  # at the start; None is 1
    efficiency: Annotated[float, Field(gt=0, le=1)] | None = None  # each way; None is 1
    start_s: NonNegative | None = None  # None: the setting `islands.start_s`
    step_kw: Positive | None = None  # the largest block of load that it can pick up at once
    # In a three-phase case only, as are the nodes.
    unit_kv: Positive | None = None  # across each unit; None: by the bus's kv
    model_number: Literal["1", "2", "4", "5", "7"] | None = None  # as in OpenDSS; None is 1
    model_min_pu: Positive | None = None  # beyond these two it is a constant impedance
    model_max_pu: Positive | None = None
    positive_sequence: bool | None = None  # it feeds balanced currents, whatever the voltages

    @property
    def is_dispatchable(self) -> bool:
        """Whether its output in an island follows the load, and not the weather."""
        return self.grid_forming or self.energy_kwh is not None

    def q_at_kvar(self, p_kw: float) -> float:
        """Its reactive power while its output is set, when it regulates no voltage."""
        if self.is_dispatchable or self.v_set_pu is not None or not self.p_kw:
            return 0.0
        return self.q_range_kvar(p_kw / self.p_kw)[1]

    def q_range_kvar(self, scale: float = 1) -> tuple[float, float]:
        """The least and most reactive power supplied at `scale` times `p_kw`.

        The two are equal at a fixed power factor, and infinite where a regulator has no limit.
        """
        absorbed = self._reactive_kvar(self.pf_leading, scale)
        supplied = self._reactive_kvar(self.pf_lagging, scale)
        if self.v_set_pu is not None:
            room = math.inf
            if self.grid_forming and self.s_kva:
                room = math.sqrt(max(self.s_kva**2 - (self.p_kw * scale) ** 2, 0))
            return (
                -min(absorbed, room) if self.q_min_kvar is None else self.q_min_kvar,
                min(supplied, room) if self.q_max_kvar is None else self.q_max_kvar,
            )
        if self.q_kvar is not None:
            fixed = self.q_kvar * scale
        elif self.pf_lagging is not None:
            fixed = supplied
        else:
            fixed = 0.0 if self.pf_leading is None else -absorbed
        return fixed, fixed

    def _reactive_kvar(self, power_factor: float | None, scale: float) -> float:
        if power_factor is None:
            return math.inf
        return abs(self.p_kw) * scale * math.tan(math.acos(power_factor))


class LoadClass(Row):
    """Shares of constant impedance, current and power."""

    name: Name = Field(alias="load_class")
    p_z: float
    p_i: float
    p_p: float
    q_z: float
    q_i: float
    q_p: float


class Device(Row):
    """A protective device at the `from_bus` of this row, whichever way round its branch is."""

    from_bus: Name
    to_bus: Name
    kind: Literal["breaker", "recloser", "fuse"]
    branch: str | None = None  # tells parallel branches apart
    curve: Curve | None = None
    pickup_a: Positive | None = None
    time_dial: Positive | None = None
    shots: int | None = Field(default=None, ge=1, le=10)  # trips to lockout
    dead_s: tuple[Positive, ...] = ()  # the last one repeats
    reset_s: Positive | None = None
    fast_shots: int = Field(default=0, ge=0, le=10)
    fast_curve: Curve | None = None
    fast_time_dial: Positive | None = None
    flat_above: float | None = Field(default=None, gt=1)  # multiple of the pick-up
    interrupting_s: NonNegative | None = None
    name: str | None = None
    tcc: str | None = None  # a row of tcc_curves, in place of `curve`
    fast_tcc: str | None = None
    instantaneous_a: Positive | None = None
    delay_s: NonNegative | None = None  # added to every operating time
    # The ground element, which measures the sum of the three phase currents.
    ground_pickup_a: Positive | None = None
    ground_curve: Curve | None = None
    ground_tcc: str | None = None
    ground_time_dial: Positive | None = None
    ground_fast_tcc: str | None = None
    ground_fast_time_dial: Positive | None = None
    ground_instantaneous_a: Positive | None = None

    @property
    def depends_on_current(self) -> bool:
        """If not, it sees every fault, and coordinates perfectly."""
        phase = (self.curve, self.time_dial, self.pickup_a, self.fast_shots, self.instantaneous_a)
        return any((*phase, self.ground_pickup_a, self.ground_instantaneous_a))
