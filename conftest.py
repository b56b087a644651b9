"""Here and not in tests/, so that the doctests of the packages get an aggregator too."""

import atexit
import gc
import os
import shutil
import signal
import tempfile

# Tests run side by side, and BLAS threads that spin would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith("DIBIT_")]:
    del os.environ[name]
# `dibit send` leaves receipts, which don't belong in the home folder of whoever runs the tests.
os.environ["XDG_STATE_HOME"] = tempfile.mkdtemp(prefix="dibit-state-")
atexit.register(shutil.rmtree, os.environ["XDG_STATE_HOME"], ignore_errors=True)
# A shell starts a job in the background with Ctrl-C ignored, which the tested commands would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Collection makes many objects that stay, which the collector would look over again and again.
gc.disable()

pytest_plugins = ["support.brokers", "support.fixtures", "support.slow"]


def pytest_collection_finish():
    gc.freeze()
    gc.enable()
