"""How often each type of fault strikes a three-phase case."""

import re
from collections.abc import Mapping
from functools import lru_cache
from math import inf
from typing import TypeAlias

from selfheal.errors import InputError
from selfheal.grid import Case
from selfheal.scenario.fault_types import (
    FAULT_TYPES,
    FaultedPhases,
    FaultType,
    possible_faults,
    read_type,
)

FaultShares: TypeAlias = dict[FaultType, float]
SharesChoice: TypeAlias = Mapping[str, float] | str | None

USUAL_SHARES: FaultShares = dict(zip(FAULT_TYPES, (0.70, 0.15, 0.10, 0.05), strict=True))


def read_shares(given: SharesChoice, case: Case) -> FaultShares | None:
    """From a mapping or "TYPE=SHARE,...", scaled to a sum of 1. None for a balanced case."""
    if not case.is_three_phase:
        if given is None:
            return None
        raise InputError(
            f"`fault_shares`: {case.name} is balanced, so all its faults are three-phase"
        )
    if given is None:
        return USUAL_SHARES
    shares = dict.fromkeys(FAULT_TYPES, 0.0)
    try:
        for kind, share in _pairs(given):
            if not re.fullmatch(r"[0-9.eE+-]+", str(share)) or not 0 <= float(share) < inf:
                raise ValueError(f"'{kind}' needs a share of 0 or more, as in line-to-ground=0.7")
            shares[read_type(kind)] += float(share)
    except ValueError as error:
        raise InputError(f"`fault_shares`: {error}") from None
    if not (total := sum(shares.values())):
        raise InputError("`fault_shares`: at least one share must be above 0")
    return {kind: round(share / total, 12) for kind, share in shares.items()}


def _pairs(given: Mapping[str, float] | str) -> list[tuple[str, float | str]]:
    if not isinstance(given, str):
        return list(given.items())
    items = (each.partition("=") for each in re.split("[,;]", given) if each.strip())
    return [(kind.strip(), share.strip()) for kind, _, share in items]


def chances(there: str, shares: FaultShares) -> list[tuple[FaultedPhases, float]]:
    """Each fault that the phases `there` allow, with its chance among them.

    A type's share is split equally over its phases. Where no type with a share is possible, as on
    a lateral of one phase, the fault is line-to-ground.
    """
    return _chances(there, tuple(shares.items()))


@lru_cache(64)
def _chances(
    there: str, shares: tuple[tuple[FaultType, float], ...]
) -> list[tuple[FaultedPhases, float]]:
    possible = [(kind, share) for kind, share in shares if share and possible_faults(there, kind)]
    total = sum(share for _, share in possible) or 1
    return [
        (each, share / total / len(own))
        for kind, share in possible or [("line-to-ground", 1)]
        for own in [possible_faults(there, kind)]
        for each in own
    ]
