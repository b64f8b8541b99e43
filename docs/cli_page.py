"""Writes the flags in docs/cli.md from the commands' own help: python -m docs.cli_page"""

from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from typer.main import get_command

from selfheal.cli import app

PAGE = Path(__file__).with_name("cli.md")
MARK = "<!-- The rest is written by `python -m docs.cli_page`. -->\n"
COMMANDS: dict[str, Any] = get_command(app).commands


def usage(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    if parameter.is_flag:
        return " / ".join((parameter.opts[0], *parameter.secondary_opts))
    return f"{parameter.opts[0]} {parameter.metavar or parameter.name.upper()}"


def default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    if isinstance(parameter.default, bool):
        return "on" if parameter.default else ""
    return "" if parameter.default is None else f"`{parameter.default}`"


def row(parameter: Any, hint: Any) -> str:
    meaning = parameter.help or ""
    for each in (hint, *get_args(hint)):
        if get_origin(each) is Literal:
            meaning += " One of " + ", ".join(f"`{value}`" for value in get_args(each)) + "."
    cells = (f"`{usage(parameter)}`", default(parameter), meaning.strip())
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"


def section(name: str, command: Any) -> str:
    text = f"\n## {name}\n\n{command.help}\n"
    hints = get_type_hints(command.callback)
    if rows := [row(each, hints[each.name]) for each in command.params if not each.hidden]:
        text += "\n| argument | default | meaning |\n| --- | --- | --- |\n" + "".join(rows)
    return text


def page() -> str:
    head = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return head + MARK + "".join(section(*each) for each in COMMANDS.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
