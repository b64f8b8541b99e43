"""MATLAB text as statements of tokens."""

import re
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from selfheal.grid.readers import limits

_TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
        (?P<comment>[%\#].*|$)
      | (?P<more>\.\.\..*)
      | (?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
      | (?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*+)
      | (?P<text>(?<![\w)\]}.'])'(?:[^']|'')*+'|"[^"]*")
      | (?P<sign>\.[*/^]|.)
    )""",
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(r"([-+0-9.eE\s,]++);?\s*+(?:%.*)?")


class MatlabError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Token(NamedTuple):
    kind: str  # number, name, text, sign, or row: a whole line of plain numbers
    text: str
    line: int
    spaced: bool = False  # in a matrix, `1 -2` is two cells and `1 - 2` is one
    numbers: Sequence[float] = ()


def statements(text: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    opened: list[Token] = []
    continued, spelt_out, cells = False, 0, 0
    for number, line in _code_lines(text):
        if len(line) > limits.MAX_MATLAB_LINE:
            raise MatlabError(number, "the line is too long: the limit is 1 MB")
        if opened and not continued and (numbers := _plain_row(line)):
            if (cells := cells + len(numbers)) > limits.MAX_CELLS:
                raise MatlabError(number, f"too many cells: the limit is {limits.MAX_CELLS:,}")
            statement.append(Token("row", "", number, numbers=numbers))
            continue
        continued = False
        for match in _TOKEN.finditer(line):
            kind = str(match.lastgroup)
            continued = kind == "more"
            if continued:
                break
            spaced = bool(match["space"]) or match.start() == 0
            token = Token(kind, match[kind], number, spaced)
            if kind == "comment":
                token = Token("sign", ";", number)  # a line's end acts as one
            if (spelt_out := spelt_out + 1) > limits.MAX_MATLAB_TOKENS:
                cause = f"the file is too large: the limit is {limits.MAX_MATLAB_TOKENS:,} symbols"
                raise MatlabError(number, cause)
            _track_brackets(token, opened)
            if opened or token.text not in (";", ","):
                statement.append(token)
            elif statement:
                yield statement
                statement = []
            if kind == "comment":
                break
    if opened:
        raise MatlabError(opened[-1].line, f"this '{opened[-1].text}' is never closed")
    if statement:
        yield statement


def _track_brackets(token: Token, opened: list[Token]) -> None:
    if token.text in ("(", "[", "{"):
        opened.append(token)
        if len(opened) > limits.MAX_NESTING:
            raise MatlabError(token.line, f"nested too deeply: the limit is {limits.MAX_NESTING}")
    elif token.text in (")", "]", "}") and (
        not opened or opened.pop().text + token.text not in ("()", "[]", "{}")
    ):
        raise MatlabError(token.line, f"this '{token.text}' closes nothing")


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are outside block comments."""
    depth = 0
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        bare = line.strip()
        if bare == "%{":
            depth += 1
        elif bare == "%}" and depth:
            depth -= 1
        elif not depth:
            yield number, bare


def _plain_row(line: str) -> Sequence[float]:
    """The short way through the lines that make up nearly all of a file."""
    plain = _PLAIN_ROW.fullmatch(line)
    try:
        return array("d", map(float, plain[1].replace(",", " ").split())) if plain else ()
    except ValueError:  # arithmetic
        return ()
