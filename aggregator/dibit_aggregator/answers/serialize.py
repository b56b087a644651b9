"""An estimate as plain content, and content as JSON or msgpack. Routes and commands share this."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields
from typing import Any, Literal, TypeAlias

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from pydantic_core import to_json

from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.shapes import ABSENT, is_shape, sent_types
from dibit_protocol.errors import InputError

Extra: TypeAlias = Literal["correlation", "psd", "components"]

_NUMBERS_AT_A_TIME = 2048


def describe(
    estimate: Estimate, include: Collection[Extra] = (), count: int = 10, standardize: bool = False
) -> dict[str, Any]:
    """The estimate's fields and the extras asked for. An undefined extra is None, with a warning.

    Of complex channels it describes the parts, and adds what they make together as `hermitian`.
    """
    if isinstance(estimate, ComplexEstimate):
        whole = ("channels", "mean", "covariance", "standard_error", "counts")
        hermitian = in_parts({name: getattr(estimate, name) for name in whole})
        return describe(estimate.parts, include, count, standardize) | {"hermitian": hermitian}
    content = {field.name: getattr(estimate, field.name) for field in fields(estimate)}
    for extra in dict.fromkeys(include):
        try:
            if extra == "components":
                # Every variance, for a spectrum, but only the leading vectors: they are d² numbers.
                found = estimate.components(standardize=standardize)
                rank = float(1 / found.explained[0]) if found.explained[:1].sum() > 0 else None
                content[extra] = found._asdict() | {"vectors": found.vectors[:count], "effective_rank": rank}
            else:
                content[extra] = estimate.correlation if extra == "correlation" else estimate.nearest_psd()
        except InputError as error:
            content[extra] = None
            content["warnings"] = [*content["warnings"], f"No {extra}: {error}"]
    return content


def in_parts(content: Mapping[str, Any]) -> dict[str, Any]:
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


def packed(content: Mapping[str, Any]) -> dict[str, Any]:
    """With each array as its bytes. Lists of numbers take longer to write and read than to compute."""
    return {
        name: value.astype(f"<{value.dtype.kind}8").tobytes() if isinstance(value, np.ndarray) else value
        for name, value in content.items()
    }


def members(answer: Any) -> dict[str, Any]:
    """What is sent of an answer, by name. The values are still arrays and answers."""
    if isinstance(answer, Mapping):
        return dict(answer)
    if isinstance(answer, BaseModel):
        return answer.model_dump()
    shape: type = type(answer)
    values = {name: getattr(answer, name) for name in sent_types(shape)}
    return in_parts({name: value for name, value in values.items() if value is not ABSENT})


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
