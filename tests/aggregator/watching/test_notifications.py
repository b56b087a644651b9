"""Where alerts go: webhooks, a real Alertmanager, and a real Prometheus with the files in deploy/."""

import json
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import dibit
from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.settings import Settings
from dibit_aggregator.watching.notifications.addresses import receivers_of
from support.machines import REFERENCE, T0, faulty, replay, steady
from support.receiving import Webhook, alertmanager, prometheus
from support.tools import ROOT, eventually, names, program, send
from support.wire import get


@pytest.fixture
def hook():
    with Webhook() as server:
        yield server


def told(hook):
    return [(each["started"] - T0, each["state"]) for each in hook.heard]


def dashboard_queries():
    text = (ROOT / "deploy" / "grafana" / "dashboard.json").read_text().replace("$__rate_interval", "1m")
    dashboard = json.loads(re.sub(r"\$(stream|channel)", ".*", text))
    lists = [
        re.fullmatch(r"label_values\((.*), \w+\)", each["query"]) for each in dashboard["templating"]["list"]
    ]
    return [each["expr"] for panel in dashboard["panels"] for each in panel["targets"]] + [
        each[1] for each in lists if each
    ]


def samples(url, name):
    families = text_string_to_metric_families(get(f"{url}/metrics").text)
    return [each for family in families for each in family.samples if each.name.startswith(name)]


def test_replicas_raise_an_alert_once_and_it_outlives_them(serve, postgres, hook):
    db = postgres.create_database()
    rows = faulty(1200, (660, 720), (840, 960))
    replicas = [serve("--webhook", hook.url, db=db) for _ in range(2)]
    clients = [dibit.Client(each.url) for each in replicas]
    replay(replicas[0].url, "pump", rows, 0, 600)
    clients[1].watch("pump", REFERENCE, "30s", silence=0)
    with ThreadPoolExecutor(4) as pool:
        for start in range(600, 900, 30):
            if start == 870:
                eventually(lambda: len(hook.heard) == 2)
                hook.status = 503
            replay(replicas[0].url, "pump", rows, start, start + 30)
            list(pool.map(lambda client: client.alerts("pump"), clients * 2))
    first, second = clients[0].alerts("pump")
    eventually(lambda: hook.tries.count(f"{second['id']}-firing") > 1)
    assert samples(replicas[0].url, "dibit_notifications_waiting")[0].value == 1
    replicas[0].stop()
    hook.status = 200
    eventually(lambda: len(hook.heard) == 3)
    replicas[1].stop()
    assert not any("secret" in each.log.read_text() for each in replicas)

    url = serve("--webhook", hook.url, db=db).url
    assert dibit.Client(url).alerts("pump") == [first, second]
    replay(url, "pump", rows, 900)
    eventually(lambda: (840, "resolved") in told(hook))
    assert told(hook) == [(start, state) for start in (660, 840) for state in ("firing", "resolved")]
    assert {each["id"] for each in hook.heard} == {first["id"], second["id"]}
    assert hook.heard[0]["text"].startswith("pump: c1: mean rose from")


@pytest.mark.slow
def test_a_hanging_receiver_holds_up_nothing_and_tokens_are_kept_to_their_part(serve, hook):
    with Webhook() as hanging:
        hanging.awake.clear()
        url = serve("--webhook", f"{hanging.url},{hook.url}", "--token", token := "t" * 24).url
        admin = dibit.Client(url, token)
        viewer, node, keeper = (
            dibit.Client(url, admin.create_token(access, access, "pump"))
            for access in ("read", "write", "read-write")
        )
        for stream in ("pump", "fan"):
            replay(url, stream, faulty(900, (780, 900)), token=token)
        admin.watch("fan", REFERENCE, silence=0)
        keeper.watch("pump", REFERENCE, silence=0)
        eventually(lambda: hanging.tries and len(hook.heard) == 2)
        assert [each["stream"] for each in viewer.alerts() + viewer.watches()] == ["pump", "pump"]
        for refused in (
            lambda: viewer.watch("pump", REFERENCE),
            lambda: node.unwatch("pump"),
            lambda: node.alerts("pump"),
            lambda: keeper.changes("fan", REFERENCE),
        ):
            with pytest.raises(dibit.RefusedError, match="This token"):
                refused()
        keeper.unwatch("pump")
        admin.delete_stream("fan")
        eventually(lambda: told(hook)[2:] == [(780, "resolved")] * 2)
        assert not hanging.heard


def test_prometheus_scrapes_and_alertmanager_hears_an_alert_fire_and_resolve(serve, hook, tmp_path):
    def passed_on(name, status):
        found = (alert for message in hook.heard for alert in message["alerts"])
        return [each for each in found if (each["labels"]["alertname"], each["status"]) == (name, status)]

    def query(expression):
        return get(f"{scraper}/api/v1/query", params={"query": expression}).json()["data"]["result"]

    with alertmanager(tmp_path, hook.url) as manager:
        url = serve("--alertmanager", manager, "--max-metrics", "25").url
        client, rows = dibit.Client(url), faulty(1020, (780, 900))
        with prometheus(tmp_path, url, manager) as scraper:
            for stream, width in (("wide", 40), ("live", 3), ("private", 2)):
                client.create_stream(stream, names(width), metrics=None if stream == "private" else "1h")
                send(
                    url, stream, steady(2000, width) * 2 + 7, times=time.time() - np.arange(2000, 0, -1) / 100
                )
            replay(url, "pump", rows, 0, 900)
            client.watch("pump", REFERENCE, "30s", silence=0)
            [alert], [firing] = client.alerts("pump"), eventually(lambda: passed_on("DibitChanged", "firing"))
            assert (
                firing["labels"].items() >= {"id": alert["id"], "stream": "pump", "watch": "default"}.items()
            )
            assert firing["annotations"]["summary"] == f"pump: {alert['causes'][0]}"

            eventually(lambda: query('ALERTS{alertname="DibitWatchChanged", stream="pump"}'))
            eventually(lambda: all(query(each) for each in dashboard_queries()))
            assert float(query("dibit_watch_score")[0]["value"][1]) == client.watches("pump")[0]["score"]
            for kind, value in (("mean", 7), ("variance", 4), ("correlation", 0.36)):
                found = [float(each["value"][1]) for each in query(f'dibit_channel_{kind}{{stream="live"}}')]
                assert found == pytest.approx([value] * 3, rel=0.2)

            replay(url, "pump", rows, 900)
            [resolved] = eventually(lambda: passed_on("DibitChanged", "resolved"))
            assert resolved["fingerprint"] == firing["fingerprint"] and resolved["endsAt"].startswith(
                "2023-11-14T00:15"
            )

    shown = [each.labels["stream"] for each in samples(url, "dibit_channel") if "omitted" not in each.name]
    assert (shown.count("live"), shown.count("wide"), len(shown)) == (9, 16, 25)
    assert {each.labels["stream"]: each.value for each in samples(url, "dibit_channel_metrics")} == {
        "live": 0,
        "wide": 844,
    }
    subprocess.run([program("promtool"), "check", "metrics"], input=get(f"{url}/metrics").content, check=True)


def test_promtool_accepts_the_rules_and_the_dashboards_queries(tmp_path):
    rules = [{"record": f"panel:{index}", "expr": each} for index, each in enumerate(dashboard_queries())]
    (tmp_path / "panels.yml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    for what, path in (
        ("config", ROOT / "deploy/prometheus/prometheus.yml"),
        ("rules", tmp_path / "panels.yml"),
    ):
        assert b"rules found" in subprocess.check_output([program("promtool"), "check", what, path])


def test_receivers_are_checked_and_named_without_their_secrets():
    found = receivers_of(Settings(alertmanager="http://a:9093/, https://u:pw@b/am/api/v2/alerts"))
    assert [each.url.path for each in found] == ["/api/v2/alerts", "/am/api/v2/alerts"]
    assert [each.name for each in found] == ["alertmanager a:9093", "alertmanager b"]
    with pytest.raises(dibit.InputError, match="Address 2 of --webhook is no URL"):
        receivers_of(Settings(webhook="http://a, b:80"))


@pytest.mark.parametrize(
    ("flag", "addresses"),
    [
        ("http://a/x?tags=p,q", ["http://a/x?tags=p,q"]),
        ("http://a/x?tags=p,q,https://b/y?z=1,2", ["http://a/x?tags=p,q", "https://b/y?z=1,2"]),
        (",http://a/x , HTTP://b/y,,http://c/z\nhttp://a/x,", ["http://a/x", "http://b/y", "http://c/z"]),
        ("http://u:p,w@a/x", ["http://u:p,w@a/x"]),
    ],
)
def test_a_comma_parts_addresses_only_where_another_follows(flag, addresses):
    assert [str(each.url) for each in receivers_of(Settings(webhook=flag))] == addresses


@pytest.mark.parametrize("flag", ["http://a,b", "http://a:1,b:2", "http://a/x,ftp://b"])
def test_a_mistake_in_a_list_is_not_taken_for_part_of_an_address(flag):
    with pytest.raises(dibit.InputError, match="of --webhook is no URL"):
        receivers_of(Settings(webhook=flag))


def test_a_clock_that_runs_ahead_doesnt_keep_an_alert_firing():
    now = time.time()
    whose = {"id": "1", "stream": "s", "watch": "w", "sensor": None, "kind": "changed"}
    alert = Alert(**whose, started=now + 7200, ended=now + 7260, raised=now, score=2, causes=["x"])
    [manager] = receivers_of(Settings(alertmanager="http://a"))
    [sent] = manager.body(alert)
    assert (
        sent["startsAt"] <= sent["endsAt"] < time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(time.time() + 2))
    )
