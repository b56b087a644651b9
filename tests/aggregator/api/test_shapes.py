"""A shape that is written once is sent, read back and documented alike."""

import json
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import msgpack
import numpy as np
import pytest

import dibit
from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.shapes import ABSENT, Absent, ComplexVector, CountMatrix, Number, Period
from dibit_aggregator.api.shared.documenting import documented


class Item(NamedTuple):
    score: Number


@dataclass(frozen=True)
class Answer:
    wave: ComplexVector
    counts: CountMatrix
    items: list[Item]
    period: Period | None
    extra: str | Absent = ABSENT

    _sent_too = ("size",)

    @property
    def size(self) -> int:
        return len(self.items)


ANSWER = Answer(np.array([1 + 2j]), np.array([[3]]), [Item(math.nan)], (4.0, 5.0))
SENT = {
    "wave_real": [1.0],
    "wave_imag": [2.0],
    "counts": [[3]],
    "items": [{"score": None}],
    "period": [4.0, 5.0],
    "size": 1,
}


def test_both_formats_send_what_the_model_requires():
    assert json.loads(serialize.as_json(ANSWER)) == msgpack.unpackb(serialize.as_msgpack(ANSWER)) == SENT
    assert json.loads(serialize.as_json(replace(ANSWER, extra="x"))) == SENT | {"extra": "x"}
    model = documented(Answer)
    assert model.model_json_schema()["required"] == list(SENT)
    assert model.model_validate(SENT).model_dump(mode="json") == SENT | {"extra": None}


def test_what_is_sent_reads_back_as_it_was():
    found = serialize.read(Answer, SENT | {"of a later release": 1})
    assert (found.wave.tolist(), found.period, found.extra) == ([1 + 2j], (4.0, 5.0), ABSENT)
    assert found.counts.dtype == np.int64 and math.isnan(found.items[0].score)
    with pytest.raises(KeyError, match="counts"):
        serialize.read(Answer, {name: value for name, value in SENT.items() if name != "counts"})


def test_the_text_under_a_field_of_a_public_class_is_its_description():
    schema = documented(dibit.Spectrum).model_json_schema()
    assert schema["title"] == "SpectrumBody" and ">>>" not in schema["description"]
    assert schema["properties"]["segment"]["description"] == "Rows in a segment."
    assert schema["properties"]["n"]["description"] == dibit.Spectrum.n.__doc__
