from collections import Counter
from itertools import combinations
from statistics import fmean

import pytest
from scipy import stats

from selfheal import load_case
from selfheal.campaign.design import Sampling
from selfheal.campaign.places import best_weight, usual_bus_share
from selfheal.campaign.reliability.rates import YEAR_S, failure_rates, sample_years
from selfheal.campaign.stress.sampling import Sampler
from tests.grids import small_case

PLAIN = Sampling(
    runs=1,
    faults=(1, 1),
    every=None,
    weight="uniform",
    bus_share=0,
    window_s=0,
    storm_hops=None,
    temporary_share=0,
)


def draws(case, count, seed=0, **changes):
    sampler = Sampler(case, PLAIN.model_copy(update=changes), seed)
    return [sampler.draw(run).faults for run in range(count)]


def assert_in_proportion(names, weights):
    counts, total = Counter(names), sum(weights.values())
    assert set(counts) == set(weights)
    expected = [counts.total() * weight / total for weight in weights.values()]
    assert stats.chisquare([counts[name] for name in weights], expected).pvalue > 0.01


def test_a_run_depends_only_on_the_seed_and_its_number():
    case, sampling = load_case("ieee33"), PLAIN.model_copy(update={"faults": (1, 3)})
    forwards = [Sampler(case, sampling, 7).draw(run) for run in range(20)]
    longer = Sampler(case, sampling.model_copy(update={"runs": 999}), 7)
    assert [longer.draw(run) for run in reversed(range(20))] == forwards[::-1]
    assert not {Sampler(case, sampling, 8).draw(run) for run in range(20)} & set(forwards)


def test_length_weighs_and_a_blank_counts_as_the_mean():
    lengths = {"S-A": 1, "A-B": 5, "B-C": None, "C-D": 0}
    tie = {"D-S": {"length_km": 9, "normally_open": True}}
    case = small_case({name: {"length_km": km} for name, km in lengths.items()} | tie)
    assert best_weight(case) == "length"
    faults = [fault for (fault,) in draws(case, 3000, weight="length", bus_share=0.2)]
    expected = {"S-A": 1, "A-B": 5, "B-C": 2} | dict.fromkeys("ABCD", 0.5)
    assert_in_proportion((fault.element.name for fault in faults), expected)


def test_rates_weigh_buses_against_branches():
    lines = {"S-A": {"failures_per_year": 0.1, "length_km": 9}, "A-B": {"failures_per_year": 0.3}}
    case = small_case(lines, buses={"B": {"failures_per_year": 0.2}})
    assert best_weight(case) == "rate"
    found = draws(case, 3000, weight="rate", bus_share=usual_bus_share(case, "rate"))
    assert_in_proportion((fault.element.name for (fault,) in found), {"S-A": 1, "A-B": 3, "B": 2})


def test_the_faults_of_a_run_are_distinct_and_inside_the_window():
    found = draws(load_case("ieee33"), 600, faults=(1, 3), window_s=60, temporary_share=0.25)
    assert_in_proportion(map(len, found), {1: 1, 2: 1, 3: 1})
    assert_in_proportion((f.clears_after_trips for run in found for f in run), {1: 1, None: 3})
    assert all(len({fault.element for fault in run}) == len(run) for run in found)
    assert {run[0].at_s for run in found} == {1}
    later_s = [fault.at_s for run in found for fault in run[1:]]
    assert stats.kstest(later_s, stats.uniform(1, 60).cdf).pvalue > 0.01


def test_a_storm_clusters():
    line = small_case({f"{i}-{i + 1}": {} for i in range(100)})

    def apart(**storm):
        pairs = draws(line, 500, faults=(2, 2), **storm)
        return fmean(
            abs(int(a.branch.split("-")[0]) - int(b.branch.split("-")[0])) for a, b in pairs
        )

    assert apart() == pytest.approx(101 / 3, rel=0.1)
    assert apart(storm_hops=2) == pytest.approx(2.54, rel=0.1)  # 1 / (1 - exp(-1/2))


def test_every_pair_comes_once():
    case = load_case("ieee33")
    places = [fault.element for (fault,) in draws(case, 64, every="single", bus_share=0.1)]
    assert Counter(place.kind for place in set(places)) == {"branch": 32, "bus": 32}
    pairs = draws(case, 64 * 63 // 2, every="pair", bus_share=0.1)
    assert sorted((a.element, b.element) for a, b in pairs) == sorted(combinations(places, 2))


def two_lines(rate):
    lines = {"S-A": {"failures_per_year": rate}, "A-B": {"failures_per_year": 2 * rate}}
    return failure_rates(small_case(lines), 0)


def test_the_faults_of_a_year_are_poisson():
    years = list(sample_years(two_lines(0.5), 4000, seed=1))
    counts = [min(len(year.faults), 5) for year in years] + [0] * (4000 - len(years))
    poisson = stats.poisson(1.5)
    assert_in_proportion(counts, {k: poisson.pmf(k) for k in range(5)} | {5: poisson.sf(4)})
    faults = [fault for year in years for fault in year.faults]
    assert_in_proportion((fault.branch for fault in faults), {"S-A": 1, "A-B": 2})
    assert stats.kstest([fault.at_s / YEAR_S for fault in faults], "uniform").pvalue > 0.01


def test_idle_years_cost_nothing_and_more_years_begin_with_the_same():
    years = list(sample_years(two_lines(1e-10), 10**12, seed=1))
    assert 240 < len(years) < 360
    fewer = list(sample_years(two_lines(1e-10), 10**11, seed=1))
    assert fewer == [year for year in years if year.number < 10**11]
