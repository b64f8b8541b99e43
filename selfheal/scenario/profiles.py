"""How load changes with time. The plant follows these models; the controller forecasts."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import floor
from operator import attrgetter

from selfheal.scenario.settings import ColdLoadSettings, ProfileStep

NOMINAL = ProfileStep(at_s=0)
_HALF_TICK_S = 5e-7  # the clock rounds to microseconds


def steps_between(profile: Sequence[ProfileStep], from_s: float, to_s: float) -> list[ProfileStep]:
    """The step in force at `from_s`, then those that begin up to `to_s`."""
    first, last = _steps_begun(profile, from_s), _steps_begun(profile, to_s)
    return [profile[first - 1] if first else NOMINAL, *profile[first:last]]


def spans_between(
    profile: Sequence[ProfileStep], from_s: float, to_s: float
) -> list[tuple[ProfileStep, float, float]]:
    """Each of `steps_between`, with the start and the end of its part of that time."""
    steps = steps_between(profile, from_s, to_s)
    times_s = pairwise((from_s, *(step.at_s for step in steps[1:]), to_s))
    return [(step, *span_s) for step, span_s in zip(steps, times_s, strict=True)]


def next_step_s(profile: Sequence[ProfileStep], now_s: float) -> float | None:
    begun = _steps_begun(profile, now_s)
    return profile[begun].at_s if begun < len(profile) else None


def _steps_begun(profile: Sequence[ProfileStep], t_s: float) -> int:
    return bisect_right(profile, t_s + _HALF_TICK_S, key=attrgetter("at_s"))


@dataclass(frozen=True)
class ColdLoad:
    """Each bus's excess load: it builds up in an outage, and decays in equal steps after it."""

    settings: ColdLoadSettings
    # By bus: since when, and the excess then.
    _interrupted: dict[str, tuple[float, float]] = field(default_factory=dict)
    _decaying: dict[str, tuple[float, float]] = field(default_factory=dict)

    def after(self, t_s: float, lost: Iterable[str], restored: Iterable[str]) -> "ColdLoad":
        if self.settings.factor == 1:
            return self
        unfed, decaying = dict(self._interrupted), dict(self._decaying)
        for bus in lost:
            unfed[bus] = (t_s, self._remaining(bus, t_s))
            decaying.pop(bus, None)
        for bus in restored:
            if unfed.pop(bus, None) and (excess := self._built_up(bus, t_s)):
                decaying[bus] = (t_s, excess)
        return ColdLoad(self.settings, unfed, decaying)

    def at(self, is_chosen: Callable[[str], bool]) -> "ColdLoad":
        """That of some buses alone."""
        kept = (
            {bus: each for bus, each in buses.items() if is_chosen(bus)}
            for buses in (self._interrupted, self._decaying)
        )
        return ColdLoad(self.settings, *kept)

    def factors(self, now_s: float, pickup_s: float | None = None) -> tuple[tuple[str, float], ...]:
        """The factors on live buses now, and on the others if they come back at `pickup_s`."""
        excess = {bus: self._remaining(bus, now_s) for bus in self._decaying}
        if pickup_s is not None:
            excess |= {bus: self._built_up(bus, pickup_s) for bus in self._interrupted}
        return tuple(sorted((bus, 1 + extra) for bus, extra in excess.items() if extra))

    def next_change_s(self, now_s: float) -> float | None:
        return min(
            (
                since_s + (taken + 1) * self._step_s
                for since_s, _ in self._decaying.values()
                if (taken := self._steps_taken(since_s, now_s)) < self.settings.steps
            ),
            default=None,
        )

    @property
    def _step_s(self) -> float:
        return self.settings.decay_s / self.settings.steps

    def _steps_taken(self, since_s: float, now_s: float) -> int:
        return floor((now_s - since_s + 2 * _HALF_TICK_S) / self._step_s)

    def _remaining(self, bus: str, now_s: float) -> float:
        since_s, excess = self._decaying.get(bus, (now_s, 0.0))
        return excess * max(0.0, 1 - self._steps_taken(since_s, now_s) / self.settings.steps)

    def _built_up(self, bus: str, now_s: float) -> float:
        since_s, excess = self._interrupted[bus]
        settings = self.settings
        share = (now_s - since_s - settings.after_s) / (settings.full_after_s - settings.after_s)
        return min(settings.factor - 1, excess + (settings.factor - 1) * max(share, 0.0))
