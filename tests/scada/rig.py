"""Real brokers, processes and a bare MQTT client for the tests, all on loopback."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from queue import SimpleQueue

import paho.mqtt.client as mqtt

from tests.support import require

PATIENCE_S = 120  # only a test that has already failed waits this long
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """A context manager. `kill` and `start` make an outage."""

    def __init__(self, folder, settings="allow_anonymous true\nset_tcp_nodelay true"):
        require(MOSQUITTO, "mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.log = folder / "mosquitto.log"
        self.config = folder / "mosquitto.conf"
        self.config.write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen([MOSQUITTO, "-c", self.config], stdout=log, stderr=log)
        wait_until(lambda: self.process.poll() is not None or is_listening(self.port))
        assert self.process.poll() is None, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


class Process:
    """A context manager for a program in the background. `said` is its standard error so far."""

    def __init__(self, *command, **options):
        self.process = subprocess.Popen(
            list(map(str, command)),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.said = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                self.said += line

    def wait_for(self, text):
        wait_until(lambda: text in self.said or not self._reader.is_alive())
        assert text in self.said

    def exit_code(self):
        code = self.process.wait(PATIENCE_S)
        self._reader.join(PATIENCE_S)
        return code

    def kill(self):
        self.process.kill()
        self.exit_code()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


@contextmanager
def bare_client(port, topic, on_message):
    """A paho client that knows nothing of selfheal. It calls `on_message(client, message)`."""
    subscribed = threading.Event()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(topic, qos=1)
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _, __, message: on_message(client, message)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_start()
    try:
        assert subscribed.wait(PATIENCE_S)
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


@contextmanager
def overheard(port, topic):
    """A queue of the messages on a topic."""
    heard = SimpleQueue()
    with bare_client(port, topic, lambda _, message: heard.put(message)):
        yield heard


def scripted(port, script, channel="default"):
    """An outside controller. `script(observation)` lists its replies, as bytes or fields."""

    def reply(client, message):
        observation = json.loads(message.payload)
        for item in () if observation.get("done") else script(observation):
            if isinstance(item, dict):
                item = json.dumps({"run": observation["run"], "seq": observation["seq"]} | item)
            client.publish(f"selfheal/v1/{channel}/act", item, qos=1)

    return bare_client(port, f"selfheal/v1/{channel}/observe", reply)
