"""One run: wires the simulation, a link and a controller together, and saves the folder."""

from selfheal.runner.folder import load_run
from selfheal.runner.replaying import replay
from selfheal.runner.result import RunResult
from selfheal.runner.running import run

__all__ = ["RunResult", "load_run", "replay", "run"]
