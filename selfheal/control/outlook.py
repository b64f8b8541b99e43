"""The conditions under which a state must hold, from now to the planning horizon."""

from dataclasses import replace
from functools import lru_cache

from selfheal.control.belief import Belief
from selfheal.grid import Topology
from selfheal.powerflow.flow import Conditions
from selfheal.powerflow.limits import COLLAPSE_PU, Limits
from selfheal.powerflow.solve import solve
from selfheal.restoration.problem import Criterion
from selfheal.scenario.load import steps_between
from selfheal.scenario.settings import GridSettings


def criteria(belief: Belief, staged: bool, lead_s: float) -> tuple[Criterion, ...]:
    """First the heaviest load that lies ahead, then the lightest with every generator back.

    Dark load is picked up within `lead_s`, which sets its cold load.
    """
    settings, topology, now_s = belief.settings, belief.topology, belief.now_s
    ahead = steps_between(settings.profile, now_s, now_s + lead_s + settings.controller.horizon_s)
    loads, generations = [step.load for step in ahead], [step.generation for step in ahead]
    heaviest, lightest = (max(loads), min(generations)), (min(loads), max(generations))
    offline = belief.offline if staged else frozenset()
    cold_load = belief.history.now.cold_load.factors(now_s, now_s + lead_s)

    def under(level: tuple[float, float]) -> list[Criterion]:
        """At one level: as things are, with the generators back, and with the cold load gone."""
        normal, limits = _normal(topology, settings.grid, *level)
        cold = replace(normal, cold_load=cold_load)
        trips = staged and bool(topology.generator_buses)
        return [
            Criterion(replace(cold, offline=offline), limits, trips),
            Criterion(cold, limits),
            Criterion(normal, limits),
        ]

    found = [*under(heaviest)[:2], under(lightest)[2]]
    if any(each.limits.tolerated for each in found):
        # The normal state's breaches are tolerated only as far as it has them at each level.
        levels = dict.fromkeys(zip(loads, generations, strict=True))
        found += [criterion for level in levels for criterion in under(level)]
    return tuple(dict.fromkeys(found))


@lru_cache(maxsize=256)
def _normal(
    topology: Topology, grid: GridSettings, load: float, generation: float
) -> tuple[Conditions, Limits]:
    """Undisturbed conditions, and the limits widened to what the normal state breaks in them."""
    conditions = Conditions(grid.loads, grid.load_scale * load, generation)
    limits = Limits(max(grid.v_min_pu, COLLAPSE_PU + 1e-3), grid.v_max_pu)
    widened = limits.tolerating(topology, solve(topology, topology.normal, conditions))
    collapses = any(b.kind == "undervoltage" and b.value < COLLAPSE_PU for b in widened.tolerated)
    return conditions, limits if collapses else widened
