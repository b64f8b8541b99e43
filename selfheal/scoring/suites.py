"""The runs that a score is made of: bundled and versioned, for one grid, or from a folder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import NamedTuple

from selfheal import bundled
from selfheal.campaign.fault_shares import read_shares
from selfheal.campaign.places import weigh_places
from selfheal.campaign.stress.sampling import Sampler, choose_sampling
from selfheal.campaign.variants import DEFAULT_SETTINGS, case_digest, digest
from selfheal.errors import InputError, did_you_mean
from selfheal.grid import Case, load_case
from selfheal.scenario import Overrides, Scenario, load_scenario, make_settings, resolve_names

VERSION = 1  # of the bundled suites. Any change to their runs or their cases must raise it.
LENGTHS = {"quick": 0.1, "standard": 1, "long": 10}
# No controller is charged for its plans, so none can gain by what it says that they took.
SETTINGS = DEFAULT_SETTINGS | {"controller.compute_s": 0, "controller.trust_compute_s": False}
FULL_LENGTH_BUSES = 100  # a larger grid gets fewer runs
FEWEST_RUNS = 4
HOUR_S = 3600


class Family(NamedTuple):
    name: str
    case: str
    runs: int
    faults: tuple[int, int]
    window_s: float = 0
    settings: tuple[tuple[str, object], ...] = ()


_BAD_SCADA = (
    ("scada.location", "indicators"),
    ("scada.indicator_miss", 0.05),
    ("scada.loss", 0.1),
    ("scada.jitter_s", 2),
    ("switching.failure", 0.05),
)
FOR_ANY_GRID = (
    Family("single", "ieee33", 100, (1, 1)),
    Family("several", "ieee33", 100, (2, 4), 600),
    Family("bad_scada", "ieee33", 100, (1, 2), 600, _BAD_SCADA),
    Family(
        "storms", "ieee33", 40, (6, 10), 3 * HOUR_S, (("crews.count", 3), ("cold_load.factor", 1.3))
    ),
)
FAMILIES = (
    *FOR_ANY_GRID[:3],
    Family("manual", "rbts2", 100, (1, 2), 600),
    FOR_ANY_GRID[3],
    Family("three_phase", "town22", 100, (1, 2), 600),
    Family("islands", "microgrid", 100, (1, 2), 600),
)


class SuiteRun(NamedTuple):
    family: str
    scenario: Scenario
    source: str | None = None  # the bundled case's name, or the scenario's file


@dataclass(frozen=True)
class Suite:
    name: str
    version: int | None  # None unless it is bundled and unchanged
    entries: tuple[SuiteRun, ...]
    is_from_files: bool = False

    @property
    def digest(self) -> str:
        """Scores compare only where this is the same. A setting counts if it is not the default."""
        cases = {id(each.scenario.case): each.scenario.case for each in self.entries}
        digests = {key: case_digest(case) for key, case in cases.items()}
        runs = (
            (
                each.family,
                digests[id(each.scenario.case)],
                [fault.model_dump(exclude_defaults=True) for fault in each.scenario.faults],
                each.scenario.settings.model_dump(mode="json", exclude_defaults=True),
                each.scenario.seed,
            )
            for each in self.entries
        )
        return digest(repr(list(runs)))


def load_suite(suite: str | Path, case: Case | None, overrides: Overrides) -> Suite:
    if suite in LENGTHS:
        name = str(suite)
        if case is None:
            entries = tuple(_bundled(LENGTHS[name], overrides))
            return Suite(name, None if overrides else VERSION, entries)
        length = LENGTHS[name] * min(FULL_LENGTH_BUSES / len(case.buses), 1)
        drawn = (_drawn(each, case, length, overrides, None) for each in FOR_ANY_GRID)
        return Suite(f"{name} on {case.name}", None, tuple(e for own in drawn for e in own))
    folder = Path(suite)
    if not folder.is_dir():
        hint = did_you_mean(str(suite), LENGTHS) or f" ({', '.join(LENGTHS)})"
        raise InputError(f"`suite`: '{suite}' is no folder, nor a bundled suite{hint}")
    if case is not None:
        raise InputError("`case`: the scenarios in a folder name their own, so leave it out")
    return Suite(folder.resolve().name, None, tuple(_from_files(folder, overrides)), True)


def _bundled(length: float, overrides: Overrides) -> Iterator[SuiteRun]:
    cases = {
        name: load_case(bundled.catalogue("cases")[name])
        for name in {each.case for each in FAMILIES}
    }
    for family in FAMILIES:
        yield from _drawn(family, cases[family.case], length, overrides, family.case)


def _drawn(
    family: Family, case: Case, length: float, overrides: Overrides, source: str | None
) -> Iterator[SuiteRun]:
    """Run i of a family is the same in each length of the suite."""
    defaults = SETTINGS | {"crews.count": family.faults[1]} | dict(family.settings)
    settings = resolve_names(make_settings(overrides, defaults, case), case)
    runs, shares = max(ceil(family.runs * length), FEWEST_RUNS), read_shares(None, case)
    spread = {"window_s": family.window_s, "storm_hops": None, "temporary_share": 0}
    sampling = choose_sampling(case, runs, (1, 1), None, None, None, fault_shares=shares, **spread)
    places = len(weigh_places(case, sampling.weight, sampling.bus_share))
    faults = (min(family.faults[0], places), min(family.faults[1], places))
    seed = 1000 * VERSION + [each.name for each in FAMILIES].index(family.name)
    sampler = Sampler(case, sampling.model_copy(update={"faults": faults}), seed)
    for run in range(runs):
        faults_drawn, own_seed = sampler.draw(run)
        scenario = Scenario(case, faults_drawn, settings, own_seed, f"{family.name}-{run}")
        yield SuiteRun(family.name, scenario, source)


def _from_files(folder: Path, overrides: Overrides) -> Iterator[SuiteRun]:
    """Each subfolder is a family, and so are the files beside them."""
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in (".yaml", ".yml") and path.is_file()
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not paths:
        raise InputError(f"`suite`: {folder} holds no scenario, which is a .yaml file")
    problems: list[str] = []
    cases: list[Case] = []
    for path in paths:
        with InputError.collected(problems):
            scenario = load_scenario(load_scenario(path, SETTINGS), overrides)
            if scenario.case not in cases:
                cases.append(scenario.case)
            *parents, _ = path.relative_to(folder).parts
            scenario = replace(scenario, case=cases[cases.index(scenario.case)])
            yield SuiteRun(parents[0] if parents else "scenarios", scenario, str(path))
    if problems:
        raise InputError(*problems)
