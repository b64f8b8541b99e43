"""A watcher gets a whole run through a real broker, whenever it joins."""

import json
import time
from contextlib import contextmanager

import pytest

import selfheal
from selfheal.scada import journal
from selfheal.scada.address import parse_broker
from selfheal.scada.journal import JournalReader, JournalWriter
from tests.live.rig import FAULT, log_of
from tests.report.runs import QUICK, simulate
from tests.scada.rig import PATIENCE_S, Mosquitto, bare_client, overheard

pytestmark = pytest.mark.slow

TOPIC = "selfheal/v1/default/journal"


@pytest.fixture(scope="module")
def run():
    return simulate(FAULT)


@contextmanager
def reading(broker):
    reader = JournalReader(parse_broker(broker.url), "default")
    with reader.client.connected(5):
        yield reader


@contextmanager
def writing(broker, run, count=None):
    writer = JournalWriter(parse_broker(broker.url), "default", run.scenario)
    writer.events += run.events[:count]
    with writer.publishing():
        yield writer


def listen_until(reader, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (reader.current and condition(reader.current)):
        assert time.monotonic() < deadline
        reader.listen(0.05)


def test_a_watcher_follows_one_run_after_another(mosquitto):
    with reading(mosquitto) as reader:
        for name in (FAULT, "town22-ground-faults", "rbts2-year-log"):
            run = selfheal.run(name, overrides=QUICK, broker=mosquitto.url, publish_events=True)
            listen_until(reader, lambda seen, n=name: seen.has_ended and seen.scenario.name == n)
            seen = reader.current.scenario
            assert log_of(reader.current) == log_of(run)
            assert (seen.case, seen.epoch) == (run.scenario.case, run.scenario.epoch)
            assert seen.faults == ()


def test_a_late_watcher_catches_up_page_by_page_and_in_parts(run, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "PAGE_BYTES", 1000)
    settings = "allow_anonymous true\nmax_packet_size 4000"
    with Mosquitto(tmp_path, settings) as broker, overheard(broker.port, TOPIC) as heard:
        with writing(broker, run, -5) as writer:
            while json.loads(heard.get(timeout=PATIENCE_S).payload)["events"]:
                pass
            with reading(broker) as reader:
                listen_until(reader, lambda seen: len(seen.events) == len(writer.events))
                writer.events += run.events[-5:]
                listen_until(reader, lambda seen: seen.has_ended)
        assert log_of(reader.current) == log_of(run)


def test_junk_and_a_second_run_do_not_get_into_a_run(mosquitto, run, monkeypatch):
    monkeypatch.setattr(journal, "SILENT_S", PATIENCE_S)
    start = json.loads(log_of(run)[0])
    grid = {"name": "x", "buses": [], "branches": [{"from_bus": "a", "to_bus": "b"}]}
    heading = {"scenario": "x", "grid": grid, "settings": {}}
    junk = [b"", b"\xff", b"[]", b"{}", b'{"run":"x","first":-1}']
    junk += [
        json.dumps({"run": f"x{i}", "first": i, "total": 9, "events": [start]}) for i in range(9)
    ]
    junk += [
        json.dumps({"run": "y", "first": 0, "total": 1, "events": [start], "heading": heading})
    ]
    other = simulate("rural9-fuse-saving")
    with (
        reading(mosquitto) as reader,
        writing(mosquitto, run, 10) as writer,
        bare_client(mosquitto.port, "unused", print) as stranger,
    ):
        listen_until(reader, lambda seen: len(seen.events) == 10)
        for topic in ("journal", "journal/parts", "watch", "events"):
            for payload in junk:
                stranger.publish(f"selfheal/v1/default/{topic}", payload, qos=1).wait_for_publish()
        with writing(mosquitto, other):
            pass
        writer.events += run.events[10:]
        listen_until(reader, lambda seen: seen.has_ended)
    assert log_of(reader.current) == log_of(run)


def test_a_watcher_outlasts_the_broker_and_a_run_that_is_killed(mosquitto, run, monkeypatch):
    with reading(mosquitto) as reader:
        with writing(mosquitto, run, 10) as writer:
            listen_until(reader, lambda seen: len(seen.events) == 10)
            mosquitto.kill()
            writer.events += run.events[10:20]
            mosquitto.start()
            listen_until(reader, lambda seen: len(seen.events) == 20)
        monkeypatch.setattr(journal, "SILENT_S", 0.1)
        listen_until(reader, lambda seen: seen.is_silent)
        with writing(mosquitto, run):
            listen_until(reader, lambda seen: seen.has_ended)
