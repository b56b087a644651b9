import subprocess

import pytest

import dibit
from support.tools import eventually, gaussian, program, run, send
from support.wire import get, post, requests_for

ADMIN = "the-admin-secret"
[BODY] = requests_for(gaussian(50, 2), 50)


def test_with_no_token_it_will_not_listen_beyond_loopback(tmp_path):
    done = run("serve", "--host", "0.0.0.0", "--port", 0, "--db", tmp_path / "x.db", status=1)
    assert "--token" in done.stderr and "--allow-open" in done.stderr
    assert not (tmp_path / "x.db").exists()


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "rebound.example"},
    ],
    ids=str,
)
def test_with_no_token_another_origin_can_neither_write_nor_read(url, stream, headers):
    assert post(url, stream, BODY, **headers).status_code == 403
    assert get(f"{url}/v1/streams/{stream}").status_code == 404
    for path in ("/v1/streams", "/metrics"):
        response = get(url + path, headers=headers)
        assert response.status_code == 403
        assert "access-control-allow-origin" not in response.headers


def test_the_same_origin_and_listed_names_may(serve):
    url = serve("--allow-hosts", "dibit.example").url
    assert post(url, "x", BODY, Origin=url).status_code == 200
    assert get(f"{url}/v1/streams", headers={"Host": "dibit.example:80"}).status_code == 200
    assert post(url, "x", BODY, **{"Content-Type": "text/plain"}).status_code == 415
    with pytest.raises(dibit.RefusedError, match="--token"):
        dibit.Client(url).create_token("t", "read")


@pytest.mark.slow
def test_each_token_may_do_just_what_it_was_made_for(serve, db):
    server = serve(db=db, env={"DIBIT_TOKEN": ADMIN})
    url, admin = server.url, dibit.Client(server.url, ADMIN)
    for stream in "ab":
        send(url, stream, gaussian(9, 2), token=ADMIN)
    made = {"reader": ("read", None), "writer": ("write", None), "a only": ("read-write", "a")}
    tokens = {name: admin.create_token(name, *grant) for name, grant in made.items()} | {
        "none": None,
        "wrong": "x",
    }

    def statuses(token):
        reads = [
            get(url + path, token)
            for path in (
                "/v1/streams/a/estimate",
                "/v1/streams/b/history",
                "/v1/streams/b/sensors",
                "/metrics",
                "/v1/tokens",
            )
        ]
        return [
            response.status_code
            for response in (*reads, post(url, "a", BODY, token), post(url, "b", BODY, token))
        ]

    assert {name: statuses(token) for name, token in tokens.items()} == {
        "reader": [200, 200, 200, 200, 403, 403, 403],
        "writer": [403, 403, 403, 403, 403, 200, 200],
        "a only": [200, 403, 403, 403, 403, 200, 403],
        "none": [401] * 7,
        "wrong": [401] * 7,
    }
    limited = dibit.Client(url, tokens["a only"])
    assert [each["stream"] for each in limited.streams()] == ["a"]
    for forbidden in (
        lambda: limited.delete_stream("a"),
        lambda: limited.create_token("t", "read"),
        lambda: limited.create_array("c", {"s": ["x"]}),
    ):
        with pytest.raises(dibit.RefusedError, match="403"):
            forbidden()
    assert get(f"{url}/healthz").status_code == 200

    replica = serve("--token", ADMIN, db=db).url
    assert get(f"{replica}/v1/streams", tokens["reader"]).status_code == 200
    admin.revoke_token("reader")
    assert get(f"{url}/v1/streams", tokens["reader"]).status_code == 401
    eventually(lambda: get(f"{replica}/v1/streams", tokens["reader"]).status_code == 401)


def test_a_run_id_from_another_stream_touches_nothing_there(url, client, stream):
    first, second = requests_for(gaussian(100, 2), 50)
    for name, body in ((stream, first), (f"{stream}-other", second), (stream, second)):
        assert post(url, name, body).status_code == 200
    assert (client.estimate(stream).n, client.estimate(f"{stream}-other").n) == (100, 50)


def test_tokens_are_in_neither_the_log_nor_the_database(serve, tmp_path):
    server = serve("--token", ADMIN, "--log-level", "debug")
    flags = ["--url", server.url, "--token", ADMIN]
    secret = run("tokens", "create", "pump", "--access", "write", "--stream", "x", *flags).stdout.strip()
    send(server.url, "x", gaussian(9, 2), token=secret)
    assert get(f"{server.url}/v1/streams?token={secret}", secret + "x").status_code == 401
    listed = run("tokens", "list", *flags).stdout
    run("tokens", "revoke", "pump", *flags)
    with pytest.raises(dibit.RefusedError, match="revoked"):
        send(server.url, "x", gaussian(9, 2), token=secret)
    server.stop()
    written = b"".join(path.read_bytes() for path in tmp_path.iterdir()) + listed.encode()
    assert "pump" in listed and b"begins a run" in written
    assert secret.encode() not in written and ADMIN.encode() not in written


def test_tls_with_an_authority_of_ones_own(serve, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = [
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=dibit",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    subprocess.run(
        [program("openssl"), *request, "-keyout", key, "-out", cert], check=True, capture_output=True
    )
    url = serve("--tls-cert", cert, "--tls-key", key).url
    assert url.startswith("https://")
    with pytest.raises(dibit.RefusedError, match="--ca"):
        send(url, "x", gaussian(9, 2))
    send(url, "x", gaussian(9, 2), ca=cert)
    assert "n = 9" in run("estimate", "x", "--url", url, "--ca", cert).stdout
