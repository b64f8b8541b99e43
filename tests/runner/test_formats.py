"""The saved formats and the protocol can grow, and what was saved before still opens."""

import json
import shutil

import pytest
import yaml

import selfheal
from selfheal import InputError, Observation, SelfhealError, formats
from selfheal.events import types as ev
from selfheal.events.log import require_same, to_line
from selfheal.formats import Upgrade
from selfheal.grid import Bus
from selfheal.scada import messages
from selfheal.scada.schemas import schemas
from selfheal.scada.wire import from_json, to_json
from selfheal.scenario import load_scenario
from tests.sim.rig import QUICK
from tests.support import DATA


def test_there_is_one_upgrade_for_each_earlier_format():
    assert sorted(formats.UPGRADES) == list(range(1, formats.FORMAT))


@pytest.fixture
def add_format(monkeypatch):
    """Pretends to be the next release."""

    def add(upgrade):
        monkeypatch.setitem(formats.UPGRADES, formats.FORMAT, upgrade)
        monkeypatch.setattr(formats, "FORMAT", formats.FORMAT + 1)

    return add


def test_a_run_replays_under_the_rule_that_a_later_release_has_changed(tmp_path, add_format):
    # As if a trip had always taken 0.25 s, and the next release made that a setting of 0.1 s.
    then = QUICK | {"protection.trip_s": 0.25}
    saved = selfheal.run("ieee33-fault-2-19", overrides=then, broker="none", out=tmp_path)
    keys = yaml.safe_load((tmp_path / "scenario.yaml").read_text())
    del keys["protection"]
    (tmp_path / "scenario.yaml").write_text(yaml.safe_dump(keys))
    with pytest.raises(SelfhealError, match="differs"):
        selfheal.replay(tmp_path)

    add_format(Upgrade(settings={"protection.trip_s": 0.25}))
    assert selfheal.replay(tmp_path).events == saved.events
    assert load_scenario("ieee33-fault-2-19").settings.protection.trip_s == 0.1
    asked = load_scenario(tmp_path / "scenario.yaml", ["protection.trip_s=1"])
    assert asked.settings.protection.trip_s == 1


def test_a_rule_that_changed_twice_has_the_value_of_each_files_own_time(add_format):
    first = formats.FORMAT
    add_format(Upgrade(settings={"crews.count": 7}))
    add_format(Upgrade(settings={"crews.count": 8, "crews.patrol_s": 5}))
    keys = {"case": "rural9", "faults": []}
    crews = [load_scenario(keys | {"format": first + i}).settings.crews for i in range(3)]
    assert [(each.count, each.patrol_s) for each in crews] == [(7, 5), (8, 5), (1, 1800)]


def test_a_campaigns_documents_and_settings_are_upgraded(tmp_path, add_format):
    folder = shutil.copytree(DATA / "format1/campaign", tmp_path / "campaign")
    design = json.loads((folder / "campaign.json").read_text())
    del design["variants"][0]["settings"]["crews"]["patrol_s"]
    (folder / "campaign.json").write_text(json.dumps(design))
    renamed = {"stress": lambda summary: summary | {"case": summary["case"].upper()}}
    add_format(Upgrade({"crews.patrol_s": 60}, renamed))
    result = selfheal.load_campaign(folder)
    assert [each.settings.crews.patrol_s for each in result.design.variants] == [60, 1800]
    assert result.summary.case == "RURAL9"


@pytest.mark.parametrize("number", [0, "one", None])
def test_a_format_that_is_no_number_is_named(number):
    with pytest.raises(InputError, match=r"summary\.json: format"):
        formats.upgraded("run", {"format": number}, "summary.json")


class LaterReclose(ev.Reclose):
    phases: str | None = None


def test_a_new_field_of_an_event_is_left_out_at_its_default_and_breaks_no_replay():
    fields = {"t_s": 1, "element": "R", "id": 0}
    line = to_line(ev.Reclose(**fields))
    assert line == '{"t_s":1.0,"event":"reclose","element":"R","id":0,"after":null}'
    assert to_line(LaterReclose(**fields)) == line
    assert '"phases":"AB"' in to_line(LaterReclose(**fields, phases="AB"))
    require_same([LaterReclose(**fields, phases="AB")], [line.encode()], "log")


@pytest.mark.parametrize(
    ("saved", "differs_in"),
    [
        ({"plan": {"front": [{"kw": 1}]}}, None),
        ({"plan": {"front": [{"kw": 2}]}}, "plan"),
        ({"plan": {"front": []}}, "plan"),
        ({"plan": {"gone": 1}}, "plan"),
        ({"after": 3}, "after"),
        ({"gone": None}, "gone"),
    ],
)
def test_replay_compares_every_saved_key_at_any_depth(saved, differs_in):
    event = ev.Planned(t_s=1, element="c", id=0, plan={"front": [{"kw": 1.0, "new": 0}]})
    lines = [json.dumps({"event": "plan", "t_s": 1} | saved).encode()]
    if differs_in is None:
        require_same([event], lines, "log")
    else:
        with pytest.raises(SelfhealError, match=f"line 1 of log on, in {differs_in}"):
            require_same([event], lines, "log")


def test_a_column_that_the_protocol_does_not_list_reaches_no_controller(monkeypatch):
    monkeypatch.setitem(messages.COLUMNS, Bus, messages.COLUMNS[Bus].replace(" customers", ""))
    case = selfheal.load_case("rural9")
    assert any(bus.customers for bus in case.buses)
    first = Observation(run="r", seq=0, t_s=0, grid=case)
    assert "customers" not in to_json(first)
    bus = json.loads(schemas()["observation.schema.json"])["$defs"]["Bus"]["properties"]
    assert "priority" in bus and "customers" not in bus
    assert first.grid.case == from_json(Observation, to_json(first)).grid.case != case


def test_in_one_process_the_controller_shares_the_case():
    case = selfheal.load_case("rural9")
    assert Observation(run="r", seq=0, t_s=0, grid=case).grid.case is case
