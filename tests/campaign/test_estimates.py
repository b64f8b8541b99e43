import numpy as np
import pytest
from scipy import stats

from selfheal.campaign.reliability.indices import RunningSums
from selfheal.campaign.statistics import Distribution, Estimate, quantile_interval, share_interval


@pytest.mark.parametrize(
    ("count", "ranks"), [(5, (None, None)), (6, (1, 6)), (20, (6, 15)), (100, (40, 61))]
)
def test_the_interval_of_a_median_has_the_ranks_of_the_sign_test(count, ranks):
    assert quantile_interval(range(1, count + 1), 0.5) == ranks


@pytest.mark.parametrize(("quantile", "needed"), [(0.95, 72), (0.99, 368)])
def test_a_high_percentile_is_open_ended_until_there_are_enough_runs(quantile, needed):
    assert quantile ** (needed - 1) > 0.025 > quantile**needed
    assert quantile_interval(range(needed - 1), quantile)[1] is None
    assert quantile_interval(range(needed), quantile)[1] == needed - 1


def test_intervals_cover_the_percentile_of_a_skewed_distribution():
    samples = np.sort(np.random.default_rng(1).lognormal(0, 2, (2000, 200)))
    true = stats.lognorm(2).ppf(0.95)
    ends = (quantile_interval(sample, 0.95) for sample in samples)
    assert 0.95 <= np.mean([low <= true <= high for low, high in ends]) <= 0.985


@pytest.mark.parametrize(("hits", "count"), [(0, 200), (3, 50), (7, 7)])
def test_the_interval_of_a_share_is_the_exact_one(hits, count):
    expected = stats.binomtest(hits, count).proportion_ci(method="exact")
    assert share_interval(hits, count) == pytest.approx(tuple(expected))


def test_the_interval_of_a_mean_is_students():
    values = [3, -1, 4, 1, -5, 9]
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert Estimate.of(values, sampled=True).ci95 == pytest.approx(tuple(expected))
    assert Estimate.of([3], sampled=True) == Estimate(mean=3)


def test_no_values_give_no_figures():
    empty = Distribution.of([], sampled=True)
    assert (empty.n, empty.p50, empty.max, empty.average.mean) == (0, None, None, None)


def accumulated(years):
    sums = RunningSums(1)
    for figures in years[years.any(axis=1)]:
        sums.add([0], figures[None], 1)
    return sums.indices(0, len(years))


def random_years(rng, count):
    """Half an interruption a year, of three hours on average."""
    interruptions = rng.poisson(0.5, count)
    hours = rng.gamma(4 * interruptions, 0.75)
    return np.column_stack([interruptions, hours, 0 * hours, hours, 0 * hours, 0 * hours])


def test_idle_years_count_though_they_are_never_added():
    years = random_years(np.random.default_rng(2), 300)
    indices = accumulated(years)
    low, high = stats.ttest_1samp(years[:, 1], 0).confidence_interval()
    assert indices.saidi_h.ci95 == pytest.approx((low, high))
    assert indices.asai.ci95 == pytest.approx((1 - high / 8760, 1 - low / 8760), abs=1e-12)


def test_the_interval_of_caidi_covers_the_true_ratio():
    rng = np.random.default_rng(3)
    ends = (accumulated(random_years(rng, 200)).caidi_h.ci95 for _ in range(300))
    assert 0.91 <= np.mean([low <= 3 <= high for low, high in ends]) <= 0.98
