"""Sensors that outlive a restore from a backup, which knows less of their runs than was acknowledged."""

import httpx
import numpy as np
import pytest

import dibit
from support.tools import gaussian, names, run, send


class Restorable(httpx.HTTPTransport):
    """Leads to an aggregator, and after `restore` to one that serves the backup."""

    def __init__(self, serve, folder):
        super().__init__(verify=False)
        self._serve, self._db, self._copy = serve, folder / "live.db", folder / "copy.db"
        self.url = serve(db=self._db).url

    def back_up(self):
        run("backup", self._copy, "--db", self._db)

    def restore(self):
        self.url = self._serve(db=self._copy).url

    def handle_request(self, request):
        request.url = request.url.copy_with(port=httpx.URL(self.url).port)
        return super().handle_request(request)


def deliver(sensor, rows):
    sensor.add_many(rows)
    sensor.flush(timeout=60)


@pytest.mark.filterwarnings("ignore::dibit.DibitWarning")
@pytest.mark.slow
def test_an_online_run_whose_warm_up_ended_after_the_backup_carries_on(serve, tmp_path):
    link, rows = Restorable(serve, tmp_path), gaussian(5000, 2)
    with dibit.Sensor(link.url, "x", names(2), scheme="online", seed=1, transport=link) as sensor:
        deliver(sensor, rows[:10])
        link.back_up()
        deliver(sensor, rows[10:100])
        link.restore()
        deliver(sensor, rows[100:])
    estimate, kept = dibit.Client(link.url).estimate("x"), np.delete(rows, slice(10, 100), axis=0)
    assert estimate.n == len(kept)
    assert (abs(estimate.covariance - kept.T @ kept / len(kept)) < 4 * estimate.standard_error).all()
    assert any("90 rows never arrived" in warning for warning in estimate.warnings)


@pytest.mark.filterwarnings("ignore::dibit.DibitWarning")
@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["adaptive", "online"])
def test_a_run_that_began_after_the_backup_carries_on(serve, tmp_path, scheme):
    link, rows = Restorable(serve, tmp_path), gaussian(5000, 2)
    client = dibit.Client(link.url)
    send(link.url, "x", rows[:10], scheme=scheme)
    client.delete_stream("x")
    client.create_stream("x", names(2), scheme=scheme)
    link.back_up()
    with dibit.Sensor(link.url, "x", names(2), "s", scheme=scheme, seed=1, transport=link) as sensor:
        deliver(sensor, rows[:100])
        link.restore()
        deliver(sensor, rows[100:])
    estimate = dibit.Client(link.url).estimate("x", centred=True)
    assert estimate.n == 4900
    assert (abs(estimate.covariance - np.cov(rows[100:].T)) < 4 * estimate.standard_error).all()


@pytest.mark.slow
def test_a_run_whose_stream_is_newer_than_the_backup_is_told_why_it_is_refused_and_keeps_its_rows(
    serve, tmp_path
):
    link, rows = Restorable(serve, tmp_path), gaussian(100, 2)
    link.back_up()
    sensor = dibit.Sensor(link.url, "x", names(2), spool=tmp_path / "spool", transport=link)
    deliver(sensor, rows[:30])
    link.restore()
    sensor.add_many(rows[30:])
    with pytest.raises(dibit.RefusedError, match="restored from a backup"):
        sensor.close()
    dibit.Sensor(link.url, "x", names(2), spool=tmp_path / "spool").close()
    assert dibit.Client(link.url).estimate("x").n == 70
