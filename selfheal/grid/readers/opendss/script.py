"""Reads a `.dss` master and the files that it names as one list of commands that define a model.

A `.dss` file is a script, and the engine would do whatever it says. So it never sees the files:
their commands are split into parameters here, and only those that define a model are passed on.
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from selfheal.errors import InputError, did_you_mean
from selfheal.grid.readers import files
from selfheal.grid.readers.draft import CaseDraft

MAX_DEPTH = 32  # of redirects
MAX_FILES = 20_000
MAX_COMMANDS = 2_000_000

words = str.split

# In the engine's order, since a shortened name stands for the first that begins so.
COMMANDS = words("""
    new edit more m ~ select save show solve enable disable plot reset compile set dump open
    close redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy
    get init export fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses
    phaselosses cktlosses allocateloads formedit totals capacity classes userclasses zsc zsc10
    zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist makeposseq reduce
    interpolate alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves
    cd visualize closedi doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols
    _docontrolactions _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids
    setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage obfuscate
    latlongcoords batchedit pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup
    finishtimestep nodelist connect disconnect remove calcincmatrix calcincmatrix_o
    refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus
    allpdeatbus totalpowers giscoords clearall comhelp newactor wait solveall abort clone
""")
PASSED_ON = words("""
    new edit more select solve enable disable set open close clear calcvoltagebases setkvbase
    allocateloads makebuslist reconductor setloadandgenkv batchedit reprocessbuses remove
""")
SAME_AS = {"m": "more", "~": "more", "clearall": "clear", "solveall": "solve"}
# Left out although they would change the model.
RESHAPING = words("""
    makeposseq reduce distribute estimate rephase obfuscate updatestorage
""")

_VALUE = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))*)"""
_PARAMETER = re.compile(rf"\s*(?P<first>{_VALUE})\s*(?:=\s*(?P<second>{_VALUE})\s*)?(?P<end>[,=]?)")
_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_VARIABLE = re.compile(r"@[^.^\s]*")


class Parameter(NamedTuple):
    name: str  # in lower case; empty if it goes by its position
    value: str  # with its quotes or brackets


class Statement(NamedTuple):
    place: str
    folder: str  # that its file names start from
    verb: str
    parameters: list[Parameter]


def split_parameters(line: str) -> list[Parameter]:
    """As the engine does: a comment ends the line, and so does a quote that is left open."""
    found, at = [], 0
    while (match := _PARAMETER.match(line, at)) and (match["first"] or match["end"]):
        first, second, at = match["first"], match["second"], match.end()
        name, value = ("", first) if second is None else (unquoted(first).lower(), second)
        if value[:1] in _CLOSING and (len(value) < 2 or value[-1] != _CLOSING[value[0]]):
            value += _CLOSING[value[0]]
        found.append(Parameter(name, value))
    return found


def unquoted(value: str) -> str:
    return value[1:-1].strip() if value[:1] in _CLOSING else value


def quoted(text: str) -> str:
    """So that the engine reads it as one value, whatever it holds."""
    opening = next((each for each in _CLOSING if _CLOSING[each] not in text), None)
    if opening is None:
        raise InputError(f"{text[:60]} has every kind of quote and bracket in it")
    return f"{opening}{text}{_CLOSING[opening]}"


def full_name(word: str, names: list[str]) -> str | None:
    """The name itself, or else the first of which it is the start."""
    return word if word in names else next((n for n in names if word and n.startswith(word)), None)


def find_file(folder: Path, text: str, place: str) -> Path:
    """As Windows would find it: with backslashes, and in any letter case."""
    wanted = Path(text.replace("\\", "/"))
    try:
        for written in (wanted, Path(f"{wanted}.dss")):
            path = folder
            for part in written.parts:
                if (path / part).exists() or not path.is_dir():
                    path /= part
                else:
                    alike = (p for p in sorted(path.iterdir()) if p.name.lower() == part.lower())
                    path = next(alike, path / part)
            if path.exists():
                return path
    except (OSError, ValueError) as error:
        raise InputError(f"{place}: '{text[:200]}' cannot be opened: {error}") from None
    raise InputError(f"{place}: there is no file '{text[:200]}' in {folder}")


class Script:
    """`commands` and `coordinates` are those of the master and of all that it leads to."""

    def __init__(self, master: Path, text: str, draft: CaseDraft) -> None:
        self.commands: list[Statement] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._draft, self._folder = draft, master.parent
        self._variables: dict[str, str] = {}
        self._spent: Counter[str] = Counter()
        self._read(master, text, (master.resolve(),))

    def _read(self, path: Path, text: str, chain: tuple[Path, ...]) -> None:
        for number, line in _lines(text):
            if parameters := split_parameters(line):
                place = f"{path}, line {number}"
                self._spend("commands", 1, MAX_COMMANDS, place)
                self._follow(place, parameters, chain)

    def _follow(self, place: str, parameters: list[Parameter], chain: tuple[Path, ...]) -> None:
        if not (parameters[0].name or parameters[0].value):
            return  # a stray comma
        verb, parameters = _verb_of(place, parameters)
        if self._variables:
            parameters = [Parameter(name, self._substituted(place, v)) for name, v in parameters]
        values = [unquoted(each.value) for each in parameters]
        if verb in ("redirect", "compile"):
            self._redirect(place, verb, values, chain)
        elif verb in ("buscoords", "latlongcoords"):
            self._read_coordinates(*self._open(place, values), verb == "latlongcoords")
        elif verb == "setbusxy":
            named = {name[:1]: unquoted(value) for name, value in parameters if name}
            cells = [named.get(key, value) for key, value in zip("bxy", values, strict=False)]
            self._locate(place, cells, is_latitude_first=False)
        elif verb == "cd" and values:
            self._folder = find_file(self._folder, values[0], place)
        elif verb == "var":
            self._variables |= {name: value for name, value in parameters if name}
        elif verb in PASSED_ON:
            if verb == "clear":
                self.coordinates.clear()
            elif verb == "set":
                self._follow_data_path(place, parameters)
            self.commands.append(Statement(place, str(self._folder.absolute()), verb, parameters))
        elif verb in RESHAPING:
            self._draft.warn(verb, "this command is not run, so the model is as it was before it")
        else:
            self._draft.warn(verb, "not run: only what defines the model is", minor=True)

    def _follow_data_path(self, place: str, parameters: list[Parameter]) -> None:
        """The engine would make the folder. One that is not there can only be meant for output."""
        for name, value in parameters:
            if len(name) > 2 and "datapath".startswith(name):
                with InputError.collected([]):
                    self._folder = find_file(self._folder, unquoted(value), place)

    def _redirect(self, place: str, verb: str, values: list[str], chain: tuple[Path, ...]) -> None:
        path, text = self._open(place, values)
        if path.resolve() in chain:
            raise InputError(f"{place}: the redirect to {path.name} loops: that file leads here")
        if len(chain) > MAX_DEPTH:
            raise InputError(f"{place}: redirects are nested more than {MAX_DEPTH} deep")
        before, self._folder = self._folder, path.parent
        self._read(path, text, (*chain, path.resolve()))
        self._folder = before if verb == "redirect" else path.parent

    def _open(self, place: str, values: list[str]) -> tuple[Path, str]:
        if not values or not values[0]:
            raise InputError(f"{place}: the name of a file is missing")
        path = find_file(self._folder, values[0], place)
        try:
            data = files.read_bytes(path)
            text = files.decode(data, str(path))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        self._spend("files", 1, MAX_FILES, place)
        self._spend("bytes", len(data), files.MAX_FILE_BYTES, place)
        return path, text

    def _spend(self, what: str, count: int, most: int, place: str) -> None:
        self._spent[what] += count
        if self._spent[what] > most:
            raise InputError(
                f"{place}: the model is too large: the limit is {most:,} {what} in all"
            )

    def _substituted(self, place: str, value: str) -> str:
        match = _VARIABLE.match(value)
        if match is None or match[0].lower() not in self._variables:
            return value
        known, rest = self._variables[match[0].lower()], value[match.end() :]
        try:
            return quoted(unquoted(known) + rest.removeprefix("^")) if rest else known
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def _read_coordinates(self, path: Path, text: str, is_latitude_first: bool) -> None:
        for number, line in _lines(text):
            cells = [unquoted(each.value) for each in split_parameters(line)]
            if any(cells):
                self._locate(f"{path.name} line {number}", cells, is_latitude_first)

    def _locate(self, place: str, cells: list[str], is_latitude_first: bool) -> None:
        try:
            first, second = map(float, cells[1:3])
            if not abs(first) + abs(second) < float("inf"):
                raise ValueError
        except ValueError:
            self._draft.warn(place, "not a bus and two coordinates, and so skipped", minor=True)
        else:
            position = (second, first) if is_latitude_first else (first, second)
            self.coordinates[cells[0].lower()] = position


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those outside block comments, which begin at the start of a line and end with one."""
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line


def _verb_of(place: str, parameters: list[Parameter]) -> tuple[str, list[Parameter]]:
    (name, value), *rest = parameters
    if name.startswith("~") or (not name and value.startswith("~") and value != "~"):
        first = Parameter(name[1:], value) if name else Parameter("", value[1:])
        return "more", [first, *rest]
    if name and name != "command":  # Line.a.length=2, or length=2 for the element at hand
        element, _, own = name.rpartition(".")
        if not element:
            return "more", parameters
        return "edit", [Parameter("", f'"{element}"'), Parameter(own, value), *rest]
    word = unquoted(value).lower()
    if (verb := full_name(word, COMMANDS)) is None:
        hint = did_you_mean(word[:60], COMMANDS)
        raise InputError(f"{place}: '{value[:60]}' is not an OpenDSS command{hint}")
    return SAME_AS.get(verb, verb), rest
