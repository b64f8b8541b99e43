"""The scenario of each episode: faults drawn as `stress` draws them, or the user's own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from selfheal.api.arguments import check_runnable
from selfheal.api.normal_state import warn_of_normal_state
from selfheal.campaign.fault_shares import read_shares
from selfheal.campaign.stress.sampling import FAULTS, Sampler, choose_sampling, fault_counts
from selfheal.campaign.variants import DEFAULT_SETTINGS
from selfheal.caveats import gathered
from selfheal.errors import InputError
from selfheal.grid import Case, CaseSource, load_case
from selfheal.scenario import Overrides, Scenario, load_scenario, make_settings, resolve_names

ScenarioChoice: TypeAlias = Scenario | str | Path | Mapping[str, Any] | Sequence[Mapping[str, Any]]
FaultsChoice: TypeAlias = int | tuple[int, int] | ScenarioChoice | None

CASE = "ieee33"
LONGEST_WINDOW_S = 1e9


class EpisodeSource:
    def __init__(
        self,
        case: CaseSource | None,
        faults: FaultsChoice,
        overrides: Overrides,
        window_s: float,
        temporary_share: float,
    ) -> None:
        self._overrides, self._sampler = overrides, None
        drawing = {"window_s": window_s, "temporary_share": temporary_share}
        for (name, value), most in zip(drawing.items(), (LONGEST_WINDOW_S, 1), strict=True):
            if not (isinstance(value, Real) and 0 <= float(value) <= most):
                raise InputError(f"`{name}`: it must be from 0 to {most:g}, not {value!r}")
        with gathered():
            if _is_scenario(faults):
                if given := [f"`{name}`" for name, value in drawing.items() if value]:
                    raise InputError(f"`faults`: a scenario lists them, so leave out {given[0]}")
                self._base = self._load(faults, None if case is None else load_case(case), "faults")
            else:
                counts = fault_counts(FAULTS if faults is None else faults)
                grid = load_case(CASE if case is None else case)
                settings = resolve_names(make_settings(overrides, DEFAULT_SETTINGS, grid), grid)
                self._base = Scenario(grid, (), settings)
                check_runnable(self._base, None)
                others = drawing | {"storm_hops": None, "fault_shares": read_shares(None, grid)}
                sampling = choose_sampling(grid, None, counts, None, None, None, **others)
                self._sampler = Sampler(grid, sampling, seed=0)
            warn_of_normal_state(self._base)
        self.case = self._base.case

    def draw(self, number: int) -> Scenario:
        if self._sampler is None:
            return replace(self._base, seed=number)
        faults, seed = self._sampler.draw(number)
        return replace(self._base, faults=faults, seed=seed, name=f"episode-{number}")

    def given(self, source: ScenarioChoice) -> Scenario:
        if not _is_scenario(source):
            raise InputError(f"`options`: {source!r} is not a scenario")
        return self._load(source, self.case, "options")

    def _load(self, source: Any, case: Case | None, argument: str) -> Scenario:
        if isinstance(source, list | tuple):
            source = {"faults": list(source)}
        if isinstance(source, Mapping):
            source = {"case": CASE if case is None else case, **source}
        scenario = load_scenario(source, self._overrides)
        if case is not None and scenario.case != case:
            raise InputError(
                f"`{argument}`: the scenario's case, {scenario.case.name}, is not the "
                f"environment's, {case.name}"
            )
        check_runnable(scenario, None)
        # The environment's own case object has the power flows of the earlier episodes.
        return _with_sweep(replace(scenario, case=case or scenario.case))


def _is_scenario(faults: object) -> bool:
    if isinstance(faults, str):
        return not re.fullmatch(r"[-\d\s.]*", faults)
    if isinstance(faults, list | tuple):
        return all(isinstance(each, Mapping) for each in faults)
    return isinstance(faults, Scenario | Path | Mapping)


def _with_sweep(scenario: Scenario) -> Scenario:
    """Unless it names a power flow: `run`'s default would take a hundred times as long."""
    settings = scenario.settings
    if "power_flow" in settings.grid.model_fields_set:
        return scenario
    grid = settings.grid.model_copy(update={"power_flow": "sweep"})
    return replace(scenario, settings=settings.model_copy(update={"grid": grid}))
