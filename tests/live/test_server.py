"""Only its own page gets through to the server."""

import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from selfheal import SelfhealError
from selfheal.live.frame_source import FrameSource
from selfheal.live.open_pages import OpenPages
from selfheal.live.pace import Pace
from selfheal.live.server import serving
from tests.scada.rig import is_listening, wait_until

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}


@pytest.fixture(scope="module")
def served():
    source = FrameSource(OpenPages(0), Pace(1))
    with serving(source, 0) as address:
        yield source, urlsplit(address)


def get(url, path, headers):
    connection = HTTPConnection(url.hostname, url.port)
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    connection.close()
    return response


def test_the_page_needs_the_secret_and_its_own_host(served):
    _, url = served
    page = get(url, url.path, {})
    assert url.hostname == "127.0.0.1" and page.status == 200
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert get(url, url.path, {"Host": "localhost:8000"}).status == 200
    for path in ("/", "//", "/wrong/", "/%ff/", url.path[:-2] + "/", url.path + "other"):
        assert get(url, path, {}).status == 403
    for host in ("rebound.example", f"127.0.0.1.example:{url.port}"):
        assert get(url, url.path, {"Host": host}).status == 403


def test_a_socket_needs_the_pages_origin_too(served):
    _, url = served
    path, own = url.path + "frames", {"Origin": f"http://{url.netloc}"}
    assert get(url, path, UPGRADE | own).status == 101
    assert get(url, "/wrong/frames", UPGRADE | own).status == 403
    assert get(url, path, UPGRADE).status == 403
    for origin in ("null", "http://other.example", "http://127.0.0.1:1"):
        assert get(url, path, UPGRADE | {"Origin": origin}).status == 403
    rebound = {"Host": "rebound.example", "Origin": "http://rebound.example"}
    assert get(url, path, UPGRADE | rebound).status == 403


def test_bad_requests_are_ignored(served):
    source, url = served
    headers = UPGRADE | {"Host": url.netloc, "Origin": f"http://{url.netloc}"}
    lines = [f"GET {url.path}frames HTTP/1.1", *(f"{k}: {v}" for k, v in headers.items())]
    with socket.create_connection((url.hostname, url.port)) as page:
        page.sendall("\r\n".join([*lines, "", ""]).encode())
        assert b"101" in page.recv(4096)
        bad = [
            b"{",
            b"[]",
            b'{"do":"x"}',
            b'{"do":"speed","speed":0}',
            b'{"do":"speed","speed":NaN}',
        ]
        for text in (*bad, b'{"do":"pause"}'):
            page.sendall(bytes((0x81, 0x80 + len(text), 0, 0, 0, 0)) + text)
        wait_until(lambda: source.pace.paused)
    assert source.pace.speed == 1


def test_a_port_in_use_is_explained_and_a_port_is_given_back(served):
    source, url = served
    with pytest.raises(SelfhealError, match="cannot listen on port"), serving(source, url.port):
        pass
    with serving(FrameSource(OpenPages(0)), 0) as address:
        assert is_listening(port := urlsplit(address).port)
    assert not is_listening(port)
