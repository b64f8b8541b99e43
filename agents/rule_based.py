"""The baseline: isolate, then close the tie with the most spare capacity.

It solves no power flow. It adds up nominal loads against the branches' ratings, so it is blind to
voltage, and it picks up an unserved area whole or not at all. It gives one step of orders at a
time, and takes the next when that is confirmed. Each step comes from the first of `next_step`'s
rules that has anything to do.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from selfheal import NONE, Answer, Command, Controller, Element, Observation, Report, State, Supply

MAX_TRIES = 10  # unanswered messages about one order, before its switch is worked round
MAX_CLOSINGS = 3  # of one switch with no trigger in between, so that it always settles
HELD_S = 300  # a trip this long after the last closing is a new one, and not that closing's doing
INSTANT_S = 1e-5  # the clock counts microseconds

Step = list[Command]


@dataclass
class Order:
    """A command that has not been confirmed."""

    command: Command
    given_s: float
    due_s: float = -math.inf  # when to chase it
    lost: bool = True  # so it has to be sent, and not just asked after
    tries: int = 0


class RuleBased(Controller):
    def __init__(self) -> None:
        self.orders: dict[str, Order] = {}
        self.unresponsive: set[str] = set()
        self.closings: Counter[str] = Counter()
        self.last_closed: State = frozenset()
        self.last_closed_s = -math.inf
        self.barred: set[str] = set()  # ties that ended in a voltage collapse, or out of phase
        self.known_faults: set[Element] = set()
        self.gather_until_s = 0.0
        self.must_replan = False
        self.timers_s: set[float] = set()

    def act(self, observation: Observation) -> Answer | None:
        now_s, settings = observation.t_s, self.belief.settings
        if observation.done:
            return None
        if self.hear(observation.reports):
            self.must_replan = True
            self.gather_until_s = now_s + settings.controller.gather_s + settings.scada.jitter_s
            self.recall_crews()
        plan = None
        commands = self.chase()
        if not (self.orders or self.belief.cycling or now_s < self.gather_until_s - INSTANT_S):
            step = self.next_step()
            self.give(step)
            commands = self.chase()
            if step and self.must_replan:
                # An answer with a plan is charged compute_s, as the built-in controller's is.
                self.must_replan = False
                plan = {op: [c.switch for c in step if c.op == op] for op in ("open", "close")}
        return Answer(commands=commands, wake_in_s=self.timer(), plan=plan)

    # The rules.

    def next_step(self) -> Step:
        for by_hand in (False, True):  # all that motors can do comes before any crew's journey
            isolating = self.belief.topology.isolation(
                self.belief.faults, self.belief.state, self.immovable(by_hand)
            )
            step = self.break_loop() or self.isolate(isolating) or self.pick_up(isolating, by_hand)
            if step:
                return step
        return [] if self.belief.faults else self.return_to_normal()

    def break_loop(self) -> Step:
        """Opens a switch of a live loop: a tie if it can."""
        topology, immovable = self.belief.topology, self.immovable()
        for loop in self.belief.supply.loops:
            names = [n for branch in loop for n in topology.switches_of(branch)]
            if names := [name for name in names if name not in immovable]:
                return opening([min(names, key=lambda name: name not in topology.normal)])
        return []

    def isolate(self, isolating: State) -> Step:
        """Opens the remote switches around the faults, and the ties that feed nobody."""
        belief = self.belief
        if any(map(belief.supply.is_live, belief.faults)):
            return []  # protection has yet to act, or to say so
        idle = {name for name in belief.topology.normal - belief.state if self.is_dead(name)}
        remote = (isolating | idle) - self.immovable(by_hand=False)
        return opening((remote | (idle & self.barred)) - belief.state - self.immovable())

    def pick_up(self, isolating: State, by_hand: bool) -> Step:
        """Feeds an area from its own feeder, or else through the tie with the most to spare."""
        belief, topology = self.belief, self.belief.topology
        isolated = belief.state | isolating
        before = topology.supply(isolated)
        options = []
        for names in self.closable(isolated - isolating - self.barred - self.immovable(by_hand)):
            after = topology.supply(isolated - names)
            gained = before.de_energised - after.de_energised
            if gained and after.radial and not any(map(after.is_live, belief.faults)):
                entry = next(bus for bus in after.order if bus in gained)
                path = list(after.branches_to_source(entry))
                borrowed = any(topology.case.branches[branch].normally_open for branch in path)
                if not borrowed or self.spare_kva(after, path) >= 0:
                    ohm = sum(topology.case.branches[branch].r_ohm for branch in path)
                    rank = (borrowed, -self.spare_kva(before, path), ohm)
                    options.append((rank, sorted(names), gained))
        if not options:
            return []
        _, best, gained = min(options, key=lambda option: option[:2])
        # A crew opens only what stands between a fault and the area that is about to be fed.
        in_the_way = [name for name in isolating - belief.state if self.touches(name, gained)]
        return opening(in_the_way) or closing(best)

    def return_to_normal(self) -> Step:
        """Closes before it opens, and breaks the loop in the next step, unless out of phase."""
        belief, topology, immovable = self.belief, self.belief.topology, self.immovable()
        ties = topology.normal - belief.state - immovable
        for names in self.closable(belief.state - topology.normal - immovable):
            loops = topology.supply(belief.state - names).loops
            on_loops = [ties.intersection(topology.switches_on(loop)) for loop in loops]
            if not all(on_loops):
                continue
            if not loops or self.is_in_phase(min(names)):
                return closing(names, parallel=bool(loops))
            self.barred |= on_loops[0]  # so that `pick_up` closes the normal way
            return opening([min(on_loops[0])])
        unfed = belief.supply.de_energised
        idle = [t for t in ties if topology.supply(belief.state | {t}).de_energised == unfed]
        return opening(sorted(idle)[:1])

    # What the rules ask of the grid.

    def immovable(self, by_hand: bool = True) -> frozenset[str]:
        kinds = ("fuse",) if by_hand else ("fuse", "manual")
        fixed = (s.name for s in self.belief.topology.switches.values() if s.kind in kinds)
        return frozenset((*fixed, *self.belief.stuck, *self.unresponsive))

    def closable(self, names: State) -> Iterator[State]:
        """The open switches, with those at the two ends of a branch together."""
        groups: dict[tuple[bool, str], set[str]] = {}
        for name in sorted(names):
            if self.closings[name] < MAX_CLOSINGS:
                branch = self.belief.topology.switches[name].branch
                groups.setdefault((branch is None, branch or name), set()).add(name)
        return map(frozenset, groups.values())

    def touches(self, name: str, buses: frozenset[int]) -> bool:
        topology = self.belief.topology
        branch = topology.switches[name].branch
        return branch is not None and not buses.isdisjoint(
            topology.ends[topology.branch_index[branch]]
        )

    def is_dead(self, name: str) -> bool:
        branch = self.belief.topology.switches[name].branch
        return branch is not None and not self.belief.supply.is_live(Element("branch", branch))

    def spare_kva(self, supply: Supply, path: list[int]) -> float:
        """The least rating that nominal loads leave unused on these branches."""
        case, carried = self.belief.case, self.carried_kva(supply)
        spare_kva = math.inf
        for branch in path:
            if (max_a := case.branches[branch].max_a) is not None:
                kv = case.buses[supply.topology.ends[branch][1]].kv
                spare_kva = min(spare_kva, math.sqrt(3) * kv * max_a - abs(carried.get(branch, 0)))
        return spare_kva

    def carried_kva(self, supply: Supply) -> dict[int, complex]:
        """The nominal load beyond each branch that feeds any bus."""
        scale = self.belief.settings.grid.load_scale
        below = [complex(bus.p_kw, bus.q_kvar) * scale for bus in self.belief.case.buses]
        carried = {}
        for bus in reversed(supply.order):
            if supply.parent[bus] != NONE:
                below[supply.parent[bus]] += below[bus]
                carried[supply.parent_branch[bus]] = below[bus]
        return carried

    def is_in_phase(self, name: str) -> bool:
        """By the phase shifts and the nominal voltage drops on each side of an open switch.

        The drops are rough, so the whole of their difference is taken to be angle.
        """
        belief, topology, case = self.belief, self.belief.topology, self.belief.case
        if (branch := topology.switches[name].branch) is None:
            return True
        supply, index = belief.supply, topology.branch_index[branch]
        carried, drop_pu = self.carried_kva(supply), 0j
        shift_deg, sources_deg = -case.branches[index].shift_deg, 0.0
        for bus, sign in zip(topology.ends[index], (-1, 1), strict=True):
            while (parent := supply.parent[bus]) != NONE:
                each = supply.parent_branch[bus]
                row, to_bus = case.branches[each], topology.ends[each][1]
                drop = complex(row.r_ohm, row.x_ohm) * carried[each].conjugate()
                drop_pu += sign * drop / (1000 * case.buses[to_bus].kv ** 2)
                shift_deg += sign * row.shift_deg * (1 if to_bus == bus else -1)
                bus = parent
            sources_deg += sign * case.buses[bus].source_deg
        angle_deg = abs(math.remainder(sources_deg, 360)) + math.degrees(abs(drop_pu))
        is_shifted = abs(math.remainder(shift_deg, 360)) > 0.01
        return not is_shifted and angle_deg <= belief.settings.grid.parallel_max_deg

    # Orders and reports.

    def hear(self, reports: Iterable[Report]) -> bool:
        """Ticks off orders. True if it must plan again: a lockout, a fault or a repair."""
        trigger = fresh_start = not self.known_faults.issuperset(self.belief.faults)
        for report in reports:
            self.tick_off(report)
            if report.kind == "repaired":
                trigger = fresh_start = True
                self.known_faults.clear()
                self.unresponsive.clear()
                self.barred.clear()
            elif report.kind == "switch" and report.cause == "protection" and report.lockout:
                trigger = True
                if report.collapse:
                    self.barred |= self.last_closed & self.belief.topology.normal
                elif report.t_s > self.last_closed_s + HELD_S:
                    fresh_start = True
        self.known_faults.update(self.belief.faults)
        if fresh_start:
            self.closings.clear()
        return trigger

    def tick_off(self, report: Report) -> None:
        if report.kind != "switch" and report.kind != "command_failed":
            return
        self.unresponsive.discard(report.switch)
        order = self.orders.get(report.switch)
        if order is None or report.t_s < order.given_s:
            return
        if report.kind == "command_failed":
            del self.orders[report.switch]
        elif report.pending:
            if order.command.op != "recall":
                order.tries = 0
                order.due_s = self.belief.now_s + self.belief.settings.switching.manual_s + 1
        elif order.command.op in ("recall", "close" if report.closed else "open") or report.lockout:
            del self.orders[report.switch]
        elif report.cause == "poll":
            order.lost, order.due_s, order.tries = True, -math.inf, 0

    def give(self, step: Step) -> None:
        now_s = self.belief.now_s
        self.orders = {command.switch: Order(command, now_s) for command in step}
        if closed := [command.switch for command in step if command.op == "close"]:
            self.closings.update(closed)
            self.last_closed, self.last_closed_s = frozenset(closed), now_s

    def recall_crews(self) -> None:
        """What a crew was to do an hour from now may no longer be safe."""
        for name in self.orders:
            if self.belief.topology.switches[name].kind == "manual":
                self.orders[name] = Order(Command(op="recall", switch=name), self.belief.now_s)

    def chase(self) -> tuple[Command, ...]:
        """Sends the orders that are new or lost, and polls the switches that are overdue."""
        now_s, settings = self.belief.now_s, self.belief.settings
        scada, compute_s = settings.scada, settings.controller.compute_s
        patience_s = 2 * (scada.latency_s + scada.jitter_s) + scada.retry_s
        patience_s += settings.switching.remote_s + (0 if compute_s == "measured" else compute_s)
        commands = []
        for name, order in list(self.orders.items()):
            if now_s < order.due_s - INSTANT_S:
                continue
            if order.tries == MAX_TRIES:
                self.unresponsive.add(name)
                del self.orders[name]
                continue
            resend = order.lost or order.command.op == "recall"
            commands.append(order.command if resend else Command(op="poll", switch=name))
            order.lost, order.due_s, order.tries = False, now_s + patience_s, order.tries + 1
        return tuple(commands)

    def timer(self) -> float | None:
        """The time to the next deadline, unless a timer is set for it already."""
        now_s = self.belief.now_s
        deadlines_s = (self.gather_until_s, *(order.due_s for order in self.orders.values()))
        next_s = min((t_s for t_s in deadlines_s if t_s > now_s + INSTANT_S), default=None)
        if next_s is None or next_s in self.timers_s:
            return None
        self.timers_s.add(next_s)
        return next_s - now_s


def opening(names: Iterable[str]) -> Step:
    return [Command(op="open", switch=name) for name in sorted(names)]


def closing(names: Iterable[str], parallel: bool = False) -> Step:
    return [Command(op="close", switch=name, parallel=parallel) for name in sorted(names)]
