"""Arithmetic on numbers and matrices. Nothing in a file is ever run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from selfheal.grid.readers import limits
from selfheal.grid.readers.matpower.tokens import MatlabError, Token

Matrix = NDArray[np.float64]
Selection = tuple[NDArray[np.intp], ...]

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


def scalar(value: float) -> Matrix:
    return np.array([[value]], float)


@dataclass
class Workspace:
    values: dict[str, Matrix] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)  # of the rows of each matrix
    cells_left: int = limits.MAX_CELLS  # bounds both time and memory


class Parser:
    """Evaluates one statement's tokens from left to right."""

    def __init__(self, tokens: list[Token], workspace: Workspace) -> None:
        self._tokens = [*tokens, Token("end", "", tokens[-1].line)]
        self._at = 0
        self._in_matrix = False
        self._extent: int | None = None  # what `end` means here
        self.workspace = workspace
        self.row_lines: list[int] = []  # of the latest matrix

    @property
    def next(self) -> Token:
        return self._tokens[self._at]

    def take(self) -> Token:
        token = self.next
        if token.kind == "end":
            raise self.error("the statement ends too soon")
        self._at += 1
        return token

    def expect(self, text: str) -> None:
        if self.next.text != text or self.next.kind == "row":
            raise self.error(f"'{self.next.text}' is not understood here")
        self._at += bool(text)

    def error(self, cause: str) -> MatlabError:
        return MatlabError(self.next.line, cause)

    def spend(self, cells: int) -> None:
        self.workspace.cells_left -= cells
        if self.workspace.cells_left < 0:
            raise self.error(f"too much to compute: the limit is {limits.MAX_CELLS:,} cells")

    def expression(self) -> Matrix:
        start = self._sum()
        if self.next.text != ":":
            return start
        self.take()
        first, last = self._number(start), self._number(self._sum())
        if not (first.is_integer() and last.is_integer()):
            raise self.error("a range should run between whole numbers")
        count = max(int(last) - int(first) + 1, 0)
        self.spend(count)
        return first + np.arange(count, dtype=float)[None, :]

    def selection(self, matrix: Matrix) -> Selection:
        """The rows and columns in the brackets after a matrix's name."""
        outer = self._in_matrix, self._extent
        self._in_matrix = False
        chosen = []
        for before, self._extent in zip("(,", matrix.shape, strict=True):
            self.expect(before)
            if self.next.text == ":":
                self.take()
                chosen.append(np.arange(self._extent))
                continue
            numbers = self.expression().ravel()
            if not np.all((numbers >= 1) & (numbers <= self._extent) & (numbers % 1 == 0)):
                raise self.error("an index is outside the matrix")
            chosen.append(numbers.astype(np.intp) - 1)
        self.expect(")")
        self._in_matrix, self._extent = outer
        self.spend(len(chosen[0]) * len(chosen[1]))
        return np.ix_(*chosen)

    def _sum(self) -> Matrix:
        value = self._product()
        while self.next.text in ("+", "-"):
            if self._in_matrix and self.next.spaced and not self._tokens[self._at + 1].spaced:
                break  # the sign of the next cell
            value = self._apply(self.take().text, value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._signed(self._power)
        while self.next.text in ("*", "/", ".*", "./"):
            value = self._apply(self.take().text, value, self._signed(self._power))
        return value

    def _power(self) -> Matrix:
        value = self._atom()
        while self.next.text in ("^", ".^"):
            value = self._apply(self.take().text, value, self._signed(self._atom))
        return value

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        negative = False
        while self.next.text in ("+", "-"):
            negative ^= self.take().text == "-"
        return self._apply("*", scalar(-1), operand()) if negative else operand()

    def _apply(self, sign: str, left: Matrix, right: Matrix) -> Matrix:
        by_cell = {
            "*": left.size == 1 or right.size == 1,
            "/": right.size == 1,
            "^": left.size == right.size == 1,
        }.get(sign, left.size == 1 or right.size == 1 or left.shape == right.shape)
        if not by_cell:
            raise self.error(f"'{sign}' between these matrices is not understood")
        self.spend(max(left.size, right.size))
        return _OPERATORS[sign[-1]](left, right)

    def _atom(self) -> Matrix:
        if self.next.text == "(":
            return self._bracketed()
        token = self.take()
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.text == "[":
            return self._matrix()
        if token.text == "end" and self._extent is not None:
            return scalar(self._extent)
        if (value := self.workspace.values.get(token.text)) is not None:
            indexed = self.next.text == "(" and not (self._in_matrix and self.next.spaced)
            return value[self.selection(value)] if indexed else value
        if token.text in _FUNCTIONS:
            argument = self._bracketed()
            self.spend(argument.size)
            return _FUNCTIONS[token.text](argument)
        if token.text in _CONSTANTS:
            return scalar(_CONSTANTS[token.text])
        raise MatlabError(token.line, f"'{token.text[:60]}' is not understood")

    def _bracketed(self) -> Matrix:
        outer, self._in_matrix = self._in_matrix, False
        self.expect("(")
        value = self.expression()
        self.expect(")")
        self._in_matrix = outer
        return value

    def _matrix(self) -> Matrix:
        outer, self._in_matrix = self._in_matrix, True
        rows, lines = [], []
        while self.next.text != "]":
            line = self.next.line
            if row := self.take().numbers if self.next.kind == "row" else self._row():
                self.spend(len(row))
                rows.append(row)
                lines.append(line)
                if len(row) != len(rows[0]):
                    cause = f"this row has {len(row)} cells, and the first has {len(rows[0])}"
                    raise MatlabError(line, cause)
        self.take()
        self._in_matrix, self.row_lines = outer, lines
        return np.array(rows, float) if rows else np.zeros((0, 0))

    def _row(self) -> Sequence[float]:
        cells: list[float] = []
        while self.next.text not in (";", "]"):
            if self.next.text == ",":
                self.take()
                continue
            part = self.expression()
            if len(part) != 1:
                raise self.error("a matrix within a matrix is not understood")
            self.spend(part.size - 1)
            cells += part[0].tolist()
            if self.next.text not in (",", ";", "]") and not self.next.spaced:
                raise self.error(f"'{self.next.text}' is not understood here")
        if self.next.text == ";":
            self.take()
        return cells

    def _number(self, value: Matrix) -> float:
        if value.size != 1:
            raise self.error("a single number is needed here")
        return float(value[0, 0])
