"""The examples that are programs of their own, and the one in the docs."""

import ast
import os
import shutil
import sys

import pytest

from tests.agents.runs import moves, on_fault, run
from tests.scada.rig import Process, free_port
from tests.support import ROOT, require

AGENTS = ROOT / "agents"


@pytest.fixture(params=["minimal_paho.py", "minimal_node.js"])
def program(request):
    if request.param.endswith(".py"):
        return sys.executable, AGENTS / request.param
    require(shutil.which("node"), "node")
    require((AGENTS / "node_modules/mqtt").is_dir(), "the mqtt package (npm ci --prefix agents)")
    return "node", AGENTS / request.param


def test_it_isolates_recloses_and_serves_run_after_run(program, mosquitto):
    options = {"controller": "external", "broker": mosquitto.url, "channel": "bench"}
    with Process(*program, mosquitto.url, "bench"):
        lateral, double = run(on_fault("2-19"), **options), run(**options)
        on_a_bus = run({"case": "ieee33", "faults": [{"at_s": 1, "bus": "5"}]}, **options)
    assert moves(lateral) == ["trip 1-2", "open 2-19", "close 1-2", "close 2-19"]
    assert lateral.restoration_s == pytest.approx(0.1 + 2 + 2.04 + 2 + 2.04)
    assert lateral.summary.incidents[0].unserved_kw == 4 * 90  # buses 19 to 22
    assert moves(on_a_bus) == ["trip 1-2", "close 1-2"]
    for result in (lateral, double, on_a_bus):
        assert result.summary.normal_at_end
        assert not result.summary.audit
        assert result.summary.controller == program[1].stem


def test_it_may_start_before_an_embedded_broker_with_a_password(program, monkeypatch):
    monkeypatch.setenv("SELFHEAL_MQTT_PASSWORD", "hunter2")
    port = free_port()
    with Process(*program, f"mqtt://127.0.0.1:{port}", env=os.environ):
        result = run(on_fault("2-19"), controller="external", broker=f"embedded:{port}")
    assert result.summary.normal_at_end


def test_the_paho_example_imports_nothing_of_ours():
    nodes = list(ast.walk(ast.parse((AGENTS / "minimal_paho.py").read_text())))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {name.partition(".")[0] for name in modules} - sys.stdlib_module_names == {"paho"}


def test_the_controller_in_the_docs_works_as_a_file(tmp_path):
    page = (ROOT / "docs/test-a-controller.md").read_text()
    (tmp_path / "my_agent.py").write_text(page.split("```python\n")[1].split("```")[0])
    result = run(on_fault("2-19"), controller=tmp_path / "my_agent.py", broker="embedded")
    assert moves(result) == ["trip 1-2", "open 2-19", "close 1-2", "close 12-22"]
    assert result.summary.incidents[0].unserved_kw == 0


def test_it_runs_on_a_three_phase_case(program, mosquitto):
    scenario = {"case": "town22", "faults": [{"at_s": 1, "branch": "to_n2", "phases": "b"}]}
    with Process(*program, mosquitto.url, "bench"):
        result = run(scenario, controller="external", broker=mosquitto.url, channel="bench")
    assert result.summary.normal_at_end and not result.summary.audit
    assert moves(result) == ["trip cb_north", "close cb_north"]  # the line has no switch
