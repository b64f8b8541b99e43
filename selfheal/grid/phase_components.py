"""One row of each table that makes a case three-phase. docs/opendss.md lists the columns.

Nodes are numbered within their bus as in OpenDSS: 1, 2 and 3 are the phases, 0 is ground, and any
other is a neutral. A symmetric matrix is given by its lower triangle, row by row.
"""

from collections.abc import Sequence
from math import sqrt
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from selfheal.grid.components import Connected, Name, Node, NonNegative, Positive, Row

Nodes = Annotated[tuple[Node, ...], Field(min_length=1)]
Numbers = tuple[float, ...]
MeasuredPhase = Literal["1", "2", "3", "max", "min", "mean"]
COEFFICIENTS = {4: 2, 8: 7}  # by load model


def _require_length(row: Row, count: int, why: str, *columns: str, blank: bool = False) -> None:
    for column in columns:
        found = len(getattr(row, column))
        if found != count and (found or not blank):
            raise ValueError(f"{column} has {found} numbers, and needs {count}: {why}")


def _require_triangles(row: Row, size: int, *columns: str, blank: bool = False) -> None:
    why = f"the lower triangle of a {size} x {size} matrix"
    _require_length(row, size * (size + 1) // 2, why, *columns, blank=blank)


class PhaseSource(Row):
    """The impedance behind a source's voltage."""

    bus: Name
    nodes: Nodes
    r_ohm: Numbers
    x_ohm: Numbers
    v_ratio: tuple[NonNegative, ...] = ()  # by node, times source_pu; blank is 1
    shift_deg: Numbers = ()  # by node, added to source_deg; blank is 0, -120 and -240

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if len(set(self.nodes) - {0}) < len(self.nodes):
            raise ValueError("nodes must differ from one another, and from ground (0)")
        _require_triangles(self, len(self.nodes), "r_ohm", "x_ohm")
        _require_length(self, len(self.nodes), "one a node", "v_ratio", "shift_deg", blank=True)
        return self


class PhaseLine(Row):
    """Coupled conductors as a pi section: a line, a switch, or a series reactor or capacitor."""

    name: Name
    branch: Name
    from_nodes: Nodes
    to_nodes: Nodes
    r_ohm: Numbers
    x_ohm: Numbers
    g_us: Numbers = ()  # the whole shunt admittance, half at each end
    b_us: Numbers = ()

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _require_length(self, len(self.from_nodes), "as many as from_nodes", "to_nodes")
        _require_triangles(self, len(self.from_nodes), "r_ohm", "x_ohm")
        _require_triangles(self, len(self.from_nodes), "g_us", "b_us", blank=True)
        return self


class Winding(Connected):
    """A transformer's winding, with a coil for each phase. Percentages are on its first's kVA."""

    transformer: Name
    branch: Name
    bus: Name
    nodes: Nodes
    unit_kv: Positive
    kva: Positive
    r_pct: float = 0
    x_pct: Numbers = ()  # the short-circuit reactance to each later winding
    no_load_pct: float = 0
    magnetising_pct: float = 0
    anti_float_ppm: float = 1  # of its kVA, as a reactance to ground
    return_ppm: float = 0  # as much more at the return of each coil
    tap: Positive = 1
    tap_min: Positive = 0.9
    tap_max: Positive = 1.1
    tap_steps: int = Field(default=32, ge=1)

    @property
    def nominal_kv(self) -> float:
        """Between the phases of the system that it is rated for."""
        return self.unit_kv * (1 if self.is_between_phases else sqrt(3))


class PhaseLoad(Connected):
    """Its power is shared equally by its units. The models are numbered as in OpenDSS."""

    name: Name
    bus: Name
    nodes: Nodes
    unit_kv: Positive
    p_kw: float = 0
    q_kvar: float = 0
    model_number: int = Field(default=1, ge=1, le=8)
    model_low_pu: NonNegative = 0.5  # below it, the nominal impedance
    model_min_pu: NonNegative = 0.95  # between these two, the model holds
    model_max_pu: Positive = 1.05
    coefficients: Numbers = ()
    customers: int | None = Field(default=None, ge=0)  # shares out those of the bus

    @model_validator(mode="after")
    def _fits(self) -> Self:
        count = COEFFICIENTS.get(self.model_number, 0)
        _require_length(self, count, f"those of model {self.model_number}", "coefficients")
        return self


class PhaseShunt(Connected):
    """A constant impedance, by what it draws at `unit_kv`. Rows of one name are a bank's steps."""

    name: Name
    bus: Name
    nodes: Nodes
    unit_kv: Positive
    kw: float = 0
    kvar: float = 0  # a capacitor is negative
    on: bool = True


class RegulatorControl(Row):
    """Voltages are in volts behind the potential transformer."""

    name: Name
    transformer: Name
    winding: int = Field(default=2, ge=1)  # that is measured
    tap_winding: int | None = Field(default=None, ge=1)  # None: the same
    set_v: Positive = 120
    band_v: Positive = 3
    pt_ratio: Positive = 60
    pt_phase: MeasuredPhase = "1"
    ct_a: Positive = 300  # the current at which the compensator drops r_v + j x_v, or z_v
    r_v: float = 0
    x_v: float = 0
    z_v: float = 0
    limit_v: Positive | None = None  # the most at the winding itself
    remote_bus: str | None = None  # measured in place of the winding
    remote_nodes: tuple[Node, ...] = ()
    remote_pt_ratio: Positive | None = None
    delay_s: NonNegative = 15
    inverse_time: bool = False
    max_steps: int = Field(default=16, ge=0)  # at a time
    reverse: Literal["no", "reversible", "neutral", "cogeneration"] = "no"
    reverse_kw: float = 100
    reverse_delay_s: NonNegative = 60
    reverse_set_v: Positive = 120
    reverse_band_v: Positive = 3
    reverse_r_v: float = 0
    reverse_x_v: float = 0
    reverse_z_v: float = 0


class CapacitorControl(Row):
    """Measures at `nodes` of `bus`: their voltage, and what enters `branch` there."""

    name: Name
    capacitor: Name
    kind: Literal["voltage", "current", "kvar", "pf"]
    bus: Name
    nodes: Nodes
    branch: str | None = None
    on_setting: float
    off_setting: float
    pt_ratio: Positive = 60
    pt_phase: MeasuredPhase = "1"
    ct_ratio: Positive = 60
    ct_phase: MeasuredPhase = "1"
    min_v: NonNegative | None = None  # beyond these two, the voltage overrides the setting
    max_v: Positive | None = None
    least_kvar_pct: float = 50  # of the bank: what the load must draw for `pf` to switch it on
    on_delay_s: NonNegative = 15
    off_delay_s: NonNegative = 15
    dead_s: NonNegative = 300


class TccCurve(Row):
    """A time-current curve by its points, which straight lines join on log-log paper."""

    name: Name
    multiples: Annotated[tuple[Positive, ...], Field(min_length=1)]  # of the pick-up
    times_s: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        _require_length(self, len(self.multiples), "as many as multiples", "times_s")
        if list(self.multiples) != sorted(self.multiples):
            raise ValueError("multiples must rise")
        return self


def line_equivalent_ohm(lines: Sequence[PhaseLine]) -> complex:
    """The positive-sequence impedance: the mean self impedance less the mean mutual one."""
    own, mutual = [], []
    for line in lines:
        cells = iter(map(complex, line.r_ohm, line.x_ohm))
        for row in range(min(len(line.from_nodes), 3)):
            mutual += [next(cells) for _ in range(row)]
            own.append(next(cells))
    return sum(own) / len(own) - sum(mutual) / max(len(mutual), 1)


def transformer_equivalent_ohm(windings: Sequence[Winding], kv: float) -> complex:
    """Between the first two windings, for one phase, referred to a system of `kv`."""
    first, second = windings[:2]
    percent = complex(first.r_pct + second.r_pct, first.x_pct[0])
    return percent / 100 * kv**2 * 1000 / (3 * first.kva / len(first.nodes))
