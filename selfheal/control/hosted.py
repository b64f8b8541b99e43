"""A Python controller in a thread of the simulation's process, reached through a broker."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from selfheal.control.loading import Recipe
from selfheal.control.service import Service
from selfheal.restoration.stop import stoppable
from selfheal.scada.address import Address
from selfheal.scada.messages import Answer, Observation
from selfheal.scada.remote import BrokerLink, Local
from selfheal.scada.wire import Sender

STOP_S = 1.0  # for each way of asking the controller's thread to end


class HostedLink(Service):
    """Both ends of a channel. It serves its own runs only, whoever else is on the channel."""

    def __init__(self, recipe: Recipe, address: Address, channel: str, timeout_s: float) -> None:
        super().__init__(recipe, address, channel)
        local = Local(Sender(recipe.name, self.instance), self.solving_at)
        self.simulation = BrokerLink(address, channel, timeout_s, local)
        self._timeout_s = min(timeout_s, threading.TIMEOUT_MAX)
        self._own_run: str | None = None

    def send(self, observation: Observation) -> None:
        if observation.seq == 0:
            self._own_run = observation.run
        self.simulation.send(observation)
        if observation.done:
            # Nothing acknowledges the last observation, and the controller must not miss it.
            seen = threading.Event()
            self._inbox.put(partial(self._on_observation, observation))
            self._inbox.put(seen.set)
            seen.wait(self._timeout_s)
            self._own_run = None

    def receive(self, timeout_s: float | None = None) -> Answer | None:
        return self.simulation.receive(timeout_s)

    @contextmanager
    def serving(self) -> Iterator[None]:
        request = threading.Event()

        def serve() -> None:
            with stoppable(request):
                self.serve()

        thread = threading.Thread(target=serve, name="selfheal-controller", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._own_run = None
            request.set()
            self.stop()
            thread.join(STOP_S)
            if thread.is_alive():
                _interrupt(thread)
                thread.join(STOP_S)

    def _on_observation(self, observation: Observation) -> None:
        if observation.run == self._own_run:
            super()._on_observation(observation)

    def _give_up(self, name: str, error: Exception) -> None:
        self._runs[name].failure = str(error)
        self.simulation.fail(name, error)

    def _note(self, text: str) -> None:
        """The simulation tells the user about its runs."""


def _interrupt(thread: threading.Thread) -> None:
    """Raises SystemExit in a thread, as Ctrl-C cannot reach a user's loop there."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
