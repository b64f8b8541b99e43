"""The graph of a case, against hand cases and networkx."""

from dataclasses import replace
from random import Random

import networkx as nx
import pytest

from selfheal import InputError, load_case
from selfheal.grid import NONE, Bus, Device, Element, Generator
from selfheal.grid.names import element_label, find_element, find_switches
from selfheal.grid.priorities import Demand, priority_weights
from selfheal.grid.subcase import subcase
from selfheal.grid.units import Units
from tests.grids import random_case, random_state, small_case

LINK = {"r_ohm": 0, "x_ohm": 0}
TRANSFORMER = {"ratio": 1}
BOTH = {"switch": "remote", "switch_to": "manual"}
NEITHER = {"switch": "none", "switch_to": "none"}


def bus(name):
    return Element("bus", name)


def branch(name):
    return Element("branch", name)


def random_states(count=150):
    for seed in range(count):
        rng, topology = Random(seed), random_case(seed, 14, sources=3, ties=5).topology
        yield rng, topology, random_state(topology, rng)


def graph_of(topology, state):
    """Buses and branches as nodes, joined at each closed end; sources hang on the node "grid"."""
    cut = {(s.branch, end) for s in map(topology.switches.get, state) for end in s.ends}
    graph = nx.Graph()
    graph.add_nodes_from(
        ["grid", *map(bus, topology.bus_index), *map(branch, topology.branch_index)]
    )
    for row in topology.case.branches:
        for end in (row.from_bus, row.to_bus):
            if (row.name, end) not in cut:
                graph.add_edge(branch(row.name), bus(end))
    for row in topology.case.buses:
        if row.source_pu and (None, row.name) not in cut:
            graph.add_edge("grid", bus(row.name))
    return graph


def test_what_is_live_is_what_a_path_joins_to_a_source():
    for _, topology, state in random_states():
        graph, supply = graph_of(topology, state), topology.supply(state)
        live = nx.node_connected_component(graph, "grid")
        for element in set(graph) - {"grid"}:
            assert supply.is_live(element) == (element in live)
        dark = [row for row in topology.case.buses if bus(row.name) not in live]
        assert supply.unserved_kw == pytest.approx(sum(max(row.p_kw, 0) for row in dark))
        assert len(supply.chords) == len(nx.cycle_basis(graph.subgraph(live)))
        for position, index in enumerate(supply.order):
            assert supply.parent[index] in (NONE, *supply.order[:position])


def count_loops(topology, state):
    """Cycles that are left once links are contracted and parallels merged."""
    graph = graph_of(topology, state)
    live = nx.node_connected_component(graph, "grid")
    rows = [r for r in topology.case.branches if graph.degree[branch(r.name)] == 2]
    rows = [row for row in rows if branch(row.name) in live]
    node = nx.utils.UnionFind()
    for row in rows:
        if not row.has_impedance:
            node.union(row.from_bus, row.to_bus)
    edges = {}
    for row in rows:
        if row.has_impedance:
            transformer = row.ratio is not None
            alone = row.name if row.normally_open and not transformer else None
            ends = node[row.from_bus], node[row.to_bus]
            edges[frozenset(ends), transformer, alone] = ends
    merged = nx.MultiGraph(list(edges.values()))
    merged.add_edges_from({("grid", node[source.name]) for source in graph["grid"]})
    return len(merged.edges) - len(merged) + 1 if merged else 0


def test_loops_are_the_cycles_that_are_no_parallel():
    counts = set()
    for _, topology, state in random_states(600):
        expected, supply = count_loops(topology, state), topology.supply(state)
        assert supply.radial == (expected == 0), topology.case.name
        assert len(supply.loops) <= expected, topology.case.name
        counts.add(expected)
    assert counts >= {0, 1, 2, 3}


def test_each_loop_is_a_closed_path():
    for _, topology, state in random_states():
        supply = topology.supply(state)
        for loop in supply.loops:
            ends = [
                ["grid" if supply.source[b] == b else b for b in topology.ends[i]] for i in loop
            ]
            ring = nx.MultiGraph(ends)
            assert nx.is_connected(ring)
            assert {degree for _, degree in ring.degree} == {2}
            assert all(topology.conducts(i, state) for i in loop)


@pytest.mark.parametrize(
    ("branches", "radial"),
    [
        ({"S-A": TRANSFORMER, "S-A/2": TRANSFORMER}, True),
        ({"S-A": {}, "A-S": {}}, True),
        ({"S-A": TRANSFORMER, "S-B": TRANSFORMER, "A-B": LINK}, True),
        ({"S-A": {}, "A-B": LINK, "B-C": LINK, "C-A": LINK}, True),
        ({"S-A": TRANSFORMER, "S-B": TRANSFORMER, "A-B": {}}, False),
        ({"S-A": TRANSFORMER, "S-A/2": {}}, False),
        ({"S-A": {}, "S-A/2": {"normally_open": True}}, False),
        ({"S-A": {}, "A-B": {}, "A-C": {}, "C-D": {}, "B-D": LINK}, False),
        ({"S-A": {}, "A-T": {}}, False),
        ({"S-T": LINK, "T-A": {}}, True),
    ],
)
def test_parallel_or_loop(branches, radial):
    topology = small_case(branches, buses={"T": {"source_pu": 1}}).topology
    assert topology.supply(frozenset()).radial == radial


def test_a_dead_loop_is_no_loop():
    topology = small_case({"S-A": {}, "A-B": {}, "B-C": {}, "C-A": {}}).topology
    assert topology.supply(frozenset({"S-A"})).radial


def test_switches_to_source_are_those_that_cut_an_element_off():
    for rng, topology, state in random_states():
        supply = topology.supply(state)
        element = rng.choice([*map(bus, topology.bus_index), *map(branch, topology.branch_index)])
        if not supply.chords and supply.is_live(element):
            cutting = {
                name: len(nx.node_connected_component(graph, "grid"))
                for name in topology.switches
                if not nx.has_path(graph := graph_of(topology, state | {name}), "grid", element)
            }
            path = supply.switches_to_source(element)
            assert set(path) == set(cutting)
            assert [cutting[name] for name in path] == sorted(cutting.values(), reverse=True)


def test_isolation_opens_the_switches_around_the_zone_and_no_others():
    for rng, topology, _ in random_states():
        fault = rng.choice([*map(bus, topology.bus_index), *map(branch, topology.branch_index)])
        zone = nx.node_connected_component(graph_of(topology, topology.switches), fault)
        assert topology.zone(fault, lambda _: True).elements == zone
        state, held_open = topology.isolated_state([fault])
        assert state == topology.normal | held_open
        assert nx.node_connected_component(graph_of(topology, held_open), fault) == zone
        for name in held_open:
            assert nx.node_connected_component(graph_of(topology, held_open - {name}), fault) > zone


def test_isolation_widens_past_a_switch_that_will_not_move():
    topology = small_case({"S-A": BOTH, "A-B": BOTH, "B-C": BOTH}).topology
    stuck = frozenset({"A-B@B"})
    assert topology.isolation([branch("A-B")], frozenset(), stuck) == {"A-B@A", "B-C@B"}
    assert topology.isolation([branch("A-B")], stuck, stuck) == {"A-B@A", "A-B@B"}


def fused_lateral():
    devices = (
        Device(from_bus="S", to_bus="A", kind="recloser"),
        Device(from_bus="A", to_bus="L", kind="fuse"),
    )
    branches = {
        "S-A": NEITHER,
        "L-A": NEITHER,
        "A-B": BOTH | {"normally_open": True, "open_end": "to"},
    }
    return small_case(branches, protection=devices).topology


def test_devices_replace_switches():
    topology = fused_lateral()
    assert {name: switch.kind for name, switch in topology.switches.items()} == {
        "S-A@S": "remote",
        "L-A@A": "fuse",
        "A-B@A": "remote",
        "A-B@B": "manual",
        "source@S": "remote",
    }
    assert topology.normal == {"A-B@B"}


def test_a_fuse_isolates_only_the_fault_that_blows_it():
    assert fused_lateral().isolated_state([bus("L")])[1] == {"L-A@A"}
    assert fused_lateral().isolated_state([bus("A")])[1] == {"S-A@S", "A-B@A"}


def test_without_protection_each_branch_from_a_source_has_a_breaker():
    topology = small_case({"S-A": {}, "B-S": NEITHER, "A-C": {}}).topology
    guarded = {name for name, switch in topology.switches.items() if switch.device}
    assert guarded == {"S-A", "B-S@S", "source@S"}


def test_an_open_branch_without_switches_never_conducts():
    topology = small_case({"S-A": {}, "A-B": NEITHER | {"normally_open": True}}).topology
    supply = topology.supply(frozenset())
    assert (supply.de_energised, supply.is_live(branch("A-B"))) == ({2}, False)


@pytest.mark.parametrize(
    ("name", "weights"), [("ieee33", [65.33, 7, 1]), ("vietnam190", [466.67, 25, 1])]
)
def test_published_priority_weights(name, weights):
    found = priority_weights(load_case(name).buses)
    assert [found[level] for level in (1, 2, 3)] == pytest.approx(weights, abs=0.005)


def test_weights_skip_empty_levels_and_buses_without_load():
    loads = [(1, 10), (1, 0), (2, -5), (4, 30), (4, 50)]
    buses = [Bus(name="b", kv=1, priority=level, p_kw=kw) for level, kw in loads]
    assert priority_weights(buses) == {4: 1, 1: 5}
    assert Demand.of(buses).weighted_pct_of([0, 2]) == pytest.approx(100 * 50 / 130)
    assert Demand.of(buses[1:3]).weighted_pct_of([0, 1]) == 0


@pytest.fixture
def named():
    case = small_case({"S-A": BOTH, "A-B/1": {}, "A-B/2": {}, "B-C": NEITHER})
    extra = (Bus(name="B-C", kv=10), Bus(name="bus:S", kv=10))
    return type(case)(case.name, case.buses + extra, case.branches).topology


def test_finding_elements(named):
    assert find_element(named, "A-S") == branch("S-A")
    assert find_element(named, "bus:B-C") == bus("B-C")
    assert find_element(named, "branch:C-B") == branch("B-C")
    for element in [*map(bus, named.bus_index), *map(branch, named.branch_index)]:
        assert find_element(named, element_label(named, element)) == element


def test_finding_switches(named):
    assert find_switches(named, "A-S") == ("S-A@S", "S-A@A")
    assert find_switches(named, "A-S@A") == ("S-A@A",)
    assert find_switches(named, "A-B/2@B") == ("A-B/2",)


@pytest.mark.parametrize(
    ("find", "text", "cause"),
    [
        (find_element, "B-C", "is a bus and a branch"),
        (find_element, "B-A", "any of the branches A-B/1, A-B/2"),
        (find_element, "S-AA", "did you mean 'S-A'"),
        (find_switches, "B-C", "has no switch"),
        (find_switches, "S-A@B", "has no switch 'S-A@B'"),
    ],
)
def test_names_that_find_nothing_or_too_much(named, find, text, cause):
    with pytest.raises(InputError, match=cause):
        find(named, text)


def test_a_unit_keeps_its_numbered_name_in_a_part_of_the_case():
    twins = tuple(Generator(bus=bus, p_kw=10, name="PV") for bus in "23")
    whole = replace(small_case({"1-2": {}, "1-3": {}}), generators=twins).topology
    assert whole.derived(Units).names == ["PV", "PV#2"]
    assert subcase(whole, [whole.bus_index["3"]]).topology.derived(Units).names == ["PV#2"]
