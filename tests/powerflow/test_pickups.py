"""A pick-up as a limit: at the device's own end and voltage, and never passed."""

from math import inf

import pytest

from selfheal.grid import Device
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.results import Conditions
from tests.flows import bounds, solve
from tests.grids import small_case

# 1 MW at 1 pu is 28.868 A at 20 kV. Behind a ratio of 1.05, 0.4 kV is 0.381 kV: 1515.5 A.
CURRENT_A = {"S": 1000 / 3**0.5 / 20, "A": 1000 / 3**0.5 / (0.4 / 1.05)}


def transformer(end, pickup_a):
    device = Device(from_bus=end, to_bus="SA".replace(end, ""), kind="breaker", pickup_a=pickup_a)
    branch = {"r_ohm": 0, "x_ohm": 0, "ratio": 1.05, "max_a": 5000, "max_from_a": 40}
    buses = {"A": {"kv": 0.4, "p_kw": 1000}}
    topology = small_case({"S-A": branch}, buses=buses, protection=(device,), kv=20).topology
    return topology, solve(topology, topology.normal, Conditions())


@pytest.mark.parametrize("end", CURRENT_A)
@pytest.mark.parametrize(("share", "is_met"), [(1.00001, True), (1 - 1e-8, False)])
def test_it_holds_at_its_own_end_whatever_loading_is_allowed(end, share, is_met):
    topology, flow = transformer(end, share * CURRENT_A[end])
    assert bounds(topology, Limits(loading_pct=inf, pickups=True)).are_met_by(flow) == is_met
    assert bounds(topology, Limits()).are_met_by(flow)


def test_it_is_never_inherited():
    topology, flow = transformer("S", 20)
    widened = bounds(topology, Limits(v_min_pu=0.99, pickups=True)).widened_to(flow)
    (left,) = bounds(topology, widened).violations(flow)
    assert str(left) == "device S-A carries 28.9 A, above its pick-up of 20 A"
