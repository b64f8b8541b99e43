"""The environment: it drives `Simulation.advance` and `submit` from one turn to the next."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from selfheal.control.belief import Belief
from selfheal.errors import InputError, did_you_mean
from selfheal.events.types import End, Event
from selfheal.grid import CaseSource
from selfheal.gym.encoding import Arrays, GridLayout, Mask, observation_space
from selfheal.gym.episodes import EpisodeSource, FaultsChoice
from selfheal.gym.rewards import CostMeter, Penalties
from selfheal.gym.turns import WAIT, PolicyTurns, checked_action
from selfheal.results import Summary, summarise
from selfheal.runner.folder import Run
from selfheal.scenario import Overrides, Scenario
from selfheal.sim.simulation import Simulation

MAX_STEPS = 2000


class _Episode:
    def __init__(self, scenario: Scenario, penalties: Penalties) -> None:
        self.simulation = Simulation(scenario)
        self.meter = CostMeter(scenario, self.simulation.events, penalties)
        self.steps, self.is_over = 0, False
        first = self.simulation.advance()
        assert first is not None
        self._belief = Belief(first)
        self.turns = PolicyTurns(self._belief)
        self.advance(None)

    def advance(self, action: int | None) -> None:
        """Answers the open observation, and all after it until the policy's turn or the end."""
        simulation = self.simulation
        while not simulation.ended:
            simulation.submit(self.turns.answer(action))
            action = None
            if observation := simulation.advance():
                self._belief.update(observation)
                if self.turns.update(observation):
                    return


class RestorationEnv(gymnasium.Env[Arrays, np.int64]):
    """A grid after faults, as SCADA reports it. Action 0 waits, and i + 1 works switch i.

    Args:
        case: As for `stress`. By default the scenario's, or else ieee33.
        faults: How many to draw: a count, or a range like (1, 3) or "1-3", the default. Or a
            scenario as `run` takes it, or a list of faults as in one.
        overrides: Scenario settings, as {"scada.loss": 0.1} or ["scada.loss=0.1"].
        window_s, temporary_share: As for `stress`.
        penalties: `Penalties`, or a mapping with some of its fields.
        max_steps: After so many, at most 2,000, the rest is simulated as waiting, and is charged.
        render_mode: Nothing is rendered.
    """

    def __init__(
        self,
        case: CaseSource | None = None,
        faults: FaultsChoice = None,
        overrides: Overrides = (),
        *,
        window_s: float = 0,
        temporary_share: float = 0,
        penalties: Penalties | Mapping[str, float] | None = None,
        max_steps: int = MAX_STEPS,
        render_mode: None = None,
    ) -> None:
        if not (hasattr(max_steps, "__index__") and 1 <= max_steps <= MAX_STEPS):
            raise InputError(
                f"`max_steps`: it must be a whole number from 1 to {MAX_STEPS}, not {max_steps!r}"
            )
        self.metadata = {"render_modes": []}  # its own, as vector environments write to it
        self.penalties = _read_penalties(penalties)
        self._max_steps = max_steps
        self._source = EpisodeSource(case, faults, overrides or (), window_s, temporary_share)
        topology = self._source.case.topology
        self.layout = GridLayout.of(topology)
        self.observation_space = observation_space(topology)  # type: ignore[assignment]
        self.action_space = gymnasium.spaces.Discrete(len(self.layout.switches) + 1)
        self._episode: _Episode | None = None
        self._mask: Mask

    @property
    def edges(self) -> NDArray[np.int64]:
        """(2, branches): the rows in `buses` that each branch joins."""
        return self.layout.edges

    @property
    def scenario(self) -> Scenario:
        """Of this episode, hidden failures included, for `selfheal.run` to simulate again."""
        return self._begun().simulation.scenario

    @property
    def events(self) -> tuple[Event, ...]:
        """The true log so far. It is not for the policy."""
        return tuple(self._begun().simulation.events)

    def summary(self) -> Summary:
        """Of the log so far, as `run` gives it."""
        return summarise(self.scenario.case, self.events)

    def return_of(self, run: Run) -> float:
        """What the rewards of any controller's run would add up to, to compare a policy with."""
        costs = CostMeter(run.scenario, run.events, self.penalties).take()
        return 0.0 - sum(costs.values())

    def action_masks(self) -> Mask:
        """Which actions make sense by the reports so far. Waiting always does."""
        self._begun()
        return self._mask.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Arrays, dict[str, Any]]:
        """Runs up to the first report. `options={"scenario": ...}` runs that, by its own seed."""
        super().reset(seed=seed)
        options = options or {}
        if unknown := [key for key in options if key != "scenario"]:
            raise InputError(f"`options`: the only key is 'scenario', not {unknown[0]!r}")
        if options.get("scenario") is None:
            scenario = self._source.draw(int(self.np_random.integers(2**48)))
        else:
            scenario = self._source.given(options["scenario"])
        self._episode = _Episode(scenario, self.penalties)
        return self._view(self._episode)

    def step(self, action: np.int64 | int) -> tuple[Arrays, float, bool, bool, dict[str, Any]]:
        episode = self._begun()
        if episode.is_over:
            raise ResetNeeded("the episode has ended; call `reset`")
        simulation = episode.simulation
        episode.advance(checked_action(action, len(self.layout.switches)))
        episode.steps += 1
        truncated = episode.steps >= self._max_steps and not simulation.ended
        while truncated and not simulation.ended:  # so that using up the steps saves nothing
            episode.advance(WAIT)
        last = simulation.events[-1]
        truncated |= type(last) is End and last.stopped is not None
        episode.is_over = simulation.ended
        costs = episode.meter.take()
        observation, info = self._view(episode)
        terminated = episode.is_over and not truncated
        return observation, 0.0 - sum(costs.values()), terminated, truncated, info | costs

    def _begun(self) -> _Episode:
        if self._episode is None:
            raise ResetNeeded("there is no episode yet; call `reset`")
        return self._episode

    def _view(self, episode: _Episode) -> tuple[Arrays, dict[str, Any]]:
        observation, self._mask = episode.turns.view()
        mask = self._mask.astype(np.int8)  # as `Discrete.sample` takes it
        return observation, {"t_s": episode.simulation.now_s, "action_mask": mask}


def _read_penalties(given: Penalties | Mapping[str, float] | None) -> Penalties:
    if given is None or isinstance(given, Penalties):
        return given or Penalties()
    names = list(vars(Penalties()))
    if not isinstance(given, Mapping):
        raise InputError(f"`penalties`: it must be a mapping with {', '.join(names)} as keys")
    if unknown := [str(name) for name in given if name not in names]:
        hint = did_you_mean(unknown[0], names)
        raise InputError(f"`penalties`: '{unknown[0]}' is not one of {', '.join(names)}{hint}")
    return Penalties(**given)
