"""Networks that we did not write. Each function skips the test where its source is absent."""

import copy
import warnings
from functools import cache
from importlib.util import find_spec

import pytest

from tests.support import ROOT, require

SHARED = ROOT.parent / "shared/data/networks"
SIMBENCH = ("1-MV-rural--0-sw", "1-MV-semiurb--0-sw", "1-MV-urban--0-sw", "1-MV-comm--0-sw")
NAMES = ("oberrhein", "cigre_mv", *SIMBENCH)


def shared_file(name):
    if not SHARED.is_dir():
        pytest.skip("the folder of other people's networks is absent")
    return SHARED / name


def shared_input(name):
    return shared_file("../../inputs") / name


def pandapower_net(name):
    """A fresh copy of one of NAMES. The first takes some seconds."""
    return copy.deepcopy(_built(name))


@cache
def _built(name):
    from pandapower import networks

    with warnings.catch_warnings(action="ignore"):
        if name == "oberrhein":
            return networks.mv_oberrhein()
        if name == "cigre_mv":
            return networks.create_cigre_network_mv(with_der="all")
        require(find_spec("simbench"), "simbench")
        import simbench

        return simbench.get_simbench_net(name)


def original_index(row):
    """The table and index in the pandapower network of an imported bus or branch."""
    table, index = row.imported_from.removesuffix("]").split("[")
    return table, int(index)


def set_state(net, case, state):
    """Works the switches of the original network to match a state of the case made from it."""
    topology = case.topology
    switch = net.switch
    for name, ours in topology.switches.items():
        bus = original_index(case.buses[topology.bus_index[ours.ends[0]]])[1]
        if ours.branch is None:
            net.ext_grid.loc[net.ext_grid.bus == bus, "in_service"] = name not in state
            continue
        table, index = original_index(case.branches[topology.branch_index[ours.branch]])
        there = (switch.et == table[0]) & (switch.element == index) & (switch.bus == bus)
        if table == "switch":
            switch.loc[index, "closed"] = name not in state
        elif there.any():
            switch.loc[there, "closed"] = name not in state
        else:  # a switch that we assume
            net[table].loc[index, "in_service"] = topology.conducts(
                topology.branch_index[ours.branch], state
            )
