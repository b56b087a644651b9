"""Every public result as each release pickles it, loaded by today's code."""

import pickle
import pickletools
import sys

import numpy as np
import pytest

import dibit
from support.installing import call

ESTIMATE = "it.n, it.channels, it.mean, it.covariance, it.standard_error, it.correlation, it.warnings"
ANALYSIS = "it.precision(), it.components(2).explained, it.mahalanobis([1, 2, 3]), it.drop('y').to_frame()"
# By class: how a program gets one, and what it then reads from `it`.
OF_1_0 = {
    "Estimate": ("client.estimate('s')", f"{ESTIMATE}, {ANALYSIS}, it.span"),
    "Components": ("client.estimate('s').components(2)", "it.variances, it.explained, it.vectors"),
    "InputError": ("dibit.InputError('why')", "str(it),"),
    "RefusedError": ("dibit.RefusedError('why', 404)", "str(it), it.status"),
    "UnreachableError": ("dibit.UnreachableError('why', 3)", "str(it), it.retry_after"),
    "UndeliveredError": ("dibit.UndeliveredError('why', 7)", "str(it), it.rows"),
}
OF_1_1 = OF_1_0 | {
    "ComplexEstimate": ("dibit.estimate(rows[:, :2] + 1j * rows[:, 1:])", f"{ESTIMATE}, it.parts.covariance"),
    "Series": ("client.series('s', '5m')", "it.start, it.n, it.covariance, it[1].mean, it.to_frame().shape"),
    "Spectrum": (
        "client.spectrum('s')",
        "it.frequencies, it.density, it.coherence, it.peaks(1)[0].frequency, it.covariance(0.1)",
    ),
    "Peak": ("client.spectrum('s').peaks(1)[0]", "it.frequency, it.shape, it.level, it.prominence"),
    "Delay": ("client.spectrum('s').delay('x', 'y', warn=False)", "it.seconds, it.samples, it.warnings"),
    "Track": ("client.track('s', 2, '5m')", "it.start, it.frequency, it.mac, it.to_frame().shape"),
    "Changes": ("changes()", "it.reference, [each.score for each in it], it[-1].causes, it[-1].state"),
    "Change": ("changes()[-1]", "it.start, it.n, it.score, it.alarm, it.findings[0].words"),
    "Finding": ("changes()[-1].findings[0]", "it.kind, it.channels, it.before, it.after, it.words"),
    "Device": (
        "client.add_device('d', 'node', ['x'], sample_rate=5, units=0.5)",
        "it.name, it.key, it.units, __import__('dibit').PacketEncoder(it, boot=0).encode([[1], [2]])[:8]",
    ),
}
RESULTS = {"1.0": OF_1_0, "1.1": OF_1_1}

# Each is pickled twice, as using a result may leave cached values in it.
PICKLING = """
import pickle, sys, dibit, numpy as np
client = dibit.Client(sys.argv[1])
times = np.arange(12_000) / 10
rows = np.random.default_rng(0).standard_normal((12_000, 3)) + np.sin(4 * np.pi * times)[:, None]
rows[-600:, 0] += 5
if dibit.__version__ != "1.0.0":
    client.create_stream("s", list("xyz"), sample_rate=10, segment=64, resolution="1m")
with dibit.Sensor(client.url, "s", list("xyz"), seed=1) as sensor:
    sensor.add_many(rows, times)

def changes():
    return client.changes("s", (0, 900), "1m")

found = {}
for name, (getting, reading) in eval(sys.argv[2]).items():
    it = eval(getting)
    untouched = pickle.dumps(it)
    values = [np.asarray(value) for value in eval(reading)]
    found[name] = [untouched, pickle.dumps(it), pickle.dumps(it, 2)], values
print(pickle.dumps(found).hex())
"""
# A child for each pickle, so that none finds anything imported by another.
LOADING = """
import os, pickle, sys, numpy
for name, pickled in pickle.loads(bytes.fromhex(sys.stdin.read())):
    if not os.fork():
        assert "dibit" not in sys.modules
        kind = type(pickle.loads(pickled))
        os._exit(0 if (kind.__module__, kind.__name__) == ("dibit", name) else 1)
    assert os.wait()[1] == 0, name
"""


@pytest.fixture(scope="module")
def pickled(released):
    """By class, the release's pickles of one result, and what the release read from it."""
    server = released.serve()
    printed = released.run(PICKLING, server.url, RESULTS[released.version])
    server.kill()
    found = pickle.loads(bytes.fromhex(printed))
    assert found.keys() == RESULTS[released.version].keys()
    return found


def assert_reads(it, name, expected):
    for value, before in zip(eval(OF_1_1[name][1], {"it": it}), expected, strict=True):
        if before.dtype.kind in "fc":
            np.testing.assert_allclose(value, before, 1e-6, 1e-12, err_msg=name)
        else:
            np.testing.assert_array_equal(value, before, err_msg=name)


def test_a_result_loads_and_works(pickled):
    for name, (pickles, expected) in pickled.items():
        for it in map(pickle.loads, pickles):
            assert type(it) is getattr(dibit, name) and repr(it)
            assert_reads(it, name, expected)
            # A field that the release lacked must have a value all the same.
            assert all(hasattr(it, field) for field in getattr(it, "__dataclass_fields__", ())), name
            if hasattr(it, "_repr_html_"):
                assert "<div" in it._repr_html_()


def test_a_result_loads_in_a_process_that_has_not_imported_dibit(pickled):
    used = [(name, pickles[1]) for name, (pickles, _) in pickled.items()]
    call(sys.executable, "-c", LOADING, input=pickle.dumps(used).hex())


def test_pickled_again_it_names_no_internal_path(pickled):
    for name, (pickles, expected) in pickled.items():
        it = pickle.loads(pickles[1])
        assert_reads(it, name, expected)
        again = pickle.dumps(it, 2)
        modules = {named.split()[0] for code, named, _ in pickletools.genops(again) if code.name == "GLOBAL"}
        assert {module for module in modules if module.startswith("dibit")} == {"dibit"}, name
        assert_reads(pickle.loads(again), name, expected)
