"""The steps from an island as it is to the extent that its schedule wants."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from selfheal.grid import State
from selfheal.powerflow.islands.model import Island
from selfheal.restoration.islands.blocks import Blocks
from selfheal.restoration.islands.schedule import Scheduler
from selfheal.restoration.switching_sequence import Step

IslandCheck: TypeAlias = Callable[[Island, frozenset[int]], bool]
"""Whether an island holds as things are now, if these of its buses have just been picked up."""


class Builder:
    """It sheds first, then picks up in steps. What does not hold yet is left for later."""

    def __init__(self, scheduler: Scheduler, state: State, holds: IslandCheck) -> None:
        self._tree, self._extents, self._holds = scheduler.tree, scheduler.extents, holds
        self._unit, self.state, self.live = scheduler.extents.unit, state, scheduler.live

    def steps(self, target: Blocks) -> Iterator[Step]:
        kept = self.live & target
        while kept and not self._is_safe(kept, frozenset()):
            kept -= {self._first_to_shed(kept)}
        if self.live and not kept:
            self.live = kept
            yield Step(
                stop=self._unit.name,
                reason="its island would not hold" if target else "it has no energy to spare",
            )
            return
        yield from self._shed(kept)
        while chunk := self._next_pick_up(target):
            is_start = not self.live
            yield from self._pick_up(chunk)
            if is_start:  # the rest must wait until it runs
                return

    def _is_safe(self, blocks: Blocks, new: Blocks) -> bool:
        tree = self._tree
        island = Island.of(tree.topology, self._unit, tree.buses(blocks), tree.state_of(blocks))
        return self._holds(island, frozenset(tree.buses(new)))

    def _first_to_shed(self, blocks: Blocks) -> int:
        """No block of the island is fed through it."""
        return [n for n in self._extents.build_order if n in blocks][-1]

    def _shed(self, kept: Blocks) -> Iterator[Step]:
        """Load goes before the units that helped to carry it."""
        tree, dropped = self._tree, self.live - kept
        heads = [
            (n, link)
            for k in sorted(kept)
            for n, link in tree.blocks[k].neighbours.items()
            if n in dropped
        ]
        for has_units in (False, True):
            names = [
                name
                for head, link in heads
                if has_units == any(tree.blocks[n].units for n in tree.parents(head, dropped))
                for name in link.to_open
            ]
            yield from self._move(Step(open=tuple(names), reason="to shed load from an island"))
        self.live = kept

    def _next_pick_up(self, target: Blocks) -> Blocks:
        """As much as can be picked up by one closing, or by the start."""
        parents = self._extents.parents
        waiting = [n for n in self._extents.build_order if n in target and n not in self.live]
        for head in waiting:
            if parents[head] not in self.live and head != self._extents.root:
                continue
            joined = {head: None}
            for n in waiting:
                if parents[n] in joined and not self._to_close(n):
                    joined[n] = None
            if self._is_safe(self.live.union(joined), frozenset(joined)):
                return frozenset(joined)
            chunk: Blocks = frozenset()
            for n in joined:
                more = chunk | {n}
                if (n == head or parents[n] in chunk) and self._is_safe(self.live | more, more):
                    chunk = more
            if chunk:
                return chunk
        return frozenset()

    def _to_close(self, block: int) -> list[str]:
        link = self._tree.blocks[block].neighbours[self._extents.parents[block]]
        return [name for name in self._tree.topology.switches_of(link.branch) if name in self.state]

    def _pick_up(self, chunk: Blocks) -> Iterator[Step]:
        blocks = self.live | chunk
        yield from self._move(Step(open=tuple(sorted(self._boundary_openings(blocks)))))
        head = next(n for n in chunk if self._extents.parents[n] not in chunk)
        if head == self._extents.root:
            yield Step(start=self._unit.name)
        else:
            yield from self._move(Step(close=tuple(self._to_close(head))))
        self.live = blocks

    def _boundary_openings(self, blocks: Blocks) -> Iterator[str]:
        """The openings that leave these blocks by themselves, as a tree."""
        tree = self._tree
        for block in map(tree.blocks.__getitem__, blocks):
            inner = {link.branch for n, link in block.neighbours.items() if n in blocks}
            for link in block.links:
                if link.branch not in inner:
                    yield from (name for name in link.to_open if name not in self.state)

    def _move(self, step: Step) -> Iterator[Step]:
        if step.open or step.close:
            self.state = step.applied_to(self.state)
            yield step
