import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import yaml

from selfheal import InputError, bundled, load_case
from selfheal.grid import write_case
from selfheal.scenario import (
    Fault,
    Settings,
    describe,
    load_scenario,
    make_settings,
    resolve_names,
    save_scenario,
)
from tests.grids import small_case
from tests.support import ROOT

MINIMAL = "case: ieee33\nfaults: [{at_s: 1, branch: 2-3}]\n"
TWO_SWITCHES = {"switch": "remote", "switch_to": "manual"}


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "storm.yaml").write_text(text, encoding)
        return tmp_path / "storm.yaml"

    return write


def problems_of(source, overrides=()):
    with pytest.raises(InputError) as raised:
        load_scenario(source, overrides)
    return [problem.replace(str(source), "FILE") for problem in raised.value.problems]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_minimal_file_has_the_defaults(write, encoding):
    scenario = load_scenario(write(f"# Süd\n{MINIMAL}scada:\n", encoding))
    assert (scenario.name, scenario.case.name, scenario.seed) == ("storm", "ieee33", 0)
    assert scenario.faults == (Fault(at_s=1, branch="2-3"),)
    assert scenario.settings == Settings()


def test_every_bundled_scenario_loads_and_describes_itself():
    for name, path in bundled.catalogue("scenarios").items():
        assert load_scenario(name).faults
        assert describe(path)


def test_description_is_one_line(write):
    assert describe(write("description: |\n  Two\n  lines\ncase: absent")) == "Two lines"
    assert describe(write(MINIMAL)) == ""


def test_names_stay_text_and_settings_become_numbers(write, tmp_path):
    names = ["010", "no", "1:30", "1.10", "1e3", "0x1F", "1_000"]
    write_case(small_case({f"S-{name}": {} for name in names}), tmp_path / "grid")
    faults = "".join(f"  - at_s: 010\n    bus: {name}\n" for name in names)
    scenario = load_scenario(
        write(
            f"case: grid\nseed: 1e3\nscada: {{latency_s: 1e3, measurements: no}}\nfaults:\n{faults}"
        )
    )
    assert [(fault.at_s, fault.bus) for fault in scenario.faults] == [(10, n) for n in names]
    scada = scenario.settings.scada
    assert (scenario.seed, scada.latency_s, scada.measurements) == (1000, 1000, False)


def test_names_become_the_cases_own():
    scenario = load_scenario(
        {
            "case": small_case({"1-2": {}, "2-3": TWO_SWITCHES}),
            "faults": [
                {"at_s": np.float64(5), "branch": "3-2"},
                Fault(at_s=5, branch="2-1"),
                {"at_s": 1, "bus": 3},
            ],
            "switching": {"stuck": ["3-2", "2-1"]},
            "scada": {
                "blind_indicators": ["2-1", "3-2@3"],
                "outages": {"switch": "3-2", "to_s": 9},
            },
        }
    )
    scada = scenario.settings.scada
    assert [fault.element.name for fault in scenario.faults] == ["3", "2-3", "1-2"]
    assert scenario.settings.switching.stuck == ("2-3@2", "2-3@3", "1-2")
    assert scada.blind_indicators == ("1-2@1", "1-2@2", "2-3@3")
    assert [(outage.switch, outage.to_s) for outage in scada.outages] == [
        ("2-3@2", 9),
        ("2-3@3", 9),
    ]


def test_a_depot_and_an_indicator_of_a_three_phase_case_are_named_in_any_letter_case():
    overrides = {"crews.depot": "N1", "scada.blind_indicators": "Line.TO_N1@N1"}
    settings = load_scenario({"case": "town22", "faults": []}, overrides).settings
    assert settings.crews.depot == "n1"
    assert settings.scada.blind_indicators == ("to_n1@n1",)


@pytest.mark.parametrize(
    "overrides",
    [
        ["seed=4", "scada.latency_s = 5", "switching.stuck=[21-8,9-15]", "faults.0.at_s=2"],
        [
            "seed=9",
            "seed=4",
            "scada={latency_s: 5}",
            "switching={stuck: [8-21, 9-15]}",
            "faults={0: {at_s: 2}}",
        ],
        {
            "seed": 4,
            "scada.latency_s": 5,
            "switching": {"stuck": ("8-21", "9-15")},
            "faults.0.at_s": 2,
        },
    ],
)
def test_overrides_change_what_they_name_and_no_more(write, overrides):
    path = write(f"{MINIMAL}scada: {{latency_s: 1, loss: 0.5}}")
    for source in (path, load_scenario(path)):
        scenario = load_scenario(source, overrides)
        scada = scenario.settings.scada
        assert (scenario.name, scenario.seed, scada.latency_s, scada.loss) == ("storm", 4, 5, 0.5)
        assert scenario.settings.switching.stuck == ("8-21", "9-15")
        assert scenario.faults == (Fault(at_s=2, branch="2-3"),)


@pytest.mark.parametrize(("text", "stuck"), [("21-8", ("8-21",)), ("[]", ()), ("", ())])
def test_a_list_takes_one_name_or_none(write, text, stuck):
    scenario = load_scenario(
        write(f"{MINIMAL}switching: {{stuck: 2-3}}"), [f"switching.stuck={text}"]
    )
    assert scenario.settings.switching.stuck == stuck


def test_a_path_starts_from_the_file_but_an_override_from_here(write, tmp_path, monkeypatch):
    write_case(small_case({"2-3": {}}), tmp_path / "grid")
    for name in ("grid", "ieee33"):
        write_case(small_case({"2-3": {}, "3-4": {}}), tmp_path / "here" / name)
    monkeypatch.chdir(tmp_path / "here")
    (tmp_path / "ieee33").mkdir()  # as for results
    assert len(load_scenario(write(MINIMAL)).case.buses) == 33
    path = write(MINIMAL.replace("ieee33", "grid"))
    assert len(load_scenario(path).case.buses) == 2
    assert len(load_scenario(path, ["case=grid"]).case.buses) == 3
    assert load_scenario(path, {"case": load_case("ieee33")}).case == load_case("ieee33")


def test_anchors_and_merges(write):
    faults = "faults:\n- &first {at_s: 1, branch: 2-3, repair_s: 60}\n- {<<: *first, at_s: 99}"
    assert load_scenario(write(f"case: ieee33\n{faults}")).faults[1] == Fault(
        at_s=99, branch="2-3", repair_s=60
    )


def test_every_problem_is_listed_with_its_line(write):
    path = write(
        """case: ieee33
latency_s: 4
faults:
  - {at_s: -5, branch: 2-3}
  - {at_s: 1, bus: 555}
  - {at_s: 1}
  - {bus: 3, repair: 7}
scada:
  latncy_s: 3
  loss: 0.1
  loss: 0.2
  blind_indicators: 2-3@4
switching: {gather_s: 2}
controller: {compute_s: fast}
grid: {v_min_pu: 1.2}
"""
    )
    assert sorted(problems_of(path, ["crews.count=1.5", "seed"])) == [
        "FILE, line 11: 'loss' is given twice (also line 10)",
        "FILE, line 12: branch '2-3' does not end at bus '4'",
        "FILE, line 13: unknown setting 'switching.gather_s' (did you mean 'controller.gather_s'?)",
        "FILE, line 14: controller.compute_s must be 'measured' or a number, not 'fast'",
        "FILE, line 15: grid: v_min_pu must be below v_max_pu",
        "FILE, line 2: unknown setting 'latency_s' (did you mean 'scada.latency_s'?)",
        "FILE, line 4: faults.0.at_s must be at least 0, not '-5'",
        "FILE, line 5: ieee33 has no bus '555'",
        "FILE, line 6: faults.2: a fault needs either a branch or a bus",
        "FILE, line 7: faults.3 needs 'at_s'",
        "FILE, line 7: unknown setting 'faults.3.repair' (did you mean 'repair_s'?)",
        "FILE, line 9: unknown setting 'scada.latncy_s' (did you mean 'scada.latency_s'?)",
        "`overrides` crews.count: crews.count must be a whole number, not '1.5'",
        "`overrides` seed: write KEY=VALUE, as in scada.latency_s=5",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a scenario"),
        ("case: ieee33", "needs 'faults'"),
        ("case: ieee33\nfaults:", "line 2: faults is empty"),
        ("faults: []", "needs 'case'"),
        ("case: ieee3\nfaults: []", "did you mean 'ieee33'"),
        (f"case: {'x' * 5000}\nfaults: []", "no bundled case"),
        ("case: ieee33\nfaults: absent.csv", "absent.csv: there is no such file"),
        ("format: 99\nnovelty: 1", "line 1: format 99 needs a newer selfheal"),
        (f"{MINIMAL}scada:\n\tloss: 0", "line 4: not valid YAML: indent with spaces"),
        ("case:\xa0ieee33\nfaults: []", "no-break space"),
        (f"{MINIMAL}scada: {{loss: 0\n\ngrid: 1", "starts on line 3"),
        (f"{MINIMAL}---\n{MINIMAL}", "a second document"),
        (f"{MINIMAL}seed: \x07", "line 3: a character that is not text"),
        (f"{MINIMAL}seed: !!python/name:os.getcwd ''", "line 3: the tag"),
        (f"{MINIMAL}seed: &loop [*loop]", "no anchor '&loop'"),
        (f"{MINIMAL}scada: {{latency_s: nan}}", "scada.latency_s must be a finite number"),
        (f"{MINIMAL}scada: {{latency_s: yes}}", "scada.latency_s must be a number"),
        (f"{MINIMAL}scada: {{latency_s: 1:30}}", "scada.latency_s must be a number"),
        (f"{MINIMAL}scada.latency_s: 1", "write it as scada: {latency_s: ...}"),
        (f"{MINIMAL}profile: [{{at_s: 5}}, {{at_s: 5.0}}]", "this time twice"),
    ],
    ids=lambda text: text[-25:],
)
def test_refusals_name_their_cause(write, text, cause):
    [problem] = problems_of(write(text))
    assert cause in problem


def test_a_source_that_is_no_scenario(tmp_path):
    assert "a folder" in problems_of(tmp_path)[0]
    assert "a case, not a scenario" in problems_of("ieee33")[0]
    assert "no such file or bundled scenario" in problems_of(tmp_path / "absent.yaml")[0]


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_limits_refuse_within_a_cap_on_memory_and_time(tmp_path):
    laughs = "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(40))
    (tmp_path / "aliases.yaml").write_text(f"a0: &a0 x\n{laughs}")
    (tmp_path / "deep.yaml").write_text("case: " + "[" * 50 + "]" * 50)
    (tmp_path / "endless.yaml").write_text("case:\n" + "- " * 2_000_000)
    with (tmp_path / "large.yaml").open("wb") as file:
        file.truncate(2**33)
    (tmp_path / "log.csv").write_text("at_s,bus\n" + "1,2\n" * 200_001)
    (tmp_path / "rows.yaml").write_text("case: ieee33\nfaults: log.csv")
    script = """
import pathlib, resource
from selfheal.scenario import load_scenario
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 300 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for path in sorted(pathlib.Path().glob("*.yaml")):
    try:
        load_scenario(path)
    except ValueError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [
        "aliases.yaml, line 7: aliases repeat more than 100,000 values",
        "deep.yaml, line 1: nested more than 20 deep",
        "endless.yaml, line 2: nested more than 20 deep",
        "large.yaml: larger than the limit of 64 MB",
        "log.csv: more than the limit of 200,000 rows",
    ], done.stderr


def test_a_saved_scenario_loads_equal_and_has_every_setting(tmp_path):
    names = ["010", "null", "~", "a: b", "Süd #1", "<<"]
    case = small_case({f"S-{name}": TWO_SWITCHES for name in names})
    write_case(case, tmp_path / "grid")
    scenario = load_scenario(
        {
            "case": case,
            "name": "1.10",
            "seed": 2**70 + 1,
            "faults": [{"at_s": 0.1 + 0.2, "bus": name, "repair_s": 1e-7} for name in names],
            "switching": {"stuck": "S-null"},
            "scada": {"blind_indicators": "S-010", "outages": [{"switch": "S-~", "to_s": 1 / 3}]},
            "profile": [{"at_s": 9, "load": 1e22}, {"at_s": 0}],
        }
    )
    save_scenario(scenario, tmp_path / "saved.yaml", case="grid")
    assert load_scenario(tmp_path / "saved.yaml") == scenario
    saved = yaml.safe_load((tmp_path / "saved.yaml").read_text("utf-8"))
    assert (saved["format"], saved["case"], saved["faults"][0]["at_s"]) == (2, "grid", 0.1 + 0.2)
    assert [step["at_s"] for step in saved["profile"]] == [0, 9]
    for section, settings in Settings().model_dump(exclude={"profile"}).items():
        assert saved[section].keys() == settings.keys()
    save_scenario(replace(scenario, faults=()), tmp_path / "saved.yaml", case="grid")
    assert load_scenario(tmp_path / "saved.yaml").faults == ()


def test_settings_for_a_campaign():
    defaults = {"controller.select": "load", "controller.compute_s": 1}
    settings = make_settings(["controller.compute_s=2", "switching.stuck=3-2"], defaults)
    assert (settings.controller.select, settings.controller.compute_s) == ("load", 2)
    assert resolve_names(settings, load_case("ieee33")).switching.stuck == ("2-3",)
    with pytest.raises(InputError, match="no switch '3-2'"):
        resolve_names(settings, small_case({"S-A": {}}))
    with pytest.raises(InputError, match="unknown setting 'seed'"):
        make_settings(["seed=1"], defaults)


def test_the_manual_gives_every_setting_with_its_default():
    page = (ROOT / "docs" / "scenarios.md").read_text("utf-8")
    documented = dict(re.findall(r"^\| `(\w+\.\w+)` \| `(.+?)` \|", page, re.MULTILINE))
    sections = Settings().model_dump(mode="json", exclude={"profile"})
    assert {key: yaml.safe_load(text) for key, text in documented.items()} == {
        f"{section}.{key}": value
        for section in sections
        for key, value in sections[section].items()
    }
