"""The unbalanced power flow against OpenDSS on the original files, at equal taps."""

from random import Random

import numpy as np
import pytest

from selfheal.powerflow.backends.unbalanced.backend import UnbalancedBackend
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.opendss import Judge, feeder, judge, read, switched, voltage_error_pu
from tests.opendss_feeders import RandomFeeder

slow = pytest.mark.slow
# From OpenDSS with its own controls: buses, open switches, load and loss in kW, least and most pu.
PUBLISHED = {
    "ieee13": (16, 0, 3466, 112.391, 0.96084, 1.05605),
    "ieee34": (37, 0, 1769, 273.513, 0.92310, 1.05000),
    "ieee37": (39, 0, 2457, 152.345, 0.87103, 1.02463),
    "ieee123": (130, 2, 3490, 95.978, 0.97921, 1.04996),
    "ieee9500": (5302, 9, 13669, 498.917, 0.92142, 1.05000),
}


def feeders(*names):
    return [pytest.param(name, marks=[slow] * (name == "ieee9500")) for name in names]


def assert_agrees(case, opendss, state):
    """Returns the flow, and OpenDSS's at the same taps and capacitor states."""
    backend = NetworkModel.of(case.topology).unbalanced
    flow = backend.solve(state, Conditions())
    steps = dict(zip(backend.tables.banks, flow.phases.steps_on.tolist(), strict=True))
    verdict = opendss.solve(*switched(case, state), taps=backend.taps(flow), capacitors=steps)
    assert flow.converged and verdict.converged, state
    assert voltage_error_pu(case, flow, verdict) < 1e-4, state
    assert flow.loss_kw == pytest.approx(verdict.loss_kw, rel=1e-3, abs=1e-3), state
    return flow, verdict


@pytest.mark.parametrize("name", feeders(*PUBLISHED))
def test_the_normal_state_has_its_published_figures(name):
    case = feeder(name)
    flow = NetworkModel.of(case.topology).solve(case.topology.normal, Conditions())
    buses, ties, load_kw, loss_kw, least_pu, most_pu = PUBLISHED[name]
    sizes = abs(flow.phases.v_pu)
    assert (len(case.buses), len(case.topology.normal)) == (buses, ties)
    assert sum(bus.p_kw for bus in case.buses) == pytest.approx(load_kw, abs=0.5)
    assert flow.loss_kw == pytest.approx(loss_kw, abs=1e-3)
    assert [sizes[sizes > 0].min(), sizes.max()] == pytest.approx([least_pu, most_pu], abs=2e-5)


@pytest.mark.parametrize("name", feeders(*PUBLISHED, "iowa240"))
def test_the_normal_state_agrees_at_every_node_and_in_every_line(name):
    case = feeder(name)
    flow, verdict = assert_agrees(case, judge(name), case.topology.normal)
    banks = {row.branch for row in case.phase_windings}  # a jumper there is part of its bank
    lines = [row for row in case.phase_lines if row.name in verdict.line_a]
    assert len(lines) == len(verdict.line_a)
    for line in (each for each in lines if each.branch not in banks):
        nodes = [node - 1 for node in line.from_nodes]
        ours = flow.phases.current_a[case.topology.branch_index[line.branch], 0, nodes]
        assert ours == pytest.approx(verdict.line_a[line.name][0], rel=1e-3, abs=0.02), line.name


def test_iowa240_has_its_published_figures_with_its_taps_at_neutral():
    case = feeder("iowa240")
    backend = NetworkModel.of(case.topology).unbalanced
    flow = backend.solve_at(case.topology.normal, Conditions(), backend.control_tables.given)
    assert (len(case.buses), len(case.topology.normal)) == (437, 3)
    assert flow.loss_kw == pytest.approx(47.079, rel=1e-3)


def random_states(case, seed, count):
    """Ties of three phases close, and as many switches open as leave it radial, or one less."""
    rng, topology = Random(seed), case.topology
    lines = {row.branch: len(row.from_nodes) for row in case.phase_lines}
    origins = {row.name: row.imported_from for row in case.branches}
    switches = sorted(
        name
        for name, each in topology.switches.items()
        if each.branch and not each.device and origins[each.branch].startswith("line.")
    )
    ties = [name for name in sorted(topology.normal) if lines[topology.switches[name].branch] == 3]
    for i in range(count):
        state = set(topology.normal) - set(rng.sample(ties, min(len(ties), rng.randint(1, 2))))
        state.update(rng.sample(switches, min(len(switches), rng.randrange(2))))
        while len(loops := topology.supply(frozenset(state)).loops) > (i % 3 == 0):
            around = [n for branch in loops[0] for n in topology.switches_of(branch)]
            state.add(rng.choice([name for name in around if name in switches]))
        yield frozenset(state)


@pytest.mark.parametrize(
    ("name", "count"), [("ieee123", 12), ("iowa240", 5), pytest.param("ieee9500", 15, marks=slow)]
)
def test_random_switching_states_agree(name, count):
    case, loops = feeder(name), 0
    for state in random_states(case, 1, count):
        assert_agrees(case, judge(name), state)
        loops += bool(case.topology.supply(state).loops)
    assert 0 < loops < count


def test_a_one_phase_tie_feeds_one_phase():
    case = feeder("ieee123")
    state = case.topology.normal - {"sw8"} | {"sw4"}
    flow = NetworkModel.of(case.topology).solve(state, Conditions())
    assert (abs(flow.phases.v_pu[case.topology.bus_index["93"]]) > 0.8).tolist() == [1, 0, 0]
    assert case.topology.bus_index["76"] in flow.phases.open_phase  # it has delta loads


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=slow) for seed in range(6, 50))]
)
def test_a_random_feeder_agrees(tmp_path, seed):
    text = RandomFeeder(seed).text
    case = read(tmp_path, text)
    for state in {case.topology.normal, *random_states(case, seed, 3)}:
        assert_agrees(case, Judge(tmp_path / "master.dss"), state)


@pytest.mark.parametrize("name", ["ieee123", "iowa240"])
def test_a_result_does_not_depend_on_the_states_before_it(name):
    case = feeder(name)
    network = NetworkModel.of(case.topology).network
    problems = [
        (state, Conditions(load_scale=scale))
        for state in random_states(case, 2, 6)
        for scale in (0.3, 1, 50)  # the last may have no solution
    ]
    used = UnbalancedBackend(network)
    flows = [used.solve(*problem) for problem in problems]
    for problem, flow in list(zip(problems, flows, strict=True))[::-2]:
        for again in (used.solve(*problem), UnbalancedBackend(network).solve(*problem)):
            assert np.array_equal(again.phases.v_pu, flow.phases.v_pu)
            assert np.array_equal(again.phases.taps, flow.phases.taps)
