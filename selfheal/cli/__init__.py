"""Flags in, text out. A command imports the heavy libraries only when it runs."""

import io
import logging
import sys
from typing import Any, cast

import typer

from selfheal.cli import campaign, case, contingency, place, plan, protection, run, score
from selfheal.cli.output import flags, say
from selfheal.errors import InputError, SelfhealError

app = typer.Typer(
    help="Co-simulate a self-healing distribution grid.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(run.run)
app.command()(plan.plan)
app.command()(case.check)
app.command()(protection.protection)
app.command()(campaign.stress)
app.command()(campaign.reliability)
app.command()(contingency.contingency)
app.command()(place.place)
app.command()(score.score)
app.command()(run.replay)
app.command()(run.report)
app.command()(run.agent)
app.command()(run.watch)
app.command()(case.convert)
app.command("list")(case.list_bundled)


@app.callback()
def _note_flags(context: typer.Context) -> None:
    """A message may advise another command's flag. The running command's come last, and win."""
    commands = cast(Any, context.command).commands
    for command in (*commands.values(), commands[context.invoked_subcommand]):
        flags.update((p.name, p.opts[0]) for p in command.params if p.opts[0].startswith("--"))


class _ToTerminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            say(f"error: {record.getMessage()}", "red")
        elif record.levelno >= logging.WARNING:
            say(f"warning: {record.getMessage()}", "yellow")
        else:
            say(record.getMessage(), "dim")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit its encoding
    logger = logging.getLogger("selfheal")
    logger.addHandler(_ToTerminal())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        app()
    except InputError as error:
        for problem in error.problems:
            say(f"error: {problem}", "red")
        sys.exit(2)
    except (SelfhealError, OSError) as error:
        say(f"error: {error}", "red")
        sys.exit(1)
