"""One connection to a broker, on one channel. It explains a refusal and outlasts an outage."""

import logging
import math
import os
import secrets
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Literal

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from selfheal.errors import InputError, SelfhealError
from selfheal.scada.address import (
    PASSWORD,
    USERNAME,
    Address,
    Login,
    Topic,
    parts_topic,
    probe_topic,
    topic_name,
)
from selfheal.scada.parts import SMALLEST_PART_BYTES, Joiner, SizeLimit, split, stated_packet_bytes
from selfheal.scada.tls import CA_FILE, CERT_FILE, tls_context
from selfheal.scada.wire import Malformed
from selfheal.waiting import take

log = logging.getLogger(__name__)

KEEPALIVE = "SELFHEAL_MQTT_KEEPALIVE_S"
DEFAULT_KEEPALIVE_S = 10
HANDSHAKE_S = 10  # for a broker to accept the login and the subscriptions
RETRY_S = 0.25
FLUSH_S = 3
SLOW_BYTES_PER_S = 1e6  # allowed for on top of a wait
RECONNECT_S = 1
RECONNECT_AFTER_PROBE_S = 0.02
HEADER_BYTES = 9  # of a PUBLISH packet at most, without its topic
MQTT_BYTES = 268_000_000  # a packet's length has 28 bits
TOPIC_SLACK_BYTES = len("history/parts") - len("act")

Handlers = Mapping[Topic, Callable[[bytes], None]]
_Sign = Literal["padding", "marker", "end", "hung up"]


class _Offline(Exception):
    """The broker is away, so a size cannot be tried."""


class Client:
    """Sends a message in parts if the broker does not take it whole, and joins those that come.

    The handlers run in paho's thread, so they must only pass a payload on. A joined message goes
    to its topic's handler in `joined`, if there is one.
    """

    def __init__(
        self, address: Address, channel: str, handlers: Handlers, joined: Handlers | None = None
    ) -> None:
        self.address = address
        self.channel = channel
        self._online = threading.Event()
        self._handlers = {topic_name(channel, topic): call for topic, call in handlers.items()}
        for topic, call in {**handlers, **(joined or {})}.items():
            self._handlers[parts_topic(channel, topic)] = partial(_join, Joiner(), topic, call)
        longest_topic = len(probe_topic(channel).encode())
        self._stated_bytes = stated_packet_bytes() - HEADER_BYTES - longest_topic
        self.limit = SizeLimit(self._carries, self._stated_bytes)
        self._probe: tuple[str, SimpleQueue[_Sign]] | None = None  # its topic, and what is heard
        self._probe_prefix: str | None = None
        self._held: deque[tuple[Topic, bytes, float]] = deque()  # until their size can be tried
        self._subscription: int | None = None
        self._handshake: SimpleQueue[str | None] = SimpleQueue()  # a refusal, or None
        self._established = False
        self._last_refusal = ""
        self._last_sent: paho.MQTTMessageInfo | None = None
        self._last_bytes = 0
        self._paho = _new_paho(address)
        self._paho.on_connect = self._on_connect
        self._paho.on_subscribe = self._on_subscribe
        self._paho.on_unsubscribe = lambda *_: self._note("end")
        self._paho.on_disconnect = self._on_disconnect
        self._paho.on_message = self._on_message

    @property
    def online(self) -> bool:
        return self._online.is_set()

    @contextmanager
    def connected(self, wait_s: float) -> Iterator[None]:
        """Waits up to `wait_s` for the broker to come up, and from then on reconnects for ever."""
        try:
            self._open_socket(wait_s)
            self._paho.loop_start()
            self._await_handshake()
            yield
        finally:
            self._close()

    def publish(self, topic: Topic, payload: str, whole_bytes: float = math.inf) -> None:
        """In parts if it is over the broker's limit or `whole_bytes`. Not for paho's thread."""
        self._held.append((topic, payload.encode(), whole_bytes))
        self._send_held()

    def publish_short(self, topic: Topic, payload: str) -> None:
        """For a handler, which cannot wait for a size to be tried."""
        self._paho.publish(topic_name(self.channel, topic), payload, qos=1)

    def too_large(self, what: str, size: int) -> str:
        return f"{what} is {size:,} bytes, which is over {self.limit.setting(size)}"

    def flush(self) -> None:
        """Gives the broker a moment to acknowledge all that has been published."""
        self._send_held()
        if self._last_sent is not None and self.online:
            with suppress(RuntimeError, ValueError):  # it was published during an outage
                self._last_sent.wait_for_publish(FLUSH_S + self._last_bytes / SLOW_BYTES_PER_S)

    def _send_held(self) -> None:
        while self._held:
            message = self._held.popleft()
            try:
                name, payloads = self._packets(*message)
            except _Offline:
                self._held.appendleft(message)
                return
            self._last_bytes = sum(map(len, payloads))
            for payload in payloads:
                self._last_sent = self._paho.publish(name, payload, qos=1)

    def _packets(self, topic: Topic, payload: bytes, whole_bytes: float) -> tuple[str, list[bytes]]:
        size, limit = len(payload), self.limit
        if size <= min(whole_bytes, MQTT_BYTES) and limit.allows(size):
            return topic_name(self.channel, topic), [payload]
        if part_bytes := limit.part_bytes():
            return parts_topic(self.channel, topic), split(payload, part_bytes)
        raise SelfhealError(
            f"the broker at {self.address} refused a message: "
            f"{self.too_large(f'the one on {topic_name(self.channel, topic)}', size)}. Not even "
            f"parts of {SMALLEST_PART_BYTES} bytes get through; raise that limit"
        )

    def _carries(self, size: int) -> bool:
        if self.address.scheme == "embedded":
            return True
        # No wildcard matches a leading $, so dashboards are spared the padding. Not all allow it.
        if self._probe_prefix is None:
            self._probe_prefix = "$" if self._try(f"${probe_topic(self.channel)}", 0) else ""
        return self._try(self._probe_prefix + probe_topic(self.channel), size)

    def _try(self, topic: str, size: int) -> bool:
        """Sends itself that much padding, at QoS 0: paho would send a refused message for ever.

        A broker that refuses it hangs up, or passes on only the marker that follows it.
        """
        if not self.online:
            raise _Offline
        heard: SimpleQueue[_Sign] = SimpleQueue()
        self._probe = (topic, heard)
        self._paho.reconnect_delay_set(RECONNECT_AFTER_PROBE_S, RECONNECT_S)  # type: ignore[arg-type]
        signs: list[_Sign] = []
        try:
            self._paho.subscribe(topic)
            self._paho.publish(topic, b'{"padding":"%b"}' % (b" " * (size - 14)))
            self._paho.publish(topic, b"{}")
            self._paho.unsubscribe(topic)  # its acknowledgement ends the trial
            with suppress(Empty):
                while "end" not in signs and "hung up" not in signs:
                    signs.append(take(heard, HANDSHAKE_S + size / SLOW_BYTES_PER_S))
            if not self._online.wait(FLUSH_S):
                raise _Offline
        finally:
            self._probe = None
            self._paho.reconnect_delay_set(RECONNECT_S, RECONNECT_S)
        return "padding" in signs or not ("hung up" in signs or "marker" in signs)

    def _open_socket(self, wait_s: float) -> None:
        deadline = time.monotonic() + wait_s
        while True:
            try:
                self._paho.connect(self.address.host, self.address.port, _keepalive_s())
                return
            except ssl.SSLCertVerificationError as error:
                raise self._failure(
                    f"its certificate is not trusted ({error.verify_message}); see {CA_FILE}"
                ) from None
            except (ssl.SSLError, ConnectionResetError, ConnectionAbortedError) as error:
                raise self._failure(f"TLS failed ({error}); does that port speak TLS?") from None
            except OSError as error:
                if time.monotonic() >= deadline:
                    cause = error.strerror or error
                    raise self._failure(f"{cause}; is a broker running there?") from None
            time.sleep(RETRY_S)

    def _await_handshake(self) -> None:
        try:
            refusal = take(self._handshake, HANDSHAKE_S)
        except Empty:
            refusal = "it does not answer; is it an MQTT broker?"
        if refusal is not None:
            raise self._failure(refusal)

    def _close(self) -> None:
        try:
            self.flush()
        finally:
            self._established = False
            self._paho.disconnect()
            self._paho.loop_stop()

    def _failure(self, cause: str) -> SelfhealError:
        return SelfhealError(f"cannot connect to the broker at {self.address}: {cause}")

    def _refused(self, cause: str) -> None:
        if not self._established:
            self._handshake.put(cause)
        elif cause != self._last_refusal:
            log.warning("%s", self._failure(cause))
        self._last_refusal = cause

    def _on_connect(self, _: Any, __: Any, ___: Any, code: ReasonCode, ____: Any) -> None:
        if not code.is_failure:
            _, self._subscription = self._paho.subscribe([(topic, 1) for topic in self._handlers])
        elif code in ("Not authorized", "Bad user name or password"):
            self._refused(f"it refused the user name or password; check {USERNAME} and {PASSWORD}")
        else:
            self._refused(f"it refused the connection ({code})")

    def _on_subscribe(self, _: Any, __: Any, mid: int, codes: list[ReasonCode], ___: Any) -> None:
        if mid != self._subscription:
            return
        # The first topic is the one that the protocol cannot do without.
        if codes[0].is_failure:
            self._refused(f"it refused a subscription to {next(iter(self._handlers))}")
            return
        first, probing = not self._established, self._probe is not None
        self._established = True
        self._online.set()
        if first:
            self._handshake.put(None)
        elif not probing:
            log.info("connected to the broker at %s again", self.address)

    def _on_disconnect(self, *_: Any) -> None:
        if not self._established:
            secure = self.address.scheme == "mqtts"
            need = f"a client certificate ({CERT_FILE})" if secure else "TLS (mqtts://)"
            self._handshake.put(f"it hung up; does it need {need}?")
        elif self.online and self._probe is None:
            log.info("lost the broker at %s; trying again", self.address)
            self.limit = SizeLimit(self._carries, self._stated_bytes)  # it may come back changed
        self._online.clear()
        self._note("hung up")

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        # A retained message is someone's leftover, and amqtt hands them even to non-subscribers.
        if not message.retain and (handler := self._handlers.get(message.topic)):
            self.limit.has_passed(len(message.payload) - TOPIC_SLACK_BYTES)
            handler(bytes(message.payload))
        elif (probe := self._probe) and message.topic == probe[0]:
            self._note("marker" if message.payload == b"{}" else "padding")

    def _note(self, sign: _Sign) -> None:
        if probe := self._probe:
            probe[1].put(sign)


def _join(joiner: Joiner, topic: Topic, handler: Callable[[bytes], None], part: bytes) -> None:
    try:
        message = joiner.add(part)
    except Malformed as error:
        log.warning("ignored a part on %s/parts: %s", topic, error)
        return
    if message is not None:
        handler(message)


def _new_paho(address: Address) -> paho.Client:
    client = paho.Client(CallbackAPIVersion.VERSION2, f"selfheal{secrets.token_hex(7)}")
    login = Login.from_environment()
    client.username_pw_set(login.username, login.password)
    client.reconnect_delay_set(RECONNECT_S, RECONNECT_S)
    client.on_socket_open = _send_at_once
    if address.scheme == "mqtts":
        client.tls_set_context(tls_context())
    elif address.scheme == "mqtt" and any(map(os.environ.get, (CA_FILE, CERT_FILE))):
        log.warning("TLS files are set, but %s is not encrypted: mqtts:// is", address)
    return client


def _send_at_once(_: Any, __: Any, connection: Any) -> None:
    # Nagle's algorithm would add 40 ms to each message.
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _keepalive_s() -> int:
    text = os.environ.get(KEEPALIVE) or str(DEFAULT_KEEPALIVE_S)
    if not text.isdecimal() or not 1 <= int(text) <= 65535:
        raise InputError(f"{KEEPALIVE}: '{text}' is not a whole number from 1 to 65535")
    return int(text)
