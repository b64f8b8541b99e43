"""What the elements of a `.dss` file become in a case."""

import csv
import json
from math import sqrt

import pytest

from selfheal import InputError, check, convert, load_case
from selfheal.grid.names import find_element, find_switches
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.opendss import SMALL, Judge, feeder, feeder_path, judge, read, voltage_error_pu
from tests.opendss_feeders import RandomFeeder
from tests.support import cli

slow = pytest.mark.slow
TIES = {
    "disabled": "enabled=no",
    "by_command": "\ndisable line.by_command",
    "first_terminal": "\nopen line.first_terminal 1",
    "second_terminal": "\nOpen Line.Second_Terminal term=2",
    "control_action": "\nnew swtcontrol.a switchedobj=line.control_action action=open",
    "control_state": "\nnew swtcontrol.b line.control_state 2 state=open",
    "control_normal": "\nnew swtcontrol.c switchedobj=line.control_normal normal=open",
    "recloser_open": "\nnew recloser.tie line.recloser_open phasetrip=400 action=open",
    "plain_line": "switch=no\nopen line.plain_line 2",
}
EQUIPMENT = """
new line.Sw1 bus1=b bus2=Far switch=yes
new line.reclosed bus1=far bus2=c switch=yes
open line.reclosed 1
close line.reclosed 1
new load.c1 bus1=c.1 phases=1 kv=7.2 kw=30 numcust=12
new load.c2 bus1=c.2 phases=1 kv=7.2 kw=20 numcust=5

new linecode.rated normamps=400
new linecode.unrated r1=0.1
new wiredata.w gmr=0.0244 diam=0.721 rac=0.306 runits=mi gmrunits=ft radunits=in normamps=530
new linegeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=29 units=ft
new line.own bus1=c bus2=r1 normamps=400 length=2 units=mi faultrate=0.3 pctperm=50 repair=6
new line.coded bus1=c bus2=r2 linecode=rated
new line.uncoded bus1=c bus2=r3 linecode=unrated
new line.wired bus1=c.1 bus2=r4.1 geometry=g
new line.alike like=own bus1=c bus2=r5
new line.batched bus1=c bus2=r6
batchedit line.^bat normamps=90
new transformer.rated buses=[c t1] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] normhkva=600
new transformer.unrated buses=[c t2] kvs=[12.47 4.16]
new transformer.own buses=[c t3] kvs=[12.47 4.16]
new transformer.rega phases=1 bank=reg buses=[c.1 reg.1] kvs=[7.2 7.2]
new transformer.regb phases=1 bank=reg buses=[c.2 reg.2] kvs=[7.2 7.2]
new transformer.regc phases=1 bank=reg buses=[c.3 reg.3] kvs=[7.2 7.2]

new tcc_curve.multiples npts=3 c_array=[2 5 20] t_array=[100 1 0.05]
new tcc_curve.amperes npts=3 c_array=[130 260 2600] t_array=[300 2 0.02]
new relay.head line.l1 1 phasecurve=very_inv phasetrip=600 tdphase=2 phaseinst=5000
~ groundcurve=multiples groundtrip=150 tdground=3 recloseintervals=(1 5) breakertime=0.05
new relay.definite line.l2 1 phasetrip=200 delay=0.3 shots=1
new recloser.r line.sw1 1 phasetrip=280 groundtrip=140 groundfast=a grounddelayed=multiples
~ numfast=2 shots=6 tdphfast=0.5 delay=0.02
new fuse.rated line.own 1 fusecurve=multiples ratedcurrent=65 action=close
new fuse.amperes line.coded 2 fusecurve=amperes
new fuse.unrated line.uncoded 1
new fuse.blown line.wired 1 ratedcurrent=10 action=open

new isource.injected bus1=c amps=1
new fault.studied bus1=c
new pvsystem.pv bus1=c kv=12.47 pmpp=10
new invcontrol.smart mode=voltvar
new relay.frequency line.batched 1 type=voltage
new capacitor.timed bus1=c kv=12.47
new capcontrol.clock element=line.l1 capacitor=timed type=time
new load.disabled bus1=c enabled=no
new load.misplaced bus1=r4.2 phases=1 kv=7.2
new load.too_wide bus1=r4 kv=12.47
new line.jumper bus1=r4.1 bus2=r4.3 phases=1
makeposseq
calcvoltagebases
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    ties = (f"new line.{name} bus1=a bus2=far switch=yes {how}\n" for name, how in TIES.items())
    return read(tmp_path_factory.mktemp("equipment"), SMALL + "".join(ties) + EQUIPMENT)


@pytest.fixture(scope="module")
def branches(case):
    return {row.name: row for row in case.branches}


def test_a_tie_is_open_in_any_of_these_ways(case):
    topology = case.topology
    assert {topology.switches[name].branch for name in topology.normal} == {*TIES, "wired"}
    assert {topology.switches[name].kind for name in topology.normal} == {"remote", "fuse"}
    assert not topology.out_of_service


def test_only_switches_and_devices_can_open(case):
    switched = {switch.branch for switch in case.topology.switches.values()} - {None}
    protected = {"l1", "l2", "own", "coded", "uncoded", "wired"}
    assert switched == {*TIES, "sw1", "reclosed", *protected}


def test_names_are_in_any_letter_case(case):
    topology = case.topology
    for text in ("sw1", "SW1", "Line.Sw1", "Recloser.R"):
        assert find_switches(topology, text) == topology.switches_of(topology.branch_index["sw1"])
    names = {"FAR": "far", "bus:Far": "far", "L2": "l2", "A-B": "l2", "RegB": "reg"}
    names |= {"Transformer.Own": "transformer.own", "Line.Own": "own", "OWN": "own"}
    assert {text: find_element(topology, text).name for text in names} == names
    with pytest.raises(InputError, match="did you mean 'reclosed'"):
        find_element(topology, "Reclosd")


def test_only_a_stated_rating_is_one(branches):
    ratings = {"own": 400, "coded": 400, "wired": 530, "alike": 400, "batched": 90}
    ratings |= dict.fromkeys(("l1", "sw1", "uncoded", "unrated"))
    assert {name: branches[name].max_a for name in ratings} == ratings
    amps = [600 / sqrt(3) / kv for kv in (12.47, 0.48)]
    assert [branches["rated"].max_from_a, branches["rated"].max_a] == pytest.approx(amps, rel=1e-5)


def test_lengths_failure_rates_and_customers(case, branches):
    own = branches["own"]
    assert (own.length_km, own.failures_per_year, own.repair_h) == (3.218688, 0.3, 6)
    assert (branches["l1"].failures_per_year, branches["coded"].length_km) == (None, None)
    bus = case.buses[case.topology.bus_index["c"]]
    assert (bus.customers, bus.p_kw) == (17, 50)


def test_a_bank_of_regulators_is_one_branch(case):
    assert {w.transformer for w in case.phase_windings if w.branch == "reg"} == {
        *("rega", "regb", "regc")
    }
    assert not case.topology.supply(case.topology.normal).loops


def test_a_base_that_the_file_lacks_follows_from_the_windings(case):
    assert [case.buses[case.topology.bus_index[name]].kv for name in ("t1", "t2")] == [0.48, 4.16]


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "head": "kind=breaker from_bus=s tcc=very_inv pickup_a=600.0 time_dial=2.0 shots=3 "
        "instantaneous_a=5000.0 ground_tcc=multiples ground_pickup_a=150.0 ground_time_dial=3.0 "
        "dead_s=(1.0,5.0) interrupting_s=0.05",
        "definite": "curve=definite time_dial=0.3 pickup_a=200.0 shots=1 delay_s=None "
        "ground_pickup_a=None",
        "r": "kind=recloser pickup_a=280.0 fast_tcc=a tcc=d fast_shots=2 fast_time_dial=0.5 "
        "shots=6 dead_s=(0.5,2.0,2.0) delay_s=0.02 ground_pickup_a=140.0 ground_fast_tcc=a "
        "ground_tcc=multiples",
        "rated": "kind=fuse from_bus=c tcc=multiples pickup_a=65.0",
        "amperes": "kind=fuse from_bus=r2 pickup_a=130.0",
        "unrated": "kind=fuse pickup_a=None tcc=None",
    }.items(),
)
def test_a_device_keeps_its_settings(case, name, expected):
    [device] = (each for each in case.protection if each.name == name)
    wanted = dict(pair.split("=") for pair in expected.split())
    assert {key: str(getattr(device, key)).replace(" ", "") for key in wanted} == wanted


def test_curves_are_in_multiples_of_the_pick_up(case):
    curves = {row.name: (row.multiples, row.times_s) for row in case.tcc_curves}
    [fuse] = (each for each in case.protection if each.name == "amperes")
    assert curves["multiples"] == ((2, 5, 20), (100, 1, 0.05))
    assert curves[fuse.tcc] == ((1, 2, 20), (300, 2, 0.02))


@pytest.mark.parametrize(
    ("name", "cause"),
    {
        "isource.injected": "left out",
        "fault.studied": "left out",
        "invcontrol.smart": "left out",
        "relay.frequency": "left out",
        "capcontrol.clock": "left out",
        "load.disabled": "left out",
        "load.misplaced": "no line or transformer brings it a phase",
        "load.too_wide": "lacks some of its phases",
        "line.jumper": "joins phases of one bus",
        "fuse.unrated": "no rating",
        "line.uncoded": "states no normamps",
        "bus t1": "VoltageBases has no base",
        "makeposseq": "not run",
    }.items(),
)
def test_what_is_left_out_or_doubtful_is_named(case, name, cause):
    assert any(name in each and cause in each for each in case.warnings)


def test_equipment_without_meaning_is_refused_by_name(tmp_path):
    refused = {
        "transformer.no_kv": "buses=[b c] kvs=[12.47 0]",
        "transformer.no_kva": "buses=[b d] kvas=[0 0]",
        "transformer.four": "windings=4 buses=[b e f g] xscarray=[4 4 4 4 4 4]",
        "load.no_kv": "bus1=b kv=0",
        "load.no_zipv": "bus1=b model=8",
        "line.far_node": "bus1=b bus2=h.101.102.103",
        "vsource.negative": "bus1=i sequence=negative",
    }
    with pytest.raises(InputError) as error:
        read(tmp_path, SMALL + "".join(f"new {name} {how}\n" for name, how in refused.items()))
    assert {each.split(", ")[1].split(":")[0] for each in error.value.problems} == set(refused)


RARE = """
new transformer.lighting phases=1 windings=3 buses=[b.1 d.1.0 d.0.2] kvs=[7.2 .12 .12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
new transformer.power phases=1 buses=[b.2 d.2.3] kvs=[7.2 .24] kvas=[10 10] xhl=2
new load.motor bus1=d conn=delta kv=.24 kw=10
new transformer.afloat buses=[b.1.2.3.4 e] conns=[wye delta] kvs=[12.47 .48]
new load.e bus1=e.1.2 phases=1 conn=delta kv=.48 kw=100
new transformer.two phases=2 buses=[b.1.2 f.1.2.3] conns=[wye delta] kvs=[12.47 .48]
new load.f bus1=f.1.2.3 phases=2 conn=delta kv=.48 kw=100
new autotrans.one phases=1 buses=[b.1 g.1] conns=[s w] kvs=[7.2 2.4] taps=[1.05 0.98] xhx=3
new load.g bus1=g.1 phases=1 kv=2.4 kw=300
new transformer.at_one_bus phases=1 buses=[a.1.0 a.0.2] kvs=[7.2 7.2] xhl=500
new capacitor.own_neutral bus1=b bus2=n.4.4.4 kv=12.47 kvar=600
new capacitor.filter bus1=b kv=12.47 kvar=600 harm=4.7 r=1
new capacitor.off bus1=b kv=12.47 kvar=600 states=[0]
new generator.holding bus1=a kv=12.47 kw=300 model=3 vpu=1 maxkvar=100 minkvar=-100
new generator.balanced bus1=b kv=12.47 kw=900 balanced=yes
new pvsystem.balanced bus1=b kv=12.47 pmpp=900 kva=900 balanced=yes model=2
new load.unbalanced bus1=b.3 phases=1 kv=7.2 kw=2000
new load.billed bus1=b kv=12.47 kwh=50000 pf=0.9
set voltagebases=[12.47 4.16 .48 .208]
calcvoltagebases
solve
set controlmode=off %growth=5 year=3 loadmult=0.8
"""


def test_rare_equipment_agrees_with_opendss(tmp_path):
    case, verdict = read(tmp_path, SMALL + RARE), Judge(tmp_path / "master.dss").solve()
    flow = NetworkModel.of(case.topology).solve(case.topology.normal, Conditions())
    assert voltage_error_pu(case, flow, verdict) < 1e-5
    assert not any("admittance differs" in each for each in case.warnings)


def test_a_converted_case_is_the_same_case(case, tmp_path):
    convert(case, tmp_path / "tables")
    assert load_case(tmp_path / "tables") == case


@pytest.mark.parametrize("name", ["ieee37", pytest.param("ieee9500", marks=slow)])
def test_a_converted_public_feeder_is_the_same_case(name, tmp_path):
    convert(feeder(name), tmp_path / "tables")
    assert load_case(tmp_path / "tables") == feeder(name)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_converted_random_feeder_is_the_same_case(seed, tmp_path):
    case = read(tmp_path, RandomFeeder(seed).text)
    convert(case, tmp_path / "tables")
    assert load_case(tmp_path / "tables") == case


def edit(path, key, name, **cells):
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row | cells if row[key] == name else row for row in csv.DictReader(file)]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0] | cells))
        writer.writeheader()
        writer.writerows(rows)


def test_priorities_and_failure_rates_can_be_added_to_a_conversion(tmp_path):
    convert(feeder("ieee123"), tmp_path, remote=["SW7", "Line.Sw4"], open=["Sw5"])
    edit(tmp_path / "buses.csv", "bus", "76", priority=1)
    edit(tmp_path / "branches.csv", "name", "l76", failures_per_year=0.2, repair_h=3)
    case = load_case(tmp_path)
    topology = case.topology
    assert case.buses[topology.bus_index["76"]].priority == 1
    assert case.branches[topology.branch_index["l76"]].failures_per_year == 0.2
    remote = {s.branch for s in topology.switches.values() if s.kind == "remote"}
    assert remote - {None} == {"sw1", "sw4", "sw7"}  # the first is the feeder's breaker
    assert {topology.switches[name].branch for name in topology.normal} == {"sw5", "sw7", "sw8"}
    result, verdict = check(case), judge("ieee123").solve(opened=["sw5"])
    assert result.unserved_kw == pytest.approx(3490 - verdict.served_kw)


@slow
def test_check_takes_a_master_file_and_its_names():
    done = cli("check", feeder_path("ieee123"), "--fault", "L76", "--close", "Sw7", "--json")
    result = json.loads(done.stdout)
    verdict = judge("ieee123").solve(["sw4", "sw5"], ["sw7"], taps=result["taps"])
    assert result["unserved_kw"] == pytest.approx(3490 - verdict.served_kw) == 1105
    assert result["loss_kw"] == pytest.approx(verdict.loss_kw, rel=1e-3)
    assert result["capacitors"] == dict.fromkeys(("c83", "c88a", "c90b", "c92c"), True)


def test_an_ungrounded_source_is_read_whatever_figure_stands_for_infinity(tmp_path):
    text = """
        new circuit.afloat bus1=s basekv=12.47 r1=0.5 x1=4 r0=0 x0={}
        new line.l bus1=s bus2=a length=1
        new load.ab bus1=a.1.2 phases=1 conn=delta kv=12.47 kw=900
        set voltagebases=[12.47]
        calcv
    """
    case = read(tmp_path, text.format("1e99"))
    read(tmp_path, text.format("1e6"))  # which the engine can still invert
    volts = Judge(tmp_path / "master.dss").solve().volts
    between = [abs(volts["a", n] - volts["a", n % 3 + 1]) / 12470 for n in (1, 2, 3)]
    assert check(case).bus_table.loc["a", "v_pu"] == pytest.approx(min(between), abs=1e-5)
    assert min(between) < 0.99
