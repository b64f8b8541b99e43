"""A three-phase case reduced to the few hundred buses on which switching has any bearing.

The search estimates states on it, and the linearised model is built on it. Neither is a bound.
"""

from selfheal.restoration.engines.reduced.network import Loading, ReducedNetwork

__all__ = ["Loading", "ReducedNetwork"]
