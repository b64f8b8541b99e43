"""The package works outside the checkout, from a wheel and from a git URL."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.scada.rig import Process, free_port
from tests.support import ROOT, SELFHEAL, require

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@dataclass
class Installed:
    """The package in `site`, which comes ahead of the checkout, and a folder to work in."""

    site: Path
    folder: Path

    @property
    def options(self):
        return {"cwd": self.folder, "env": os.environ | {"PYTHONPATH": str(self.site)}}

    def result(self, command):
        """What a command prints with --json. It must also save a whole page."""
        out = self.folder / command.split()[0]
        printed = run(*SELFHEAL, *command.split(), "--out", out, "--json", **self.options)
        page = (out / "report.html").read_text(encoding="utf-8")
        for name in ("page.css", "page.js"):
            assert (self.site / "selfheal/report/static" / name).read_text(encoding="utf-8") in page
        assert not re.search(r"<script[^>]* src=|<link[^>]* rel=\"stylesheet", page)
        return json.loads(printed)


def install(package, folder):
    site = folder / "site"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, package)
    assert not list(site.rglob("node_modules"))
    installed = Installed(site, folder)
    program = "from selfheal import bundled; print(bundled.folder('cases'))"
    assert run(sys.executable, "-c", program, **installed.options).startswith(str(site))
    return installed


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}


def assert_it_replays_a_log(installed):
    incidents = installed.result("run ieee33-storm --controller rule_based")["incidents"]
    faults = [fault for incident in incidents for fault in incident["faults"]]
    assert faults == ["6-7", "19-20", "28-29", "16", "23-24"]  # the rows of its bundled log


def test_it_runs_from_a_git_url(tmp_path):
    require((ROOT / ".git").exists(), "a git checkout")
    assert_it_replays_a_log(install(f"git+{ROOT.as_uri()}", tmp_path))


def test_the_wheel_is_whole_and_serves_each_use_of_the_readme(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", ROOT)
    installed = install(*(tmp_path / "dist").glob("*.whl"), tmp_path)
    package = installed.site / "selfheal"
    assert files_in(ROOT / "selfheal") <= files_in(package)
    for kind in ("cases", "scenarios"):
        assert files_in(ROOT / kind) == files_in(package / "_bundled" / kind)

    assert_it_replays_a_log(installed)
    assert installed.result("stress ieee33 --runs 5 --seed 1 --workers 1")["failed"] == 0
    study = installed.result("reliability rbts2 --exact --workers 1")
    assert round(study["saifi"]["mean"], 3) == 0.248  # as published

    port = free_port()
    agent = ["agent", "rule_based", "--broker", f"mqtt://127.0.0.1:{port}", "--wait", "inf"]
    with Process(*SELFHEAL, *agent, **installed.options):
        external = f"--controller external --broker embedded:{port} --force"
        served = installed.result(f"run ieee33-fault-2-19 {external}")
    assert (served["unserved_kw"], served["normal_at_end"]) == (0, True)

    assert len(installed.result("contingency ieee33 --workers 1")["rows"]) == 32
    installed.result("protection rural9 --workers 1")
    assert len(installed.result("place rbts2 --budget 1 --workers 1")["switches"]) == 1
