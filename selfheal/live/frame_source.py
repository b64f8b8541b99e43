"""Gives each open page its next frame, and passes its requests on. It knows no web server."""

import logging
import threading

from selfheal.live.display import GridDisplay, TrueStateDisplay
from selfheal.live.feed import RunFeed
from selfheal.live.open_pages import OpenPages
from selfheal.live.operator_display import OperatorDisplay
from selfheal.live.pace import Pace
from selfheal.live.page import PageCopy, controls_of
from selfheal.live.requests import PageRequest
from selfheal.report.frames import AnimationFrame

log = logging.getLogger(__name__)


class FrameSource:
    """The run's thread sets the attributes, and the server's thread calls the methods."""

    def __init__(self, open_pages: OpenPages, pace: Pace | None = None) -> None:
        """With no `pace`, the pages can only look."""
        self.open_pages, self.pace = open_pages, pace
        self.feed: RunFeed | None = None
        self.notice = ""
        self.drawing = threading.Lock()  # whoever holds it keeps the server from drawing
        self._display: GridDisplay | None = None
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
                self.open_pages.pauser = None if request.do == "play" else page
            self.pace.take(request)

    def leave(self, page: object) -> None:
        self.open_pages.leave(page)
        self._copies.pop(page, None)

    def _can_show(self, feed: RunFeed) -> bool:
        """Not in the middle of a step, whose times would tell an operator of hidden events."""
        is_midway = self.pace is not None and self.pace.is_busy and feed.summary is None
        return feed is not self._broken and not is_midway

    def _frame_of(self, feed: RunFeed, page: object) -> AnimationFrame:
        summary = feed.summary  # before the events are read, so that it never comes ahead of them
        kind = TrueStateDisplay if feed.desk is None or summary else OperatorDisplay
        if not (isinstance(self._display, kind) and self._display.feed is feed):
            self._display = kind(feed, self._display)
        now_s = self.pace.now_s if self.pace else 0
        self._display.update()
        if page not in self._copies or self._copies[page].display is not self._display:
            self._copies[page] = PageCopy(self._display)
        return self._copies[page].frame(now_s, summary)
