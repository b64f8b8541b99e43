"""The settings and fault sequences."""

from selfheal.scenario.model import Fault, Scenario
from selfheal.scenario.settings import Settings

__all__ = ["Fault", "Scenario", "Settings"]
