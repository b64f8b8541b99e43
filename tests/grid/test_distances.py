"""Distances on the ground, from coordinates of unknown unit or from lengths."""

import pytest

from selfheal import InputError, load_case
from selfheal.grid.distances import Distances
from tests.grids import small_case

CORNER_KM = {"S": (0, 0), "A": (3, 0), "B": (3, 4)}  # S to B is 5 km straight, and 7 km by A
PLACINGS = {
    "km": lambda x, y: (x, y),
    "local metres": lambda x, y: (1000 * x, 1000 * y),
    "map metres": lambda x, y: (400_000 + 1000 * x, 5_000_000 + 1000 * y),
    "degrees": lambda x, y: (8 + x / 55.6, 60 + y / 111.2),
    "pixels": lambda x, y: (40 * x, 40 * y),
    "distorted": lambda x, y: (1.8 * x, 0.4 * y),
    "none": lambda x, y: (None, None),
}


def s_to_b_km(placing, lengths_km):
    buses = {n: dict(zip("xy", PLACINGS[placing](*at), strict=True)) for n, at in CORNER_KM.items()}
    branches = {n: {"length_km": km} for n, km in zip(("S-A", "A-B"), lengths_km, strict=True)}
    return Distances(small_case(branches, buses=buses).topology).km("S", "B")


@pytest.mark.parametrize("placing", PLACINGS)
def test_coordinates_count_only_in_a_unit_that_fits_the_lengths(placing):
    expected_km = 7 if placing in ("pixels", "distorted", "none") else 5
    assert s_to_b_km(placing, (3, 4)) == pytest.approx(expected_km, rel=1e-3)


@pytest.mark.parametrize("placing", PLACINGS)
def test_with_no_lengths_the_unit_must_be_evident(placing):
    if placing in ("map metres", "degrees"):
        assert s_to_b_km(placing, (None, None)) == pytest.approx(5, rel=1e-3)
    else:
        with pytest.raises(InputError, match="no length_km for branch 'S-A'"):
            s_to_b_km(placing, (None, None))


def test_the_way_may_lead_over_a_tie_and_a_transformer():
    branches = {"S-A": {"length_km": 9}, "S-B": {"length_km": 1}, "A-C": {"ratio": 1}}
    branches["B-A"] = {"length_km": 2, "normally_open": True}
    assert Distances(small_case(branches).topology).km("C", "S") == pytest.approx(3)


def test_parts_that_no_branch_joins_have_no_distance():
    branches = {"S-A": {"length_km": 1}, "T-B": {"length_km": 1}}
    with pytest.raises(InputError, match="no branches lead from bus 'S' to bus 'T'"):
        Distances(small_case(branches, buses={"T": {"source_pu": 1}}).topology)


@pytest.mark.slow
def test_oberrhein_is_in_degrees():
    from pandapower.networks import mv_oberrhein

    topology = load_case(mv_oberrhein()).topology
    a, b = (topology.case.buses[bus] for bus in topology.source_switch)
    # At 48.4 degrees north, a degree of longitude is 73.8 km.
    expected_km = abs(complex(73.8 * (a.x - b.x), 111.2 * (a.y - b.y)))
    assert Distances(topology).km(a.name, b.name) == pytest.approx(expected_km, rel=0.01)
