"""What an operator sees: the grid as SCADA has reported it, and nothing of the event log."""

from contextlib import suppress

from selfheal.control.belief import Belief
from selfheal.errors import InputError
from selfheal.events.state import GridState
from selfheal.grid.names import find_switches
from selfheal.grid.units import Unit
from selfheal.live.display import DisplayedMessage, GridDisplay
from selfheal.live.feed import RunFeed, SentCommand
from selfheal.live.scada_wording import of_command, of_crew, of_measurement, of_observation
from selfheal.report.diagram.tooltips import of_level
from selfheal.report.steps import RunStep, step_of
from selfheal.results.island_narrative import listed
from selfheal.results.islands import UnitLevel
from selfheal.scada.messages import Grid, Observation


class OperatorDisplay(GridDisplay):
    def __init__(self, feed: RunFeed, before: GridDisplay | None = None) -> None:
        super().__init__(feed, before)
        self.belief: Belief | None = None  # the one that a Python controller would have
        self.unconfirmed: dict[str, SentCommand] = {}  # by switch
        self._count = 0

    @property
    def status(self) -> str:
        measured = self.belief.measurements.values() if self.belief else ()
        v_pu = [each.v_pu for each in measured if each.v_pu]
        voltages = f", {min(v_pu):.3f} to {max(v_pu):.3f} pu measured" if v_pu else ""
        return self.step.load_status + voltages

    def unit_texts(self, now_s: float) -> list[str]:
        return [self._unit_text(unit, now_s) for unit in self.units]

    def switch_notes(self) -> dict[str, str]:
        """What is known of each switch besides its state, a fact a line."""
        if (belief := self.belief) is None:
            return {}
        notes = {name: [of_measurement(each)] for name, each in belief.measurements.items()}
        facts = {"locked out": belief.tripped, "reclosing": belief.cycling, "stuck": belief.stuck}
        for fact, names in facts.items():
            for name in names:
                notes.setdefault(name, []).append(fact)
        for name, sent in self.unconfirmed.items():
            notes.setdefault(name, []).append(f"told to {sent.command.op}; not confirmed")
        return {name: "\n".join(lines) for name, lines in notes.items()}

    def crew_rows(self) -> list[tuple[str, str, str]]:
        crews = self.belief.crews.values() if self.belief else ()
        return [(crew.name, crew.kind, of_crew(crew, self.clock)) for crew in crews]

    def _unit_text(self, unit: Unit, now_s: float) -> str:
        if not self.belief or not (report := self.belief.units.get(unit.name)):
            return ""
        self.belief.now_s = now_s
        kwh = None if report.energy_kwh is None else self.belief.stored_kwh(unit.name)
        island = unit.name if report.status == "forming" else None
        text = of_level(unit, UnitLevel(now_s, unit.name, report.p_kw, 0, kwh, island))
        return text + f"; {report.status}" * (report.status in ("off", "starting"))

    def _read(self) -> RunStep | None:
        step = None
        for entry in (self.feed.desk or [])[self._count :]:
            self._count += 1
            if isinstance(entry, SentCommand):
                self._note_command(entry)
                step = step or self.step
            else:
                step = self._hear(entry)
        self.firm = len(self.messages)
        return step

    def _note_command(self, sent: SentCommand) -> None:
        self.messages.append(
            DisplayedMessage(self.clock(sent.t_s), "you", of_command(sent.command))
        )
        with suppress(InputError):  # the field will say that it knows no such switch
            for name in find_switches(self.topology, sent.command.switch):
                if sent.command.op in ("open", "close"):
                    self.unconfirmed[name] = sent

    def _hear(self, observation: Observation) -> RunStep:
        suspected = self.belief.suspected if self.belief else frozenset()
        if (belief := self.belief) is None:
            own = observation.model_copy(update={"grid": Grid.of(self.topology)})
            belief = self.belief = Belief(own)
        else:
            belief.update(observation)
        time = self.clock(observation.t_s)
        for lane, text in of_observation(observation, self.topology, self.clock):
            self.messages.append(DisplayedMessage(time, lane, text))
        if places := sorted(each.name for each in belief.suspected - suspected):
            self.messages.append(
                DisplayedMessage(time, "grid", f"a fault may be at {listed(places)}")
            )
        self._confirm(observation)
        grid = GridState(belief.state, belief.faults, belief.offline, belief.intact, belief.forming)
        step = step_of(self.scenario, observation.t_s, (), grid, None)
        if step.served_kw != self.levels[-1][1]:
            self.levels.append((step.t_s, step.served_kw))
        return step

    def _confirm(self, observation: Observation) -> None:
        for report in observation.reports:
            if report.kind == "command_failed" or (report.kind == "switch" and not report.pending):
                sent = self.unconfirmed.get(report.switch)
                if sent and report.t_s >= sent.t_s:
                    del self.unconfirmed[report.switch]
