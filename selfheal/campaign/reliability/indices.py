"""The indices of IEEE 1366, from running sums over independent years."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from selfheal.campaign.statistics import Estimate, FrozenModel, is_blank
from selfheal.campaign.stress.summary import SavedRun
from selfheal.formats import FORMAT
from selfheal.grid import Case, Topology
from selfheal.results import Summary

HOURS_A_YEAR = 8760
BY_ISLANDS = "energy_served_by_islands_mwh"
COLUMNS = ("saifi", "saidi_h", "maifi", "ens_mwh", "maifi_e", BY_ISLANDS)  # of a year's figures
SAIFI, SAIDI, ENS = map(COLUMNS.index, ("saifi", "saidi_h", "ens_mwh"))

Figures: TypeAlias = NDArray[np.float64]


class Indices(FrozenModel):
    """For a year. At one bus, each is what a customer of that bus sees."""

    saifi: Estimate
    saidi_h: Estimate
    caidi_h: Estimate  # empty if there was no sustained interruption
    maifi: Estimate
    asai: Estimate
    ens_mwh: Estimate
    maifi_e: Estimate = Estimate()  # a reclosing sequence counts once; empty in format 1


class SystemIndices(Indices):
    # In a case with a grid-forming unit.
    energy_served_by_islands_mwh: Estimate | None = Field(default=None, exclude_if=is_blank)

    def names(self) -> list[str]:
        """Of the indices that it has."""
        return [name for name in SystemIndices.model_fields if getattr(self, name) is not None]


class ComparedIndices(SystemIndices):
    variant: str
    controller: str
    change: SystemIndices  # this variant minus the scheme with self-healing, paired by year


Compared = TypeVar("Compared", bound=Indices)


class BusIndices(Indices):
    bus: str
    customers: int
    without_self_healing: Indices
    manual_only: Indices | None = None
    comparisons: tuple[Indices, ...] = Field(default=(), exclude_if=is_blank)


class ReliabilitySummary(SystemIndices):
    """The system's indices with self-healing, and all else beside them."""

    format: int = FORMAT
    case: str
    controller: str
    seed: int
    years: int | None  # None in the exact mode, whose intervals have no width
    samples: int  # the years that had faults, or the single faults
    faults: int
    failed: int  # samples that failed under any variant; they are in no index
    dark_at_end: int  # samples in which some load never came back
    customers: int
    without_self_healing: SystemIndices
    change: SystemIndices  # with minus without, paired by year
    # Every switch but the breakers and reclosers worked by hand. None in an older study.
    manual_only: SystemIndices | None = None
    change_from_manual: SystemIndices | None = None  # with minus that: automation's own gain
    buses: tuple[BusIndices, ...]  # those with load or customers
    warnings: tuple[str, ...]
    saved: tuple[SavedRun, ...] = ()
    wall_s: float | None = None
    comparisons: tuple[ComparedIndices, ...] = Field(default=(), exclude_if=is_blank)

    def bus_rows(self) -> list[dict[str, object]]:
        """The table of buses.csv."""
        return [
            {"bus": bus.bus, "customers": bus.customers}
            | {
                f"{prefix}{name}_{column}".removesuffix("_mean"): value
                for prefix, group in (
                    ("", bus),
                    ("without_", bus.without_self_healing),
                    ("manual_", bus.manual_only),
                    *numbered(bus.comparisons),
                )
                if group is not None
                for name in Indices.model_fields
                for column, value in getattr(group, name).columns().items()
            }
            for bus in self.buses
        ]


def numbered(comparisons: Sequence[Compared]) -> list[tuple[str, Compared]]:
    """Each with the prefix of its columns."""
    return [(f"variant_{number}_", each) for number, each in enumerate(comparisons, start=1)]


def figures_of(case: Case, summary: Summary) -> tuple[list[int], Figures]:
    """The places that a run has interrupted, and a row of COLUMNS for each.

    The buses go by their index. Last comes the system: the mean by customers, and all the energy.
    """
    index, customers = case.topology.bus_index, case.topology.derived(customers_by_bus)
    buses = [index[each.bus] for each in summary.buses]
    rows = [
        (
            b.sustained,
            b.sustained_s / 3600,
            b.momentary,
            b.energy_not_supplied_kwh / 1e3,
            b.momentary_events,
            0,
        )
        for b in summary.buses
    ]
    figures = np.array(rows, dtype=float).reshape(-1, len(COLUMNS))
    system = (customers[buses, None] * figures).sum(axis=0) / customers.sum()
    system[ENS] = figures[:, ENS].sum()
    system[COLUMNS.index(BY_ISLANDS)] = summary.energy_served_by_islands_kwh / 1e3
    return [*buses, len(customers)], np.vstack([figures, system])


def customers_by_bus(topology: Topology) -> NDArray[np.int64]:
    return np.array([bus.customers or 0 for bus in topology.case.buses])


class RunningSums:
    """Running sums for several places, so that no year need be kept. An idle year adds nothing."""

    def __init__(self, places: int, has_islands: bool = False) -> None:
        self._names = [
            name for name in SystemIndices.model_fields if has_islands or name != BY_ISLANDS
        ]
        self._sums = np.zeros((places, len(COLUMNS)))
        self._squares = np.zeros((places, len(COLUMNS)))
        self._products = np.zeros(places)  # of SAIFI and SAIDI

    def add(self, places: list[int], figures: Figures, weight: float) -> None:
        self._sums[places] += weight * figures
        self._squares[places] += figures**2
        self._products[places] += figures[:, SAIFI] * figures[:, SAIDI]

    def indices(self, place: int, years: int | None, least: float = 0) -> SystemIndices:
        """Over so many `years`, idle ones included; None for sums weighted by rate, and exact."""
        if years == 0:
            return SystemIndices(**dict.fromkeys(self._names, Estimate()))
        count, sums = years or 1, self._sums[place]
        columns = zip(COLUMNS, sums.tolist(), self._squares[place].tolist(), strict=True)
        means = {
            name: _estimate(total / count, squares - total**2 / count, years, least)
            for name, total, squares in columns
            if name in self._names
        }
        asai = _availability(means["saidi_h"], 1)
        return SystemIndices(**means, caidi_h=self._caidi(place, years), asai=asai)

    def changes(self, place: int, years: int | None) -> SystemIndices:
        """The indices of sums of differences. That of CAIDI, a ratio, is left empty."""
        found = self.indices(place, years, -np.inf)
        asai = _availability(found.saidi_h, 0)
        return found.model_copy(update={"caidi_h": Estimate(), "asai": asai})

    def _caidi(self, place: int, years: int | None) -> Estimate:
        """A ratio of two means, whose variance is that of SAIDI - CAIDI * SAIFI (delta method)."""
        sums, squares = self._sums[place].tolist(), self._squares[place].tolist()
        if sums[SAIFI] <= 0:
            return Estimate()
        caidi_h = sums[SAIDI] / sums[SAIFI]
        product = float(self._products[place])
        residuals = squares[SAIDI] - 2 * caidi_h * product + caidi_h**2 * squares[SAIFI]
        return _estimate(caidi_h, residuals / (sums[SAIFI] / (years or 1)) ** 2, years, 0)


def _estimate(mean: float, squares: float, years: int | None, least: float) -> Estimate:
    return (
        Estimate.exactly(mean) if years is None else Estimate.of_mean(mean, squares, years, least)
    )


def _availability(saidi_h: Estimate, at_best: float) -> Estimate:
    """ASAI = 1 - SAIDI / 8760 h. For a change in it, `at_best` is 0."""

    def share(hours: float | None) -> float | None:
        return None if hours is None else at_best - hours / HOURS_A_YEAR

    error = saidi_h.standard_error
    return Estimate(
        mean=share(saidi_h.mean),
        ci95=(share(saidi_h.ci95[1]), share(saidi_h.ci95[0])),
        standard_error=error and error / HOURS_A_YEAR,
    )
