"""Which units hold islands, and in which blocks: the front of operations and energy served."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from math import fsum, inf
from time import perf_counter
from typing import TYPE_CHECKING, Literal, NamedTuple

from selfheal.grid import NONE
from selfheal.grid.units import Unit
from selfheal.restoration.islands.blocks import Blocks, BlockTree, block_trees
from selfheal.restoration.islands.problem import IslandProblem
from selfheal.restoration.islands.rationing import Rationing, Shares, by_merit_order
from selfheal.restoration.islands.schedule import Schedule, Scheduler, live_blocks
from selfheal.restoration.pareto import Engine, Solver

if TYPE_CHECKING:
    from selfheal.restoration.engines.misocp.solvers import Deadline

SAME = 1e-6  # schedules that serve this share more are no better


class Budget(NamedTuple):
    extents: int  # of one island
    schedulers: int  # in one tree of blocks, beyond which each split is tried in one place


QUICK, THOROUGH = Budget(20, 8), Budget(300, 200)
MOST_OPTIONS = 3000  # after so many, a front is quick about the rest


class Islands(NamedTuple):
    """Islands side by side."""

    schedules: tuple[Schedule, ...] = ()

    @property
    def served_pct_h(self) -> float:
        return fsum(each.served_pct_h for each in self.schedules)

    @property
    def worth_pct_h(self) -> float:
        return fsum(each.worth_pct_h for each in self.schedules)

    @property
    def moves(self) -> frozenset[str]:
        return frozenset().union(*(each.moves for each in self.schedules))

    @property
    def operations(self) -> int:
        return len(self.moves) + sum(bool(each.extents) for each in self.schedules)


class IslandPlanner:
    """It wants only the `best` islands, or the whole `front`, of one outage."""

    def __init__(
        self,
        wanted: Literal["best", "front"],
        engine: Engine = "search",
        solver: Solver = "scip",
        time_limit_s: float = inf,
    ) -> None:
        self._wanted, self._engine, self._solver = wanted, engine, solver
        self._time_limit_s = time_limit_s
        self._deadline: Deadline | None = None
        self._budget = THOROUGH if wanted == "front" else QUICK
        self._of_tree: dict[object, list[Islands]] = {}
        self._options = 0  # that it has looked at
        self.is_exact = True  # whether nothing that it has planned so far could be bettered
        self.used_solver, self.import_s = False, 0.0

    def plan(self, problem: IslandProblem) -> list[Islands]:
        """Rising in operations and in what they serve, so the last is the best."""
        front = [Islands()]
        for tree in block_trees(problem):
            front = self._side_by_side(front, self.plan_tree(tree))
        return front

    def plan_tree(self, tree: BlockTree) -> list[Islands]:
        """Different plans for the ties often leave the same blocks out."""
        key = tuple((*block.buses, *block.links) for block in tree.blocks)
        if key not in self._of_tree:
            self._known: dict[Blocks, list[Islands]] = {}
            self._schedulers = 0
            # There is no plan while two units seem to hold one block: a report is on its way.
            found = self._within(tree, frozenset(range(len(tree.blocks))))
            self._of_tree[key] = found or [Islands()]
        return self._of_tree[key]

    def _within(self, tree: BlockTree, territory: Blocks) -> list[Islands]:
        if territory not in self._known:
            whole_pct_h = tree.problem.load_hours * fsum(
                tree.blocks[n].weighted_pct for n in territory
            )
            found: list[Islands] = []
            for each in self._arrangements(tree, territory):
                found.append(each)
                if self._wanted != "front" and each.served_pct_h >= whole_pct_h * (1 - SAME):
                    break
            self._known[territory] = self._front(found)
        return self._known[territory]

    def _arrangements(self, tree: BlockTree, territory: Blocks) -> Iterator[Islands]:
        """One island that the other units follow, or the territory split between two of them."""
        problem = tree.problem
        units = [unit for unit in problem.units if tree.block_at.get(unit.bus) in territory]
        units.sort(key=lambda unit: (unit.name not in problem.forming, -unit.p_max_kw))
        holding = [unit for unit in units if unit.name in problem.forming]
        if not holding:
            yield Islands()
        for unit in (holding or units) if len(holding) < 2 else ():
            if unit is units[0] or self._schedulers < self._budget.schedulers:
                for core in _cores(tree, unit, territory):
                    yield from (
                        Islands((each,)) for each in self._one_island(tree, unit, territory, core)
                    )
            else:
                self.is_exact = False
        apart = [u for u in units if tree.block_at[u.bus] != tree.block_at[units[0].bus]]
        self.is_exact &= len(apart) < 2 or self._budget is THOROUGH
        for other in apart if self._budget is THOROUGH else apart[:1]:
            for near, far in self._splits(tree, territory, units[0], other):
                yield from self._side_by_side(self._within(tree, near), self._within(tree, far))

    def _splits(
        self, tree: BlockTree, territory: Blocks, unit: Unit, other: Unit
    ) -> Iterator[tuple[Blocks, Blocks]]:
        """At each link between the two, from the middle of the path outwards."""
        parents = tree.parents(tree.block_at[unit.bus], territory)
        path = _path_to_root(parents, tree.block_at[other.bus])[:-1]
        # A running island is not handed over to another unit, which would interrupt it.
        own, others = live_blocks(tree, unit), live_blocks(tree, other)
        path = [n for n in path if n not in own and parents[n] not in others]
        for i, block in enumerate(sorted(path, key=lambda n: abs(path.index(n) - len(path) // 2))):
            if i and self._schedulers >= self._budget.schedulers:
                self.is_exact = False
                return
            far = frozenset(tree.parents(block, territory - {parents[block]}))
            yield territory - far, far

    def _one_island(
        self, tree: BlockTree, unit: Unit, territory: Blocks, core: Blocks
    ) -> Iterator[Schedule]:
        if not tree.problem.once_started(unit).periods:
            return
        self._schedulers += 1
        is_front = self._wanted == "front"
        if self._options > MOST_OPTIONS:
            self._budget = QUICK
        is_thorough = self._budget is THOROUGH
        scheduler = Scheduler(tree, unit, territory, core, self._budget.extents, is_thorough)
        self._options += len(scheduler.extents.found) * len(tree.problem.periods)
        self.is_exact &= is_thorough and scheduler.is_exact
        by_solver = self._engine == "misocp"
        moves = [extent.moves for extent in scheduler.extents.found if is_front or by_solver]
        best = scheduler.best(partial(self._by_solver, moves, inf) if by_solver else by_merit_order)
        yield best
        if not is_front:
            return
        fewer = [n for n, own in enumerate(moves) if len(own) < len(best.moves)]
        if not by_solver:
            yield from (scheduler.best(by_merit_order, (n,)) for n in fewer)
            if len(fewer) < 2 or (len(tree.problem.periods) == 1 and not scheduler.has_store):
                return  # no mix of extents does better than one
            if self._engine == "search" or not is_thorough:
                self.is_exact = False
                return
        while fewer and best.moves:
            best = scheduler.best(partial(self._by_solver, moves, len(best.moves) - 1))
            yield best

    def _by_solver(
        self, moves: Sequence[frozenset[str]], most_moves: float, rationing: Rationing
    ) -> Shares:
        started_s = perf_counter()
        from selfheal.restoration.engines.misocp import prepare
        from selfheal.restoration.engines.misocp.solvers import Deadline
        from selfheal.restoration.islands.formulation import by_solver

        prepare(self._solver)
        self.import_s += perf_counter() - started_s
        self._deadline = self._deadline or Deadline(self._time_limit_s)
        self.used_solver = True
        shares, is_proven = by_solver(rationing, moves, most_moves, self._solver, self._deadline)
        self.is_exact &= is_proven
        return shares if is_proven or most_moves < inf else by_merit_order(rationing)

    def _side_by_side(self, a: list[Islands], b: list[Islands]) -> list[Islands]:
        return self._front(Islands(x.schedules + y.schedules) for x, y in product(a, b))

    def _front(self, found: Iterable[Islands]) -> list[Islands]:
        front: list[Islands] = []
        for each in sorted(found, key=lambda each: (each.operations, -each.worth_pct_h)):
            if not front or each.worth_pct_h > front[-1].worth_pct_h * (1 + SAME):
                front.append(each)
        return front if self._wanted == "front" else front[-1:]


def _cores(tree: BlockTree, unit: Unit, territory: Blocks) -> list[Blocks]:
    """What an island always holds: its unit's block, or the paths to every store besides."""
    root = tree.block_at[unit.bus]
    parents, stores = tree.parents(root, territory), tree.problem.stored_kwh
    with_store = (n for n in parents if any(u.name in stores for u in tree.blocks[n].units))
    pooled = frozenset([root]).union(*(_path_to_root(parents, n) for n in with_store))
    return list(dict.fromkeys((frozenset([root]), pooled)))


def _path_to_root(parents: dict[int, int], block: int) -> list[int]:
    path = [block]
    while parents[path[-1]] != NONE:
        path.append(parents[path[-1]])
    return path
