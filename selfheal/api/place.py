"""`place`: which manual switches to make remote."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import replace
from math import inf
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from selfheal.api import frame
from selfheal.api.arguments import require_whole
from selfheal.api.jobs import prepare_job, problems_of_rates, warn_once
from selfheal.api.studies import StudyResult, save_study, study_destination
from selfheal.campaign.execution.pool import OnProgress
from selfheal.campaign.execution.trial import Execution
from selfheal.campaign.fault_shares import SharesChoice, read_shares
from selfheal.campaign.reliability.rates import by_type, failure_rates, with_defaults
from selfheal.campaign.reliability.study import caveats_of_exact
from selfheal.caveats import gathered, warn
from selfheal.errors import InputError, did_you_mean
from selfheal.grid import Case, CaseSource
from selfheal.grid.automation import made_remote
from selfheal.scenario import Overrides
from selfheal.studies.placement.budgets import Costs, read_candidates, read_costs, whole
from selfheal.studies.placement.document import (
    INDEX_OF,
    BusGain,
    ChosenSwitch,
    CurvePoint,
    Objective,
    Placement,
)
from selfheal.studies.placement.study import PlacementQuestion, PlacementStudy

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture

_BY_YEARS = "check the chosen case by `selfheal reliability` with `years`"


class PlaceResult(StudyResult, Placement):
    """The `switches` to make remote, and the `curve` of the indices against the budget."""

    @property
    def chosen_case(self) -> Case:
        """The case with `switches` remote, and the rates and customers that the study took."""
        return self._grid

    @property
    def table(self) -> pd.DataFrame:
        """The curve: a row for each budget."""
        return frame(map(dict, self.curve), CurvePoint.model_fields).set_index("budget")

    @property
    def switch_table(self) -> pd.DataFrame:
        """A row for each of `switches`."""
        return frame(map(dict, self.chosen), ChosenSwitch.model_fields).set_index("switch")

    @property
    def bus_table(self) -> pd.DataFrame:
        """A row for each bus with load or customers, before and after."""
        return frame(map(dict, self.buses), BusGain.model_fields).set_index("bus")

    def plot(self, kind: Literal["curve", "diagram"] = "curve") -> Picture:
        """The objective against the budget, or the switches and each bus's gain on the diagram."""
        from selfheal.report.place_page import plot_place

        return plot_place(self, self._grid, kind)

    def __repr__(self) -> str:
        index = INDEX_OF[self.objective]
        before, after = getattr(self.before, index), getattr(self.after, index)
        change = f"{index} from {before:.4g} to {after:.4g}"
        return f"<PlaceResult {self.case!r}: {len(self.switches)} switches take {change}>"

    __str__ = __repr__

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "switches.csv": self.switch_table,
            "curve.csv": self.table,
            "bus-gains.csv": self.bus_table,
        }

    def _page(self) -> str:
        from selfheal.report.place_page import place_page

        return place_page(self, self._grid)


def place(
    case: CaseSource,
    budget: float,
    *,
    objective: Objective = "saidi",
    candidates: Iterable[str] | None = None,
    costs: Costs = None,
    failures_per_year: float | None = None,
    failures_per_km_year: float | None = None,
    customers: int | None = None,
    temporary_ratio: float = 0,
    fault_shares: SharesChoice = None,
    overrides: Overrides = (),
    seed: int = 0,
    further_runs: int | None = None,
    run_timeout_s: float = 300,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    on_progress: OnProgress | None = None,
) -> PlaceResult:
    """Chooses the manual switches that lower an index most if they are made remote.

    A model on zones screens the choices, and the timeline confirms the best. The indices are those
    that `reliability(result.chosen_case, exact=True)` gives with the same settings. See
    docs/automation.md.

    Args:
        case: A bundled name, a folder of CSV files, a network file or a loaded network.
        budget: The most switches to choose or, with `costs`, the most to spend.
        objective: The index to lower: "saidi", "saifi" or "ens", the energy not supplied.
        candidates: The switches to choose from, each a switch, a branch, a pattern with * or
            "ties". By default every manual switch.
        costs: Of the candidates, named in the same way: {"all": 12, "ties": 15}, ["all=12"], or
            a CSV file with the columns switch and cost. One with no cost counts as 1.
        failures_per_year: Permanent faults a year, for each branch that has no rate.
        failures_per_km_year: The same for each km, which comes first where a branch has a length.
        customers: For each bus that has load but no count of customers.
        temporary_ratio: Temporary faults to add for each permanent one.
        fault_shares: Of the types of fault in a three-phase case, as for `stress`.
        overrides: Scenario settings, as {"switching.manual_s": 2700}.
        seed: Counts only with settings that lose messages or let switches stick.
        further_runs: The single faults to simulate for runners-up. By default those of three
            reliability studies, and more on a small grid.
        run_timeout_s: The wall-clock seconds after which the run of one fault has hung.
        workers: Local processes; by default one a core, and at most one for each 200 runs.
        scheduler: A Dask cluster to use instead, as tcp://HOST:PORT.
        out: The folder for the summary, the CSV tables, the page and the chosen case.
        force: Write into a folder that is not empty. Only selfheal's earlier output is replaced.
        on_progress: Is called with the numbers of runs done, expected in all, and failed.

    Raises:
        InputError: With every problem of the arguments, or if the case lacks manual switches,
            rates or customers.
    """
    started_s = time.perf_counter()
    problems = problems_of_rates(
        failures_per_year, failures_per_km_year, temporary_ratio, customers
    )
    can_fill_in = not problems
    problems += _problems_of_aim(budget, objective, has_costs=bool(costs))
    problems += require_whole("`seed`", seed, 0, optional=False)
    problems += require_whole("`further_runs`", further_runs, 0)
    execution = Execution("none", "default", 60, run_timeout_s, workers, scheduler)
    with gathered() as of_input:
        if job := prepare_job(case, "builtin", overrides, execution, problems):
            topology = job.case.topology
            with InputError.collected(problems):
                prices = read_costs(topology, read_candidates(topology, candidates), costs)
            with InputError.collected(problems):
                shares = read_shares(fault_shares, job.case)
            with InputError.collected(problems):
                if can_fill_in:
                    defaults = (failures_per_km_year, failures_per_year, customers)
                    filled, assumed = with_defaults(job.case, *defaults)
        destination = study_destination(out, force, problems)
        if problems or job is None:
            raise InputError(*dict.fromkeys(problems))

        job = replace(job, case=filled)
        for text in (*assumed, *caveats_of_exact(job, "the study", _BY_YEARS)):
            warn(text)
        warn_once(job)
    rates = by_type(filled, failure_rates(filled, temporary_ratio), shares, only_if_felt=True)
    question = PlacementQuestion(job, rates, objective, budget, prices, int(seed), further_runs)
    with gathered() as of_study:
        found = PlacementStudy(question, on_progress).run()
    result = PlaceResult(
        **found,
        case=filled.name,
        objective=objective,
        budget=whole(budget),
        settings=job.variants[0].settings,
        warnings=of_study.texts + of_input.texts,
        wall_s=round(time.perf_counter() - started_s, 3),
    )
    result._grid = made_remote(filled, frozenset(result.switches))
    save_study(result, destination)
    return result


def _problems_of_aim(budget: object, objective: object, has_costs: bool) -> list[str]:
    problems = []
    if not (isinstance(budget, Real) and 0 <= float(budget) < inf):
        problems.append(f"`budget`: it must be a number, 0 or more, not {budget!r}")
    elif not has_costs and float(budget) % 1:
        problems.append(f"`budget`: without `costs` it is a count of switches, not {budget}")
    if objective not in tuple(INDEX_OF):
        hint = did_you_mean(str(objective), INDEX_OF)
        problems.append(f"`objective`: '{objective}' is not one of {', '.join(INDEX_OF)}{hint}")
    return problems
