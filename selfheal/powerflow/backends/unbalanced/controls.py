"""Regulator and capacitor controls, which settle in the order of OpenDSS's static mode.

In each round every control reads the power flow, and those with the shortest delay act.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE
from selfheal.grid.phase_components import CapacitorControl, RegulatorControl, Winding
from selfheal.grid.phases import mask_of
from selfheal.powerflow.backends.unbalanced.iteration import PhaseCircuit, connect_units, converge
from selfheal.powerflow.backends.unbalanced.tables import PhaseTables, UnitDemand
from selfheal.powerflow.jit import Array, Record, kernel, record

COARSE, FINE = 3e-5, 3e-7  # tolerances of the iteration: while controls move, and at the end
MAX_ROUNDS = 300
# A control that hunts stays where it is after so many moves.
MAX_TAP_MOVES, MAX_SWITCHINGS, MAX_REVERSALS = 40, 4, 4
STEP_SHARE = 0.7  # of the steps that seem needed, as a regulator takes them at once

MOST, LEAST, MEAN = -1, -2, -3
PHASES = {"1": 0, "2": 1, "3": 2, "max": MOST, "min": LEAST, "mean": MEAN}
REVERSE = ("no", "reversible", "neutral", "cogeneration")
FORWARD_ONLY, REVERSIBLE, NEUTRAL, COGENERATION = range(4)
KINDS = ("voltage", "current", "kvar", "pf")
VOLTAGE, CURRENT, KVAR, PF = range(4)

# Up to three voltages between nodes, and the currents that enter elements by their conductors.
_PROBE = {
    "bus": int,
    "needs": int,  # the phases without which it is at rest
    "count": int,
    **dict.fromkeys(("node", "return_node", "element", "conductor"), (int, 3)),
}
_PROGRESS = {"moves": int, "due_s": float, "change": int}
TAP = record(element=int, conductors=int, given=float, least=float, most=float, step=float)
REGULATOR = record(
    **_PROBE,
    **_PROGRESS,
    **dict.fromkeys(("remote_node", "remote_return"), (int, 3)),
    **dict.fromkeys(("tap", "phase", "max_steps", "reverse", "reversals"), int),
    **dict.fromkeys(("is_remote", "taps_other", "inverse_time", "is_reversed"), bool),
    **dict.fromkeys(("pt_ratio", "remote_pt_ratio", "ct_a", "limit_v", "rated_v"), float),
    **dict.fromkeys(("delay_s", "reverse_delay_s", "reverse_w", "reverse_due_s"), float),
    **dict.fromkeys(("set_v", "band_v", "z_v"), (float, 2)),  # forward, and in reverse
    drop_v=(complex, 2),
)
CAPACITOR = record(
    **_PROBE,
    **_PROGRESS,
    **dict.fromkeys(("bank", "steps", "kind", "pt_phase", "ct_phase"), int),
    **dict.fromkeys(("on", "off", "pt_ratio", "ct_ratio", "min_v", "max_v", "least_var"), float),
    **dict.fromkeys(("on_delay_s", "off_delay_s", "dead_s", "step_var"), float),
    has_opened=bool,
)


class Controls(NamedTuple):
    taps: Array
    regulators: Array
    capacitors: Array


class Positions(NamedTuple):
    taps: Array  # in pu
    steps_on: Array  # by bank


class ControlTables:
    def __init__(self, tables: PhaseTables) -> None:
        self._tables, case = tables, tables.case
        self._transformers = {
            element.row[0].transformer: (i, element.row)
            for i, element in enumerate(tables.elements)
            if isinstance(element.row, list)
        }
        tapped = ((r.transformer, r.tap_winding or r.winding) for r in case.regulator_controls)
        self.regulated = list(dict.fromkeys(tapped))  # each transformer and winding with a tap
        taps = np.array([self._tap(*each) for each in self.regulated], TAP)
        regulators = np.zeros(len(case.regulator_controls), REGULATOR)
        for row, own in zip(case.regulator_controls, regulators, strict=True):
            self._fill_regulator(row, own)
        capacitors = np.zeros(len(case.capacitor_controls), CAPACITOR)
        for control, own in zip(case.capacitor_controls, capacitors, strict=True):
            self._fill_capacitor(control, own)
        self.controls = Controls(taps, regulators, capacitors)
        steps_on = [sum(s.on for s in case.phase_shunts if s.name == b) for b in tables.banks]
        self.given = Positions(taps["given"].copy(), np.array(steps_on, np.int64))

    def _conductor(self, element: int, bus: str, node: int) -> int:
        own = self._tables.elements[element]
        conductor = own.buses.index(self._tables.topology.bus_index[bus]), node
        conductors = own.primitive.conductors
        return conductors.index(conductor) if conductor in conductors else NONE

    def _tap(self, name: str, number: int) -> tuple[float, ...]:
        element, windings = self._transformers[name]
        winding = windings[number - 1]
        nodes = {node for unit in winding.units for node in unit} - {0}
        conductors = sum(1 << self._conductor(element, winding.bus, node) for node in nodes)
        step = (winding.tap_max - winding.tap_min) / winding.tap_steps
        return element, conductors, winding.tap, winding.tap_min, winding.tap_max, step

    def _fill_probe(
        self, own: Record, bus: str, units: list[tuple[int, int]], elements: range
    ) -> None:
        tables, units = self._tables, units[:3]
        own["bus"], own["count"] = tables.topology.bus_index[bus], len(units)
        own["needs"] = mask_of(node for unit in units for node in unit)
        own["needs"] &= tables.phases.of_bus[own["bus"]]
        for k, (node, back) in enumerate(units):
            own["node"][k], own["return_node"][k] = tables.node(bus, node), tables.node(bus, back)
            found = ((e, i) for e in elements if (i := self._conductor(e, bus, node)) != NONE)
            own["element"][k], own["conductor"][k] = next(found, (NONE, NONE))

    def _fill_regulator(self, row: RegulatorControl, own: Record) -> None:
        element, windings = self._transformers[row.transformer]
        winding: Winding = windings[row.winding - 1]
        self._fill_probe(own, winding.bus, winding.units, range(element, element + 1))
        if row.remote_bus:
            nodes = [self._tables.node(row.remote_bus, n) for n in row.remote_nodes or (1, 2, 3)]
            is_delta = mask_of(winding.units[0]).bit_count() == 2 and len(nodes) > 1
            for k in range(own["count"]):
                own["remote_node"][k] = nodes[k % len(nodes)]
                own["remote_return"][k] = (
                    nodes[(k + 1) % len(nodes)] if is_delta else self._tables.ground
                )
        tapped = row.tap_winding or row.winding
        own["tap"], own["taps_other"] = (
            self.regulated.index((row.transformer, tapped)),
            tapped != row.winding,
        )
        own["phase"] = min(PHASES[row.pt_phase], own["count"] - 1)
        own["is_remote"], own["reverse"] = bool(row.remote_bus), REVERSE.index(row.reverse)
        own["remote_pt_ratio"], own["limit_v"] = (
            row.remote_pt_ratio or row.pt_ratio,
            row.limit_v or inf,
        )
        own["rated_v"], own["reverse_w"] = 1000 * winding.unit_kv, 1000 * row.reverse_kw
        own["drop_v"] = complex(row.r_v, row.x_v), complex(row.reverse_r_v, row.reverse_x_v)
        for name in ("set_v", "band_v", "z_v"):
            own[name] = getattr(row, name), getattr(row, f"reverse_{name}")
        for name in ("max_steps", "inverse_time", "pt_ratio", "ct_a", "delay_s", "reverse_delay_s"):
            own[name] = getattr(row, name)

    def _fill_capacitor(self, row: CapacitorControl, own: Record) -> None:
        tables = self._tables
        steps = [shunt for shunt in tables.case.phase_shunts if shunt.name == row.capacitor]
        is_delta = mask_of(steps[0].units[0]).bit_count() == 2 and len(row.nodes) > 1
        returns = (*row.nodes[1:], row.nodes[0]) if is_delta else (0,) * len(row.nodes)
        elements = (
            tables.of_branch[tables.topology.branch_index[row.branch]] if row.branch else range(0)
        )
        self._fill_probe(own, row.bus, list(zip(row.nodes, returns, strict=True)), elements)
        own["bank"], own["steps"] = tables.banks.index(row.capacitor), len(steps)
        own["kind"], own["on"], own["off"] = KINDS.index(row.kind), row.on_setting, row.off_setting
        if row.kind == "pf":  # on a scale from 0 to 2, where a leading one is negative in the case
            own["on"], own["off"] = (pf + 2 * (pf < 0) for pf in (row.on_setting, row.off_setting))
        own["min_v"], own["max_v"] = row.min_v or 0, row.max_v or inf
        bank_var = -1000 * sum(shunt.kvar for shunt in steps)
        own["least_var"] = bank_var * row.least_kvar_pct / 100
        own["step_var"] = bank_var / len(steps)
        for name in ("pt_phase", "ct_phase"):
            own[name] = min(PHASES[getattr(row, name)], own["count"] - 1)
        for name in ("pt_ratio", "ct_ratio", "on_delay_s", "off_delay_s", "dead_s"):
            own[name] = getattr(row, name)


@kernel
def apply_taps(c: PhaseCircuit, taps: Array, positions: Array, applied: Array) -> None:
    """Brings the values up to date: a winding's rows and columns are divided by its tap."""
    for k in range(len(taps)):
        if positions[k] != applied[k]:
            applied[k], c.elements[taps[k].element].is_stale = positions[k], True
    for e in range(len(c.elements)):
        element = c.elements[e]
        if element.is_stale:
            element.is_stale, first, size = False, element.first_value, element.size
            for i in range(first, first + size * size):
                c.values[i] = c.given[i]
            for i in range(size):
                c.factors.is_stale[c.element_nodes[element.first_node + i]] = True
            for k in range(len(taps)):
                for i in range(size if taps[k].element == e else 0):
                    for j in range(size if taps[k].conductors >> i & 1 else 0):
                        c.values[first + i * size + j] *= taps[k].given / positions[k]
                        c.values[first + j * size + i] *= taps[k].given / positions[k]


@kernel
def settle(
    c: PhaseCircuit,
    demand: UnitDemand,
    controls: Controls,
    at: Positions,
    applied: Array,
    may_move: bool,
) -> bool:
    """Solves, and moves the controls from `at` until they rest. False if there is no solution."""
    for regulator in controls.regulators:
        regulator.moves, regulator.reversals, regulator.is_reversed = 0, 0, False
    for capacitor in controls.capacitors:
        capacitor.moves, capacitor.has_opened = 0, False
    connect_units(c, demand, at.steps_on, False)
    is_first = True
    for _ in range(MAX_ROUNDS if may_move else 0):
        apply_taps(c, controls.taps, at.taps, applied)
        if not converge(c, demand, COARSE, is_first):
            return False
        is_first, first_s = False, inf
        for regulator in controls.regulators:
            _sample_regulator(c, regulator, controls.taps[regulator.tap], at.taps[regulator.tap])
            first_s = min(first_s, regulator.due_s, regulator.reverse_due_s)
        for capacitor in controls.capacitors:
            _sample_capacitor(c, capacitor, at.steps_on[capacitor.bank])
            first_s = min(first_s, capacitor.due_s)
        if first_s == inf:
            break
        if _act(controls, at, first_s):
            connect_units(c, demand, at.steps_on, False)
    apply_taps(c, controls.taps, at.taps, applied)
    return converge(c, demand, FINE, is_first)


@kernel
def _act(controls: Controls, at: Positions, now_s: float) -> bool:
    """Returns whether a capacitor has switched."""
    for regulator in controls.regulators:
        if regulator.due_s == now_s:
            tap = controls.taps[regulator.tap]
            moved = at.taps[regulator.tap] + regulator.change * tap.step
            at.taps[regulator.tap] = min(max(moved, tap.least), tap.most)
            regulator.moves += 1
        if regulator.reverse_due_s == now_s:
            regulator.is_reversed = not regulator.is_reversed
            regulator.reversals += 1
    has_switched = False
    for capacitor in controls.capacitors:
        if capacitor.due_s == now_s:
            steps_on = min(max(at.steps_on[capacitor.bank] + capacitor.change, 0), capacitor.steps)
            at.steps_on[capacitor.bank], has_switched = steps_on, True
            capacitor.has_opened |= steps_on == 0
            capacitor.moves += 1
    return has_switched


@kernel
def _current(c: PhaseCircuit, element: int, conductor: int) -> complex:
    """What enters an element at one conductor."""
    total = 0j
    if element != NONE:
        own = c.elements[element]
        for j in range(own.size):
            y = c.values[own.first_value + conductor * own.size + j]
            total += y * c.v[c.element_nodes[own.first_node + j]]
    return total


@kernel
def _sample_regulator(c: PhaseCircuit, own: Record, tap: Record, position: float) -> None:
    """Sets when it would act, and by how many steps."""
    own.due_s = own.reverse_due_s = inf
    if own.needs & ~c.live[own.bus] or not own.max_steps or own.moves >= MAX_TAP_MOVES:
        return
    if own.reverse != FORWARD_ONLY and not own.is_remote:
        forward_w = 0.0
        for k in range(own.count):
            across = c.v[own.node[k]] - c.v[own.return_node[k]]
            seen = across if own.count == 1 else c.v[own.node[k]]
            forward_w -= (seen * _current(c, own.element[k], own.conductor[k]).conjugate()).real
        turns = forward_w > own.reverse_w if own.is_reversed else forward_w < -own.reverse_w
        if turns and own.reversals < MAX_REVERSALS:
            own.reverse_due_s = own.reverse_delay_s
    if own.is_reversed and own.reverse == NEUTRAL:
        steps, delay_s = round((1 - position) / tap.step), 0.0
    else:
        steps, delay_s = _steps_needed(c, own, tap, position)
    if (steps > 0 and position < tap.most - 1e-9) or (steps < 0 and position > tap.least + 1e-9):
        size = min(max(int(STEP_SHARE * abs(steps) + 1e-9), 1), own.max_steps)
        own.due_s, own.change = delay_s, size if steps > 0 else -size


@kernel
def _steps_needed(c: PhaseCircuit, own: Record, tap: Record, position: float) -> tuple[int, float]:
    """To the middle of the band, if the compensated voltage lies outside it; and the delay."""
    side, measured, phase = int(own.is_reversed), 0j, own.phase
    for k in range(own.count):
        seen = (c.v[own.node[k]] - c.v[own.return_node[k]]) / own.pt_ratio
        if own.is_remote:
            seen = (c.v[own.remote_node[k]] - c.v[own.remote_return[k]]) / own.remote_pt_ratio
        is_extreme = abs(seen) > abs(measured) if own.phase == MOST else abs(seen) < abs(measured)
        if k == own.phase or (own.phase < 0 and (k == 0 or is_extreme)):
            measured, phase = seen, k
    local_v = actual_v = abs(measured)
    if own.is_remote:
        local_v = abs(c.v[own.node[0]] - c.v[own.return_node[0]]) / own.pt_ratio
    else:
        current = _current(c, own.element[phase], own.conductor[phase]) / own.ct_a
        if own.z_v[0]:
            actual_v -= abs(current) * own.z_v[side]
        else:
            actual_v = abs(measured + own.drop_v[side] * current)
    faces_back = own.is_reversed and own.reverse == REVERSIBLE
    if faces_back:  # which is about the voltage at the other winding
        actual_v /= position
    boost_v = own.set_v[side] - actual_v
    delay_s = own.delay_s
    if own.inverse_time:
        delay_s /= min(10.0, max(2 * abs(boost_v) / own.band_v[0], 1e-9))
    if local_v <= own.limit_v and abs(boost_v) <= own.band_v[side] / 2:
        return 0, delay_s
    # It stops at its limit, where OpenDSS would go past it and back for ever.
    room_v = own.limit_v - local_v
    boost_v = room_v if room_v < 0 else min(boost_v, room_v)
    steps = round(boost_v * own.pt_ratio / own.rated_v / tap.step)
    return -steps if own.taps_other or faces_back else steps, delay_s


@kernel
def _sample_capacitor(c: PhaseCircuit, own: Record, steps_on: int) -> None:
    """Sets when it would act, and whether it would add a step or take one off."""
    own.due_s = inf
    if own.needs & ~c.live[own.bus] or own.moves >= MAX_SWITCHINGS * own.steps:
        return
    volts = amperes = 0.0
    power = 0j
    for k in range(own.count):
        current = _current(c, own.element[k], own.conductor[k])
        across = c.v[own.node[k]] - (c.v[own.return_node[k]] if own.pt_phase >= 0 else 0)
        volts = _measured(volts, abs(across) / own.pt_ratio, k, own.pt_phase)
        amperes = _measured(amperes, abs(current) / own.ct_ratio, k, own.ct_phase)
        power += c.v[own.node[k]] * current.conjugate()
    if own.kind == VOLTAGE:
        more, less = volts < own.on, volts > own.off
    elif own.kind == PF:
        pf = abs(power.real) / sqrt(power.real**2 + power.imag**2) if power != 0 else 1.0
        pf = 2 - pf if power.imag < 0 else pf
        least_var = own.step_var / 2 if steps_on else own.least_var
        more, less = pf < own.on and power.imag > least_var, pf > own.off
    else:
        seen = amperes if own.kind == CURRENT else power.imag / 1000
        more, less = seen > own.on, seen < own.off
    if steps_on and (less or volts > own.max_v):
        own.due_s, own.change = own.off_delay_s, -1
    elif steps_on < own.steps and (more or (volts < own.min_v and not steps_on)):
        own.due_s, own.change = own.on_delay_s + own.dead_s * own.has_opened, 1


@kernel
def _measured(so_far: float, value: float, k: int, phase: int) -> float:
    """Takes in the value of phase `k`."""
    if k == 0 or k == phase:
        return value
    if phase == MEAN:
        return (so_far * k + value) / (k + 1)
    return max(so_far, value) if phase == MOST else min(so_far, value) if phase == LEAST else so_far
