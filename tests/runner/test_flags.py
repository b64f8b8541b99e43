"""The library names its arguments in backticks, and only the command line knows their flags."""

import ast
import inspect
import re
import shutil

import pytest
import typer

import selfheal
from selfheal.cli import app, output
from selfheal.runner.connection import serve
from tests.support import DATA, ROOT, cli

COMMANDS = typer.main.get_command(app).commands
LIBRARY = [p for p in (ROOT / "selfheal").rglob("*.py") if p.parent != ROOT / "selfheal/cli"]
NOT_ARGUMENTS = {"act", "advance"}  # methods
ONLY_OF_COMMANDS = {"as_json", "no_generators", "more_faults", "require"}


def messages(path):
    """The strings of a file, without its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (n for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
    return [node.value for node in constants if isinstance(node.value, str)]


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"list"}))
def test_a_commands_parameters_are_named_as_the_librarys_arguments(name):
    function = {"agent": serve, "report": selfheal.write_report}.get(name)
    arguments = inspect.signature(function or getattr(selfheal, name)).parameters
    assert {p.name for p in COMMANDS[name].params} - ONLY_OF_COMMANDS <= arguments.keys()


def test_every_argument_in_a_message_has_a_flag():
    flagged = {p.name for c in COMMANDS.values() for p in c.params if p.opts[0].startswith("--")}
    named = {
        (found, path.name)
        for path in LIBRARY
        if path.parent.name != "gym"  # which has no command
        for text in messages(path)
        for found in re.findall(r"`(\w+)(?:=[^`]*)?`", text)
    }
    assert len(named) > 30
    assert [each for each in named if each[0] not in flagged | NOT_ARGUMENTS] == []


def test_no_flag_stands_outside_the_command_line():
    found = {
        (path.relative_to(ROOT).as_posix(), flag)
        for path in LIBRARY
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", path.read_text(encoding="utf-8"))
    }
    saved_options = ("--controller", "--broker", "--channel", "--set")  # to play a run again
    assert found == {("selfheal/campaign/export.py", flag) for flag in saved_options}


def test_an_argument_may_come_with_its_value(monkeypatch):
    monkeypatch.setattr(output, "flags", {"force": "--force", "weight": "--weight"})
    message = "`weight='rate'`, `force=True`, `force` and `act`"
    assert output.with_flags(message) == "--weight rate, --force, --force and `act`"


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("check ieee33 --fault X --v-min 2 --load-scale -1", ["--fault:", "--load-scale:"]),
        ("plan ieee33 --fault 2-3 --lock X --time-limit 0", ["--lock:", "--time-limit:"]),
        ("run ieee33-double-fault --set x --realtime 0", ["--set x", "--realtime:"]),
        ("stress ieee33 --faults 0 --storm 0 --resume", ["--faults:", "--storm:", "needs --out"]),
        ("stress ieee33 --weight rate", ["--weight rate:"]),
        ("reliability ieee33", ["--failures-per-km-year", "--customers"]),
        ("replay saved --out saved", ["--out:"]),
        ("agent builtin --broker none --wait -1", ["--broker:", "--wait:"]),
        ("convert ieee33 saved", ["--force"]),
    ],
)
def test_an_error_shows_the_flags(command, flags, tmp_path):
    shutil.copytree(DATA / "format1/run", tmp_path / "saved")
    done = cli(*command.split(), cwd=tmp_path)
    assert done.returncode == 2
    assert [flag for flag in flags if flag not in done.stderr] == []
    assert "`" not in done.stderr
