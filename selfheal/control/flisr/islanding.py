"""The built-in controller's islands: it starts units, follows their schedules, and plans again."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import fsum, inf
from time import perf_counter
from typing import NamedTuple

from selfheal.control.commands import INSTANT_S, CommandTracker
from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.control.flisr.island_forecast import EARLY, IslandForecast
from selfheal.control.flisr.plan_selection import PlanSelector
from selfheal.control.flisr.rejoining import Rejoining
from selfheal.control.flisr.switching_crew import SwitchingCrew
from selfheal.grid import NONE, State
from selfheal.grid.names import element_label
from selfheal.grid.units import Unit, Units, energised
from selfheal.powerflow.islands.model import islands_of
from selfheal.restoration.islands.blocks import block_trees
from selfheal.restoration.islands.building import Builder
from selfheal.restoration.islands.front import JointPlan, describe, reserved_for_islands
from selfheal.restoration.islands.planner import IslandPlanner, Islands
from selfheal.restoration.islands.problem import IslandProblem
from selfheal.restoration.pareto import Candidate, ParetoFront
from selfheal.restoration.planner import describe_plan
from selfheal.restoration.problem import Problem
from selfheal.restoration.switching_sequence import Step
from selfheal.scada.messages import Report, UnitReport

TRIPS = 3  # after so many but on a fault, a unit stays off until the next repair
SHORTEST_SUPPLY_S = 600.0  # nobody is picked up for less
WORTH_A_CREW_STEPS = 6  # nor, by hand, for less than so many times `manual_step_s`
STEPS_AHEAD = 6
MEASURED_S = 2.0  # a generous guess at the time to plan, where that is measured
WORTH_WAITING = 0.01
WORTH_A_CREW = 0.05  # the share by which it must better what remote switches can do


class IslandRound(NamedTuple):
    steps: list[Step]
    front: ParetoFront


class PlanInputs(NamedTuple):
    """What a plan was made from, besides the time."""

    grid: tuple[object, ...]  # its topology, switches, faults and running units
    until_s: dict[str, float]  # by unit


class Islanding:
    def __init__(
        self,
        belief: AreaBelief,
        state: Callable[[], State],
        commands: CommandTracker,
        crew: SwitchingCrew,
        selector: PlanSelector,
    ) -> None:
        self.belief, self.settings, self._state = belief, belief.settings, state
        self._commands, self._crew, self._selector = commands, crew, selector
        self._trips: Counter[str] = Counter()
        self._open_ended_s: float | None = None  # the horizon's end while no repair is expected
        self._scheduled_s = inf  # when a schedule moves on, or the load changes
        self._reviewed_s = -inf
        self._inputs: PlanInputs | None = None
        self._has_more = False  # to pick up, once a unit has started or DER are back

    @property
    def review_s(self) -> float:
        """When it must plan again, which is also just before a store is empty."""
        if not self.belief.whole.units:
            return self._scheduled_s
        draining = (
            r for r in self.belief.whole.units.values() if r.drain_kw > 0 and self._is_own(r)
        )
        empty_s = (r.t_s + 3600 * (r.energy_kwh or 0) / r.drain_kw for r in draining)
        times_s = (t_s - EARLY * self._lead_s for t_s in empty_s)
        return min(
            (self._scheduled_s, *(t_s for t_s in times_s if t_s > self._reviewed_s + INSTANT_S))
        )

    def look_again(self) -> None:
        self._scheduled_s = self.belief.now_s

    def _is_own(self, report: UnitReport) -> bool:
        unit = self.belief.topology.derived(Units).by_name.get(report.unit)
        return unit is not None and unit.bus in self.belief.supply.de_energised

    @property
    def running(self) -> frozenset[str]:
        """The units here that hold an island, or are about to."""
        if not self.belief.whole.units:
            return frozenset()
        reports, units = self.belief.whole.units, self.belief.topology.derived(Units).by_name
        on = (n for n, r in reports.items() if r.status in ("starting", "forming") and n in units)
        source = self.belief.topology.supply(self._state()).source
        return frozenset(name for name in on if source[units[name].bus] == NONE)

    @property
    def feeding(self) -> frozenset[str]:
        """The switches through which islands feed their load."""
        topology, running = self.belief.topology, self.running
        if not running:
            return frozenset()
        supply = energised(topology, self._state(), running)
        branches = (supply.parent_branch[bus] for bus in supply.below(supply.islands))
        return frozenset(topology.switches_on(branch for branch in branches if branch != NONE))

    @property
    def has_work(self) -> bool:
        return bool(self._units())

    def safely(self, steps: list[Step] | tuple[Step, ...]) -> Iterator[Step]:
        if not self.running:
            return iter(steps)
        can_synchronise = self.settings.islands.rejoin == "synchronised"
        rejoining = Rejoining(
            self.belief.topology, self._state, lambda: self.running, can_synchronise
        )
        return rejoining.safely(steps)

    def note(self, report: Report) -> None:
        if report.kind == "unit" and report.cause in ("overload", "step", "out_of_step"):
            self._trips[report.unit] += 1
        elif report.kind == "repaired":
            self._trips.clear()
        is_up = report.kind == "unit" and report.cause == "started"
        if self._has_more and (is_up or (report.kind == "generator" and report.online)):
            self.look_again()

    def note_repairs(self) -> None:
        """The dispatcher expects some at other times."""
        if self._inputs and not self._plan_stands():
            self.look_again()

    def take_over(self, other: "Islanding") -> None:
        self._trips |= other._trips
        self._has_more |= other._has_more
        self._scheduled_s = min(self._scheduled_s, other._scheduled_s)

    def reserved(self, problem: Problem) -> frozenset[str]:
        """The switches that a plan for the ties must leave open, for islands to have the rest."""
        if not (self.belief.faults and (units := self._units())):
            return frozenset()
        forecast = self._forecast()
        until_s = min(self._until_s(forecast, unit) for unit in units)
        locked = problem.locked | self.belief.topology.manual_switches
        outage = forecast.problem(units, frozenset(), locked, until_s)
        running = islands_of(self.belief.topology, forecast.state, self.running)
        return reserved_for_islands(
            problem,
            outage,
            frozenset[str]().union(*(island.boundary for island in running)),
            lambda each: self._selector.choose(each, "search", lambda _: True).result,
        )

    def rounds(self, problem: Callable[[], Problem], by_hand: bool) -> Iterator[IslandRound]:
        """The steps that are due now, with remote switches alone or with a crew.

        Each group of units is planned once the round before it has been carried out.
        """
        if not by_hand:
            if self._plan_stands():
                return
            self._scheduled_s, self._reviewed_s = inf, self.belief.now_s
            self._inputs, self._has_more = None, False
        for units in self._groups(problem):
            started_s, present, forecast = perf_counter(), problem(), self._forecast()
            until_s = min(self._until_s(forecast, unit) for unit in units)
            locked = present.locked | self.belief.topology.manual_switches
            outage = forecast.problem(units, self.running, locked, until_s)
            settings = self.settings.controller
            planner = IslandPlanner("best", settings.engine, settings.solver, settings.time_limit_s)
            islands = planner.plan(outage)[-1]
            back_s = until_s - self._margin_s()
            if by_hand:
                outage = replace(outage, locked=present.locked)
                islands, steps = self._by_hand(forecast, outage, islands, back_s)
            elif self._is_better_to_wait(
                forecast, replace(outage, locked=present.locked), islands, back_s
            ):
                steps = []
            else:
                steps = self._follow(forecast, islands, back_s, 0)
            spent_s = perf_counter() - started_s - planner.import_s
            self._selector.solve_s += spent_s
            if steps:
                yield IslandRound(steps, self._front(present, outage, islands, spent_s))
        if not by_hand:
            self._inputs = self._present_inputs()

    def _present_inputs(self) -> PlanInputs | None:
        if not (units := self._units()):
            return None
        belief, forecast = self.belief, self._forecast()
        switches = forecast.state, belief.stuck, self._commands.silent
        grid = belief.topology, switches, belief.faults, self.running
        return PlanInputs(grid, {unit.name: self._until_s(forecast, unit) for unit in units})

    def _plan_stands(self) -> bool:
        """Whether the last schedules are being followed, and rest on what is still so."""
        before, now_s = self._inputs, self.belief.now_s
        if before is None or self.review_s <= now_s + INSTANT_S:
            return False
        now = self._present_inputs()
        if now is None or now.grid != before.grid or now.until_s.keys() != before.until_s.keys():
            return False
        return all(
            abs(t_s - before.until_s[name]) < self._lead_s for name, t_s in now.until_s.items()
        )

    def _units(self) -> list[Unit]:
        """Those that hold an island or could."""
        topology = self.belief.topology
        if not (
            self.settings.controller.islands and (units := topology.derived(Units).grid_forming)
        ):
            return []
        source, normal = (topology.supply(s).source for s in (self._state(), topology.normal))
        cut_off = (unit for unit in units if source[unit.bus] == NONE != normal[unit.bus])
        return [
            unit for unit in cut_off if self._trips[unit.name] < TRIPS or unit.name in self.running
        ]

    def _groups(self, problem: Callable[[], Problem]) -> list[list[Unit]]:
        """Units that await the same repair are planned together, as are those within reach."""
        if len(units := self._units()) < 2:
            return [units] if units else []
        forecast = self._forecast()
        if len({self._until_s(forecast, unit) for unit in units}) == 1:
            return [units]
        trees = block_trees(
            forecast.problem(units, self.running, problem().locked, forecast.now_s + 1)
        )
        return [[unit for unit in units if unit.bus in tree.block_at] for tree in trees]

    def _forecast(self) -> IslandForecast:
        return IslandForecast(self.belief, self._state(), self._lead_s)

    @property
    def _lead_s(self) -> float:
        """Time to plan, and to shed load though a command or two are lost."""
        settings = self.settings.controller
        planning_s = MEASURED_S if settings.compute_s == "measured" else settings.compute_s
        return settings.gather_s + planning_s + STEPS_AHEAD * self._commands.timeout_s

    def _margin_s(self) -> float:
        """From the repair until the island has rejoined."""
        topology, settings = self.belief.topology, self.settings
        by_hand = len((self._state() - topology.normal) & topology.manual_switches)
        return (
            4 * self._lead_s + settings.islands.sync_s + by_hand * settings.switching.manual_step_s
        )

    def _until_s(self, forecast: IslandForecast, unit: Unit) -> float:
        back_s = forecast.grid_back_s(unit, self._crew.repaired_s)
        if back_s == inf:
            horizon_s = self.settings.controller.horizon_s
            back_s = self._open_ended_s = self._open_ended_s or forecast.now_s + horizon_s
        return max(back_s, forecast.now_s) + self._margin_s()

    def _follow(
        self, forecast: IslandForecast, islands: Islands, back_s: float, crew_s: float
    ) -> list[Step]:
        """The steps to each schedule's extent, `crew_s` from now. It notes when to look again."""
        steps, state, reports = list[Step](), forecast.state, self.belief.whole.units
        ahead_s, shortest_s = crew_s + 2 * forecast.lead_s, SHORTEST_SUPPLY_S
        if crew_s:
            shortest_s = max(shortest_s, WORTH_A_CREW_STEPS * self.settings.switching.manual_step_s)
        for schedule in islands.schedules:
            if (report := reports.get(schedule.unit.name)) and report.status == "starting":
                self._has_more = True
                continue
            now_s = forecast.now_s
            target = schedule.extent_at(now_s + ahead_s, now_s + crew_s + shortest_s, back_s)
            start_s = schedule.unit.start_s(self.settings.islands.start_s)
            start_s = 0 if schedule.scheduler.live else start_s
            holds = partial(forecast.holds, schedule.scheduler.tree, ahead_s + start_s)
            builder = Builder(schedule.scheduler, state, holds)
            steps += builder.steps(target)
            state = builder.state
            self._has_more |= not target <= builder.live
            times_s = [*forecast.changes_s(schedule, builder.live, crew_s, back_s, shortest_s)]
            times_s += () if crew_s else forecast.load_changes_s(builder.live, target)
            self._scheduled_s = min((self._scheduled_s, *times_s))
        return steps

    def _is_better_to_wait(
        self, forecast: IslandForecast, outage: IslandProblem, by_motor: Islands, back_s: float
    ) -> bool:
        """Whether a start now would spend, on load that a crew is to shed, what others need."""
        manual = self.belief.topology.manual_switches
        if outage.forming or not (manual and outage.stored_kwh and by_motor.served_pct_h):
            return False
        waiting, steps = self._by_hand(forecast, outage, by_motor, back_s)
        if not steps:
            return False
        first = min(manual & waiting.moves, default=min(manual))
        there_s = forecast.now_s + self._crew.operation_s(first, None)
        served_pct_h, stored_kwh = 0.0, dict(outage.stored_kwh)
        for schedule in by_motor.schedules:
            pct_h, share = schedule.until(there_s)
            served_pct_h += pct_h
            names = {unit.name for each in schedule.extents for unit in each.group.units}
            stored_kwh |= {name: stored_kwh[name] * share for name in names & stored_kwh.keys()}
        rest = IslandPlanner("best").plan(replace(outage.later(there_s), stored_kwh=stored_kwh))
        return waiting.served_pct_h > (served_pct_h + rest[-1].served_pct_h) * (1 + WORTH_WAITING)

    def _by_hand(
        self, forecast: IslandForecast, outage: IslandProblem, by_motor: Islands, back_s: float
    ) -> tuple[Islands, list[Step]]:
        """Up to a crew's next work, if that pays. What follows is planned when it is done."""
        topology, manual = self.belief.topology, self.belief.topology.manual_switches
        islands = IslandPlanner("best").plan(outage)[-1]
        if not (names := sorted(manual & islands.moves)):
            return islands, []
        crew_s = self._crew.operation_s(names[0], None) or INSTANT_S
        if forecast.now_s + crew_s + SHORTEST_SUPPLY_S >= back_s:
            return islands, []
        if not outage.forming:  # nothing is drawn until the crew is there
            outage = outage.later(forecast.now_s + crew_s)
            islands = IslandPlanner("best").plan(outage)[-1]
        steps = _up_to_crew(self._follow(forecast, islands, back_s, crew_s), manual)
        names = [name for step in steps for name in (*step.open, *step.close) if name in manual]
        work_s = fsum(map(self._crew.operation_s, names, [None, *names]))
        share = 1 - work_s / (back_s - forecast.now_s)
        gain_pct_h = (islands.served_pct_h - by_motor.served_pct_h) * share
        # After the repair, whoever is behind an opened switch waits until it is closed again.
        normal_pct = topology.supply(topology.normal).weighted_unserved_pct
        behind_pct = fsum(
            topology.supply(topology.normal | {name}).weighted_unserved_pct - normal_pct
            for name in names
            if name not in forecast.state
        )
        load_scale = outage.periods[-1].conditions.load_scale
        cost_pct_h = behind_pct * load_scale * self.settings.switching.manual_step_s / 3600
        pays = gain_pct_h > max(cost_pct_h, WORTH_A_CREW * by_motor.served_pct_h)
        return islands, steps if pays else []

    def _front(
        self, present: Problem, outage: IslandProblem, islands: Islands, solve_s: float
    ) -> ParetoFront:
        topology, state = present.topology, present.state
        without = describe_plan(present, Candidate(state, 0, 0), None)
        cost_pct = without.weighted_unserved_pct - islands.served_pct_h / (outage.load_hours or 1)
        started = sum(
            each.unit.name in outage.forming for each in islands.schedules if each.extents
        )
        joint = JointPlan(without, state, islands, max(islands.operations - started, 1), cost_pct)
        return ParetoFront(
            case=topology.case.name,
            faults=tuple(sorted(element_label(topology, fault) for fault in outage.faults)),
            engine=self.settings.controller.engine,
            solve_s=solve_s,
            selected=1,
            front=(without, describe(joint, outage, None)),
            start_open=tuple(sorted(state)),
        )


def _up_to_crew(steps: list[Step], manual: frozenset[str]) -> list[Step]:
    """Up to the last that a crew takes, but not beyond the first that energises anything."""
    found: list[Step] = []
    for i, step in enumerate(steps):
        if not manual.isdisjoint((*step.open, *step.close)):
            found = steps[: i + 1]
        if step.start or step.close:
            break
    return found
