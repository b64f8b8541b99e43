"""The sweep of a whole grid."""

from math import sqrt

from selfheal.grid import NONE
from selfheal.powerflow.compiler import Table, entry_point
from selfheal.powerflow.network import BASE_KVA
from selfheal.powerflow.sweep.currents import find_currents
from selfheal.powerflow.sweep.settle import EXACT, settle, start
from selfheal.powerflow.sweep.trace import Sweep, clear, grow, plant


@entry_point("the power flow")
def sweep_grid(
    buses: Table,
    hops: Table,
    open_ends: Table,
    forest: Table,
    nodes: Table,
    extras: Table,
    position: Table,
    sources: Table,
    loads: Table,
    v_pu: Table,
    current_a: Table,
    power_kva: Table,
) -> tuple[bool, float]:
    """Fills the last three arrays. Returns whether it could solve the state, and the loss."""
    sweep = Sweep(buses, hops, open_ends, forest, nodes, extras, position)
    clear(sweep)
    for source in sources:
        if not open_ends[buses[source].breaker]:
            plant(sweep, loads, source, NONE)
    grow(sweep, loads, NONE)
    start(forest[0], nodes)
    if forest[0].meshed or not settle(forest[0], nodes, EXACT):
        return False, 0.0
    for k in range(forest[0].nodes):
        v_pu[nodes[k].bus] = sqrt(nodes[k].v2)
    find_currents(sweep, power_kva, current_a)
    loss_kw = 0.0
    for branch in range(len(power_kva)):
        for end in range(2):
            power_kva[branch, end] *= BASE_KVA
            loss_kw += power_kva[branch, end].real
    return True, loss_kw
