"""Where the voltage has collapsed."""

from dataclasses import replace

import numpy as np

from selfheal.powerflow.flow import Flow
from selfheal.powerflow.limits import COLLAPSE_PU
from selfheal.powerflow.solve import solve
from selfheal.sim.plant import Plant

EASINGS = (0.8, 0.6, 0.4, 0.2, 0.05, 0.01, 0.001)


def collapsed_bus(plant: Plant) -> str | None:
    """The weakest bus of a state that has no solution or lies below 0.5 pu, else None."""
    flow, supply, conditions = plant.flow, plant.supply, plant.conditions
    buses = plant.world.case.buses
    if not supply.order:
        return None
    if flow.converged:
        v_pu = flow.v_pu
        collapsed = v_pu.min(initial=np.inf, where=v_pu > 0) < COLLAPSE_PU
        return buses[_weakest(flow, supply.order)].name if collapsed else None
    for share in EASINGS:  # the same grid with less power in it shows which part gives way
        eased = replace(
            conditions,
            load_scale=conditions.load_scale * share,
            generation_scale=conditions.generation_scale * share,
        )
        flow = solve(supply.topology, supply.state, eased)
        if flow.converged:
            return buses[_weakest(flow, supply.order)].name
    in_loop = supply.topology.ends[supply.chords[0]][1] if supply.chords else supply.order[-1]
    return buses[in_loop].name


def _weakest(flow: Flow, live: list[int]) -> int:
    return live[int(flow.v_pu[live].argmin())]
