"""Random grids with protection, for the timeline's property tests."""

from dataclasses import replace
from math import hypot, sqrt
from random import Random

from selfheal.grid import Device
from selfheal.powerflow.results import Conditions
from tests.flows import solve
from tests.grids import random_case


def protected_case(seed):
    """A random grid with breakers at its sources, and reclosers and fuses further out."""
    rng = Random(seed)
    case = random_case(seed, rng.choice([10, 20, 30]), sources=rng.choice([1, 2]))
    sources = {bus.name for bus in case.buses if bus.source_pu}
    with_curves = rng.random() < 0.4
    devices = []
    topology = case.topology
    flow = solve(topology, topology.normal, Conditions())
    for branch, p_kw, q_kvar in zip(case.branches, flow.p_kw, flow.q_kvar, strict=True):
        near, far = sorted((branch.from_bus, branch.to_bus), key=lambda bus: bus not in sources)
        kind = "breaker" if near in sources else rng.choice([None] * 7 + ["recloser", "fuse"])
        if kind and not branch.normally_open:
            settings = {"fast_shots": rng.randrange(2)} if kind == "recloser" else {}
            if with_curves:
                # As a relay is set: well above its normal load.
                kv = case.buses[topology.bus_index[near]].kv
                pickup_a = max(150, 2 * hypot(p_kw[0], q_kvar[0]) / sqrt(3) / kv)
                settings |= {"curve": rng.choice(["iec-si", "ieee-vi"]), "pickup_a": pickup_a}
            devices.append(
                Device(from_bus=near, to_bus=far, branch=branch.name, kind=kind, **settings)
            )
    # Regulators that share a node must agree.
    generators = (g.model_copy(update={"v_set_pu": g.v_set_pu and 1.01}) for g in case.generators)
    return replace(case, protection=tuple(devices), generators=tuple(generators))
