"""The dispatcher: the repair crews' queue, in the order of `crews.policy`, and its schedule."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, partial
from math import fsum, inf
from typing import NamedTuple

from selfheal.grid import Element, State
from selfheal.grid.feeder_groups import NormalFeeders
from selfheal.sim.crews.carried_load import Carried, CarriedLoad
from selfheal.sim.crews.fleet import Crew, Fleet, RepairJob, Subject
from selfheal.sim.crews.scheduling import Workload, assign, best_order
from selfheal.sim.crews.waiting_load import KnownState, WaitingLoad
from selfheal.sim.plant import Plant
from selfheal.sim.stores import Stores

SWITCHING_S = 60  # for so long after a report, the controller is expected to be switching
CLEARING_S = 60  # the longest that protection is likely to take, reclosings included
ISLANDING_S = 300  # for so long after it is sent, an island may turn a crew round
LONG_QUEUE = 25  # a queue of k times so many jobs keeps its order for up to k changes
LISTED_CREWS = 1000  # a larger `crews.count` means no limit, and the rest come as they are needed


class Slot(NamedTuple):
    crew: Crew
    done_s: float


class Dispatcher:
    """It hears each report as it is made, with none of SCADA's delays."""

    def __init__(
        self, plant: Plant, fleet: Fleet, manual_switching: Callable[[float], Iterable[str]]
    ) -> None:
        """`manual_switching` gives the switches that crews have had in hand since a time."""
        self.plant, self.context, self.fleet = plant, plant.context, fleet
        self.settings, self._manual_switching = self.context.settings.crews, manual_switching
        self.crews = fleet.crews["repair"]
        for _ in range(min(self.settings.count, LISTED_CREWS)):
            fleet.add("repair")
        self.jobs: dict[RepairJob, None] = {}  # reported, and not yet finished
        self.waiting: list[RepairJob] = []
        self.stuck: dict[str, None] = {}  # switches that have been reported so
        self.revision = 0  # rises with all that may change the schedule
        self._decided, self._scheduled = 0, (0, dict[RepairJob, Slot]())
        self._ordered = 0, dict[tuple[RepairJob, str], int]()  # when, and each task's place
        self._recent: deque[tuple[float, Subject | RepairJob]] = deque()  # reported; finished
        self._islands = CarriedLoad(plant)
        self._may_divert: dict[Crew, RepairJob] = {}  # for an island's change in this instant

    def add(self, job: RepairJob) -> None:
        self.jobs[job] = None
        if job.recorded_end_s is None:
            self.waiting.append(job)
        self.note_report(job.subject)

    def note_report(self, subject: Subject) -> None:
        """A lockout, a fault, or a stuck or mended switch is reported. Switching may follow."""
        self._note(subject)

    def remove(self, job: RepairJob) -> None:
        self.jobs.pop(job, None)
        self._note(job)

    def follow_islands(self, stores: Stores) -> None:
        """After each power flow, once any unit has had a command."""
        if (islands := self._islands.changed(stores)) is None:
            return
        if self.waiting and self.settings.policy != "fifo":
            fresh = self._sent_between(self.context.now_s - ISLANDING_S, islands.changed_s)
            # An island is no excuse to turn a crew round for a fault that came after it was sent.
            anyway = self._better_elsewhere(fresh)
            self._may_divert = {crew: job for crew, job in fresh.items() if crew not in anyway}
            self.revision, self._ordered = self.revision + 1, (0, {})
        self._islands = islands

    def _note(self, change: Subject | RepairJob) -> None:
        self._forget_old()
        self._recent.append((self.context.now_s, change))
        self.revision += 1

    def _forget_old(self) -> None:
        while self._recent and self._recent[0][0] < self.context.now_s - SWITCHING_S:
            self._recent.popleft()

    def assignments(self) -> Iterator[tuple[Crew, RepairJob]]:
        """The jobs to begin now. The caller must send each crew before it takes the next."""
        if self._decided == self.revision:
            return
        for crew in self.crews:
            self.fleet.send_home(crew)
            if crew.order is None and crew.queue:
                yield crew, crew.queue.pop(0)
        free = [crew for crew in self.crews if crew.order is None]
        while len(free) < len(self.waiting) and len(self.crews) < self.settings.count:
            free.append(self.fleet.add("repair"))
        is_open = len(self.waiting) > len(free) or self.settings.speed_kmh
        if free and self.waiting and is_open and self.settings.policy == "optimal":
            for job, (crew, _) in self.schedule().items():
                if crew.order is None:
                    self.waiting.remove(job)
                    yield crew, job
        else:
            while free and self.waiting:
                job = self._ranked()[0] if len(self.waiting) > len(free) else self.waiting[0]
                site = self.fleet.site(job.subject)
                crew = min(free, key=lambda crew: self.fleet.travel_s(site, crew.bus))
                self.waiting.remove(job)
                free.remove(crew)
                yield crew, job
        self._decided = self.revision

    def misdirected(self) -> list[Crew]:
        """The crews that would have gone elsewhere, had they been sent a moment later.

        Protection was still clearing a better job's fault, or an island was yet to begin or fail.
        """
        if self._decided == self.revision:
            return []
        now_s, fresh, self._may_divert = self.context.now_s, self._may_divert, {}
        if self.settings.policy == "optimal":
            new = (
                j.fault for j in self.waiting if j.fault and j.lockout and j.lockout.t_s == now_s
            )
            struck_s = min((fault.struck.t_s for fault in new if fault.struck.live), default=inf)
            fresh |= self._sent_between(max(struck_s, now_s - CLEARING_S), inf)
        return self._better_elsewhere(fresh)

    def _sent_between(self, from_s: float, to_s: float) -> dict[Crew, RepairJob]:
        return {
            crew: job
            for crew in self.crews
            if isinstance(job := crew.order, RepairJob)
            and not (job.dispatched or job.patrolled or crew.queue)
            and from_s <= crew.origin[1] < to_s
        }

    def _better_elsewhere(self, fresh: dict[Crew, RepairJob]) -> list[Crew]:
        if not fresh or len(self.waiting) <= self.settings.count - sum(map(_is_busy, self.crews)):
            return []
        waiting, self.waiting = self.waiting, [*fresh.values(), *self.waiting]
        self._ordered, first = (0, {}), dict[Crew, RepairJob]()
        for job, (crew, _) in self._new_schedule(undecided=fresh).items():
            if crew in fresh or crew.order is None:
                first.setdefault(crew, job)
        self.waiting = waiting
        return [crew for crew, job in fresh.items() if job not in first.values()]

    def schedule(self) -> dict[RepairJob, Slot]:
        """Who is expected to do each job that a crew has or will get, and by when."""
        if self._scheduled[0] != self.revision:
            self._scheduled = self.revision, self._new_schedule()
        return self._scheduled[1]

    def _new_schedule(self, undecided: Collection[Crew] = ()) -> dict[RepairJob, Slot]:
        now_s, fleet, slots, free = self.context.now_s, self.fleet, {}, []
        for crew in self.crews:
            free_s, bus = now_s, crew.bus
            if crew in undecided:
                bus = crew.origin[0]
            elif isinstance(job := crew.order, RepairJob):
                free_s = max(crew.done_s, now_s) + self._expected_s(job) - job.work_s
                slots[job] = Slot(crew, free_s)
            for job in crew.queue:
                site = fleet.site(job.subject)
                free_s, bus = free_s + fleet.travel_s(site, bus) + self._expected_s(job), site
                slots[job] = Slot(crew, free_s)
            free.append((free_s - now_s, bus))
        if not (self.waiting and self.crews):
            return slots
        jobs, drives = self._ranked(), self.settings.speed_kmh is not None
        workload = Workload(
            [self._expected_s(job) for job in jobs],
            [fleet.site(job.subject) for job in jobs] if drives else (),
            free,
            fleet.travel_s if drives else None,
        )
        is_optimal, order = self.settings.policy == "optimal", list(range(len(jobs)))
        if is_optimal and len(jobs) > 1:
            order = self._kept_order(jobs) or self._optimal(jobs, workload, slots)
        for number, crew_number, done_s in assign(workload, order, may_wait=is_optimal):
            slots[jobs[number]] = Slot(self.crews[crew_number], now_s + done_s)
        return slots

    def _expected_s(self, job: RepairJob) -> float:
        """What a patrol will find is not known, so the usual repair is allowed for."""
        return job.work_s + (self.settings.repair_s if job.task == "patrol" else 0)

    def _ranked(self) -> list[RepairJob]:
        """The queue by `load` or `fifo`. Among equals, the mending of a switch comes last."""
        jobs = sorted(self.waiting, key=lambda job: job.task == "mend")
        if self.settings.policy == "load" and len(jobs) > 1:
            just_tripped = any(
                job.lockout and job.lockout.t_s == self.context.now_s for job in jobs
            )
            carried = list(self._islands.parts())
            jobs.sort(key=partial(self._load_restored, just_tripped, carried), reverse=True)
        return jobs

    def _kept_order(self, jobs: list[RepairJob]) -> list[int] | None:
        """The last order, while it will do. New jobs go last, but only until a crew is free."""
        revision, places = self._ordered
        if self.revision - revision > len(jobs) // LONG_QUEUE:
            return None
        ranks = [places.get((job, job.task), inf) for job in jobs]
        if inf in ranks and any(crew.order is None for crew in self.crews):
            return None
        return sorted(range(len(jobs)), key=ranks.__getitem__)

    @cached_property
    def _waiting_load(self) -> WaitingLoad:
        return WaitingLoad(self.context.topology)

    def _optimal(
        self, jobs: list[RepairJob], workload: Workload, slots: dict[RepairJob, Slot]
    ) -> list[int]:
        now_s, feeders = self.context.now_s, self.context.topology.derived(NormalFeeders)
        ends_s = {job: job.recorded_end_s for job in self.jobs if job.recorded_end_s is not None}
        ends_s |= {job: slot.done_s for job, slot in slots.items()}
        self._forget_old()
        just_done = [each for _, each in self._recent if isinstance(each, RepairJob)]
        subjects = [each for _, each in self._recent if isinstance(each, Subject)]
        subjects += (Subject("switch", n) for n in self._manual_switching(now_s - SWITCHING_S))
        switching = frozenset[int]().union(
            *(
                feeders.of_switch(name) if kind == "switch" else feeders.of(Element(kind, name))
                for kind, name in subjects
            )
        )
        outage, bonus = self._waiting_load.outage(
            [*jobs, *ends_s],
            [max(end_s - now_s, 0) for end_s in ends_s.values()],
            just_done,
            KnownState(self.plant.supply, self.stuck, switching, list(self._islands.parts())),
        )
        order = best_order(workload, outage, bonus)
        self._ordered = self.revision, {(jobs[n], jobs[n].task): i for i, n in enumerate(order)}
        return order

    def _load_restored(
        self, just_tripped: bool, carried: Sequence[Carried], job: RepairJob
    ) -> tuple[float, ...]:
        """The weighted load that a job brings back by itself, from the true places of the faults.

        At the lockout itself, what no switching could bring back counts first, as the controller
        has yet to act. Later, what is really still without supply does. Load in an island counts
        last, if that lasts through any other job and then this one.
        """
        plant, topology = self.plant, self.context.topology
        held = self._held_open(self.jobs)
        held_after = self._held_open(other for other in self.jobs if other is not job)

        def freed(ties: State) -> frozenset[int]:
            before = topology.supply(ties | held).de_energised
            return before - topology.supply(ties | held_after).de_energised

        unreachable = freed(frozenset())
        unfed = freed(topology.normal & plant.state) & plant.supply.de_energised
        counted = (unreachable, unfed) if just_tripped else (unfed, unreachable)
        weight = topology.demand.weighted_pct_of
        if not carried:
            return tuple(map(weight, counted))
        others_s = (self._expected_s(other) for other in self.waiting if other is not job)
        both_s = max(others_s) + self._expected_s(job)
        safe = [part for part in carried if part.lasts_s >= both_s]
        at_risk = (
            round(weight(buses) - fsum(p.share * weight(p.buses & buses) for p in safe), 9)
            for buses in counted
        )
        return (*at_risk, *map(weight, counted))

    def _held_open(self, jobs: Iterable[RepairJob]) -> State:
        jobs = list(jobs)
        blown = frozenset(fuse for job in jobs for fuse in job.fuses)
        stuck = self.plant.state.intersection(j.subject.name for j in jobs if j.task == "mend")
        faults = (job.fault.element for job in jobs if job.fault and not job.fault.cleared)
        return blown | stuck | self.context.topology.isolation(faults, blown)


def _is_busy(crew: Crew) -> bool:
    return crew.order is not None
