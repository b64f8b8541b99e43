"""For each check, the rule-based agent with just the flaw that the check is for."""

from agents.rule_based import RuleBased
from selfheal import Builtin, Controller


class Idle(Controller):
    def act(self, observation):
        return None


class NeverIsolates(RuleBased):
    def next_step(self):
        return [] if self.belief.faults else super().next_step()


class UsesNoTie(RuleBased):
    def closable(self, names):
        return super().closable(names - self.belief.topology.normal)


class BlindToBusFaults(RuleBased):
    def act(self, observation):
        if not self.belief.tripped & {"S-b1", "S-c1"}:
            self.belief.faults = frozenset(f for f in self.belief.faults if f.kind == "branch")
        return super().act(observation)


class SlowToEndAParallel(RuleBased):
    looped_s = None

    def act(self, observation):
        if self.belief.supply.loops and self.looped_s is None:
            self.looped_s, self.gather_until_s = observation.t_s, observation.t_s + 600
        return super().act(observation)


class BlindToRatings(RuleBased):
    def spare_kva(self, supply, path):
        return 1e9


class Impatient(RuleBased):
    def act(self, observation):
        self.belief.cycling = frozenset()
        return super().act(observation)


class SendsOnce(RuleBased):
    def tick_off(self, report):
        order = self.orders.get(getattr(report, "switch", None))
        if order and report.kind == "switch" and report.cause == "poll":
            order.tries = 10  # it works round the switch, and never tries again
        else:
            super().tick_off(report)


class BelievesTheLatestToArrive(RuleBased):
    def act(self, observation):
        for report in observation.reports:
            if report.kind == "switch":
                self.belief.history.add([report.model_copy(update={"t_s": observation.t_s})])
        return super().act(observation)


class WaitsForEver(RuleBased):
    def chase(self):
        for order in self.orders.values():
            order.tries = 0
        return super().chase()

    def timer(self):
        wake_in_s = super().timer()
        return wake_in_s and max(wake_in_s, 600 * (self.belief.now_s > 100))


class GivesUpAtAStuckSwitch(RuleBased):
    def next_step(self):
        return [] if self.belief.stuck else super().next_step()


class PlansOnce(RuleBased):
    def next_step(self):
        return [] if len(self.belief.faults) > 1 else super().next_step()


class ShedsTheHealthy(Builtin):
    def act(self, observation):
        if observation.seq == 0:
            settings = self.belief.settings
            rule = settings.controller.model_copy(update={"live_transfer": "open"})
            self.belief.settings = settings.model_copy(update={"controller": rule})
        return super().act(observation)


class StaysAsItIs(RuleBased):
    def return_to_normal(self):
        return []


FLAWED = {
    "isolates": NeverIsolates,
    "restores": UsesNoTie,
    "known-fault": BlindToBusFaults,
    "no-loop": SlowToEndAParallel,
    "limits": BlindToRatings,
    "recloser": Impatient,
    "lost-command": SendsOnce,
    "out-of-order": BelievesTheLatestToArrive,
    "silent-rtu": WaitsForEver,
    "stuck-switch": GivesUpAtAStuckSwitch,
    "hidden-fault": PlansOnce,
    "healthy-customers": ShedsTheHealthy,
    "back-to-normal": StaysAsItIs,
}
