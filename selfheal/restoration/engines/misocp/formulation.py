"""The MISOCP of Pham et al. (2025), AIMS Energy 13(5), whose equation numbers these are.

Every radial AC solution within limits meets all constraints. Quantities are in per unit, with
powers on `ModelData.base_mva`. V and I are squared magnitudes. docs/model.md lists the symbols.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Protocol

from pyomo.core import Any, Binary, ConcreteModel, Constraint, Integers, Objective, Suffix, Var

from selfheal.restoration.engines.edges import SwitchableEdge
from selfheal.restoration.engines.misocp.data import ModelData
from selfheal.restoration.engines.misocp.radiality import (
    EdgeGraph,
    constrain_connectivity,
    constrain_radiality,
)
from selfheal.restoration.problem import Problem


class SwitchingData(Protocol):
    """What the part of the model that does not depend on the power flow reads."""

    problem: Problem
    edges: tuple[SwitchableEdge, ...]
    graph: EdgeGraph
    buses: list[int]
    fed: list[int]
    sources: frozenset[int]
    cost_pct: list[float]


def build(data: ModelData, check_deadline: Callable[[], None]) -> ConcreteModel:
    model = declare_switching(data, data.problem.spared)
    declare_flows(model, data)
    constrain_switching(model, data)
    for constrain in (
        constrain_voltage_limits,  # eq. 30
        constrain_flow_limits,  # eq. 29
        constrain_der_tripping,
        constrain_der_voltage,  # eq. 10-15, corrected
        constrain_line_charging,
        constrain_power_balance,  # eq. 26-27, 34-42
        constrain_voltage_drop,  # eq. 28
        constrain_soc_current,  # eq. 31
    ):
        check_deadline()
        constrain(model, data)
    return model


def declare_switching(data: SwitchingData, spared: frozenset[int]) -> ConcreteModel:
    """Eq. 1: minimise Σ cost·(1 - y), in % of all weighted load."""
    model = ConcreteModel()
    edges, live = range(len(data.edges)), data.sources | spared
    model.y = Var(data.buses, domain=Binary, bounds=lambda _, bus: (int(bus in live), 1))
    model.x = Var(edges, domain=Binary)
    model.k = Var(edges, (0, 1), domain=Binary)
    model.unserved = Objective(expr=sum(data.cost_pct[i] * (1 - model.y[i]) for i in data.fed))
    # Branch on ties first, which leaves few operations to place. DER last: the flows settle them.
    model.priority = Suffix()
    for i, edge in enumerate(data.edges):
        for variable in (model.x[i], model.k[i, 0], model.k[i, 1]):
            model.priority[variable] = 1 if edge.closed else 2
    for bus in data.fed:
        model.priority[model.y[bus]] = 1
    return model


def declare_flows(model: ConcreteModel, data: ModelData) -> None:
    """Those that several constraints share. The bound on I is the rating (eq. 22)."""
    branches = range(len(data.branches))
    max_power = [branch.max_power for branch in data.branches]
    model.V = Var(data.buses, bounds=lambda _, bus: (0, data.v_max[bus]))
    model.e = Var(data.fed, bounds=lambda _, bus: (0, data.max_zp_error[bus]))
    model.P = Var(branches, bounds=lambda _, i: (-max_power[i], max_power[i]))
    model.Q = Var(branches, bounds=lambda _, i: model.P[i].bounds)
    model.I = Var(branches, bounds=lambda _, i: (0, data.branches[i].max_current ** 2))


def constrain_switching(model: ConcreteModel, data: SwitchingData) -> None:
    constrain_radiality(model, data.graph)  # eq. 7-9
    constrain_connectivity(model, data.graph)
    constrain_operations(model, data)  # eq. 5-6, corrected, and 44


def constrain_operations(model: ConcreteModel, data: SwitchingData) -> None:
    """opened ≥ y - x at both ends of a closed edge, and Σ switches moved ≤ operations."""
    closed = [i for i, edge in enumerate(data.edges) if edge.closed and edge.switches]
    model.opened = Var(closed, bounds=(0, 1))
    model.operations = Var(domain=Integers, bounds=(0, data.problem.max_operations))
    model.opening = rows = Constraint(Any)
    for i in closed:
        for side, bus in enumerate(data.edges[i].ends):
            rows[i, side] = model.opened[i] >= model.y[bus] - model.x[i]
    moves = (
        len(edge.switches) * (model.opened[i] if edge.closed else model.x[i])
        for i, edge in enumerate(data.edges)
        if edge.switches
    )
    model.operation_limit = Constraint(expr=sum(moves) <= model.operations)


def constrain_voltage_limits(model: ConcreteModel, data: ModelData) -> None:
    """Vmin·y ≤ V ≤ Vmax·y. So V·y = V, which needs no linearisation (eq. 37-42)."""
    model.voltage_limits = rows = Constraint(Any)
    for bus in data.buses:
        rows["min", bus] = model.V[bus] >= data.v_min[bus] * model.y[bus]
        rows["max", bus] = model.V[bus] <= data.v_max[bus] * model.y[bus]


def constrain_flow_limits(model: ConcreteModel, data: ModelData) -> None:
    """-export·k[a] - Smax·k[b] ≤ P, Q ≤ Smax·k[a] + export·k[b], on a branch from a to b."""
    model.flow_limits = rows = Constraint(Any)
    for i, branch in enumerate(data.branches):
        if branch.edge not in data.graph.on_cycles:
            continue  # All behind it is de-energised once it opens.
        side = data.edges[branch.edge].ends.index(branch.ends[0])
        forward, backward = model.k[branch.edge, side], model.k[branch.edge, 1 - side]
        if branch.edge in data.graph.chords:
            forward, backward = model.x[branch.edge], 0
        for flow, export in ((model.P, branch.max_export_p), (model.Q, branch.max_export_q)):
            rows["max", flow.name, i] = flow[i] <= branch.max_power * forward + export * backward
            rows["min", flow.name, i] = flow[i] >= -export * forward - branch.max_power * backward


def constrain_der_tripping(model: ConcreteModel, data: ModelData) -> None:
    """online = y, or, where a transfer trips the DER, unmoved = Π x on its path to the source."""
    model.unmoved = unmoved = Var(list(data.source_paths), bounds=(0, 1))
    model.online = {bus: unmoved[bus] if bus in unmoved else model.y[bus] for bus in data.fed}
    model.der_tripping = rows = Constraint(Any)
    for bus, path in data.source_paths.items():
        rows["stays_online", bus] = 1 - unmoved[bus] <= sum(1 - model.x[edge] for edge in path)
        for edge in path:
            rows["trips", bus, edge] = unmoved[bus] <= model.x[edge]


def constrain_der_voltage(model: ConcreteModel, data: ModelData) -> None:
    """At a PV bus V = Vset, or V ≤ Vset with Qg = Qmax, or V ≥ Vset with Qg = Qmin."""
    model.Qg = Var(data.pv_buses, bounds=(None, None))
    model.at_max = Var(data.pv_buses, domain=Binary)
    model.at_min = Var(data.pv_buses, domain=Binary)
    model.der_voltage = rows = Constraint(Any)
    for bus in data.pv_buses:
        online, at_max, at_min = model.online[bus], model.at_max[bus], model.at_min[bus]
        low, high, v, y = data.q_min[bus], data.q_max[bus], model.V[bus], model.y[bus]
        rows["one_limit", bus] = at_max + at_min <= online
        rows["q_min", bus] = model.Qg[bus] >= low * (online - at_max) + high * at_max
        rows["q_max", bus] = model.Qg[bus] <= high * (online - at_min) + low * at_min
        if bus not in data.at_slack:
            v_set, v_min, v_max = data.v_set[bus], data.v_min[bus], data.v_max[bus]
            rows["v_min", bus] = v >= v_min * y + (v_set - v_min) * (online - at_max)
            rows["v_max", bus] = v <= v_max * y + (v_set - v_max) * (online - at_min)


def constrain_line_charging(model: ConcreteModel, data: ModelData) -> None:
    """W = V·x at each end of a branch with a shunt: Vmin·x ≤ W ≤ Vmax·x, and V - W with y - x."""
    ends = [(i, side) for i, each in enumerate(data.branches) if each.half_shunt for side in (0, 1)]
    model.W = Var(ends, bounds=(0, None))
    model.line_charging = rows = Constraint(Any)
    for i, side in ends:
        bus, x, w = data.branches[i].ends[side], model.x[data.branches[i].edge], model.W[i, side]
        for name, part, share in (("closed", w, x), ("open", model.V[bus] - w, model.y[bus] - x)):
            rows["min", name, i, side] = part >= data.v_min[bus] * share
            rows["max", name, i, side] = part <= data.v_max[bus] * share


def constrain_power_balance(model: ConcreteModel, data: ModelData) -> None:
    """Σ S out - Σ (S - z·I) in + shunts + load = generation at each bus, with S = P + jQ.

    A ZIP load with the shares z, i and p draws (z + i/2)·V + (p + i/2)·y - i·e.
    """
    drawn: dict[int, list[tuple[complex, Var]]] = defaultdict(list)
    for i, branch in enumerate(data.branches):
        a, b = branch.ends
        drawn[a] += [(1, model.P[i]), (1j, model.Q[i])]
        drawn[b] += [(-1, model.P[i]), (-1j, model.Q[i]), (branch.impedance, model.I[i])]
        if branch.half_shunt:
            for side, (bus, turns) in enumerate(((a, branch.ratio_squared), (b, 1))):
                shunt, if_open = branch.half_shunt.conjugate(), branch.open_ended[side].conjugate()
                drawn[bus].append(((shunt - if_open) / turns, model.W[i, side]))
                drawn[bus].append((if_open / turns, model.V[bus]))
    model.power_balance = rows = Constraint(Any)
    for bus in data.fed:
        terms = [
            *drawn[bus],
            (data.load_p[bus], model.y[bus]),
            (data.load_z[bus], model.V[bus]),
            (-data.load_i[bus], model.e[bus]),
            (-data.generator_p[bus], model.online[bus]),
            (-1j, model.Qg[bus]) if bus in model.Qg else (-1j * data.q_max[bus], model.online[bus]),
        ]
        rows["P", bus] = sum(float(factor.real) * v for factor, v in terms if factor.real) == 0
        rows["Q", bus] = sum(float(factor.imag) * v for factor, v in terms if factor.imag) == 0


def constrain_voltage_drop(model: ConcreteModel, data: ModelData) -> None:
    """Va/ratio² - Vb = 2·(R·P + X·Q) - |z|²·I while x = 1. Else the voltage limits are big-M."""
    model.voltage_drop = rows = Constraint(Any)
    for i, branch in enumerate(data.branches):
        (a, b), z, turns = branch.ends, branch.impedance, branch.ratio_squared
        drop = 2 * (z.real * model.P[i] + z.imag * model.Q[i]) - abs(z) ** 2 * model.I[i]
        gap = model.V[a] / turns - drop - model.V[b]
        if data.edges[branch.edge].switches:
            free_a, free_b = (model.y[bus] - model.x[branch.edge] for bus in branch.ends)
            rows["max", i] = gap <= data.v_max[a] / turns * free_a - data.v_min[b] * free_b
            rows["min", i] = gap >= data.v_min[a] / turns * free_a - data.v_max[b] * free_b
        else:
            rows["fixed", i] = gap == 0


def constrain_soc_current(model: ConcreteModel, data: ModelData) -> None:
    """P² + Q² ≤ I·Va/ratio²: the second-order cone relaxation of the branch current."""
    model.soc_current = rows = Constraint(Any)
    for i, branch in enumerate(data.branches):
        sending = model.V[branch.ends[0]] / branch.ratio_squared
        rows[i] = model.P[i] ** 2 + model.Q[i] ** 2 <= model.I[i] * sending
