"""`place` against brute force: by the reliability study, and over the zone model."""

from dataclasses import replace
from functools import cache
from itertools import combinations, product
from random import Random

import pytest

from selfheal import load_case, place
from selfheal.studies.placement.search import ExchangeSearch
from tests.studies.place_grids import INDEX, in_process, manual_grid, studied  # noqa: F401

pytestmark = pytest.mark.usefixtures("in_process")


def up_to(count, names):
    return [each for size in range(count + 1) for each in combinations(sorted(names), size)]


@cache
def brute_force_of_rbts2():
    """The indices of each of the 470 choices of up to three switches, by `reliability`.

    An index is a sum over the faults. No tie joins feeders 1 and 2 to 3 and 4, so each pair is
    studied by itself; a fuse clears each fault on a lateral, so those are studied once.
    """
    case = load_case("rbts2")
    mains = {s.branch for s in case.topology.switches.values() if s.kind != "fuse"}

    def failing(names):
        spared = {"failures_per_year": 0}
        lines = (b if b.name in names else b.model_copy(update=spared) for b in case.branches)
        return replace(case, branches=tuple(lines))

    laterals = studied(failing(set(case.topology.branch_index) - mains), [])
    halves = []
    for feeders in ("12", "34"):
        own = {b.name for b in case.branches if b.name in mains and b.to_bus[0] in feeders}
        switches = [s for s in case.topology.manual_switches if s.partition("@")[0] in own]
        halves.append({each: studied(failing(own), each) for each in up_to(3, switches)})
    return {
        frozenset(a + b): {name: laterals[name] + of_a[name] + of_b[name] for name in INDEX}
        for (a, of_a), (b, of_b) in product(*(half.items() for half in halves))
        if len(a + b) <= 3
    }


def least(indices, objective, budget):
    return min(own[objective] for choice, own in indices.items() if len(choice) <= budget)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "further_runs"), [("saidi", None), ("saidi", 100), ("saifi", 100), ("ens", 100)]
)
def test_rbts2_equals_brute_force_for_budgets_up_to_three(objective, further_runs):
    """By default the timeline tries every choice. With 100 runs, the model has to find the best."""
    indices = brute_force_of_rbts2()
    result = place("rbts2", 3, objective=objective, further_runs=further_runs)
    assert (len(indices), result.search.exhaustive) == (470, further_runs is None)
    for point in result.curve:
        reported = {name: getattr(point, index) for name, index in INDEX.items()}
        assert reported == pytest.approx(indices[frozenset(point.switches)], rel=1e-9)
        assert reported[objective] == pytest.approx(least(indices, objective, point.budget), 1e-9)
    assert reported == studied("rbts2", result.switches)


@pytest.mark.slow
def test_with_weak_ties_a_few_runners_up_find_what_brute_force_finds():
    case = manual_grid(20, 10, ties=2)
    indices = {each: studied(case, each) for each in up_to(2, case.topology.manual_switches)}
    result = place(case, 2, further_runs=3 * len(case.branches))
    assert not result.search.exhaustive
    assert list(result.table.saidi_h) == [least(indices, "saidi", budget) for budget in range(3)]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 8))]
)
def test_exchanges_find_the_best_choice_of_the_model(seed, monkeypatch):
    models, start = [], ExchangeSearch.__init__
    monkeypatch.setattr(
        ExchangeSearch, "__init__", lambda s, model, c: models.append(model) or start(s, model, c)
    )
    case, rng = manual_grid(seed, 17, ties=4), Random(seed)
    place(case, 0)
    costs = {s: rng.choice([1, 1 + seed % 2]) for s in sorted(case.topology.manual_switches)}
    best = []
    for few_choices in (0, 10**6):
        search = ExchangeSearch(models[0], costs)
        search.run(range(6), few_choices)
        assert search.is_exhaustive == bool(few_choices)
        best.append([search.changes[search.best(budget)] for budget in range(6)])
    assert best[0] == pytest.approx(best[1])
    assert best[0][5] < best[0][2] < 0
