"""Getting into a broker: passwords, TLS, and a clear word when it fails."""

import logging
import shutil
import socket
import subprocess

import pytest

from selfheal import InputError, SelfhealError
from selfheal.runner.connection import connect
from selfheal.scada.address import parse_broker
from selfheal.scada.client import Client
from tests.scada.rig import Mosquitto, free_port
from tests.scada.stand_ins import FOUR_TALLIES, Tally, play, tallies
from tests.support import require


def works(url):
    with connect(Tally, url) as connection:
        return tallies(play(connection.link)) == FOUR_TALLIES


def knock(url):
    with Client(parse_broker(url), "default", {"act": print}).connected(wait_s=0):
        pass


def set_login(monkeypatch, **values):
    for name, value in values.items():
        monkeypatch.setenv(f"SELFHEAL_MQTT_{name.upper()}", str(value))


def test_a_closed_port():
    with pytest.raises(SelfhealError, match=r"127.0.0.1:\d+: Connection refused; is a broker"):
        knock(f"mqtt://127.0.0.1:{free_port()}")


def test_a_port_that_is_no_broker(monkeypatch):
    monkeypatch.setattr("selfheal.scada.client.HANDSHAKE_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        port = mute.getsockname()[1]
        with pytest.raises(SelfhealError, match="is it an MQTT broker"):
            knock(f"mqtt://127.0.0.1:{port}")
        with pytest.raises(SelfhealError, match=f"cannot listen on .*{port}: Address already"):
            works(f"embedded:{port}")


def test_a_password_on_mosquitto(tmp_path, monkeypatch, caplog):
    require(shutil.which("mosquitto_passwd"), "mosquitto_passwd")
    caplog.set_level(logging.DEBUG)
    passwords = tmp_path / "passwords"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "ana", "hunter2"], check=True)
    with Mosquitto(tmp_path, f"password_file {passwords}") as broker:
        set_login(monkeypatch, username="ana", password="hunter3")
        with pytest.raises(SelfhealError, match="refused the user name or password") as refusal:
            works(broker.url)
        set_login(monkeypatch, password="hunter2")
        assert works(broker.url)
    assert "hunter" not in caplog.text + str(refusal.value)


def test_a_password_on_the_embedded_broker(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    port = free_port()
    url = f"mqtt://127.0.0.1:{port}"
    set_login(monkeypatch, password="hunter2")
    with connect("external", f"embedded:{port}"):
        assert url in caplog.text
        assert works(url)
        for username, password in (("", ""), ("selfheal", "hunter3"), ("ana", "hunter2")):
            set_login(monkeypatch, username=username, password=password)
            with pytest.raises(SelfhealError, match="refused the user name or password"):
                knock(url)
    assert "hunter" not in caplog.text


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A folder with a CA, and a certificate that it has signed for a server and for a client."""
    require(shutil.which("openssl"), "openssl")
    folder = tmp_path_factory.mktemp("keys")

    def openssl(line):
        subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)

    new = "req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    usage = "-addext keyUsage=critical,keyCertSign"
    openssl(f"{new} -x509 -subj /CN=ca -keyout ca.key -out ca.crt {usage}")
    (folder / "names").write_text("subjectAltName=IP:127.0.0.1\nauthorityKeyIdentifier=keyid\n")
    for name in ("server", "client"):
        openssl(f"{new} -subj /CN={name} -keyout {name}.key -out {name}.csr")
        signed = "-CA ca.crt -CAkey ca.key -CAcreateserial -extfile names"
        openssl(f"x509 -req -in {name}.csr -out {name}.crt {signed}")
    openssl("pkey -in client.key -aes256 -passout pass:hunter2 -out locked.key")
    return folder


def test_tls_with_client_certificates(tmp_path, keys, monkeypatch):
    settings = (
        f"cafile {keys}/ca.crt\ncertfile {keys}/server.crt\nkeyfile {keys}/server.key\n"
        "require_certificate true\nuse_identity_as_username true"
    )
    with Mosquitto(tmp_path, settings) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        with pytest.raises(SelfhealError, match="does it need TLS"):
            knock(broker.url)
        with pytest.raises(SelfhealError, match=r"not trusted.*SELFHEAL_MQTT_CA_FILE"):
            knock(url)
        set_login(monkeypatch, ca_file=keys / "ca.crt")
        with pytest.raises(SelfhealError, match="client certificate"):
            knock(url)
        set_login(monkeypatch, cert_file=keys / "client.crt", key_file=keys / "client.key")
        assert works(url)
        with pytest.raises(SelfhealError, match=r"not trusted.*localhost"):
            knock(f"mqtts://localhost:{broker.port}")
        set_login(monkeypatch, key_file=keys / "locked.key")
        with pytest.raises(InputError, match="SELFHEAL_MQTT_KEY_PASSWORD"):
            knock(url)
        set_login(monkeypatch, key_password="hunter2")
        knock(url)


def test_tls_to_a_plain_port(mosquitto):
    with pytest.raises(SelfhealError, match="does that port speak TLS"):
        knock(f"mqtts://127.0.0.1:{mosquitto.port}")


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("ca_file", "absent.pem", "there is no file"),
        ("ca_file", __file__, "cannot read it as PEM"),
        ("key_file", __file__, "needs its certificate"),
        ("keepalive_s", "soon", "not a whole number"),
    ],
)
def test_a_bad_variable_is_bad_input(monkeypatch, name, value, problem):
    set_login(monkeypatch, **{name: value})
    with pytest.raises(InputError, match=f"{name.upper()}: .*{problem}"):
        knock(f"mqtts://127.0.0.1:{free_port()}")
