"""The extents that one unit's island can have, and what each takes from the stores."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import fsum, inf
from typing import NamedTuple

from selfheal.grid import NONE
from selfheal.grid.units import Unit
from selfheal.powerflow.islands.model import Island
from selfheal.powerflow.islands.sharing import BALANCED_KW, Balance, balance
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.islands.blocks import Blocks, BlockTree

LEEWAY = 1.25  # load that depends on the voltage may draw less than its nominal power
MOST_UNIT_SETS = 4  # among the extents that are kept of too many


@dataclass(eq=False)
class Extent:
    """Blocks that hang together, with the unit's own among them."""

    tree: BlockTree
    unit: Unit
    blocks: Blocks
    kw: float
    weighted_pct: float

    @cached_property
    def moves(self) -> frozenset[str]:
        return self.tree.moves(self.blocks)

    @cached_property
    def island(self) -> Island:
        tree = self.tree
        state = tree.problem.state ^ self.moves
        return Island.of(tree.topology, self.unit, tree.buses(self.blocks), state)

    @cached_property
    def units(self) -> list[Unit]:
        return [unit for block in sorted(self.blocks) for unit in self.tree.blocks[block].units]

    def estimated_drain_kw(self, conditions: Conditions, leeway: float = 1) -> float | None:
        """With no losses. None if its units could not carry it."""
        short_kw = (
            self.kw * conditions.load_scale - self._following_kw * conditions.generation_scale
        )
        limit_kw, unlimited_kw, charging_kw, efficiency = self._ratings
        if short_kw > limit_kw * leeway:
            return None
        if short_kw < 0:
            return max(short_kw, -charging_kw) * efficiency
        return max(short_kw - unlimited_kw, 0) / efficiency

    def balance(self, conditions: Conditions) -> Balance | None:
        """By the exact power flow, with its stores neither empty nor full. None if it fails."""
        problem = self.tree.problem
        stores = [unit for unit in self.units if unit.name in problem.stored_kwh]
        stored_kwh = {unit.name: unit.capacity_kwh / 2 for unit in stores}
        if len(stores) > 1:  # whose shares go by what they hold
            stored_kwh = {
                u.name: min(
                    max(problem.stored_kwh[u.name], u.capacity_kwh / 100), u.capacity_kwh * 0.99
                )
                for u in stores
            }
        return holds(self.tree, self.island, conditions, stored_kwh)

    @cached_property
    def _following_kw(self) -> float:
        return fsum(unit.row.p_kw for unit in self.units if not unit.row.is_dispatchable)

    @cached_property
    def _ratings(self) -> tuple[float, float, float, float]:
        own = [unit for unit in self.units if unit.row.is_dispatchable]
        stores = [unit for unit in own if unit.capacity_kwh < inf]
        return (
            fsum(unit.p_max_kw for unit in own),
            fsum(unit.p_max_kw for unit in own if unit not in stores),
            fsum(unit.p_max_kw for unit in stores if unit.is_battery),
            max((unit.efficiency for unit in stores), default=1),
        )


def holds(
    tree: BlockTree, island: Island, conditions: Conditions, stored_kwh: dict[str, float]
) -> Balance | None:
    """The one judge of an island: its balance, if that keeps within every limit."""
    problem, model = tree.problem, NetworkModel.of(tree.topology)
    if problem.intact:
        conditions = replace(conditions, intact=problem.intact)
    shared = balance(model.islands, island, conditions, stored_kwh, {})
    if shared.is_overloaded or not model.bounds(problem.limits).are_met_by(shared.flow):
        return None
    return shared


def drain_kw(extent: Extent, shared: Balance) -> float:
    stores = (unit for unit in extent.units if unit.capacity_kwh < inf)
    return fsum(unit.drain_kw(shared.output_kw.get(unit.name, 0)) for unit in stores)


class _Subtree(NamedTuple):
    kw: float
    weighted_pct: float
    blocks: Blocks


class Extents:
    """Those of one unit within a territory, all of which hold the `core`."""

    def __init__(
        self,
        tree: BlockTree,
        unit: Unit,
        territory: Blocks,
        core: Blocks,
        most: int,
        fitting: bool = True,
    ) -> None:
        """Unless it wants only those `fitting` the units' ratings, their load is no bound."""
        self.tree, self.unit, self._most, self._fitting = tree, unit, most, fitting
        self.root = tree.block_at[unit.bus]
        self.parents = tree.parents(self.root, territory)
        self.is_exhaustive = not tree.is_meshed
        self.found = [
            Extent(tree, unit, each.blocks, each.kw, each.weighted_pct)
            for each in self._subtrees(core)
        ]

    @cached_property
    def build_order(self) -> list[int]:
        """Each block after the one that feeds it: first the ways to other units, then by worth."""
        blocks, worth = self.tree.blocks, dict[int, tuple[bool, float]]()
        for number in reversed(self.parents):
            block = blocks[number]
            own = bool(block.units), block.weighted_pct / (block.kw or 1)
            worth[number] = max(worth.get(number, own), own)
            parent = self.parents[number]
            worth[parent] = max(worth.get(parent, worth[number]), worth[number])
        return sorted(self.parents, key=worth.__getitem__, reverse=True)

    def can_be_built(
        self, extent: Extent, conditions: Conditions, cold_kw: list[float], live: Blocks
    ) -> bool:
        """Block by block, with the earlier ones warm and their DER back, and with no losses."""
        scale, room_kw = conditions.load_scale, self.unit.p_max_kw + BALANCED_KW
        for number in sorted(
            filter(extent.blocks.__contains__, self.build_order), key=lambda n: n not in live
        ):
            block = self.tree.blocks[number]
            is_too_much = cold_kw[number] * scale > min(room_kw, self.unit.step_kw + BALANCED_KW)
            if number not in live and cold_kw[number] and is_too_much:
                return False
            room_kw += fsum(self._follower_kw(block.units, conditions)) - block.kw * scale
        return True

    def _follower_kw(self, units: list[Unit], conditions: Conditions) -> Iterator[float]:
        for unit in units:
            if not unit.row.is_dispatchable:
                yield unit.row.p_kw * conditions.generation_scale
            elif unit is not self.unit:
                yield unit.p_max_kw

    def _subtrees(self, core: Blocks) -> list[_Subtree]:
        """From the leaves up: each block with any choice of its children's."""
        blocks, periods = self.tree.blocks, self.tree.problem.periods
        units = [unit for number in self.parents for unit in blocks[number].units]
        most_kw = LEEWAY * max(
            (self.unit.p_max_kw + fsum(max(kw, 0) for kw in self._follower_kw(units, p.conditions)))
            / max(p.conditions.load_scale, 1e-9)
            for p in periods
        )
        most_kw = most_kw if self._fitting else inf
        below = {
            n: [_Subtree(blocks[n].kw, blocks[n].weighted_pct, frozenset((n,)))]
            for n in self.parents
        }
        for number, parent in reversed(self.parents.items()):
            own = [each for each in below.pop(number) if each.kw <= most_kw]
            if parent == NONE:
                return own
            joined = [
                _Subtree(a.kw + b.kw, a.weighted_pct + b.weighted_pct, a.blocks | b.blocks)
                for a in below[parent]
                for b in own
                if a.kw + b.kw <= most_kw
            ]
            below[parent] = self._thinned(joined if number in core else below[parent] + joined)
        return []

    def _thinned(self, subtrees: list[_Subtree]) -> list[_Subtree]:
        """Of too many, those that serve the most for their load, evenly spread over that."""
        if len(subtrees) <= self._most:
            return subtrees
        self.is_exhaustive = False
        with_units = {n for n in self.parents if self.tree.blocks[n].units}
        fronts: dict[Blocks, list[_Subtree]] = defaultdict(list)
        for each in sorted(subtrees, key=lambda s: (s.kw, -s.weighted_pct, -len(s.blocks))):
            front = fronts[each.blocks & with_units]
            if not front or each.weighted_pct > front[-1].weighted_pct:
                front.append(each)
        kept = sorted(fronts, key=len)
        kept = kept if len(kept) <= MOST_UNIT_SETS else [kept[0], *kept[1 - MOST_UNIT_SETS :]]
        return [each for key in kept for each in _spread(fronts[key], self._most // len(kept))]


def _spread(front: list[_Subtree], count: int) -> list[_Subtree]:
    """Drops, one at a time, the one whose loss leaves the least area under the front uncovered."""
    front = front.copy()
    while len(front) > max(count, 2):
        areas = [
            (after.kw - each.kw) * (each.weighted_pct - before.weighted_pct)
            for before, each, after in zip(front, front[1:], front[2:], strict=False)
        ]
        del front[1 + areas.index(min(areas))]
    return front
