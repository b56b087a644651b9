"""STATEFUL_SEEDS=17 runs that seed alone, and STATEFUL_SEEDS=0-99 a hundred."""

import logging
import os

import pytest

from . import operations
from .world import World

_STEPS = 30
# These have neither PostgreSQL nor kills.
_QUICK = [0, 1, 4]


def _seeds():
    if chosen := os.environ.get("STATEFUL_SEEDS"):
        first, _, last = chosen.partition("-")
        return range(int(first), int(last or first) + 1)
    return [pytest.param(seed, marks=[] if seed in _QUICK else [pytest.mark.slow]) for seed in range(16)]


def _play(world):
    random = world.random
    world.make_streams()
    for _ in range(_STEPS):
        # One stream gets far, and the other shows what spills over.
        stream = world.streams[0] if random.random() < 0.85 else world.streams[1]
        possible = [each for each in operations.OPERATIONS if each.applies(stream)]
        [chosen] = random.choices(possible, [each.weight for each in possible])
        world.log.append(f"{chosen.act.__name__} on {stream.name}")
        chosen.act(stream, random)
    for stream in world.streams:
        world.log.append(f"finish {stream.name}")
        operations.finish(stream, random)


@pytest.mark.filterwarnings("ignore::dibit.DibitWarning")
@pytest.mark.parametrize("seed", _seeds())
def test_any_mix_of_features_gives_the_true_answers(seed, request, tmp_path, caplog):
    postgres = request.getfixturevalue("postgres") if seed % 3 == 2 else None
    with World(seed, tmp_path, postgres, kills=seed % 4 == 3) as world:
        try:
            _play(world)
            logged = [each for each in caplog.records if each.name == "dibit.aggregator"]
            assert not [each.getMessage() for each in logged if each.levelno >= logging.ERROR]
        except BaseException as error:
            error.add_note("\n".join([f"STATEFUL_SEEDS={seed} runs this again:", *world.log]))
            raise
