"""The world: plant, protection, generators, delays and crews."""

from selfheal.sim.centre import Exchange
from selfheal.sim.pace import LockStep, RealTime
from selfheal.sim.simulation import Simulation

__all__ = ["Exchange", "LockStep", "RealTime", "Simulation"]
