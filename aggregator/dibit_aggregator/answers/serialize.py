"""Answers as JSON or msgpack, and back. Routes, commands and the client share this."""

import inspect
import math
from collections.abc import Iterator, Mapping
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from pydantic_core import to_json

from dibit_aggregator.answers.shapes import ABSENT, Numbers, field_types, is_shape, numbers_of, sent_types

_Shape = TypeVar("_Shape")

_NUMBERS_AT_A_TIME = 2048


def read(shape: type[_Shape], content: Mapping[str, Any]) -> _Shape:
    """From what a route sent. A field that has a default may be lacking; any other raises KeyError.

    A packed array comes back flat.
    """
    kind: type = shape
    found: dict[str, object] = {}
    for name, annotation in field_types(kind).items():
        numbers = numbers_of(annotation)
        if numbers and numbers.kind == "complex":
            found[name] = from_parts(content, name)
        elif name in content or name in _required(kind):
            found[name] = _read_value(annotation, content[name])
    return shape(**found)


@cache
def _required(shape: type) -> set[str]:
    parameters = inspect.signature(shape).parameters
    return {name for name, parameter in parameters.items() if parameter.default is parameter.empty}


def _read_value(annotation: Any, value: Any) -> object:
    if numbers := numbers_of(annotation):
        return _read_numbers(numbers, value)
    if value is None:
        return None
    origin = get_origin(annotation)
    if origin in (Union, UnionType):
        return _read_value(get_args(annotation)[0], value)
    if origin is tuple:
        return tuple(value)
    if origin is list:
        item = get_args(annotation)[0]
        if is_shape(item):
            return [read(item, each) for each in value]
        if get_origin(item) is tuple:
            return [tuple(each) for each in value]
    return read(annotation, value) if is_shape(annotation) else value


def _read_numbers(numbers: Numbers, value: Any) -> object:
    if not numbers.axes:
        return math.nan if value is None else value
    dtype = "<i8" if numbers.kind == "int" else "<f8"
    return np.array(np.frombuffer(value, dtype) if isinstance(value, bytes) else value, dtype=dtype)


def _in_parts(content: Mapping[str, Any]) -> dict[str, Any]:
    """With NAME_real and NAME_imag for whatever is complex, as neither format has such numbers."""
    found: dict[str, Any] = {}
    for name, value in content.items():
        if isinstance(value, np.ndarray | np.generic) and np.iscomplexobj(value):
            found |= {f"{name}_real": value.real, f"{name}_imag": value.imag}
        else:
            found[name] = value
    return found


def from_parts(content: Mapping[str, Any], name: str) -> NDArray[np.complex128]:
    real, imag = (np.array(content[f"{name}_{part}"], dtype=np.float64) for part in ("real", "imag"))
    return real + 1j * imag


def packed(answer: object) -> dict[str, Any]:
    """With each array as its bytes. Lists of numbers take longer to write and read than to compute."""
    return {
        name: value.astype(f"<{value.dtype.kind}8").tobytes() if isinstance(value, np.ndarray) else value
        for name, value in members(answer).items()
    }


def members(answer: Any) -> dict[str, Any]:
    """What is sent of an answer, by name. The values are still arrays and answers."""
    if isinstance(answer, Mapping):
        return dict(answer)
    if isinstance(answer, BaseModel):
        return answer.model_dump()
    shape: type = type(answer)
    values = {name: getattr(answer, name) for name in sent_types(shape)}
    return _in_parts({name: value for name, value in values.items() if value is not ABSENT})


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray):
        finite = np.isfinite(value)
        return value.tolist() if finite.all() else np.where(finite, value, np.array(None)).tolist()
    if isinstance(value, dict | BaseModel) or is_shape(type(value)):
        return {name: _plain(item) for name, item in members(value).items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim >= 2


def _few_at_a_time(matrix: NDArray[Any]) -> Iterator[list[Any]]:
    """Its rows as plain lists, so that other threads run while a large one is written."""
    step = max(_NUMBERS_AT_A_TIME // max(math.prod(matrix.shape[1:]), 1), 1)
    return (_plain(matrix[start : start + step]) for start in range(0, len(matrix), step))


def as_json(answer: object) -> bytes:
    content = members(answer)

    def member(value: Any) -> bytes:
        if _is_matrix(value):
            return b"[%b]" % b",".join(to_json(rows)[1:-1] for rows in _few_at_a_time(value))
        return to_json(_plain(value))

    return b"{%b}" % b",".join(b"%b:%b" % (to_json(key), member(value)) for key, value in content.items())


def as_msgpack(answer: object) -> bytes:
    content = members(answer)
    packer = msgpack.Packer(buf_size=4096)

    def pieces() -> Iterator[bytes]:
        yield packer.pack_map_header(len(content))
        for key, value in content.items():
            yield packer.pack(key)
            if _is_matrix(value):
                yield packer.pack_array_header(len(value))
                yield from (b"".join(map(packer.pack, rows)) for rows in _few_at_a_time(value))
            else:
                yield packer.pack(_plain(value))

    return b"".join(pieces())
