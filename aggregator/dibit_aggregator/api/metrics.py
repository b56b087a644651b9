"""Prometheus metrics. Those of streams come from the database, so every replica gives the same."""

import os
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dibit_aggregator.api import gauges
from dibit_aggregator.service import Service
from dibit_aggregator.store import catalog, traffic
from dibit_protocol.errors import StorageError

_TRAFFIC = {
    "rows": "Rows acknowledged.",
    "entries": "Entries acknowledged.",
    "bytes": "Bytes of acknowledged request bodies.",
}


def _by_stream(name: str, text: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"dibit_{name}", text, labels=["stream"])


class Metrics:
    def __init__(self, service: Service) -> None:
        self._service = service
        # Workers share a port, and their counters would seem to jump if they shared a name too.
        self._worker = str(os.getpid()) if service.settings.workers > 1 else ""
        self._registry = CollectorRegistry()
        self._seconds = Histogram(
            "dibit_request_seconds",
            "Time to answer a request.",
            ["route", "status", "worker"],
            buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 10),
            registry=self._registry,
        )
        self._series: dict[tuple[str, int], Histogram] = {}
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def observe(self, route: str, status: int, seconds: float) -> None:
        if (series := self._series.get((route, status))) is None:
            series = self._series[route, status] = self._seconds.labels(route, status, self._worker)
        series.observe(seconds)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        try:
            with self._service.db.read() as connection:
                ids = {name: stream.id for name, stream in catalog.find(connection).items()}
                streams = traffic.describe_streams(connection)
                pending = traffic.backlogs(connection)
                failed = traffic.failures(connection)
            measured = gauges.of_watches(self._service) + gauges.of_channels(self._service)
        except StorageError:
            yield GaugeMetricFamily("dibit_database_up", "Whether the database answers.", 0)
            return
        yield GaugeMetricFamily("dibit_database_up", "Whether the database answers.", 1)
        counters = {
            key: CounterMetricFamily(f"dibit_{key}", text, labels=["stream"])
            for key, text in _TRAFFIC.items()
        }
        sensors = _by_stream("sensors", "Sensors that have sent, or that an array expects.")
        contact = _by_stream("last_contact_timestamp_seconds", "When a sensor was last heard.")
        backlog = _by_stream(
            "backlog_bytes",
            "Frames that await folding, as --max-backlog-bytes counts them.",
        )
        aside = _by_stream("failed_frames", "Frames set aside because they can't be folded.")
        for stream in streams:
            label = [stream.stream]
            key = ids[stream.stream]
            # A counter that fell would be taken for a restart.
            counters["rows"].add_metric(label, stream.rows + stream.erased_rows)
            counters["entries"].add_metric(label, stream.entries)
            counters["bytes"].add_metric(label, stream.bytes)
            sensors.add_metric(label, stream.sensors)
            contact.add_metric(label, stream.last_contact or 0)
            backlog.add_metric(label, pending.get(key, 0))
            aside.add_metric(label, failed.get(key, traffic.Failures()).frames)
        yield from (*counters.values(), sensors, contact, backlog, aside, *measured)
