"""Budget frames through a real aggregator."""

import json
import os

import numpy as np
import pytest

import dibit
from dibit_protocol.messages import pack, pack_message
from support.budgeting import one_frame
from support.tools import gaussian, rows_in, run, send, z_scores
from support.wire import post


def test_budget_and_fixed_frames_pool_in_one_stream_and_its_windows(url, client, stream):
    rows = gaussian(18_000, 3) * np.tile(np.repeat([1, 10], 3000), 3)[:, None]
    times = 1.7e9 + np.tile(np.arange(6000) / 100, 3)
    for index, bits in enumerate([None, 1, 3]):
        own = slice(6000 * index, 6000 * (index + 1))
        send(url, stream, rows[own], f"s{index}", times[own], bits=bits)
    assert z_scores(client.estimate(stream), np.cov(rows.T)).max() < 4
    loud = client.estimate(stream, since=1.7e9 + 30)
    assert loud.n == 9000
    assert z_scores(loud, np.cov(rows[times >= 1.7e9 + 30].T)).max() < 4


def test_budget_and_fixed_sensors_make_one_array(url, client, stream):
    rows, owners = gaussian(9000, 3), {"a": ["c0"], "b": ["c1"], "c": ["c2"]}
    client.create_array(stream, owners)
    for index, (bits, length) in enumerate([(None, 1000), (2, 700), (1, 9000)]):
        name = "abc"[index]
        send(url, stream, rows[:, [index]], name, channels=owners[name], bits=bits, frame_rows=length)
    estimate = client.estimate(stream)
    assert (estimate.counts == 9000).all()
    assert z_scores(estimate, np.cov(rows.T)).max() < 4


def test_a_frame_split_after_a_413_gives_the_same_estimate(url, client, stream, serve):
    rows = gaussian(9000, 3)
    strict = serve("--max-body-bytes", 4096)
    for target in (url, strict.url):
        send(target, stream, rows, bits=2)
    with dibit.Client(strict.url) as other:
        np.testing.assert_allclose(
            other.estimate(stream).covariance, client.estimate(stream).covariance, 1e-9
        )


def test_a_frame_that_does_not_decode_is_not_acknowledged(url, client, stream):
    frame, header = one_frame(gaussian(1000, 2))
    damaged = frame.model_copy(update={"data": frame.data[:-3]})
    response = post(url, stream, pack_message(os.urandom(16), pack(header), [pack(damaged)]))
    assert response.status_code == 400
    assert "does not decode" in response.text
    assert rows_in(client, stream) == 0


def test_a_small_request_cannot_claim_much_decoding(url, client, stream):
    frame, header = one_frame(np.ones((65536, 2)))
    frames = [pack(frame.model_copy(update={"row": index * 65536})) for index in range(200)]
    body = pack_message(os.urandom(16), pack(header), frames)
    assert len(body) < 100_000
    assert post(url, stream, body).status_code == 413
    assert rows_in(client, stream) == 0


def test_compare_shows_both_budgets_and_advises(tmp_path):
    np.save(path := tmp_path / "smooth.npy", gaussian(4000, 4).cumsum(axis=0))
    shown = json.loads(run("compare", path, "--seeds", 3, "--json").stdout)
    methods = {each["method"]: each for each in shown["methods"]}
    for bits in (1, 2):
        assert methods[f"--bits {bits}"]["bits_per_entry"] == pytest.approx(bits, rel=0.03)
    assert shown["advice"].startswith("--bits 2 suits")
