"""A web server on loopback, in a thread of this process. Only its own page gets through to it."""

import asyncio
import hmac
import json
import logging
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from pydantic import ValidationError
from tornado.httpserver import HTTPServer
from tornado.web import Application, HTTPError, RequestHandler
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from selfheal.errors import SelfhealError
from selfheal.live.frame_source import FrameSource
from selfheal.live.page import page_text
from selfheal.live.requests import REQUESTS
from selfheal.scada.address import LOOPBACK

log = logging.getLogger(__name__)

FRAME_S = 0.05  # at least, between two frames
BEAT_S = 1.0  # at most, so that a page which has frozen is found out
DRAWING_SHARE = 0.25  # of the time, at most: the simulation needs the interpreter too
FAREWELL_S = 5.0  # for the open pages to get the end of the run
REQUEST_BYTES = 10_000

# With any port, as a tunnel may change it. Another name that leads here is DNS rebinding.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:[0-9]{1,5})?")


@contextmanager
def serving(source: FrameSource, port: int) -> Iterator[str]:
    """Gives the page's address, which holds the secret that each request needs."""
    token, stop = secrets.token_urlsafe(16), Future[None]()
    with _listen(port) as listener:
        address = f"http://{LOOPBACK}:{listener.getsockname()[1]}/{token}/"
        arguments = (listener.dup(), source, token, stop)
        thread = threading.Thread(target=_run, args=arguments, name="selfheal-live", daemon=True)
        thread.start()
    try:
        yield address
    finally:
        stop.set_result(None)
        thread.join(FAREWELL_S + BEAT_S)  # it may be laying a large grid out


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while attempting")[0]
        raise SelfhealError(f"the live view cannot listen on port {port}: {cause}") from None


def _run(listener: socket.socket, source: FrameSource, token: str, stop: Future[None]) -> None:
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(listener, source, token, stop))


async def _serve(
    listener: socket.socket, source: FrameSource, token: str, stop: Future[None]
) -> None:
    pages: set[_FrameSocket] = set()
    application = Application(
        [(r"/([^/]*)/", _PageHandler), (r"/([^/]*)/frames", _FrameSocket)],
        default_handler_class=_Guarded,
        websocket_max_message_size=REQUEST_BYTES,
        log_function=lambda _: None,  # a line of the log would hold the secret
        source=source,
        token=token,
        pages=pages,
    )
    server = HTTPServer(application, max_body_size=REQUEST_BYTES)
    listener.setblocking(False)
    server.add_socket(listener)
    while not stop.done():
        await _send_frames(pages)
    server.stop()
    deadline = time.monotonic() + FAREWELL_S
    while source.feed and source.feed.summary and time.monotonic() < deadline:
        have_it = all(page.is_ready and source.has_ended_on(page) for page in pages)
        if have_it or not source.open_pages.is_present:
            break
        await _send_frames(pages)
    for page in tuple(pages):
        page.hang_up()
    await server.close_all_connections()


async def _send_frames(pages: set["_FrameSocket"]) -> None:
    began = time.perf_counter()
    for page in tuple(pages):
        page.send_frame()
    worked_s = time.perf_counter() - began
    await asyncio.sleep(min(max(FRAME_S, worked_s / DRAWING_SHARE - worked_s), BEAT_S))


class _Guarded(RequestHandler):
    def set_default_headers(self) -> None:
        self.clear_header("Server")
        self.set_header("Cache-Control", "no-store")
        self.set_header("Referrer-Policy", "no-referrer")
        self.set_header("X-Content-Type-Options", "nosniff")

    def prepare(self) -> None:
        host, origin = self.request.headers.get("Host", ""), self.request.headers.get("Origin")
        given = self.path_args[0] if self.path_args else ""
        knows_secret = hmac.compare_digest(given.encode(), self.settings["token"].encode())
        # A browser names the origin of every socket, but not that of a page which it opens.
        is_own = origin == f"http://{host}" or (origin is None and type(self) is _PageHandler)
        if not (knows_secret and is_own and _OWN_HOST.fullmatch(host)):
            raise HTTPError(403)

    def decode_argument(self, value: bytes, name: str | None = None) -> str:
        return value.decode(errors="replace")

    def write_error(self, status_code: int, **_: Any) -> None:
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish("Open the whole address that selfheal has printed.\n")


class _PageHandler(_Guarded):
    def get(self, _: str) -> None:
        nonce = secrets.token_urlsafe(16)
        self.set_header(
            "Content-Security-Policy",
            f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'unsafe-inline'; "
            f"img-src data:; connect-src ws://{self.request.host}; base-uri 'none'; "
            "form-action 'none'; frame-ancestors 'none'",
        )
        self.write(page_text(nonce))


class _FrameSocket(_Guarded, WebSocketHandler):
    """A page has one frame in hand at most, and says when it has drawn it."""

    def initialize(self) -> None:
        self._source: FrameSource = self.settings["source"]
        self.is_ready, self._last, self._sent_at = True, "", 0.0

    def open(self, *_: str, **__: str) -> None:
        self.set_nodelay(True)
        self._source.open_pages.join(self)
        self.settings["pages"].add(self)

    def send_frame(self) -> None:
        if not self.is_ready:
            return
        text = json.dumps(self._source.frame_for(self), separators=(",", ":"))
        if text != self._last or time.monotonic() >= self._sent_at + BEAT_S:
            self.is_ready, self._last, self._sent_at = False, text, time.monotonic()
            self._source.open_pages.note_sent(self, len(text))
            with suppress(WebSocketClosedError):
                # It may have closed by then, which asyncio would complain of unless it is asked.
                self.write_message(text).add_done_callback(lambda x: x.cancelled() or x.exception())

    def on_message(self, message: str | bytes) -> None:
        try:
            request = REQUESTS.validate_json(message)
        except ValidationError as error:
            log.debug("ignored a request: %s", error)
            return
        if request.do != "drawn":
            self._source.take(self, request)
        elif not self.is_ready:
            self.is_ready = True
            self._source.open_pages.note_drawn(self, self._source.shows_run_on(self))

    def on_close(self) -> None:
        self.settings["pages"].discard(self)
        self._source.leave(self)

    def hang_up(self) -> None:
        """Without the wait for the page's own goodbye."""
        stream = getattr(self.ws_connection, "stream", None)
        self.close()
        if stream:
            stream.close()
