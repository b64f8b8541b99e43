"""Event-driven co-simulation of a self-healing distribution grid.

The names in `__all__` are the public interface. They load on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from selfheal.api.campaign_results import CampaignResult, ReliabilityResult, load_campaign
    from selfheal.api.campaigns import reliability, stress
    from selfheal.api.check import CheckResult, check
    from selfheal.api.contingency import ContingencyResult, contingency
    from selfheal.api.live import watch
    from selfheal.api.place import PlaceResult, place
    from selfheal.api.plan import PlanResult, plan
    from selfheal.api.protection import ProtectionResult, protection
    from selfheal.api.report import write_report
    from selfheal.api.run import load_run, replay, run
    from selfheal.api.run_result import RunResult
    from selfheal.api.score import ScoreResult, load_score, score
    from selfheal.api.studies import load_study
    from selfheal.control.base import Controller
    from selfheal.control.belief import Belief
    from selfheal.control.commands import CommandTracker
    from selfheal.control.flisr.controller import Builtin
    from selfheal.errors import InputError, SelfhealError
    from selfheal.grid import NONE, Case, Element, State, Supply, Topology, convert, load_case
    from selfheal.scada.messages import Answer, Command, Observation, Report

_HOMES = {
    "api.campaign_results": ("CampaignResult", "ReliabilityResult", "load_campaign"),
    "api.check": ("CheckResult", "check"),
    "api.contingency": ("ContingencyResult", "contingency"),
    "api.live": ("watch",),
    "api.place": ("PlaceResult", "place"),
    "api.plan": ("PlanResult", "plan"),
    "api.protection": ("ProtectionResult", "protection"),
    "api.campaigns": ("reliability", "stress"),
    "api.report": ("write_report",),
    "api.run": ("load_run", "replay", "run"),
    "api.run_result": ("RunResult",),
    "api.score": ("ScoreResult", "load_score", "score"),
    "api.studies": ("load_study",),
    "control.base": ("Controller",),
    "control.belief": ("Belief",),
    "control.commands": ("CommandTracker",),
    "control.flisr.controller": ("Builtin",),
    "errors": ("InputError", "SelfhealError"),
    "grid": ("NONE", "Case", "Element", "State", "Supply", "Topology", "convert", "load_case"),
    "scada.messages": ("Answer", "Command", "Observation", "Report"),
}

__all__ = [
    "NONE",
    "Answer",
    "Belief",
    "Builtin",
    "CampaignResult",
    "Case",
    "CheckResult",
    "Command",
    "CommandTracker",
    "ContingencyResult",
    "Controller",
    "Element",
    "InputError",
    "Observation",
    "PlaceResult",
    "PlanResult",
    "ProtectionResult",
    "ReliabilityResult",
    "Report",
    "RunResult",
    "ScoreResult",
    "SelfhealError",
    "State",
    "Supply",
    "Topology",
    "check",
    "contingency",
    "convert",
    "load_campaign",
    "load_case",
    "load_run",
    "load_score",
    "load_study",
    "place",
    "plan",
    "protection",
    "reliability",
    "replay",
    "run",
    "score",
    "stress",
    "watch",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"selfheal.{home}"), name)
    raise AttributeError(f"module 'selfheal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
