"""Helpers that tests of several packages share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SELFHEAL = [sys.executable, "-m", "selfheal"]


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def cli(*arguments, **options):
    """Runs the command in a process of its own, as a user would."""
    command = [*SELFHEAL, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def require(present, what):
    """Skips on a machine that lacks something; fails where .ci/run has promised to install it."""
    if not present:
        if os.environ.get("SELFHEAL_NO_SKIP"):
            pytest.fail(f"{what} is missing")
        pytest.skip(f"{what} is missing")
