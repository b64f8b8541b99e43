"""Faults tried one at a time in a switching state: their currents, and the trips that follow."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Element, State
from selfheal.grid.phases import ALL_PHASES
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions, ShortCircuit
from selfheal.relaying.clearing import Opening, lockouts, trips_to_lockout
from selfheal.relaying.curves import Relays
from selfheal.relaying.paths import fault_paths, measured_a
from selfheal.relaying.zones import ProtectionZone, feeding, protection_zones


class FaultResponse(NamedTuple):
    fault: ShortCircuit
    measured_a: dict[str, list[float]]  # by device: by phase, and then to ground
    shots: list[list[Opening]]

    @property
    def is_cleared(self) -> bool:
        return bool(lockouts(self.shots))


class StateProtection:
    """`fault_ohm` is the most resistance of a fault from one phase to ground.

    In a balanced case, where every fault is three-phase, it is that of any fault.
    """

    def __init__(
        self,
        relays: Relays,
        state: State,
        conditions: Conditions,
        fault_ohm: float = 0,
        normal: State | None = None,
    ) -> None:
        self.relays, self.topology, self.fault_ohm = relays, relays.topology, fault_ohm
        self.state, self.conditions = state, conditions
        self._normal = self.topology.normal if normal is None else normal
        self.supply, self._model = self.topology.supply(state), NetworkModel.of(self.topology)
        self.flow = self._model.solve(state, conditions)
        self._responses: dict[ShortCircuit, FaultResponse] = {}

    @cached_property
    def zones(self) -> list[ProtectionZone]:
        return protection_zones(self.supply, self.topology.supply(self._normal))

    @cached_property
    def zone_of(self) -> dict[Element, ProtectionZone]:
        return {element: zone for zone in self.zones for element in zone.elements}

    def response(self, zone: ProtectionZone, fault: ShortCircuit) -> FaultResponse:
        """To a permanent fault in the zone. A source's breaker gets the current of its branch."""
        if fault not in self._responses:
            measured = self._measured(zone.devices, fault)
            shots = trips_to_lockout(self.relays, zone.devices, measured)
            self._responses[fault] = FaultResponse(fault, measured, shots)
        return self._responses[fault]

    def locking_out(self, fault: ShortCircuit) -> list[str]:
        """The devices that a permanent fault anywhere leaves open. None if no device clears it.

        Where it is fed through several, each way is taken at the current with all still closed.
        """
        found = []
        for path in fault_paths(fault.element, self.supply):
            by_current = any(map(self.relays.depends_on_current, path.devices))
            measured = self._measured(path.devices if by_current else (), fault)
            measured = {name: measured.get(name, []) for name in path.devices}
            found += lockouts(trips_to_lockout(self.relays, path.devices, measured))
        return list(dict.fromkeys(each.device for each in found))

    def faults_at(
        self, zone: ProtectionZone, element: Element, along: float = 1
    ) -> Iterator[ShortCircuit]:
        """Of every type, on every live phase. `along` a branch counts from the end that is fed."""
        position = 0.5
        if element.kind == "branch":
            ends = self.topology.buses_of(element)
            position = along if self.supply.feeding_bus(element) == ends[0] else 1 - along
        live, is_balanced = self.live_phases(element), not self._model.is_three_phase
        for phases in (ALL_PHASES,) if is_balanced else range(1, ALL_PHASES + 1):
            if phases & ~live:
                continue
            yield ShortCircuit(element, 0, position, phases)
            if phases.bit_count() == 2:
                yield ShortCircuit(element, 0, position, phases, to_ground=False)
            # Ohms that suit the primary would hide any fault at low voltage.
            if self.fault_ohm and (is_balanced or phases.bit_count() == 1) and not zone.is_service:
                yield ShortCircuit(element, self.fault_ohm, position, phases)

    def far_ends(self, zone: ProtectionZone) -> list[Element]:
        """Where the zone, or a phase or a voltage level of it, ends. Faults are weakest there."""
        continued = set()
        for element in zone.elements[1:]:
            above = feeding(self.supply, element)
            is_alike = above and not self.live_phases(above) & ~self.live_phases(element)
            if is_alike and not self._is_transformer(element):
                continued.add(above)
        return [element for element in zone.elements if element not in continued]

    def way_up(self, zone: ProtectionZone, start: Element) -> Iterator[Element]:
        """From an element to the head of its zone."""
        element: Element | None = start
        while element and self.zone_of.get(element) is zone:
            yield element
            element = feeding(self.supply, element)

    def unseen(self, zone: ProtectionZone, ends: Iterable[Element]) -> list[FaultResponse]:
        """The faults that no device clears, at these far ends and above them, the nearest first.

        A branch counts by its far end.
        """
        if zone.in_parallel or self._clears_any(zone):
            return []
        found: dict[Element, list[FaultResponse]] = {}
        for end in ends:
            for element in takewhile(lambda each: each not in found, self.way_up(zone, end)):
                responses = (self.response(zone, each) for each in self.faults_at(zone, element))
                found[element] = [each for each in responses if not each.is_cleared]
                if not found[element]:  # the current rises towards the source
                    break
        return [each for element in zone.elements for each in found.get(element, ())]

    def is_ungrounded(self, element: Element) -> bool:
        bus = self.topology.buses_of(element)[0]
        return self._model.is_three_phase and self._model.unbalanced.phases.ungrounded[bus]

    def _clears_any(self, zone: ProtectionZone) -> bool:
        """Whether some device has no pick-up, and so trips even with no current."""
        no_current = dict.fromkeys(zone.devices, ())
        return bool(lockouts(trips_to_lockout(self.relays, zone.devices, no_current)))

    def _measured(self, devices: tuple[str, ...], fault: ShortCircuit) -> dict[str, list[float]]:
        if not devices:
            return {}
        currents_a = self._model.backend("sweep").phase_fault_currents(
            self.state, [fault], self.conditions, self.flow
        )
        measured = {name: measured_a(self.topology, currents_a, name) for name in devices}
        if not measured[devices[0]]:
            for branch, bus in self.supply.ends_to_source(fault.element)[-1:]:
                end = self.topology.ends[branch].index(bus)
                measured[devices[0]] = currents_a[branch, end].tolist()
        return measured

    def _is_transformer(self, element: Element) -> bool:
        topology = self.topology
        return element.kind == "branch" and topology.is_transformer(
            topology.branch_index[element.name]
        )

    def live_phases(self, element: Element) -> int:
        """A branch's are named as at its from_bus."""
        if not self._model.is_three_phase:
            return ALL_PHASES
        phases, bus = self._model.unbalanced.phases, self.supply.feeding_bus(element)
        live: int = self._live.item(bus)
        if element.kind == "branch":
            branch = self.topology.branch_index[element.name]
            if bus != self.topology.ends[branch][0]:
                live = phases.passed(branch, bus, live)
        return phases.of_element(element) & live

    @cached_property
    def _live(self) -> NDArray[np.uint8]:
        return self._model.live_phases(self.state, self.conditions.intact)
