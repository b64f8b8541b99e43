"""The ways in which a job fails with a message for the user instead of a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class SelfhealError(Exception):
    """The job could not be done, for a cause that the message explains (exit 1)."""


class ControllerTimeout(SelfhealError):
    """The controller has not answered in time."""


class InputError(SelfhealError, ValueError):
    """Bad input (exit 2). Each of `problems` reads "place: cause"."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)

    @staticmethod
    @contextmanager
    def collected(problems: list[str]) -> Iterator[None]:
        """Adds the problems of an InputError to a list, so that one error can name them all."""
        try:
            yield
        except InputError as error:
            problems.extend(error.problems)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A suggestion to append to a message, or nothing if no choice is close."""
    matches = get_close_matches(word, list(choices), n=1)
    return f" (did you mean '{matches[0]}'?)" if matches else ""


def some(items: Iterable[object], most: int = 10) -> str:
    """The first few, for a message."""
    texts = list(map(str, items))
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
