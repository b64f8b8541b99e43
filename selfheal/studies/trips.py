"""The devices that a permanent fault leaves open, as the timeline has it."""

from collections.abc import Iterable

from selfheal.grid import Element, State, Topology
from selfheal.grid.phases import ALL_PHASES, Phases
from selfheal.powerflow.results import Conditions, ShortCircuit
from selfheal.relaying.curves import RelayDefaults, Relays
from selfheal.relaying.paths import fault_paths
from selfheal.relaying.state import StateProtection


class Trips:
    """For bolted faults on every phase, in the middle of a branch."""

    def __init__(self, topology: Topology, state: State, conditions: Conditions) -> None:
        self._protection = StateProtection(Relays(topology, RelayDefaults()), state, conditions)
        self._phases = topology.derived(Phases) if topology.case.is_three_phase else None
        self.unseen: list[Element] = []  # for these, the nearest device stands in

    def of(self, faults: Iterable[Element]) -> tuple[str, ...]:
        found = []
        for fault in filter(self._protection.supply.is_live, faults):
            phases = self._phases.of_element(fault) if self._phases else ALL_PHASES
            devices = self._protection.locking_out(ShortCircuit(fault, phases=phases))
            if not devices:
                self.unseen.append(fault)
                devices = [path.devices[0] for path in fault_paths(fault, self._protection.supply)]
            found += devices
        return tuple(dict.fromkeys(found))
