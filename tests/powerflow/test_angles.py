"""The angle across an open switch, against pandapower's bus angles."""

from math import remainder

import pytest

import selfheal
from selfheal.powerflow.angles import angle_across_deg, shift_across_deg
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.networks import original_index, pandapower_net


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
@pytest.mark.parametrize(
    ("name", "shift_deg"), [("oberrhein", 0), ("cigre_mv", 0), ("cigre_mv", 30)]
)
def test_the_angle_across_each_tie(name, shift_deg):
    import pandapower

    net = pandapower_net(name)
    net.trafo.loc[net.trafo.index[0], "shift_degree"] += shift_deg
    case = selfheal.load_case(net)
    pandapower.runpp(net, calculate_voltage_angles=True, init="dc", trafo_model="pi")
    topology, model = case.topology, NetworkModel.of(case.topology)
    supply, flow = topology.supply(topology.normal), model.solve(topology.normal, Conditions())
    ties = [i for i, branch in enumerate(case.branches) if branch.normally_open]
    for tie in ties:
        a, b = (net.res_bus.va_degree[original_index(case.buses[i])[1]] for i in topology.ends[tie])
        angle_deg = angle_across_deg(model.network, supply, flow, tie)
        assert angle_deg == pytest.approx(remainder(a - b, 360), abs=0.01)
    assert max(abs(shift_across_deg(supply, tie)) for tie in ties) == shift_deg
