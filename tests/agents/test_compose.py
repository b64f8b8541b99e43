"""docker-compose.yml without Docker: its syntax, its files, and its commands as processes."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack

import pytest
import yaml

from tests.scada.rig import Mosquitto, Process, free_port
from tests.support import ROOT, require

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def command_of(service, replacements):
    """A service's command with its defaults filled in, and this machine's addresses and paths."""
    text = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", SERVICES[service]["command"])
    for old, new in replacements.items():
        text = text.replace(old, new)
    return [sys.executable, "-m", *shlex.split(text)]


def test_docker_compose_accepts_the_file():
    require(shutil.which("docker-compose"), "docker-compose")
    check = ["docker-compose", "--profile", "cluster", "config", "--services"]
    done = subprocess.run(check, cwd=ROOT, capture_output=True, text=True)
    assert set(done.stdout.split()) == set(SERVICES), done.stderr


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert len(ports) == 3
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_the_image_gets_all_that_the_wheel_is_built_from():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    copied = {line[1:] for line in lines if line.startswith("!")}
    assert copied >= {*needed, "pyproject.toml", project["project"]["readme"]}
    assert all((ROOT / name).exists() for name in (*copied, "Dockerfile"))


@pytest.mark.slow
def test_the_three_commands_make_a_run(tmp_path):
    source, target, _ = SERVICES["broker"]["volumes"][0].split(":")
    assert SERVICES["broker"]["command"] == f"mosquitto -c {target}"
    config = (ROOT / source).read_text()
    assert "\nlistener 1883\n" in config
    results = SERVICES["simulation"]["volumes"][0].split(":")[1]
    with Mosquitto(tmp_path, config.replace("listener 1883", "")) as broker:
        here = {"mqtt://broker:1883": broker.url, results: str(tmp_path)}
        with Process(*command_of("agent", here)), Process(*command_of("simulation", here)) as run:
            assert run.process.wait(600) == 0, run.said
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["controller"] == "builtin"
    assert summary["incidents"][0]["restoration_s"] > 0


@pytest.mark.slow
def test_the_cluster_commands_make_a_cluster():
    from distributed import Client

    port = free_port()
    url = f"tcp://127.0.0.1:{port}"
    here = {
        "--port 8786": f"--port {port} --host 127.0.0.1",
        ":8787": "127.0.0.1:0",
        "tcp://scheduler:8786": f"{url} --host 127.0.0.1 --no-dashboard --no-nanny",
    }
    with ExitStack() as stack:
        for service in ("scheduler", "worker"):
            stack.enter_context(Process(*command_of(service, here)))
        client = stack.enter_context(Client(url, timeout=120))
        assert client.submit(abs, -1).result(timeout=120) == 1
