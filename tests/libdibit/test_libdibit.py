"""libdibit on its own: against plain Python, under the sanitizers, and on microcontrollers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dibit_protocol.kinds.budget import plain
from support.tools import ROOT, program

HERE = Path(__file__).parent
SOURCE = ROOT / "libdibit" / "dibit.c"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror", f"-I{SOURCE.parent}"]


@pytest.fixture
def compiled():
    return pytest.importorskip("dibit_protocol._native")


def output(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def span(seed):
    """Channels that are white, smooth, bursty, at the ends of the range, and constant."""
    random = np.random.default_rng(seed)
    rows = int(random.choice([1, 2, 7, 60, 700]))
    white = random.standard_normal((rows, 5))
    white[:, 1] = white[:, 1].cumsum()
    white[:, 2] *= np.exp(3 * np.sin(np.arange(rows) / 30))
    white[:, 3] = np.round(white[:, 3]) * 1e9
    white[:, 4] = 0
    draws = random.integers(0, 65536, white.shape, dtype=np.uint16)
    codes = np.clip(np.floor(white * 10 ** random.uniform(-2, 3) + draws / 65536), -8191, 8191)
    codes[random.random(codes.shape) < random.choice([0, 0, 0.05, 0.9])] = plain.ABSENT
    return codes.astype(np.int16), draws, bytes([1, 1, 1, 1, 0])


@pytest.mark.parametrize("seed", range(40))
def test_plain_python_gives_the_same_bytes_and_the_same_verdicts(compiled, seed):
    codes, draws, varies = span(seed)
    data = compiled.encode_span(codes, draws, varies)
    assert plain.encode_span(codes, draws, varies) == data
    ours, theirs = np.empty_like(codes), np.empty_like(codes)
    assert plain.decode_span(data, draws, varies, ours)
    assert (ours == codes).all()

    random = np.random.default_rng(seed)
    changed = [data[:at] + random.bytes(1) + data[at + 1 :] for at in random.integers(len(data), size=4)]
    for damaged in [data, b"", data[:-1], data + b"\0", b"\xff" * len(data), *changed]:
        verdict = compiled.decode_span(damaged, draws, varies, theirs)
        assert plain.decode_span(damaged, draws, varies, ours) == verdict
        assert not verdict or (ours == theirs).all()


def test_the_extension_refuses_buffers_that_do_not_fit(compiled):
    codes, draws = np.zeros((4, 2), dtype=np.int16), np.zeros((4, 2), dtype=np.uint16)
    for wrong in [(codes, draws[1:], b"11"), (codes, draws, b"111"), (codes, draws, b"")]:
        with pytest.raises(ValueError, match="shaped"):
            compiled.encode_span(*wrong)
        with pytest.raises(ValueError, match="shaped"):
            compiled.decode_span(b"\0", *wrong[1:], wrong[0])
    for coder in (compiled, plain):
        with pytest.raises(ValueError, match="beyond 8191"):
            coder.encode_span(codes - 8192, draws, b"11")


def test_the_environment_can_force_plain_python():
    script = "from dibit_protocol.kinds.budget.frame import coder; print(coder.__name__)"
    assert output(sys.executable, "-c", script, env=os.environ | {"DIBIT_PURE": "1"}).endswith(".plain\n")


@pytest.mark.timeout(0)
def test_the_decoder_stays_in_bounds_under_the_sanitizers(tmp_path):
    """FUZZ_SECONDS=600, of CPU time, is the long form, and FUZZ_SEED varies it."""
    checks = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    output(program("gcc"), *STRICT, *checks, HERE / "fuzz_spans.c", SOURCE, "-o", tmp_path / "fuzz")
    seconds = int(os.environ.get("FUZZ_SECONDS", "0"))
    # The leak checker needs ptrace, which containers may deny, and libdibit allocates nothing.
    env = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    said = output(
        tmp_path / "fuzz", env.get("FUZZ_SEED", 1), 400, seconds, env=env, timeout=9 * seconds + 200
    )
    print(said)
    damaged, accepted = map(int, re.findall(r"\d+", said))
    assert 0 < accepted < damaged / 5


@pytest.fixture(scope="module")
def on_the_host(tmp_path_factory):
    built = tmp_path_factory.mktemp("host") / "portable"
    output(program("gcc"), *STRICT, "-Wpedantic", "-Os", HERE / "portable.c", SOURCE, "-o", built)
    said = output(built).strip()
    assert said.startswith("decoded ")
    return said


def test_an_avr_with_its_16_bit_int_makes_the_same_bytes(on_the_host, tmp_path):
    built = tmp_path / "portable.elf"
    output(program("avr-gcc"), *STRICT, "-Os", "-mmcu=atmega1284p", HERE / "portable.c", SOURCE, "-o", built)
    assert on_the_host in output(program("simavr"), "-m", "atmega1284p", "-f", 16_000_000, built, timeout=200)


def test_a_cortex_m0_makes_the_same_bytes_from_little_flash(on_the_host, tmp_path):
    compiler = [program("arm-none-eabi-gcc"), *STRICT, "-Os", "-mcpu=cortex-m0plus", "-mthumb"]
    sections = ["-ffunction-sections", "-fdata-sections"]
    output(*compiler, *sections, "-c", SOURCE, "-o", library := tmp_path / "dibit.o")
    used = "-e,dibit_encode,-u,dibit_model_start,-u,dibit_encoder_start,-u,dibit_encoder_finish"
    output(*compiler, "-nostartfiles", f"-Wl,--gc-sections,{used}", library, "-o", tmp_path / "encoder.elf")
    flash, *ram = map(int, output(program("arm-none-eabi-size"), tmp_path / "encoder.elf").split()[6:9])
    assert 1000 < flash <= 3072
    assert ram == [0, 0]

    bare = ["-DSEMIHOSTING", "-nostartfiles", "-Wl,--section-start=.vectors=0,-e,main"]
    output(*compiler, *bare, HERE / "portable.c", library, "-o", built := tmp_path / "portable.elf")
    board = "-M mps2-an385 -nic none -display none -semihosting-config enable=on,target=native".split()  # noqa: SIM905
    assert on_the_host in output(program("qemu-system-arm"), *board, "-kernel", built, timeout=200)
