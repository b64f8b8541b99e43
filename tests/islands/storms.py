"""Random grids with units, random storms on them, and the rules that every such run must keep."""

from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest

import selfheal
from benchmarks.soak import FAILING
from selfheal.grid import Generator
from selfheal.grid.units import Units
from tests.grids import small_case
from tests.islands.cases import HOUR_S
from tests.sim.rig import events, play


def random_units(rng, buses, typical_kw):
    """Two or three that form, and PV and a battery that follow."""
    rows = []
    for i in range(rng.randint(2, 3)):
        p_max_kw = typical_kw * rng.uniform(0.5, 4)
        kind = rng.choice(["battery", "battery", "fuel", "unlimited"])
        fields = {"name": f"u{i}", "grid_forming": True, "start_s": rng.choice([None, 0, 5, 400])}
        fields |= rng.choice([{"p_max_kw": p_max_kw}, {"s_kva": p_max_kw}])
        fields["step_kw"] = rng.choice([None, p_max_kw * rng.uniform(0.3, 0.8)])
        if kind != "unlimited":
            fields |= {"energy_kwh": p_max_kw * rng.uniform(0.3, 4), "soc": rng.uniform(0.3, 1)}
            fields |= {"efficiency": rng.choice([None, 0.9]), "burns_fuel": kind == "fuel"}
        rows.append(Generator(bus=rng.choice(buses), p_kw=0, **fields))
    if rng.random() < 0.6:
        rows.append(
            Generator(bus=rng.choice(buses), p_kw=typical_kw * rng.uniform(0.5, 3), name="pv")
        )
    if rng.random() < 0.3:
        store = {"p_max_kw": typical_kw, "energy_kwh": typical_kw * 2, "efficiency": 0.95}
        rows.append(Generator(bus=rng.choice(buses), p_kw=0, name="store", **store))
    return rows


def with_units(case, seed):
    rng = Random(seed)
    buses = [bus.name for bus in case.buses if bus.source_pu is None and bus.kv > 1]
    typical_kw = sum(bus.p_kw for bus in case.buses) / 12
    return replace(case, generators=(*case.generators, *random_units(rng, buses, typical_kw)))


def random_grid(seed, buses=12, manual_share=0.0, ties=1):
    rng, names = Random(seed), ["S", *(f"b{i}" for i in range(buses))]
    branches = {}
    for i, name in enumerate(names[1:], start=1):
        parent = names[0 if i < 3 else rng.randrange(max(i - 4, 1), i)]
        kind = "manual" if rng.random() < manual_share else "remote"
        ends = [{"switch": kind}, {"switch": kind, "switch_to": kind}, {"switch": "none"}]
        switch = rng.choice(ends + [{}] * (kind == "remote"))
        branches[f"{parent}-{name}"] = {"r_ohm": 0.3, "x_ohm": 0.3} | switch
    apart = [(a, b) for a in names[1:] for b in names[1:] if a < b]
    apart = [(a, b) for a, b in apart if not {f"{a}-{b}", f"{b}-{a}"} & branches.keys()]
    for a, b in rng.sample(apart, ties):
        tie = {"normally_open": True, "max_a": rng.choice([None, 15, 30])}
        branches[f"{a}-{b}"] = {"r_ohm": 0.3, "x_ohm": 0.3} | tie
    loads = {}
    for name in names[1:]:
        p_kw = rng.choice([0, 1, 1, 1]) * rng.uniform(30, 250)
        loads[name] = {"p_kw": p_kw, "q_kvar": p_kw / 3, "priority": rng.choice([1, 2, 3, 3])}
    return with_units(small_case(branches, buses=loads), seed)


def random_profile(rng):
    hours = range(rng.choice([0, 30]))
    sun = [max(0, 1 - abs(hour % 24 - 12) / 6) for hour in hours]
    return [{"at_s": h * HOUR_S, "load": rng.uniform(0.5, 1), "generation": sun[h]} for h in hours]


def hostile_run(case, seed):
    rng = Random(seed)
    places = [{"branch": each.name} for each in case.branches]
    places += [{"bus": bus.name} for bus in case.buses[1::4] if bus.source_pu is None]
    faults = [
        place | {"at_s": rng.uniform(0, 6 * HOUR_S), "repair_s": rng.uniform(0.5, 8) * HOUR_S}
        for place in rng.sample(places, rng.randint(1, 5))
    ]
    for fault in faults:
        if rng.random() < 0.2:
            fault["clears_after_trips"] = 1
    settings = FAILING | {
        "scada.location": rng.choice(["exact", "indicators"]),
        "islands.rejoin": rng.choice(["synchronised", "synchronised", "break"]),
        "generators.ramp_s": rng.choice([0, 0, 300]),
        "profile": random_profile(rng),
    }
    return play(case, faults, settings, seed=seed)


def failure_of(result):
    """As a campaign judges a run."""
    summary = result.summary
    stranded = [each for each in summary.unrestored if each.cause == "stranded"]
    return summary.stopped or summary.audit or stranded


def assert_stores_keep_accounts(case, result):
    """From the logged powers and the case's own figures alone."""
    for name, unit in case.topology.derived(Units).by_name.items():
        row, outputs = unit.row, events(result, "unit_output", element=name)
        for each in outputs if row.is_dispatchable else ():
            assert abs(each.p_kw) <= (row.p_max_kw or row.s_kva) + 0.01
            assert abs(complex(each.p_kw, each.q_kvar)) <= (row.s_kva or 1e9) + 0.01
        if row.energy_kwh is None or not outputs:
            continue
        held_kwh = row.energy_kwh * (1 if row.soc is None else row.soc)
        assert outputs[0].energy_kwh == pytest.approx(held_kwh, abs=1e-5)
        for before, after in pairwise(outputs):
            efficiency = (row.efficiency or 1) ** (-1 if before.p_kw > 0 else 1)
            held_kwh -= before.p_kw * efficiency * (after.t_s - before.t_s) / HOUR_S
            assert -1e-3 <= held_kwh <= row.energy_kwh + 1e-3
            assert before.p_kw >= 0 or not row.burns_fuel
            if after.refuelled:
                held_kwh = after.energy_kwh
            assert after.energy_kwh == pytest.approx(held_kwh, abs=1e-3)


def bundled_with_units(name, seed, remote="all"):
    return with_units(selfheal.load_case(name, remote=[remote]), seed)
