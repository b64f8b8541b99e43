"""The MISOCP engine: the conic model of Pham et al. (2025) proposes plans for an AC check.

In a three-phase case a linearised model takes its place.
"""

from selfheal.restoration.engines.misocp.epsilon_constraint import improve, prepare

__all__ = ["improve", "prepare"]
