"""Whose answer is final, and the way through proxies and certificates."""

import os
import ssl
import sys
import time

import httpx
import pytest

import dibit
from dibit_protocol.retries import retry_after
from dibit_sensor.delivery import network
from dibit_sensor.delivery.connection import Connection
from support.proxy import Relay
from support.release import only
from support.tools import gaussian, send

NOWHERE = "http://aggregator.invalid"


def answering(status, **content):
    return httpx.MockTransport(lambda request: httpx.Response(status, **content))


def test_the_error_says_what_answered(caplog):
    headers = {"Location": "http://portal.invalid/login?secret=1", "Server": "Hotspot"}
    portal = answering(302, headers=headers, text="<title>Guest\nWi-Fi</title>")
    with pytest.raises(dibit.UndeliveredError) as caught:
        send(NOWHERE, "s", gaussian(9, 2), transport=portal, close_timeout=1)
    said = 'HTTP 302 Found, from Hotspot, leading to http://portal.invalid/login, saying "Guest Wi-Fi"'
    assert said in str(caught.value)
    assert caplog.text.count(said) == 1


def test_a_proxys_404_does_not_pass_for_an_unknown_run():
    gateway = answering(404, json={"detail": "Not Found"})
    sensor = dibit.Sensor(NOWHERE, "s", ["x"], transport=gateway, close_timeout=0.1)
    with sensor, pytest.raises(dibit.UnreachableError):
        sensor.resume(bytes(16))


def test_any_refusal_with_the_aggregators_mark_is_final(url):
    with pytest.raises(dibit.RefusedError, match="HTTP 404"):
        send(f"{url}/elsewhere", "s", gaussian(9, 2))


@only("1.0")
def test_frames_that_the_release_cannot_read_wait_for_an_upgrade(released_url, url, client, stream, tmp_path):
    with pytest.raises(dibit.RefusedError, match=r"too old for these frames\. Upgrade it.*kept in the spool"):
        send(released_url, stream, gaussian(3000, 2), bits=2, spool=tmp_path)
    dibit.Sensor(url, stream, ["c0", "c1"], spool=tmp_path).close()
    assert client.estimate(stream).n == 3000


def test_the_releases_refusals_are_final(released):
    url = released.serve("--token", "admin", "--max-channels", 3).url
    client, rows = dibit.Client(url, "admin"), gaussian(9, 2)
    client.create_array("array", {"a": ["c0", "c1"]})
    send(url, "array", rows, "a", token="admin")
    with dibit.Sensor(url, "gone", ["x"], token="admin") as resumed:
        assert resumed.resume(bytes(16)) == 0
    deleted = dibit.Sensor(url, "gone", ["x"], token="admin")
    deleted.add([1])
    deleted.flush()
    client.delete_stream("gone")
    deleted.add([1])
    for status, call in [
        (400, lambda: client.estimate("array", since="noon")),
        (400, lambda: client.estimate("array", sensor="a")),
        (401, lambda: send(url, "s", rows)),
        (401, lambda: send(url, "s", rows, token="wrong")),
        (403, lambda: send(url, "s", rows, token=client.create_token("r", "read"))),
        (403, lambda: send(url, "s", rows, token=client.create_token("w", "write", "array"))),
        (404, lambda: client.estimate("absent")),
        (404, lambda: client.revoke_token("absent")),
        (409, lambda: send(url, "array", rows, "a", token="admin")),
        (409, lambda: send(url, "array", rows, "b", token="admin")),
        (409, lambda: client.create_token("r", "read")),
        (410, deleted.close),
        (413, lambda: send(url, "s", gaussian(9, 4), token="admin")),
        (422, lambda: client.history("array", points=0)),
    ]:
        with pytest.raises(dibit.RefusedError) as caught:
            call()
        assert caught.value.status == status


@pytest.mark.parametrize(("status", "detail"), [(404, "Not Found"), (405, "Method Not Allowed")])
def test_a_route_that_the_release_lacks_says_to_upgrade(status, detail):
    connection = Connection(NOWHERE, transport=answering(status, json={"detail": detail}))
    with pytest.raises(dibit.RefusedError, match=r"lacks GET /v1/streams/s/series\. Upgrade it"):
        connection.request("GET", "/v1/streams/s/series")


def test_a_firewall_that_wants_a_user_agent_gets_one():
    def firewall(request):
        return (
            httpx.Response(200, json={"next_row": 9})
            if "user-agent" in request.headers
            else httpx.Response(403)
        )

    assert send(NOWHERE, "s", gaussian(9, 2), transport=httpx.MockTransport(firewall)).pending_rows == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs time.tzset")
@pytest.mark.parametrize("form", ["%a %b %d %H:%M:%S %Y", "%a, %d %b %Y %H:%M:%S GMT"])
def test_retry_after_is_in_gmt(form):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "EST5")
            time.tzset()
            assert retry_after(time.strftime(form, time.gmtime(time.time() + 600))) == pytest.approx(
                600, abs=60
            )
    finally:
        time.tzset()


@pytest.fixture
def environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return monkeypatch


@pytest.mark.parametrize(
    ("exempt", "address", "direct"),
    [
        ("[::1]", "http://a.invalid", False),
        ("[::1], [2001:db8::1]", "http://[2001:db8::1]:8000", True),
        ("2001:db8::/32", "http://[2001:db8::1]", True),
        ("192.0.2.0/24", "http://192.0.2.7", True),
        (".invalid", "http://a.invalid", True),
        ("a.invalid", "http://ba.invalid", False),
        ("a.invalid:8000", "http://a.invalid:8000", True),
        ("a.invalid:8000", "http://a.invalid", False),
        ("*", "https://a.invalid", True),
        ("", "http://localhost:8000", True),
    ],
)
def test_no_proxy(environment, exempt, address, direct):
    environment.setenv("ALL_PROXY", "proxy.invalid:3128")
    environment.setenv("no_proxy", exempt)
    assert network.proxy_for(httpx.URL(address)) == (None if direct else "http://proxy.invalid:3128")


def test_a_socks_proxy(serve, environment):
    pytest.importorskip("socksio")
    url = serve("--allow-hosts", "aggregator.invalid").url
    with Relay(url, socks=True) as proxy:
        environment.setenv("ALL_PROXY", f"socks5://127.0.0.1:{proxy.port}")
        environment.setenv("no_proxy", "[::1]")
        send(NOWHERE, "s", gaussian(9, 2))
    assert (proxy.hosts, dibit.Client(url).estimate("s").n) == (["aggregator.invalid"], 9)


def test_an_unusable_proxy_is_named_without_its_password(environment):
    environment.setenv("ALL_PROXY", "socks4://me:hunter2@proxy.invalid")
    with pytest.raises(dibit.InputError, match=r"ALL_PROXY.*no_proxy") as caught:
        dibit.Client(NOWHERE)
    assert "hunter2" not in str(caught.value)


def test_certificates_are_checked_alike_on_every_python(monkeypatch):
    context = ssl.create_default_context()
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    monkeypatch.setattr(ssl, "create_default_context", lambda cafile: context)
    dibit.Client("https://aggregator.invalid", ca="ca.pem").close()
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT
    assert (context.verify_mode, context.check_hostname) == (ssl.CERT_REQUIRED, True)
