"""Saves the failed and the worst runs as scenarios that `selfheal run` simulates again."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, zip_longest
from operator import attrgetter
from pathlib import Path

from selfheal.campaign.design import Design
from selfheal.campaign.execution.pool import Pool
from selfheal.campaign.execution.trial import Execution, Job, Outcome, Trial
from selfheal.campaign.folder import CASE, FAILED, WORST
from selfheal.campaign.stress.summary import SavedRun
from selfheal.control.hosting.discovery import is_default, is_external
from selfheal.folders import drafted
from selfheal.grid import write_case
from selfheal.scenario import Fault, Settings, save_scenario
from selfheal.shell import command_line

log = logging.getLogger(__name__)

MOST_FAILED = 100
MOST_SHRUNK = {"hung": 1, "died": 3, "not_settled": 10}  # of the kinds for which a try is slow
MOST_TRIES = 300
FEW_FAULTS = 5  # up to this many, every smaller set is tried

RANDOM_FAILURES = ("switching.failure", "scada.loss", "scada.jitter_s", "scada.indicator_miss")
_NAMED_FAILURES = ("switching.stuck", "scada.blind_indicators", "scada.outages")


@dataclass(frozen=True)
class ScenarioExporter:
    folder: Path
    design: Design
    job: Job
    pool: Pool
    noun: str  # what a trial is called

    def save_failed(self, failures: Sequence[tuple[Trial, Outcome]]) -> Iterator[SavedRun]:
        """Takes each variant's kinds of failure in turn, so that a rare one is not crowded out."""
        alike = defaultdict(list)
        for trial, outcome in failures:
            alike[trial.variant, outcome.failure].append((trial, outcome))
        chosen = list(filter(None, chain(*zip_longest(*alike.values()))))[:MOST_FAILED]
        if chosen:
            log.info("shrinking and saving %d failed %ss", len(chosen), self.noun)
        seen: Counter[str | None] = Counter()
        for trial, outcome in chosen:
            seen[outcome.failure] += 1
            trial = trial._replace(settings=self.job.variants[trial.variant].settings)
            smaller = trial
            if seen[outcome.failure] <= MOST_SHRUNK.get(outcome.failure or "", MOST_FAILED):
                smaller, outcome = shrink(trial, outcome, self.pool)
            note = "" if smaller == trial else " (shrunk)"
            yield self.save(smaller, f"{outcome.failure}{note}: {outcome.cause}", failed=True)

    def save(self, trial: Trial, why: str, *, failed: bool) -> SavedRun:
        variant = self.design.variants[trial.variant]
        name = f"{self.noun}-{trial.number:05}"
        name += f"-variant-{trial.variant}" if trial.variant else ""
        file = f"{FAILED if failed else WORST}/{name}.yaml"
        options = run_options(variant.controller, self.job.execution)
        path = self.folder / file
        path.parent.mkdir(exist_ok=True)
        comments = [
            f"{self.noun.capitalize()} {trial.number} of a campaign with seed {self.design.seed} "
            f"({variant.name}): {why}",
            f"selfheal run {name}.yaml {options}".rstrip(),
        ]
        heading = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in comments)
        scenario = replace(self.job.scenario(trial), name=name)
        if trial.case and not (path.parent / CASE).exists():  # the grid with manual switches only
            write_case(scenario.case, path.parent / CASE)
        with drafted(path) as draft:
            save_scenario(scenario, draft, case=CASE if trial.case else f"../{CASE}")
            draft.write_bytes(heading.encode() + draft.read_bytes())
        return SavedRun(
            run=trial.number,
            variant=variant.name,
            why=why,
            failed=failed,
            file=file,
            options=options,
        )


def run_options(controller: str, execution: Execution, changes: Sequence[str] = ()) -> str:
    """`SavedRun.options`. As it is saved, this is the one place outside cli/ that has flags."""
    words = [] if is_default(controller) else ["--controller", controller]
    if is_external(controller):
        words += ["--broker", execution.broker, "--channel", execution.channel]
    return command_line([*words, *(word for change in changes for word in ("--set", change))])


def shrink(trial: Trial, outcome: Outcome, pool: Pool) -> tuple[Trial, Outcome]:
    """Removes faults and failure modes while the trial fails alike, for up to MOST_TRIES runs."""
    tried: set[Trial] = set()
    while True:
        for simpler in _simpler(trial, outcome):
            if simpler in tried or len(tried) >= MOST_TRIES:
                continue
            tried.add(simpler)
            [(_, again)] = pool([simpler])
            if again.failure == outcome.failure:
                trial, outcome = simpler, again
                break
        else:
            return trial, outcome


def _simpler(trial: Trial, outcome: Outcome) -> Iterator[Trial]:
    assert trial.settings is not None
    for settings in _fewer_failure_modes(trial.settings, outcome.stuck):
        yield trial._replace(settings=settings)
    for faults in _fewer_faults(trial.faults):
        yield trial._replace(faults=faults)


def _fewer_faults(faults: tuple[Fault, ...]) -> Iterator[tuple[Fault, ...]]:
    count = len(faults)
    if count <= FEW_FAULTS:
        for size in range(1, count):
            yield from combinations(faults, size)
    else:
        yield from (faults[: count // 2], faults[count // 2 :])
        yield from (faults[:i] + faults[i + 1 :] for i in range(count))


def _fewer_failure_modes(settings: Settings, stuck: tuple[str, ...]) -> Iterator[Settings]:
    for key in RANDOM_FAILURES:
        if attrgetter(key)(settings):
            yield _changed(settings, key, 0.0)
    if settings.switching.failure and stuck:
        # Named, the switches stay stuck whatever else is taken away.
        named = tuple(dict.fromkeys(settings.switching.stuck + stuck))
        yield _changed(_changed(settings, "switching.failure", 0.0), "switching.stuck", named)
    for key in _NAMED_FAILURES:
        items = attrgetter(key)(settings)
        yield from (_changed(settings, key, items[:i] + items[i + 1 :]) for i in range(len(items)))


def _changed(settings: Settings, key: str, value: object) -> Settings:
    section, name = key.split(".")
    changed = getattr(settings, section).model_copy(update={name: value})
    return settings.model_copy(update={section: changed})
