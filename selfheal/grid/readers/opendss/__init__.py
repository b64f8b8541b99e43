"""A three-phase case from an OpenDSS master file. docs/opendss.md has the rules.

script.py follows the files, engine.py has the OpenDSS engine build the model in a child process,
and elements.py describes what it built. circuit.py makes a case of that, with the rows of
equipment.py, transformers.py, branches.py and controls.py.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from selfheal.errors import InputError, SelfhealError
from selfheal.grid.case import Case
from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.script import Script, Statement

TIME_LIMIT_S = 60  # and as much again for each 100,000 commands


def read_opendss(path: Path, text: str) -> Case:
    from selfheal.grid.readers.opendss.circuit import case_of

    draft = CaseDraft(str(path), q_limits=True)
    script = Script(path, text, draft)
    return case_of(_built(script.commands, str(path)), script.coordinates, draft, path.stem)


def _built(commands: list[Statement], master: str) -> dict[str, Any]:
    limit_s = TIME_LIMIT_S * (1 + len(commands) / 100_000)
    search_path = os.pathsep.join(os.path.abspath(each) for each in sys.path)  # noqa: PTH100
    with TemporaryDirectory() as empty:
        try:
            child = subprocess.run(
                [sys.executable, "-m", f"{__name__}.engine"],
                input=json.dumps(commands).encode(),
                capture_output=True,
                cwd=empty,
                env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
                timeout=limit_s,
                check=False,
            )
        except subprocess.TimeoutExpired as error:
            place = _place_reached(error.stdout or b"", commands) or master
            raise InputError(f"{place}: OpenDSS has not finished in {limit_s:.0f} s") from None
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
        if not child.stdout:
            raise SelfhealError(f"the OpenDSS engine (opendssdirect.py) does not start: {said}")
        place = _place_reached(child.stdout, commands) or master
        raise InputError(f"{place}: OpenDSS has crashed on this ({said or child.returncode})")
    built: dict[str, Any] = json.loads(child.stdout.splitlines()[-1])
    if "error" in built:
        raise InputError(f"{built['place'] or master}: {built['error']}")
    return built


def _place_reached(output: bytes, commands: list[Statement]) -> str | None:
    numbers = [line[3:] for line in output.splitlines() if line.startswith(b"at ")]
    reached = int(numbers[-1]) if numbers else len(commands)
    return commands[reached].place if reached < len(commands) else None
