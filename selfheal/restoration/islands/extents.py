"""The extents that one unit's island can have, and what each takes from the stores."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from math import fsum, inf
from typing import NamedTuple

from selfheal.grid import NONE, Topology
from selfheal.grid.units import Unit, Units
from selfheal.powerflow.islands.model import Island
from selfheal.powerflow.islands.sharing import BALANCED_KW, EMPTY_KWH, Balance, balance
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.islands.blocks import Blocks, BlockTree

LOAD_MARGIN = 1.25  # load that depends on the voltage may draw less than its nominal power
MOST_UNIT_SETS = 4  # among the extents that are kept of too many


class UnitGroup(NamedTuple):
    """Some units, and what they add up to."""

    units: tuple[Unit, ...]
    following_kw: float  # of those that are not dispatchable, before the profile
    limit_kw: float  # of the others
    unlimited_kw: float  # of those with no limit on their energy
    charging_kw: float
    efficiency: float

    @classmethod
    def of(cls, units: Iterable[Unit]) -> "UnitGroup":
        units = tuple(units)
        own = [unit for unit in units if unit.row.is_dispatchable]
        stores = [unit for unit in own if unit.has_store]
        return cls(
            units,
            fsum(unit.row.p_kw for unit in units if unit not in own),
            fsum(unit.p_max_kw for unit in own),
            fsum(unit.p_max_kw for unit in own if unit not in stores),
            fsum(unit.p_max_kw for unit in stores if unit.is_battery),
            max((unit.efficiency for unit in stores), default=1),
        )

    def most_kw(self, conditions: Conditions) -> float:
        return self.limit_kw + self.following_kw * conditions.generation_scale


@dataclass(eq=False)
class Extent:
    """Connected blocks, with the unit's own among them."""

    tree: BlockTree
    unit: Unit
    group: UnitGroup
    kw: float
    weighted_pct: float
    blocks: Blocks
    move_count: int  # as `moves` has, but a branch that would close a loop counts twice

    @cached_property
    def moves(self) -> frozenset[str]:
        return self.tree.moves(self.blocks)

    @cached_property
    def island(self) -> Island:
        tree = self.tree
        state = tree.problem.state ^ self.moves
        return Island.of(tree.topology, self.unit, tree.buses(self.blocks), state)

    def estimated_drain_kw(self, conditions: Conditions, margin: float = 1) -> float | None:
        """With no losses. None if its units could not carry it."""
        _, following_kw, limit_kw, unlimited_kw, charging_kw, efficiency = self.group
        short_kw = self.kw * conditions.load_scale - following_kw * conditions.generation_scale
        if short_kw > limit_kw * margin:
            return None
        if short_kw < 0:
            return max(short_kw, -charging_kw) * efficiency
        return max(short_kw - unlimited_kw, 0) / efficiency

    def balance(self, conditions: Conditions) -> Balance | None:
        """By the exact power flow, with its stores neither empty nor full. None if it fails."""
        problem = self.tree.problem
        stores = [unit for unit in self.group.units if unit.name in problem.stored_kwh]
        stored_kwh = {
            unit.name: unit.capacity_kwh * min(max(round(share, 2), 0.01), 0.99)
            for unit in stores
            for share in [problem.stored_kwh[unit.name] / unit.capacity_kwh]
        }
        return holds(self.tree, self.island, conditions, stored_kwh)


def holds(
    tree: BlockTree, island: Island, conditions: Conditions, stored_kwh: dict[str, float]
) -> Balance | None:
    """The feasibility check of an island: its balance, if that keeps within every limit."""
    problem = tree.problem
    if problem.intact:
        conditions = replace(conditions, intact=problem.intact)
    if len(stored_kwh) == 1:  # with none to share with, all that counts is empty, full or neither
        ((name, kwh),) = stored_kwh.items()
        full_kwh = tree.topology.derived(Units).by_name[name].capacity_kwh
        if EMPTY_KWH < kwh < full_kwh - EMPTY_KWH:
            stored_kwh = {name: full_kwh / 2}
    checked_balance = tree.topology.derived(_remembered_balances)
    return checked_balance(island, conditions, tuple(stored_kwh.items()), problem.limits)


def _remembered_balances(topology: Topology) -> Callable[..., Balance | None]:
    model = NetworkModel.of(topology)

    @lru_cache(min(topology.cache_size, 4096))
    def checked_balance(
        island: Island,
        conditions: Conditions,
        stored: tuple[tuple[str, float], ...],
        limits: Limits,
    ) -> Balance | None:
        shared = balance(model.islands, island, conditions, dict(stored), {})
        is_within = not shared.is_overloaded and model.bounds(limits).are_met_by(shared.flow)
        return shared if is_within else None

    return checked_balance


def drain_kw(extent: Extent, shared: Balance) -> float:
    stores = (unit for unit in extent.group.units if unit.has_store)
    return fsum(unit.drain_kw(shared.output_kw.get(unit.name, 0)) for unit in stores)


class _Subtree(NamedTuple):
    kw: float
    weighted_pct: float
    blocks: Blocks
    moves: int


class Extents:
    """Those of one unit within a territory, all of which hold the `core`."""

    def __init__(
        self,
        tree: BlockTree,
        unit: Unit,
        territory: Blocks,
        core: Blocks,
        most: int,
        margin: float,
    ) -> None:
        """Their load is at most `margin` times what all the units could carry."""
        self.tree, self.unit, self._most, self._margin = tree, unit, most, margin
        self.root = tree.block_at[unit.bus]
        self.parents = tree.parents(self.root, territory)
        self.is_exhaustive = not tree.is_meshed
        blocks = tree.blocks
        self._with_units = frozenset(n for n in self.parents if blocks[n].units)
        self._group = cache(lambda at: UnitGroup.of(u for n in sorted(at) for u in blocks[n].units))
        self.found = [
            Extent(tree, unit, self._group(each.blocks & self._with_units), *each)
            for each in self._subtrees(core)
        ]

    def include(self, blocks: Blocks) -> None:
        """Adds an extent that thinning may have dropped."""
        if blocks <= self.parents.keys() and all(each.blocks != blocks for each in self.found):
            own = [self.tree.blocks[n] for n in blocks]
            kw, pct = fsum(each.kw for each in own), fsum(each.weighted_pct for each in own)
            group, moves = self._group(blocks & self._with_units), len(self.tree.moves(blocks))
            self.found.append(Extent(self.tree, self.unit, group, kw, pct, blocks, moves))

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
        blocks, scale, built = self.tree.blocks, conditions.load_scale, extent.blocks & live
        if not (new := extent.blocks - live):
            return True
        largest_kw = scale * max(map(cold_kw.__getitem__, new))
        if largest_kw > self.unit.step_kw + BALANCED_KW:
            return False
        is_warm = all(cold_kw[n] == blocks[n].kw for n in new)
        if is_warm and len(extent.group.units) == 1:
            return True  # the order makes no difference, so its power flow alone decides
        if extent.kw * scale + largest_kw <= self.unit.p_max_kw:
            return True
        load_kw, room_kw = fsum(blocks[n].kw for n in built), self._room_kw(built, conditions)
        for number in filter(new.__contains__, self.build_order):
            if cold_kw[number] and (load_kw + cold_kw[number]) * scale > room_kw + BALANCED_KW:
                return False
            load_kw += blocks[number].kw
            if blocks[number].units:
                room_kw = self._room_kw(built := built | {number}, conditions)
        return True

    def _room_kw(self, built: Blocks, conditions: Conditions) -> float:
        group = self._group(built & self._with_units)
        return group.most_kw(conditions) if built else self.unit.p_max_kw

    def _subtrees(self, core: Blocks) -> list[_Subtree]:
        """From the leaves up: each block with any choice of its children's."""
        blocks, whole, most_kw = self.tree.blocks, self._group(self._with_units), inf
        if self._margin < inf:
            whole = whole._replace(following_kw=max(whole.following_kw, 0))
            levels = (period.conditions for period in self.tree.problem.periods)
            most_kw = self._margin * max(whole.most_kw(c) / max(c.load_scale, 1e-9) for c in levels)
        below = {}
        for n in self.parents:
            alone = sum(len(link.to_open) for link in blocks[n].links)
            below[n] = [_Subtree(blocks[n].kw, blocks[n].weighted_pct, frozenset((n,)), alone)]
        for number, parent in reversed(self.parents.items()):
            own = [each for each in below.pop(number) if each.kw <= most_kw]
            if parent == NONE:
                return own
            link = blocks[number].neighbours[parent]
            joining = len(link.to_close) - 2 * len(link.to_open)
            joined = [
                _Subtree(kw + b.kw, pct + b.weighted_pct, held | b.blocks, n + b.moves + joining)
                for kw, pct, held, n in below[parent]
                for b in own
                if kw + b.kw <= most_kw
            ]
            below[parent] = self._thinned(joined if number in core else below[parent] + joined)
        return []

    def _thinned(self, subtrees: list[_Subtree]) -> list[_Subtree]:
        """Of too many, those that serve the most for their load, evenly spread over that."""
        if len(subtrees) <= self._most:
            return subtrees
        self.is_exhaustive = False
        fronts: dict[Blocks, list[_Subtree]] = defaultdict(list)
        for each in sorted(subtrees, key=lambda s: (s.kw, -s.weighted_pct, s.moves)):
            front = fronts[each.blocks & self._with_units]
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
