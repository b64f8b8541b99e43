"""All that a page can ask for."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from selfheal.scada.messages import Command

SLOWEST, FASTEST = 0.01, 1e6  # of the speeds that are numbers


class _Request(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class PlainRequest(_Request):
    do: Literal["drawn", "pause", "play", "step", "end"]  # drawn: it is ready for the next frame


class SpeedRequest(_Request):
    do: Literal["speed"]
    speed: float | None = Field(ge=SLOWEST, le=FASTEST)  # None: as fast as it goes


class SkipRequest(_Request):
    do: Literal["skip"]
    skips: bool


class CommandRequest(_Request):
    do: Literal["command"]
    command: Command


PageRequest: TypeAlias = PlainRequest | SpeedRequest | SkipRequest | CommandRequest

REQUESTS: TypeAdapter[PageRequest] = TypeAdapter(Annotated[PageRequest, Field(discriminator="do")])
