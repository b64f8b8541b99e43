"""The protective devices with a stated pick-up, and the load current that each one measures."""

from math import sqrt

import numpy as np

from selfheal.grid import Topology
from selfheal.powerflow.network import BASE_KVA
from selfheal.powerflow.results import Floats, PowerFlowResult


class Pickups:
    """The arrays are by device. `topology.derived` gives a case's own."""

    def __init__(self, topology: Topology) -> None:
        self.names: list[str] = []  # of the devices' switches
        places, pickups_a = [], []
        first = {row.name: row.multiples[0] for row in topology.case.tcc_curves}  # that it acts at
        for switch in topology.switches.values():
            if switch.branch and switch.device and switch.device.pickup_a:
                branch = topology.branch_index[switch.branch]
                bus = topology.bus_index[switch.device.from_bus]
                self.names.append(switch.name)
                places.append((branch, topology.ends[branch].index(bus), bus))
                multiples = (
                    first[name] for name in (switch.device.tcc, switch.device.fast_tcc) if name
                )
                pickups_a.append(switch.device.pickup_a * max(min(multiples, default=1), 1))
        self.branch, self.end, self._bus = np.array(places, np.int64).reshape(-1, 3).T.copy()
        self.pickup_a: Floats = np.array(pickups_a, float)
        kv = np.array([topology.case.buses[bus].kv for bus in self._bus], float)
        self.base_a: Floats = BASE_KVA / (sqrt(3) * kv)

    def currents_a(self, flow: PowerFlowResult) -> Floats:
        """I = |S| / (√3 V), at each device's own end of its branch and its own voltage.

        In a three-phase case, that of its heaviest phase.
        """
        if flow.phases:
            return np.array(abs(flow.phases.current_a[self.branch, self.end]).max(axis=1), float)
        at, v_pu = (self.branch, self.end), flow.v_pu[self._bus]
        power_pu = np.hypot(flow.p_kw[at], flow.q_kvar[at]) / BASE_KVA
        currents_a: Floats = self.base_a * power_pu / np.where(v_pu > 0, v_pu, np.inf)
        return currents_a

    def above(self, flow: PowerFlowResult) -> dict[str, float]:
        """The current, in amperes, of each device that has picked up."""
        if not self.names:
            return {}
        currents_a = self.currents_a(flow)
        beyond = np.flatnonzero(currents_a > self.pickup_a).tolist()
        return {self.names[i]: currents_a.item(i) for i in beyond}
