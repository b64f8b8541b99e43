"""OpenDSS behind the simulated grid, as a second opinion on the compiled power flow.

Each state is written as a circuit of its live elements, from the case's tables alone, so a saved
run needs no `.dss` file. Taps and capacitors are where the compiled controls settle them. OpenDSS
gives the voltage of every node, and the currents follow from those.
"""

import threading
from collections.abc import Iterator, Sequence
from math import pi, sqrt

import numpy as np

from selfheal.grid import Generator, State
from selfheal.grid.admittances import symmetric
from selfheal.grid.phase_components import PhaseLine, PhaseLoad, PhaseShunt, Winding
from selfheal.grid.phases import ALL_PHASES, CLOSED
from selfheal.powerflow.backend import PowerFlowBackend
from selfheal.powerflow.backends.unbalanced.backend import UnbalancedBackend
from selfheal.powerflow.backends.unbalanced.controls import Positions
from selfheal.powerflow.backends.unbalanced.detail import ANY_VOLTAGE
from selfheal.powerflow.results import Conditions, Floats, PowerFlowResult, ShortCircuit

HERTZ = 60  # only to turn susceptances into the capacitances that the engine takes
SETTINGS = "set controlmode=off tolerance=1e-8 maxiterations=5000"


class OpenDssBackend(PowerFlowBackend):
    def __init__(self, compiled: UnbalancedBackend) -> None:
        from opendssdirect import dss

        super().__init__(compiled.network)
        self._compiled, self._tables = compiled, compiled.tables
        self._engine, self._lock = dss.NewContext(), threading.Lock()
        # Without a base, the engine judges convergence by a voltage's own size, even a neutral's.
        self._bases = f"voltagebases={sorted({bus.kv for bus in self.topology.case.buses})}"

    def solve(self, state: State, conditions: Conditions) -> PowerFlowResult:
        settled = self._compiled.solve(state, conditions)
        assert settled.phases
        if not settled.converged or not settled.phases.live.any():
            return settled
        at = Positions(settled.phases.taps, settled.phases.steps_on)
        script = "\n".join(self.script(state, conditions, at, settled))
        with self._lock:
            self._engine(f"{script}\n{SETTINGS} {self._bases}\ncalcvoltagebases\nsolve")
            names, volts = self._engine.Circuit.AllNodeNames(), self._engine.Circuit.AllBusVolts()
            converged = self._engine.Solution.Converged()
        v, buses = np.zeros(self._tables.ground + 1, complex), self.topology.case.buses
        for name, phasor in zip(names, np.array(volts).view(complex).tolist(), strict=True):
            if name.startswith("b"):
                bus, node = map(int, name[1:].split("."))
                v[self._tables.node(buses[bus].name, node)] = phasor
        v[-1] = 0
        is_solved = converged and np.isfinite(v).all()
        return self._compiled.reading(state, conditions, at, v if is_solved else None)

    def phase_fault_currents(
        self,
        state: State,
        faults: Sequence[ShortCircuit],
        conditions: Conditions,
        before: PowerFlowResult,
    ) -> Floats:
        if not self.topology.case.is_three_phase:
            return super().phase_fault_currents(state, faults, conditions, before)
        return self._compiled.phase_fault_currents(state, faults, conditions, before)

    def script(
        self, state: State, conditions: Conditions, at: Positions, flow: PowerFlowResult
    ) -> Iterator[str]:
        """Bus i is called bi, and the loose end of an open element has a bus of its own."""
        assert flow.phases
        tables, live = self._tables, flow.phases.live.tolist()
        yield f"clear\nset defaultbasefrequency={HERTZ}\nnew circuit.case bus1=unused"
        for bus, name in self.topology.source_switch.items():
            if name not in state:
                yield from self._source(bus)
        poles = self._compiled.phases.poles(state, conditions.intact)
        taps = dict(zip(self._compiled.control_tables.regulated, at.taps.tolist(), strict=True))
        for branch, ends in enumerate(self.topology.ends):
            closed = [poles[2 * branch + end] for end in range(2)]
            is_fed = any(closed[end] and live[ends[end]] for end in range(2))
            if is_fed and branch not in self.topology.out_of_service:
                for i in tables.of_branch[branch]:
                    yield from self._element(i, ends, closed, taps)
        demand, steps = tables.demand(conditions), dict(zip(tables.banks, at.steps_on, strict=True))
        for i, row in enumerate(tables.rows):
            bus, first = tables.row_bus[i], tables.first_unit[i]
            unit, kva = demand.units[first], demand.power[first] * len(row.nodes) / 1000
            if not live[bus] & ALL_PHASES or int(unit["needs"]) & ~live[bus]:
                continue
            if isinstance(row, PhaseLoad):
                yield from _load(f"l{i}", bus, row, kva, conditions.loads == "zip")
            elif isinstance(row, PhaseShunt):
                if demand.curves["step"][first] < steps.get(row.name, 1):
                    yield from _shunt(f"s{i}", f"b{bus}", row.units, row.unit_kv, kva)
            else:
                yield from _generator(f"g{i}", bus, row, -kva + self._held_kvar(i, flow) * 1j)

    def _held_kvar(self, row: int, flow: PowerFlowResult) -> float:
        """What a DER that holds a voltage gives. The engine's own search for it is too coarse."""
        assert flow.phases
        pv_bus = self._tables.pv_bus_of(row)
        return 0.0 if pv_bus is None else flow.phases.held_kvar.item(pv_bus)

    def _source(self, bus: int) -> Iterator[str]:
        """An ideal source for each node, behind a reactor that holds the whole impedance matrix."""
        name = self.topology.case.buses[bus].name
        row = next(each for each in self._tables.case.phase_sources if each.bus == name)
        size, z = len(row.nodes), symmetric(row.r_ohm, row.x_ohm, len(row.nodes))
        own_ohm = complex(z[0, 0]) / 1000
        impedance = _listed([own_ohm.real, own_ohm.imag])
        for node, emf in enumerate(self._tables.emf(row).tolist(), 1):
            yield (
                f"new vsource.e{bus}_{node} phases=1 bus1=e{bus}.{node} basekv={abs(emf) / 1000!r} "
                f"angle={np.angle(emf, deg=True):.12g} z1={impedance} z0={impedance}"
            )
        rest = z - own_ohm * np.eye(size)
        yield (
            f"new reactor.e{bus} phases={size} bus1={_at(f'e{bus}', range(1, size + 1))} "
            f"bus2={_at(f'b{bus}', row.nodes)} rmatrix={_matrix(rest.real)} "
            f"xmatrix={_matrix(rest.imag)}"
        )

    def _element(
        self, i: int, ends: tuple[int, int], closed: list[int], taps: dict[tuple[str, int], float]
    ) -> Iterator[str]:
        row, case = self._tables.elements[i].row, self._tables.case

        def terminal(end: int, nodes: Sequence[int]) -> str:
            if not closed[end]:
                return _at(f"open{i}_{end}", nodes)
            # A blown pole leads to a node of its own, beyond those that a case can have.
            blown = [
                n
                for n in nodes
                if closed[end] != CLOSED and 0 < n <= 3 and ~closed[end] >> n - 1 & 1
            ]
            return _at(f"b{ends[end]}", [100 + 4 * i + n if n in blown else n for n in nodes])

        if isinstance(row, PhaseLine):
            yield from _line(f"l{i}", row, terminal(0, row.from_nodes), terminal(1, row.to_nodes))
        elif row:
            sides = [int(each.bus != case.buses[ends[0]].name) for each in row]
            tapped = [taps.get((w.transformer, k), w.tap) for k, w in enumerate(row, 1)]
            for k in range(len(row[0].nodes)):
                coils = [terminal(side, w.units[k]) for side, w in zip(sides, row, strict=True)]
                yield from _transformer(f"t{i}_{k}", row, coils, tapped)


def _at(bus: str, nodes: Sequence[int]) -> str:
    return ".".join((bus, *map(str, nodes)))


def _listed(values: Sequence[object]) -> str:
    return f"[{' '.join(f'{v:.15g}' if isinstance(v, float) else str(v) for v in values)}]"


def _matrix(values: Floats) -> str:
    rows = (_listed(row[: i + 1])[1:-1] for i, row in enumerate(values.tolist()))
    return f"[{' | '.join(rows)}]"


def _line(name: str, line: PhaseLine, near: str, far: str) -> Iterator[str]:
    size = len(line.from_nodes)
    z, shunt_us = symmetric(line.r_ohm, line.x_ohm, size), symmetric(line.g_us, line.b_us, size)
    yield (
        f"new line.{name} phases={size} bus1={near} bus2={far} length=1 rmatrix={_matrix(z.real)} "
        f"xmatrix={_matrix(z.imag)} cmatrix={_matrix(shunt_us.imag * 1000 / (2 * pi * HERTZ))}"
    )
    for end, at in enumerate((near, far) if line.g_us and any(line.g_us) else ()):
        bus, *nodes = at.split(".")
        for i, j in zip(*np.triu_indices(size), strict=True):
            g_us = shunt_us.real[i].sum() if i == j else -shunt_us.real[i, j]
            unit = int(nodes[i]), 0 if i == j else int(nodes[j])
            yield from _shunt(f"{name}_{end}_{i}_{j}", bus, [unit], 1, g_us / 2000)


def _transformer(
    name: str, windings: list[Winding], coils: list[str], taps: list[float]
) -> Iterator[str]:
    """One phase of it. The engine has a core at the second winding only."""
    first, second = windings[:2]
    kva = first.kva / len(first.nodes)
    yield (
        f"new transformer.{name} phases=1 windings={len(windings)} buses={_listed(coils)} "
        f"conns={_listed(['delta'] * len(coils))} "
        f"kvs={_listed([float(w.unit_kv) for w in windings])} "
        f"kvas={_listed([kva] * len(coils))} %rs={_listed([float(w.r_pct) for w in windings])} "
        f"xscarray={_listed([float(x) or 1e-9 for w in windings for x in w.x_pct])} "
        f"%noloadloss={second.no_load_pct!r} %imag={second.magnetising_pct!r} "
        f"ppm={max(w.anti_float_ppm for w in windings)!r} taps={_listed(taps)}"
    )
    for k, (winding, coil) in enumerate(zip(windings, coils, strict=True)):
        bus, node, back = coil.split(".")
        core_kva = kva * complex(winding.no_load_pct, winding.magnetising_pct) / 100 * (k != 1)
        yield from _shunt(
            f"{name}_{k}", bus, [(int(node), int(back))], winding.unit_kv * taps[k], core_kva
        )
        anti_float_kva = 1j * kva * winding.return_ppm / 2e6
        yield from _shunt(f"{name}_{k}_n", bus, [(int(back), 0)], winding.unit_kv, anti_float_kva)


def _shunt(
    name: str, bus: str, units: list[tuple[int, int]], kv: float, kva: complex
) -> Iterator[str]:
    for k, (node, back) in enumerate(units if kva else ()):
        ohm = complex(1000 * kv**2 * len(units) / kva.conjugate())
        at = f"phases=1 bus1={bus}.{node} bus2={bus}.{back}"
        yield f"new reactor.{name}_{k} {at} z={_listed([ohm.real, ohm.imag])}"


def _power(kva: complex) -> str:
    return f"kw={kva.real:.15g} kvar={kva.imag:.15g}"


def _load(name: str, bus: int, row: PhaseLoad, kva: complex, by_model: bool) -> Iterator[str]:
    low, least, most = (getattr(row, key) if by_model else pu for key, pu in ANY_VOLTAGE.items())
    model = f"model={row.model_number if by_model else 1} vlowpu={low} vminpu={least} vmaxpu={most}"
    if row.model_number == 4:
        model += " cvrwatts={} cvrvars={}".format(*row.coefficients)
    elif row.model_number == 8:
        model += f" zipv={_listed(row.coefficients)}"
    for k, unit in enumerate(row.units if kva else ()):
        # The engine would tie the return of a wye load to ground a little.
        at = f"phases=1 conn=delta bus1={_at(f'b{bus}', unit)} kv={row.unit_kv!r}"
        yield f"new load.{name}_{k} {at} {_power(kva / len(row.nodes))} {model}"


def _generator(name: str, bus: int, row: Generator, kva: complex) -> Iterator[str]:
    model = f"model={row.model_number or 1} vminpu={row.model_min_pu} vmaxpu={row.model_max_pu}"
    kv, units = row.unit_kv or 0, row.units if kva else []
    if units and row.positive_sequence and len(units) == 3:
        is_wye = len({back for _, back in units}) == 1
        nodes = (*row.nodes, units[0][1]) if is_wye else row.nodes
        at = f"conn={'wye' if is_wye else 'delta'} kv={kv * (sqrt(3) if is_wye else 1)!r}"
        at += f" bus1={_at(f'b{bus}', nodes)}"
        if row.model_number in (None, "1", "2"):  # of these, the engine balances no generator
            at += f" kwrated={2 * abs(kva):.6g} kva={2 * abs(kva):.6g} %stored=50 %idlingkw=0"
            yield f"new storage.{name} {at} {_power(kva)} {model} balanced=yes"
        else:
            yield f"new generator.{name} {at} {_power(kva)} {model} balanced=yes"
        return
    for k, unit in enumerate(units):
        at = f"phases=1 bus1={_at(f'b{bus}', unit)} kv={kv!r}"
        yield f"new generator.{name}_{k} {at} {_power(kva / len(units))} {model}"
