"""Small random storms, and the best schedule of their repairs by brute force."""

from functools import cache
from itertools import combinations_with_replacement, pairwise, permutations
from math import dist
from random import Random

from selfheal import Element
from tests.grids import small_case
from tests.sim.rig import events, play

EAST_M = 400_000  # far enough from the origin to be taken for a map's metres


class Storm:
    """All faults strike at once. The ties are strong, so they bring back all that they reach."""

    def __init__(self, seed, faults, *, crews=1, ties=0, speed_kmh=None):
        rng, names = Random(seed), ["S", *(f"b{i}" for i in range(16))]
        self.crews, self.speed_kmh = crews, speed_kmh
        line = {"r_ohm": 0.01, "x_ohm": 0.01}
        branches, feeder = {}, {}
        for i, name in enumerate(names[1:], start=1):
            parent = names[0 if i < 4 else rng.randrange(max(i - 5, 1), i)]
            feeder[name] = feeder.get(parent, name)
            switch = rng.choice([{}, {}, {"switch": "remote"}, {"switch": "none"}]) if i > 3 else {}
            branches[f"{parent}-{name}"] = line | switch
        places = [Element("branch", name) for name in branches]
        places += [Element("bus", name) for name in names[1:]]
        apart = [(a, b) for a in feeder for b in feeder if feeder[a] < feeder[b]]
        for a, b in rng.sample(apart, ties):
            branches[f"{a}-{b}"] = line | {"normally_open": True}
        self.at_km = {name: (rng.uniform(0, 30), rng.uniform(0, 30)) for name in names}
        buses = {n: {"x": EAST_M + 1000 * x, "y": 1000 * y} for n, (x, y) in self.at_km.items()}
        for name in names[1:]:
            buses[name] |= {"p_kw": rng.uniform(20, 300), "priority": rng.choice([2, 3, 3, 3])}
        self.case = small_case(branches, buses=buses)
        self.repair_s = {at: 900 * rng.randint(1, 24) for at in rng.sample(places, faults)}
        self._unserved = cache(self._unserved_pct)

    def gap(self, *policies):
        """By how much each policy's simulated repairs cost more than the best: 0.1 is 10 %."""
        least = min(map(self._cost, self._schedules()))
        costs = [self._cost(self._simulated(policy)) for policy in policies]
        return [cost / least - 1 if cost else 0 for cost in costs]

    def _simulated(self, policy):
        faults = [{"at_s": 1, at.kind: at.name, "repair_s": s} for at, s in self.repair_s.items()]
        crews = {"count": self.crews, "speed_kmh": self.speed_kmh, "policy": policy}
        result = play(self.case, faults, {f"crews.{key}": value for key, value in crews.items()})
        return [(event.t_s - 1.1, event.place) for event in events(result, "repair")]

    def _schedules(self):
        count = len(self.repair_s)
        for order in permutations(self.repair_s):
            for cuts in combinations_with_replacement(range(count + 1), self.crews - 1):
                routes = (order[a:b] for a, b in pairwise((0, *cuts, count)))
                yield sorted(repair for route in routes for repair in self._along(route))

    def _along(self, route):
        t_s, bus = 0, "S"
        for fault in route:
            site = fault.name.partition("-")[0]
            if self.speed_kmh:
                t_s += 3600 * dist(self.at_km[bus], self.at_km[site]) / self.speed_kmh
            t_s, bus = t_s + self.repair_s[fault], site
            yield t_s, fault

    def _cost(self, repairs):
        total, last_s, left = 0, 0, frozenset(self.repair_s)
        for t_s, fault in repairs:
            total += self._unserved(left) * (t_s - last_s)
            last_s, left = t_s, left - {fault}
        assert not left
        return total

    def _unserved_pct(self, faults):
        topology = self.case.topology
        return topology.supply(topology.isolation(faults, frozenset())).weighted_unserved_pct
