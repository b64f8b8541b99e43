"""What a campaign is asked to do: all on which its results depend. It is saved as campaign.json."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from selfheal.campaign.fault_shares import FaultShares
from selfheal.campaign.statistics import FrozenModel
from selfheal.formats import FORMAT
from selfheal.scenario import Settings

Weight: TypeAlias = Literal["uniform", "length", "rate"]
Every: TypeAlias = Literal["single", "pair"]


class Variant(FrozenModel):
    """One of the schemes that run the same samples."""

    name: str
    controller: str  # as `controller` takes it
    controller_digest: str  # of its source
    settings: Settings


class Sampling(FrozenModel):
    """How the faults of a stress campaign are chosen."""

    runs: int
    faults: tuple[int, int]  # the fewest and the most in a run
    every: Every | None  # if set, the faults are listed and not drawn
    weight: Weight
    bus_share: float
    window_s: float
    storm_hops: float | None
    temporary_share: float
    fault_shares: FaultShares | None = None  # in a three-phase case


class SettingSweep(FrozenModel):
    """The variants that differ from the baseline in one setting, and its value in each."""

    key: str  # a setting, or "controller"
    values: tuple[int | float | str, ...]
    variants: tuple[str, ...]


class Design(FrozenModel):
    format: int = FORMAT
    version: str  # of selfheal
    case: str
    case_digest: str
    seed: int
    variants: tuple[Variant, ...]  # the others are compared with the first


class StressDesign(Design):
    kind: Literal["stress"] = "stress"
    sampling: Sampling
    sweep: SettingSweep | None = None


class ReliabilityDesign(Design):
    """The variants are those of `reliability.study.SIDES`, and then any to compare."""

    kind: Literal["reliability"] = "reliability"
    years: int | None  # None: each single fault once, weighted by its rate
    temporary_ratio: float
    fault_shares: FaultShares | None = None  # in a three-phase case


AnyDesign: TypeAlias = Annotated[StressDesign | ReliabilityDesign, Field(discriminator="kind")]
