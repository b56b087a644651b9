"""Exactly once, with real processes. KILLS sets how often the aggregator is killed."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import dibit
from support.fleet import assert_equals_a_calm_run, sending
from support.nginx import nginx
from support.proxy import FaultyProxy
from support.tools import eventually, free_port, gaussian, rows_in, send

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

# A small backlog is folded early, so that kills meet folds in the background.
OFTEN_FOLDING = "--fold-interval", 0.05, "--max-backlog-bytes", 200_000


def declare(client):
    client.create_stream("plant", list("abcde"), sample_rate=100, segment=128)


def assert_nothing_differs(client, taken, bodies, calm_url):
    declare(calm := dibit.Client(calm_url))
    assert_equals_a_calm_run(client.estimate("plant"), taken, bodies, calm_url)
    spectrum, density = client.spectrum("plant"), calm.spectrum("plant").density
    assert (spectrum.counts == sum(rows // 64 - 1 for rows in taken)).all()
    assert abs(spectrum.density - density).max() < 1e-9 * abs(density).max()


def wait_for_more_rows(client):
    seen = eventually(lambda: rows_in(client, "plant"))
    eventually(lambda: rows_in(client, "plant") > seen)


def test_a_bad_link_and_a_crashing_aggregator_lose_and_repeat_nothing(serve, db, tmp_path):
    port, pauses = free_port(), random.Random(0)
    server = serve("--port", port, *OFTEN_FOLDING, db=db)
    client = dibit.Client(server.url)
    declare(client)
    with FaultyProxy(port, seed=0) as proxy, sending(proxy.url, 8) as taken:
        eventually(lambda: len(proxy.seen) > 60)
        for _ in range(int(os.environ.get("KILLS", "20"))):
            wait_for_more_rows(client)
            time.sleep(pauses.uniform(0.3, 1))
            server.kill()
            server = serve("--port", port, *OFTEN_FOLDING, db=db)
    print(dict(proxy.faults))
    assert len(proxy.faults) == 6
    assert_nothing_differs(client, taken, proxy.seen, serve(db=tmp_path / "calm.db").url)


def test_replicas_behind_nginx_survive_a_kill_and_a_database_crash(serve, postgres, tmp_path):
    db, port = postgres.create_database(), free_port()
    with ThreadPoolExecutor(2) as pool:
        replicas = list(pool.map(lambda _: serve(db=db), range(2)))
    client = dibit.Client(f"http://127.0.0.1:{port}")
    urls = [replica.url for replica in replicas]
    with nginx(tmp_path, port, urls), FaultyProxy(port, seed=0, share=0.02) as proxy:
        declare(client)
        with sending(proxy.url, 4) as taken:
            for replica in replicas:
                eventually(lambda url=replica.url: 'frames",status="200"' in httpx.get(f"{url}/metrics").text)
            wait_for_more_rows(client)
            replicas[0].kill()
            wait_for_more_rows(client)
            postgres.crash()
            try:
                assert httpx.get(f"{replicas[1].url}/healthz").status_code == 503
            finally:
                postgres.start()
            wait_for_more_rows(client)
        assert_nothing_differs(client, taken, proxy.seen, serve().url)


def test_workers_share_a_port_and_a_database(serve, db):
    server = serve("--workers", 2, "--token", "t", db=db)

    def work(name):
        send(server.url, "x", gaussian(5000, 3), name, frame_rows=100, token="t")
        return dibit.Client(server.url, "t").estimate("x", sensor=name).n

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, "abcdefgh")) == [5000] * 8
    assert dibit.Client(server.url, "t").estimate("x").n == 40_000
    assert httpx.get(f"{server.url}/v1/streams").status_code == 401
    assert server.stop() == 0
