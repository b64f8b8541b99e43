"""Messages that are too large for the broker, on a real Mosquitto with a limit."""

import base64
import gzip
import json
import re
import shutil
import subprocess
from contextlib import ExitStack
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from selfheal import Answer, InputError, SelfhealError
from selfheal.runner.connection import connect
from selfheal.scada.parts import MAX_PACKET, Joiner, SizeLimit, split
from selfheal.scada.wire import Malformed, to_json
from tests.agents.runs import agent, log_of, run
from tests.scada.rig import Mosquitto, bare_client, free_port, overheard, scripted, wait_until
from tests.scada.stand_ins import FOUR_TALLIES, Tally, observations, play, served, tallies
from tests.support import ROOT, require

pytestmark = pytest.mark.usefixtures("quick")

FIRST_BYTES = len(to_json(next(observations(1))))  # about 28,000
TOPICS = "selfheal/v1/default"


def limited(folder, setting="max_packet_size 1500"):
    return Mosquitto(folder, f"allow_anonymous true\nset_tcp_nodelay true\n{setting}")


def noise(size, seed=0):
    """Text that gzip cannot make much shorter."""
    return Random(seed).randbytes(size // 2).hex()


def part(data, index=0, count=1):
    fields = {"id": "a", "index": index, "count": count, "data": base64.b64encode(data).decode()}
    return json.dumps(fields).encode()


@given(st.integers(0, 6000), st.integers(512, 3000), st.randoms(use_true_random=False))
def test_parts_fit_and_join_in_any_order_with_duplicates_and_strangers(size, part_bytes, rng):
    messages = [noise(size, seed).encode() + b"%d" % seed for seed in range(3)]
    parts = [each for message in messages for each in split(message, part_bytes)]
    assert max(map(len, parts)) <= part_bytes
    parts += rng.sample(parts, len(parts) // 2) + split(messages[0], part_bytes + 4)
    rng.shuffle(parts)
    assert set(map(Joiner().add, parts)) - {None} == set(messages)


def test_a_repeat_fills_the_gaps():
    message, joiner = noise(5000).encode(), Joiner()
    assert not any(map(joiner.add, split(message, 512)[::2]))
    assert list(map(joiner.add, split(message, 512)[1::2]))[-1] == message


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"{}", "id: Field required"),
        (part(b"", 1, 1), "not below its count"),
        (part(b"plain text"), "not gzip"),
        (part(gzip.compress(b"{}", mtime=0)[:-3]), "cut short"),
        (part(gzip.compress(bytes(2000), mtime=0)), "over 1,000 bytes"),
    ],
)
def test_a_wrong_part_is_named(payload, cause, monkeypatch):
    monkeypatch.setattr("selfheal.scada.parts.MAX_JOINED_BYTES", 1000)
    with pytest.raises(Malformed, match=cause):
        Joiner().add(payload)


def test_the_manuals_joiner_works():
    require(shutil.which("node"), "node")
    code = re.search(r"```js\n(.*?)```", (ROOT / "docs/protocol.md").read_text(), re.S)[1]
    message = {"name": "Süd", "plan": noise(3000)}
    parts = b",".join(reversed(split(json.dumps(message, ensure_ascii=False).encode(), 512)))
    program = f"{code}console.log(JSON.stringify([{parts.decode()}].map(join).pop()))"
    done = subprocess.run(["node", "-e", program], capture_output=True, check=True)
    assert json.loads(done.stdout) == message


@given(st.integers(512, 10**7), st.lists(st.integers(0, 10**7), max_size=20))
def test_trials_find_exactly_what_fits(most, sizes):
    limit = SizeLimit(lambda size: size <= most)
    assert [limit.allows(size) for size in sizes] == [size <= most for size in sizes]
    assert min(most / 2, 500_000) <= limit.part_bytes() <= most


def test_neither_an_outage_nor_a_forbidden_trial_is_taken_for_a_limit():
    verdicts = iter([False, True])
    assert SizeLimit(lambda _: next(verdicts)).allows(10**6)
    assert SizeLimit(lambda _: False).allows(10**6)


@pytest.mark.parametrize("setting", ["max_packet_size 700", "message_size_limit 700"])
def test_a_whole_run_is_the_same_through_a_small_limit(setting, tmp_path):
    with limited(tmp_path, setting) as broker, overheard(broker.port, f"{TOPICS}/+/parts") as heard:
        assert log_of(run(broker=broker.url)) == log_of(run())
        topics = {heard.get().topic for _ in range(heard.qsize())}
    assert topics == {f"{TOPICS}/observe/parts", f"{TOPICS}/act/parts"}


@pytest.mark.slow
def test_so_it_is_with_an_agent_in_its_own_process(tmp_path):
    with limited(tmp_path) as broker, agent("builtin", broker.url) as program:
        program.wait_for("serving")
        assert log_of(run(controller="external", broker=broker.url)) == log_of(run())
        program.wait_for("is done")


def test_what_fits_is_sent_whole_however_large(mosquitto):
    first = next(observations(1)).model_copy(update={"summary": {"x": " " * 3_000_000}})
    with (
        scripted(mosquitto.port, lambda o: [{"plan": len(o["summary"]["x"])}]),
        connect("external", mosquitto.url) as connection,
    ):
        connection.link.send(first)
        assert connection.link.receive().plan == 3_000_000


def test_what_just_fits_a_limit_is_sent_whole(tmp_path):
    with (
        limited(tmp_path, f"max_packet_size {FIRST_BYTES + 55}") as broker,
        scripted(broker.port, lambda _: [{}]),
        connect("external", broker.url) as connection,
    ):
        assert len(play(connection.link)) == 4


def test_a_restarted_controller_gets_the_history_and_the_summary(tmp_path, monkeypatch):
    monkeypatch.setattr("selfheal.scada.remote.GONE_S", 0.25)
    second, (*asked, last) = Tally(), observations(4)
    with limited(tmp_path) as broker, ExitStack() as stack:
        with connect("external", broker.url) as connection:
            for observation in asked:
                if observation.seq in (0, 3):
                    stack.close()
                    stack.enter_context(served(second if observation.seq else Tally, broker.url))
                connection.link.send(observation)
                assert tallies([connection.link.receive()]) == [FOUR_TALLIES[observation.seq]]
            connection.link.send(last.model_copy(update={"summary": {"x": noise(9000)}}))
        wait_until(lambda: second.seen == [0, 1, 2, 3, 4])


def test_the_broker_comes_back_with_a_lower_limit(mosquitto):
    def before(seq):
        if seq == 0:
            mosquitto.kill()
            mosquitto.config.write_text(mosquitto.config.read_text() + "max_packet_size 1500\n")
            mosquitto.start()

    with connect(Tally, mosquitto.url) as connection:
        play(connection.link)
        assert tallies(play(connection.link, before=before)) == FOUR_TALLIES


def test_a_plan_may_be_larger_than_a_whole_answer():
    class Verbose(Tally):
        def act(self, observation):
            return Answer(plan=noise(1_200_000))

    with connect(Verbose, "embedded") as connection:
        assert play(connection.link, 1)[0].plan == noise(1_200_000)


def test_an_agent_finds_the_size_that_the_embedded_broker_takes():
    class Verbose(Tally):
        def act(self, observation):
            return Answer(plan=noise(100_000))

    port = free_port()
    with (
        connect("external", f"embedded:{port}") as connection,
        served(Verbose, f"mqtt://127.0.0.1:{port}"),
        overheard(port, f"{TOPICS}/act") as heard,
    ):
        assert play(connection.link, 1)[0].plan == noise(100_000)
        assert len(heard.get(timeout=60).payload) > 100_000


def test_a_stated_limit_is_kept(mosquitto, monkeypatch):
    monkeypatch.setenv(MAX_PACKET, "2000")
    with overheard(mosquitto.port, "#") as heard, connect(Tally, mosquitto.url) as connection:
        assert tallies(play(connection.link)) == FOUR_TALLIES
        messages = [heard.get() for _ in range(heard.qsize())]
    assert 1000 < max(len(each.topic) + len(each.payload) + 9 for each in messages) <= 2000


@pytest.mark.parametrize("text", ["2 MB", "100", "-1"])
def test_a_wrong_stated_limit_is_named(text, monkeypatch):
    monkeypatch.setenv(MAX_PACKET, text)
    with pytest.raises(InputError, match=f"{MAX_PACKET}: '{text}'"), connect(Tally, "embedded"):
        pass


@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
def test_a_limit_too_low_for_parts_names_the_size(setting, tmp_path):
    with (
        limited(tmp_path, f"{setting} 400") as broker,
        connect(Tally, broker.url) as connection,
        pytest.raises(SelfhealError, match=f"refused.*{FIRST_BYTES:,} bytes.*{setting}"),
    ):
        play(connection.link)


@pytest.mark.parametrize(("join_s", "timeout_s"), [(0.3, 1000), (1000, 0.3)])
def test_a_controller_that_cannot_join_is_not_called_silent(
    join_s, timeout_s, tmp_path, monkeypatch
):
    monkeypatch.setattr("selfheal.scada.remote.JOIN_S", join_s)
    with (
        limited(tmp_path) as broker,
        scripted(broker.port, lambda _: [{}]),
        connect("external", broker.url, timeout_s=timeout_s) as connection,
    ):
        cause = f"^observation 0 is {FIRST_BYTES:,} bytes.*max_packet_size"
        with pytest.raises(SelfhealError, match=cause):
            play(connection.link)


def test_a_controller_that_has_joined_may_take_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr("selfheal.scada.remote.JOIN_S", 0.5)
    first = next(observations(1))

    def say_busy(client, _):
        status = {"state": "busy", "controller": "mine", "instance": "1"}
        client.publish(f"{TOPICS}/status", json.dumps(status), qos=1)

    with (
        limited(tmp_path) as broker,
        connect("external", broker.url) as connection,
        bare_client(broker.port, f"{TOPICS}/observe/parts", say_busy) as client,
    ):
        connection.link.send(first)
        assert connection.link.receive(1) is None
        answer = json.dumps({"run": first.run, "seq": 0, "plan": 7}).encode()
        client.publish(f"{TOPICS}/act/parts", part(gzip.compress(answer)), qos=1)
        assert connection.link.receive().plan == 7


def test_a_summary_that_a_controller_may_miss_gets_a_warning(tmp_path, caplog):
    first, last = observations(1)
    with (
        limited(tmp_path, "max_packet_size 50000") as broker,
        scripted(broker.port, lambda _: [{}]),
        connect("external", broker.url) as connection,
    ):
        connection.link.send(first)
        connection.link.receive()
        connection.link.send(last.model_copy(update={"summary": {"x": " " * 60_000}}))
    assert re.search(r"the summary, is 60,\d\d\d bytes", caplog.text)


def test_an_access_list_of_the_first_releases_topics_still_works(tmp_path):
    rules = "".join(f"topic {TOPICS}/{each}\n" for each in ("observe", "act", "status", "history"))
    (tmp_path / "acl").write_text(rules)
    with (
        limited(tmp_path, f"acl_file {tmp_path / 'acl'}") as broker,
        connect(Tally, broker.url) as connection,
    ):
        assert tallies(play(connection.link)) == FOUR_TALLIES
