"""Fault currents by phase, against OpenDSS with a Fault element in the original file."""

from random import Random

import numpy as np
import pytest

from selfheal.grid import Element, load_case
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions, ShortCircuit
from selfheal.scenario.fault_types import FAULT_TYPES, FaultedPhases, phases_at, possible_faults
from tests.opendss import Judge, feeder, judge, read
from tests.support import ROOT

TOWN = ROOT / "cases/town22/town22.dss"
AS_WE_MODEL = [
    "batchedit load..* model=2",
    *(f"batchedit {kind}..* enabled=no" for kind in ("generator", "pvsystem", "storage")),
]


def fault_commands(bus, struck, ohm, name="f"):
    nodes = ".".join(str("abc".index(letter) + 1) for letter in struck.phases)
    if struck.to_ground:
        return [f"new fault.{name} bus1={bus}.{nodes} phases={len(struck.phases)} r={ohm}"]
    return [f"new fault.{name} bus1={bus}.{nodes[0]} bus2={bus}.{nodes[2]} phases=1 r={ohm}"]


def ours(case, faults, state=None, conditions=None):
    """The currents, and the taps and capacitors at which they flow."""
    model, conditions = NetworkModel.of(case.topology), conditions or Conditions()
    state = case.topology.normal if state is None else state
    before, backend = model.solve(state, conditions), model.unbalanced
    held = {"taps": backend.taps(before), "capacitors": backend.capacitors(before)}
    return backend.phase_fault_currents(state, faults, conditions, before), held


def at_from_end(verdict, line):
    """Of a line whose conductors are the phases a, b and c; and their sum."""
    phasors = verdict.line_a[line][0]
    return np.abs([*phasors, phasors.sum()])


def check_bus_faults(case, engine, head, buses, commands=AS_WE_MODEL, share=1e-3):
    for bus in buses:
        place = Element("bus", bus)
        for kind in FAULT_TYPES:
            for struck in possible_faults(phases_at(case.topology, place), kind)[-1:]:
                ohm = 3 if kind == "double-line-to-ground" else 1e-4
                fault = ShortCircuit(place, ohm, phases=struck.mask, to_ground=struck.to_ground)
                currents, held = ours(case, [fault])
                verdict = engine.solve(
                    **held, commands=[*commands, *fault_commands(bus, struck, ohm)]
                )
                expected = at_from_end(verdict, head)
                got = currents[case.topology.branch_index[head], 0]
                assert abs(got - expected).max() < share * expected.max(), (bus, struck)


def test_each_type_at_buses_of_each_kind():
    buses = ["n1", "n4", "mill2", "hill1", "houses"]
    check_bus_faults(load_case("town22"), Judge(TOWN), "to_n1", buses)


def test_behind_a_delta_winding_and_regulators():
    check_bus_faults(load_case("town22"), Judge(TOWN), "to_s1", ["clinic", "s3", "farm1"])


def test_the_files_own_loads_and_der_change_little():
    check_bus_faults(load_case("town22"), Judge(TOWN), "to_n1", ["n1", "n4", "hill1"], [], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "head"),
    [("ieee13", "650632"), ("ieee34", "l1"), ("ieee37", "l35"), ("ieee123", "l115")],
)
def test_on_the_public_feeders(name, head):
    case = feeder(name)
    check_bus_faults(case, judge(name), head, Random(1).sample([b.name for b in case.buses[4:]], 5))


@pytest.mark.parametrize("kind", FAULT_TYPES)
def test_along_a_line_and_with_a_second_fault(kind):
    case, struck = load_case("town22"), possible_faults("abc", kind)[-1]
    faults = [
        ShortCircuit(Element("branch", "to_n2"), 2, 0.25, struck.mask, struck.to_ground),
        ShortCircuit(Element("bus", "farm1"), 5, phases=4),
    ]
    currents, held = ours(case, faults)
    commands = [
        *AS_WE_MODEL,
        "edit line.to_n2 bus2=middle length=0.45",
        "new line.rest bus1=middle bus2=n2 linecode=trunk length=1.35 units=km",
        *fault_commands("middle", struck, 2),
        *fault_commands("farm1", FaultedPhases("line-to-ground", "c"), 5, "g"),
    ]
    verdict = Judge(TOWN).solve(**held, commands=commands)
    for line in ("to_n2", "to_s1", "to_n3"):
        got = currents[case.topology.branch_index[line], 0]
        assert got == pytest.approx(at_from_end(verdict, line), rel=1e-3, abs=0.05)


def test_by_symmetrical_components(tmp_path):
    """3 V / |2 Z1 + Z0| to ground, √3 V / |2 Z1| between two phases, and V / |Z1| on three."""
    case = read(
        tmp_path,
        """New Circuit.c basekv=12.47 bus1=s r1=0.2 x1=1 r0=0.5 x0=2
        New Line.l bus1=s bus2=e r1=0.3 x1=0.6 r0=1 x0=2 c1=0 c0=0 length=2""",
    )
    v, z1, z0 = 12470 / 3**0.5, 0.5 + 1.6j, 1.5 + 4j  # to the middle of the line
    to_ground, between = 3 * v / abs(2 * z1 + z0), 3**0.5 * v / abs(2 * z1)
    for mask, grounded, expected in (
        (1, True, [to_ground, 0, 0, to_ground]),
        (6, False, [0, between, between, 0]),
        (7, True, [v / abs(z1)] * 3 + [0]),
    ):
        currents, _ = ours(case, [ShortCircuit(Element("branch", "l"), 0, 0.5, mask, grounded)])
        assert currents[0, 0] == pytest.approx(expected, rel=1e-3, abs=0.1)


def test_between_two_units_of_a_bank():
    case, struck = load_case("town22"), FaultedPhases("line-to-line", "ab")
    currents, held = ours(case, [ShortCircuit(Element("branch", "reg"), 1, 0.5, 3, False)])
    verdict = Judge(TOWN).solve(**held, commands=[*AS_WE_MODEL, *fault_commands("s2", struck, 1)])
    expected = at_from_end(verdict, "to_s2")
    assert currents[case.topology.branch_index["to_s2"], 0] == pytest.approx(expected, rel=1e-3)
    assert currents[case.topology.branch_index["reg"], 0, 0] == pytest.approx(expected[0], rel=0.01)


def test_a_fault_leaves_no_trace_in_the_next_power_flow():
    case = load_case("town22")
    backend, normal = NetworkModel.of(case.topology).unbalanced, case.topology.normal
    before = backend.solve(normal, Conditions())
    ours(case, [ShortCircuit(Element("bus", "n3")), ShortCircuit(Element("branch", "to_s1"))])
    assert (backend.solve(normal, Conditions()).phases.v_pu == before.phases.v_pu).all()
