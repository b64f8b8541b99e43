"""Regulators and capacitor controls come to rest where OpenDSS's own do."""

from random import Random

import pytest

from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.opendss import Judge, feeder, judge, read, switched, voltage_error_pu

# A feeder of its own for each control, so that one file holds them all.
FEEDER = """
new vsource.s{k} bus1=s{k} basekv=12.47 pu={pu} r1=0.2 x1=1 r0=0.3 x0=2
new line.head{k} bus1=s{k} bus2=a{k} r1=0.3 x1=0.6 r0=0.6 x0=1.5
new transformer.t{k} buses=[a{k} b{k}] conns=[{conn} {conn}] kvs=[12.47 12.47] kvas=[9000 9000]
~ xhl=0.1 %loadloss=0.01
new line.tail{k} bus1=b{k} bus2=c{k} r1=0.6 x1=1.4 r0=1.2 x0=3
new load.all{k} bus1=c{k} kv=12.47 kw={kw} pf=0.85 conn=delta vminpu=0.8
new load.one{k} bus1=c{k}.2.{back} phases=1 kv={one_kv} kw=400 pf=0.9 vminpu=0.8
new generator.g{k} bus1=c{k} kv=12.47 kw={generated} pf=1 conn=delta vmaxpu=1.3
"""
REVERSE = "vreg=124 band=2 revvreg=117 revband=2 revr=1 revx=2 revthreshold=50"
REGULATORS = {
    "plain": "vreg=124 band=2",
    "lowering": "vreg=114 band=1.5",
    "at its last tap": "vreg=140",
    "line drop": "vreg=120 band=2 r=3 x=6 ctprim=200",
    "line drop by size": "vreg=120 band=2 ldc_z=6 ctprim=200",
    "limit": "vreg=124 band=14 vlimit=122\ntransformer.t{k}.taps=[1 1.075]",
    "remote bus": "vreg=121 band=2 bus=c{k}",
    "remote phase": "vreg=121 band=2 bus=c{k}.2",
    "remote bus with a limit": "vreg=120 band=30 bus=c{k} vlimit=122\ntransformer.t{k}.tap=1.1",
    "second phase": "vreg=123 band=1 ptphase=2 r=3 x=6",
    "highest phase": "vreg=123 band=1 ptphase=max",
    "lowest phase": "vreg=123 band=1 ptphase=min",
    "other winding": "vreg=124 band=2 tapwinding=1",
    "a step at a time": "vreg=126 band=4 maxtapchange=1",
    "fixed": "vreg=126 maxtapchange=0",
    "delta": "vreg=124 band=2 ptratio=103.9 r=2 x=4",
    "delta, remote bus": "vreg=122 band=2 ptratio=103.9 bus=c{k}.2.3",
    "exporting": REVERSE,
    "exporting, reversible": f"{REVERSE} reversible=yes",
    "exporting, to neutral": f"{REVERSE} reversible=yes revneutral=yes",
    "exporting, cogeneration": f"{REVERSE} cogen=yes",
    "exporting, cogeneration with line drop": f"{REVERSE} cogen=yes r=1 x=1",
    "importing, reversible": f"{REVERSE} reversible=yes",
}
CAPACITORS = {
    "voltage": "type=voltage on=117 off=121",
    "mean voltage": "type=voltage on=117 off=120 ptphase=avg",
    "lowest voltage": "type=voltage on=115 off=119 ptphase=min",
    "delta": "type=voltage on=117 off=121 ptratio=103.9",
    "current": "type=current on=120 off=70 ctratio=1",
    "most current": "type=current on=3 off=2 ctphase=max",
    "kvar": "type=kvar on=700 off=200",
    "kvar, overridden": "type=kvar on=9000 off=-9000 voltoverride=yes vmin=116 vmax=120",
    "power factor": "type=pf on=0.9 off=-0.9 pctminkvar=110",
}
BANKS = ["kvar=450", "kvar=450 states=[0]", "kvar=900 numsteps=3", "numsteps=2 states=[0 0]"]


def network(rng, k, name):
    is_delta = name.startswith("delta")
    return FEEDER.format(
        k=k,
        pu=round(rng.uniform(0.98, 1.03), 4),
        kw=round(rng.uniform(100, 3500)),
        generated=6000 * name.startswith("exporting"),
        conn="delta" if is_delta else "wye",
        back=3 if is_delta else 0,
        one_kv=12.47 if is_delta else 7.2,
    )


def regulated(seed):
    rng = Random(seed)
    for k, (name, settings) in enumerate(REGULATORS.items()):
        yield network(rng, k, name)
        yield f"new regcontrol.r{k} transformer=t{k} winding=2 {settings.format(k=k)}"


def compensated(seed):
    rng = Random(seed)
    for k, (name, settings) in enumerate([*CAPACITORS.items()] * len(BANKS)):
        bank = f"conn={'delta' if name == 'delta' else 'wye'} {BANKS[k // len(CAPACITORS)]}"
        yield network(rng, k, name)
        yield f"new capacitor.c{k} bus1=c{k} kv=12.47 kvar=600 {bank}"
        yield f"new capcontrol.c{k} capacitor=c{k} element=line.tail{k} terminal=1 {settings}"
        if "states" in bank:  # or else OpenDSS takes it for closed, and lets no override close it
            yield f"open capacitor.c{k} 1"


def settled(folder, lines):
    text = "\n".join(("new circuit.controls", *lines, "set voltagebases=[115 12.47]\ncalcv"))
    case = read(folder, text)
    backend = NetworkModel.of(case.topology).unbalanced
    flow = backend.solve(case.topology.normal, Conditions())
    return case, backend, flow, Judge(folder / "master.dss").solve()


SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]


@pytest.mark.parametrize("seed", SEEDS)
def test_regulators_of_every_kind(tmp_path, seed):
    case, backend, flow, verdict = settled(tmp_path, regulated(seed))

    def by_name(taps):
        return {name: round(taps[f"t{k}"], 6) for k, name in enumerate(REGULATORS)}

    assert by_name(backend.taps(flow)) == by_name(verdict.taps)
    assert len(set(verdict.taps.values())) > 8
    assert voltage_error_pu(case, flow, verdict) < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_capacitor_controls_of_every_kind(tmp_path, seed):
    case, backend, flow, verdict = settled(tmp_path, compensated(seed))
    ours = dict(zip(backend.tables.banks, flow.phases.steps_on.tolist(), strict=True))
    assert ours == {name: sum(states) for name, states in verdict.capacitors.items()}
    assert backend.capacitors(flow) == {name: any(s) for name, s in verdict.capacitors.items()}
    assert (flow.phases.steps_on > backend.control_tables.given.steps_on).any()
    assert (flow.phases.steps_on < backend.control_tables.given.steps_on).any()
    assert voltage_error_pu(case, flow, verdict) < 1e-4


def test_a_control_that_hunts_comes_to_rest(tmp_path):
    """Its band is narrower than a step, and OpenDSS gives up."""
    control = "new regcontrol.r transformer=t0 winding=2 vreg=123 band=0.01"
    bank = """new capacitor.c bus1=c0 kv=12.47 kvar=2000
    new capcontrol.c capacitor=c element=line.tail0 type=kvar on=100 off=50"""
    case = read(tmp_path, f"new circuit.a\n{network(Random(0), 0, '')}{control}\n{bank}")
    flow = NetworkModel.of(case.topology).solve(case.topology.normal, Conditions())
    volts = abs(flow.phases.v_pu[case.topology.bus_index["b0"], 0]) * 120
    assert flow.converged
    assert volts == pytest.approx(123, abs=0.75)


def test_a_regulator_that_wants_more_rests_at_its_limit(tmp_path):
    lines = ["new circuit.a"]
    for k in range(8):
        settings = f"transformer=t{k} winding=2 vreg=135 vlimit=124"
        lines += [network(Random(k), k, ""), f"new regcontrol.r{k} {settings}"]
    case = read(tmp_path, "\n".join(lines))
    flow = NetworkModel.of(case.topology).solve(case.topology.normal, Conditions())
    volts = [abs(flow.phases.v_pu[case.topology.bus_index[f"b{k}"], 0]) * 120 for k in range(8)]
    assert volts == pytest.approx([124] * 8, abs=0.75 / 2)


@pytest.mark.parametrize(
    "name",
    ["ieee13", "ieee34", "ieee37", "ieee123", pytest.param("ieee9500", marks=pytest.mark.slow)],
)
def test_the_public_feeders_settle_as_in_opendss(name):
    case, verdict = feeder(name), judge(name).solve()
    backend = NetworkModel.of(case.topology).unbalanced
    flow = backend.solve(case.topology.normal, Conditions())
    assert backend.taps(flow) == pytest.approx(verdict.taps)
    assert backend.capacitors(flow) == {name: any(s) for name, s in verdict.capacitors.items()}


def test_iowa240_settles_as_in_opendss_at_a_tight_tolerance():
    """The file's own Solve stops at 1e-4, which leaves phase b just within its band."""
    neutral = [f"transformer.sub_regulator_{phase}.taps=[1 1]" for phase in "abc"]
    case, verdict = feeder("iowa240"), judge("iowa240").solve(commands=neutral)
    backend = NetworkModel.of(case.topology).unbalanced
    flow = backend.solve(case.topology.normal, Conditions())
    assert backend.taps(flow) == pytest.approx(verdict.taps)


def test_a_regulator_fed_from_its_load_side_runs_to_its_last_tap():
    case = feeder("ieee123")
    state = case.topology.normal - {"sw7"} | {"sw4"}
    backend = NetworkModel.of(case.topology).unbalanced
    ours = backend.taps(backend.solve(state, Conditions()))
    normal = judge("ieee123").solve().taps
    start = [f"transformer.{name}.taps=[1 {tap}]" for name, tap in normal.items()]
    theirs = judge("ieee123").solve(*switched(case, state), commands=start).taps
    assert ours == pytest.approx(theirs)
    assert abs(ours["reg4a"] - 1) == pytest.approx(0.1)
