"""The child process in which the OpenDSS engine builds a model: commands in, elements out, as JSON.

Each command is written anew, with the full name of each property, so that the engine does just
what was checked here. Run as a module, it reads standard input and writes standard output.
"""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from selfheal.errors import InputError, did_you_mean
from selfheal.grid.readers import files
from selfheal.grid.readers.opendss.elements import describe_circuit
from selfheal.grid.readers.opendss.script import (
    Parameter,
    Statement,
    find_file,
    full_name,
    quoted,
    split_parameters,
    unquoted,
    words,
)

MAX_MEMORY_BYTES = 8 * 1024 * files.MB
AT_COMMAND = "at "  # starts a line of the output that says where the engine is, should it crash
DEFINED_TWICE = 266  # the number of a message after which OpenDSS's own program goes on

LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
DROPPED = {"userdata", "shaftdata", "dynadata", "debugtrace", "eventlog", "memorymapping"}
SWITCHING = {"swtcontrol", "recloser", "relay"}  # elsewhere, an `action` may save a file
NOTED = {"normamps", "faultrate", "kva", "kvas", "normhkva"}
OPTIONS = words("""
    year frequency tolerance maxiterations loadmult %growth allowduplicates voltagebases
    controlmode genmult allocationfactors cktmodel basefrequency maxcontroliter cfactors
    numallociterations defaultbasefrequency earthmodel longlinecorrection
""")


class Engine:
    def __init__(self) -> None:
        from opendssdirect import dss

        self.dss, self.warnings = dss, list[tuple[str, str]]()
        for setting in ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms"):
            getattr(dss.Basic, setting)(False)
        count = dss.Executive.NumOptions()
        self._options = [dss.Executive.Option(i).lower() for i in range(1, count + 1)]
        self._properties = _properties_by_class()
        self._kind = ""  # of the element at hand
        self._element = ""
        self._is_batch = False  # then `_element` is a pattern
        # By element. The engine does not tell a default from a value that the file has given.
        self.stated: dict[str, list[str]] = {}
        self.fuses_open: dict[str, bool] = {}

    def run(self, command: Statement, may_solve: bool) -> None:
        verb, parameters = command.verb, command.parameters
        if verb in ("new", "edit", "batchedit", "more"):
            self._define(command)
        elif verb in ("set", "solve"):
            self._set(parameters)
            if verb == "solve" and may_solve:
                self._solve(command)
        else:
            if verb == "clear":
                self.stated.clear()
                self.warnings.clear()
                self.fuses_open.clear()
            if verb == "select" and parameters:
                self._select(parameters[0].value)
            if any("file" in each.value.lower() and "=" in each.value for each in parameters):
                raise InputError(f"{verb} takes no file")
            self.dss(" ".join([verb, *(f"{n}={v}" if n.isalnum() else v for n, v in parameters)]))

    def _solve(self, command: Statement) -> None:
        try:
            self.dss("solve")
        except self.dss.DSSException:
            cause = "this Solve fails in OpenDSS, so the taps and capacitors are where it stopped"
            self.warnings.append((Path(command.place).name, cause))

    def _define(self, command: Statement) -> None:
        verb, parameters = command.verb, command.parameters
        if verb == "more":
            verb, target = "batchedit" if self._is_batch else "edit", self._element
            if not target:
                raise InputError("this continues an element, and there is none before it")
        elif parameters:
            target, parameters = self._select(parameters[0].value), parameters[1:]
            self._is_batch = verb == "batchedit"
        else:
            raise InputError(f"{verb} needs an element, such as Line.a")
        given = list(self._settings(command, parameters))
        self._note_stated(verb, given)
        settings = " ".join(f"{name}={value}" for name, value in given)
        if command.verb == "more" and not self._is_lost():
            self.dss(f"more {settings}")  # of two that share a name, `edit` would take the first
            return
        try:
            self.dss(f"{verb} {quoted(target)} {settings}")
        except self.dss.DSSException as error:
            if error.args[0] != DEFINED_TWICE:
                raise
            self.warnings.append((target, "it is defined twice, and the second edits the first"))
            self.dss(f"edit {quoted(target)} {settings}")
        if verb == "edit" and self._is_lost():
            self.warnings.append((target, "it is edited, but was never defined"))

    def _note_stated(self, verb: str, given: list[Parameter]) -> None:
        names = [name for name, _ in given if name in NOTED]
        for like in (unquoted(value).lower() for name, value in given if name == "like"):
            names += self.stated.get(f"{self._kind}.{like}", ())
        targets = [self._element]
        if verb == "batchedit" and names:
            self.dss.Circuit.SetActiveClass(self._kind)
            pattern = self._element.partition(".")[2]
            matching = (n for n in self.dss.ActiveClass.AllNames() if re.search(pattern, n.lower()))
            targets = [f"{self._kind}.{name.lower()}" for name in matching]
        for target in targets if names else ():
            self.stated.setdefault(target, []).extend(names)

    def _is_lost(self) -> bool:
        """Whether another command has made another element the engine's own."""
        return bool(self.dss.Element.Name().lower() != self._element)

    def _select(self, text: str) -> str:
        kind, dot, name = unquoted(text).lower().partition(".")
        kind, name = (kind, name) if dot else (self._kind, kind)
        self._is_batch = False
        if kind == "circuit":
            self._kind, self._element = "vsource", "vsource.source"
        elif kind in self._properties:
            self._kind, self._element = kind, f"{kind}.{name}"
        else:
            hint = did_you_mean(kind[:60], self._properties)
            raise InputError(f"'{kind[:60]}' is not a class of OpenDSS elements{hint}")
        return f"{kind}.{name}"

    def _settings(self, command: Statement, parameters: list[Parameter]) -> Iterator[Parameter]:
        names, position = self._properties[self._kind], -1
        for i, (word, value) in enumerate(parameters):
            name = full_name(word, names) if word else next(iter(names[position + 1 :]), None)
            if not (value[1:-1] if value != unquoted(value) else value):
                if any(each.value for each in parameters[i + 1 :]):
                    cause = "OpenDSS reads no further than an empty value, and neither do we"
                    self.warnings.append((self._element, cause))
                return
            if name is None:
                cause = f"no property '{word[:60]}'" if word else f"no place for '{value[:60]}'"
                raise InputError(f"{self._element} has {cause}{did_you_mean(word[:60], names)}")
            position = names.index(name)
            if name in LIBRARIES:
                self.warnings.append((self._element, f"its {name} is a library, and is not loaded"))
            elif name == "action" and self._kind == "fuse":  # which corrupts the engine's memory
                self.fuses_open[self._element] = unquoted(value).lower().startswith("o")
            elif name == "action" and self._kind not in SWITCHING:
                if unquoted(value).lower().startswith("n") and self._kind == "loadshape":
                    yield Parameter(name, "normalize")
            elif name.endswith("file"):
                yield Parameter(name, _data_file(command, value))
            elif name not in DROPPED and unquoted(value):
                yield Parameter(name, _with_data_file(command, value))

    def _set(self, parameters: list[Parameter]) -> None:
        for word, value in parameters:
            name, text = full_name(word, self._options) or "", unquoted(value).lower()
            if word and not name:
                raise InputError(f"there is no option '{word[:60]}'")
            if name in ("object", "element"):
                self._select(value)
            elif name == "mode" and not text.startswith("s"):
                self.warnings.append((f"mode={text[:20]}", "the model is read as a snapshot"))
            elif name == "loadmodel" and text.startswith("a"):
                self.warnings.append(("loadmodel", "each load keeps its own model"))
            elif name in OPTIONS and "=" not in text:
                self.dss(f"set {name}={value}")


def _needs_solution(command: Statement) -> bool:
    """Whether it works on an earlier Solve, or may hold taps or capacitors where that left them."""
    if command.verb in ("allocateloads", "remove"):
        return True
    if command.verb in ("set", "solve"):
        return any(n[:3] == "con" and unquoted(v).lower()[:1] == "o" for n, v in command.parameters)
    target = unquoted(command.parameters[0].value).lower() if command.parameters else ""
    return command.verb != "new" and target.startswith(("regcontrol.", "capcontrol."))


def _properties_by_class() -> dict[str, list[str]]:
    """From one element of each class, in an engine of its own."""
    from opendssdirect import dss

    probe, found = dss.NewContext(), {}
    probe("new circuit.probe")
    for kind in map(str.lower, probe.Basic.Classes()):
        with suppress(Exception):  # a control lacks its element, but is made all the same
            probe(f"new {kind}.of_{kind}")
        probe.Circuit.SetActiveClass(kind)
        probe.ActiveClass.First()
        found[kind] = [name.lower() for name in probe.Element.AllPropertyNames()]
    return found


def _data_file(command: Statement, value: str) -> str:
    path = find_file(Path(command.folder), unquoted(value), "the data")
    files.read_bytes(path)  # which refuses a device, a pipe or a vast file
    if '"' in str(path):
        raise InputError(f"{path}: the engine cannot read a path with a double quote in it")
    return f'"{path}"'


def _with_data_file(command: Statement, value: str) -> str:
    """An array may stand in a file, as in mult=(file=a.csv column=2)."""
    inner = split_parameters(unquoted(value)) if "=" in value else []
    if not any(name for name, _ in inner):
        return value
    if not any(full_name(inner[0].name, [kind]) for kind in ("file", "sngfile", "dblfile")):
        raise InputError(f"'{value[:60]}' is neither a value nor a file of values")
    options = (f"{name}={unquoted(v)}" for name, v in inner[1:] if (name + unquoted(v)).isalnum())
    text = " ".join((f"{inner[0].name}={_data_file(command, inner[0].value)}", *options))
    pair = next((pair for pair in ("()", "[]") if pair[1] not in text), "{}")
    if pair[1] in text:
        raise InputError("the engine cannot read a path with all three kinds of bracket in it")
    return f"{pair[0]}{text}{pair[1]}"


def _limit_resources() -> None:
    """Where the system can, it too keeps this process from writing, or filling the memory."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))


def build(commands: list[Statement], output: Any) -> dict[str, Any]:
    engine = Engine()
    _limit_resources()
    place = None
    # Otherwise a Solve is left out: it would blow each fuse that has no rating.
    last_need = max((i for i, each in enumerate(commands) if _needs_solution(each)), default=0)
    try:
        for i, command in enumerate(commands):
            place = command.place
            print(f"{AT_COMMAND}{i}", file=output, flush=True)
            engine.run(command, may_solve=i < last_need)
        place = None
        print(f"{AT_COMMAND}{len(commands)}", file=output, flush=True)
        if not engine.dss.Basic.NumCircuits():
            raise InputError("it defines no circuit; give the master file, which has New Circuit")
        built = describe_circuit(engine.dss)
        for fuse in built["elements"]["fuse"]:
            if engine.fuses_open.get(f"fuse.{fuse['name']}"):
                fuse["state"] = "open"
        return built | {"warnings": engine.warnings, "stated": engine.stated}
    except InputError as error:
        return {"error": str(error).removeprefix("the data: "), "place": place}
    except engine.dss.DSSException as error:
        cause = " ".join(str(error.args[-1]).split())[:400]
        return {"error": f"OpenDSS says: {cause}", "place": place}


def main() -> None:
    output = os.fdopen(os.dup(1), "w", encoding="ascii")
    os.dup2(2, 1)  # the engine prints some of its messages
    given = json.load(sys.stdin)
    commands = [Statement(a, b, verb, [Parameter(*p) for p in ps]) for a, b, verb, ps in given]
    print(json.dumps(build(commands, output)), file=output, flush=True)


if __name__ == "__main__":
    main()
