"""Estimates and their 95 % intervals. docs/campaigns.md says what each assumes."""

from collections.abc import Sequence
from math import sqrt
from typing import Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.special import bdtr, betaincinv, stdtrit

TAIL = 0.025
PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}

Interval: TypeAlias = tuple[float | None, float | None]
"""An end is None where the samples are too few to bound it."""


def is_blank(value: object) -> bool:
    """For a field that is left out of the JSON of a campaign which has no use for it."""
    return not value


class FrozenModel(BaseModel):
    model_config = ConfigDict(frozen=True)


class Estimate(FrozenModel):
    mean: float | None = None
    ci95: Interval = (None, None)
    standard_error: float | None = None

    def columns(self) -> dict[str, float | None]:
        return {"mean": self.mean, "low": self.ci95[0], "high": self.ci95[1]}

    @classmethod
    def exactly(cls, value: float) -> Self:
        return cls(mean=value, ci95=(value, value), standard_error=0)

    @classmethod
    def of_mean(cls, mean: float, squares: float, count: int, least: float = -np.inf) -> Self:
        """Student's interval. `squares` is the sum of the squared deviations from the mean."""
        if count < 2:
            return cls(mean=mean)
        error = sqrt(max(squares, 0) / (count - 1) / count)
        half = float(stdtrit(count - 1, 1 - TAIL)) * error
        return cls(mean=mean, ci95=(max(mean - half, least), mean + half), standard_error=error)

    @classmethod
    def of(cls, values: Sequence[float], *, sampled: bool, least: float = -np.inf) -> Self:
        if not values:
            return cls()
        mean = float(np.mean(values))
        if not sampled:
            return cls.exactly(mean)
        return cls.of_mean(mean, float(np.var(values)) * len(values), len(values), least)


class Distribution(FrozenModel):
    """Of the `n` runs, or incidents, that have a value. With none, every figure is None."""

    n: int = 0
    share: float | None = None  # of all the runs, failed ones too, that these come from: 0 to 1
    p50: float | None = None
    p95: float | None = None
    p99: float | None = None
    max: float | None = None
    ci95: dict[str, Interval] = {}  # by percentile; empty where every case was simulated
    average: Estimate = Estimate()

    @classmethod
    def of(cls, values: Sequence[float], *, sampled: bool) -> Self:
        if not values:
            return cls()
        ordered = sorted(values)
        points = {name: round(float(np.quantile(ordered, q)), 9) for name, q in PERCENTILES.items()}
        bounded = PERCENTILES if sampled else {}
        return cls(
            n=len(ordered),
            p50=points["p50"],
            p95=points["p95"],
            p99=points["p99"],
            max=ordered[-1],
            ci95={name: quantile_interval(ordered, q) for name, q in bounded.items()},
            average=Estimate.of(ordered, sampled=sampled, least=0),
        )

    def covering(self, runs: int, of_runs: int) -> Self:
        return self.model_copy(update={"share": runs / of_runs if of_runs else None})


def quantile_interval(ordered: Sequence[float], quantile: float) -> Interval:
    """Two order statistics that hold the true quantile between them, whatever the distribution.

    The number of samples below that quantile is binomial.
    """
    count = len(ordered)
    at_most = bdtr(np.arange(count), count, quantile)
    low = int(np.searchsorted(at_most, TAIL, side="right")) - 1
    high = int(np.searchsorted(at_most, 1 - TAIL))
    return ordered[low] if low >= 0 else None, ordered[high] if high < count else None


def share_interval(hits: int, count: int) -> Interval:
    """Clopper and Pearson's, which still says something when there is no hit."""
    low = float(betaincinv(hits, count - hits + 1, TAIL)) if hits else 0.0
    high = float(betaincinv(hits + 1, count - hits, 1 - TAIL)) if hits < count else 1.0
    return low, high
