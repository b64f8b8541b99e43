"""Nothing in a pandapower network is dropped in silence, and the results are those of runpp."""

import ast
import inspect
import re
import warnings
from pathlib import Path
from random import Random

import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks

from selfheal import check, convert, load_case, plan
from selfheal.grid.readers.pandapower import options, unused
from selfheal.grid.readers.pandapower.rows import MODELS
from tests.grid.samples import assert_agrees_with_runpp, problems, save_xlsx, town

SOURCE = Path(pp.__file__).parent
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


@pytest.fixture
def net():
    return town()


def feeder():
    """S - A - B, with 500 kW at A and at B."""
    net = pp.create_empty_network(name="feeder")
    pp.create_buses(net, 3, 20, name=list("SAB"))
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 5, CABLE)
    pp.create_loads(net, [1, 2], 0.5, 0.2)
    return net


# What the installed pandapower has


def table_is_listed(table):
    lists = (MODELS, unused.REFUSED_TABLES, unused.NAMED_TABLES)
    return any(table in tables for tables in lists) or unused.table_has_no_bearing(table)


def test_each_table_of_pandapower_is_on_a_list():
    tables = set(pp.create_empty_network())
    tables |= {path.stem for path in (SOURCE / "network_schema").glob("[a-z]*.py")} - {"vsc_schema"}
    for name in ("build_branch", "build_bus", "build_gen", "pd2ppc", "powerflow"):
        text = (SOURCE / f"{name}.py").read_text(encoding="utf-8")
        tables |= set(re.findall(r"""\bnet(?:\[["']|\.)([a-z]\w+)\b(?!\()""", text))
    assert {"trafo3w", "trafo_characteristic_table"} < tables
    assert not [table for table in tables if not table_is_listed(table)]


def schema_columns(table):
    """From the source, as importing it needs a library that pandapower does not install."""
    text = (SOURCE / "network_schema" / f"{table}.py").read_text(encoding="utf-8")
    return set(re.findall(r'"(\w+)": pa\.Column', text.split("\nres_")[0]))


def created_columns(table):
    one = table.replace("trafo", "transformer")
    many = {"trafo3w": "transformers3w", "bus": "buses", "switch": "switches"}.get(table, f"{one}s")
    names = [f"create_{stem}{tail}" for stem in (one, many) for tail in ("", "_from_parameters")]
    functions = [getattr(pp.create, name) for name in names if hasattr(pp.create, name)]
    arguments = {name for function in functions for name in inspect.signature(function).parameters}
    singular = {re.sub(r"(?<=bus)es$|(?<=element)s$", "", name) for name in arguments}
    return singular - {"net", "kwargs", "nr_bus", "geodata"}


def test_each_column_of_pandapower_is_on_a_list():
    empty, unlisted = pp.create_empty_network(), []
    for table in MODELS.keys() & empty.keys():
        sources = (set(empty[table]), schema_columns(table), created_columns(table))
        assert all("name" in columns for columns in sources)
        for column in set.union(*sources) - MODELS[table].model_fields.keys():
            unlisted += [] if unused.is_listed(table, column) else [f"{table}.{column}"]
    assert not unlisted


def test_each_option_of_runpp_is_on_a_list():
    from pandapower.auxiliary import _init_runpp_options

    names = set(inspect.signature(pp.runpp).parameters) - {"net", "kwargs"}
    names |= set(re.findall(r"""kwargs\.get\(["'](\w+)""", inspect.getsource(_init_runpp_options)))
    source = inspect.getsource(pp.set_user_pf_options)
    names |= set(ast.literal_eval(re.search(r"standard_parameters = (\[.*?\])", source, re.S)[1]))
    assert {"delta_q", "ac", "tdpf"} < names
    assert not names - {*options.Options.model_fields, *options.NOT_HONOURED, *options.NO_BEARING}


# Warnings


def test_an_ordinary_network_gives_no_warning(tmp_path, caplog):
    net = feeder()
    pp.set_user_pf_options(net, algorithm="bfsw", tdpf=False, trafo_loading="current")
    pp.runpp(net, numba=False)
    net.load["blank"] = None
    pp.to_json(net, tmp_path / "net.json")
    for source in (net, tmp_path / "net.json", save_xlsx(net, tmp_path / "net.xlsx")):
        load_case(source)
    assert not caplog.text


@pytest.mark.parametrize("layout", ["object", "json", "xlsx"])
def test_unknown_tables_columns_and_options_are_named(layout, tmp_path, caplog):
    net = feeder()
    net["charger"] = pd.DataFrame({"bus": [1], "p_mw": [0.1], "in_service": [True]})
    net.load["Kunden"], net.load["p_kw"], net.ext_grid["max_p_mw"] = 12, 7, 0.5
    pp.set_user_pf_options(net, distributed_slack=True, trafo_loading="power", warp=9)
    pp.to_json(net, tmp_path / "net.json")
    sources = {"object": net, "json": tmp_path / "net.json"}
    case = load_case(sources.get(layout) or save_xlsx(net, tmp_path / "net.xlsx"))
    assert case.buses[1].p_kw == 500
    named = "table charger|load.kunden|load.p_kw|distributed_slack=true|trafo_loading='power'|warp"
    for name in named.split("|"):
        assert name in caplog.text.lower()
    assert "ext_grid.max_p_mw: not enforced" in caplog.messages[-1]  # it changes no flow


def test_a_bad_option_is_refused(net):
    pp.set_user_pf_options(net, trafo_model="gamma")
    assert problems(net) == [
        "town, user_pf_options trafo_model='gamma': this should be 't' or 'pi'"
    ]


def test_one_warning_names_all_ties_that_can_never_close(caplog):
    net = feeder()
    pp.create_switch(net, 0, 0, "l")
    pp.create_lines(net, [0] * 7, [2] * 7, 1, CABLE, name=list("abcdefg"), in_service=False)
    load_case(net)
    [message] = caplog.messages
    assert "branch e and 2 more (7 in all): out of service, so it can never close" in message


def test_load_entered_as_a_shunt_is_named_and_a_capacitor_is_not(caplog):
    net = feeder()
    pp.create_shunt(net, 1, -0.6, p_mw=0.003)
    pp.create_shunt(net, 2, 0.1, p_mw=0.4)
    load_case(net)
    [message] = caplog.messages
    assert message.startswith("feeder, bus B: shunts draw 400 kW")


# Each kind


def test_a_negative_load_hides_no_customer():
    net = feeder()
    pp.create_load(net, 2, -0.6)
    assert assert_agrees_with_runpp(net).load_kw == 1000
    assert check(net, faults=["A-B"]).unserved_kw == 500


def test_voltage_limits_by_bus():
    net = feeder()
    pp.create_bus(net, 20, name="C", min_vm_pu=0.95, max_vm_pu=1.05)  # the others get 0 and 2
    pp.create_gen(net, 2, 0.1, min_vm_pu=0.97)
    limits = [(bus.v_min_pu, bus.v_max_pu) for bus in load_case(net).buses]
    assert limits == [(None, None), (None, None), (0.97, None), (0.95, 1.05)]


def test_voltage_limits_that_leave_no_room_are_named(caplog):
    net = feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1, 1, 95], [1, 1, 105]
    assert [bus.v_min_pu for bus in load_case(net).buses] == [1, None, None]
    assert "bus[1]: min_vm_pu is not below" in caplog.text
    assert "bus[2]: max_vm_pu is far from 1 pu" in caplog.text


def test_a_coupler_is_rated_by_its_switch():
    net = feeder()
    pp.create_switch(net, 2, pp.create_bus(net, 20), "b", name="link", in_ka=0.02)
    pp.create_load(net, 3, 1)
    loading = assert_agrees_with_runpp(net).branch_table.loading_pct["link"]
    assert loading == pytest.approx(100 / (3**0.5 * 20 * net.res_bus.vm_pu[3]) / 0.02)


def test_cables_to_a_bus_out_of_service_charge_and_lead_nowhere():
    net = feeder()
    dead = pp.create_bus(net, 20, name="D", in_service=False)
    pp.create_lines(net, [0, dead], [dead, 2], 30, CABLE)
    assert assert_agrees_with_runpp(net).loss_kw > 1.5 * check(feeder()).loss_kw
    assert plan(net, faults=["A-B"], engine="search").front[-1].unserved_kw == 500


def substation():
    """A three-winding transformer, and a tie from its mv side to another source."""
    net = pp.create_empty_network(name="substation")
    for name, kv in (("H", 110), ("M", 20), ("L", 10), ("other", 20)):
        pp.create_bus(net, kv, name=name)
    pp.create_ext_grid(net, 0)
    pp.create_ext_grid(net, 3)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", name="T")
    pp.create_loads(net, [1, 2], [2, 1])
    pp.create_line(net, 1, 3, 1, CABLE, name="tie")
    return net


@pytest.mark.parametrize("has_switches", [True, False])
def test_a_fault_in_one_winding_takes_out_all_three(has_switches):
    net = substation()
    if has_switches:
        for bus in range(3):
            pp.create_switch(net, bus, 0, "t3")
        pp.create_switch(net, 1, 0, "l", closed=False)
    else:
        net.line["in_service"] = False
    front = plan(net, faults=["T lv"], engine="search").front
    assert [each.unserved_kw for each in front] == [3000, 1000]


def test_a_three_winding_tap_with_a_characteristic():
    net = substation()
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0], "step": 2, "voltage_ratio": 1.03, "angle_deg": 0.2}
        | {f"vk_{side}_percent": vk for side, vk in (("hv", 9.0), ("mv", 11.0), ("lv", 13.0))}
        | {f"vkr_{side}_percent": 0.4 for side in ("hv", "mv", "lv")}
    )
    net.trafo3w.loc[0, ["id_characteristic_table", "tap_dependency_table", "tap_pos"]] = 0, True, 2
    for net.trafo3w["tap_at_star_point"] in (False, True):
        assert_agrees_with_runpp(net)


def test_a_capability_curve(net):
    from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 2.0]}
        | {"q_min_mvar": [-0.5, -0.2], "q_max_mvar": [0.05, 0.01]}
    )
    for table in (net.gen, net.sgen):
        table.loc[0, ["id_q_capability_characteristic", "reactive_capability_curve"]] = 0, True
        table["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert_agrees_with_runpp(net)


# All together


def random_net(seed):
    """Two substations, with a random choice of taps, limits, open ends and saved options."""
    random, net = Random(seed), pp.create_empty_network(name="random", sn_mva=10)
    pick, between = random.choice, random.uniform

    def limit():
        return pick([float("nan"), 100, 80, 120])

    def tap(*sides):
        return {
            "tap_side": pick(sides),
            "tap_pos": random.randint(-4, 4),
            "tap_neutral": pick([0, 1]),
            "tap_step_percent": 1.25,
            "tap_step_degree": pick([0, 0, 20, float("nan")]),
            "tap_changer_type": "Ratio",
            "max_loading_percent": limit(),
        }

    hv, mv, lv, other = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20))
    pp.create_ext_grid(net, hv, vm_pu=1.01, va_degree=3)
    pp.create_transformer3w_from_parameters(
        *(net, hv, mv, lv, pick([110, 115]), 21, 10.5, 40, pick([25, 40]), 15),
        *(between(10, 14), between(6, 9), between(10, 16)),
        *(between(0.1, 0.5) for _ in range(3)),
        *(35, 0.9, pick([0, 30]), 0),
        tap_at_star_point=pick([True, False]),
        **tap("hv", "mv", "lv"),
    )
    if pick([True, False, False]):
        net.trafo3w["loss_side"] = pick(["hv", "mv", "lv"])
    pp.create_switch(net, lv, 0, "t3", closed=pick([True, True, False]))
    pp.create_transformer_from_parameters(
        *(net, hv, other, 16, 110, pick([20, 21]), 0.4, 11, 20, 0.5, pick([0, 30])),
        parallel=pick([1, 2]),
        df=pick([1, 0.8]),
        **tap("hv", "lv"),
    )
    pp.create_switch(net, pick([hv, other]), 0, "t", in_ka=pick([0.05, 0.4, float("nan")]))
    for root in (mv, lv, other):
        kv, buses = net.bus.vn_kv[root], [root]
        for _ in range(3):
            near, bus = pick(buses), pp.create_bus(net, kv)
            ends = pick([(near, bus), (bus, near)])
            line = pp.create_line(net, *ends, between(0.5, 3), CABLE, max_loading_percent=limit())
            net.line.loc[line, ["df", "parallel"]] = pick([1, 0.7]), pick([1, 2])
            pp.create_switch(net, near, line, "l", in_ka=pick([0.1, 0.63, float("nan")]))
            pp.create_load(net, bus, between(0.2, 1), between(0, 0.3), scaling=pick([1, 0.6]))
            buses.append(bus)
        pp.create_load(net, buses[1], -0.4, 0.05)
        pp.create_sgen(net, buses[2], 0.8, 0.3, max_p_mw=0.5, max_q_mvar=0.1, scaling=0.9)
        pp.create_line(net, buses[3], pp.create_bus(net, kv, in_service=False), 4, CABLE)
        behind = pp.create_bus(net, kv)
        pp.create_switch(net, buses[3], behind, "b", z_ohm=0.3)
        pp.create_load(net, behind, 0.4, 0.1, const_z_p_percent=40, const_i_q_percent=50)
    pp.create_gen(net, buses[1], 1, 1.0, max_p_mw=0.7, min_q_mvar=-0.2, max_q_mvar=0.2)
    pp.create_xward(net, buses[2], 0.1, 0.05, 0.02, 0.01, 2, 40, 1.0)
    net.line["temperature_degree_celsius"] = [between(0, 80) for _ in net.line.index]
    if pick([True, False]):
        net.line["alpha"] = [pick([0.0039, float("nan")]) for _ in net.line.index]
    saved = {
        "calculate_voltage_angles": pick([False, True]),
        "consider_line_temperature": True,
        "voltage_depend_loads": False,
        "enforce_p_lims": True,
        "enforce_q_lims": True,
        pick(["delta", "delta_q"]): 0.05,
        "trafo_model": "pi",
        "trafo3w_losses": pick(["mv", "lv", "star"]),
        "switch_rx_ratio": 0.5,
    }
    pp.set_user_pf_options(net, **{name: saved[name] for name in saved if pick([True, False])})
    return net


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 25))]
)
def test_a_random_network_agrees_with_runpp(seed, tmp_path):
    net = random_net(seed)
    if seed % 4:
        pp.to_json(net, path := tmp_path / "net.json")
    else:
        path = save_xlsx(net, tmp_path / "net.xlsx")
    assert convert(path, tmp_path / "case") == load_case(tmp_path / "case")
    assert_agrees_with_runpp(net, load_case(tmp_path / "case"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["example_simple", "example_multivoltage", "create_cigre_network_hv", "case14", "case145"],
)
def test_an_example_network_agrees_with_runpp(name):
    with warnings.catch_warnings(action="ignore"):
        assert_agrees_with_runpp(getattr(networks, name)())
