"""`Observation.grid` can be used as the first release's was: as a frozen dataclass."""

import copy
import dataclasses
import pickle

import pytest

import selfheal
from selfheal import Observation
from selfheal.grid.case import LATER_TABLES
from selfheal.scada.wire import from_json, to_json
from tests.scada.stand_ins import CASE, observations

TABLES = ["name", "buses", "branches", "generators", "load_classes", "protection", *LATER_TABLES]


@pytest.fixture(params=["in one process", "through JSON"])
def grid(request):
    first = next(observations(1))
    return (from_json(Observation, to_json(first)) if "JSON" in request.param else first).grid


def test_it_has_fields_and_is_frozen(grid):
    assert [each.name for each in dataclasses.fields(grid)] == TABLES
    assert dataclasses.asdict(grid) == {name: getattr(CASE, name) for name in TABLES}
    with pytest.raises(dataclasses.FrozenInstanceError):
        grid.name = "other"


def test_a_changed_copy_has_a_topology_of_its_own(grid):
    assert len(grid.topology.normal) == 5  # the ties of Baran and Wu
    radial = dataclasses.replace(grid, branches=grid.branches[:32])
    assert len(radial.case.branches) == 32
    assert not radial.topology.normal
    assert radial != grid == CASE
    sent = to_json(Observation(run="r", seq=0, t_s=0, grid=radial))
    assert from_json(Observation, sent).grid == radial


def test_it_is_copied_and_pickled_without_its_caches(grid):
    assert grid.topology
    for twin in (copy.deepcopy(grid), pickle.loads(pickle.dumps(grid))):
        assert list(vars(twin)) == TABLES
        assert (twin, hash(twin)) == (grid, hash(grid))


def test_the_library_takes_it_for_a_case(grid):
    assert selfheal.load_case(grid) == CASE
