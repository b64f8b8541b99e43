"""A branch, or several, as a ratio on each phase and a 3 x 3 series impedance.

All is in per unit of 1 MVA and each bus's kV, so a phase's power is in thirds of an MVA. Shunts
and the phase shift of a transformer are left out.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from selfheal.grid import Topology
from selfheal.grid.admittances import Matrix, symmetric
from selfheal.grid.phase_components import RegulatorControl, Winding
from selfheal.grid.phases import mask_of
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Floats

HAS_PHASE = np.array([[mask >> k & 1 for k in range(3)] for mask in range(8)], bool)  # by mask


class Regulator(NamedTuple):
    """That of one phase, which holds the voltage at its link's second end."""

    phase: int
    least_ratio: float
    most_ratio: float
    set_pu: float
    half_band_pu: float
    compensator: complex  # it holds the voltage behind this impedance
    reverse: str  # as in `RegulatorControl`
    reverse_set_pu: float


class PhaseLink(NamedTuple):
    """At no load, the second end's voltage is `ratio` times the first's."""

    ends: tuple[int, int]
    phases: int  # as a mask
    impedance: Matrix
    ratio: Floats  # by phase; of a regulator, at its neutral tap
    regulators: tuple[Regulator, ...] = ()
    is_line: bool = True
    keeps_phases: bool = True  # each phase has the same name at both ends


def phase_impedance(nodes: Sequence[int], r_ohm: Sequence[float], x_ohm: Sequence[float]) -> Matrix:
    """In ohms, with any neutral taken to be grounded at both ends."""
    phases = [i for i, node in enumerate(nodes) if 1 <= node <= 3]
    given = symmetric(r_ohm, x_ohm, len(nodes))
    if len(phases) < len(nodes):
        given = np.linalg.pinv(np.linalg.pinv(given)[np.ix_(phases, phases)]).astype(complex)
    places = [nodes[i] - 1 for i in phases]
    impedance = np.zeros((3, 3), complex)
    impedance[np.ix_(places, places)] = given
    return impedance


def in_parallel(links: Sequence[PhaseLink]) -> PhaseLink:
    if len(links) == 1:
        return links[0]
    impedance = np.linalg.pinv(sum(np.linalg.pinv(link.impedance) for link in links))
    phases = int(np.bitwise_or.reduce([link.phases for link in links]))
    return links[0]._replace(phases=phases, impedance=impedance.astype(complex))


def links_of(topology: Topology) -> Callable[[int], PhaseLink]:
    """Gives the link of a branch. `topology.derived` keeps it."""
    model = NetworkModel.of(topology)
    tables, buses, index = model.unbalanced.tables, topology.case.buses, topology.bus_index
    controls = defaultdict(list)
    for control in topology.case.regulator_controls:
        controls[control.transformer].append(control)

    def rated_pu(winding: Winding) -> float:
        return winding.nominal_kv / buses[index[winding.bus]].kv

    def regulator(control: RegulatorControl, windings: list[Winding], phase: int) -> Regulator:
        measured = windings[control.winding - 1]
        tapped = windings[(control.tap_winding or control.winding) - 1]
        least, most = tapped.tap_min, tapped.tap_max
        if tapped.bus != measured.bus:
            least, most = 1 / most, 1 / least
        per_v = control.pt_ratio / (1000 * measured.unit_kv) * rated_pu(measured)
        base_a = 1000 / (sqrt(3) * buses[index[measured.bus]].kv)
        compensator = complex(control.r_v + control.z_v, control.x_v) * base_a / control.ct_a
        forward = (control.set_v * per_v, control.band_v / 2 * per_v, compensator * per_v)
        return Regulator(
            phase, least, most, *forward, control.reverse, control.reverse_set_v * per_v
        )

    @cache
    def link_of(branch: int) -> PhaseLink:
        ends, parts = topology.ends[branch], tables.parts[topology.case.branches[branch].name]
        at_from, at_to = (tables.phases.of_end(branch, end) for end in (0, 1))
        if not parts.transformers:
            ohm = sum(phase_impedance(row.from_nodes, row.r_ohm, row.x_ohm) for row in parts.lines)
            keeps = all(row.from_nodes == row.to_nodes for row in parts.lines)
            impedance = np.asarray(ohm) / buses[ends[0]].kv ** 2
            return PhaseLink(ends, at_from, impedance, np.ones(3), keeps_phases=keeps)
        held = {
            rows[c.winding - 1].bus for n, rows in parts.transformers.items() for c in controls[n]
        }
        if buses[ends[0]].name in held:
            ends = ends[1], ends[0]
        ratio, regulators = np.ones(3), dict[int, Regulator]()
        for name, windings in parts.transformers.items():
            first, second = (next(w for w in windings if index[w.bus] == bus) for bus in ends)
            own = np.flatnonzero(HAS_PHASE[mask_of((*second.nodes, *second.return_nodes))])
            taps = 1 if controls[name] else second.tap / first.tap
            ratio[own] = rated_pu(second) / rated_pu(first) * taps
            for control in controls[name]:
                regulators |= {k: regulator(control, windings, k) for k in own.tolist()}
        impedance = np.diag(HAS_PHASE[at_from] * model.network.impedance[branch])
        return PhaseLink(
            ends, at_from, impedance, ratio, tuple(regulators.values()), False, at_from == at_to
        )

    return link_of
