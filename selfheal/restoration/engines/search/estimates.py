"""What the reduced network says of the state that the search has traced."""

from math import inf
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE
from selfheal.powerflow.jit import Array
from selfheal.powerflow.limits import Bounds
from selfheal.powerflow.results import PowerFlowResult
from selfheal.restoration.engines.reduced import ReducedNetwork
from selfheal.restoration.engines.reduced.sweep import (
    LOADING,
    OVER,
    UNDER,
    ReducedArrays,
    estimate,
    reduced_arrays,
)
from selfheal.restoration.problem import Problem

# By kind of limit: near it, the estimate is seldom too severe by more than this.
DOUBT = np.array([0.008, 0.008, 0.012])


class EstimatedFlow(NamedTuple):
    excess: float  # of the worst violation, in units of doubt; below zero within the limits
    criterion: int  # that has it
    lowest_pu: float
    cost: float  # of the whole state


class Estimator:
    def __init__(self, problem: Problem) -> None:
        self.network = network = ReducedNetwork(problem)
        self.arrays = [reduced_arrays(network, network.loading(c)) for c in problem.criteria]
        self._all_pct = float(network.cost_pct.sum())
        self._keeps_phases = all(link.keeps_phases for link in network.links)

    def __call__(self, open_ends: Array, source: int) -> EstimatedFlow | None:
        """Of a source's tree. None if that has a cycle, or if a link renames its phases."""
        first, cost, own = self.arrays[0], self._all_pct, NONE
        for i, bus in enumerate(self.network.sources):
            if bus == source:
                own = i
            else:
                estimate(first, open_ends, i)
                cost -= first.reading["served_pct"].item()
        excesses = [_excess(arrays, open_ends, own) for arrays in self.arrays]
        reading = first.reading[0]
        if reading["is_meshed"] or not self._keeps_phases:
            return None
        worst, cost = max(excesses), cost - reading["served_pct"]
        return EstimatedFlow(worst, excesses.index(worst), reading["lowest_pu"], cost)

    def learn(self, criterion: int, flow: PowerFlowResult, bounds: Bounds) -> None:
        """Corrects the latest estimate, and all that feed a bus that way, where `flow` violates.

        Controls that the estimate does not follow would otherwise have every neighbour of a
        refused state put to the exact flow too.
        """
        arrays, network = self.arrays[criterion], self.network
        nodes = arrays.nodes[: arrays.reading["count"].item()]
        buses, branches = bounds.narrowed(flow)
        by_bus = np.zeros((3, len(network.host)))
        hosts = network.host[buses]
        np.maximum.at(by_bus[UNDER], hosts, bounds.v_min_pu[buses] - flow.v_min_pu[buses])
        np.maximum.at(by_bus[OVER], hosts, flow.v_max_pu[buses] - bounds.v_max_pu[buses])
        exact, loading = by_bus.T[nodes["bus"]], np.zeros(len(flow.current_a))
        loading[branches] = flow.loading_pct[branches] / (100 * bounds.loading_pu[branches]) - 1
        for i, link in enumerate((nodes["link"][1:] - len(network.sources)).tolist(), 1):
            exact[i, LOADING] = max(map(loading.item, network.edges[link].branches))
        wrong = (exact > 0).any(axis=1)
        errors = np.where(exact > 0, exact - nodes["beyond"].clip(min=-1) + DOUBT / 2, 0)
        arrays.buses["error"][nodes["bus"][wrong]] = errors[wrong]
        arrays.buses["error_way"][nodes["bus"][wrong]] = nodes["way"][wrong]

    def write_powers(self, criterion: int, nodes: Array) -> None:
        """Gives each node of the search's tree the power and voltage of its host."""
        arrays = self.arrays[criterion]
        solved = arrays.nodes[: arrays.reading["count"].item()]
        places = arrays.buses["place"][self.network.host].take(nodes["bus"])
        nodes["p"] = solved["power"].real.take(places, mode="clip")
        nodes["q"] = solved["power"].imag.take(places, mode="clip")
        nodes["v2"] = np.clip(solved["lowest_pu"] ** 2, 0.01, 4).take(places, mode="clip")
        nodes["i2"] = 0


def _excess(arrays: ReducedArrays, open_ends: Array, source: int) -> float:
    estimate(arrays, open_ends, source)
    reading = arrays.reading[0]
    return inf if reading["open_phase_at"] != NONE else float((reading["beyond"] / DOUBT).max())
