"""Joins a simulation to its controller: in-process, or through a broker."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from selfheal.control.hosting.discovery import (
    ControllerChoice,
    ControllerFactory,
    is_external,
    is_manual,
    load_controller,
)
from selfheal.control.hosting.session import in_process_link
from selfheal.errors import InputError
from selfheal.events.log import to_line
from selfheal.events.types import Event
from selfheal.scada.address import Address, check_channel, parse_broker, topic_name
from selfheal.scada.link import Link
from selfheal.scenario import Scenario

log = logging.getLogger(__name__)

BROKER_WAIT_S = 3  # a broker that was started along with us needs a moment
_NO_BROKER_FOR_EVENTS = "`publish_events`: it needs a broker, not `broker='none'`"


@dataclass(frozen=True)
class Connection:
    link: Link
    publish_event: Callable[[str], None]  # takes one line of the event log
    address: Address | None = None  # at which others reach the broker


@contextmanager
def connect(
    controller: ControllerChoice = "builtin",
    broker: str = "embedded",
    *,
    channel: str = "default",
    timeout_s: float = 60,
    publish_events: bool = False,
    attended: bool = False,
) -> Iterator[Connection]:
    """A connection for one run after another. Leaving it ends every thread that it started."""
    factory, address = check_connection(
        controller, broker, channel, timeout_s, publish_events, attended=attended
    )
    with ExitStack() as stack:
        if address is not None:
            connection = _through_broker(stack, factory, address, channel, timeout_s)
            at = f"at {connection.address}, on"
            if is_external(controller):
                log.info("waiting for a controller %s %s", at, topic_name(channel, "observe"))
            if publish_events:
                log.info("publishing events %s %s", at, topic_name(channel, "events"))
            yield connection
        else:
            assert factory is not None
            yield Connection(
                stack.enter_context(in_process_link(factory, timeout_s)), _refuse_event
            )


@contextmanager
def published(
    connection: Connection, channel: str, scenario: Scenario
) -> Iterator[Callable[[Event], None]]:
    """Gives a function that publishes a run's events: line by line, and as a journal."""
    from selfheal.scada.journal import JournalWriter

    assert connection.address is not None
    journal = JournalWriter(connection.address, channel, scenario)

    def publish(event: Event) -> None:
        journal.events.append(event)
        connection.publish_event(to_line(event))

    with journal.publishing():
        yield publish


def serve(controller: ControllerChoice, broker: str, *, channel: str, wait_s: float) -> None:
    """Serves a Python controller to other processes' simulations, until it is interrupted."""
    from selfheal.control.hosting.service import Service

    problems: list[str] = []
    if is_external(controller):
        problems.append("controller: name the Python controller to serve, such as builtin")
    problems += problems_of_joining(broker, wait_s)
    with InputError.collected(problems):
        factory, address = check_connection(controller, broker, channel, math.inf)
    if problems or factory is None or address is None:
        raise InputError(*problems)
    service = Service(factory, address, channel)
    with service.client.connected(wait_s):
        log.info("serving %s at %s, on channel '%s'", factory.name, address, channel)
        service.serve()


def problems_of_joining(broker: str, wait_s: float) -> Iterator[str]:
    """For one who joins other processes' simulations at their broker."""
    if broker == "none" or broker.startswith("embedded"):
        yield "`broker`: give the address of a running broker, as in mqtt://HOST:PORT"
    if not wait_s >= 0:
        yield f"`wait_s`: it must be 0 or more, not {wait_s:g}"


def check_connection(
    controller: ControllerChoice,
    broker: str,
    channel: str,
    timeout_s: float,
    publish_events: bool = False,
    *,
    attended: bool = False,
) -> tuple[ControllerFactory | None, Address | None]:
    """Reads the options without connecting, and raises one InputError for all their problems.

    Only a run that is `attended` may have a person as its controller.
    """
    problems: list[str] = []
    factory = address = None
    with InputError.collected(problems):
        if not (is_external(controller) or (attended and is_manual(controller))):
            factory = load_controller(controller)
    with InputError.collected(problems):
        address = parse_broker(broker)
    with InputError.collected(problems):
        check_channel(channel)
    if not timeout_s > 0:
        problems.append(f"`controller_timeout_s`: it must be above 0, not {timeout_s:g}")
    if broker == "none" and is_external(controller):
        problems.append("`controller='external'`: it needs a broker, not `broker='none'`")
    if broker == "none" and publish_events:
        problems.append(_NO_BROKER_FOR_EVENTS)
    if problems:
        raise InputError(*problems)
    return factory, address


def _through_broker(
    stack: ExitStack,
    factory: ControllerFactory | None,
    address: Address,
    channel: str,
    timeout_s: float,
) -> Connection:
    from selfheal.control.hosting.service import ThreadedLink
    from selfheal.scada.remote import BrokerLink

    if address.scheme == "embedded":
        from selfheal.scada.embedded import embedded_broker

        address = stack.enter_context(embedded_broker(address))
    hosted = ThreadedLink(factory, address, channel, timeout_s) if factory else None
    simulation = hosted.simulation if hosted else BrokerLink(address, channel, timeout_s)
    stack.enter_context(simulation.client.connected(BROKER_WAIT_S))
    if hosted:
        stack.enter_context(hosted.client.connected(BROKER_WAIT_S))
        stack.enter_context(hosted.serving())
    return Connection(hosted or simulation, partial(simulation.client.publish, "events"), address)


def _refuse_event(line: str) -> None:
    raise InputError(_NO_BROKER_FOR_EVENTS)
