"""Makes the grid's switching safe beside islands: no closing joins two sources out of step."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from selfheal.grid import NONE, State, Topology
from selfheal.grid.units import Units, energised
from selfheal.restoration.switching_sequence import Step

BREAK = "no switch can synchronise, so its island rejoins by a break"


class Rejoining:
    """The grid's plans take an island's buses as without supply, and know nothing of its unit."""

    def __init__(
        self,
        topology: Topology,
        state: Callable[[], State],
        running: Callable[[], frozenset[str]],
        can_synchronise: bool,
    ) -> None:
        self._topology, self._state, self._running = topology, state, running
        self._can_synchronise = can_synchronise

    def safely(self, steps: Iterable[Step]) -> Iterator[Step]:
        """A closing that would only add to an island waits until the grid is there, if it comes."""
        waiting: list[str] = []
        for step in steps:
            if not (step.close and (waiting or self._running())):
                yield step
                continue
            if not waiting and not self._changes_islands(step.close):
                yield step
                continue
            if step.open or step.summon:
                yield Step(open=step.open, summon=step.summon, reason=step.reason)
            waiting += step.close
            while name := next(filter(self._may_close, waiting), None):
                waiting.remove(name)
                is_own = name in step.close
                yield from self._close(
                    replace(step, open=(), summon=()) if is_own else Step(), name
                )

    def _may_close(self, name: str) -> bool:
        return bool(self._reached(name)) or not self._changes_islands((name,))

    def _changes_islands(self, names: tuple[str, ...]) -> bool:
        """Whether, once these are closed, any of them joins an island to anything."""
        topology, state = self._topology, self._state()
        supply, after = energised(topology, state, self._running()), state.difference(names)
        for switch in map(topology.switches.__getitem__, names):
            buses = [topology.bus_index[bus] for bus in switch.ends]
            if switch.branch and topology.conducts(topology.branch_index[switch.branch], after):
                buses += topology.buses_at([switch.name])
            if any(supply.source[bus] in supply.islands for bus in buses):
                return True
        return False

    def _reached(self, name: str) -> list[str]:
        """The running units that the grid reaches once this switch is closed."""
        topology, state = self._topology, self._state()
        before, after = topology.supply(state).source, topology.supply(state - {name}).source
        units = map(topology.derived(Units).by_name.__getitem__, sorted(self._running()))
        return [unit.name for unit in units if before[unit.bus] == NONE != after[unit.bus]]

    def _close(self, step: Step, name: str) -> Iterator[Step]:
        step = replace(step, close=(name,))
        if self._can_synchronise:
            yield replace(step, synchronise=bool(self._reached(name)))
            return
        if self._reached(name) and name in self._topology.manual_switches:
            yield Step(visit=name)  # so that nobody is interrupted while the crew is on its way
        for unit in self._reached(name):
            yield Step(stop=unit, reason=BREAK)
        yield step
