"""What a placement study finds. It is saved as summary.json."""

from typing import Literal, TypeAlias

from selfheal.campaign.statistics import FrozenModel
from selfheal.scenario import Settings
from selfheal.studies.document import StudyDocument

Objective: TypeAlias = Literal["saidi", "saifi", "ens"]
INDEX_OF: dict[Objective, str] = {"saidi": "saidi_h", "saifi": "saifi", "ens": "ens_mwh"}


class CurvePoint(FrozenModel):
    """The best choice that was found within one budget, and its indices on the timeline."""

    budget: int | float
    cost: int | float
    switches: tuple[str, ...]
    saifi: float
    saidi_h: float
    caidi_h: float | None  # None with no sustained interruption
    maifi: float
    maifi_e: float
    asai: float
    ens_mwh: float
    gain: float  # how far the objective is below that of budget 0
    further_gain: float  # and below that of the budget before
    estimate: float  # the zone model's figure for the objective


class ChosenSwitch(FrozenModel):
    switch: str
    role: Literal["tie", "sectionaliser"]
    branch: str
    bus: str
    feeders: tuple[str, ...]  # the breakers that feed it: one for each side of a tie
    cost: int | float
    estimated_worth: float  # how far the objective would rise without it, by the zone model


class BusGain(FrozenModel):
    """What a customer of one bus sees in a year, before and after."""

    bus: str
    customers: int
    saifi_before: float
    saifi: float
    saidi_before_h: float
    saidi_h: float
    ens_before_mwh: float
    ens_mwh: float


class SearchEffort(FrozenModel):
    candidates: int
    screened: int  # choices that the zone model has rated
    simulated: int  # choices whose indices the timeline has given
    runs: int  # of single faults, for those
    exhaustive: bool  # every choice within the budget was simulated, so none is better


class Placement(StudyDocument):
    study: str = "place"
    objective: Objective
    budget: int | float
    cost: int | float
    switches: tuple[str, ...]  # the manual ones to make remote
    remote: tuple[str, ...]  # those and the ones that were remote already, but for the breakers
    curve: tuple[CurvePoint, ...]  # by rising budget, from 0
    chosen: tuple[ChosenSwitch, ...]
    buses: tuple[BusGain, ...]  # those with load or customers
    customers: int
    faults: int
    failed: int  # faults whose run failed on the grid as it is; they are in no index
    search: SearchEffort
    settings: Settings

    @property
    def before(self) -> CurvePoint:
        """The indices of the grid as it is."""
        return self.curve[0]

    @property
    def after(self) -> CurvePoint:
        """The indices with `switches` remote."""
        return self.curve[-1]
