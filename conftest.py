"""Here and not in tests/, so that the doctests of the packages get an aggregator too."""

import os

# Tests run side by side, and BLAS threads that spin would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith("DIBIT_")]:
    del os.environ[name]

pytest_plugins = ["support.fixtures"]
