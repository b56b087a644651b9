"""The metrics of what streams measure: their watches, and the recent values of those that opt in."""

import itertools
import logging
from collections.abc import Iterator

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dibit_aggregator.answers.changes.receivers import ReceiverInfo
from dibit_aggregator.answers.changes.watches import STATES
from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import estimates, limits
from dibit_aggregator.service import Service
from dibit_aggregator.store import alerts, catalog
from dibit_aggregator.watching import reports
from dibit_protocol.errors import DibitError


def _gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"dibit_{name}", text, labels=labels)


def of_watches(service: Service) -> list[Metric]:
    with service.db.read() as connection:
        described = reports.describe(connection)
        firing = alerts.listed(connection, None, Window(), firing=True)
        receivers = service.watcher.describe_receivers(connection)
    subject = "stream", "watch", "sensor"
    score = _gauge("watch_score", "Of the newest interval, with 1 as the limit. Absent if unknown.", *subject)
    state = _gauge("watch_state", "1 for the state that the watch is in.", *subject, "state")
    until = _gauge(
        "watch_judged_timestamp_seconds", "The end of the newest interval that is judged.", *subject
    )
    muted = _gauge("watch_muted", "1 while the watch's notifications are held.", "stream", "watch")
    for watch in described:
        if watch.muted_until is not None:
            muted.add_metric([watch.stream, watch.name], 1)
        for each in watch.subjects:
            labels = [watch.stream, watch.name, each.sensor or ""]
            for name in STATES:
                state.add_metric([*labels, name], each.state == name)
            for gauge, value in ((score, each.score), (until, each.stop)):
                if value is not None:
                    gauge.add_metric(labels, value)
    silent = _gauge("sensor_silent", "1 while a watch has an alert for the sensor's silence.", *subject)
    for alert in firing:
        if alert.kind == "silent":
            silent.add_metric([alert.stream, alert.watch, alert.sensor or ""], 1)
    return [score, state, until, silent, muted, *_of_receivers(receivers)]


def _of_receivers(receivers: list[ReceiverInfo]) -> list[Metric]:
    whose = "receiver", "key"
    waiting = _gauge("notifications_waiting", "Those that a receiver has yet to take.", *whose)
    given_up = CounterMetricFamily(
        "dibit_notifications_given_up", "Those that it refused while it took later ones.", labels=whose
    )
    failing = _gauge("receiver_failing", "1 while it doesn't take a notification.", *whose, "reason")
    for each in receivers:
        waiting.add_metric([each.name, each.key], each.waiting)
        given_up.add_metric([each.name, each.key], each.given_up)
        if each.failure:
            failing.add_metric([each.name, each.key, each.failure], 1)
    return [waiting, given_up, failing]


def _wanted(stream: catalog.Stream) -> int:
    """The gauges of d channels: d means, d variances and d·(d − 1)/2 correlations."""
    return len(stream.channels) * (len(stream.channels) + 3) // 2


def of_channels(service: Service) -> list[Metric]:
    """Streams share --max-metrics evenly, and what a narrow one leaves goes to the wider ones."""
    with service.db.connect() as connection:
        chosen = sorted(
            (each for each in catalog.find(connection).values() if each.options.metrics), key=_wanted
        )
    gauges = {
        "mean": _gauge("channel_mean", "Over the stream's window for metrics.", "stream", "channel"),
        "variance": _gauge("channel_variance", "Over the same window.", "stream", "channel"),
        "correlation": _gauge("channel_correlation", "Over the same window.", "stream", "channel", "other"),
    }
    omitted = _gauge("channel_metrics_omitted", "Those beyond --max-metrics.", "stream")
    room = service.settings.max_metrics
    for index, stream in enumerate(chosen):
        share = min(room // (len(chosen) - index), _wanted(stream))
        room -= share
        omitted.add_metric([stream.name], _wanted(stream) - share)
        values = _values(service, stream, len(chosen))
        for kind, channels, value in itertools.islice(values, share):
            if np.isfinite(value):
                gauges[kind].add_metric([stream.name, *channels], value)
    return [*gauges.values(), omitted]


def _values(service: Service, stream: catalog.Stream, streams: int) -> Iterator[tuple[str, list[str], float]]:
    """Always in one order, with the correlations last, so that a bound leaves out the same ones each time."""
    try:
        with service.folded(stream.name) as (connection, found):
            window = Window.parse(str(stream.options.metrics))
            limits.check_metrics(connection, found, window, streams)
            recent = estimates.estimate(connection, found, window, None, True)
    except DibitError as error:
        service.complain(logging.ERROR, f'The metrics of "{stream.name}" are left out: {error}')
        return
    names = recent.channels
    variances = np.diag(recent.covariance)
    for name, mean, variance in zip(names, recent.mean, variances, strict=True):
        yield "mean", [name], mean
        yield "variance", [name], np.maximum(variance, 0)
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    correlation = np.clip(recent.covariance / deviations / deviations[:, None], -1, 1)
    for i, j in itertools.combinations(range(len(names)), 2):
        yield "correlation", [names[i], names[j]], correlation[i, j]
