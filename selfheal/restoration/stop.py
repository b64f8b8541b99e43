"""Lets one thread end the planning that another is doing, as Ctrl-C does in the main thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

from selfheal.errors import SelfhealError

_request: ContextVar[Event | None] = ContextVar("stop_request", default=None)


class Stopped(SelfhealError):
    """The planning was ended on request."""


@contextmanager
def stoppable(request: Event) -> Iterator[None]:
    """Planning that this thread does inside the block raises `Stopped` once `request` is set."""
    token = _request.set(request)
    try:
        yield
    finally:
        _request.reset(token)


def raise_if_stopped() -> None:
    request = _request.get()
    if request is not None and request.is_set():
        raise Stopped("planning was stopped")
