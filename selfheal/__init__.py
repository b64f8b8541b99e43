"""Event-driven co-simulation of a self-healing distribution grid.

The names in `__all__` are the public interface. They load on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from selfheal.campaign import (
        CampaignResult,
        ReliabilityResult,
        load_campaign,
        reliability,
        stress,
    )
    from selfheal.control.base import Controller
    from selfheal.errors import InputError, SelfhealError
    from selfheal.grid import Case, convert, load_case
    from selfheal.powerflow.check import CheckResult, check
    from selfheal.report import write_report
    from selfheal.restoration.front import PlanResult
    from selfheal.restoration.planner import plan
    from selfheal.runner import RunResult, load_run, replay, run
    from selfheal.scada.messages import Answer, Command, Observation

_HOMES = {
    "Answer": "scada.messages",
    "CampaignResult": "campaign",
    "Case": "grid",
    "CheckResult": "powerflow.check",
    "Command": "scada.messages",
    "Controller": "control.base",
    "InputError": "errors",
    "Observation": "scada.messages",
    "PlanResult": "restoration.front",
    "ReliabilityResult": "campaign",
    "RunResult": "runner",
    "SelfhealError": "errors",
    "check": "powerflow.check",
    "convert": "grid",
    "load_case": "grid",
    "load_campaign": "campaign",
    "load_run": "runner",
    "plan": "restoration.planner",
    "reliability": "campaign",
    "replay": "runner",
    "run": "runner",
    "stress": "campaign",
    "write_report": "report",
}

__all__ = [
    "Answer",
    "CampaignResult",
    "Case",
    "CheckResult",
    "Command",
    "Controller",
    "InputError",
    "Observation",
    "PlanResult",
    "ReliabilityResult",
    "RunResult",
    "SelfhealError",
    "check",
    "convert",
    "load_campaign",
    "load_case",
    "load_run",
    "plan",
    "reliability",
    "replay",
    "run",
    "stress",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'selfheal' has no attribute {name!r}")
    return getattr(import_module(f"selfheal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
