"""Runs a placement study.

1. Simulate each fault on the grid as it is, and make the zone model from those runs.
2. Search the model for the best choices within each budget.
3. Simulate the best of each budget, and as many runners-up as `further_runs` pays for.
4. Of all that were simulated, take the best within each budget.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from selfheal.campaign.execution.pool import OnProgress, open_pool
from selfheal.campaign.execution.trial import Job
from selfheal.campaign.reliability.indices import COLUMNS, ENS, SAIDI, SAIFI
from selfheal.campaign.reliability.rates import FailureRate
from selfheal.campaign.run_table import can_island
from selfheal.caveats import warn
from selfheal.errors import SelfhealError
from selfheal.grid import Case, Element
from selfheal.grid.automation import made_remote, remote_switches
from selfheal.studies.placement.budgets import curve_budgets, whole
from selfheal.studies.placement.document import (
    INDEX_OF,
    BusGain,
    ChosenSwitch,
    CurvePoint,
    Objective,
    SearchEffort,
)
from selfheal.studies.placement.model import ZoneModel
from selfheal.studies.placement.runners_up import RunnersUp
from selfheal.studies.placement.search import NOTHING, Choice, ExchangeSearch
from selfheal.studies.placement.sections import SectionTree
from selfheal.studies.placement.simulation import RunKey, SimulatedChoices

FURTHER_STUDIES = 3  # by default, runners-up get the runs of so many reliability studies
FURTHER_BUS_RUNS = 70_000  # or on a small grid, where a run is quick, this over its buses
MOST_FURTHER_RUNS = 1500  # but then no more than these
ROUNDS = 8  # of runners-up, between which the errors of the model are fitted again
DIGITS = 9  # of an index: less than that is no gain


@dataclass(frozen=True)
class PlacementQuestion:
    job: Job  # its case has the rates and customers, and its one variant the settings
    rates: Sequence[FailureRate]
    objective: Objective
    budget: float
    costs: Mapping[str, float]  # of each candidate, in the order of the case
    seed: int
    further_runs: int | None


def usual_further_runs(case: Case, faults: int) -> int:
    nodes = len(case.buses) * (3 if case.is_three_phase else 1)
    return max(FURTHER_STUDIES * faults, min(FURTHER_BUS_RUNS // nodes, MOST_FURTHER_RUNS))


class PlacementStudy:
    def __init__(self, question: PlacementQuestion, on_progress: OnProgress | None) -> None:
        self._question, self._on_progress = question, on_progress
        self._case, self._faults = question.job.case, len(question.rates)
        self._candidates = frozenset(question.costs)
        self._column = COLUMNS.index(INDEX_OF[question.objective])
        self._budgets = curve_budgets(question.budget, question.costs)
        usual = usual_further_runs(self._case, self._faults)
        self._further_runs = usual if question.further_runs is None else question.further_runs
        self._expected_runs = self._faults * len(self._budgets) + self._further_runs
        self._simulated: SimulatedChoices
        self._model: ZoneModel
        self._search: ExchangeSearch

    def run(self) -> dict[str, Any]:
        """The fields of a Placement that come from the work."""
        job, rates, seed = self._question.job, self._question.rates, self._question.seed
        with open_pool(job, self._expected_runs) as pool:
            self._simulated = SimulatedChoices(job, pool, rates, self._candidates, seed, self._tell)
            self._screen()
            shortlist = self._confirm()
            # The answer borrows no run from another choice, so a reliability study repeats it.
            while self._simulated.lacking((best := self._best(shortlist))[-1], borrows=False):
                self._simulated.simulate(best[-1:], borrows=False)
        self._expected_runs = self._simulated.count
        self._tell()
        screened = len(self._search.changes)
        effort = SearchEffort(
            candidates=len(self._candidates),
            screened=screened,
            simulated=len(shortlist),
            runs=self._simulated.count,
            exhaustive=self._search.is_exhaustive and len(self._fit(shortlist)) == screened,
        )
        self._warn(shortlist, best[-1], effort)
        curve = tuple(self._curve(best))
        return {
            "cost": curve[-1].cost,
            "switches": curve[-1].switches,
            "remote": tuple(remote_switches(made_remote(self._case, best[-1]))),
            "curve": curve,
            "chosen": tuple(self._described(name, best[-1]) for name in curve[-1].switches),
            "buses": tuple(self._buses(best[-1])),
            "customers": sum(bus.customers or 0 for bus in self._case.buses),
            "faults": self._faults,
            "failed": len(self._simulated.failures),
            "search": effort,
        }

    def _tell(self) -> None:
        if self._on_progress:
            done = self._simulated.count
            self._on_progress(done, max(done, self._expected_runs), len(self._simulated.failures))

    def _screen(self) -> None:
        settings = self._question.job.variants[0].settings
        tree = SectionTree(self._case.topology, self._candidates, settings)
        self._model = ZoneModel(tree, self._candidates, self._simulated.start(self._column))
        if len(failures := self._simulated.failures) == self._faults:
            raise SelfhealError(f"the run of every fault failed; the first: {failures[0].cause}")
        self._search = ExchangeSearch(self._model, self._question.costs)
        self._search.run(self._budgets)

    def _confirm(self) -> list[Choice]:
        """Simulates the best of each budget, and then runners-up in rounds. Gives them all."""
        simulated, runners_up = self._simulated, RunnersUp(self._search, self._budgets)
        firsts = list(dict.fromkeys([NOTHING, *runners_up.firsts]))
        first_runs = len({key for choice in firsts for key in simulated.lacking(choice)})
        self._expected_runs = most = simulated.count + first_runs + self._further_runs
        simulated.simulate(firsts)
        changes = {choice: self._simulated_change(choice) for choice in firsts}
        for rounds_left in range(ROUNDS, 0, -1):
            left, runs, batch = most - simulated.count, set[RunKey](), []
            for choice in runners_up.after(changes):
                if len(more := runs.union(simulated.lacking(choice))) > left:
                    break
                runs = more
                batch.append(choice)
                if rounds_left > 1 and len(runs) >= left / rounds_left:
                    break
            if not batch:
                break
            simulated.simulate(batch)
            changes |= {choice: self._simulated_change(choice) for choice in batch}
        return list(changes)

    def _simulated_change(self, choice: Choice) -> float | None:
        if self._simulated.why_unfit(choice):
            return None
        change = self._simulated.total(choice) - self._simulated.total(NOTHING)
        return float(change[self._column])

    def _best(self, shortlist: list[Choice]) -> list[Choice]:
        """For each budget. Of equals, the cheapest, and then that with the shortest outages."""

        def rank(choice: Choice) -> tuple[float, ...]:
            total = self._simulated.total(choice).round(DIGITS)
            return total[self._column], self._search.cost(choice), total[SAIDI], total[ENS]

        fit = sorted(self._fit(shortlist), key=rank)
        return [next(self._search.within(fit, budget)) for budget in self._budgets]

    def _fit(self, choices: list[Choice]) -> list[Choice]:
        return [choice for choice in choices if not self._simulated.why_unfit(choice)]

    def _curve(self, best: list[Choice]) -> Iterator[CurvePoint]:
        index = INDEX_OF[self._question.objective]
        start = before = self._simulated.indices(NOTHING)[index]
        for budget, choice in zip(self._budgets, best, strict=True):
            indices = self._simulated.indices(choice)
            yield CurvePoint(
                budget=budget,
                cost=whole(self._search.cost(choice)),
                switches=tuple(name for name in self._question.costs if name in choice),
                **indices,
                gain=start - indices[index],
                further_gain=before - indices[index],
                estimate=start + self._search.changes[choice],
            )
            before = indices[index]

    def _described(self, name: str, choice: Choice) -> ChosenSwitch:
        tree, switch = self._model.tree, self._case.topology.switches[name]
        assert switch.branch is not None
        sides = [s for tie in tree.ties if name in tie.switches for s in (tie.inner, tie.outer)]
        if (own := tree.section_of.get(Element("bus", switch.ends[0]))) is not None:
            sides.insert(0, own)
        return ChosenSwitch(
            switch=name,
            role="tie" if switch.normally_open else "sectionaliser",
            branch=switch.branch,
            bus=switch.ends[0],
            feeders=tuple(dict.fromkeys(tree.sections[tree.feeder_of(s)].switch for s in sides)),
            cost=whole(self._question.costs[name]),
            estimated_worth=self._model.change(choice, choice - {name}),
        )

    def _buses(self, choice: Choice) -> Iterator[BusGain]:
        before, after = self._simulated.by_bus(NOTHING), self._simulated.by_bus(choice)
        for bus, was, now in zip(self._case.buses, before.tolist(), after.tolist(), strict=True):
            if bus.customers or bus.p_kw > 0:
                yield BusGain(
                    bus=bus.name,
                    customers=bus.customers or 0,
                    saifi_before=was[SAIFI],
                    saifi=now[SAIFI],
                    saidi_before_h=was[SAIDI],
                    saidi_h=now[SAIDI],
                    ens_before_mwh=was[ENS],
                    ens_mwh=now[ENS],
                )

    def _warn(self, shortlist: list[Choice], best: Choice, effort: SearchEffort) -> None:
        simulated = self._simulated
        if failures := simulated.failures:
            warn(
                "%d of the %d faults failed on the grid as it is and are left out, so the indices "
                "are likely too low; the first: %s",
                *(len(failures), self._faults, failures[0].cause),
            )
        if count := simulated.never_restored(best):
            warn(
                "after %d of the faults some load never came back (there is no crew, or protection "
                "will not carry it), so do not quote SAIDI, CAIDI, ASAI or the energy",
                count,
            )
        if unfit := [(c, why) for c in shortlist if (why := simulated.why_unfit(c))]:
            warn(
                "%d choice(s) were passed over, as their indices would mislead; with %s remote, %s",
                *(len(unfit), ", ".join(sorted(unfit[0][0])), unfit[0][1]),
            )
        if can_island(self._case) and not effort.exhaustive:
            warn(
                "the zone model knows islands by their units' ratings only, so it may misjudge a "
                "switch that serves one; with fewer `candidates` or more `further_runs`, the "
                "timeline tries every choice"
            )
        if self._question.budget and effort.screened == 1:
            warn("`budget`: it pays for no candidate")
