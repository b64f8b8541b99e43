"""Works out the state of a silent switch from the voltage at an RTU that does answer."""

from dataclasses import dataclass

from selfheal.control.flisr.area_belief import AreaBelief
from selfheal.grid import State
from selfheal.scada.messages import Command, Observation


@dataclass
class VoltagePoll:
    rtu: str
    asked_s: float
    closed: bool | None = None
    seen_s: float = 0.0


class SwitchStateInference:
    def __init__(self, belief: AreaBelief) -> None:
        self._belief = belief
        self._polls: dict[str, VoltagePoll] = {}

    def state(self, silent: frozenset[str]) -> State:
        """The state to plan from. A silent switch counts as closed unless it is shown open."""
        if not silent:
            return self._belief.state
        known_open = {name for name, each in self._polls.items() if each.closed is False}
        return (self._belief.state - silent) | (known_open & silent)

    def uncertain(self, silent: frozenset[str]) -> frozenset[str]:
        return silent - {name for name, each in self._polls.items() if each.closed is not None}

    def update(self, observation: Observation, silent: frozenset[str]) -> bool:
        """True if a polled RTU has shown the state of a switch."""
        is_shown = False
        for name, poll in list(self._polls.items()):
            seen = self._belief.whole.measurements.get(poll.rtu)
            # A trip that was not yet known may be why the RTU saw no voltage.
            misled = any(
                report.kind == "switch" and report.cause == "protection"
                and (poll.closed is None or report.t_s <= poll.seen_s)
                for report in observation.reports
            )  # fmt: skip
            if name not in silent or misled:
                del self._polls[name]
            elif poll.closed is None and seen is not None and seen.t_s >= poll.asked_s:
                poll.closed, poll.seen_s = seen.v_pu > 0, seen.t_s
                is_shown = True
        return is_shown

    def abandon_polls(self) -> None:
        """The grid is about to change, so a late answer would mean nothing."""
        self._polls = {n: poll for n, poll in self._polls.items() if poll.closed is not None}

    def poll(self, silent: frozenset[str]) -> list[Command]:
        """A poll for each silent switch whose state another RTU can show, once."""
        rtus = []
        for name in sorted(silent - self._polls.keys()):
            if (rtu := self._downstream_rtu(name, silent)) is not None:
                self._polls[name] = VoltagePoll(rtu, self._belief.now_s)
                rtus.append(rtu)
        return [Command(op="poll", switch=rtu) for rtu in dict.fromkeys(rtus)]

    def _downstream_rtu(self, name: str, silent: frozenset[str]) -> str | None:
        """A remote switch at a bus that is live if and only if `name` is closed."""
        topology = self._belief.topology
        if topology.switches[name].kind != "remote":
            return None  # a crew may yet work it
        state = self.state(silent)
        unfed_if_open = topology.supply(state | {name}).de_energised
        unfed_if_closed = topology.supply((state | self.uncertain(silent)) - {name}).de_energised
        fed_through_it = unfed_if_open - unfed_if_closed
        return next(
            (
                switch.name
                for switch in topology.switches.values()
                if switch.kind == "remote"
                and switch.branch is not None
                and switch.name not in silent
                and topology.bus_index[switch.ends[0]] in fed_through_it
            ),
            None,
        )
