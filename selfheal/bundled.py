"""Finds the cases, scenarios and agents that ship with the package."""

from pathlib import Path
from typing import Literal

Kind = Literal["cases", "scenarios", "agents"]

_PATTERNS: dict[Kind, str] = {"cases": "*/", "scenarios": "*.yaml", "agents": "*.py"}


def folder(kind: Kind) -> Path:
    package = Path(__file__).parent
    in_wheel = package / "_bundled" / kind
    return in_wheel if in_wheel.is_dir() else package.parent / kind


def catalogue(kind: Kind) -> dict[str, Path]:
    """Every bundled item of one kind, by name."""
    return {path.stem: path for path in sorted(folder(kind).glob(_PATTERNS[kind]))}


def checks() -> dict[str, Path]:
    """The acceptance checks' scenarios, which run by name but are not listed with the rest."""
    return {path.stem: path for path in sorted((folder("scenarios") / "checks").glob("*.yaml"))}
