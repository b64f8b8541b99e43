"""The model of a three-phase case: LinDist3Flow on the reduced network, a linear program.

It leaves out the losses, and takes the voltages to be nearly balanced. So it is no relaxation: it
may admit a plan that the exact flow refuses, and refuse one that it admits. V is a squared
magnitude, and V, P and Q are by phase, in the per unit of reduced/links.py.
"""

from cmath import rect
from collections import defaultdict
from collections.abc import Callable, Mapping
from math import cos, radians, sin

import numpy as np
from pyomo.core import Any, ConcreteModel, Constraint, Expression, Var

from selfheal.grid.admittances import Matrix
from selfheal.powerflow.limits import COLLAPSE_PU
from selfheal.restoration.engines.edges import SwitchableEdge
from selfheal.restoration.engines.misocp.data import HIGHEST_PU
from selfheal.restoration.engines.misocp.formulation import constrain_switching, declare_switching
from selfheal.restoration.engines.misocp.radiality import EdgeGraph
from selfheal.restoration.engines.misocp.reduction import ReducedFeeders
from selfheal.restoration.engines.reduced.links import HAS_PHASE

PHASORS = [rect(1, radians(-120 * k)) for k in range(3)]
FACES_DEG = (-30, 0, 30)  # of the polygon that stands for a rating, in each direction of flow
CHARGING_PU = 0.01  # so little power on a phase that no load needs is dropped


class PhaseData:
    """Arrays are by bus or edge, and then by phase. Voltages are squared."""

    def __init__(self, feeders: ReducedFeeders, edges: tuple[SwitchableEdge, ...]) -> None:
        self.problem, network = feeders.problem, feeders.network
        self.edges, self.cost_pct = edges, feeders.cost_pct
        self.graph = EdgeGraph(edges, feeders.sources)
        self.buses = sorted({bus for edge in edges for bus in edge.ends})
        self.sources, self.fed = feeders.sources.intersection(self.buses), self.graph.fed
        self.spared = frozenset(network.host[list(self.problem.spared)].tolist())
        self.equivalents = {bus: network.sources[bus] for bus in sorted(self.sources)}

        place = {edge: i for i, edge in enumerate(network.edges)}
        self.links = [network.links[place[edge]] for edge in edges]
        self.edge_phases = [_listed(link.phases) for link in self.links]
        masks: dict[int, int] = defaultdict(int)
        for link in self.links:
            for bus in link.ends:
                masks[bus] |= link.phases
        self.nodes = [(bus, k) for bus in self.buses for k in _listed(masks[bus])]

        loading = network.loading(self.problem.criteria[0])
        self.power = loading.power * (HAS_PHASE[network.needs] | (abs(loading.power) > CHARGING_PU))
        self.v_max = loading.v_max.clip(COLLAPSE_PU, HIGHEST_PU) ** 2
        self.v_min = loading.v_min.clip(min=COLLAPSE_PU) ** 2
        self.max_current = loading.max_current[[place[edge] for edge in edges]]
        # By edge: the most P and Q that all it might feed can draw, and export.
        parts = np.stack([self.power.real, self.power.imag], axis=1)
        self.most_drawn = self.graph.downstream_sums(parts.clip(min=0))
        self.most_exported = self.graph.downstream_sums(-parts.clip(max=0))


def build(data: PhaseData, check_deadline: Callable[[], None]) -> ConcreteModel:
    """The objective, radiality and operations are those of the conic model."""
    model = declare_switching(data, data.spared)
    model.V = Var(data.nodes, bounds=lambda _, bus, k: (0, data.v_max[bus, k]))
    flows = [(i, k) for i, phases in enumerate(data.edge_phases) for k in phases]
    model.P, model.Q = Var(flows), Var(flows)
    constrain_switching(model, data)
    for constrain in (
        constrain_phase_voltage_limits,
        constrain_phase_flow_limits,
        constrain_phase_ratings,
        constrain_phase_balance,
        constrain_phase_drop,
        constrain_regulator_setting,
    ):
        check_deadline()
        constrain(model, data)
    return model


def constrain_phase_voltage_limits(model: ConcreteModel, data: PhaseData) -> None:
    """Vmin·y ≤ V ≤ Vmax·y, with limits that allow for the drop in all that a bus stands for."""
    model.phase_voltage_limits = rows = Constraint(Any)
    for bus, k in data.nodes:
        rows["min", bus, k] = model.V[bus, k] >= data.v_min[bus, k] * model.y[bus]
        rows["max", bus, k] = model.V[bus, k] <= data.v_max[bus, k] * model.y[bus]


def constrain_phase_flow_limits(model: ConcreteModel, data: PhaseData) -> None:
    """-export·k[a] - drawn·k[b] ≤ P, Q ≤ drawn·k[a] + export·k[b], on a switch from a to b."""
    model.phase_flow_limits = rows = Constraint(Any)
    for i, k in model.P:
        if not data.edges[i].switches or i not in data.graph.on_cycles:
            continue  # It conducts, or all behind it is de-energised.
        forward, backward = model.k[i, 0], model.k[i, 1]
        rated = data.max_current[i] * data.v_max[data.edges[i].ends[0], k] ** 0.5
        for part, flow in enumerate((model.P, model.Q)):
            drawn = float(min(data.most_drawn[i][part, k], rated))
            export = float(min(data.most_exported[i][part, k], rated))
            rows["max", flow.name, i, k] = flow[i, k] <= drawn * forward + export * backward
            rows["min", flow.name, i, k] = flow[i, k] >= -export * forward - drawn * backward


def constrain_phase_ratings(model: ConcreteModel, data: PhaseData) -> None:
    """±(P·cos θ + Q·sin θ) ≤ Imax·(y + V) / 2 for each face θ, since U is about (1 + V) / 2."""
    model.phase_ratings = rows = Constraint(Any)
    for i, k in model.P:
        bus, rated = data.edges[i].ends[0], float(data.max_current[i])
        voltage = (model.y[bus] + model.V[bus, k]) / 2
        for side, sign in enumerate((1, -1)):
            most = np.maximum(
                data.most_drawn[i][:, k] * data.graph.can_feed(i, side), data.most_exported[i][:, k]
            )
            if np.hypot(*most) <= rated * data.v_min[bus, k] ** 0.5:
                continue
            for face in FACES_DEG:
                along = cos(radians(face)) * model.P[i, k] + sin(radians(face)) * model.Q[i, k]
                rows[i, k, side, face] = sign * along <= rated * voltage


def constrain_phase_balance(model: ConcreteModel, data: PhaseData) -> None:
    """Σ S out - Σ S in + load·y = 0 on each phase of a bus, or at a source what it gives.

    An edge has no flow on a phase that it lacks, so no load is connected without its phases. A
    source's V is |E|² less the drop in its own impedance.
    """
    leaving: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
    for i, k in model.P:
        for bus, sign in zip(data.edges[i].ends, (1, -1), strict=True):
            leaving[bus, k].append((i, sign))

    def drawn(bus: int, k: int) -> tuple[Expression, Expression]:
        load, own = complex(data.power[bus, k]), leaving[bus, k]
        p = load.real * model.y[bus] + sum(sign * model.P[i, k] for i, sign in own)
        return p, load.imag * model.y[bus] + sum(sign * model.Q[i, k] for i, sign in own)

    model.phase_balance = rows = Constraint(Any)
    for bus, k in data.nodes:
        source = data.equivalents.get(bus)
        if source and source.emf[k]:
            drop = _drop(source.impedance, k, {j: drawn(bus, j) for j in range(3)})
            rows["source", bus, k] = model.V[bus, k] == abs(source.emf[k]) ** 2 - drop
        else:
            p, q = drawn(bus, k)
            rows["P", bus, k], rows["Q", bus, k] = p == 0, q == 0


def constrain_phase_drop(model: ConcreteModel, data: PhaseData) -> None:
    """Vb = ratio²·Va - drop while x = 1. A regulator's ratio is free within its taps' range."""
    model.phase_drop = rows = Constraint(Any)
    for i, link in enumerate(data.links):
        (a, b), phases = link.ends, data.edge_phases[i]
        taps = {each.phase: (each.least_ratio, each.most_ratio) for each in link.regulators}
        for k in phases:
            least, most = (float(link.ratio[k] * tap) ** 2 for tap in taps.get(k, (1, 1)))
            drop = _drop(link.impedance, k, {j: (model.P[i, j], model.Q[i, j]) for j in phases})
            v_a, needed = model.V[a, k], model.V[b, k] + drop
            if least == most and not data.edges[i].switches:
                rows["fixed", i, k] = needed == most * v_a
                continue
            free_a, free_b = (model.y[bus] - model.x[i] for bus in link.ends)
            above = data.v_max[b, k] * free_b - most * data.v_min[a, k] * free_a
            below = data.v_min[b, k] * free_b - least * data.v_max[a, k] * free_a
            rows["max", i, k] = needed - most * v_a <= above
            rows["min", i, k] = needed - least * v_a >= below


def constrain_regulator_setting(model: ConcreteModel, data: PhaseData) -> None:
    """Vb ≤ top² + 2·top·(r·P + x·Q) while it is fed from a: no control goes above its band.

    r + jx is the compensator. A reversible regulator that is fed from b has Va ≤ top² likewise.
    """
    model.regulator_setting = rows = Constraint(Any)
    for i, link in enumerate(data.links):
        for each in link.regulators:
            (a, b), k, z = link.ends, each.phase, each.compensator
            if (i, k) not in model.P:
                continue
            top = each.set_pu + each.half_band_pu
            most = top**2 + 2 * top * (z.real * model.P[i, k] + z.imag * model.Q[i, k])
            rows["forward", i, k] = model.V[b, k] <= most + HIGHEST_PU * (1 - model.k[i, 0])
            if each.reverse == "reversible":
                most = (each.reverse_set_pu + each.half_band_pu) ** 2
                rows["backward", i, k] = model.V[a, k] <= most + HIGHEST_PU * (1 - model.k[i, 1])


def _drop(impedance: Matrix, k: int, flows: Mapping[int, tuple[Any, Any]]) -> Expression:
    """2·Σj (Re w·P[j] + Im w·Q[j]) on phase k, with w = Z[k,j]·u[j] / u[k] for the phasors u."""
    weights = {j: 2 * complex(impedance[k, j]) * PHASORS[j] / PHASORS[k] for j in flows}
    return sum(w.real * flows[j][0] + w.imag * flows[j][1] for j, w in weights.items() if w)


def _listed(mask: int) -> list[int]:
    return [k for k in range(3) if mask >> k & 1]
