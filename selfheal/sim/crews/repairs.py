"""Repair crews at work: they patrol, repair, renew fuses and mend stuck switches."""

from collections.abc import Callable
from contextlib import suppress

import simpy

from selfheal.events import types as ev
from selfheal.grid.units import Units
from selfheal.scada.messages import FaultReport, PatrolReport, RepairedReport, SwitchReport
from selfheal.scenario import Fault
from selfheal.scenario.travel import usual_repair_s
from selfheal.sim.context import Process, to_ticks
from selfheal.sim.crews.dispatcher import CLEARING_S, Dispatcher
from selfheal.sim.crews.fleet import Crew, RepairJob, Subject
from selfheal.sim.plant import ActiveFault
from selfheal.sim.rtu import RtuNetwork

RADIO = "crew radio"


class RepairCrews:
    def __init__(
        self,
        dispatcher: Dispatcher,
        rtus: RtuNetwork,
        on_repair: Callable[[ActiveFault], None],
        on_mended: Callable[[ev.Mended], None],
    ) -> None:
        self.dispatcher, self.fleet, self.rtus = dispatcher, dispatcher.fleet, rtus
        self.plant, self.context = dispatcher.plant, dispatcher.context
        self.settings = self.context.settings.crews
        self._on_repair, self._on_mended = on_repair, on_mended
        self._patrols = self.context.settings.scada.location == "indicators"
        self._as_recorded = self.settings.recorded_ends == "as-recorded"
        self._jobs: dict[ActiveFault, RepairJob] = {}  # not yet finished
        self._at_work: dict[Crew, simpy.Process] = {}
        self._recorded: set[ActiveFault] = set()  # repaired at their `end_s`, by no crew of ours
        self._unexplained: list[tuple[ev.Lockout, list[RepairJob]]] = []
        self.repaired: dict[Subject, tuple[float, float]] = {}  # the latest one's work, and its end

    def follow_record(self, fault: ActiveFault) -> None:
        """Lets a new fault's recorded end, if it has one, stand for its repair."""
        is_new = fault not in self._jobs and fault not in self._recorded
        if is_new and self._as_recorded and fault.given.end_s is not None:
            self._recorded.add(fault)
            self.context.env.process(self._repair_as_recorded(fault))

    def call_out(self, lockout: ev.Lockout, faults: list[ActiveFault]) -> None:
        device = self._tripped(lockout)
        blown = (
            device.kind == "switch" and self.context.topology.switches[device.name].kind == "fuse"
        )
        if lockout.cause == "overload" and not faults:  # a fuse, as a breaker needs no crew
            fuses = [device.name]
            self.dispatcher.add(
                RepairJob("fuse", device, self.settings.fuse_s, lockout, fuses=fuses)
            )
            return
        self.dispatcher.note_report(device)
        faults = [fault for fault in faults if blown or self._patrols or not fault.cleared]
        patrol: RepairJob | None = None
        for fault in faults:
            if fault not in self._jobs:
                job = self._jobs[fault] = self._new_job(fault, lockout)
                if patrol and job.recorded_end_s is None:
                    patrol.nearby.append(job)
                else:
                    self.dispatcher.add(job)
                if self._patrols and job.recorded_end_s is not None:
                    self.context.env.process(self._patrol_as_recorded(job))
                elif self._patrols and self.settings.policy != "load":
                    patrol = patrol or job  # nobody knows yet that there are several faults
            if blown:
                self._jobs[fault].fuses.append(lockout.element)
        if self._patrols:
            self._unexplained.append((lockout, [self._jobs[fault] for fault in faults]))
            self._explain_lockouts(lockout)

    def report_stuck(self, failed: ev.CommandFailed) -> None:
        if failed.element not in self.dispatcher.stuck:
            self.dispatcher.stuck[failed.element] = None
            if self.settings.mend_s is not None:
                switch = Subject("switch", failed.element)
                self.dispatcher.add(RepairJob("mend", switch, self.settings.mend_s, failed))
                self.dispatch()

    def dispatch(self) -> None:
        for crew in self.dispatcher.misdirected():
            assert isinstance(crew.order, RepairJob)
            self._call_away(crew, crew.order)
        for crew, job in self.dispatcher.assignments():
            job.crew = crew
            self.fleet.send(crew, job)
            self._at_work[crew] = self.context.env.process(self._attend(crew, job))

    def reassign(self, job: RepairJob, crew: Crew) -> None:
        """The controller's order comes before the dispatcher's own, and after its earlier ones."""
        job.dispatched = True
        if job.crew is not crew:
            if job.crew:
                self._call_away(job.crew, job)
            for queue in (self.dispatcher.waiting, *(each.queue for each in self.dispatcher.crews)):
                if job in queue:
                    queue.remove(job)
            crew.queue.append(job)
            if isinstance(crew.order, RepairJob) and not crew.order.dispatched:
                self._call_away(crew, crew.order)
            self.dispatcher.revision += 1
            self.dispatch()

    def _call_away(self, crew: Crew, job: RepairJob) -> None:
        """What the crew has done so far is kept."""
        worked_s = max(self.context.now_s - crew.arrives_s, 0)
        job.worked_s, job.work_s = job.worked_s + worked_s, max(job.work_s - worked_s, 0)
        self._at_work[crew].interrupt()
        self.context.log(ev.CrewCalledAway, job.subject.name, job.cause, crew=crew.name)
        self._put_back(crew, job)

    def _put_back(self, crew: Crew, job: RepairJob) -> None:
        job.crew = None
        self.fleet.release(crew)
        self.dispatcher.waiting.insert(0, job)

    def _tripped(self, lockout: ev.Lockout) -> Subject:
        """Where a patrol begins: at the device, or at the bus of a unit."""
        if isinstance(lockout, ev.Trip):
            return Subject("switch", lockout.element)
        return Subject("bus", self.context.topology.derived(Units).by_name[lockout.element].row.bus)

    def _new_job(self, fault: ActiveFault, lockout: ev.Lockout) -> RepairJob:
        device, settings = self._tripped(lockout), self.settings
        if self._patrols:
            job = RepairJob("patrol", device, settings.patrol_s, lockout)
        elif fault.cleared:  # only the fuse has been reported
            job = RepairJob("repair", device, settings.repair_s, lockout)
        else:
            job = RepairJob("repair", Subject(*fault.element), self._repair_s(fault.given), lockout)
        job.fault, job.lockout = fault, lockout
        if fault in self._recorded:
            job.recorded_end_s = self._recorded_end_s(fault)
        return job

    def _attend(self, crew: Crew, job: RepairJob) -> Process:
        kind, name = job.fault.element if job.fault else ("bus", crew.bus)
        sent = self.context.log(
            ev.CrewSent,
            name,
            job.cause,
            kind=kind,
            crew=crew.name,
            task=job.task,
            switch=job.subject.name if job.subject.kind == "switch" else None,
            travel_s=round(crew.arrives_s - self.context.now_s, 6),
        )
        with suppress(simpy.Interrupt):  # it is called away
            if job.fault is None:
                yield from self._mend(crew, job, sent)
            elif job.task == "patrol":
                yield from self._patrol(crew, job, job.fault, sent)
            else:
                yield from self._repair(crew, job, job.fault, sent)

    def _work(self, crew: Crew, work_s: float) -> simpy.Event:
        """The rest of the journey, and then the work."""
        return self.context.wait(max(crew.arrives_s - self.context.now_s, 0) + work_s)

    def _finish(self, crew: Crew, job: RepairJob) -> None:
        self.fleet.release(crew)
        self.dispatcher.remove(job)
        if job.fault:
            del self._jobs[job.fault]

    def _mend(self, crew: Crew, job: RepairJob, sent: ev.Event) -> Process:
        yield self._work(crew, job.work_s)
        self._finish(crew, job)
        name, is_fuse = job.subject.name, job.task == "fuse"
        mended = self.context.log(ev.Mended, name, sent, crew=crew.name, fuse=is_fuse)
        if not is_fuse:
            del self.dispatcher.stuck[name]
            self.dispatcher.note_report(job.subject)
            self._on_mended(mended)
        elif reports := self._renew(job.fuses, mended):
            self.rtus.send(mended, RADIO, *reports)
            return  # the dispatcher decides once the grid has been solved
        self.dispatch()

    def _patrol(self, crew: Crew, job: RepairJob, fault: ActiveFault, sent: ev.Event) -> Process:
        yield self._work(crew, job.work_s)
        self._report_patrol(job, sent, crew.name)
        for other in job.nearby:
            self._report_patrol(other, sent, crew.name)
            assert other.fault is not None
            if other.fuses or other.found:
                self.dispatcher.add(other)
            else:
                del self._jobs[other.fault]
        crew.bus = self.fleet.site(job.subject)
        if not (job.fuses or job.found):
            self._finish(crew, job)
            self.dispatch()
        elif self.settings.policy == "optimal" and self.dispatcher.waiting and not job.dispatched:
            self._put_back(crew, job)  # now that its repair time is known, another may pay better
            self.dispatch()
        else:
            self.fleet.send(crew, job)
            if job.nearby:
                self.dispatch()
            yield from self._repair(crew, job, fault, job.cause)

    def _repair(self, crew: Crew, job: RepairJob, fault: ActiveFault, cause: ev.Event) -> Process:
        context, begun_s = self.context, crew.arrives_s - job.worked_s
        yield self._work(crew, max(self._repair_s(fault.given) - job.worked_s, 0))
        for further in fault.again:  # which may grow meanwhile
            done_s = max(self._done_s(further, begun_s), context.now_s)
            self.fleet.expect(crew, done_s)
            self.dispatcher.revision += 1
            yield context.wait(done_s - context.now_s)
        self._finish(crew, job)
        self._conclude(fault, job, cause, crew.name)

    def _done_s(self, fault: Fault, begun_s: float) -> float:
        """Only its own end or repair time lets a further fault in one place prolong the repair."""
        if fault.end_s is not None and self._as_recorded:
            return fault.end_s
        return max(begun_s, fault.at_s) + (_stated_s(fault) or 0)

    def _recorded_end_s(self, fault: ActiveFault) -> float:
        return max(
            each.at_s + self._repair_s(each) if each.end_s is None else each.end_s
            for each in (fault.given, *fault.again)
        )

    def _repair_as_recorded(self, fault: ActiveFault) -> Process:
        context, plant = self.context, self.plant
        while to_ticks((done_s := self._recorded_end_s(fault)) - context.now_s) > 0:
            if fault in self._jobs:
                self._jobs[fault].recorded_end_s = done_s
                self.dispatcher.revision += 1
            yield context.wait(done_s - context.now_s)
        # A log may give a short interruption no length at all, yet it was one.
        tripped = plant.until(
            lambda: fault.cleared or not plant.draws_current(fault.element, fault.phases)
        )
        yield tripped | context.wait(CLEARING_S)  # or no device sees it
        self._recorded.remove(fault)
        if job := self._jobs.pop(fault, None):
            self.dispatcher.remove(job)
        if not fault.cleared or (job and job.fuses):
            self._conclude(fault, job, (job and job.lockout) or fault.struck, None)
        if job:
            job.patrolled = True
            self._explain_lockouts(context.events[-1])

    def _patrol_as_recorded(self, job: RepairJob) -> Process:
        yield self.context.wait(self.settings.patrol_s)
        if not job.patrolled:
            self._report_patrol(job, job.cause, None)

    def _report_patrol(self, job: RepairJob, cause: ev.Event, crew: str | None) -> None:
        assert job.fault is not None
        (kind, name), found = job.fault.element, not job.fault.cleared
        patrolled = self.context.log(ev.Patrolled, name, cause, kind=kind, found=found, crew=crew)
        job.task, job.cause, job.patrolled = "repair", patrolled, True
        job.work_s, job.worked_s = self._repair_s(job.fault.given), 0
        if found:
            job.subject = Subject(kind, name)
            job.found = FaultReport.at(job.fault.element, patrolled.t_s)
            self.rtus.send(patrolled, RADIO, job.found)
        self.dispatcher.note_report(job.subject)
        self._explain_lockouts(patrolled)

    def _explain_lockouts(self, cause: ev.Event) -> None:
        for lockout, jobs in list(self._unexplained):
            if all(job.patrolled for job in jobs):
                self._unexplained.remove((lockout, jobs))
                found = tuple(job.found for job in jobs if job.found)
                report = PatrolReport(
                    t_s=cause.t_s, switch=lockout.element, lockout_s=lockout.t_s, found=found
                )
                self.rtus.send(cause, RADIO, report)

    def _repair_s(self, fault: Fault) -> float:
        if (stated_s := _stated_s(fault)) is not None:
            return stated_s
        return usual_repair_s(self.context.topology, self.context.settings, fault.element)

    def _conclude(
        self, fault: ActiveFault, job: RepairJob | None, cause: ev.Event, crew: str | None
    ) -> None:
        plant, element = self.plant, fault.element
        repair = self.context.log(ev.Repair, element.name, cause, kind=element.kind, crew=crew)
        plant.remove_fault(repair)
        plant.changed(repair)
        self._on_repair(fault)
        self.repaired[Subject(*element)] = self._repair_s(fault.given), repair.t_s
        fuses = self._renew(job.fuses if job else [], repair)
        self.rtus.send(repair, RADIO, RepairedReport.at(element, repair.t_s), *fuses)

    def _renew(self, fuses: list[str], cause: ev.Event) -> list[SwitchReport]:
        reports = []
        for fuse in fuses:
            if fuse in self.plant.state and all(fuse not in j.fuses for j in self._jobs.values()):
                fields = {"arrived_s": cause.t_s, "by": "new_fuse", "parallel": True}
                self.plant.apply(self.context.log(ev.Close, fuse, cause, **fields))
                reports.append(SwitchReport(t_s=cause.t_s, switch=fuse, closed=True, cause="crew"))
        return reports


def _stated_s(fault: Fault) -> float | None:
    """A fault's own repair time, or else its recorded duration."""
    if fault.repair_s is None and fault.end_s is not None:
        return fault.end_s - fault.at_s
    return fault.repair_s
