"""The power flow at fixed taps, as a fixed point in the units' currents.

x is what each unit injects besides its admittance in Y, in pu of its nominal current, followed by
the Q of each PV bus. G(x) solves for the voltages and evaluates the units there. While the
residual G(x) - x falls quickly, x = G(x). Otherwise Anderson's method mixes the last few steps.
"""

from math import inf, sqrt, tanh
from typing import NamedTuple

from selfheal.grid import NONE
from selfheal.powerflow.backends.unbalanced.factors import Factors, factorise, solve_core
from selfheal.powerflow.backends.unbalanced.tables import EXPONENTIAL, IMPEDANCE, POWER, UnitDemand
from selfheal.powerflow.jit import Array, Record, inlined, kernel, record, squared, times

MAX_ITERATIONS = 150
FREE_ITERATIONS = 40  # after these each load keeps to one side of a jump in its model
SLOW = 0.3  # a residual above this share of the last one calls for Anderson's method
DEPTH = 6  # of its history
Q_BASE_VAR = 1e6
LEAST_OHM = 1e-6  # in pu on 1 MVA: behind less, no DER can move the voltage
ROTATION = complex(-0.5, sqrt(3) / 2)
BELOW, WITHIN, ABOVE = range(3)

# A unit as it is connected at present.
CONNECTED_UNIT = record(y=complex, nominal_y=complex, nominal_a=float, per_a=float)


class PhaseCircuit(NamedTuple):
    """All that one solution works on."""

    factors: Factors
    elements: Array
    element_nodes: Array
    given: Array  # each element's matrix in the present state, at the case's taps
    values: Array  # the same at the present taps, and then the units' admittances
    source_current: Array  # by conductor
    sources: Array  # the elements of those that are switched in, and NONE for the others
    live: Array  # by bus
    v: Array  # by node
    connected: Array
    active: Array  # the units that inject anything, after their count
    side: Array  # by unit: of its band
    x: Array
    g: Array
    history: Array  # DEPTH + 1 residuals, then as many values of G
    gram: Array
    scratch: Array  # by node
    dv_dq: Array  # between the PV buses, in V per Q_BASE_VAR
    v_error: Array  # by PV bus


@kernel
def connect_units(
    c: PhaseCircuit, demand: UnitDemand, steps_on: Array, as_impedances: bool
) -> None:
    """Puts each unit's admittance into Y, and lists those that inject. No DER feeds a fault."""
    first, count = len(c.given), 0
    for k in range(len(demand.units)):
        unit, curve, own, live = (
            demand.units[k],
            demand.curves[k],
            c.connected[k],
            c.live[demand.units[k].bus],
        )
        nominal_y = demand.power[k].conjugate() * unit.per_v2
        lacks_phase = unit.needs & ~live != 0
        is_off = curve.bank != NONE and curve.step >= steps_on[curve.bank]
        # What is wholly dead stays in Y, where it changes nothing and so costs nothing.
        if (
            is_off
            or (lacks_phase and live != 0)
            or (as_impedances and unit.needs and not unit.is_load)
        ):
            nominal_y = 0j
        y = nominal_y if as_impedances else _by_part(nominal_y, curve.share)
        if y != c.values[first + 2 * k]:
            c.values[first + 2 * k], c.values[first + 2 * k + 1] = y, -y
            c.factors.is_stale[unit.node] = c.factors.is_stale[unit.return_node] = True
        size_a = sqrt(squared(nominal_y) / unit.per_v2)
        if unit.pv_bus != NONE:
            size_a = max(size_a, 0.1 * Q_BASE_VAR * sqrt(unit.per_v2))
        if size_a and not lacks_phase and unit.kind != IMPEDANCE and not as_impedances:
            own.y, own.nominal_y, own.nominal_a, own.per_a = y, nominal_y, size_a, 1 / size_a
            count += 1
            c.active[count] = k
        else:
            c.x[k] = c.g[k] = 0
    c.active[0] = count


@kernel
def find_voltages(c: PhaseCircuit, demand: UnitDemand) -> None:
    """Those of the core, at the present x."""
    v = c.v
    for node in range(c.factors.core, len(v)):
        v[node] = 0
    for source in c.sources:
        if source != NONE:
            first = c.elements[source].first_node
            for k in range(first, first + c.elements[source].size):
                v[c.element_nodes[k]] += c.source_current[k]
    for k in c.active[1 : 1 + c.active[0]]:
        current = times(c.x[k], c.connected[k].nominal_a)
        v[demand.units[k].node] += current
        v[demand.units[k].return_node] -= current
    v[len(v) - 1] = 0
    solve_core(c.factors, v)


@kernel
def converge(c: PhaseCircuit, demand: UnitDemand, tolerance: float, is_first: bool) -> bool:
    """Iterates from the present x until no unit's current is off by `tolerance` of its nominal."""
    factorise(c.factors, c.values)
    last, mixed = inf, 0
    for iteration in range(MAX_ITERATIONS):
        find_voltages(c, demand)
        if is_first and iteration == 0:
            _find_sensitivities(c, demand)
        residual = _adjust_pv_buses(c, demand)
        residual = max(residual, _evaluate_units(c, demand, iteration >= FREE_ITERATIONS))
        if not residual < 1e6:
            return False
        if residual < tolerance:
            return True
        if mixed or (iteration > 1 and residual > SLOW * last):
            mixed = 1 if residual > 3 * last or iteration == FREE_ITERATIONS else mixed + 1
            _mix(c, mixed)
        else:
            for k in range(len(c.x)):
                c.x[k] = c.g[k]
        last = residual
    return False


@kernel
def _evaluate_units(c: PhaseCircuit, demand: UnitDemand, keeps_sides: bool) -> float:
    """Fills g. Returns the largest residual, or infinity if one is not a number."""
    worst2 = total = 0.0
    for k in c.active[1 : 1 + c.active[0]]:
        unit, own = demand.units[k], c.connected[k]
        across = seen = c.v[unit.node] - c.v[unit.return_node]
        if unit.sequence != NONE:
            seen = _positive_sequence(c, demand, k - unit.sequence, unit.sequence)
        y, u2 = own.nominal_y, squared(seen) * unit.per_v2
        if unit.pv_bus != NONE:
            pv = demand.pv_buses[unit.pv_bus]
            q_var = c.g[len(demand.units) + unit.pv_bus].real * Q_BASE_VAR
            y += 1j * q_var * unit.per_v2 / (pv.last_unit - pv.first_unit)
        if unit.kind == POWER and unit.min_pu2 < u2 <= unit.max_pu2:
            y = times(y, 1 / u2)
        else:
            if not keeps_sides or unit.kind == POWER:
                c.side[k] = BELOW if u2 <= unit.min_pu2 else ABOVE if u2 > unit.max_pu2 else WITHIN
            y = _by_part(y, _admittance_pu(unit, demand.curves[k], sqrt(u2), c.side[k]))
        c.g[k] = times(own.y * across - y * seen, own.per_a)
        off2 = squared(c.g[k] - c.x[k])
        if own.y != 0:
            off2 *= demand.curves[k].weight ** 2
        worst2, total = max(worst2, off2), total + off2
    return sqrt(worst2) if total < inf else inf


@kernel
def _admittance_pu(unit: Record, curve: Record, u: float, side: int) -> complex:
    """P / u² and Q / u², in pu of the nominal ones. Below the band the current falls linearly."""
    if side == ABOVE:
        y: complex = curve.y_high
    elif side == WITHIN and unit.kind == EXPONENTIAL:
        y = complex(u ** (curve.exponent.real - 2), u ** (curve.exponent.imag - 2))
    elif side == WITHIN:
        y = curve.z + times(curve.i + times(curve.p, 1 / u), 1 / u)
    elif u <= max(curve.low_pu, 1e-9):
        return 1 + 1j
    else:
        along = (u - curve.low_pu) / (sqrt(unit.min_pu2) - curve.low_pu)
        y = times(curve.i_low + times(curve.i_min - curve.i_low, along), 1 / u)
    return times(y, 0.5 + 0.5 * tanh(500 * (u - curve.cutoff_pu))) if curve.cutoff_pu else y


@kernel
def _positive_sequence(c: PhaseCircuit, demand: UnitDemand, first: int, phase: int) -> complex:
    """The positive-sequence voltage of three units, as this phase of them sees it."""
    total = 0j
    for k in range(2, -1, -1):
        unit = demand.units[first + (phase + k) % 3]
        total = total * ROTATION + c.v[unit.node] - c.v[unit.return_node]
    return times(total, 1 / 3)


@kernel
def _find_sensitivities(c: PhaseCircuit, demand: UnitDemand) -> None:
    """Injects 1 pu of Q at each PV bus in turn. One that is not live has none."""
    for j in range(len(demand.pv_buses)):
        pv, dv = demand.pv_buses[j], c.scratch
        for node in range(c.factors.core, len(dv)):
            dv[node] = 0
        for unit in demand.units[pv.first_unit : pv.last_unit]:
            across = c.v[unit.node] - c.v[unit.return_node]
            if not unit.needs & ~c.live[unit.bus] and across != 0:
                current = -1j * Q_BASE_VAR / (pv.last_unit - pv.first_unit) / across.conjugate()
                dv[unit.node] += current
                dv[unit.return_node] -= current
        dv[len(c.v) - 1] = 0
        solve_core(c.factors, dv)
        for i in range(len(demand.pv_buses)):
            other, total = demand.pv_buses[i], 0.0
            for unit in demand.units[other.first_unit : other.last_unit]:
                across = c.v[unit.node] - c.v[unit.return_node]
                change = dv[unit.node] - dv[unit.return_node]
                total += (change * across.conjugate()).real / max(abs(across), 1e-9)
            c.dv_dq[i, j] = total / (other.last_unit - other.first_unit)


@kernel
def _adjust_pv_buses(c: PhaseCircuit, demand: UnitDemand) -> float:
    """The Q that brings each mean voltage to its set point, by projected Gauss-Seidel steps."""
    first, count = len(demand.units), len(demand.pv_buses)
    for i in range(count):
        pv, total = demand.pv_buses[i], 0.0
        for unit in demand.units[pv.first_unit : pv.last_unit]:
            total += abs(c.v[unit.node] - c.v[unit.return_node])
        c.v_error[i] = pv.v_set - total / (pv.last_unit - pv.first_unit)
        c.g[first + i] = c.x[first + i]
    for _ in range(1000):
        largest = 0.0
        for i in range(count):
            pv, q = demand.pv_buses[i], c.g[first + i].real
            can_hold = c.dv_dq[i, i] > LEAST_OHM * pv.v_set
            wanted = q + c.v_error[i] / c.dv_dq[i, i] if can_hold else 0.0
            step = min(max(wanted, pv.q_min / Q_BASE_VAR), pv.q_max / Q_BASE_VAR) - q
            c.g[first + i] = q + step
            for j in range(count):
                c.v_error[j] -= c.dv_dq[j, i] * step
            largest = max(largest, abs(step))
        if largest < 1e-10:
            break
    residual = 0.0
    for i in range(first, first + count):
        residual = max(residual, abs(c.g[i] - c.x[i]))
    return residual


@kernel
def _mix(c: PhaseCircuit, count: int) -> None:
    """x = Σ a G over the last `count` steps, with Σ a = 1 and the least |Σ a residual|."""
    slots = DEPTH + 1
    new, kept, gram = (count - 1) % slots, min(count, slots), c.gram
    for k in range(len(c.x)):
        c.history[new, k], c.history[slots + new, k] = c.g[k] - c.x[k], c.g[k]
    for i in range(kept):
        real = imaginary = 0.0
        for k in range(len(c.x)):
            real += c.history[i, k].real * c.history[new, k].real
            imaginary += c.history[i, k].imag * c.history[new, k].imag
        gram[0, i, new] = gram[0, new, i] = real + imaginary
    system = gram[1]  # Gram a = 1, by elimination; the last column is the right side
    for i in range(kept):
        for j in range(kept):
            system[i, j] = gram[0, i, j] * (1 + 1e-11 * (i == j))
        system[i, slots] = 1
    for i in range(kept):
        for j in range(kept):
            if j != i:
                factor = system[j, i] / system[i, i]
                for column in range(kept):
                    system[j, column] -= factor * system[i, column]
                system[j, slots] -= factor * system[i, slots]
    total = 0.0
    for i in range(kept):
        system[i, slots] /= system[i, i]
        total += system[i, slots]
    for k in range(len(c.x)):
        c.x[k] = 0 if 0 < total < inf else c.g[k]
    for i in range(kept if 0 < total < inf else 0):
        share = system[i, slots] / total
        for k in range(len(c.x)):
            c.x[k] += times(c.history[slots + i, k], share)


@inlined
def _by_part(y: complex, factors: complex) -> complex:
    """The conductance times the real factor, and the susceptance times the imaginary one."""
    return complex(y.real * factors.real, y.imag * factors.imag)
