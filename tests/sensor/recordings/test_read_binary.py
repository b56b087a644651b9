import gzip
import io
import struct
import wave
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.reading import read, refused, save

VALUES = np.random.default_rng(0).integers(-100, 100, size=(30_000, 3))


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def wav(samples, tag, size, channels=3, length=None, extensible=False):
    fmt = struct.pack("<HHIIHH", 0xFFFE if extensible else tag, channels, 8000, 0, channels * size, 8 * size)
    if extensible:
        fmt += struct.pack("<HHII12x", 22, 8 * size, 0, tag)
    body = b"WAVEfmt " + struct.pack("<I", len(fmt)) + fmt + b"LIST\3\0\0\0abc\0"
    body += b"data" + struct.pack("<I", len(samples) if length is None else length) + samples
    return b"RIFF" + struct.pack("<I", len(body)) + body


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i1", ">i8"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("pack", [bytes, lambda data: gzip.compress(data, 1)], ids=["plain", "gzip"])
def test_npy(tmp_path, dtype, order, pack):
    result = read(save(tmp_path, pack(npy(VALUES.astype(dtype, order=order)))))
    assert result.channels == ["ch1", "ch2", "ch3"] and result.times is None
    assert_array_equal(result.rows, VALUES)


def test_npy_of_one_dimension_with_a_marker(tmp_path):
    path = save(tmp_path, npy(np.array([1, -99.9, 2], dtype="f4")))
    assert_array_equal(read(path, missing=["-99.9"]).rows, [[1], [np.nan], [2]])


@pytest.mark.filterwarnings("ignore:Stored array in format 3")
def test_structured_npy(tmp_path):
    dtype = [("at", "M8[s]"), ("site", "U4"), ("Ток", "f4"), ("v", "i2", (2,))]
    result = read(save(tmp_path, npy(np.array([(5, "Bern", 1.5, (1, 2)), (7, "Genf", 2, (4, 3))], dtype))))
    assert result.channels == ["Ток", "v.1", "v.2"]
    assert (result.rows.tolist(), result.times.tolist()) == ([[1.5, 1, 2], [2, 4, 3]], [5, 7])


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_pcm_samples_are_unscaled(tmp_path, size):
    values = VALUES + 128 if size == 1 else VALUES * 256 ** (size - 1) + 1
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((3, size, 8000, 0, "NONE", ""))
        file.writeframes(values.astype("<i4").view("u1").reshape(-1, 4)[:, :size].tobytes())
    assert_array_equal(read(tmp_path / "a.wav").rows, values)


@pytest.mark.parametrize("extensible", [False, True])
@pytest.mark.parametrize(("tag", "dtype"), [(3, "<f4"), (3, "<f8"), (1, "<i2")])
def test_wav_with_other_chunks(tmp_path, tag, dtype, extensible):
    content = wav(VALUES.astype(dtype).tobytes(), tag, int(dtype[-1]), extensible=extensible)
    result = read(save(tmp_path, content + b"id3 \x20\0\0\0" + bytes(32)), columns=["3,1"])
    assert_array_equal(result.rows, VALUES[:, [2, 0]])


def test_wav_of_unknown_length(tmp_path):
    content = wav(VALUES.astype("<i2").tobytes(), 1, 2, length=0xFFFFFFFF)
    assert_array_equal(read(save(tmp_path, content)).rows, VALUES)


def workbook():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


REFUSED = {
    "pickled": (npy(np.array([{}])), 0),
    "complex": (npy(np.ones(3, complex)), 0),
    "shape (2, 2, 2)": (npy(np.ones((2, 2, 2))), 0),
    "transpose": (npy(VALUES.T), 0),
    "no rows": (npy(np.ones((0, 3))), 0),
    "doesn't continue the first": (npy(VALUES[:5]) + npy(VALUES[:5, :2]), 5),
    "one row or a piece": (npy(VALUES[0]) + npy(VALUES[1]), 3),
    "header is damaged": (npy(VALUES)[:40], 0),
    'row 2: "inf" in column ch1': (npy(np.array([1, np.inf])), 1),
    "array is cut short": (npy(VALUES)[:-30], 29_998),
    "after 29,996 of": (npy(np.asfortranarray(VALUES))[:-30], 29_996),
    "audio is cut short": (wav(bytes(60), 1, 2, length=600), 10),
    "compressed": (wav(bytes(60), 2, 2), 0),
    "0 channels": (wav(bytes(60), 1, 2, channels=0), 0),
    "gzip data is cut short": (gzip.compress(b"a,b\n1,2\n3,4\n")[:-4], 2),
    "save it as .npy": (VALUES.astype("<i2").tobytes(), 0),
    "spreadsheet": (workbook(), 0),
}


@pytest.mark.parametrize("part", REFUSED)
def test_refusals(tmp_path, part):
    content, good = REFUSED[part]
    rows, message = refused(save(tmp_path, content))
    assert part in message and len(rows) == good


def test_paths_that_are_no_files(tmp_path):
    assert "no such file" in refused(tmp_path / "absent")[1]
    assert "folder" in refused(tmp_path)[1]


@pytest.mark.parametrize("order", "CF")
def test_npy_that_was_saved_to_several_times(tmp_path, order):
    parts = [part.copy(order=order) for part in np.split(VALUES, [10, 10, 20_000])]
    result = read(save(tmp_path, b"".join(map(npy, [*parts[:-1], parts[-1].astype("f4")]))))
    assert_array_equal(result.rows, VALUES)
    assert "several arrays" in result.notes
