"""The controller's line to the dispatcher: crews, expected repairs, and `dispatch` commands.

Neither gives a fault or a lockout away before its own report has reached the controller.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

from selfheal.errors import InputError, did_you_mean
from selfheal.events import types as ev
from selfheal.grid.names import find_branch
from selfheal.grid.units import Units
from selfheal.scada import messages as msg
from selfheal.sim.crews.fleet import Crew, RepairJob, Subject, WorkOrder
from selfheal.sim.crews.repairs import RADIO, RepairCrews

MOVED = 0.1  # a waiting repair is sent again once its end moves by this share of the time to go


class DispatchDesk:
    def __init__(self, repairs: RepairCrews) -> None:
        self.repairs, self.dispatcher = repairs, repairs.dispatcher
        self.context, self.fleet, self.rtus = repairs.context, repairs.fleet, repairs.rtus
        self._reported_s: dict[Subject, float] = {}  # when the latest report to arrive was made
        self._last_sent: dict[Subject, msg.ExpectedRepair] = {}
        self._revision = 0

    def status(self, reports: Sequence[msg.Report]) -> dict[str, Any]:
        """The fields `repairs` and `crews` of the observation that carries these reports."""
        located = dict.fromkeys(self._note_arrivals(reports))
        repairs: tuple[msg.ExpectedRepair, ...] = ()
        if located or self._revision != self.dispatcher.revision:
            self._revision, repairs = self.dispatcher.revision, tuple(self._expected(located))
        crews = [crew for crew in self.fleet.changed if self._is_known(crew.order)]
        for crew in crews:
            del self.fleet.changed[crew]
        return {"repairs": repairs or None, "crews": tuple(map(_status, crews)) or None}

    def send(self, command: msg.Command, answer: ev.Answered) -> None:
        """A `dispatch` leaves the control centre."""
        fields: dict[str, Any] = {"op": command.op, "reason": command.reason, "crew": command.crew}
        sent = self.context.log(ev.CommandSent, command.switch, answer, **fields)
        self.rtus.carry(sent, RADIO, partial(self._receive, command, sent))

    def _note_arrivals(self, reports: Sequence[msg.Report]) -> Iterator[Subject]:
        """Yields the faults among them."""
        for report in reports:
            if report.kind == "patrol":
                yield from self._note_arrivals(report.found)
                continue
            if report.kind == "fault":
                yield (subject := Subject(*report.element))
            elif report.kind == "switch" or (
                report.kind == "command_failed" and report.reason == "stuck"
            ):
                subject = Subject("switch", report.switch)
            elif report.kind == "unit" and report.cause == "fault":  # its island is patrolled
                unit = self.context.topology.derived(Units).by_name[report.unit]
                subject = Subject("bus", unit.row.bus)
            else:
                continue
            self._reported_s[subject] = max(report.t_s, self._reported_s.get(subject, -inf))

    def _is_known(self, order: WorkOrder | None) -> bool:
        if not isinstance(order, RepairJob):
            return True
        reported = order.lockout if order.subject.kind == "switch" else None
        return self._reported_s.get(order.subject, -inf) >= (reported or order.cause).t_s

    def _expected(self, located: dict[Subject, None]) -> Iterator[msg.ExpectedRepair]:
        now_s, jobs = self.context.now_s, self.dispatcher.jobs
        known = [job for job in jobs if job.task == "repair" and job.subject.kind != "switch"]
        known = list(filter(self._is_known, known))
        schedule = self.dispatcher.schedule() if known else {}
        for job in known:
            slot, last = schedule.get(job), self._last_sent.get(job.subject)
            done_s = round(slot.done_s, 6) if slot else job.recorded_end_s
            crew = job.crew.name if job.crew else None
            if last and last.crew == crew and job.subject not in located:
                slack_s = 0 if crew or not slot else MOVED * (slot.done_s - now_s)
                if abs((done_s or 0) - (last.done_s or 0)) <= slack_s:
                    continue
            located.pop(job.subject, None)
            yield self._expected_repair(job.subject, job.work_s + job.worked_s, done_s, crew)
        for subject in located:  # whose reports have been overtaken by their repairs
            yield self._expected_repair(subject, *self.repairs.repaired[subject], None)

    def _expected_repair(
        self, at: Subject, repair_s: float, done_s: float | None, crew: str | None
    ) -> msg.ExpectedRepair:
        fields = {at.kind: at.name, "repair_s": repair_s, "done_s": done_s, "crew": crew}
        self._last_sent[at] = msg.ExpectedRepair.model_validate(fields)
        return self._last_sent[at]

    def _receive(self, command: msg.Command, sent: ev.CommandSent) -> None:
        crews = {crew.name: crew for crew in self.dispatcher.crews}
        job = self._job_at(command.switch)
        if command.crew is None:
            reason = "a dispatch needs a crew"
        elif any(crew.name == command.crew for crew in self.fleet.crews["switching"]):
            reason = "a switching crew takes open and close commands only"
        elif command.crew not in crews:
            reason = f"unknown crew{did_you_mean(command.crew, crews)}"
        elif job is None:
            reason = "no fault, lockout or stuck switch has been reported there that awaits a crew"
        elif job.recorded_end_s is not None:
            reason = "its repair is as recorded, and takes no crew"
        else:
            self.repairs.reassign(job, crews[command.crew])
            return
        self.rtus.refuse(sent, RADIO, reason)

    def _job_at(self, text: str) -> RepairJob | None:
        """By NAME or KIND:NAME. A bare name is a branch's before a bus's or a switch's."""
        topology = self.context.topology
        with suppress(InputError):  # a branch may be named either way round
            text = text if text in topology.bus_index else find_branch(topology, text)
        jobs = (
            job
            for job in self.dispatcher.jobs
            if text in (job.subject.name, ":".join(job.subject)) and self._is_known(job)
        )
        return min(jobs, key=lambda job: job.subject.kind, default=None)


def _status(crew: Crew) -> msg.CrewStatus:
    order = crew.order
    return msg.CrewStatus(
        name=crew.name,
        kind=crew.kind,
        bus=crew.bus,
        arrives_s=round(crew.arrives_s, 6),
        task=order.task if order else None,
        element=order.subject.name if order else None,
        done_s=round(crew.done_s, 6) if order else None,
    )
