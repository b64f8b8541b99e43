"""`score`: is a controller right, and how good is it?"""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import TypeAdapter

from selfheal.api import frame
from selfheal.api.arguments import check_runnable
from selfheal.api.destination import SCORE_NAMES, Destination, writing_to
from selfheal.api.jobs import problems_of_execution
from selfheal.api.recognition import is_score
from selfheal.campaign.execution.pool import OnProgress
from selfheal.campaign.execution.trial import Execution
from selfheal.campaign.folder import save_json
from selfheal.caveats import gathered
from selfheal.control.hosting.discovery import ControllerChoice, is_external
from selfheal.errors import InputError
from selfheal.folders import drafted
from selfheal.grid import CaseSource, load_case
from selfheal.runner.connection import check_connection
from selfheal.runner.folder import SUMMARY, read_document
from selfheal.scenario import Overrides
from selfheal.scoring.bench import Bench
from selfheal.scoring.junit import junit_xml
from selfheal.scoring.scorecard import Scorecard, ScoredRun, SuiteLabel, family_scores, overall
from selfheal.scoring.suites import load_suite

if TYPE_CHECKING:
    import pandas as pd


class ScoreResult(Scorecard):
    """A controller's `checks`, whether it `passed` them all, its `score`, and that in `parts`."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each family."""
        rows = [
            {"family": name, "score": part.score, "low": part.ci95[0], "high": part.ci95[1]}
            | {"runs": part.runs, "failed": part.failed, "operations": part.operations.mean}
            | {f"restoration_{p}_s": getattr(part.restoration_s, p) for p in ("p50", "p95")}
            for name, part in self.parts.items()
        ]
        return frame(rows).set_index("family")

    @property
    def run_table(self) -> pd.DataFrame:
        """A row for each run of the suite."""
        return frame([run.model_dump() for run in self.runs], ScoredRun.model_fields)

    def __repr__(self) -> str:
        passed = f"{sum(check.passed for check in self.checks)} of {len(self.checks)} checks"
        score = "none" if self.score is None else f"{self.score:.1f}"
        return f"<ScoreResult {self.controller!r}: {passed} passed, score {score}>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        from selfheal.report.pages import framed
        from selfheal.report.score_page import score_page

        return framed(score_page(self))


def score(
    controller: ControllerChoice = "builtin",
    *,
    suite: str | Path = "standard",
    case: CaseSource | None = None,
    overrides: Overrides = (),
    broker: str | None = None,
    channel: str = "default",
    controller_timeout_s: float = 60,
    run_timeout_s: float = 300,
    workers: int | None = None,
    out: str | Path | None = None,
    junit: str | Path | None = None,
    force: bool = False,
    on_progress: OnProgress | None = None,
) -> ScoreResult:
    """Runs the acceptance checks and a suite of faults with a controller. See docs/score.md.

    The score is the weighted energy not supplied, on a scale on which 0 is no self-healing and 100
    is a bound that no controller can beat. A run that is unsafe, crashes or strands load earns
    nothing, and still counts.

    Args:
        controller: "builtin", "external", a bundled agent, a file, or a Controller or its class.
        suite: "quick", "standard", "long", or a folder of scenarios, with a family a subfolder.
        case: Draws the suite's faults on this grid, and not on the bundled ones.
        overrides: Settings for the suite's runs, as {"scada.loss": 0.1}. The checks keep theirs.
        broker: As for `stress`; by default "none", or "embedded" for an external controller.
        channel: The level of the MQTT topics that lets several simulations share a broker.
        controller_timeout_s: The wall-clock seconds without an answer after which a run has hung.
        run_timeout_s: The same for the whole run.
        workers: Local processes; by default one a core, and at most one for each 200 runs.
        out: The folder for the summary, and some failed runs as scenarios.
        junit: A file for the checks as JUnit XML.
        force: Write into a folder that is not empty. Only selfheal's earlier output is replaced.
        on_progress: Is called with the numbers of runs done, in all, and failed.

    Raises:
        InputError: With every problem of the arguments. A run that fails is a result, not an error.
    """
    started_s, folder = time.perf_counter(), None if out is None else Path(out)
    broker = broker or ("embedded" if is_external(controller) else "none")
    execution = Execution(broker, channel, controller_timeout_s, run_timeout_s, workers, None)
    problems, factory, runs, destination = problems_of_execution(execution), None, None, None
    with gathered() as caveats:
        with InputError.collected(problems):
            factory, _ = check_connection(controller, broker, channel, controller_timeout_s)
        with InputError.collected(problems):
            runs = load_suite(suite, None if case is None else load_case(case), overrides)
            kinds = {(id(e.scenario.case), id(e.scenario.settings)): e for e in runs.entries}
            for entry in kinds.values():
                check_runnable(entry.scenario, factory)
        with InputError.collected(problems):
            if folder is not None:
                destination = Destination(folder, SCORE_NAMES)
                destination.check(force)
        problems += _problems_of_file(junit)
        if problems or runs is None:
            raise InputError(*dict.fromkeys(problems))
    bench = Bench(controller, runs, execution)
    with writing_to(destination) as target:
        checks, scored = bench.run(on_progress)
        parts = family_scores(scored, sampled=not runs.is_from_files)
        value, ci95 = overall(parts)
        result = ScoreResult(
            controller=bench.controller,
            suite=SuiteLabel(name=runs.name, version=runs.version, digest=runs.digest),
            passed=all(check.passed for check in checks),
            score=value,
            ci95=ci95,
            checks=tuple(checks),
            parts=parts,
            runs=tuple(bench.with_commands(scored, _as_typed(overrides), target, folder)),
            warnings=caveats.texts,
            wall_s=round(time.perf_counter() - started_s, 3),
        )
        if target is not None:
            save_json(result, target / SUMMARY)
    if junit is not None:
        Path(junit).parent.mkdir(parents=True, exist_ok=True)
        with drafted(Path(junit)) as draft:
            draft.write_bytes(junit_xml(result))
    return result


def load_score(folder: str | Path) -> ScoreResult:
    """What `score` has saved in its `out`."""
    path = Path(folder) / SUMMARY
    if not is_score(Path(folder)):
        raise InputError(f"{folder}: not a folder that score has saved")
    return read_document(path, "score", TypeAdapter(ScoreResult))


def _problems_of_file(junit: str | Path | None) -> list[str]:
    """Known before the runs, so that none is lost to it."""
    if junit is None:
        return []
    path = Path(junit)
    if path.is_dir() or any(each.exists() and not each.is_dir() for each in path.parents):
        return [f"`junit`: {path} is a folder, or a file is in the way of its folder"]
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if b"<testsuite" not in file.read(2000):
                return [f"`junit`: {path} is not JUnit XML, so it is not replaced"]
    return []


def _as_typed(overrides: Overrides) -> list[str]:
    if not isinstance(overrides, Mapping):
        return [overrides] if isinstance(overrides, str) else list(overrides)
    return [f"{key}={json.dumps(value, default=str)}" for key, value in overrides.items()]
