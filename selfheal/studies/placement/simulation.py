"""The indices of a choice of remote switches on the timeline, as an exact reliability study has
them: each single fault once, weighted by its rate.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from selfheal.campaign.execution.pool import Pool
from selfheal.campaign.execution.trial import Job, Outcome, Trial
from selfheal.campaign.reliability.indices import (
    COLUMNS,
    ENS,
    SAIDI,
    SAIFI,
    Figures,
    RunningSums,
    customers_by_bus,
    figures_of,
)
from selfheal.campaign.reliability.rates import FailureRate, single_faults
from selfheal.campaign.run_table import shared_cells
from selfheal.campaign.stress.sampling import FIRST_FAULT_S, run_seed
from selfheal.events.types import Close, Event, Open, SupplyChanged
from selfheal.grid import Element, Topology
from selfheal.grid.feeder_groups import FeederGroups
from selfheal.studies.placement.model import FaultLoss
from selfheal.studies.placement.search import NOTHING, Choice

SAIDI_IN_SAIFI = 1e-6  # among choices with one SAIFI, the zone model prefers the shorter outages

RunKey: TypeAlias = tuple[int, Choice]  # a fault's number, and the remote switches that count


class FaultRun(NamedTuple):
    choice: Choice  # with which it was simulated
    figures: Figures | None  # the system's; None if it failed
    leaves_load_out: bool
    cause: str | None  # of its failure


class SimulatedChoices:
    """A fault is simulated once for all choices that agree on the switches within its reach."""

    def __init__(
        self,
        job: Job,
        pool: Pool,
        rates: Sequence[FailureRate],
        candidates: frozenset[str],
        seed: int,
        on_run: Callable[[], object],
    ) -> None:
        self._job, self._pool, self.rates, self._on_run = job, pool, rates, on_run
        self._trials = [Trial(n, 0, f, run_seed(seed, n)) for n, f in single_faults(list(rates))]
        self._candidates = candidates
        self._reach: dict[int, Choice] = {}  # by each fault that counts
        self._runs: dict[RunKey, FaultRun] = {}
        places = len(job.case.buses) + 1
        self._by_bus: dict[Choice, Figures] = defaultdict(lambda: np.zeros((places, len(COLUMNS))))
        self.failures: list[FaultRun] = []  # on the grid as it is; these faults count nowhere
        self.count = 0

    def start(self, column: int) -> Iterator[FaultLoss]:
        """Simulates the grid as it is, and gives the zone model its losses in one of COLUMNS."""
        topology = self._job.case.topology
        reach = ReachOfFaults(topology, self._candidates)
        for trial, outcome in self._pool(each._replace(keeps_log=True) for each in self._trials):
            run, rate = self._record(trial, outcome), self.rates[trial.number]
            if run.figures is None:
                self.failures.append(run)
                continue
            self._runs[trial.number, NOTHING] = run
            self._reach[trial.number] = reach.of(rate.place, outcome.events)
            if not rate.temporary:  # nothing is switched for one that clears by itself
                yield self._loss(rate, outcome, column)

    def lacking(self, choice: Choice, borrows: bool = True) -> list[RunKey]:
        """The runs that it still needs. It may borrow those of others."""
        if not borrows:
            return [(n, choice) for n in self._reach if self._run(n, choice).choice != choice]
        keys = ((n, choice & reach) for n, reach in self._reach.items())
        return [key for key in keys if key not in self._runs]

    def simulate(self, choices: Iterable[Choice], borrows: bool = True) -> None:
        wanted: dict[RunKey, Trial] = {}
        for choice in choices:
            for key in self.lacking(choice, borrows):
                wanted.setdefault(key, self._trials[key[0]]._replace(remote=choice))
        for key, (trial, outcome) in zip(wanted, self._pool(wanted.values()), strict=True):
            self._runs[key] = self._record(trial, outcome)

    def why_unfit(self, choice: Choice) -> str | None:
        """A fault that fails with it, or leaves load out for good, would flatter its indices."""
        for number, run in self._runs_of(choice):
            place = self.rates[number].place
            if run.figures is None:
                return f"the fault on {place.kind} {place.name} fails: {run.cause}"
            if run.leaves_load_out and not self._runs[number, NOTHING].leaves_load_out:
                return f"after the fault on {place.kind} {place.name}, some load never comes back"
        return None

    def never_restored(self, choice: Choice) -> int:
        return sum(run.leaves_load_out for _, run in self._runs_of(choice))

    def indices(self, choice: Choice) -> dict[str, Any]:
        """By their names in a reliability study."""
        sums = RunningSums(1)
        for number, run in self._runs_of(choice):
            assert run.figures is not None
            sums.add([0], run.figures[None], self.rates[number].per_year)
        found = sums.indices(0, None)
        return {name: getattr(found, name).mean for name in found.names()}

    def total(self, choice: Choice) -> Figures:
        """The same, as a row of COLUMNS."""
        runs = [(self.rates[n].per_year, run.figures) for n, run in self._runs_of(choice)]
        return sum((rate * own for rate, own in runs if own is not None), np.zeros(len(COLUMNS)))

    def by_bus(self, choice: Choice) -> Figures:
        """A row of COLUMNS for each bus, once every fault has been simulated with this choice."""
        return self._by_bus[choice][:-1]

    def _runs_of(self, choice: Choice) -> Iterator[tuple[int, FaultRun]]:
        return ((number, self._run(number, choice)) for number in self._reach)

    def _run(self, number: int, choice: Choice) -> FaultRun:
        return self._runs.get((number, choice)) or self._runs[number, choice & self._reach[number]]

    def _record(self, trial: Trial, outcome: Outcome) -> FaultRun:
        self.count += 1
        self._on_run()
        if outcome.failure or outcome.summary is None:
            return FaultRun(trial.remote, None, False, f"{outcome.failure}: {outcome.cause}")
        places, figures = figures_of(self._job.case, outcome.summary)
        self._by_bus[trial.remote][places] += self.rates[trial.number].per_year * figures
        is_out = bool(shared_cells(self._job, trial, outcome)["dark_at_end_kw"])
        return FaultRun(trial.remote, figures[-1].copy(), is_out, None)

    def _loss(self, rate: FailureRate, outcome: Outcome, column: int) -> FaultLoss:
        assert outcome.summary is not None
        case, switching = self._job.case, self._job.variants[0].settings.switching
        places, figures = figures_of(case, outcome.summary)
        is_sustained = figures[:-1, SAIDI] > 0
        buses, figures = np.array(places[:-1], np.int64)[is_sustained], figures[:-1][is_sustained]
        customers = case.topology.derived(customers_by_bus)
        weights = rate.per_year * (1 if column == ENS else customers[buses] / customers.sum())
        a_year = weights * figures[:, ENS if column == ENS else SAIDI]
        an_hour = a_year / figures[:, SAIDI] * (SAIDI_IN_SAIFI if column == SAIFI else 1)
        crew = ManualSteps.of(outcome.events)
        loss = an_hour * np.minimum(figures[:, SAIDI], crew.restored_s / 3600)
        if column == SAIFI:
            loss += weights * figures[:, SAIFI]
        a_step = an_hour * np.minimum(figures[:, SAIDI], switching.manual_step_s / 3600)
        savings = {
            switch: a_step * np.isin(buses, [case.topology.bus_index[bus] for bus in waiting])
            for switch, waiting in crew.waiting.items()
        }
        return FaultLoss(rate.place, buses, loss, savings)


class ManualSteps(NamedTuple):
    """What the switching crew did in a run."""

    # From the fault to its last pick-up before the repair; infinite if it made none.
    restored_s: float
    # By each switch that it worked, the buses that would have been back sooner without that step.
    waiting: dict[str, list[str]]

    @classmethod
    def of(cls, events: Iterable[Event]) -> "ManualSteps":
        restored_s, is_repaired = inf, False
        worked, waiting = list[str](), defaultdict[str, list[str]](list)
        for event in events:
            if isinstance(event, Open | Close) and event.by == "crew":
                worked.append(event.element)
            elif event.event == "repair":  # it went on meanwhile, so no step has delayed it
                worked, is_repaired = [], True
            elif isinstance(event, SupplyChanged) and event.restored and worked:
                restored_s = restored_s if is_repaired else event.t_s - FIRST_FAULT_S
                for switch in worked:
                    waiting[switch] += event.restored
        return cls(restored_s, waiting)


class ReachOfFaults:
    """The candidates that can bear on a fault: those on the feeders that ties join to its own."""

    def __init__(self, topology: Topology, candidates: frozenset[str]) -> None:
        self._topology, self._groups = topology, topology.derived(FeederGroups)
        self._by_group = defaultdict(list)
        for name in candidates:
            for group in self._groups.of_switch(name):
                self._by_group[group].append(name)
        self._switched_buses = {
            topology.case.buses[bus].name for bus in topology.buses_at(candidates | topology.normal)
        }

    def of(self, place: Element, events: Sequence[Event]) -> Choice:
        """None can, if a fuse clears it and no tie or candidate is at a bus that it puts out."""
        switches = self._topology.switches
        opened = [e for e in events if e.event == "open" or getattr(e, "lockout", False)]
        lost = [bus for e in events if isinstance(e, SupplyChanged) for bus in e.lost]
        is_fused = opened and all(switches[e.element].kind == "fuse" for e in opened)
        if is_fused and self._switched_buses.isdisjoint(lost):
            return NOTHING
        return frozenset(name for group in self._groups.of(place) for name in self._by_group[group])
