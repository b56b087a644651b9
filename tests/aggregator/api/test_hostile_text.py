"""Every parameter and field that OpenAPI lists, given what no database can hold."""

import json
from urllib.parse import quote

import httpx
import numpy as np
import pytest

import dibit
from dibit_aggregator.store.db.database import Database
from support.tools import gaussian, names, send
from support.wire import get, post, requests_for

START = 1_699_999_200
HUGE = "9" * 400
# Each as JSON's text between its quotes, with words that its refusal must hold.
TEXTS = {"a\\u0000": ("NUL", "control character"), "a" * 2000: ("too long",)}
SURROGATE = {"a\\ud800": ("surrogate",)}
REFERENCE = {"reference_until": START + 1200, "every": 60}


@pytest.fixture(scope="module")
def routes(either_url):
    """Each route's method, path, parameters and fields, with values that it accepts."""
    client = dibit.Client(either_url)
    client.create_stream("tame", names(2), sample_rate=1, segment=16)
    send(either_url, "tame", gaussian(1500, 2), times=START + np.arange(1500.0))
    client.watch("tame", (None, START + 1200), 60, name="tame")
    document = get(f"{either_url}/openapi.json").json()
    tame = {"a": "c0", "b": "c1", "near": 0.2, "run": "0" * 32, **REFERENCE}
    bodies = {
        "/v1/streams/{stream}": {"channels": names(2)},
        "/v1/streams/{stream}/watches/{name}": REFERENCE,
        "/v1/streams/{stream}/mute": {"duration": 1},
        "/v1/devices/{device}": {"stream": "tame", "channels": names(2), "sample_rate": 1, "units": [1, 1]},
    }
    found = []
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            parameters = operation.get("parameters", [])
            good = {each["name"]: tame.get(each["name"], "tame") for each in parameters if each["required"]}
            body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
            model = body.get("schema", {}).get("$ref", "").rpartition("/")[2]
            fields = document["components"]["schemas"].get(model, {}).get("properties", {})
            found.append((method, path, parameters, good, fields, bodies.get(path, {})))
    yield found
    client.delete_stream("tame")


@pytest.fixture
def http(either_url):
    with httpx.Client(base_url=either_url, headers={"Content-Type": "application/json"}) as http:
        yield http


def ask(http, method, path, values, body=None):
    query = {name: value for name, value in values.items() if f"{{{name}}}" not in path}
    filled = path.format(**{name: quote(str(value)) for name, value in values.items()})
    return http.request(method, filled, params=query, content=body)


def assert_refused(response, *causes):
    where = f"{response.request.method} {str(response.url)[:120]} {response.request.content[:200]}"
    assert 400 <= response.status_code < 500, f"{where}: {response.status_code} {response.text[:200]}"
    assert len(response.content) < 1000
    assert any(cause in response.json()["detail"] for cause in causes), f"{where}: {response.text}"


def is_numeric(schema):
    return any(each.get("type") in ("integer", "number") for each in schema.get("anyOf", [schema]))


def test_no_path_or_query_takes_nul_long_text_or_a_huge_number(routes, http):
    tried = 0
    for method, path, parameters, good, _, body in routes:
        if path.endswith("/frames"):
            continue
        for each in parameters:
            name = each["name"]
            for text, causes in TEXTS.items():
                values = good | {name: json.loads(f'"{text}"')}
                assert_refused(
                    ask(http, method, path, values, json.dumps(body)), *causes, "pattern", "device"
                )
            # An infinite `high` is a band that is open at the top.
            if is_numeric(each["schema"]) and name != "high":
                assert_refused(ask(http, method, path, good | {name: HUGE}, json.dumps(body)), name)
            tried += 1
    assert tried > 100


def test_no_field_of_a_body_takes_them_or_a_lone_surrogate(routes, http):
    cases = {f'"{text}"': causes for text, causes in (TEXTS | SURROGATE).items()}
    cases |= {f'[{{{text}: ["x"]}}]': causes for text, causes in cases.items()}
    cases |= {HUGE: ("400 digits",), "9" * 5000: ("5,000 digits",)}
    tried = 0
    for method, path, _, good, fields, body in routes:
        for name in fields:
            for value, causes in cases.items():
                text = json.dumps(body | {name: "?"}).replace('"?"', value)
                assert_refused(ask(http, method, path, good, text), *causes)
            tried += 1
    assert tried > 25


def test_the_name_of_a_stream_that_takes_frames_is_checked_too(either_url):
    [body] = requests_for(gaussian(100, 2), 100)
    assert_refused(post(either_url, "a%00", body), "control character")
    assert_refused(post(either_url, "a" * 4000, body), "--max-name-length")


def test_a_database_that_is_gone_is_named_only_in_the_log(serve, postgres):
    address = postgres.create_database()
    server = serve(db=address)
    other = Database(postgres.create_database())
    with other.connect() as connection:
        connection.exec_driver_sql(f"DROP DATABASE {address.rpartition('/')[2]} WITH (FORCE)")
    other.close()
    [body] = requests_for(gaussian(100, 2), 100)
    replies = [post(server.url, "x", body)]
    replies += [get(server.url + path) for path in ("/healthz", "/v1/streams", "/v1/streams/x/estimate")]
    unavailable = {"detail": "The aggregator's database is unavailable; its log has more. Try later."}
    assert [(each.status_code, each.json()) for each in replies] == [(503, unavailable)] * 4
    assert address.rpartition("/")[2] in server.log.read_text()


def test_a_statement_that_fails_is_not_quoted(serve, db):
    server = serve(db=db)
    send(server.url, "x", gaussian(100, 2))
    database = Database(db)
    with database.write() as connection:
        connection.exec_driver_sql("ALTER TABLE tokens RENAME TO hidden")
    database.close()
    reply = get(f"{server.url}/v1/tokens")
    assert reply.status_code == 503
    assert not [word for word in ("tokens", "SELECT", db) if word in reply.text]
    assert "tokens" in server.log.read_text().rpartition("unavailable")[2]
