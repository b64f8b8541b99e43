"""An amqtt broker in a thread of this process."""

import asyncio
import hmac
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from amqtt.broker import Broker
from amqtt.plugins.base import BaseAuthPlugin

from selfheal.errors import SelfhealError
from selfheal.scada.address import LOOPBACK, Address, Login

log = logging.getLogger(__name__)

DRAIN_S = 2

_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {f"{__name__}.LoginPlugin": {}},
}

# They warn of every client that hangs up, which is ordinary here.
for _library in ("amqtt", "transitions"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class LoginPlugin(BaseAuthPlugin):  # type: ignore[misc]
    """Lets in those who know the environment's login, or anyone if it has no password."""

    @dataclass
    class Config:
        """amqtt wants one of each plugin. The password is kept out of it, and so out of logs."""

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self._login = Login.from_environment()

    async def authenticate(self, *, session: Any) -> bool:
        if self._login.password is None:
            return True
        knows_it = hmac.compare_digest(
            (session.password or "").encode(), self._login.password.encode()
        )
        return knows_it and session.username == self._login.username


@contextmanager
def embedded_broker(address: Address) -> Iterator[Address]:
    """Runs a broker, and gives the address at which this machine reaches it."""
    with _listen(address) as listener:
        started: Future[None] = Future()
        stop: Future[None] = Future()
        thread = threading.Thread(
            target=_run, args=(listener, started, stop), name="selfheal-broker", daemon=True
        )
        thread.start()
        try:
            started.result()
            host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(address.host, address.host)
            yield replace(address, host=host, port=listener.getsockname()[1])
        finally:
            stop.set_result(None)
            thread.join()


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        # Not os.strerror, which has no words for the numbers of Windows' sockets.
        cause = (error.strerror or str(error)).partition(" (while attempting")[0]
        raise SelfhealError(f"the embedded broker cannot listen on {address}: {cause}") from None


def _run(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    # Windows' default loop closes the listener for good if one client hangs up as it is accepted.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(listener, started, stop))


async def _serve(listener: socket.socket, started: Future[None], stop: Future[None]) -> None:
    asyncio.get_running_loop().set_exception_handler(lambda _, context: log.debug("%s", context))
    writers: set[asyncio.StreamWriter] = set()

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        writers.add(writer)
        try:
            await broker.stream_connected(reader, writer, "default")
        finally:
            writers.discard(writer)
            writer.close()

    try:
        broker = Broker(_CONFIG)
        await broker.start()
        server = await asyncio.start_server(accept, sock=listener)
    except Exception as error:
        started.set_exception(error)
        return
    started.set_result(None)
    await asyncio.wrap_future(stop)
    server.close()
    with suppress(TimeoutError):
        await asyncio.wait_for(_drain(broker), DRAIN_S)
    for writer in tuple(writers):
        writer.transport.abort()
    with suppress(TimeoutError):
        await asyncio.wait_for(broker.shutdown(), DRAIN_S)


async def _drain(broker: Any) -> None:
    """amqtt drops what it has not delivered when it stops, and that would be a run's summary."""
    while True:
        await asyncio.sleep(0.005)
        if broker._broadcast_queue.empty() and all(task.done() for task in broker._tasks_queue):
            return
