"""What a power-flow method must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from selfheal.grid import State
from selfheal.powerflow.network import Network
from selfheal.powerflow.results import Conditions, Floats, PowerFlowResult, ShortCircuit


class PowerFlowBackend(ABC):
    """Solves the switching states of one network. `NetworkModel` makes and owns each backend."""

    def __init__(self, network: Network) -> None:
        self.network, self.topology = network, network.topology

    @abstractmethod
    def solve(self, state: State, conditions: Conditions) -> PowerFlowResult:
        """The AC power flow of any state, loops included. It depends on no earlier call."""

    def fault_currents(self, state: State, faults: Sequence[ShortCircuit]) -> Floats:
        """By branch and end (from, to): the current in amperes, at that end's own voltage."""
        from selfheal.powerflow.short_circuit import three_phase_currents

        return three_phase_currents(self.network, state, faults)

    def phase_fault_currents(
        self,
        state: State,
        faults: Sequence[ShortCircuit],
        conditions: Conditions,
        before: PowerFlowResult,
    ) -> Floats:
        """The same by branch, end and then phase a, b, c and their sum, which flows to ground.

        The conditions and the flow `before` the faults count only where the case is three-phase.
        """
        return np.multiply.outer(self.fault_currents(state, faults), [1.0, 1.0, 1.0, 0.0])
