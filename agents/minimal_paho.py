"""A program of its own on paho-mqtt alone: it isolates a branch fault and recloses the breaker.

    selfheal run ieee33-double-fault --controller external --broker embedded:1883
    python minimal_paho.py mqtt://127.0.0.1:1883 [CHANNEL]

It shows the protocol and no more: it closes no tie, does not retry a lost command, and leaves the
breaker open until the repair if a fault is on a bus, or on a branch without a switch at its head.
"""

import json
import os
import socket
import sys
import uuid
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt

INSTANCE = uuid.uuid4().hex[:8]  # keeps these answers apart from those of a second copy


class Run:
    """The controller proper. There is one for each run."""

    def __init__(self, first):
        heads = {row["name"]: row["from_bus"] for row in first["grid"]["branches"]}
        self.head_switch = {
            switch["branch"]: switch["name"]
            for switch in first["switches"]
            if heads.get(switch["branch"]) in switch["ends"]
            and switch["kind"] != "fuse"
            and not switch["normally_open"]
        }
        self.fuses = {switch["name"] for switch in first["switches"] if switch["kind"] == "fuse"}
        self.faults = {}  # the switch that isolates each, or None
        self.open = set()
        self.ordered = set()
        self.answers = []

    def act(self, observation):
        for report in observation["reports"]:
            self.note(report)
        isolating = set(self.faults.values())
        to_open = isolating - self.open - {None}
        to_close = self.open - isolating if isolating <= self.open else set()
        wanted = {("open", name) for name in to_open} | {("close", name) for name in to_close}
        new = sorted(wanted - self.ordered)
        self.ordered.update(new)
        return [{"op": op, "switch": name} for op, name in new]

    def note(self, report):
        place = report.get("branch"), report.get("bus")
        if report["kind"] == "fault":
            self.faults[place] = self.head_switch.get(report.get("branch"))
        elif report["kind"] == "repaired":
            self.faults.pop(place, None)
        elif report["kind"] == "switch" and report["switch"] not in self.fuses:
            name = report["switch"]
            self.ordered.discard(("close" if report["closed"] else "open", name))
            self.open.discard(name)
            # A recloser between shots closes by itself, and a collapse would only happen again.
            ours = report["cause"] != "protection" or (report["lockout"] and not report["collapse"])
            if ours and not report["closed"]:
                self.open.add(name)


def reply(runs, observation):
    """The answer to an observation, or None. A repeat gets the same answer again."""
    name, seq = observation["run"], observation["seq"]
    if observation.get("done"):
        runs.pop(name, None)
        return None
    if seq == 0 and name not in runs:
        runs[name] = Run(observation)
    run = runs.get(name)
    if run is None or seq > len(run.answers):
        return None  # it began before we did, or we have missed one, which will be repeated
    if seq == len(run.answers):
        signed = {"run": name, "seq": seq, "controller": "minimal_paho", "instance": INSTANCE}
        run.answers.append(json.dumps(signed | {"commands": run.act(observation)}))
    return run.answers[seq]


def main(broker="mqtt://127.0.0.1:1883", channel="default"):
    url, topic, runs = urlsplit(broker), f"selfheal/v1/{channel}", {}
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    if password := os.environ.get("SELFHEAL_MQTT_PASSWORD"):
        client.username_pw_set(os.environ.get("SELFHEAL_MQTT_USERNAME", "selfheal"), password)
    if url.scheme == "mqtts":
        names = ("CA_FILE", "CERT_FILE", "KEY_FILE")
        client.tls_set(*(os.environ.get(f"SELFHEAL_MQTT_{name}") for name in names))

    def on_socket_open(client, userdata, connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # saves 40 ms a message

    def on_connect(client, userdata, flags, reason, properties):
        print(f"{broker}: {reason}", file=sys.stderr)
        client.subscribe(f"{topic}/observe", qos=1)

    def on_message(client, userdata, message):
        if answer := reply(runs, json.loads(message.payload)):
            client.publish(f"{topic}/act", answer, qos=1)

    client.on_socket_open = on_socket_open
    client.on_connect = on_connect
    client.on_message = on_message
    client.reconnect_delay_set(1, 1)
    client.connect_async(url.hostname, url.port or (8883 if url.scheme == "mqtts" else 1883))
    client.loop_forever(retry_first_connection=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
