"""The limits and the store of an imported generator, as columns that no check will refuse."""

from dataclasses import dataclass, field
from math import nan
from typing import Any

from selfheal.grid.validation import exceeds

UNLIMITED_KW = 1e9  # converters write such figures for "no limit"


def number(cell: Any) -> float:
    """NaN for what is none: no power flow needs these cells, so none is a reason to refuse."""
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return nan


def tidy(value: Any) -> float:
    """Without the digits that a change of units or an inversion has left."""
    return float(f"{float(value):.11g}") + 0.0


@dataclass
class UnitColumns:
    """`notes` say what could not be kept."""

    kind: str = ""  # the network's own class or type
    name: str | None = None
    p_max_kw: float = nan
    s_kva: float = nan
    others: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def limits(self) -> dict[str, float]:
        stated = {"p_max_kw": self.p_max_kw, "s_kva": self.s_kva}
        return {column: tidy(v) for column, v in stated.items() if 0 < v < UNLIMITED_KW}

    @property
    def has_store(self) -> bool:
        return "energy_kwh" in self.others

    def set_store(self, full_kwh: float, reserve_kwh: float, held_kwh: float) -> None:
        """The reserve is never drawn on, so it is no part of the capacity or of the charge."""
        reserve_kwh = reserve_kwh if reserve_kwh > 0 else 0
        if not 0 < (usable_kwh := full_kwh - reserve_kwh) < UNLIMITED_KW:
            self.notes.append("it states no usable energy, and so is a plain generator")
            return
        self.others["energy_kwh"] = tidy(usable_kwh)
        if (soc := (held_kwh - reserve_kwh) / usable_kwh) < 1:
            self.others["soc"] = tidy(max(soc, 0))

    def beside(self, p_kw: float) -> dict[str, Any]:
        """The columns of a unit with this output, less any limit that it contradicts."""
        limits = {c: limit for c, limit in self.limits.items() if not exceeds(p_kw, limit)}
        forms_grid = self.others.get("grid_forming")
        if limits != self.limits and (self.has_store or forms_grid):
            self.notes.append("a rating below its present power is left out")
        if forms_grid and not limits:
            if not p_kw:
                self.notes.append("it has no rating, and so is not taken as grid-forming")
                return self.others | {"name": self.name, "grid_forming": False}
            limits = {"p_max_kw": abs(p_kw)}
        return self.others | limits | {"name": self.name}
