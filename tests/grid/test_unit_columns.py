"""The columns of grid-forming units and stores: typed, imported and marked."""

import json
from dataclasses import replace

import pandapower as pp
import pytest

from selfheal import InputError, check, convert, load_case
from selfheal.grid import Generator, write_case
from tests.grid.samples import (
    BRANCHES,
    BUSES,
    MATPOWER,
    assert_agrees_with_runpp,
    cells,
    problems,
    write_tables,
    write_workbook,
)
from tests.support import cli

COLUMNS = {
    "name",
    "grid_forming",
    "p_max_kw",
    "s_kva",
    "energy_kwh",
    "burns_fuel",
    "soc",
    "efficiency",
}


def table(*rows):
    columns = list({"bus": 2} | {column: None for row in rows for column in row})
    lines = [columns, *([({"bus": 2} | row).get(c, "") for c in columns] for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def units(case):
    """By name, the columns that say something."""
    rows = (row.model_dump(include=COLUMNS, exclude_defaults=True) for row in case.generators)
    return {row.pop("name", None): row for row in rows}


BATTERY = {"p_kw": 0, "grid_forming": "yes", "p_max_kw": 100, "energy_kwh": 400}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"p_max_kw": ""}, "a grid-forming unit needs a limit"),
        ({"p_kw": -101}, "p_kw is -101, which is beyond its p_max_kw of 100"),
        ({"p_kw": 90, "s_kva": 80}, "p_kw is 90, which is beyond its s_kva of 80"),
        ({"energy_kwh": "", "soc": 0.5}, "soc is a share of energy_kwh, which is blank"),
        ({"energy_kwh": "", "burns_fuel": "ja"}, "burns_fuel is yes, but energy_kwh is blank"),
        ({"soc": 80}, "not 80; for 80 %, write 0.8"),
        ({"efficiency": 95}, "not 95; for 95 %, write 0.95"),
        ({"soc": "120%"}, "soc should be less than or equal to 1, not 1.2"),
        ({"soc": -0.1}, "soc should be greater than or equal to 0"),
        ({"p_max_kw": 0}, "p_max_kw should be greater than 0, not 0; leave the cell blank"),
        ({"p_kw": 5, "p_max_kw": -1}, "p_max_kw should be greater than 0"),
        ({"energy_kwh": "big", "soc": 1}, "energy_kwh: 'big' is not a number"),
        ({"start_s": 1e10}, "start_s is 1e+10, and can be at most 3.2e+09"),
        ({"grid_forming": "maybe", "p_max_kw": ""}, "'maybe' is neither yes nor no"),
        ({"p_kw": "", "grid_forming": "no", "energy_kwh": "n/a"}, "p_kw is blank"),
    ],
)
def test_impossible_data_gets_one_error_with_its_row(tmp_path, change, cause):
    [problem] = problems(write_tables(tmp_path, generators=table(BATTERY, BATTERY | change)))
    assert "generators.csv, row 3: " in problem
    assert cause in problem
    assert "1.2 %" not in problem


def test_only_plain_generators_may_share_a_name(tmp_path):
    plain = {"name": "a", "p_kw": 1}
    assert len(load_case(write_tables(tmp_path, generators=table(plain, plain))).generators) == 2
    [problem] = problems(write_tables(tmp_path, generators=table(plain, BATTERY | plain)))
    assert "row 3: duplicate unit 'a', first in" in problem


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"p_kw": 0, "energy_kwh": 5}, "can give no power"),
        ({"p_kw": 1, "start_s": 0}, "start_s is ignored"),
        ({"p_kw": 1, "step_kw": 1}, "step_kw is ignored"),
        ({"p_kw": 1, "efficiency": 0.9}, "efficiency is ignored"),
        (BATTERY | {"p_kw": -100.2}, "its charge is taken to stay as it is"),
    ],
)
def test_what_may_surprise_is_said_once(tmp_path, caplog, row, cause):
    fuelled = BATTERY | {"p_kw": 50, "burns_fuel": "yes", "s_kva": 90}
    load_case(load_case(write_tables(tmp_path, generators=table(fuelled, row, row))))
    [message] = caplog.messages
    assert "generators.csv, row 3 (and 1 more): " in message
    assert cause in message


def test_a_dispatchable_unit_needs_no_output(tmp_path):
    text = "Bus;Grid forming;S (kVA);Energy (kWh);SoC;Efficiency\n2;WAHR;50;;;\n3;;9;20;90%;0,95\n"
    assert load_case(write_tables(tmp_path, generators=text)).generators == (
        Generator(bus="2", p_kw=0, grid_forming=True, s_kva=50),
        Generator(bus="3", p_kw=0, s_kva=9, energy_kwh=20, soc=0.9, efficiency=0.95),
    )
    [problem] = problems(write_tables(tmp_path, generators="bus,s_kva\n2,5\n"))
    assert "the column p_kw is missing" in problem


def test_the_columns_read_back_from_a_folder_and_a_workbook(tmp_path):
    empty = BATTERY | {"soc": 0, "start_s": 0, "step_kw": 60, "efficiency": 0.9, "name": "b"}
    text = table(empty, BATTERY | {"burns_fuel": "yes", "s_kva": 125}, {"p_kw": 7})
    case = load_case(write_tables(tmp_path / "typed", generators=text))
    write_case(case, tmp_path / "out")
    assert load_case(tmp_path / "out") == case
    written = cells((tmp_path / "out/generators.csv").read_text())
    sheets = {"buses": cells(BUSES), "branches": cells(BRANCHES), "generators": written}
    assert load_case(write_workbook(tmp_path / "typed.xlsx", **sheets)) == case
    write_case(replace(case, generators=case.generators[2:]), tmp_path / "out")
    old = "bus,p_kw,pf_leading,pf_lagging,v_set_pu\n2,7,,,\n"
    assert (tmp_path / "out/generators.csv").read_text() == old


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, 20, name=["a", "b", "c"])
    pp.create_ext_grid(net, a)
    pp.create_lines_from_parameters(net, [a, b], [b, c], 1, 0.3, 0.3, 0, 0.3)
    pp.create_load(net, c, 1)
    store = {"min_e_mwh": 0.2, "soc_percent": 60, "min_p_mw": -0.4, "max_p_mw": 0.3}
    pp.create_storage(net, b, 0.1, 1.2, sn_mva=0.5, name="Store", **store)
    pp.create_storage(net, b, 0.6, 2, sn_mva=0.2, name="twin")
    pp.create_storage(net, b, 0.05, float("nan"), name="vague")
    pp.create_sgen(net, b, 0.25, name="twin", type="PV")
    pp.create_sgen(net, b, 0, sn_mva=0.3, name="standby")
    pp.create_sgen(net, b, 0.3, sn_mva=0.3, scaling=0, name="dark", type="PV")
    pp.create_sgens(net, [b, b], 0.01)
    pp.create_gen(net, c, 0.2, sn_mva=0.5, max_p_mw=0.45, name="CHP")
    return net


def test_pandapowers_units(net, caplog):
    case = load_case(net)
    assert units(case) == {
        None: {},
        "Store": {"p_max_kw": 400, "s_kva": 500, "energy_kwh": 1000, "soc": 0.52},
        "twin#storage1": {"energy_kwh": 2000},
        "vague": {},
        "twin#sgen0": {},
        "standby": {"s_kva": 300},
        "CHP": {"p_max_kw": 450, "s_kva": 500},
    }
    for said in (
        "storage[0]: max_p_mw is left out",
        "storage[1]: a rating below its present power is left out",
        "storage[1]: soc_percent is blank",
        "storage[2]: it states no usable energy",
    ):
        assert said in caplog.text
    assert_agrees_with_runpp(net, case)


def test_a_unit_is_marked_by_its_name_its_row_or_its_bus(net, caplog):
    case = load_case(net, grid_forming=["Store", "sgen[0]", "c", "vague"])
    marked = {name: row for name, row in units(case).items() if row.get("grid_forming")}
    assert marked.keys() == {"Store", "twin#sgen0", "CHP", "vague"}
    assert marked["twin#sgen0"]["p_max_kw"] == 250
    for said in (
        "sgen[0]: it has no rating that fits, so its power of 250 kW is its p_max_kw",
        "sgen[0]: it looks like PV or wind",
        "storage[2]: it has no energy_kwh, so it never runs empty",
        "gen[0]: its s_kva now limits its reactive power",
    ):
        assert said in caplog.text
    with pytest.raises(InputError) as error:
        load_case(net, grid_forming=["stanby", "twin", "b", "a"])
    misspelt, twice, shared, bare = error.value.problems
    assert "did you mean 'standby'" in misspelt
    assert "any of the units twin#sgen0, twin#storage1" in twice
    assert "any of the units b#1, twin#sgen0, standby" in shared
    assert "no generator at this bus" in bare


def test_marking_in_place_keeps_the_users_table(tmp_path, caplog):
    text = "# ours\nbus;p_kw;owner;start_s\n2;10;Ann;\n2;20;Bo;5\n3;0;Cy;\n"
    folder = write_tables(tmp_path, generators=text)
    with pytest.raises(InputError, match="3: the unit has no rating and no output"):
        convert(folder, folder, force=True, grid_forming=["3"])
    caplog.clear()
    flags = ("--force", "--grid-forming", "2#2", "--open", "2-3", "--json")
    assert json.loads(cli("convert", folder, folder, *flags).stdout)["grid_forming_units"] == 1
    assert (folder / "generators.csv").read_text().splitlines() == [
        "# ours",
        "bus;p_kw;owner;start_s;name;grid_forming;p_max_kw",
        "2;10;Ann;;2;false;",
        "2;20;Bo;5;2#2;true;20",
        "3;0;Cy;;;false;",
    ]


@pytest.mark.parametrize(("p_max", "expected"), [(0.08, 80), (0.01, None), (0, None)])
def test_matpowers_pmax(tmp_path, p_max, expected):
    gens = f"100 1 10;\n 20 0.05 0 0 0 1 100 1 {p_max};"
    (path := tmp_path / "tiny.m").write_text(MATPOWER.replace("100   1;", gens))
    assert [row.p_max_kw for row in load_case(path).generators] == [expected]


DSS = """new circuit.c basekv=12.47 bus1=a
new line.l bus1=a bus2=b
new load.l bus1=b kw=900
new storage.Bat bus1=b kwrated=200 kva=250 kwhrated=1000 %stored=65 %reserve=30 %effcharge=92
~ %effdischarge=96 %kwrated=75 controlmode=GFM
new storage.same bus1=b
new storage.flat bus1=b %reserve=100 controlmode=GFM
new generator.same bus1=b kw=300 kva=375 usefuel=yes fuelkwh=2000 %fuel=60
new generator.over bus1=b kw=100 kva=50
new pvsystem.Roof bus1=b pmpp=80 kva=100 irradiance=0.5
set voltagebases=[12.47]
calcvoltagebases
"""


def test_opendss_units(tmp_path, caplog):
    (path := tmp_path / "m.dss").write_text(DSS)
    case = convert(path, tmp_path / "out", grid_forming=["Generator.SAME", "ROOF"])
    forms, default = {"grid_forming": True}, {"p_max_kw": 25, "s_kva": 25}
    assert units(case) == {
        "bat": forms
        | {"p_max_kw": 150, "s_kva": 250, "energy_kwh": 700, "soc": 0.5, "efficiency": 0.96},
        "same#storage": default | {"energy_kwh": 40, "efficiency": 0.9},
        "flat": default,
        "same#generator": forms
        | {"p_max_kw": 300, "s_kva": 375, "energy_kwh": 1600, "soc": 0.5, "burns_fuel": True},
        "over": {"p_max_kw": 100},
        "roof": forms | {"p_max_kw": 80, "s_kva": 100},
    }
    assert "storage.bat: %EffCharge differs" in caplog.text
    assert "pvsystem.roof: it looks like PV or wind" in caplog.text
    assert load_case(tmp_path / "out") == case
    again = load_case(tmp_path / "out", grid_forming=["generator.Over"])
    assert units(again)["over"]["grid_forming"]


@pytest.mark.parametrize("generators", [True, False])
def test_the_microgrid_is_within_its_limits(caplog, generators):
    assert check("microgrid", generators=generators).feasible
    assert check("microgrid", faults=["ridge-ford"]).unserved_kw == 300 + 150 + 680
    assert not caplog.messages
