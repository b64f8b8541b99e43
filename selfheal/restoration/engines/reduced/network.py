"""The reduced network of a problem: the skeleton with its chains merged, and what loads it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from selfheal.grid.admittances import Matrix
from selfheal.powerflow.network import Complexes
from selfheal.powerflow.results import Floats, PowerFlowResult
from selfheal.restoration.engines.edges import SwitchableEdge, connected_sources, switchable_edges
from selfheal.restoration.engines.reduced.links import (
    HAS_PHASE,
    PhaseLink,
    in_parallel,
    links_of,
    phase_impedance,
)
from selfheal.restoration.engines.reduced.skeleton import skeletons_of
from selfheal.restoration.problem import Criterion, Problem

# A chain's limits are checked at its ends, so it ends where 1 MVA has dropped this much voltage.
LONGEST_CHAIN_PU = 0.005


class Source(NamedTuple):
    emf: Complexes  # by phase
    impedance: Matrix


class Loading(NamedTuple):
    """What a criterion puts on the reduced network, in the per unit of links.py."""

    power: Complexes  # by bus and phase: what all that is folded into it draws, DER and losses too
    v_min: Floats  # by bus and phase: the limits that keep all that is folded into it within theirs
    v_max: Floats
    max_current: Floats  # by edge, for each phase; infinite if there is no limit


class ReducedNetwork:
    """Buses keep their numbers. `edges` and `links` match, and both have the same `ends`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, topology = problem, problem.topology
        blown = frozenset(name for name in problem.state if topology.switches[name].kind == "fuse")
        self._skeleton = skeleton = topology.derived(skeletons_of)(blown)
        self.sources = {bus: self._source(bus) for bus in sorted(connected_sources(problem))}
        self._link_of = topology.derived(links_of)
        parts = {
            edge: in_parallel([self._link_of(branch) for branch in edge.branches])
            for edge in switchable_edges(problem, skeleton.branches)
        }
        # By bus: the ends of the chain that it hangs on, the nearer first, and the other's share.
        ends, share = np.tile(np.arange(len(topology.hops)), (2, 1)), np.zeros(len(topology.hops))
        self.edges: list[SwitchableEdge] = []
        self.links: list[PhaseLink] = []
        self._chains: list[list[SwitchableEdge]] = []
        for chain, buses in self._find_chains(parts):
            edge, link = chain[0], parts[chain[0]]
            if len(chain) > 1:
                edge = replace(edge, branches=tuple(b for each in chain for b in each.branches))
                impedance = np.sum([parts[each].impedance for each in chain], axis=0)
                link = link._replace(ends=(buses[0], buses[-1]), impedance=impedance)
                lengths = list(accumulate(_length(parts[each]) for each in chain))
                for bus, length in zip(buses[1:-1], lengths, strict=False):
                    along = length / lengths[-1]
                    ends[:, bus] = link.ends if along < 0.5 else link.ends[::-1]
                    share[bus] = min(along, 1 - along)
            self.edges.append(replace(edge, ends=link.ends))
            self.links.append(link)
            self._chains.append(chain)
        self.host, self._other = ends[:, skeleton.root]  # the host is live whenever the bus is
        self._share = share[skeleton.root][:, None]
        self.needs = np.zeros_like(skeleton.needs)  # by bus: the phases that its loads need
        np.bitwise_or.at(self.needs, self.host, skeleton.needs)
        self.cost_pct = np.bincount(self.host, problem.bus_costs(), len(self.host)).astype(float)

    def loading(self, criterion: Criterion) -> Loading:
        """From the exact flow of the normal state, which has the drop in each folded subtree."""
        problem, model, skeleton = self.problem, self.problem.model, self._skeleton
        conditions = problem.conditions_in(problem.state, criterion)
        flow = model.solve(problem.topology.normal, conditions)
        assert flow.phases
        is_live, has = flow.v_max_pu[:, None] > 0, HAS_PHASE[skeleton.phases]
        given = model.network.injections(conditions)
        nominal = given.load_p.sum(axis=1) - given.generator_p + 1j * given.load_q.sum(axis=1)
        by_phase = has * (3 * nominal / has.sum(axis=1).clip(min=1))[:, None]
        drawn = np.where(is_live, self._drawn(flow), by_phase)
        power = np.zeros_like(drawn)
        np.add.at(power, self.host, drawn * (1 - self._share))
        np.add.at(power, self._other, drawn * self._share)

        sizes, bounds = np.abs(flow.phases.v_pu), model.bounds(criterion.limits)
        on_chain = sizes[self.host] * (1 - self._share) + sizes[self._other] * self._share
        lowest, highest = flow.v_min_pu[:, None], flow.v_max_pu[:, None]
        own, keeps = sizes.clip(lowest, highest), skeleton.keeps_phases[:, None]
        is_known = is_live & (on_chain > 0)
        drop = is_known * (on_chain - np.where(keeps, own, lowest))
        rise = is_known * (np.where(keeps, own, highest) - on_chain)
        v_min, v_max = np.zeros_like(sizes), np.full_like(sizes, np.inf)
        np.maximum.at(v_min, self.host, np.where(has, bounds.v_min_pu[:, None] + drop, 0))
        np.minimum.at(v_max, self.host, np.where(has, bounds.v_max_pu[:, None] - rise, np.inf))

        rated = model.network.max_a * bounds.loading_pu / model.network.base_a
        most = np.minimum(rated, bounds.pickup_pu.min(axis=1)).tolist()
        max_current = [
            min(sum(most[branch] for branch in part.branches) for part in chain)
            for chain in self._chains
        ]
        return Loading(power, v_min, v_max, np.array(max_current))

    def _drawn(self, flow: PowerFlowResult) -> Complexes:
        """By bus of the skeleton and phase: what its branches leave there, charging included."""
        assert flow.phases
        model, branches = self.problem.model, self._skeleton.branches
        ends, base_v = model.network.ends, model.unbalanced.tables.base_v
        entering = flow.phases.current_a[branches].astype(complex)
        is_line = np.array([self._link_of(branch).is_line for branch in branches], bool)
        entering[is_line] -= entering[is_line].mean(axis=1, keepdims=True)
        current_a = np.zeros_like(flow.phases.v_pu)
        np.subtract.at(current_a, ends[branches], entering)
        current_a[list(self.problem.topology.source_switch)] = 0
        for branch, end in self._skeleton.source_laterals:
            current_a[ends[branch, end]] += flow.phases.current_a[branch, end]
        drawn: Complexes = flow.phases.v_pu * current_a.conj() * (3e-6 * base_v[:, None])
        return drawn

    def _source(self, bus: int) -> Source:
        tables = self.problem.model.unbalanced.tables
        own = tables.case.buses[bus]
        row = next(row for row in tables.case.phase_sources if row.bus == own.name)
        emf = np.zeros(3, complex)
        for node, volts in zip(row.nodes, tables.emf(row), strict=True):
            if 1 <= node <= 3:
                emf[node - 1] = volts / tables.base_v[bus]
        return Source(emf, phase_impedance(row.nodes, row.r_ohm, row.x_ohm) / own.kv**2)

    def _find_chains(
        self, parts: dict[SwitchableEdge, PhaseLink]
    ) -> Iterator[tuple[list[SwitchableEdge], list[int]]]:
        """Runs of fixed lines with the same phases and no junction, and the buses along each."""
        edges_at: dict[int, list[SwitchableEdge]] = defaultdict(list)
        for edge in parts:
            for bus in edge.ends:
                edges_at[bus].append(edge)

        def is_inner(bus: int) -> bool:
            own = edges_at[bus]
            if len(own) != 2 or bus in self.sources or own[0].switches or own[1].switches:
                return False
            a, b = parts[own[0]], parts[own[1]]
            return a.phases == b.phases and all(e.is_line and e.keeps_phases for e in (a, b))

        left, starts = set(parts), [bus for bus in edges_at if not is_inner(bus)]
        kept = set(starts)
        for start in starts:
            for edge in edges_at[start]:
                chain: list[SwitchableEdge] = []
                buses, length = [start], 0.0
                while edge in left:
                    left.remove(edge)
                    chain.append(edge)
                    buses.append(far := sum(edge.ends) - buses[-1])
                    length += _length(parts[edge])
                    if far in kept:
                        break
                    edge = next(each for each in edges_at[far] if each is not edge)
                    if length > LONGEST_CHAIN_PU or start in edge.ends:  # no chain is a loop
                        kept.add(far)
                        starts.append(far)
                        break
                if chain:
                    yield chain, buses


def _length(link: PhaseLink) -> float:
    """About the positive-sequence impedance, and never zero."""
    return 0.6 * float(abs(link.impedance.diagonal()).max()) + 1e-12
