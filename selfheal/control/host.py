"""Runs a Python controller for one run, the same way in-process and behind a broker."""

import logging
import time
from typing import NoReturn

from selfheal.control.belief import Belief
from selfheal.control.blame import blame
from selfheal.control.loading import Recipe
from selfheal.errors import SelfhealError
from selfheal.scada.messages import Answer, Observation

log = logging.getLogger(__name__)

_EMPTY = Answer()


class Host:
    def __init__(self, recipe: Recipe, first: Observation) -> None:
        self._recipe = recipe
        self._belief = Belief(first)
        try:
            self._controller = recipe.make()
        except (Exception, SystemExit) as error:
            self._fail(error, first)
        self._controller.belief = self._belief

    def answer(self, observation: Observation, instance: str | None = None) -> Answer:
        self._believe(observation)
        started = time.perf_counter()
        try:
            answer: object = self._controller.act(observation)
        except (Exception, SystemExit) as error:
            self._fail(error, observation)
        measured_s = time.perf_counter() - started
        if answer is None:
            answer = _EMPTY
        if not isinstance(answer, Answer):
            raise SelfhealError(
                f"{self._failed_at(observation)}: `act` returned a {type(answer).__name__}; "
                "it must return an Answer or None"
            )
        return answer.model_copy(
            update={
                "run": observation.run,
                "seq": observation.seq,
                "controller": self._recipe.name,
                "instance": instance,
                "compute_s": self._charge_s(answer, measured_s),
            }
        )

    def finish(self, observation: Observation) -> None:
        """Shows the controller the summary. The run is complete, so nothing can spoil it now."""
        try:
            self.answer(observation)
        except SelfhealError as error:
            log.warning("%s", error)

    def catch_up(self, observation: Observation, answer: Answer) -> None:
        self._believe(observation)
        try:
            self._controller._catch_up(observation, answer)
        except (Exception, SystemExit) as error:
            self._fail(error, observation)

    def _believe(self, observation: Observation) -> None:
        if observation.seq > 0:
            self._belief.update(observation)

    def _charge_s(self, answer: Answer, measured_s: float) -> float:
        if answer.compute_s is not None:
            return float(answer.compute_s)
        if answer.plan is None:
            return 0.0
        stated = self._belief.settings.controller.compute_s
        return measured_s if stated == "measured" else float(stated)

    def _failed_at(self, observation: Observation) -> str:
        return (
            f"controller '{self._recipe.name}' failed on observation {observation.seq} "
            f"(t = {observation.t_s:g} s)"
        )

    def _fail(self, error: BaseException, observation: Observation) -> NoReturn:
        if self._recipe.is_builtin and isinstance(error, SelfhealError):
            raise error  # a missing solver, say, which explains itself
        code = getattr(self._recipe.kind.act, "__code__", None)
        place = blame(error, code.co_filename if code else None)
        raise SelfhealError(f"{self._failed_at(observation)}: {place}") from error
