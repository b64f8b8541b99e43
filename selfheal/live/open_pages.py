"""Whether anybody is watching. The server's thread writes here, and the run's thread reads."""

import math
import time

RELOAD_S = 5.0  # a page that has closed may be back within this
SLOW_S = 10.0  # a page that takes longer over a frame is not being watched
DRAWN_BYTES_PER_S = 500_000  # allowed for on top of that, for the diagram of a large grid


class OpenPages:
    """All times are by time.monotonic."""

    def __init__(self, wait_s: float) -> None:
        self.has_come = False  # a page has drawn the run
        self.pauser: object = None  # the page that has paused the run; it may be slow
        self._due_at: dict[object, float] = {}  # by page, for the frame that it has in hand
        self._wait_s, self._expected_until = wait_s, math.inf

    def expect(self) -> None:
        """The wait for the first page begins."""
        if not self.has_come:
            self._expected_until = time.monotonic() + self._wait_s

    @property
    def is_present(self) -> bool:
        due_at = self._due_at.copy()
        return self.pauser in due_at or time.monotonic() < max(due_at.values(), default=0)

    @property
    def is_watching(self) -> bool:
        """Or may be, in a moment."""
        return self.is_present or time.monotonic() < self._expected_until

    def join(self, page: object) -> None:
        self._due_at[page] = math.inf

    def note_sent(self, page: object, size: int) -> None:
        self._due_at[page] = time.monotonic() + SLOW_S + size / DRAWN_BYTES_PER_S

    def note_drawn(self, page: object, shows_run: bool) -> None:
        self._due_at[page] = math.inf
        if shows_run and not self.has_come:
            self.has_come, self._expected_until = True, 0

    def leave(self, page: object) -> None:
        now = time.monotonic()
        if page is self.pauser or now < self._due_at.get(page, 0):
            self._expected_until = max(self._expected_until, now + RELOAD_S)
        self._due_at.pop(page, None)
