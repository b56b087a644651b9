"""The table of old names. tests/upgrades holds it against the releases themselves."""

import doctest
import importlib
import inspect
import pickle
import pkgutil
import sys
from pathlib import Path

import pytest

import dibit
from dibit.cli import manage
from dibit.cli._shared import released
from dibit_protocol.names.old import OLD_NAMES
from support.installing import call

CLASSES = [name for name in dibit.__all__ if name[0].isupper()]


@pytest.mark.parametrize(("old", "home"), OLD_NAMES.items())
def test_an_old_name_is_todays_thing_itself(old, home):
    assert pkgutil.resolve_name(old if ":" in old else f"{old}:") is pkgutil.resolve_name(home)
    assert home not in OLD_NAMES and home.partition(":")[0] not in OLD_NAMES


def test_no_old_module_hides_one_of_todays():
    for old in (name for name in OLD_NAMES if ":" not in name):
        package, _, name = old.rpartition(".")
        assert name not in [
            each.name for each in pkgutil.iter_modules(importlib.import_module(package).__path__)
        ]


FRESH = """
import sys, dibit
assert not {"numpy", "dibit._send", "dibit_aggregator"} & set(sys.modules)
import dibit.sending
assert dibit.sending.send and dibit.sending.__spec__.name == dibit.sending.__name__
from dibit import local
from dibit.cli.options import LOCAL
import dibit.launch as launch
assert dibit.cli.terminal.say and dibit.cli.manage.discard and dibit.scenes.play
assert not hasattr(dibit.cli.manage, "nothing") and not hasattr(dibit, "nothing")
"""


def test_every_form_of_import_works_and_none_is_paid_for_ahead():
    call(sys.executable, "-c", FRESH)


def test_a_name_that_never_was_fails_as_usual():
    with pytest.raises(ModuleNotFoundError, match=r"dibit\.nothing"):
        importlib.import_module("dibit.nothing")
    with pytest.raises(ImportError, match="cannot import name 'nothing'"):
        from dibit.cli.manage import nothing  # noqa: F401


def test_a_module_with_old_names_still_gives_its_source():
    assert inspect.getsource(manage) == manage.__loader__.get_source(manage.__name__)


@pytest.mark.parametrize("name", CLASSES)
def test_a_public_class_is_pickled_by_its_public_name(name):
    assert pickle.dumps(getattr(dibit, name), 0).startswith(f"cdibit\n{name}\n".encode())


def test_a_public_class_keeps_its_doctests():
    found = doctest.DocTestFinder().find(inspect.getmodule(dibit.Finding.words.fget))
    assert [each for each in found if each.examples and each.name.endswith("Finding.words")]


URL, DIR = "http://127.0.0.1:1", Path("spool")


@pytest.mark.parametrize(
    ("arguments", "keywords", "meant"),
    [
        ([], {"url": URL}, {"url": URL}),
        ([URL], {}, {"url": URL}),
        (["127.0.0.1:1", "t"], {}, {"url": "127.0.0.1:1", "token": "t"}),
        ([URL, "t", None, 5], {}, {"url": URL, "token": "t", "ca": None, "timeout": 5}),
        ([URL], {"stream": "new"}, {"url": URL, "stream": "new"}),
        (["new"], {"url": URL}, {"stream": "new", "url": URL}),
        (["new"], {"source": "old"}, {"stream": "new", "source": "old"}),
        ([None, "old"], {}, {"stream": None, "source": "old"}),
        (["new", None, URL], {}, {"stream": "new", "source": None, "url": URL}),
    ],
)
def test_spool_send_takes_the_calls_of_both_releases(arguments, keywords, meant):
    assert received(manage.send, DIR, *arguments, **keywords) == {"folder": DIR} | meant


@pytest.mark.parametrize(
    ("arguments", "keywords", "meant"),
    [
        (["1m"], {}, {"wait": "1m"}),
        ([60, 9], {"url": URL}, {"wait": 60, "max_waiting": 9, "url": URL}),
        (["1m", None, URL, "t"], {}, {"wait": "1m", "max_waiting": None, "url": URL, "token": "t"}),
        ([None], {}, {"resolution": None}),
        (["1h"], {"wait": "1m"}, {"resolution": "1h", "wait": "1m"}),
        (["1h"], {"segment": 64}, {"resolution": "1h", "segment": 64}),
        (["1h", "1m"], {}, {"resolution": "1h", "wait": "1m"}),
        (["1h", 60, None, URL], {}, {"resolution": "1h", "wait": 60, "max_waiting": None, "url": URL}),
    ],
)
def test_create_array_takes_the_calls_of_both_releases(arguments, keywords, meant):
    shared = {"stream": "s", "owners": ["a=x"], "scheme": "online", "sample_rate": 5}
    assert received(manage.create_array, *shared.values(), *arguments, **keywords) == shared | meant


def received(command, *arguments, **keywords):
    """The arguments by name with which a command's body would run."""
    rule, calls = inspect.getclosurevars(command).nonlocals, []

    def body(*arguments, **keywords):
        calls.append(body.__signature__.bind(*arguments, **keywords).arguments)

    body.__signature__ = inspect.signature(command.__wrapped__)
    released.in_both_orders(rule["first"], rule["is_later"])(body)(*arguments, **keywords)
    return calls[0]
