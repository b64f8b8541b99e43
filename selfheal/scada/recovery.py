"""The two optional messages by which a run outlasts a long solve or a restarted controller."""

from typing import Literal

from selfheal.scada.messages import Answer, Message, Observation


class Status(Message):
    """What a controller says about itself, on the `status` topic.

    busy: it is alive and at work. solving: likewise, and the time is not to count as silence.
    behind: it needs the history of `run` from `seq` on. failed: it gives `run` up, for `reason`.
    """

    state: Literal["busy", "solving", "behind", "failed"]
    controller: str
    instance: str
    run: str | None = None
    seq: int = 0
    reason: str = ""


class Exchange(Message):
    """An observation, and the answer that the simulation took."""

    observation: Observation
    answer: Answer


class History(Message):
    """The reply to `behind`, on the `history` topic. Of a long history, it is the next part."""

    instance: str
    exchanges: tuple[Exchange, ...]
