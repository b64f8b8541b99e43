"""The true front of ties and one island, over every switching state and every set of moves.

An island is solved as a case of its own with a source at the unit's bus, and the shares of time
come from SciPy's LP solver. Nothing of the island planner is used.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from random import Random

import numpy as np
from scipy.optimize import linprog

from selfheal import Element
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.grids import small_case

FAULT = Element("branch", "S-b0")


def small_grid(seed, *, tie, store):
    """Five buses behind the fault, a unit at one of them, and maybe a weak tie to another."""
    rng, line = Random(seed), {"r_ohm": 2, "x_ohm": 2}
    branches = {"S-b0": line}
    for i in range(1, 5):
        rating = {"max_a": rng.choice([None, None, 15])}
        branches[f"b{rng.randrange(i)}-b{i}"] = line | rating
    if tie:
        rating = {"max_a": rng.uniform(8, 35)}
        branches[f"S-b{rng.randrange(1, 5)}"] = line | {"normally_open": True} | rating
    loads = {}
    for i in range(5):
        p_kw = rng.uniform(50, 300)
        loads[f"b{i}"] = {"p_kw": p_kw, "q_kvar": p_kw / 2, "priority": rng.randint(1, 3)}
    unit = {"bus": f"b{rng.randrange(5)}", "p_kw": 0, "grid_forming": True}
    unit[rng.choice(["p_max_kw", "s_kva"])] = rng.uniform(250, 900)
    if store:
        unit |= {"energy_kwh": rng.uniform(300, 2500), "efficiency": rng.choice([1, 0.9])}
    return small_case(branches, buses=loads, generators=[unit])


def true_front(case, levels, hours):
    """`levels` are the factors on the load in equal periods. Gives (operations, unserved %)."""
    topology, (unit,) = case.topology, case.generators
    start, held = topology.isolated_state([FAULT])
    movable = [n for n, s in topology.switches.items() if s.branch and n not in held]
    subsets = [frozenset(c) for k in range(len(movable) + 1) for c in combinations(movable, k)]
    judged = {moved: _judge(case, start ^ moved, levels) for moved in subsets}
    best = defaultdict(lambda: 100.0)
    for moves in subsets:
        if judged[moves]:
            best[len(moves)] = min(best[len(moves)], judged[moves][1])
        by_grid = defaultdict(list)  # the grid feeds the same buses throughout
        for moved in subsets:
            if moved <= moves and judged[moved]:
                by_grid[judged[moved][:2]].append(judged[moved][2])
        for (_, unserved_pct), islands in by_grid.items():
            served_pct = _most_served_pct(list(filter(None, islands)), levels, hours, unit)
            best[len(moves) + 1] = min(best[len(moves) + 1], unserved_pct - served_pct)
    front = []
    for operations in sorted(best):
        if not front or best[operations] < front[-1][1] - 1e-4:
            front.append((operations, best[operations]))
    return front


def _judge(case, state, levels):
    """The grid's buses and unserved load, and the island's load and its kW in each period."""
    topology, (unit,) = case.topology, case.generators
    supply, model = topology.supply(state), NetworkModel.of(topology)
    within = (model.within_limits(state, Conditions(load_scale=x), Limits()) for x in levels)
    if not (supply.radial and all(within)):
        return None
    root, island = topology.bus_index[unit.bus], None
    if root in supply.de_energised:
        buses = tuple(
            bus.model_copy(update={"source_pu": 1 if i == root else None})
            for i, bus in enumerate(case.buses)
        )
        alone = replace(case, buses=buses, generators=(), protection=()).topology
        served = set(alone.supply(state).order)
        pct = topology.demand.weighted_pct_of(served)
        island = pct, [_output_kw(alone, state, served, unit, level) for level in levels]
    return supply.de_energised, supply.weighted_unserved_pct, island


def _output_kw(alone, state, served, unit, level):
    model, conditions = NetworkModel.of(alone), Conditions(load_scale=level)
    flow, buses = model.solve(state, conditions), alone.case.buses
    p_kw = level * sum(buses[i].p_kw for i in served) + flow.p_kw.sum()
    q_kvar = level * sum(buses[i].q_kvar for i in served) + flow.q_kvar.sum()
    fits = p_kw <= (unit.p_max_kw or np.inf) and np.hypot(p_kw, q_kvar) <= (unit.s_kva or np.inf)
    return p_kw if fits and model.within_limits(state, conditions, Limits()) else None


def _most_served_pct(islands, levels, hours, unit):
    options = [
        (t, pct * level, outputs[t])
        for pct, outputs in islands
        for t, level in enumerate(levels)
        if outputs[t] is not None
    ]
    if not options:
        return 0
    periods, values, outputs = np.array(options).T
    rows = [periods == t for t in range(len(levels))]
    drain_kwh = outputs * hours / len(levels) / (unit.efficiency or 1)
    limits = [*[1] * len(levels), unit.energy_kwh or 1e9]
    return -linprog(-values, A_ub=[*rows, drain_kwh], b_ub=limits).fun / sum(levels)
