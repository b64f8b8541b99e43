"""Finds the largest message that a broker takes, cuts a larger one into parts, and joins them.

The limit is found by trial, as MQTT 3.1.1 has no way to ask. Mosquitto hangs up on a packet over
its `max_packet_size`, 2,000,000 bytes by default from 2.1 on. It acknowledges a payload over its
`message_size_limit`, and drops it.
"""

import gzip
import hashlib
import math
import os
import zlib
from base64 import b64decode, b64encode
from collections.abc import Callable

from selfheal.errors import InputError
from selfheal.scada.messages import Part
from selfheal.scada.wire import Malformed, from_json, to_json

ENVELOPE_BYTES = 80  # all of a part but its data
MAX_JOINED_BYTES = 1_000_000_000  # ten times observation 0 of 100,000 buses
MAX_UNFINISHED = 16
_GZIP = 16 + zlib.MAX_WBITS
MAX_PACKET = "SELFHEAL_MQTT_MAX_PACKET_BYTES"
LEAST_STATED_BYTES = 2000  # leaves room for a part on the longest topic
SURE_BYTES = 256  # any broker is taken to carry this much
SMALLEST_PART_BYTES = 512
LARGEST_PART_BYTES = 500_000


class SizeLimit:
    """Sizes are those of payloads. `carries` tries one on the broker."""

    def __init__(self, carries: Callable[[int], bool], stated_bytes: float = math.inf) -> None:
        self._carries, self._stated_bytes = carries, stated_bytes
        self._fits: float = SURE_BYTES  # the largest size that is known to pass
        self.refused = stated_bytes + 1  # the smallest that is known not to

    def allows(self, size: int) -> bool:
        if self._fits < size < self.refused:
            # An outage looks like a refusal, but hardly twice.
            if self._carries(size) or self._carries(size):
                self._fits = size
            elif self._carries(0):
                self.refused = size
            else:  # it forbids the trial itself, so nothing can be learnt
                self._fits = self.refused - 1
        return size <= self._fits

    def has_passed(self, size: int) -> None:
        """A message that has come through the broker saves a trial."""
        if self._fits < size < self.refused:
            self._fits = size

    def part_bytes(self) -> int | None:
        """At least half of what the broker takes, within the bounds. None if parts cannot pass."""
        size, allowed = SMALLEST_PART_BYTES, None
        while allowed != LARGEST_PART_BYTES and self.allows(size):
            size, allowed = min(2 * size, LARGEST_PART_BYTES), size
        return allowed

    def setting(self, size: int) -> str:
        """What stops a message of this size."""
        if size > self._stated_bytes:
            return MAX_PACKET
        return "the broker's limit (in Mosquitto, max_packet_size or message_size_limit)"


def stated_packet_bytes() -> float:
    text = os.environ.get(MAX_PACKET)
    if not text:
        return math.inf
    if not text.isdecimal() or int(text) < LEAST_STATED_BYTES:
        raise InputError(
            f"{MAX_PACKET}: '{text}' is not a whole number from {LEAST_STATED_BYTES} up"
        )
    return int(text)


def split(message: bytes, part_bytes: int) -> list[bytes]:
    """A repeat gets the very same parts, so it fills the gaps that an outage has left."""
    packed = gzip.compress(message, compresslevel=1, mtime=0)
    step = (part_bytes - ENVELOPE_BYTES) // 4 * 3  # base64 makes four bytes of three
    name = hashlib.sha256(b"%d:%b" % (step, packed)).hexdigest()[:16]
    slices = [b64encode(packed[at : at + step]).decode() for at in range(0, len(packed), step)]
    return [
        to_json(Part(id=name, index=index, count=len(slices), data=data)).encode()
        for index, data in enumerate(slices)
    ]


class Joiner:
    """For one topic. Parts may come twice, in any order, and mixed with other messages' parts."""

    def __init__(self) -> None:
        # By id and count. The message that was heard of longest ago comes first.
        self._unfinished: dict[tuple[str, int], dict[int, str]] = {}

    def add(self, payload: bytes) -> bytes | None:
        """The message, if this part completes it."""
        part = from_json(Part, payload)
        if part.index >= part.count:
            raise Malformed(f"its index, {part.index}, is not below its count, {part.count}")
        slices = self._unfinished.pop((part.id, part.count), {})
        slices[part.index] = part.data
        if len(slices) == part.count:
            return _unpack([slices[index] for index in range(part.count)])
        self._unfinished[part.id, part.count] = slices
        if len(self._unfinished) > MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None


def _unpack(slices: list[str]) -> bytes:
    unpacker = zlib.decompressobj(_GZIP)
    try:
        message = unpacker.decompress(b"".join(map(b64decode, slices)), MAX_JOINED_BYTES)
    except (ValueError, zlib.error) as error:
        raise Malformed(f"the joined data is not gzip in base64 ({error})") from None
    if not unpacker.eof:
        raise Malformed(f"the joined message is cut short, or over {MAX_JOINED_BYTES:,} bytes")
    return message
