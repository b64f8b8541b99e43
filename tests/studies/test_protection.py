"""The protection study, against hand calculations."""

import csv
import json
from dataclasses import replace
from math import sqrt

import pytest

import selfheal
from selfheal import InputError
from selfheal.grid import Device
from selfheal.powerflow.results import Conditions
from selfheal.relaying.curves import RelayDefaults, Relays
from selfheal.relaying.state import StateProtection
from selfheal.studies.protection.ranking import grouped
from selfheal.studies.protection.trials import tried
from tests.control.test_keep_protection import feeders
from tests.grids import small_case
from tests.networks import shared_file
from tests.sim.rig import events, play_scenario
from tests.support import cli

approx = pytest.approx


def study(case, **arguments):
    return selfheal.protection(case, workers=1, **arguments)


@pytest.fixture(scope="module")
def rural9():
    return study("rural9")


def zone(result, device, after=None):
    (row,) = (row for row in result.zones if (row.device, row.after) == (device, after))
    return row


def found(result):
    return [(each.kind, each.device, each.other) for each in result.findings]


def changed(case, name, **settings):
    """The case with other settings for the device on one branch."""
    case = selfheal.load_case(case)
    old = case.topology.switches[name].device
    devices = (d.model_copy(update=settings) if d == old else d for d in case.protection)
    return replace(case, protection=tuple(devices))


def line(*devices, load_kw=0, **more):
    """S-a-b-c at 10 kV: 5 ohm a branch, so 1155, 577 and 385 A. Devices are by their branches."""
    return small_case(
        {name: {"r_ohm": 3, "x_ohm": 4} for name in ("S-a", "a-b", "b-c")},
        buses={"c": {"p_kw": load_kw}},
        protection=tuple(
            Device(from_bus=name[0], to_bus=name[2], **{"kind": "breaker"} | settings)
            for name, settings in devices
        ),
        **more,
    )


def definite(seconds, pickup_a=100, **more):
    return {"curve": "definite", "time_dial": seconds, "pickup_a": pickup_a, **more}


def rural9_a(ohm):
    """With r = x = `ohm` of line behind a source of 250 MVA at 11 kV, whose r / x is 0.1."""
    source = 11**2 / 250 * (0.1 + 1j) / abs(0.1 + 1j)
    return 11_000 / sqrt(3) / abs(source + ohm * (1 + 1j))


def fuse_s(current_a):
    return 0.5 * 80 / ((current_a / 100) ** 2 - 1)


def test_a_zone_s_currents_times_and_margin(rural9):
    fuse, least_a, greatest_a = zone(rural9, "A2-L1"), rural9_a(4), rural9_a(2)
    assert (fuse.chain, fuse.buses, fuse.branches) == (("A2-L1", "A1-A2", "S-A1"), 2, 2)
    assert (fuse.least.bus, fuse.least.current_a) == ("L2", approx(least_a))
    assert (fuse.greatest.branch, fuse.greatest.current_a) == ("A2-L1", approx(greatest_a))
    # The recloser's fast shot comes first, and after its 5 s the fuse blows.
    assert (fuse.least.first_trip, fuse.least.first_trip_s) == ("A1-A2", 0.05)
    assert (fuse.least.cleared_by, fuse.least.clearing_s) == (
        "A2-L1",
        approx(fuse_s(least_a), 1e-5),
    )
    assert fuse.least.lockout_s == approx(0.05 + 5 + fuse_s(least_a))
    recloser_s = 0.3 * 13.5 / (greatest_a / 150 - 1)
    assert (fuse.backup, fuse.margin_s) == ("A1-A2", approx(recloser_s - fuse_s(greatest_a), 1e-4))
    assert fuse.tightest.backup_clearing_s == approx(recloser_s + 0.05, 1e-5)
    assert {row.verdict for row in rural9.zones if row.after is None} == {"passed"}


def test_it_finds_the_miscoordination_that_the_scenario_shows(rural9):
    assert found(rural9) == [
        ("miscoordination", "A1-A2", "S-B1"),
        ("miscoordination", "A2-L1", "S-B1"),
        ("fed_backwards", "A1-A2", None),
    ]
    finding, current_a = rural9.findings[1], rural9_a(6)
    assert (finding.in_normal, set(finding.after)) == (False, {"S-A1", "A1-A2"})
    breaker_s = 0.05 * 0.14 / ((current_a / 200) ** 0.02 - 1)
    assert finding.margin_s == approx(breaker_s - fuse_s(current_a), abs=1e-5)

    trips = events(play_scenario("rural9-miscoordination"), "trip")
    last = next(each for each in trips if each.t_s > 1000)
    row = zone(rural9, "A2-L1", "A1-A2")
    assert last.element == row.least.cleared_by == row.greatest.cleared_by == "S-B1"
    assert row.greatest.clearing_s < last.t_s - 1000 < row.least.clearing_s
    assert study("rural9-miscoordination").findings == rural9.findings
    assert not rural9.passed


def test_the_advised_dial_is_just_enough(rural9):
    factor = float(rural9.findings[0].advice.split()[0])
    enough, short = (
        study(changed("rural9", "S-B1", time_dial=0.05 * each)) for each in (factor, factor - 0.02)
    )
    assert found(enough) == [("fed_backwards", "A1-A2", None)]
    assert enough.passed
    assert found(short)[0] == ("low_margin", "A1-A2", "S-B1")


@pytest.mark.parametrize(
    ("backup_s", "margin_s", "kinds"),
    [
        (0.5, 0.2, []),
        (0.49, 0.2, ["low_margin"]),
        (0.49, 0.1, []),
        (0.3, 0.2, ["miscoordination"]),
        (0.3, 0, ["miscoordination"]),
    ],
)
def test_a_margin_is_judged_against_the_one_asked_for(backup_s, margin_s, kinds):
    case = line(("S-a", definite(backup_s)), ("a-b", definite(0.3)))
    result = study(case, margin_s=margin_s)
    assert [each.kind for each in result.findings] == kinds
    assert zone(result, "a-b").margin_s == approx(backup_s - 0.3)


def test_the_breaker_s_own_time_is_a_setting_and_comes_off_the_margin():
    inverse = {"curve": "iec-vi", "pickup_a": 100, "time_dial": 0.1}
    case = line(("S-a", definite(1)), ("a-b", inverse))
    relay_s = 0.1 * 13.5 / (10_000 / sqrt(3) / 15 / 100 - 1)
    for seconds in (0.05, 0.12):
        result = study(case, overrides={"protection.interrupting_s": seconds})
        assert zone(result, "a-b").margin_s == approx(1 - relay_s - seconds, abs=1e-5)


def test_a_margin_that_is_least_in_mid_branch_is_found():
    """Above 800 A the relay acts at once. Below, its backup gets slower and it does not."""
    own = definite(0.4, instantaneous_a=800)
    backup = {"curve": "iec-vi", "pickup_a": 100, "time_dial": 0.3}
    row = zone(study(line(("S-a", backup), ("a-b", own))), "a-b")
    assert 800 / 1.05 < row.tightest.current_a < 800
    assert 0 < row.tightest.position < 1
    assert row.margin_s == approx(0.3 * 13.5 / (8 - 1) - 0.4, abs=0.04)


def test_faults_beyond_every_pick_up_are_listed_with_their_places():
    result = study(line(("S-a", definite(0.3, pickup_a=600))))
    (finding,) = result.findings
    assert (finding.kind, finding.places) == ("unseen", ("a-b", "b", "b-c", "c"))
    assert (finding.fault.current_a, finding.fault.cleared_by) == (approx(384.9, 1e-4), None)


def test_a_fault_resistance_shortens_the_reach():
    case = line(("S-a", definite(0.3, pickup_a=300)))
    assert study(case).findings == ()
    (finding,) = study(case, fault_ohm=7).findings  # |9 + 7 + 12j| = 20 ohm
    assert (finding.places, finding.fault.current_a) == (("b-c", "c"), approx(288.675))


def test_a_device_that_its_backup_has_to_cover_is_miscoordinated():
    result = study(line(("S-a", definite(1)), ("a-b", definite(0.1, pickup_a=500))))
    assert found(result) == [("miscoordination", "a-b", "S-a")]
    assert "does not see" in result.findings[0].text


def test_a_fuse_is_saved_only_below_the_current_at_which_it_beats_the_fast_shot():
    recloser = definite(2, kind="recloser", fast_shots=1, fast_time_dial=0.1)
    fuse = {"kind": "fuse", "curve": "iec-ei", "pickup_a": 100}
    # 0.1 x 80 / (M^2 - 1) is 0.1 s at 900 A. With twice the dial that takes 1269 A, beyond 1155 A.
    (finding,) = study(line(("S-a", recloser), ("a-b", fuse | {"time_dial": 0.1}))).findings
    assert (finding.kind, finding.device, finding.other) == ("fuse_not_saved", "a-b", "S-a")
    assert 900 <= int(finding.text.split("from ")[2].split()[0]) <= 900 * 1.05
    assert study(line(("S-a", recloser), ("a-b", fuse | {"time_dial": 0.2}))).findings == ()


def test_load_near_a_pick_up_counts_with_the_der_off():
    case = line(
        ("S-a", definite(0.3, pickup_a=20)), load_kw=300, generators=[{"bus": "c", "p_kw": 200}]
    )
    (finding,) = study(case).findings
    v_kv = selfheal.check(case, generators=False).v_min_pu * 10
    assert (finding.kind, finding.load_pct) == (
        "load_near_pickup",
        approx(500 * 3 / sqrt(3) / v_kv, 1e-4),
    )
    assert "while the DER are off" in finding.text
    assert study(case, near_pickup_pct=95).findings == ()
    assert study(case, load_scale=0.5).findings == ()


def test_a_transfer_that_leaves_faults_unseen_is_found_unless_plans_keep_protection():
    (finding,) = (each for each in study(feeders()).findings if each.kind == "unseen")
    assert (finding.device, finding.in_normal, finding.worst_after) == ("S-b1", False, "S-a1")
    assert finding.places == ("a2-a3", "a2", "a1-a2", "a1")
    for rule in ({"keep_protection": True}, {"overrides": "controller.keep_protection=true"}):
        kept = study(feeders(), **rule)
        assert kept.findings == ()
        assert kept.contingencies_table.loc["S-a1", "open"] == ("S-a1", "a2-a3")


def test_the_loss_of_one_of_two_transformers_lowers_the_currents_beyond():
    transformer = {"r_ohm": 0, "x_ohm": 10, "switch": "remote", "switch_to": "remote"}
    case = small_case(
        {"S-m": transformer, "S-m/2": transformer, "m-a": {"r_ohm": 0, "x_ohm": 5}},
        buses={"S": {"kv": 110}},
        protection=(Device(from_bus="m", to_bus="a", kind="breaker", **definite(0.3, 500)),),
    )
    result = study(case)
    assert zone(result, "m-a").least.current_a == approx(10_000 / sqrt(3) / 10)
    assert zone(result, "m-a", "S-m").least.current_a == approx(10_000 / sqrt(3) / 15)
    assert [(f.kind, f.after) for f in result.findings] == [("unseen", ("S-m", "S-m/2"))]


def test_devices_with_no_settings_are_unchecked_and_get_no_times():
    result = study("rbts2", normal_only=True)
    assert {row.verdict for row in (*result.devices, *result.zones)} == {"unchecked"}
    assert (len(result.unchecked), result.passed, result.findings) == (26, False, ())
    assert result.table[["least_clearing_s", "margin_s"]].isna().all(axis=None)
    assert (result.table["least_a"] > 0).all()
    assert any("curve, pickup_a, time_dial of protection.csv" in w for w in result.warnings)
    assert any("source_mva in buses.csv" in w for w in result.warnings)
    assert zone(result, "1-11@1").greatest.current_a is None


@pytest.mark.parametrize(
    ("backup", "missing"),
    [
        ({}, ("curve", "pickup_a", "time_dial")),
        ({"pickup_a": 100}, ("curve", "time_dial")),
        ({"curve": "iec-lti", "time_dial": 1}, ("pickup_a",)),
        ({"curve": "iec-lti", "pickup_a": 100}, ("time_dial",)),
        (definite(1, fast_shots=1, shots=2), ("fast_time_dial",)),
    ],
)
def test_nothing_passes_on_an_assumed_setting_of_its_own_or_of_its_backup(backup, missing):
    result = study(line(("S-a", backup), ("a-b", definite(0.1))))
    assert [(row.verdict, row.missing) for row in result.devices] == [
        ("unchecked", missing),
        ("unchecked", ()),
    ]
    assert zone(result, "a-b").unchecked.startswith("S-a, upstream of it, has no ")


def test_ground_elements_see_what_the_phase_elements_miss():
    with_ground = study("town22", fault_ohm=20, normal_only=True)
    least = zone(with_ground, "cb_south").least
    assert (least.type, least.resistance_ohm, least.cleared_by) == (
        "line-to-ground",
        20,
        "cb_south",
    )
    assert 240 < least.ground_a < 7200 / 20 + 50
    blind = study(
        changed("town22", "cb_south", ground_pickup_a=5000), fault_ohm=20, normal_only=True
    )
    assert ("unseen", "cb_south", None) in set(found(blind)) - set(found(with_ground))


def test_many_fuses_that_one_breaker_beats_are_one_entry():
    fuse = {"kind": "fuse", **definite(0.5)}
    case = small_case(
        {name: {} for name in ("S-a", *(f"a-{i}" for i in range(6)))},
        protection=(
            Device(from_bus="S", to_bus="a", kind="breaker", **definite(0.2)),
            *(Device(from_bus="a", to_bus=str(i), **fuse) for i in range(6)),
        ),
    )
    assert [len(group) for group in grouped(study(case).findings)] == [6]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["town22", "ieee123"])
def test_the_faults_that_are_tried_stand_for_all(name):
    """Against every type of fault at three places on every branch, before and after a transfer."""
    case = selfheal.load_case("town22")
    if name == "ieee123":
        case = selfheal.load_case(shared_file("../feeders/ieee123/IEEE123Switches.dss"))
        case = changed(case, "sw1", curve="iec-vi", pickup_a=1500, time_dial=0.2)
    result, relays = study(case, inherit_limits=True), Relays(case.topology, RelayDefaults())
    for state in [None, *(each for each in result.contingencies if each.close)][:2]:
        opened = case.topology.normal
        opened = opened.difference(state.close).union(state.open) if state else opened
        protection = StateProtection(relays, opened, Conditions())
        for own in protection.zones[1:]:
            rows = result.table.query("device == @own.device")
            rows = rows[rows["after"] == state.after] if state else rows[rows["after"].isna()]
            if rows.empty:
                continue
            every = [
                tried(relays, own, protection.response(own, fault))
                for element in own.elements
                for along in ((0, 0.5, 1) if element.kind == "branch" else (1,))
                for fault in protection.faults_at(own, element, along)
            ]
            row = zone(result, own.device, state and state.after)
            assert row.least.current_a == approx(min(f.current_a or 1e9 for f in every), rel=2e-3)
            if margins_s := [f.margin_s for f in every if f.margin_s is not None]:
                assert row.margin_s == approx(min(margins_s), abs=0.005)


@pytest.mark.slow
def test_the_folder_has_the_tables_and_a_page_and_opens_again(tmp_path, rural9):
    calls = []
    result = study("rural9", out=tmp_path, on_progress=lambda *done: calls.append(done))
    assert calls == [(done, 8, 0) for done in range(1, 9)]
    rows = list(csv.DictReader((tmp_path / "zones.csv").read_text().splitlines()))
    assert [float(row["least_a"]) for row in rows] == [row.least.current_a for row in rural9.zones]
    page = (tmp_path / "report.html").read_text()
    assert page.count('id="chain-') == len({row.chain for row in result.zones}) == 6
    assert "margin -0.524 s" in page
    again = selfheal.load_study(tmp_path)
    assert again.model_dump() == result.model_dump()
    assert again.findings_table["kind"].tolist()[:2] == ["miscoordination"] * 2


def test_the_plot_has_each_device_s_own_curve(rural9):
    (axes,) = rural9.plot("A2-L1", after="A1-A2").axes
    fuse, breaker, _ = (dict(zip(*each.get_data(), strict=True)) for each in axes.lines)
    current_a = min(fuse, key=lambda each: abs(each - 1000))
    assert fuse[current_a] == approx(fuse_s(current_a))
    assert breaker[current_a] == approx(0.05 * 0.14 / ((current_a / 200) ** 0.02 - 1))
    assert rural9.plot().legends[0].texts[0].get_text().strip() == "A1-A2"
    with pytest.raises(InputError, match="A2-L1"):
        rural9.plot("A2-L")
    with pytest.raises(InputError, match=r"protection\.csv"):
        study("ieee33", normal_only=True).plot()


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    name = '=<b id="x">$_'
    case = small_case(
        {"S-a": {}, "a-b": {}},
        protection=tuple(
            Device(from_bus=a, to_bus=b, kind="breaker", **definite(0.2)) for a, b in ("Sa", "ab")
        ),
    )
    case = replace(
        case, branches=(case.branches[0].model_copy(update={"name": name}), case.branches[1])
    )
    assert found(study(case, out=tmp_path)) == [("miscoordination", "a-b", name)]
    assert '<b id="x">' not in (tmp_path / "report.html").read_text()
    for path in tmp_path.glob("*.csv"):
        cells = (cell for row in csv.reader(path.read_text().splitlines()) for cell in row)
        assert not any(cell.startswith("=") for cell in cells), path


def test_every_bad_argument_is_named_at_once():
    with pytest.raises(InputError) as raised:
        study(
            "rural9",
            margin_s=-1,
            fault_ohm="x",
            near_pickup_pct=0.8,
            overrides=["protection.trip=1"],
        )
    for name in ("`margin_s`", "`fault_ohm`", "`near_pickup_pct`", "trip_s"):
        assert name in str(raised.value)


def test_a_setting_that_it_does_not_read_is_named():
    result = study("rural9", overrides={"cold_load.factor": 2}, normal_only=True)
    assert "leaves out cold_load.factor" in result.warnings[0]


@pytest.mark.slow
def test_the_command_on_workers_gives_the_same(rural9):
    done = cli("protection", "rural9", "--workers", "2", "--json")
    document = json.loads(done.stdout)
    assert document["zones"] == json.loads(rural9.model_dump_json())["zones"]
    text = " ".join(cli("protection", "rural9", "--margin", "0.3").stdout.split())
    assert "S-B1 beats A2-L1: the margin is -0.524 s" in text
    assert "low margin, in the normal state A1-A2 is too close behind A2-L1" in text
