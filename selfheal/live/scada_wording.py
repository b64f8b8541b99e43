"""SCADA's reports in words. The event log says only that one has arrived, and not what it holds."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from selfheal.grid import Topology
from selfheal.report.formatting import counted, number
from selfheal.results.island_narrative import STOPS, listed
from selfheal.results.narrative import ERRANDS
from selfheal.scada import messages as msg

ClockText: TypeAlias = Callable[[float], str]


def of_observation(
    observation: msg.Observation, topology: Topology, clock: ClockText
) -> Iterator[tuple[str, str]]:
    """A lane and a text for each thing that it tells. Like things share a line."""
    names: dict[tuple[str, str], list[str]] = {}
    for report in observation.reports:
        if report.kind != "measurement":
            lane, text, name = _phrase(report, topology)
            names.setdefault((lane, f"{text} (at {clock(report.t_s)})"), []).append(name)
    for (lane, text), alike in names.items():
        yield lane, text.replace("{}", listed(alike), 1)
    if observation.reports and not names:
        yield "SCADA", counted(len(observation.reports), "new measurement")
    for repair in observation.repairs or ():
        when = "never" if repair.done_s is None else f"at {clock(repair.done_s)}"
        yield "crews", f"the repair of {repair.element.name} is expected {when}"


def of_command(command: msg.Command) -> str:
    if command.op == "set_power":
        to = "its own control" if command.p_kw is None else f"{command.p_kw:,.0f} kW"
        return f"set {command.switch} to {to}"
    if command.op == "dispatch":
        return f"dispatch {command.crew} to {command.switch}"
    how = ", as a parallel" * command.parallel + ", in synchronism" * command.synchronise
    return f"{command.op} {command.switch}{how}"


def of_measurement(report: msg.MeasurementReport) -> str:
    return f"{report.v_pu:.4f} pu, {number(report.p_kw)} kW, {number(report.q_kvar)} kvar"


def of_crew(crew: msg.CrewStatus, clock: ClockText) -> str:
    if crew.task is None:
        return f"free, at {crew.bus}"
    until = "" if crew.done_s is None else f", until {clock(crew.done_s)}"
    return f"{ERRANDS.get(crew.task, f'{crew.task} ')}{crew.element}{until}"


def _phrase(report: msg.Report, topology: Topology) -> tuple[str, str, str]:
    """The lane, the words with {} for a name, and that name."""
    match report:
        case msg.SwitchReport(cause="protection"):
            return "protection", _protection(report, topology), report.switch
        case msg.SwitchReport():
            return "switches", _position(report), report.switch
        case msg.FaultReport():
            return "grid", f"fault on {report.element.kind} {{}}", report.element.name
        case msg.RepairedReport():
            return "crews", "{} repaired", report.element.name
        case msg.IndicatorReport():
            return "protection", "fault current passed {}", f"{report.branch}@{report.end}"
        case msg.PatrolReport():
            found = listed([each.element.name for each in report.found]) or "no fault"
            return "crews", f"the patrol behind {{}} found {found}", report.switch
        case msg.GeneratorReport():
            return "generators", "back at {}" if report.online else "tripped at {}", report.bus
        case msg.UnitReport():
            return "islands", _unit(report), report.unit
        case msg.CommandFailedReport():
            text = f"{{}} failed to {report.op.replace('_', ' ')}: {report.reason}"
            return "switches", text, report.switch
    return "SCADA", "measurement at {}", report.switch


def _protection(report: msg.SwitchReport, topology: Topology) -> str:
    if report.closed:
        return "{} reclosed"
    why = " on its load" if report.overload else " on a voltage collapse" * report.collapse
    if topology.switches[report.switch].kind == "fuse":
        phases = f", and is open on phase {' and '.join(report.phases)}" if report.phases else ""
        return f"{{}} blew{why}{phases}"
    return f"{{}} tripped{why} and {'locked out' if report.lockout else 'will reclose'}"


def _position(report: msg.SwitchReport) -> str:
    if report.cause == "poll":
        more = ", with an operation under way" * report.pending + ", and mended" * report.mended
        return f"{{}} is {'closed' if report.closed else 'open'}{more}"
    return f"{{}} {'closed' if report.closed else 'opened'}" + " by hand" * (report.cause == "crew")


def _unit(report: msg.UnitReport) -> str:
    if report.cause == "started":
        return "{} started, and holds an island"
    if report.cause:
        return f"{{}} holds its island no more: {STOPS[report.cause]}"
    return f"{{}} is {report.status}, at {report.p_kw:,.0f} kW"
