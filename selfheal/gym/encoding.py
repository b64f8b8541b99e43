"""A belief as arrays, and the actions that make sense in it. It sees nothing of the simulation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import copysign, inf
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from selfheal.control.belief import Belief
from selfheal.grid import State, Topology
from selfheal.gym.effects import EFFECTS, SwitchEffects, SwitchGraph
from selfheal.scada.messages import MeasurementReport, Observation
from selfheal.scenario.profiles import steps_between

Arrays: TypeAlias = dict[str, NDArray[np.float32]]
Mask: TypeAlias = NDArray[np.bool_]

LIMIT = 10.0  # no feature's size is larger; one that would be is clipped
DAY_S = 86_400

FEATURES: Mapping[str, tuple[str, ...]] = MappingProxyType(
    {
        "switches": (
            *("normally_open", "manual", "fuse", "protective"),
            *EFFECTS,
            *("tripped", "cycling", "stuck", "pending", "worked"),
            *("v_pu", "p", "q"),
        ),
        "buses": ("source", "load", "weight", "generation", "energised", "faulted", "offline"),
        "branches": ("r", "x", "rating", "faulted"),
        "grid": ("unserved", "faults", "load", "generation", "since_news_h", "next_repair_days"),
    }
)
"""The columns of each array of an observation."""

_SWITCH, _BUS, _BRANCH = (
    {name: i for i, name in enumerate(FEATURES[key])} for key in ("switches", "buses", "branches")
)


@dataclass(frozen=True, eq=False)
class GridLayout:
    """What the rows of an observation stand for. Action i + 1 works `switches[i]`."""

    switches: tuple[str, ...]
    buses: tuple[str, ...]
    branches: tuple[str, ...]
    edges: NDArray[np.int64]  # (2, branches): the rows of each one's from_bus and to_bus
    switch_edges: NDArray[np.int64]  # (2, switches): the same; a source's breaker has its bus twice

    @classmethod
    def of(cls, topology: Topology) -> "GridLayout":
        at = [list(topology.buses_at([name])) for name in topology.switches]
        edges = np.array(topology.ends, np.int64).reshape(-1, 2).T.copy()
        switch_edges = np.array([(buses[0], buses[-1]) for buses in at], np.int64).T.copy()
        buses, branches = tuple(topology.bus_index), tuple(topology.branch_index)
        return cls(tuple(topology.switches), buses, branches, edges, switch_edges)


def observation_space(topology: Topology) -> spaces.Dict:
    shapes = {key: array.shape for key, array in topology.derived(_fixed_features).items()}
    shapes["grid"] = (len(FEATURES["grid"]),)
    return spaces.Dict({key: spaces.Box(-LIMIT, LIMIT, shapes[key]) for key in FEATURES})


class BeliefEncoder:
    """For one run. Call `update` with each observation, and `count_work` for each command."""

    def __init__(self, belief: Belief) -> None:
        self._belief, topology = belief, belief.topology
        self._graph, self._fixed = topology.derived(SwitchGraph), topology.derived(_fixed_features)
        self._row, self._total_kw = self._graph.index, _total_kw(topology)
        self._switches = self._fixed["switches"].copy()  # with the columns that last
        self._faults, self._faults_changed_s = belief.faults, belief.now_s
        self._note_readings(belief.measurements.values())

    def update(self, observation: Observation) -> bool:
        """Whether the known faults have changed."""
        belief = self._belief
        latest = belief.measurements  # one that has just come may be older
        self._note_readings(
            [latest[each.switch] for each in observation.reports if each.kind == "measurement"]
        )
        if belief.faults == self._faults:
            return False
        self._faults, self._faults_changed_s = belief.faults, belief.now_s
        self._switches[:, _SWITCH["worked"]] = 0
        return True

    def count_work(self, switch: str) -> None:
        cell = self._row[switch], _SWITCH["worked"]
        self._switches[cell] = min(self._switches.item(cell) + 1, LIMIT)

    def encode(self, pending: Mapping[str, str], silent: State) -> tuple[Arrays, Mask]:
        """New arrays, for a replay buffer to keep. `pending` has the op of each open command."""
        belief, topology = self._belief, self._belief.topology
        now = self._graph.effects(belief.state, belief.faults, belief.stuck | silent)
        switches = self._switches.copy()
        switches[:, _SWITCH[EFFECTS[0]] : _SWITCH[EFFECTS[-1]] + 1] = now.columns.T
        for column, flagged in (
            ("tripped", belief.tripped),
            ("cycling", belief.cycling),
            ("stuck", belief.stuck),
            ("pending", pending),
        ):
            for name in flagged:
                switches[self._row[name], _SWITCH[column]] = 1

        buses, branches = self._fixed["buses"].copy(), self._fixed["branches"].copy()
        buses[:, _BUS["energised"]] = now.energised
        for bus in belief.offline:
            buses[topology.bus_index[bus], _BUS["offline"]] = 1
        for kind, name in belief.faults:
            if kind == "bus":
                buses[topology.bus_index[name], _BUS["faulted"]] = 1
            else:
                branches[topology.branch_index[name], _BRANCH["faulted"]] = 1
        grid = self._grid_features(now.unserved)
        arrays = {"branches": branches, "buses": buses, "grid": grid, "switches": switches}
        return arrays, self._mask(now, pending)

    def _note_readings(self, readings: Iterable[MeasurementReport]) -> None:
        cells: Any = self._switches.data  # quicker than numpy, for one at a time
        first, total_kw = _SWITCH["v_pu"], self._total_kw
        for each in readings:
            row = self._row[each.switch]
            values = each.v_pu, each.p_kw / total_kw, each.q_kvar / total_kw
            for column, value in enumerate(values, first):
                cells[row, column] = value if -LIMIT < value < LIMIT else copysign(LIMIT, value)

    def _mask(self, now: SwitchEffects, pending: Mapping[str, str]) -> Mask:
        belief, mask = self._belief, np.zeros(len(self._row) + 1, np.bool_)
        mask[0] = True
        if belief.cycling:
            return mask
        mask[1:] = now.may_work
        closing = [name for name, op in pending.items() if op == "close"]
        if conducting := [*closing, *dict(belief.intact)]:  # or they may, by the time it arrives
            state = belief.state.difference(conducting)
            then = self._graph.effects(state, belief.faults, belief.stuck)
            mask[1:] &= then.may_work | (now.columns[EFFECTS.index("closed")] > 0)
        for name in pending:
            mask[self._row[name] + 1] = False
        return mask

    def _grid_features(self, unserved: float) -> NDArray[np.float32]:
        belief, now_s = self._belief, self._belief.now_s
        level = steps_between(belief.settings.profile, now_s, now_s)[0]
        due_s = [inf if each.done_s is None else each.done_s for each in belief.repairs.values()]
        values = (
            unserved,
            len(belief.faults),
            level.load * belief.settings.grid.load_scale,
            level.generation,
            (now_s - self._faults_changed_s) / 3600,
            max(min(due_s, default=now_s) - now_s, 0) / DAY_S,
        )
        return np.array([value if value < LIMIT else LIMIT for value in values], np.float32)


def _total_kw(topology: Topology) -> float:
    return sum(topology.demand.kw) or 1.0


def _fixed_features(topology: Topology) -> Arrays:
    """Each array, with the columns that never change filled in."""
    case, demand, total_kw = topology.case, topology.demand, _total_kw(topology)
    generation_kw = dict.fromkeys(topology.bus_index, 0.0)
    for generator in case.generators:
        generation_kw[generator.bus] += generator.p_kw
    branches = []
    for branch in case.branches:
        kv = case.buses[topology.bus_index[branch.to_bus]].kv
        base_ohm = 1000 * kv**2 / total_kw
        rating = 3**0.5 * kv * branch.max_a / total_kw if branch.max_a else LIMIT
        branches.append((branch.r_ohm / base_ohm, branch.x_ohm / base_ohm, rating))
    rows: dict[str, Iterable[tuple[float, ...]]] = {
        "switches": (
            (each.normally_open, each.kind == "manual", each.kind == "fuse", bool(each.device))
            for each in topology.switches.values()
        ),
        "buses": (
            (
                bus.source_pu is not None,
                kw / total_kw,
                pct / 100,
                generation_kw[bus.name] / total_kw,
            )
            for bus, kw, pct in zip(case.buses, demand.kw, demand.weighted_pct, strict=True)
        ),
        "branches": branches,
    }
    arrays = {}
    for key, known in rows.items():
        width = len(FEATURES[key])
        padded = [(*row, *[0] * (width - len(row))) for row in known]
        arrays[key] = np.array(padded, np.float32).reshape(-1, width).clip(-LIMIT, LIMIT)
    return arrays
