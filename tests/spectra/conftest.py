import pytest
from welch import Spectral


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    store = Spectral(str(tmp_path_factory.mktemp("spectra") / "dibit.db"))
    yield store
    store.close()
