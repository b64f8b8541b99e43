"""Gives by phases whatever a case states as balanced, so that one solver serves for both."""

from collections.abc import Iterator
from dataclasses import replace
from math import remainder, sqrt

from selfheal.errors import InputError
from selfheal.grid import Branch, Bus, Case, Generator, Topology
from selfheal.grid.phase_components import PhaseLine, PhaseLoad, PhaseShunt, PhaseSource, Winding
from selfheal.powerflow.angles import NO_SHIFT_DEG

PHASES = (1, 2, 3)
LEAST_IMPEDANCE_PU = 1e-9  # on 1 MVA: stands for none
ANY_VOLTAGE = {"model_low_pu": 0.0, "model_min_pu": 0.3, "model_max_pu": 3.0}


def detailed(topology: Topology) -> Case:
    """The case with a three-phase row for each of its branches, sources, loads and shunts."""
    case = topology.case
    kv = {bus.name: bus.kv for bus in case.buses}
    given = {row.branch for row in case.phase_lines} | {row.branch for row in case.phase_windings}
    balanced = [i for i, branch in enumerate(case.branches) if branch.name not in given]
    lines, windings = list(case.phase_lines), list(case.phase_windings)
    for i in balanced:
        if topology.is_transformer(i):
            windings += _windings(case.branches[i], kv)
        else:
            lines.append(_line(case.branches[i], kv))
    return replace(
        case,
        generators=tuple(_generator(row, kv[row.bus]) for row in case.generators),
        phase_sources=(*case.phase_sources, *_sources(topology)),
        phase_lines=tuple(lines),
        phase_windings=tuple(windings),
        phase_loads=(*case.phase_loads, *_loads(case)),
        phase_shunts=(*case.phase_shunts, *map(_shunt, filter(_has_shunt, case.buses))),
    )


def _diagonal(value: float) -> tuple[float, ...]:
    return value, 0, value, 0, 0, value


def _line(branch: Branch, kv: dict[str, float]) -> PhaseLine:
    least_ohm = LEAST_IMPEDANCE_PU * kv[branch.to_bus] ** 2
    return PhaseLine(
        name=branch.name,
        branch=branch.name,
        from_nodes=PHASES,
        to_nodes=PHASES,
        r_ohm=_diagonal(branch.r_ohm),
        x_ohm=_diagonal(branch.x_ohm if branch.has_impedance else least_ohm),
        g_us=_diagonal(branch.g_us),
        b_us=_diagonal(branch.b_us),
    )


def _windings(branch: Branch, kv: dict[str, float]) -> Iterator[Winding]:
    """Grounded wye at both sides, on 1 MVA."""
    base_ohm = kv[branch.to_bus] ** 2
    for bus in (branch.from_bus, branch.to_bus):
        is_first = bus == branch.from_bus
        yield Winding(
            transformer=f"branch:{branch.name}",
            branch=branch.name,
            bus=bus,
            nodes=PHASES,
            unit_kv=kv[bus] / sqrt(3),
            kva=1000,
            r_pct=50 * branch.r_ohm / base_ohm,
            x_pct=(100 * branch.x_ohm / base_ohm,) * is_first,
            no_load_pct=50e-6 * branch.g_us * base_ohm,
            magnetising_pct=-50e-6 * branch.b_us * base_ohm,
            anti_float_ppm=0,
            tap=(branch.ratio or 1) if is_first else 1,
        )


def _sources(topology: Topology) -> Iterator[PhaseSource]:
    """In a balanced case a source holds its voltage, whatever its strength."""
    case = topology.case
    stated = {row.bus for row in case.phase_sources}
    lag_deg = {} if case.is_three_phase else _lags_deg(topology)
    for i in topology.source_switch:
        if (bus := case.buses[i]).name not in stated:
            is_finite = case.is_three_phase and bus.source_mva
            size_ohm = bus.kv**2 * (1 / (bus.source_mva or 1) if is_finite else LEAST_IMPEDANCE_PU)
            ohm = size_ohm * complex(bus.source_rx, 1) / abs(complex(bus.source_rx, 1))
            yield PhaseSource(
                bus=bus.name,
                nodes=PHASES,
                r_ohm=_diagonal(ohm.real),
                x_ohm=_diagonal(ohm.imag),
                shift_deg=tuple(lag_deg.get(i, 0) - 120 * k for k in range(3)),
            )


def _lags_deg(topology: Topology) -> dict[int, float]:
    """Phase shifts are left out, which is exact if those round each loop cancel."""
    lag_deg: dict[int, float] = {}
    for source in topology.source_switch:
        queue = [] if source in lag_deg else [source]
        lag_deg.setdefault(source, 0)
        for bus in queue:
            for branch, _, _, far in topology.hops[bus]:
                row, sign = (
                    topology.case.branches[branch],
                    1 - 2 * (topology.ends[branch][1] == bus),
                )
                there_deg = lag_deg[bus] + sign * row.shift_deg
                if far not in lag_deg:
                    lag_deg[far] = there_deg
                    queue.append(far)
                elif abs(remainder(there_deg - lag_deg[far], 360)) > NO_SHIFT_DEG:
                    raise InputError(
                        f"{topology.case.name}: the loop through {row.name} has a phase shift, "
                        "which a balanced case does not give by windings; set grid.power_flow to "
                        "pandapower or sweep"
                    )
    return lag_deg


def _loads(case: Case) -> Iterator[PhaseLoad]:
    stated = {load.bus for load in case.phase_loads}
    shares = {c.name: (c.p_z, c.p_i, c.p_p, c.q_z, c.q_i, c.q_p, 0) for c in case.load_classes}
    for bus in case.buses:
        if bus.name not in stated and (bus.p_kw or bus.q_kvar):
            yield PhaseLoad(
                name=bus.name,
                bus=bus.name,
                nodes=PHASES,
                unit_kv=bus.kv / sqrt(3),
                p_kw=bus.p_kw,
                q_kvar=bus.q_kvar,
                model_number=8 if bus.load_class else 1,
                coefficients=shares.get(bus.load_class or "", ()),
                **ANY_VOLTAGE,
            )


def _has_shunt(bus: Bus) -> bool:
    return bool(bus.shunt_kw or bus.shunt_kvar)


def _shunt(bus: Bus) -> PhaseShunt:
    return PhaseShunt(
        name=f"bus:{bus.name}",
        bus=bus.name,
        nodes=PHASES,
        unit_kv=bus.kv / sqrt(3),
        kw=bus.shunt_kw,
        kvar=bus.shunt_kvar,
    )


def _generator(row: Generator, kv: float) -> Generator:
    filled = {
        "nodes": row.nodes or PHASES,
        "unit_kv": row.unit_kv or kv / (1 if row.is_between_phases else sqrt(3)),
        "model_min_pu": row.model_min_pu or ANY_VOLTAGE["model_min_pu"],
        "model_max_pu": row.model_max_pu or ANY_VOLTAGE["model_max_pu"],
    }
    return row.model_copy(update=filled)
