import uuid

import pytest

import dibit
from dibit._local.launch import Child, temporary_aggregator
from support.postgres import Postgres
from support.release import Release


@pytest.fixture(scope="session")
def url():
    """An aggregator on SQLite that many tests share, each with streams of its own."""
    with temporary_aggregator("--max-streams", "100000") as child:
        yield child.url


@pytest.fixture
def client(url):
    with dibit.Client(url) as client:
        yield client


@pytest.fixture
def stream():
    return f"s{uuid.uuid4().hex[:12]}"


@pytest.fixture(autouse=True)
def _doctest_url(request, doctest_namespace):
    """An aggregator for each example that needs one, so that their streams' names can't collide."""
    if isinstance(request.node, pytest.DoctestItem) and "(url" in request.node.dtest.docstring:
        aggregator = dibit.Aggregator()
        request.addfinalizer(aggregator.close)
        doctest_namespace["url"] = aggregator.url


@pytest.fixture(scope="session")
def postgres():
    cluster = Postgres()
    yield cluster
    cluster.remove()


@pytest.fixture(scope="session", params=["sqlite", "postgres"])
def either_url(request):
    """A shared aggregator on each database in turn."""
    if request.param == "sqlite":
        yield request.getfixturevalue("url")
    else:
        with temporary_aggregator("--db", request.getfixturevalue("postgres").create_database()) as child:
            yield child.url


@pytest.fixture(params=["sqlite", "postgres"])
def db(request, tmp_path):
    """An empty database of each kind in turn."""
    if request.param == "sqlite":
        return str(tmp_path / "dibit.db")
    return request.getfixturevalue("postgres").create_database()


@pytest.fixture
def serve(tmp_path):
    """Starts aggregators of the test's own: serve("--token", "x", db=...) has .url, .log, .stop and .kill."""
    children = []

    def start(*arguments, db=None, env=None):
        arguments = ["--db", str(db or tmp_path / "dibit.db"), *map(str, arguments)]
        children.append(Child(arguments, tmp_path / f"serve-{uuid.uuid4().hex}.log", env, tethered=True))
        return children[-1]

    yield start
    for child in children:
        child.kill()
    assert not [child.log.read_text() for child in children if "Traceback" in child.log.read_text()]


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The last release: `released.serve(...)` starts its aggregator, and `released.run(code)` its Python."""
    release = Release(tmp_path_factory.mktemp("release"))
    yield release
    release.stop_all()


@pytest.fixture(scope="session")
def released_url(released):
    """An aggregator of the last release that many tests share."""
    return released.serve().url


@pytest.fixture(scope="module")
def spectral(tmp_path_factory):
    """A store inside this process, for streams that keep spectra."""
    from support.welch import Spectral

    store = Spectral(str(tmp_path_factory.mktemp("spectra") / "dibit.db"))
    yield store
    store.close()
