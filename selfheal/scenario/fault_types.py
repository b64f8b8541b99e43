"""The kinds of short circuit, and the phases that each can take at a place."""

import re
from itertools import combinations
from typing import Literal, NamedTuple, TypeAlias, get_args

from selfheal.errors import did_you_mean
from selfheal.grid import Element, Topology
from selfheal.grid.phases import ALL_PHASES, LETTERS, Phases, letters_of, mask_of_letters
from selfheal.grid.readers.sheets import label_key

FaultType: TypeAlias = Literal[
    "line-to-ground", "line-to-line", "double-line-to-ground", "three-phase"
]
FAULT_TYPES: tuple[FaultType, ...] = get_args(FaultType)
PHASE_COUNTS = dict(zip(FAULT_TYPES, (1, 2, 2, 3), strict=True))
_SHORT = (
    "lg slg 1ph 1lg singlelinetoground singlephase phasetoground lineground",
    "ll 2ph phasetophase lineline",
    "llg dlg 2lg linetolinetoground",
    "3ph 3p lll lllg 3lg 3phase",
)
_SPELLINGS = {
    label_key(word): kind
    for kind, short in zip(FAULT_TYPES, _SHORT, strict=True)
    for word in (kind, *short.split())
}


class FaultedPhases(NamedTuple):
    type: FaultType
    phases: str  # as in "ab"

    @property
    def mask(self) -> int:
        return mask_of_letters(self.phases)

    @property
    def to_ground(self) -> bool:
        return self.type != "line-to-line"

    def joined(self, other: "FaultedPhases") -> "FaultedPhases":
        """Both at one place."""
        phases = letters_of(self.mask | other.mask)
        two: FaultType = "double-line-to-ground" if self.to_ground or other.to_ground else self.type
        kinds: tuple[FaultType, ...] = ("line-to-ground", two, "three-phase")
        return FaultedPhases(kinds[len(phases) - 1], phases)


def read_type(text: object) -> FaultType:
    """In full, or as an engineer shortens it: SLG, LL, LLG, 3ph."""
    if (kind := _SPELLINGS.get(label_key(text))) is None:
        hint = did_you_mean(str(text).lower()[:60], FAULT_TYPES)
        raise ValueError(f"'{str(text)[:60]}' is not one of {', '.join(FAULT_TYPES)}{hint}")
    return kind


def read_phases(given: object) -> str:
    """Letters, or OpenDSS's node numbers, as text or as a list: "CA", "1.3" and [a, c] are "ac"."""
    items = given if isinstance(given, list | tuple) else [given]
    text = "".join(f"{each:g}" if isinstance(each, float) else str(each) for each in items)
    letters = re.sub(r"[\s,.;/+-]", "", text.lower()).translate(str.maketrans("123", LETTERS))
    if not letters or len(set(letters)) < len(letters) or not set(letters) <= set(LETTERS):
        raise ValueError(f"'{text[:60]}' is not some of the phases a, b and c")
    return "".join(sorted(letters))


def phases_at(topology: Topology, place: Element) -> str:
    is_three_phase = topology.case.is_three_phase
    return letters_of(topology.derived(Phases).of_element(place) if is_three_phase else ALL_PHASES)


def possible_faults(there: str, kind: FaultType) -> list[FaultedPhases]:
    return [FaultedPhases(kind, "".join(each)) for each in combinations(there, PHASE_COUNTS[kind])]


def faulted_phases(
    topology: Topology, place: Element, kind: str | None, phases: str | None
) -> FaultedPhases:
    """With the blanks filled in. Raises ValueError if the place lacks what it takes.

    With neither given, all its phases go to ground. Two phases with no type are line-to-line.
    """
    there = phases_at(topology, place)
    if kind is None:
        two: FaultType = "line-to-line" if phases else "double-line-to-ground"
        kind = ("line-to-ground", two, "three-phase")[len(phases or there) - 1]
    options = possible_faults(there, read_type(kind))
    if found := [each for each in options if phases in (None, each.phases)]:
        return found[0]
    has = f"{place.kind} '{place.name}' has only phase{'s' * (len(there) > 1)} {there}"
    raise ValueError(f"{has}, so it cannot have a {kind} fault" + f" on {phases}" * bool(phases))
