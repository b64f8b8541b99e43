"""Restoration as a Gymnasium environment, which importing this registers. See docs/gym.md."""

try:
    import gymnasium
except ModuleNotFoundError as error:
    if error.name != "gymnasium":
        raise
    raise ModuleNotFoundError(
        "selfheal.gym needs Gymnasium: pip install 'selfheal[rl]'", name=error.name
    ) from None

from selfheal.gym.controller import PolicyController
from selfheal.gym.encoding import FEATURES, GridLayout
from selfheal.gym.environment import RestorationEnv
from selfheal.gym.rewards import Penalties

__all__ = ["FEATURES", "GridLayout", "Penalties", "PolicyController", "RestorationEnv"]

# With no wrapper, which would hide `action_masks`. The environment keeps its own order and limit.
gymnasium.register(
    "selfheal/Restoration-v0",
    "selfheal.gym:RestorationEnv",
    order_enforce=False,
    disable_env_checker=True,
)
