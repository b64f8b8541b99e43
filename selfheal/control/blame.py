"""Turns an exception in a user's controller into a message that points at their line."""

import traceback

from pydantic import ValidationError


def blame(error: BaseException, path: str | None) -> str:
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
