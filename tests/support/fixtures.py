import uuid
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import dibit
from dibit._local.launch import Child
from support.forking import can_fork_with
from support.postgres import Postgres
from support.reach import names_reached
from support.release import COMMITS, Release
from support.serving import Forked, in_this_process, no_traceback_logged


def _shared(db, folder):
    # Forked, because it outlives tests that patch clocks and modules, or count this process's memory.
    child = Forked(["--db", str(db), "--max-streams", "100000"], folder / "serve.log", {})
    yield child.url
    child.kill()


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    """An aggregator on SQLite that many tests share, each with streams of its own."""
    folder = tmp_path_factory.mktemp("shared")
    yield from _shared(folder / "dibit.db", folder)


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
def either_url(request, tmp_path_factory):
    """A shared aggregator on each database in turn."""
    if request.param == "sqlite":
        yield request.getfixturevalue("url")
    else:
        db = request.getfixturevalue("postgres").create_database()
        yield from _shared(db, tmp_path_factory.mktemp("shared"))


@pytest.fixture(params=["sqlite", "postgres"])
def db(request, tmp_path):
    """An empty database of each kind in turn."""
    if request.param == "sqlite":
        return str(tmp_path / "dibit.db")
    return request.getfixturevalue("postgres").create_database()


@pytest.fixture
def serve(request, tmp_path):
    """Starts aggregators of the test's own: serve("--token", "x", db=..., env=...).url.

    One runs in this process. It is forked if the test mentions `.log`, `.stop` or `.kill`, or has patches
    that must not reach it. For a test that mentions `.process`, it is started as a user would start it.
    """
    mentioned = names_reached(request.node)
    apart = mentioned & {"log", "stop", "kill"} or "monkeypatch" in request.fixturenames
    children = []

    def start(*arguments, db=None, env=None):
        arguments = ["--db", str(db or tmp_path / "dibit.db"), *map(str, arguments)]
        log, variables = tmp_path / f"serve-{uuid.uuid4().hex}.log", env or {}
        if "process" in mentioned or "--workers" in arguments or not can_fork_with(variables):
            child = Child(arguments, log, variables, tethered=True)
        elif apart or variables:
            child = Forked(arguments, log, variables)
        else:
            return SimpleNamespace(url=threads.enter_context(in_this_process(*arguments)))
        children.append(child)
        return child

    with no_traceback_logged(), ExitStack() as threads:
        yield start
        for child in children:
            child.kill()
    assert not [child.log.read_text() for child in children if "Traceback" in child.log.read_text()]


@pytest.fixture(scope="session")
def _installed():
    """The releases by version. Each is installed once, however often the tests turn from one to another."""
    return {}


@pytest.fixture(scope="session", params=COMMITS)
def released(request, _installed, tmp_path_factory):
    """Each release: `released.serve(...)` starts its aggregator, and `released.run(code)` its Python."""
    version = request.param
    if version not in _installed:
        _installed[version] = Release(version, tmp_path_factory.mktemp("release"))
    yield _installed[version]
    _installed[version].stop_all()


@pytest.fixture(scope="session")
def released_url(released):
    """An aggregator of the release that many tests share."""
    return released.serve().url


@pytest.fixture(scope="module")
def spectral(tmp_path_factory):
    """A store inside this process, for streams that keep spectra."""
    from support.welch import Spectral

    store = Spectral(str(tmp_path_factory.mktemp("spectra") / "dibit.db"))
    yield store
    store.close()
