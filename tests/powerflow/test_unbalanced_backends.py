"""The backends `sweep`, `unbalanced` and `opendss` against each other."""

from dataclasses import replace
from random import Random

import pytest

from selfheal.errors import InputError
from selfheal.grid import load_case
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.grids import random_case, random_conditions, random_state, small_case
from tests.opendss import Judge, feeder, read, voltage_error_pu
from tests.opendss_feeders import RandomFeeder
from tests.powerflow.test_unbalanced_flow import random_states

slow = pytest.mark.slow
FUSED = """
new circuit.fused bus1=s basekv=12.47
new line.main bus1=s bus2=a length=2
new line.lateral bus1=a bus2=b length=2
new fuse.f line.lateral 1 ratedcurrent=100
new load.a bus1=b.1 phases=1 kv=7.2 kw=300
new load.b bus1=b.2 phases=1 kv=7.2 kw=200
new load.ac bus1=b.1.3 phases=1 conn=delta kv=12.47 kw=100
new load.abc bus1=b kv=12.47 kw=400
new capacitor.c bus1=b kv=12.47 kvar=150
set voltagebases=[12.47]
calcvoltagebases
"""


def compare_balanced(case, seed):
    rng, topology = Random(seed), case.topology
    model = NetworkModel.of(topology)
    problem = random_state(topology, rng, radial=seed % 3 > 0), random_conditions(topology, rng)
    expected = model.solver("sweep")(*problem)
    # The current in a loop with no impedance at all is a convention.
    known = [row.has_impedance or not topology.supply(problem[0]).chords for row in case.branches]
    for name in ("unbalanced", "opendss"):
        flow = model.solver(name)(*problem)
        assert flow.converged == expected.converged, (name, seed)
        assert flow.v_min_pu == pytest.approx(expected.v_pu, abs=1e-5), (name, seed)
        assert flow.v_max_pu == pytest.approx(expected.v_pu, abs=1e-5), (name, seed)
        assert flow.loss_kw == pytest.approx(expected.loss_kw, rel=1e-4, abs=1e-2), (name, seed)
        for column in ("current_a", "p_kw", "q_kvar"):
            ours, theirs = getattr(flow, column)[known], getattr(expected, column)[known]
            assert ours == pytest.approx(theirs, rel=1e-3, abs=0.1), (name, seed, column)


@pytest.mark.parametrize("name", ["ieee33", "vietnam190"])
def test_a_bundled_balanced_case_gives_the_same_through_each(name):
    case = load_case(name)
    for seed in range(4):
        compare_balanced(case, seed)


@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 200), marks=slow)])
def test_a_random_balanced_case_gives_the_same_through_each(seeds):
    for seed in seeds:
        compare_balanced(random_case(seed), seed)


def test_a_balanced_loop_with_a_phase_shift_is_refused():
    case = small_case({"A-B": {}, "B-C": {"ratio": 1, "shift_deg": 30}, "A-C": {}})
    with pytest.raises(InputError, match="has a phase shift"):
        NetworkModel.of(case.topology).solver("unbalanced")


def assert_both_agree(case, state, conditions):
    model = NetworkModel.of(case.topology)
    ours, theirs = (model.solver(name)(state, conditions) for name in ("unbalanced", "opendss"))
    assert ours.converged and theirs.converged, state
    assert 0 < abs(ours.phases.v_pu - theirs.phases.v_pu).max() < 1e-4, state
    assert ours.loss_kw == pytest.approx(theirs.loss_kw, rel=1e-3, abs=1e-3), state
    return ours


@pytest.mark.parametrize(
    "name",
    ["ieee13", "ieee34", "ieee37", "ieee123"]
    + [pytest.param(name, marks=slow) for name in ("iowa240", "ieee9500")],
)
def test_opendss_behind_a_public_feeder(name):
    case, rng = feeder(name), Random(3)
    for state in random_states(case, 3, 3):
        conditions = replace(random_conditions(case.topology, rng), load_scale=rng.uniform(0.3, 1))
        # A wye generator behind a delta winding there has several solutions for its neutral.
        conditions = replace(conditions, offline=conditions.offline | {"t_bus3082_l"})
        assert_both_agree(case, state, conditions)


@pytest.mark.parametrize("seed", [0, 2, *(pytest.param(s, marks=slow) for s in range(70, 85))])
def test_opendss_behind_a_random_feeder(tmp_path, seed):
    case = read(tmp_path, RandomFeeder(seed).text)
    for state in random_states(case, seed, 3):
        assert_both_agree(case, state, Conditions())


def test_a_fuse_blown_on_one_phase(tmp_path):
    case = read(tmp_path, FUSED)
    [fuse] = (name for name, switch in case.topology.switches.items() if switch.kind == "fuse")
    flow = assert_both_agree(case, frozenset({fuse}), Conditions(intact=((fuse, 0b101),)))
    # The loads that lack a phase drop out, and a phase that is not live reads 0.
    blown = ["open line.lateral 1 2", "disable load.b", "disable load.abc"]
    verdict = Judge(tmp_path / "master.dss").solve(commands=["disable fuse.f", *blown])
    verdict.volts["b", 2] = 0
    assert voltage_error_pu(case, flow, verdict) < 1e-6
    assert flow.loss_kw == pytest.approx(verdict.loss_kw, rel=1e-3)
