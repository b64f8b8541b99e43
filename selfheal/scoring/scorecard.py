"""A controller's checks and score, as they are printed and saved."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from math import fsum, sqrt
from statistics import fmean

from selfheal.campaign.run_table import FailureKind
from selfheal.campaign.statistics import Distribution, Estimate, FrozenModel, Interval
from selfheal.formats import FORMAT

NOTHING_KWH = 1e-6


class CheckVerdict(FrozenModel):
    name: str
    passed: bool
    lesson: str
    expected: str
    happened: str | None = None  # this and the next only if it has failed
    t_s: float | None = None
    command: str  # that runs it again


class ScoredRun(FrozenModel):
    """The three energies are weighted by priority."""

    family: str
    name: str
    faults: tuple[str, ...]
    not_supplied_kwh: float | None  # as far as it got; None if its process was lost
    baseline_kwh: float  # with no self-healing
    bound_kwh: float
    operations: int | None = None
    restoration_s: float | None = None  # the longest of its incidents'
    failure: FailureKind | None = None
    cause: str | None = None
    command: str | None = None  # that runs it again, if it has failed and is in a file

    @property
    def earned_kwh(self) -> float:
        """A run that has failed earns nothing, and still answers for any harm."""
        saved_kwh = (
            0 if self.not_supplied_kwh is None else self.baseline_kwh - self.not_supplied_kwh
        )
        return min(saved_kwh, 0) if self.failure else saved_kwh

    @property
    def possible_kwh(self) -> float:
        return self.baseline_kwh - self.bound_kwh


class FamilyScore(FrozenModel):
    score: float | None  # None if no controller could do better than no self-healing
    ci95: Interval = (None, None)
    standard_error: float | None = None
    runs: int
    failed: int
    failures: dict[str, int]  # by kind
    operations: Estimate  # of the runs that did not fail, as is the next
    restoration_s: Distribution
    baseline_kwh: float  # these three are means over all runs
    earned_kwh: float
    bound_kwh: float


class SuiteLabel(FrozenModel):
    name: str
    version: int | None
    digest: str


class Scorecard(FrozenModel):
    format: int = FORMAT
    controller: str
    suite: SuiteLabel
    passed: bool
    score: float | None
    ci95: Interval
    checks: tuple[CheckVerdict, ...]
    parts: dict[str, FamilyScore]
    runs: tuple[ScoredRun, ...]
    warnings: tuple[str, ...] = ()
    wall_s: float


def family_scores(runs: Sequence[ScoredRun], sampled: bool) -> dict[str, FamilyScore]:
    by_family = defaultdict(list)
    for run in runs:
        by_family[run.family].append(run)
    return {name: _family_score(own, sampled) for name, own in by_family.items()}


def _family_score(runs: Sequence[ScoredRun], sampled: bool) -> FamilyScore:
    """The ratio of two means, whose error is that of its residuals (the delta method)."""
    earned, possible = fmean(r.earned_kwh for r in runs), fmean(r.possible_kwh for r in runs)
    score, sound = Estimate(), [run for run in runs if not run.failure]
    if possible > NOTHING_KWH:
        ratio = earned / possible
        squares = fsum(((r.earned_kwh - ratio * r.possible_kwh) / possible) ** 2 for r in runs)
        score = Estimate.of_mean(100 * ratio, 100**2 * squares, len(runs) if sampled else 1)
    times_s = [run.restoration_s for run in sound if run.restoration_s is not None]
    return FamilyScore(
        score=score.mean,
        ci95=_at_most_100(score.ci95),
        standard_error=score.standard_error,
        runs=len(runs),
        failed=len(runs) - len(sound),
        failures=dict(Counter(str(run.failure) for run in runs if run.failure).most_common()),
        operations=Estimate.of([run.operations or 0 for run in sound], sampled=sampled, least=0),
        restoration_s=Distribution.of(times_s, sampled=sampled).covering(len(times_s), len(runs)),
        baseline_kwh=fmean(run.baseline_kwh for run in runs),
        earned_kwh=earned,
        bound_kwh=fmean(run.bound_kwh for run in runs),
    )


def overall(parts: dict[str, FamilyScore]) -> tuple[float | None, Interval]:
    """The families count alike, and are drawn apart, so their half-widths add in squares."""
    scored = [(each.score, each.ci95[0]) for each in parts.values() if each.score is not None]
    if not scored:
        return None, (None, None)
    mean = fmean(score for score, _ in scored)
    halves = [score - low for score, low in scored if low is not None]
    if len(halves) < len(scored):
        return mean, (None, None)
    half = sqrt(fsum(each**2 for each in halves)) / len(scored)
    return mean, _at_most_100((mean - half, mean + half))


def _at_most_100(ends: Interval) -> Interval:
    return ends[0], None if ends[1] is None else min(ends[1], 100)
