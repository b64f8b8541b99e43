"""Time-current curves of relays, reclosers and fuses, and the reclosing sequence."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import expm1, inf, log
from operator import attrgetter
from typing import NamedTuple, Self

from selfheal.grid import Device, Switch, Topology
from selfheal.grid.components import Curve
from selfheal.grid.phase_components import TccCurve

# The constants (a, b, p) of IEC 60255-151 and IEEE C37.112.
INVERSE_CURVES: dict[Curve, tuple[float, float, float]] = {
    "iec-si": (0.14, 0.0, 0.02),
    "iec-vi": (13.5, 0.0, 1.0),
    "iec-ei": (80.0, 0.0, 2.0),
    "iec-lti": (120.0, 0.0, 1.0),
    "ieee-mi": (0.0515, 0.114, 0.02),
    "ieee-vi": (19.61, 0.491, 2.0),
    "ieee-ei": (28.2, 0.1217, 2.0),
}
DEFAULT_PICKUP_A = 400.0  # for an inverse curve on a branch with no rating
PICKUP_OVER_RATING = 1.25
LEAST_CURRENT_A = 1.0  # below this, no fault current passes
RECLOSER_SHOTS = 3
DEAD_S = 5.0
RESET_S = 30.0
INSTANTANEOUS_S = 0.01


class RelayDefaults(NamedTuple):
    """For what a device's row leaves blank. They are the settings under `protection`."""

    trip_s: float = 0.1  # of a device with no curve
    flat_above: float = 20  # an inverse curve is flat above this multiple of its pick-up; 0: never
    fuse_min_s: float = 0.01  # a fuse clears at a current zero, so no sooner than half a cycle
    interrupting_s: float = 0.05  # a breaker's or recloser's own time, after an inverse curve's


@dataclass(frozen=True)
class Characteristic:
    curve: Curve
    pickup_a: float
    time_dial: float
    flat_above: float = inf  # the multiple of the pick-up above which it gets no faster
    least_s: float = 0
    interrupting_s: float = 0  # from the relay's order until the current stops
    tcc: TccCurve | None = None  # in place of `curve`
    delay_s: float = 0

    @property
    def least_a(self) -> float:
        """It acts above this current. A fuse's curve begins at about twice its rating."""
        return self.pickup_a * max(self.tcc.multiples[0] if self.tcc else 1, 1)

    def operating_s(self, current_a: float) -> float:
        """t = time_dial (a / (M^p - 1) + b), with M the current over the pick-up, if M > 1.

        On iec-si with a dial of 0.1, ten times the pick-up takes 0.297 s.
        """
        if current_a <= self.pickup_a:
            return inf
        if self.tcc:
            return self.time_dial * _on_tcc(self.tcc, current_a / self.pickup_a) + self.delay_s
        if self.curve == "definite":
            return self.time_dial + self.delay_s
        a, b, p = INVERSE_CURVES[self.curve]
        multiple = min(current_a / self.pickup_a, self.flat_above)
        return max(self.time_dial * (a / expm1(p * log(multiple)) + b), self.least_s) + self.delay_s


def _on_tcc(tcc: TccCurve, multiple: float) -> float:
    """It does not act below its first point, and gets no faster beyond its last."""
    after = bisect_right(tcc.multiples, multiple)
    if after in (0, len(tcc.multiples)):
        return tcc.times_s[-1] if after else inf
    (m0, m1), (t0, t1) = tcc.multiples[after - 1 : after + 1], tcc.times_s[after - 1 : after + 1]
    along = log(multiple / m0) / log(m1 / m0)
    return float(t0 ** (1 - along) * t1**along)


class Response(NamedTuple):
    """What the fastest element of a device makes of a current."""

    seconds: float = inf
    interrupting_s: float = 0
    is_ground: bool = False


NO_RESPONSE = Response()


@dataclass(frozen=True)
class Relay:
    """A device's settings with the defaults filled in."""

    slow: Characteristic | None  # None: it coordinates perfectly
    fast: Characteristic | None
    fast_shots: int
    pickup_a: float | None  # of a device with no curve; None sees every fault
    shots: int
    dead_s: tuple[float, ...]
    reset_s: float
    ground_slow: Characteristic | None = None
    ground_fast: Characteristic | None = None
    # Phase and ground. As in OpenDSS, they act on the first shot only.
    instantaneous: tuple[Characteristic | None, Characteristic | None] = (None, None)

    @classmethod
    def of(cls, switch: Switch, topology: Topology, settings: RelayDefaults) -> Self:
        trip_s = settings.trip_s
        # A transformer's own switch acts as a breaker when its unit protection trips it.
        device = switch.device or Device(
            from_bus=switch.ends[0], to_bus=switch.ends[0], kind="breaker"
        )
        branch = switch.branch and topology.case.branches[topology.branch_index[switch.branch]]
        rated_a = PICKUP_OVER_RATING * branch.max_a if branch and branch.max_a else DEFAULT_PICKUP_A

        tccs, delay_s = {row.name: row for row in topology.case.tcc_curves}, device.delay_s or 0

        def filled(
            curve: Curve | None,
            tcc: str | None,
            time_dial: float | None,
            pickup_a: float | None,
            definite_s: float = trip_s,
        ) -> Characteristic:
            own_s = device.interrupting_s
            if tcc:
                by_points = Characteristic("definite", pickup_a or rated_a, time_dial or 1)
                return replace(by_points, tcc=tccs[tcc], delay_s=delay_s, interrupting_s=own_s or 0)
            if curve is None or curve == "definite":
                seconds = time_dial or definite_s
                return Characteristic(
                    "definite", pickup_a or LEAST_CURRENT_A, seconds, delay_s=delay_s
                )
            default_dial = 0.1 if curve.startswith("iec") else 1.0
            inverse = Characteristic(
                curve, pickup_a or rated_a, time_dial or default_dial, delay_s=delay_s
            )
            if device.kind == "fuse":  # it has no relay, and melts ever faster
                return replace(inverse, least_s=settings.fuse_min_s)
            return replace(
                inverse,
                flat_above=device.flat_above or settings.flat_above or inf,
                interrupting_s=settings.interrupting_s if own_s is None else own_s,
            )

        def at_once(pickup_a: float | None) -> Characteristic | None:
            if pickup_a is None:
                return None
            element = filled("definite", None, INSTANTANEOUS_S, pickup_a)
            return replace(element, interrupting_s=device.interrupting_s or 0)

        slow = fast = ground = ground_fast = None
        if device.curve or device.tcc or device.time_dial:
            slow = filled(device.curve, device.tcc, device.time_dial, device.pickup_a)
        if device.fast_shots:
            settings_of_fast = device.fast_curve, device.fast_tcc, device.fast_time_dial
            fast = filled(*settings_of_fast, device.pickup_a, trip_s / 2)
        if ground_a := device.ground_pickup_a:
            ground = filled(
                device.ground_curve, device.ground_tcc, device.ground_time_dial, ground_a
            )
            tcc = device.ground_fast_tcc
            dial = device.ground_fast_time_dial or (None if tcc else device.fast_time_dial)
            ground_fast = filled(
                device.fast_curve, tcc or device.fast_tcc, dial, ground_a, trip_s / 2
            )
        shots = max(RECLOSER_SHOTS, device.fast_shots + 1) if device.kind == "recloser" else 1
        return cls(
            slow=slow,
            fast=fast,
            fast_shots=device.fast_shots,
            pickup_a=device.pickup_a,
            shots=1 if device.kind == "fuse" else device.shots or shots,
            dead_s=device.dead_s or (DEAD_S,),
            reset_s=device.reset_s or RESET_S,
            ground_slow=ground,
            ground_fast=ground_fast,
            instantaneous=(at_once(device.instantaneous_a), at_once(device.ground_instantaneous_a)),
        )

    def operation(self, shots_taken: int, phase_a: float, ground_a: float = 0) -> Response:
        """By its curves alone. `phase_a` is the heaviest phase's, and `ground_a` their sum."""
        ground = self.ground_fast if shots_taken < self.fast_shots else self.ground_slow
        at_once = (None, None) if shots_taken else self.instantaneous
        elements = (
            (self.characteristic(shots_taken), phase_a, False),
            (at_once[0], phase_a, False),
            (ground, ground_a, True),
            (at_once[1], ground_a, True),
        )
        timed = [
            Response(element.operating_s(current_a), element.interrupting_s, is_ground)
            for element, current_a, is_ground in elements
            if element
        ]
        return min(timed, key=attrgetter("seconds")) if timed else NO_RESPONSE

    def response(self, shots_taken: int, measured_a: Sequence[float]) -> Response:
        """The same, to the currents by phase and then to ground."""
        return self.operation(shots_taken, max(measured_a[:3], default=0), *measured_a[3:])

    def characteristic(self, shots_taken: int) -> Characteristic | None:
        return self.fast if shots_taken < self.fast_shots else self.slow

    def dead_time_s(self, shot: int) -> float:
        return self.dead_s[min(shot, len(self.dead_s)) - 1]


class Relays(dict[str, Relay]):
    """A case's relays by the name of their switch, each made when it is first asked for."""

    def __init__(self, topology: Topology, defaults: RelayDefaults) -> None:
        self.topology, self.defaults = topology, defaults

    def __missing__(self, name: str) -> Relay:
        self[name] = Relay.of(self.topology.switches[name], self.topology, self.defaults)
        return self[name]

    def depends_on_current(self, name: str) -> bool:
        device = self.topology.switches[name].device
        return bool(device and device.depends_on_current)
