"""Marks the tests that `make test` leaves to `make test-all`: those that need more than Python and a clone.

`@pytest.mark.slow` does the same for a test that only takes long.
"""

import re

import pytest

from support.reach import names_reached

_FIXTURES = {"browser", "postgres", "released"}
# Of support.tools and support.installing.
_HELPERS = {"install", "program", "recording"}
# What only the extra `test-all` installs.
_IMPORTS = re.compile(r"^(from|import) (playwright|schemathesis|yaml|support\.browsing)\b", re.MULTILINE)


def _imports_more(path):
    return path.suffix == ".py" and bool(_IMPORTS.search(path.read_text(encoding="utf-8")))


def _needs_more(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
    return (
        _FIXTURES.intersection(item.fixturenames)
        or "postgres" in [each for each in parameters if isinstance(each, str)]
        or _HELPERS & names_reached(item)
        # Such an aggregator starts from nothing, which takes two seconds.
        or ("serve" in item.fixturenames and "process" in names_reached(item))
    )


def pytest_ignore_collect(collection_path, config):
    if config.option.markexpr == "not slow" and _imports_more(collection_path):
        return True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    files = set(filter(_imports_more, {item.path for item in items}))
    for item in items:
        if item.path in files or _needs_more(item):
            item.add_marker(pytest.mark.slow)
