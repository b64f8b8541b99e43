"""Which further choices to simulate, once the zone model's best for each budget is known.

The model errs alike for choices that share switches. So its errors so far are fitted by kernel
ridge regression, with k(a, b) = n + n^2 for choices with n switches in common: a term for each
switch and for each pair. The next to be simulated are the best by the corrected model.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, islice

import numpy as np

from selfheal.powerflow.results import Floats
from selfheal.studies.placement.search import Choice, ExchangeSearch

MOST_A_BUDGET = 3000  # runners-up
MOST_FITTED = 500  # errors
RIDGE = 0.1


class RunnersUp:
    def __init__(self, search: ExchangeSearch, budgets: Sequence[float]) -> None:
        self._changes, ranked = search.changes, search.ranked()
        self._by_budget = [list(islice(search.within(ranked, b), MOST_A_BUDGET)) for b in budgets]
        # Every other turn is the whole budget's, and the smaller ones share the rest.
        last = len(budgets) - 1
        self._turns = cycle([turn for i in range(last, 0, -1) for turn in (last, i - 1)] or [0])

    @property
    def firsts(self) -> list[Choice]:
        """The model's best for each budget."""
        return [choices[0] for choices in self._by_budget]

    def after(self, simulated: Mapping[Choice, float | None]) -> Iterator[Choice]:
        """All others, the most promising first. `simulated` has each change of the index."""
        errors = {c: own - self._changes[c] for c, own in simulated.items() if own is not None}
        fit, given = ErrorFit(dict(islice(errors.items(), MOST_FITTED))), set(simulated)
        waiting = {}
        for i, choices in enumerate(self._by_budget):
            expected = fit.errors(choices) + [self._changes[choice] for choice in choices]
            waiting[i] = map(choices.__getitem__, np.argsort(expected, kind="stable").tolist())
        while waiting:
            if (turn := next(self._turns)) in waiting:
                if (choice := next((c for c in waiting[turn] if c not in given), None)) is None:
                    del waiting[turn]
                else:
                    given.add(choice)
                    yield choice


class ErrorFit:
    def __init__(self, errors: Mapping[Choice, float]) -> None:
        self._columns = {name: i for i, name in enumerate(sorted(set().union(*errors)))}
        self._known = self._rows(list(errors))
        kernel = self._kernel(self._known) + RIDGE * np.eye(len(errors))
        self._weights = np.linalg.solve(kernel, list(errors.values()))

    def errors(self, choices: Sequence[Choice]) -> Floats:
        return self._kernel(self._rows(choices)) @ self._weights

    def _rows(self, choices: Sequence[Choice]) -> Floats:
        rows = np.zeros((len(choices), len(self._columns)))
        for row, choice in zip(rows, choices, strict=True):
            row[[self._columns[name] for name in choice if name in self._columns]] = 1
        return rows

    def _kernel(self, rows: Floats) -> Floats:
        shared = rows @ self._known.T
        return shared + shared**2
