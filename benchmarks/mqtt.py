"""A lock-step exchange against a bare QoS 1 round trip on the same broker.

The bare trip is between two processes whose paho clients pass the bytes of an exchange, with no
look at them. The exchange adds JSON both ways, validation, the register and the belief.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from queue import SimpleQueue

from selfheal import Answer, Controller, Observation
from selfheal.runner.connection import connect
from selfheal.scada.link import Link
from selfheal.scada.messages import FaultReport, SwitchReport
from selfheal.scada.wire import to_json
from tests.scada.rig import MOSQUITTO, Mosquitto, Process, bare_client, free_port
from tests.scada.stand_ins import observations
from tests.support import SELFHEAL

ROUNDS = 21
CALLS = 100
TARGET = 2

ANSWER = Answer.model_validate({"commands": [{"op": "open", "switch": "2-19"}], "compute_s": 0.5})


class Prompt(Controller):
    def act(self, observation: Observation) -> Answer:
        return ANSWER


def news(run: str, seq: int) -> Observation:
    """The worked example of docs/protocol.md: a trip and its fault."""
    trip = SwitchReport(t_s=seq, switch="1-2", closed=False, cause="protection", lockout=True)
    reports = (trip, FaultReport(t_s=seq, branch="2-19"))
    return Observation(run=run, seq=seq, t_s=seq + 2, reports=reports)


def new_run(link: Link) -> Callable[[], object]:
    """Starts a run, and gives a function that makes one more exchange of it."""
    first = next(observations(1))
    later = iter([news(first.run, seq + 1) for seq in range(CALLS)])
    link.send(first)
    link.receive()

    def exchange() -> object:
        link.send(next(later))
        return link.receive()

    return exchange


def echo(port: int) -> None:
    answer = to_json(ANSWER)
    with bare_client(port, "bare/there", lambda client, _: client.publish("bare/back", answer, 1)):
        print("ready", file=sys.stderr, flush=True)
        time.sleep(3600)


@contextmanager
def bare_round_trip(port: int) -> Iterator[Callable[[], object]]:
    payload = to_json(news("b1946ac9", 1))
    back: SimpleQueue[object] = SimpleQueue()
    with (
        Process(sys.executable, "-m", "benchmarks.mqtt", port) as peer,
        bare_client(port, "bare/back", lambda _, message: back.put(message)) as client,
    ):
        peer.wait_for("ready")
        yield lambda: (client.publish("bare/there", payload, 1), back.get())


def per_call_s(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    for _ in range(CALLS):
        work()
    return (time.perf_counter() - started) / CALLS


def compare(name: str, broker: str, port: int) -> None:
    url = f"mqtt://127.0.0.1:{port}"
    with (
        connect("external", broker) as external,
        connect(Prompt, url, channel="hosted") as hosted,
        Process(*SELFHEAL, "agent", __file__, "--broker", url),
        bare_round_trip(port) as bare,
    ):
        for label, link in (("`selfheal agent`", external.link), ("a thread", hosted.link)):
            # In turns, so that a change in the machine's load falls on both.
            pairs = [(per_call_s(bare), per_call_s(new_run(link))) for _ in range(ROUNDS)]
            bare_s, ours_s = map(statistics.median, zip(*pairs, strict=True))
            ratio = statistics.median(ours / theirs for theirs, ours in pairs)
            row(name, label, f"{bare_s * 1e3:.2f}", f"{ours_s * 1e3:.2f}", f"{ratio:.2f}", TARGET)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def main() -> None:
    row("broker", "controller in", "bare round trip, ms", "exchange, ms", "ratio", "at most")
    row(*["---"] * 6)
    if MOSQUITTO:
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
            compare("Mosquitto", broker.url, broker.port)
    port = free_port()
    compare("embedded", f"embedded:{port}", port)
    with connect(Prompt, "none") as connection:
        start = partial(new_run, connection.link)
        direct_s = statistics.median(per_call_s(start()) for _ in range(ROUNDS))
    row("none", "the same thread", "", f"{direct_s * 1e3:.3f}", "", "")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        echo(int(sys.argv[1]))
    else:
        main()
