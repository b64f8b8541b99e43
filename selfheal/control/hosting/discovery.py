"""Finds the Python controller that a user names."""

import ast
import copy
import hashlib
import inspect
import json
import linecache
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

from pydantic import ValidationError

from selfheal import bundled
from selfheal.control.base import Controller
from selfheal.errors import InputError, SelfhealError, did_you_mean
from selfheal.shell import command_line


@dataclass(frozen=True)
class ControllerSource:
    """A controller's file, read: it can be sent to a machine that does not have the file."""

    path: str
    text: str
    class_name: str | None = None


ControllerChoice: TypeAlias = str | Path | ControllerSource | type[Controller] | Controller

MANUAL = "manual"


@dataclass(frozen=True)
class ControllerFactory:
    """How to get a controller for each run."""

    name: str
    kind: type[Controller]
    make: Callable[[], Controller]
    needs_scans: bool = True  # False if it polls for every measurement that it uses

    @property
    def runs_planner(self) -> bool:
        return self.kind._runs_planner


def is_default(choice: ControllerChoice) -> bool:
    return choice == "builtin"


def is_external(choice: ControllerChoice) -> bool:
    """Whether it is another program, to be reached through a broker."""
    return choice == "external"


def is_manual(choice: ControllerChoice) -> bool:
    """Whether it is a person, at the live view."""
    return choice == MANUAL


def load_controller(choice: ControllerChoice) -> ControllerFactory:
    choice = portable(choice)
    if is_manual(choice):
        raise InputError(
            f"controller: '{MANUAL}' is a person at the live view of one run, so only `selfheal "
            "run` takes it; there, each variant to compare must name another controller"
        )
    if is_default(choice):
        from selfheal.control.flisr.controller import Builtin

        return ControllerFactory("builtin", Builtin, Builtin, needs_scans=False)
    if isinstance(choice, ControllerSource):
        kind = _class_from(choice)
        return ControllerFactory(choice.class_name or Path(choice.path).stem, kind, kind)
    if isinstance(choice, Controller):
        return ControllerFactory(type(choice).__name__, type(choice), _itself_then_copies(choice))
    if isinstance(choice, type) and issubclass(choice, Controller):
        if inspect.isabstract(choice):
            raise InputError(f"controller: {choice.__name__} has no `act` method")
        return ControllerFactory(choice.__name__, choice, choice)
    raise InputError(f"controller: {choice!r} is not a Controller, a file or a bundled name")


def portable(choice: ControllerChoice) -> ControllerChoice:
    """The same controller, with a file or a bundled name replaced by its source text."""
    is_reserved = is_default(choice) or is_external(choice) or is_manual(choice)
    if is_reserved or not isinstance(choice, str | Path):
        return choice
    text, class_name = str(choice), None
    head, _, tail = text.rpartition(":")
    if head.lower().endswith(".py") and tail.isidentifier():
        text, class_name = head, tail
    path = _find(text)
    if path.suffix.lower() in (".js", ".mjs", ".cjs"):
        raise _program_of_its_own(str(path), "node")
    try:
        return ControllerSource(str(path.absolute()), decode_source(path.read_bytes()), class_name)
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as Python ({error})") from None


def controller_name(controller: ControllerChoice) -> str:
    """The text that chooses this controller again, as far as any can."""
    if isinstance(controller, str | Path):
        return str(controller)
    if isinstance(controller, ControllerSource):
        path, class_name = Path(controller.path), controller.class_name
    else:
        kind = controller if isinstance(controller, type) else type(controller)
        path, class_name = Path("FILE.py"), kind.__name__  # that of a notebook has none
        with suppress(OSError, TypeError):
            if kind.__module__ != "__main__":
                path = Path(inspect.getfile(kind))
    if path.parent == bundled.folder("agents").absolute() and not class_name:
        return path.stem
    return f"{path}:{class_name}" if class_name else str(path)


def controller_text(controller: ControllerChoice) -> str:
    """What can be seen of a controller that would change its answers."""
    if isinstance(controller, str | Path):
        return ""
    if isinstance(controller, ControllerSource):
        return controller.text
    kind, text = controller if isinstance(controller, type) else type(controller), ""
    with suppress(OSError, TypeError):
        text += inspect.getsource(kind)
    if not isinstance(controller, type):
        with suppress(ValueError):
            text += json.dumps(vars(controller), default=lambda v: type(v).__name__, skipkeys=True)
    return text


def bundled_agents() -> dict[str, Path]:
    """Every example by name, those in JavaScript too."""
    scripts = {path.stem: path for path in bundled.folder("agents").glob("*.js")}
    return scripts | bundled.catalogue("agents")


def describe(path: Path) -> str:
    """The first line of an agent's docstring, or of a script's opening comment."""
    if path.suffix == ".js":
        return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("// ")
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


def _find(text: str) -> Path:
    if Path(text).is_file():
        return Path(text)
    if path := bundled_agents().get(text.replace("-", "_")):
        return path
    names = ["builtin", *bundled.catalogue("agents")]
    raise InputError(
        f"controller: '{text}' is not a file, nor one of {', '.join(names)}"
        + did_you_mean(text, [*names, "external", MANUAL])
    )


@lru_cache(maxsize=16)
def _class_from(source: ControllerSource) -> type[Controller]:
    module = _execute(source)
    found = {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Controller) and value is not Controller
    }
    if source.class_name is not None:
        if source.class_name not in found:
            hint = did_you_mean(source.class_name, found)
            raise InputError(f"{source.path}: it has no controller {source.class_name}{hint}")
        kinds = [found[source.class_name]]
    else:
        own = [kind for kind in found.values() if kind.__module__ == module.__name__]
        kinds = list(dict.fromkeys(own or found.values()))
        kinds = [a for a in kinds if not any(a in b.__mro__[1:] for b in kinds)]
    if not kinds:
        raise _program_of_its_own(source.path, "python")
    if len(kinds) > 1:
        names = ", ".join(kind.__name__ for kind in kinds)
        raise InputError(
            f"{source.path}: it has several controllers ({names}); "
            f"choose one, as in {Path(source.path).name}:{kinds[0].__name__}"
        )
    if inspect.isabstract(kinds[0]):
        raise InputError(f"{source.path}: {kinds[0].__name__} has no `act` method")
    return kinds[0]


def _execute(source: ControllerSource) -> ModuleType:
    try:
        tree = ast.parse(source.text, source.path)
        code = compile(tree, source.path, "exec")
    except (SyntaxError, ValueError) as error:
        line, cause = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        raise InputError(f"{source.path}, line {line}: {cause}") from None
    if _is_mqtt_program(tree):  # importing it might never return
        raise _program_of_its_own(source.path, "python")
    digest = hashlib.sha256(repr(source).encode()).hexdigest()[:12]
    module = ModuleType(f"selfheal_controller_{digest}")
    module.__file__ = source.path
    sys.modules[module.__name__] = module  # where dataclasses and pickle look for it
    # Errors quote this text, which may differ from what is at that path on this machine.
    linecache.cache[source.path] = (0, None, source.text.splitlines(keepends=True), source.path)
    if (folder := str(Path(source.path).parent)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(format_user_error(error, source.path)) from error
    return module


def _is_mqtt_program(tree: ast.Module) -> bool:
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add((node.module or "").partition(".")[0])
    return "paho" in imported and "selfheal" not in imported


def _program_of_its_own(path: str, interpreter: str) -> InputError:
    return InputError(
        f"{path}: it has no subclass of selfheal.Controller. If it is a program of its own, use "
        "`controller='external'` with `broker='embedded:1883'`, and start it with "
        f"`{command_line([interpreter, path])}`"
    )


def _itself_then_copies(controller: Controller) -> Callable[[], Controller]:
    """The first run gets the user's own object, to look into afterwards; no run sees another's."""
    unused = [controller]
    try:
        pristine = copy.deepcopy(controller)
    except Exception:
        pristine = None

    def make() -> Controller:
        if unused:
            return unused.pop()
        if pristine is None:
            raise SelfhealError("it cannot be copied for a second run; pass its class instead")
        return copy.deepcopy(pristine)

    return make


def format_user_error(error: BaseException, path: str | None) -> str:
    """The file, line and cause, at the innermost line in `path` or else the innermost of all."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((frame for frame in reversed(frames) if frame.filename == path), frames[-1])
    quoted = f"\n    {frame.line}" if frame.line else ""
    return f"{frame.filename}, line {frame.lineno}: {_cause(error)}{quoted}"


def _cause(error: BaseException) -> str:
    if isinstance(error, ValidationError):
        problems = (f"{'.'.join(map(str, p['loc']))}: {p['msg']}" for p in error.errors())
        return f"a bad {error.title} ({'; '.join(problems)})"
    return f"{type(error).__name__}: {error}".removesuffix(": ")
