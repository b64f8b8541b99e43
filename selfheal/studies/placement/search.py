"""Searches the zone model for the best choices within each budget.

Few choices are all tried. Otherwise a greedy choice is improved by exchanges. A tie pays only
with a switch that isolates the fault, so the two also move in and out together.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from heapq import nsmallest
from itertools import islice
from math import fsum
from typing import TypeAlias

from selfheal.studies.placement.model import ZoneModel

Choice: TypeAlias = frozenset[str]
"""The manual switches that become remote."""

NOTHING: Choice = frozenset()
FEW_CHOICES = 10_000  # up to so many, all are tried
PARTNERS = 4  # for each tie and side, the switches that it is paired with
RESTARTS = 4  # from the best exchanges of a tie, though they do not pay at once
TOLERANCE = 1e-12  # of the index
COST_TOLERANCE = 1e-9  # as a share: 0.1 + 0.2 is within a budget of 0.3


def is_within(cost: float, budget: float) -> bool:
    return cost <= budget * (1 + COST_TOLERANCE)


class ExchangeSearch:
    def __init__(self, model: ZoneModel, costs: Mapping[str, float]) -> None:
        self._model, self._costs = model, costs
        self._singles = [frozenset([name]) for name in costs]
        self._ties = list(dict.fromkeys(t.switches.intersection(costs) for t in model.tree.ties))
        self._pairs: list[Choice] = []
        self.is_exhaustive = False
        self.changes: dict[Choice, float] = {NOTHING: 0.0}  # of the index, by each choice tried

    def cost(self, choice: Choice) -> float:
        return fsum(map(self._costs.__getitem__, choice))

    def run(self, budgets: Sequence[float], few_choices: int = FEW_CHOICES) -> None:
        """Fills `changes`. The budgets rise."""
        every = list(islice(self._every(budgets[-1]), few_choices + 1))
        self.is_exhaustive = len(every) <= few_choices
        if self.is_exhaustive:
            self.changes = {each: self._model.change(NOTHING, each) for each in every}
            return
        self._pairs = list(dict.fromkeys(pair for tie in self._ties for pair in self._paired(tie)))
        for budget in budgets:
            self._improve(self._filled(self.best(budget), budget), budget)
        # What a larger budget has found may hold a better choice for a smaller one.
        for budget, larger in zip(budgets[-2:0:-1], budgets[:0:-1], strict=False):
            self._descend(self._trimmed(self.best(larger), NOTHING, budget), budget)

    def ranked(self) -> list[Choice]:
        """All that were tried, best first."""
        return sorted(self.changes, key=self._rank)

    def best(self, budget: float) -> Choice:
        return next(self.within(self.ranked(), budget))

    def within(self, choices: Iterable[Choice], budget: float) -> Iterator[Choice]:
        return (each for each in choices if is_within(self.cost(each), budget))

    def _rank(self, choice: Choice) -> tuple[float, int]:
        return round(self.changes[choice] / TOLERANCE), len(choice)

    def _every(self, budget: float) -> Iterator[Choice]:
        names, found = list(self._costs), [(NOTHING, 0)]
        yield NOTHING
        for choice, first in found:
            for after, name in enumerate(names[first:], start=first + 1):
                if is_within(self.cost(choice) + self._costs[name], budget):
                    found.append((choice | {name}, after))
                    yield found[-1][0]

    def _paired(self, tie: Choice) -> Iterator[Choice]:
        """A tie by itself, and with each of the switches that gain most beside it."""
        if tie:
            yield tie
        for area in self._model.areas:
            if tie & area.switches:
                pairs = (tie | {name} for name in sorted(area.switches - tie))
                yield from nsmallest(PARTNERS, pairs, key=lambda p: self._change_a_cost(tie, p))

    def _improve(self, choice: Choice, budget: float) -> None:
        """Descends, and again from the best exchanges of a tie, for as long as that pays."""
        best = self._descend(choice, budget)
        while True:
            starts = [self._filled(best - tie, budget, tie) for tie in self._ties if tie & best]
            for tie in self._ties:
                own = (pair for pair in self._pairs if tie <= pair and not tie <= best)
                starts += nsmallest(1, self._brought_in(best, own, budget), key=self._rank)
            starts = nsmallest(RESTARTS, dict.fromkeys(starts), key=self._rank)
            found = min((best, *(self._descend(each, budget) for each in starts)), key=self._rank)
            if found == best:
                return
            best = found

    def _descend(self, choice: Choice, budget: float) -> Choice:
        """Makes the best exchange until none pays: one switch out, or a switch or a pair in."""
        while True:
            tried = [choice, self._filled(choice, budget)]
            tried += (self._filled(choice - {name}, budget, {name}) for name in sorted(choice))
            tried += self._brought_in(choice, self._pairs, budget)
            if len(set(self._costs.values())) > 1:  # one switch may take the place of several
                tried += self._brought_in(choice, self._singles, budget)
            if (best := min(tried, key=self._rank)) == choice:
                return choice
            choice = best

    def _brought_in(self, choice: Choice, each: Iterable[Choice], budget: float) -> list[Choice]:
        affordable = self.within(each, budget)
        return [self._trimmed(choice | new, new, budget) for new in affordable if new - choice]

    def _filled(self, choice: Choice, budget: float, barred: Iterable[str] = ()) -> Choice:
        """Adds the switch or pair that gains most for its cost, while one fits and gains."""
        allowed = [new for new in (*self._singles, *self._pairs) if new.isdisjoint(barred)]
        while True:
            value, left = self._noted(choice), budget * (1 + COST_TOLERANCE) - self.cost(choice)
            best, best_change = choice, -TOLERANCE
            for new in allowed:
                if 0 < (cost := self.cost(new - choice)) <= left:
                    more = choice | new
                    change = self._model.change(choice, more)
                    self.changes.setdefault(more, value + change)
                    if change / cost < best_change and change < -TOLERANCE:
                        best, best_change = more, change / cost
            if best == choice:
                return choice
            choice = best

    def _trimmed(self, choice: Choice, kept: Choice, budget: float) -> Choice:
        """Takes out the switch that loses least for its cost, until the rest fits."""
        while not is_within(self.cost(choice), budget):
            fewer = [(self._change_a_cost(choice, choice - {n}), n) for n in choice - kept]
            choice -= {min(fewer)[1]}
        self._noted(choice)
        return choice

    def _change_a_cost(self, before: Choice, after: Choice) -> float:
        return self._model.change(before, after) / self.cost(before ^ after)

    def _noted(self, choice: Choice) -> float:
        if choice not in self.changes:
            self.changes[choice] = self._model.change(NOTHING, choice)
        return self.changes[choice]
