"""Rations one store over the periods: which extent an island has in each, and for how long."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple, TypeAlias

OFF = -1  # the extent of an island that is not there
LEAST_SHARE = 1e-9


class Option(NamedTuple):
    """An extent, held for a whole period."""

    extent: int
    value: float  # the weighted energy that it serves
    drain_kwh: float  # below zero if it charges the store


Shares: TypeAlias = list[dict[int, float]]
"""By period: the share of it for which each extent is held."""


@dataclass(frozen=True)
class Rationing:
    options: Sequence[Sequence[Option]]  # by period; to be off is always one
    stored_kwh: float
    capacities_kwh: Sequence[float]  # at the end of each period


def by_merit_order(problem: Rationing) -> Shares:
    """The exact optimum, with no solver. Each kWh goes where it serves the most weighted load.

    A period's options have a concave envelope of value against energy. From the last period back,
    its segments are merged with those of the future, as far as the store can carry energy there.
    """
    envelopes = [_envelope(options) for options in problem.options]
    merged: list[list[tuple[float, float, int]]] = []  # the slope, the energy and the period
    future: list[tuple[float, float, int]] = []
    for t, envelope in reversed(list(enumerate(envelopes))):
        own = [(_slope(a, b), b.drain_kwh - a.drain_kwh, t) for a, b in pairwise(envelope)]
        merged.append(sorted(future + own, key=itemgetter(0), reverse=True))
        future = _stretch(merged[-1], -envelope[0].drain_kwh, problem.capacities_kwh[t - 1])
    shares, stored_kwh = [], problem.stored_kwh
    for t, (envelope, segments) in enumerate(zip(envelopes, reversed(merged), strict=True)):
        least_kwh = envelope[0].drain_kwh
        afforded = _stretch(segments, 0, stored_kwh - least_kwh)
        drain_kwh = least_kwh + sum(kwh for _, kwh, period in afforded if period == t)
        shares.append(_mix(envelope, drain_kwh))
        stored_kwh = min(max(stored_kwh - drain_kwh, 0), problem.capacities_kwh[t])
    return shares


def _slope(a: Option, b: Option) -> float:
    return (b.value - a.value) / (b.drain_kwh - a.drain_kwh)


def _envelope(options: Sequence[Option]) -> list[Option]:
    """Rising in energy and in value, with falling slopes."""
    found: list[Option] = []
    for each in sorted((Option(OFF, 0, 0), *options), key=lambda o: (o.drain_kwh, -o.value)):
        if not found or each.value > found[-1].value:
            while len(found) > 1 and _slope(found[-2], found[-1]) <= _slope(found[-1], each):
                found.pop()
            found.append(each)
    return found


def _stretch(
    segments: list[tuple[float, float, int]], skip_kwh: float, length_kwh: float
) -> list[tuple[float, float, int]]:
    found = []
    for slope, kwh, period in segments:
        kept_kwh = min(kwh - max(skip_kwh, 0), length_kwh)
        skip_kwh -= kwh
        if kept_kwh > 0:
            found.append((slope, kept_kwh, period))
            length_kwh -= kept_kwh
    return found


def _mix(envelope: list[Option], drain_kwh: float) -> dict[int, float]:
    for a, b in pairwise(envelope):
        share = (drain_kwh - a.drain_kwh) / (b.drain_kwh - a.drain_kwh)
        if share < 1 - LEAST_SHARE:
            return {a.extent: 1 - share, b.extent: share} if share > LEAST_SHARE else {a.extent: 1}
    return {envelope[-1].extent: 1}
