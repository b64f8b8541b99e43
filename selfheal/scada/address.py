"""Where a broker is, how to log in to it, and the topics of a channel."""

import ipaddress
import os
import secrets
from dataclasses import dataclass, field
from typing import Literal, Self, cast
from urllib.parse import urlsplit

from selfheal.errors import InputError, did_you_mean

LOOPBACK = "127.0.0.1"
USERNAME = "SELFHEAL_MQTT_USERNAME"
PASSWORD = "SELFHEAL_MQTT_PASSWORD"

Scheme = Literal["embedded", "mqtt", "mqtts"]
Topic = Literal["observe", "act", "status", "history", "events", "journal", "watch"]

_DEFAULT_PORTS = {"embedded": 0, "mqtt": 1883, "mqtts": 8883}
_MAX_CHANNEL_CHARACTERS = 200
_FORMS = "embedded, embedded:PORT, embedded:HOST:PORT, none, mqtt://HOST:PORT or mqtts://HOST:PORT"


@dataclass(frozen=True)
class Address:
    scheme: Scheme
    host: str
    port: int  # 0: the embedded broker takes any free one

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.scheme == 'mqtts' else 'mqtt'}://{host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


@dataclass(frozen=True)
class Login:
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def from_environment(cls) -> Self:
        password = os.environ.get(PASSWORD) or None
        # MQTT 3.1.1 allows no password without a user name.
        return cls(os.environ.get(USERNAME) or (password and "selfheal"), password)


def parse_broker(text: str) -> Address | None:
    """The address that `broker` names, or None for `none`."""
    if text == "none":
        return None
    if "@" in text or "?" in text:
        # The text is not repeated, since it may hold a secret.
        raise InputError(
            f"`broker`: give only a host and a port; a login goes in {USERNAME} and {PASSWORD}"
        )
    address = _split(text)
    if address is None:
        hint = did_you_mean(text, ("embedded", "none"))
        raise InputError(f"`broker`: '{text}' is not one of {_FORMS}{hint}")
    exposed = address.scheme == "embedded" and not address.is_loopback
    if exposed and Login.from_environment().password is None:
        raise InputError(f"`broker`: to listen on {address.host}, beyond loopback, set {PASSWORD}")
    return address


def check_channel(channel: str) -> None:
    plain = channel.isprintable() and set(channel).isdisjoint("/+#")
    if not plain or not 0 < len(channel) <= _MAX_CHANNEL_CHARACTERS:
        raise InputError(
            f"`channel`: {channel!r} is not one topic level: use 1 to {_MAX_CHANNEL_CHARACTERS} "
            "printable characters, without '/', '+' or '#'"
        )


def topic_name(channel: str, topic: Topic) -> str:
    return f"selfheal/v1/{channel}/{topic}"


def parts_topic(channel: str, topic: Topic) -> str:
    return f"{topic_name(channel, topic)}/parts"


def probe_topic(channel: str) -> str:
    """A new one each time. It is longer than any other, so that a trial errs on the safe side."""
    return f"selfheal/v1/{channel}/probe/{secrets.token_hex(5)}"


def _split(text: str) -> Address | None:
    scheme, _, rest = text.partition(":")
    if scheme == "embedded":
        text = (
            f"embedded://{LOOPBACK}:{rest}" if rest.isdigit() or not rest else f"{scheme}://{rest}"
        )
    try:
        url = urlsplit(text)
        port = _DEFAULT_PORTS[url.scheme] if url.port is None else url.port
        (url.hostname or "").encode("idna")  # as the socket library will
    except (KeyError, ValueError):
        return None
    if not url.hostname or url.path not in ("", "/") or url.fragment:
        return None
    if port == 0 and url.scheme != "embedded":
        return None
    return Address(cast(Scheme, url.scheme), url.hostname, port)
