"""The number of the saved format, and the upgrades that let every earlier one open.

To change a saved document, or a rule of the simulation, raise `FORMAT` and add its `Upgrade`. A
changed rule must be a setting, since a saved run has to replay under the rule that it ran with.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from selfheal.errors import InputError

Document: TypeAlias = dict[str, Any]
DocumentKind: TypeAlias = Literal[
    "run", "variants", "design", "stress", "reliability", "score", "study"
]


@dataclass(frozen=True)
class Upgrade:
    """The step from one format to the next."""

    # By dotted key: the value that gives the earlier behaviour, where a file does not state one.
    settings: Mapping[str, object] = field(default_factory=dict)
    # The rewrite of each kind of JSON document that has changed in more than optional fields.
    documents: Mapping[DocumentKind, Callable[[Document], Document]] = field(default_factory=dict)


FORMAT = 2
UPGRADES: dict[int, Upgrade] = {  # by the format that each starts from
    1: Upgrade(
        settings={
            "switching.journey": "first-fault",
            "crews.policy": "load",
            "crews.mend_s": None,
            "grid.case_limits": (),
            "grid.incremental_above": 0,
            "protection.flat_above": 0,
            "protection.interrupting_s": 0,
            "protection.fuse_min_s": 0,
            "protection.load_trips": False,
            "controller.live_transfer": "open",
        }
    ),
}


def require_known(number: int, place: object) -> None:
    if number > FORMAT:
        raise InputError(
            f"{place}: format {number} needs a newer selfheal; this one reads {FORMAT}"
        )


def earlier_rules(number: int) -> dict[str, object]:
    """The settings under which today's simulation behaves as it did in an earlier format."""
    # Of a rule that changed twice, the earlier step has the value that held then.
    return {k: v for step in reversed([*_steps(number)]) for k, v in step.settings.items()}


def upgraded(kind: DocumentKind, document: Document, place: object) -> Document:
    """A saved JSON document in today's form. Its `format` still tells what wrote it."""
    number = document.get("format", 1)
    if not isinstance(number, int) or number < 1:
        raise InputError(f"{place}: format: {number!r} is not the number of a format")
    require_known(number, place)
    for step in _steps(number):
        document = step.documents.get(kind, dict)(document)
    for variant in document.get("variants", ()) if kind == "design" else ():
        for key, value in earlier_rules(number).items():
            *sections, name = ["settings", *key.split(".")]
            holder = variant
            for section in sections:
                holder = holder.setdefault(section, {})
            holder.setdefault(name, value)
    return document


def _steps(number: int) -> Iterator[Upgrade]:
    return (UPGRADES[start] for start in sorted(UPGRADES) if start >= number)
