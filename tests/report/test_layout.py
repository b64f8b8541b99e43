from dataclasses import replace
from itertools import combinations, pairwise

import pytest

from benchmarks.synthetic import tied_feeders
from selfheal.events.state import GridState
from selfheal.grid import Element, load_case
from selfheal.report.diagram.geometry import geometry_of
from selfheal.report.diagram.label_placement import labels_of
from selfheal.report.diagram.layout import WIDTH, lay_out
from selfheal.report.diagram.schematic import MANY_TIES
from selfheal.report.diagram.styles import Scene, Styler, heat_map
from tests.grids import random_case, small_case
from tests.networks import shared_file


def touches(path, point):
    return any(abs(a - point) + abs(point - b) - abs(a - b) < 1e-6 for a, b in pairwise(path))


def assert_faithful(case):
    """Each branch joins its own two buses, and no wire runs through any other."""
    layout = lay_out(case)
    stems = dict(layout.stems)
    assert len(set(layout.buses)) == len(case.buses)
    for path, ends in zip(layout.branches, case.topology.ends, strict=True):
        for point, bus in zip((path[0], path[-1]), ends, strict=True):
            assert abs(point - layout.buses[bus]) < 1e-6 or touches(stems[bus], point)
        assert all(0 < z.real < WIDTH and 0 < z.imag < layout.height for z in path)
        assert {bus for bus, at in enumerate(layout.buses) if touches(path, at)} <= set(ends)
    for own, path in stems.items():
        assert [bus for bus, at in enumerate(layout.buses) if touches(path, at)] == [own]


def placed(case, *points):
    rows = zip(case.buses, points, strict=True)
    return replace(case, buses=tuple(b.model_copy(update={"x": x, "y": y}) for b, (x, y) in rows))


def shown(case, scene, kind):
    drawn = geometry_of(case, scene.grid.faults)
    symbols = zip(drawn.marks, Styler(drawn).style(scene).symbols, strict=True)
    return {getattr(m.element, "name", m.element): s for m, s in symbols if m.kind == kind}


@pytest.mark.parametrize("name", ["ieee33", "vietnam190", "rbts2"])
def test_a_bundled_case_is_drawn_as_it_is_wired(name):
    assert_faithful(load_case(name))


@pytest.mark.slow
def test_533_buses_are_drawn_as_they_are_wired():
    assert_faithful(load_case(shared_file("case533mt_hi.m")))


@pytest.mark.slow
def test_a_grid_with_many_ties_is_drawn_as_it_is_wired():
    case = tied_feeders(1300)
    assert sum(branch.normally_open for branch in case.branches) >= MANY_TIES
    assert_faithful(case)


@pytest.mark.parametrize("seed", range(15))
def test_a_random_grid_is_drawn_as_it_is_wired(seed):
    assert_faithful(random_case(seed, 10 + 3 * seed, sources=1 + seed % 3))


def test_a_part_that_is_normally_de_energised_is_drawn_too():
    assert_faithful(small_case({"A-B": {}, "B-C": {"normally_open": True}, "C-D": {}, "C-E": {}}))


@pytest.mark.parametrize(("name", "least"), [("ieee33", 33), ("vietnam190", 180)])
def test_the_buses_are_named_without_zooming(name, least):
    drawn = geometry_of(case := load_case(name))
    style = Styler(drawn).style(Scene(GridState(case.topology.normal)))
    assert len(list(labels_of(drawn, style.symbols))) >= least


def test_coordinates_keep_their_shape_with_north_up():
    case = placed(small_case({"A-B": {}, "B-C": {}}), (0, 0), (300, 0), (300, 400))
    a, b, c = lay_out(case).buses
    assert (c - b) / (b - a) == pytest.approx(-4j / 3, abs=1e-3)


def test_a_degree_of_longitude_is_half_as_long_at_60_north():
    case = placed(small_case({"A-B": {}, "B-C": {}}), (10, 60), (10.1, 60), (10.1, 60.1))
    a, b, c = lay_out(case).buses
    assert abs(b - a) / abs(c - b) == pytest.approx(0.5, abs=0.01)


def test_buses_at_one_place_or_at_none_are_spread():
    case = small_case({"A-B": {}, "B-C": {}, "C-D": {}, "D-E": {}})
    buses = lay_out(placed(case, (0, 0), (0, 0), (5, 5), (9, 0), (None, None))).buses
    assert min(abs(a - b) for a, b in combinations(buses, 2)) > 30


def test_coordinates_that_are_all_zero_are_ignored():
    case = small_case({"A-B": {}, "B-C": {}})
    assert lay_out(placed(case, *[(0, 0)] * 3)) == lay_out(case)


def test_a_bus_takes_the_colour_and_shape_of_its_source():
    branches = {"A-B": {}, "B-C": {}, "C-D": {"normally_open": True}}
    case = small_case(branches, buses={"D": {"source_pu": 1}})
    assert shown(case, Scene(GridState(case.topology.normal)), "bus")["C"] == "bus0"
    moved = Scene(GridState(frozenset({"A-B", "B-C"})))
    assert shown(case, moved, "bus") == {
        "A": "source0",
        "B": "de-energised",
        "C": "bus1",
        "D": "source1",
    }
    assert shown(case, moved, "switch") == {"A-B": "opened", "B-C": "opened", "C-D": "closed"}


def test_the_feeders_of_a_lone_source_are_told_apart():
    case = small_case({"A-B": {}, "A-C": {}, "C-D": {}})
    drawn, scene = geometry_of(case), Scene(GridState(frozenset()))
    assert shown(case, scene, "bus") == {"A": "source", "B": "bus0", "C": "bus1", "D": "bus1"}
    legend = Styler(drawn).drawing(scene).legend
    assert [key.text for key in legend[:2]] == ["fed through A-B", "fed through A-C"]


def test_each_heat_class_holds_the_values_that_its_legend_states():
    case = small_case({f"{i}-{i + 1}": {} for i in range(8)})
    values = dict(zip(case.topology.branch_index, [0, 0.07, 3, 3, 41, 120, 955, 3715], strict=True))
    drawn, style, legend = heat_map(
        case, {Element("branch", name): kw for name, kw in values.items()}, "kW", "none"
    )
    texts = {key.pen: key.text.replace(",", "") for key in legend}
    for wire, pen in zip(drawn.wires, style.pens, strict=True):
        if kw := values[case.branches[wire.number].name]:
            low, _, high, _ = texts[pen].split()
            assert float(low) < kw <= float(high)
        else:
            assert texts[pen] == "none"
