"""Shrinks a failed trial to the fewest faults and failures with which it still fails that way."""

from collections.abc import Callable, Iterator
from itertools import combinations

from selfheal.campaign.stage import Outcome, Trial
from selfheal.scenario import Fault, Settings

MOST_TRIES = 300
FEW_FAULTS = 5  # up to this many, every smaller set is tried

_CHANCES = (
    ("switching", "failure"),
    ("scada", "loss"),
    ("scada", "jitter_s"),
    ("scada", "indicator_miss"),
)
_LISTS = (("switching", "stuck"), ("scada", "blind_indicators"), ("scada", "outages"))


def shrink(
    trial: Trial, outcome: Outcome, play: Callable[[Trial], Outcome]
) -> tuple[Trial, Outcome]:
    """The trial must have its settings. It ends when nothing more can go, or after MOST_TRIES."""
    tried: set[Trial] = set()
    while True:
        for simpler in _simpler(trial, outcome):
            if simpler in tried or len(tried) >= MOST_TRIES:
                continue
            tried.add(simpler)
            if (again := play(simpler)).failure == outcome.failure:
                trial, outcome = simpler, again
                break
        else:
            return trial, outcome


def _simpler(trial: Trial, outcome: Outcome) -> Iterator[Trial]:
    assert trial.settings is not None
    for settings in _calmer(trial.settings, outcome.stuck):
        yield trial._replace(settings=settings)
    for faults in _fewer(trial.faults):
        yield trial._replace(faults=faults)


def _fewer(faults: tuple[Fault, ...]) -> Iterator[tuple[Fault, ...]]:
    count = len(faults)
    if count <= FEW_FAULTS:
        for size in range(1, count):
            yield from combinations(faults, size)
    else:
        yield from (faults[: count // 2], faults[count // 2 :])
        yield from (faults[:i] + faults[i + 1 :] for i in range(count))


def _calmer(settings: Settings, stuck: tuple[str, ...]) -> Iterator[Settings]:
    for section, key in _CHANCES:
        if getattr(getattr(settings, section), key):
            yield _changed(settings, section, **{key: 0.0})
    if settings.switching.failure and stuck:
        # Named, the switches stay stuck whatever else is taken away.
        named = tuple(dict.fromkeys(settings.switching.stuck + stuck))
        yield _changed(settings, "switching", failure=0.0, stuck=named)
    for section, key in _LISTS:
        items = getattr(getattr(settings, section), key)
        for i in range(len(items)):
            yield _changed(settings, section, **{key: items[:i] + items[i + 1 :]})


def _changed(settings: Settings, section: str, **values: object) -> Settings:
    changed = getattr(settings, section).model_copy(update=values)
    return settings.model_copy(update={section: changed})
