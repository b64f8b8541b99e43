"""An island's power flow, against pandapower and OpenDSS with a source in the unit's place."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from opendssdirect import dss as engine

import selfheal
from selfheal.grid import Generator
from selfheal.grid.units import Units
from selfheal.powerflow.islands.model import islands_of
from selfheal.powerflow.islands.sharing import balance
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.islands import storms
from tests.islands.cases import HOUR_S, clinic, dark_s
from tests.opendss import feeder, read
from tests.sim.rig import events, play


def shared(case, unit, opened, stored_kwh=None):
    topology = case.topology
    (island,) = islands_of(topology, topology.normal | opened, frozenset([unit]))
    return balance(NetworkModel.of(topology).islands, island, Conditions(), stored_kwh or {}, {})


def test_a_balanced_island_agrees_with_pandapower():
    lines = {"B-H": {"r_ohm": 3, "x_ohm": 2}, "B-T": {"r_ohm": 1, "x_ohm": 4}}
    loads = {"B": {"p_kw": 50, "q_kvar": 30}, "T": {"p_kw": 900, "q_kvar": 300}}
    pv = {"bus": "H", "p_kw": 600, "pf_lagging": 0.8}
    case = clinic(pv, {"bus": "B", "p_kw": 20}, more=lines, loads=loads, v_set_pu=1.03, p_kw=777)
    found = shared(case, "bat", {"A-B"})

    net = pp.create_empty_network()
    b, h, t = pp.create_buses(net, 3, 10)
    pp.create_ext_grid(net, b, 1.03)
    for bus, r_ohm, x_ohm in ((h, 3, 2), (t, 1, 4)):
        pp.create_line_from_parameters(net, b, bus, 1, r_ohm, x_ohm, 0, 1)
    pp.create_loads(net, [b, h, t], [0.05, 0.4, 0.9], [0.03, 0, 0.3])
    pp.create_sgens(net, [h, b], [0.6, 0.02], [0.45, 0])
    pp.runpp(net, numba=False)
    assert found.flow.v_pu == pytest.approx([0, 0, *net.res_bus.vm_pu], abs=1e-7)
    given = found.output_kw["bat"], found.q_kvar
    assert given == pytest.approx(1000 * net.res_ext_grid.iloc[0].to_numpy(), abs=1e-3)


BEHIND = """
new line.bc bus1=b bus2=c r1=0.6 x1=0.9 r0=1.8 x0=2.9 c1=9 c0=4 length=2
new line.cd bus1=c.2 bus2=d.2 phases=1 r1=1.2 x1=0.8 r0=1.2 x0=0.8 length=1 switch=no
new load.c bus1=c kv=12.47 kw=300 kvar=100 conn=delta
new load.b bus1=b.1 phases=1 kv=7.2 kw=40 kvar=10 model=2
new load.d bus1=d.2 phases=1 kv=7.2 kw=150 kvar=60
set voltagebases=[12.47]
calcvoltagebases
"""
FEEDER = f"""
new circuit.c basekv=12.47 bus1=s
new line.sa bus1=s bus2=a r1=0.1 x1=0.1 length=1
new line.sw bus1=a bus2=b switch=yes
{BEHIND}"""


def three_phase(tmp_path, **unit):
    case = read(tmp_path, FEEDER)
    row = {"name": "bat", "bus": "b", "p_kw": 0, "grid_forming": True, "s_kva": 1000} | unit
    return replace(case, generators=(Generator(**row),))


def switch_of(case, branch):
    return set(case.topology.switches_of(case.topology.branch_index[branch]))


def test_a_three_phase_island_agrees_with_opendss(tmp_path):
    case = three_phase(tmp_path)
    found = shared(case, "bat", switch_of(case, "sw"))

    dss = engine.NewContext()
    dss(f"new circuit.i basekv=12.47 bus1=b r1=0 x1=1e-6 r0=0 x0=1e-6\n{BEHIND}")
    dss("set tolerance=1e-10\nsolve")
    for name, v_pu in zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True):
        bus, node = name.split(".")
        ours = found.flow.phases.v_pu[case.topology.bus_index[bus], int(node) - 1]
        assert abs(ours) == pytest.approx(v_pu, abs=1e-5)
    given = -found.output_kw["bat"], -found.q_kvar
    assert given == pytest.approx(dss.Circuit.TotalPower(), abs=0.02)

    # Its heaviest phase has a third of the rating, however little the others carry.
    dss.Circuit.SetActiveElement("vsource.source")
    heaviest_kva = np.abs(np.array(dss.CktElement.Powers()).view(complex)).max()
    for s_kva, is_overloaded in ((3 * heaviest_kva + 1, False), (3 * heaviest_kva - 1, True)):
        rated = three_phase(tmp_path, s_kva=s_kva)
        assert shared(rated, "bat", switch_of(case, "sw")).is_overloaded == is_overloaded


@pytest.mark.parametrize("power_flow", ["unbalanced", "opendss"])
def test_a_three_phase_feeder_is_islanded_and_rejoined(tmp_path, power_flow):
    case = three_phase(tmp_path, energy_kwh=5000)
    result = play(case, [{"at_s": 1, "branch": "sa"}], {"grid.power_flow": power_flow})
    assert not storms.failure_of(result)
    assert max(dark_s(result, bus) for bus in "bcd") < 60
    assert [event.cause for event in events(result, "unit_stop")] == ["rejoined"]
    storms.assert_stores_keep_accounts(case, result)
    assert selfheal.plan(case, "sa").chosen.unserved_kw == 0


def test_a_single_phase_unit_holds_no_island_with_three_phase_load(tmp_path):
    case = three_phase(tmp_path, bus="d", nodes=(2,))
    assert not events(play(case, [{"at_s": 1, "branch": "sa"}]), "unit_start")


@pytest.mark.slow
def test_ieee123_is_islanded_behind_a_fault_on_its_trunk():
    row = {"name": "bat", "bus": "76", "p_kw": 0, "grid_forming": True, "s_kva": 2500}
    case = replace(feeder("ieee123"), generators=(Generator(**row, energy_kwh=3000),))
    assert case.topology.derived(Units).grid_forming
    faults = [{"at_s": 1, "branch": "l115", "repair_s": 6 * HOUR_S}]
    with_islands, without = (play(case, faults, {"controller.islands": on}) for on in (True, False))
    assert not storms.failure_of(with_islands)
    saved_kwh = (
        without.summary.energy_not_supplied_kwh - with_islands.summary.energy_not_supplied_kwh
    )
    assert 2500 < saved_kwh < 3100


@pytest.mark.slow
def test_hostile_runs_on_a_three_phase_feeder():
    with_islands = 0
    for seed in range(60):
        case = storms.bundled_with_units("town22", seed // 10)
        result = storms.hostile_run(case, seed)
        assert not storms.failure_of(result), seed
        storms.assert_stores_keep_accounts(case, result)
        with_islands += bool(events(result, "unit_start"))
    assert with_islands
