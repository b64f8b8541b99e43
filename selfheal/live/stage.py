"""Where a run and its pages meet. It knows nothing of the web server."""

import logging
import threading

from selfheal.live.audience import Audience
from selfheal.live.board import Board, TruthBoard
from selfheal.live.desk import DeskBoard
from selfheal.live.feed import RunFeed
from selfheal.live.pace import Pace
from selfheal.live.page import PageCopy, controls_of
from selfheal.live.requests import PageRequest
from selfheal.report.frames import AnimationFrame

log = logging.getLogger(__name__)


class LiveStage:
    """The run's thread sets the attributes, and the server's thread calls the methods."""

    def __init__(self, audience: Audience, pace: Pace | None = None) -> None:
        """With no `pace`, the pages can only look."""
        self.audience, self.pace = audience, pace
        self.feed: RunFeed | None = None
        self.notice = ""
        self.drawing = threading.Lock()  # whoever holds it keeps the server from drawing
        self._board: Board | None = None
        self._broken: RunFeed | None = None
        self._copies: dict[object, PageCopy] = {}  # by page

    def frame_for(self, page: object) -> AnimationFrame:
        feed, frame = self.feed, AnimationFrame()
        if feed and self._can_show(feed) and self.drawing.acquire(blocking=False):
            try:
                frame = self._frame_of(feed, page)
            except Exception as error:  # a stranger's events, say; it must not end the server
                log.warning("the live view cannot show this run: %r", error)
                self._broken = feed
            finally:
                self.drawing.release()
        notice = "This run cannot be shown." if feed and feed is self._broken else self.notice
        pace = None if self.has_ended_on(page) else self.pace
        return frame | {"notice": notice, "controls": controls_of(pace)}

    def shows_run_on(self, page: object) -> bool:
        return page in self._copies or self._broken is not None

    def has_ended_on(self, page: object) -> bool:
        return page in self._copies and self._copies[page].has_outcome

    def take(self, page: object, request: PageRequest) -> None:
        if self.pace:
            if request.do in ("pause", "step", "play"):
                self.audience.pauser = None if request.do == "play" else page
            self.pace.take(request)

    def leave(self, page: object) -> None:
        self.audience.leave(page)
        self._copies.pop(page, None)

    def _can_show(self, feed: RunFeed) -> bool:
        """Not in the middle of a step, whose times would tell an operator of hidden events."""
        is_midway = self.pace is not None and self.pace.is_busy and feed.summary is None
        return feed is not self._broken and not is_midway

    def _frame_of(self, feed: RunFeed, page: object) -> AnimationFrame:
        summary = feed.summary  # before the events are read, so that it never comes ahead of them
        kind = TruthBoard if feed.desk is None or summary else DeskBoard
        if not (isinstance(self._board, kind) and self._board.feed is feed):
            self._board = kind(feed, self._board)
        now_s = self.pace.now_s if self.pace else 0
        self._board.update()
        if page not in self._copies or self._copies[page].board is not self._board:
            self._copies[page] = PageCopy(self._board)
        return self._copies[page].frame(now_s, summary)
