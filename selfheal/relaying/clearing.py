"""A permanent fault's trips up to a lockout, by the timeline's rules, with no clock to run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

from selfheal.relaying.curves import Relays
from selfheal.relaying.paths import operating_times

MOST_SHOTS = 200  # reclosers that reset in each other's dead times would never end


class Opening(NamedTuple):
    device: str
    at_s: float  # from the start of the fault
    clearing_s: float  # from the start of this shot
    lockout: bool


def trips_to_lockout(
    relays: Relays, devices: Sequence[str], measured: Mapping[str, Sequence[float]]
) -> list[list[Opening]]:
    """The trips of each shot, the earliest first. `devices` are those of the fault's one path.

    If the last shot has no lockout, the fault stays. A fuse counts as open from its first pole on.
    """
    shots: list[list[Opening]] = []
    taken, closed_s, now_s = Counter[str](), dict[str, float](), 0.0
    while len(shots) < MOST_SHOTS:
        for name, since_s in closed_s.items():
            if now_s - since_s >= relays[name].reset_s:
                taken[name] = 0
        timeouts_s = operating_times(relays, devices, taken.__getitem__, measured.__getitem__)
        opens_s = {
            name: seconds + relays[name].response(taken[name], measured[name]).interrupting_s
            for name, seconds in timeouts_s.items()
        }
        # A breaker whose relay has timed out opens, even if another device is quicker.
        stops_s = round(min(opens_s.values(), default=inf), 6)
        tripping = [name for name, seconds in timeouts_s.items() if round(seconds, 6) <= stops_s]
        if not tripping:
            break
        shot = []
        for name in sorted(tripping, key=opens_s.__getitem__):
            taken[name] += 1
            at_s = now_s + opens_s[name]
            shot.append(Opening(name, at_s, opens_s[name], taken[name] >= relays[name].shots))
            closed_s[name] = at_s + relays[name].dead_time_s(taken[name])
        shots.append(shot)
        if any(each.lockout for each in shot):
            break
        now_s = max(closed_s.values())
    return shots


def lockouts(shots: Sequence[Sequence[Opening]]) -> list[Opening]:
    """The earliest first. With none, no device clears the fault."""
    return [each for shot in shots[-1:] for each in shot if each.lockout]
