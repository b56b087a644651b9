"""What a served estimate holds, on both databases."""

import math
import warnings

import msgpack
import numpy as np
import pandas as pd
import pytest

import dibit
from dibit._local.pipeline import Pipeline
from dibit._simulate.signals import Signal, paper_covariance
from dibit_aggregator.answers.covariance.views import EstimateBody
from dibit_aggregator.api.shared.documenting import documented
from dibit_sensor.framer import Framer
from support import plain
from support.tools import gaussian, names, send, worst_entry, z_scores
from support.wire import Tap, get, post, post_all, requests_for


@pytest.mark.filterwarnings("ignore::dibit.DibitWarning")
def test_the_online_estimate_is_the_papers_formula(either_url, stream):
    tap, n, total = Tap(), 0, np.zeros((4, 4))
    for index, (rows, size, horizon) in enumerate([(3000, 1, 10**6), (1111, 3, 1600), (2000, 0.5, 10**4)]):
        values, n0, before = (
            size * gaussian(rows, 4, index),
            math.ceil(3 * math.log(horizon)),
            len(tap.bodies),
        )
        sensor = send(
            either_url,
            stream,
            values,
            f"s{index}",
            scheme="online",
            horizon=horizon,
            frame_rows=500,
            transport=tap,
        )
        scale = 0.7 * np.sqrt((values[:n0] ** 2).mean(axis=0) * math.log(horizon))
        np.testing.assert_allclose(sensor.scale, scale, rtol=1e-14)
        levels = np.array(plain.decode_requests(tap.bodies[before:]))[n0:, :, 0]
        assert set(np.round(levels / scale, 9).ravel()) == {-1.5, -0.5, 0.5, 1.5}
        total += values[:n0].T @ values[:n0] + levels.T @ levels - (rows - n0) / 4 * np.diag(scale**2)
        n += rows
    estimate = dibit.Client(either_url).estimate(stream)
    assert (estimate.n, estimate.centred) == (n, False)
    np.testing.assert_allclose(estimate.covariance, total / n, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::dibit.DibitWarning")
@pytest.mark.parametrize(
    ("scheme", "horizon", "most"),
    [
        pytest.param("online", 1600, 2.5, marks=pytest.mark.slow),
        pytest.param("online", 10**6, 2.5, marks=pytest.mark.slow),
        ("adaptive", 2, 1.45),
    ],
)
def test_the_error_on_gaussian_rows_is_near_full_precisions(scheme, horizon, most):
    """Without the network, since it takes a thousand trials to tell 2.4 from 2.5."""
    truth, errors = paper_covariance(10), []
    for trial in range(1000 if scheme == "online" else 150):
        # Rounded, as the dither follows from the first row, whose last bits differ between processors.
        rows = Signal(truth, seed=trial).draw(1600).round(6)
        pipeline = Pipeline(Framer("s", names(10), scheme, horizon=horizon, seed=trial))
        pipeline.add(rows)
        errors.append(
            [np.linalg.norm(each - truth, 2) for each in (pipeline.result().covariance, rows.T @ rows / 1600)]
        )
    ours, exact = np.mean(errors, axis=0)
    print(f"error ratio {ours / exact:.2f}")
    assert 1 < ours / exact <= most


@pytest.mark.parametrize(("scheme", "most"), [("online", 2.03), ("adaptive", 2.25)])
def test_bits_per_entry_count_every_body(url, client, stream, scheme, most):
    tap = Tap()
    send(
        url,
        stream,
        Signal(paper_covariance(10), seed=0).draw(200_000),
        scheme=scheme,
        transport=tap,
        max_delay=2,
    )
    bits, estimate = 8 * sum(map(len, tap.bodies)) / 2_000_000, client.estimate(stream)
    print(f"bits per value {bits:.4f}")
    assert 2 < bits <= most
    assert estimate.bits_per_entry == pytest.approx(bits)
    assert estimate.warnings == []


def test_a_sensor_written_from_the_protocol_page_is_understood_without_a_clock(url, client, stream):
    rows = gaussian(2000, 3) + 7
    header = {"sensor": "c", "scheme": "adaptive", "channels": names(3), "key": 123}
    frames = [plain.encode_adaptive(rows[at : at + 500].tolist(), 123, at) for at in range(0, 2000, 500)]
    assert post(url, stream, {"v": 1, "run": bytes(16), "header": header, "frames": frames[:1]}).json() == {
        "next_row": 500
    }
    assert post(url, stream, {"v": 1, "run": bytes(16), "frames": frames}).json() == {"next_row": 2000}
    assert z_scores(client.estimate(stream, last="1h"), np.cov(rows.T)).max() < 3.5


@pytest.mark.parametrize("gaps", [False, True])
def test_channels_are_matched_by_name(either_url, stream, gaps):
    rows, order = gaussian(6000, 3) * [1, 10, 100] + [5, 0, -5], [2, 0, 1]
    rows[4000:4500, 1] = np.nan if gaps else 0
    send(either_url, stream, rows[:3000], "a")
    send(either_url, stream, rows[3000:, order], "b", channels=[f"c{index}" for index in order])
    estimate = dibit.Client(either_url).estimate(stream)
    assert estimate.channels == names(3)
    assert z_scores(estimate, pd.DataFrame(rows).cov().values).max() < 3.5
    np.testing.assert_allclose(estimate.mean, np.nanmean(rows, axis=0), atol=2)


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
def test_pairs_use_the_rows_where_both_are_present(either_url, stream, scheme):
    rows = gaussian(20_000, 4)
    rows[np.random.default_rng(0).random(rows.shape) < [0.3, 0.01, 0, 0]] = np.nan
    rows[5000:12_000, 2] = np.nan
    send(either_url, stream, rows, scheme=scheme, frame_rows=3000)
    estimate, present = dibit.Client(either_url).estimate(stream, centred=True), 1 * ~np.isnan(rows)
    assert estimate.n == 20_000
    assert (estimate.counts == present.T @ present).all()
    assert z_scores(estimate, pd.DataFrame(rows).cov().values).max() < 3.5


def test_constant_and_dead_channels(either_url, stream):
    rows = np.column_stack([gaussian(3003, 1), np.full(3003, 0.1 + 1e9), np.full(3003, np.nan)])
    for name in "ab":
        send(either_url, stream, rows, name, frame_rows=1000)
    estimate = dibit.Client(either_url).estimate(stream)
    assert estimate.covariance[1, :2].tolist() == estimate.standard_error[1, :2].tolist() == [0, 0]
    assert estimate.mean[1] == 0.1 + 1e9
    assert np.isnan(estimate.correlation[1:]).all()
    body = get(
        f"{either_url}/v1/streams/{stream}/estimate?include=correlation&include=psd&include=components"
    )
    assert "NaN" not in body.text
    shown = documented(EstimateBody).model_validate_json(body.text)
    assert shown.covariance[2] == shown.correlation[1] == [None] * 3
    assert shown.components.explained[0] == 1


def test_json_msgpack_and_the_object_agree(url, client, stream):
    send(url, stream, gaussian(500, 3))
    address, estimate = (
        f"{url}/v1/streams/{stream}/estimate?include=correlation&include=psd&include=components",
        client.estimate(stream),
    )
    content = get(address).json()
    assert msgpack.unpackb(get(address, headers={"Accept": "application/msgpack"}).content) == content
    assert set(content) == set(documented(EstimateBody).model_fields) - {"hermitian"}
    assert content["correlation"] == estimate.correlation.tolist()
    assert content["psd"] == estimate.nearest_psd().tolist()
    assert content["components"]["vectors"] == estimate.components().vectors.tolist()
    assert content["components"]["effective_rank"] == pytest.approx(estimate.effective_rank)


def test_repeated_and_late_requests_count_once(either_url, stream):
    bodies, client = requests_for(gaussian(1000, 2), 30, scheme="online"), dibit.Client(either_url)
    post_all(either_url, stream, bodies)
    post_all(
        either_url,
        f"{stream}-twice",
        [bodies[0], *(each for body in bodies for each in (body, bodies[0], body))],
    )
    once, twice = client.estimate(stream), client.estimate(f"{stream}-twice")
    assert once.n == twice.n == 1000
    assert worst_entry(twice.covariance, once.covariance) < 1e-12
    [sensor] = client.sensors(stream)
    assert (sensor["sensor"], sensor["rows"], sensor["bytes"]) == ("s", 1000, sum(map(len, bodies)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x * np.where(np.arange(5000) < 42, 1, 3), "Clipping"),
        (lambda x: x + 2, "far from zero"),
        (lambda x: x * (np.arange(5000) >= 42), "Clipping"),
    ],
    ids=["grows", "offset", "zero in the warm-up"],
)
def test_online_warns_once_at_the_sensor_and_in_the_estimate(url, client, stream, change, cause):
    rows = gaussian(5000, 2)
    rows[:, 1] = change(rows[:, 1])
    with pytest.warns(dibit.DibitWarning) as caught:
        send(url, stream, rows, scheme="online", frame_rows=200)
    estimate = client.estimate(stream)
    [warned] = [each for each in caught if each.category is dibit.DibitWarning]
    assert np.isfinite(estimate.covariance).all()
    for message in (str(warned.message), " ".join(estimate.warnings)):
        assert cause in message and '"c1"' in message and '"c0"' not in message and "adaptive" in message


@pytest.mark.slow
def test_online_is_quiet_on_gaussian_runs(url, client, stream):
    with warnings.catch_warnings(action="error"):
        for seed in range(25):
            send(
                url,
                f"{stream}-{seed}",
                gaussian(20_000, 10, seed),
                scheme="online",
                seed=seed,
                frame_rows=300,
            )
            assert client.estimate(f"{stream}-{seed}").warnings == []


def test_runs_that_share_a_dither_are_reported(url, client, stream):
    send(url, stream, gaussian(500, 2), "a")
    send(url, stream, gaussian(500, 2), "b")
    send(url, stream, gaussian(500, 2, seed=1), "a")
    assert client.estimate(stream).warnings == []
    send(url, stream, gaussian(500, 2), "a")
    assert "share a dither" in client.estimate(stream).warnings[0]
