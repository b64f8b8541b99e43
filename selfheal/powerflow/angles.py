"""The angle across an open switch, which decides whether it may make a parallel."""

from cmath import phase
from collections.abc import Iterator
from math import degrees, remainder

from selfheal.grid import NONE, Supply, Topology
from selfheal.grid.phases import Phases
from selfheal.powerflow.network import BASE_KVA, Complexes, Network
from selfheal.powerflow.results import PowerFlowResult

NO_SHIFT_DEG = 0.01


def shift_across_deg(supply: Supply, branch: int) -> float:
    """The net phase shift of the transformers round the loop that a branch would close."""
    rows = supply.topology.case.branches
    shift_deg = sum(sign * rows[each].shift_deg for each, sign in _round_loop(supply, branch))
    shift_deg = remainder(shift_deg - rows[branch].shift_deg, 360)
    return shift_deg if abs(shift_deg) > NO_SHIFT_DEG else 0.0


def angle_across_deg(
    network: Network, supply: Supply, flow: PowerFlowResult, branch: int
) -> float | None:
    """By how much the from side of an open branch leads its to side, from -180 to 180.

    None unless `flow` has both sides live. Along a branch, V_to / V = 1 - z S* / |V|², with V and S
    the voltage and the power at the from end of its series impedance z.
    """
    topology = network.topology
    a, b = (supply.source[bus] for bus in topology.ends[branch])
    if NONE in (a, b) or not flow.converged:
        return None
    if flow.phases and topology.case.is_three_phase:
        return _angle_by_phase_deg(topology, flow, branch)
    angle_deg = topology.case.buses[a].source_deg - topology.case.buses[b].source_deg
    for each, sign in _round_loop(supply, branch):
        v2 = (flow.v_pu[topology.ends[each][0]] / abs(network.tap[each])) ** 2
        power = complex(flow.p_kw[each, 0], -flow.q_kvar[each, 0]) / BASE_KVA
        series = power - v2 * network.half_shunt[each]
        angle_deg -= sign * degrees(phase(1 - network.impedance[each] * series / v2))
    return remainder(angle_deg + shift_across_deg(supply, branch), 360)


def _angle_by_phase_deg(topology: Topology, flow: PowerFlowResult, branch: int) -> float | None:
    """The largest across any of its conductors, so a tie that crosses phases has about 120°."""
    assert flow.phases
    row, (near, far) = topology.case.branches[branch], flow.phases.v_pu[list(topology.ends[branch])]
    parts = topology.derived(Phases).parts.get(row.name)
    same = [((node,), (node,)) for node in (1, 2, 3)]

    def across(v: Complexes, nodes: tuple[int, ...]) -> complex:
        first, back = (v[n - 1] if 1 <= n <= 3 else 0j for n in (*nodes, 0)[:2])
        return complex(first - back)

    links = parts.links(row, row.from_bus) if parts else same
    products = (across(near, a) * across(far, b).conjugate() for a, b in links)
    return max((degrees(phase(each)) for each in products if each), key=abs, default=None)


def why_not_in_phase(angle_deg: float, shift_deg: float, max_deg: float) -> str | None:
    """Why no parallel may be made at this angle and phase shift, or None if one may."""
    angle = f"the angle is {abs(angle_deg):.1f}°"
    if shift_deg:
        return f"{angle}, with a phase shift of {abs(shift_deg):g}°"
    return f"{angle}, beyond the {max_deg:g}° allowed" if abs(angle_deg) > max_deg else None


def _round_loop(supply: Supply, branch: int) -> Iterator[tuple[int, int]]:
    """The branches from each end to its source: 1 where their lag adds to the angle, else -1."""
    ends = supply.topology.ends
    for bus, sign in zip(ends[branch], (-1, 1), strict=True):
        while (parent := supply.parent[bus]) != NONE:
            each = supply.parent_branch[bus]
            yield each, sign if ends[each][0] == parent else -sign
            bus = parent
