"""Arguments in, text out. A command imports the heavy libraries only when it runs."""

import io
import logging
import sys

import typer

from selfheal.cli import (
    agent,
    check,
    convert,
    listing,
    plan,
    reliability,
    replay,
    report,
    run,
    stress,
)
from selfheal.cli.output import say
from selfheal.errors import InputError, SelfhealError

app = typer.Typer(
    help="Co-simulate a self-healing distribution grid.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(run.run)
app.command()(plan.plan)
app.command()(check.check)
app.command()(stress.stress)
app.command()(reliability.reliability)
app.command()(replay.replay)
app.command()(report.report)
app.command()(agent.agent)
app.command()(convert.convert)
app.command("list")(listing.list_bundled)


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
