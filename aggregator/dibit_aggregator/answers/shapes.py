"""How an answer's shape is written: once, as a dataclass or a named tuple.

`serialize` writes and reads such a class, and the API documents it, with the text under a field as that
field's description. Fields are sent in their order, and then the properties that `_sent_too` names. The types
here say what Python's own don't: an array's axes, where NaN may stand, and what may be left out.
"""

import dataclasses
from enum import Enum
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_type_hints

import numpy as np

from dibit_aggregator.fold.spectra import Complexes
from dibit_protocol.values import Floats, Indices


class Numbers(NamedTuple):
    """A number or an array. NaN is sent as null, and what is complex as NAME_real and NAME_imag."""

    axes: int
    kind: Literal["float", "finite", "int", "complex"]


Number: TypeAlias = Annotated[float, Numbers(0, "float")]
Vector: TypeAlias = Annotated[Floats, Numbers(1, "float")]
Matrix: TypeAlias = Annotated[Floats, Numbers(2, "float")]
Matrices: TypeAlias = Annotated[Floats, Numbers(3, "float")]
FiniteVector: TypeAlias = Annotated[Floats, Numbers(1, "finite")]
CountVector: TypeAlias = Annotated[Indices, Numbers(1, "int")]
CountMatrix: TypeAlias = Annotated[Indices, Numbers(2, "int")]
CountMatrices: TypeAlias = Annotated[Indices, Numbers(3, "int")]
ComplexNumber: TypeAlias = Annotated[np.complex128, Numbers(0, "complex")]
ComplexVector: TypeAlias = Annotated[Complexes, Numbers(1, "complex")]
ComplexMatrix: TypeAlias = Annotated[Complexes, Numbers(2, "complex")]
ComplexMatrices: TypeAlias = Annotated[Complexes, Numbers(3, "complex")]

Period: TypeAlias = tuple[float, float]
"""Two times, in seconds since 1970."""


class Absent(Enum):
    """The value of a field that is left out of the answer, where None would be sent as null."""

    ABSENT = "absent"


ABSENT = Absent.ABSENT


def is_shape(kind: object) -> bool:
    return isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))


@cache
def field_types(shape: Any) -> dict[str, Any]:
    """The annotation of each field that the constructor takes."""
    hints = get_type_hints(shape, include_extras=True)
    if dataclasses.is_dataclass(shape):
        return {field.name: hints[field.name] for field in dataclasses.fields(shape)}
    return {name: hints[name] for name in shape._fields}


@cache
def sent_types(shape: Any) -> dict[str, Any]:
    """The annotation of all that is sent, in order."""
    computed = {
        name: get_type_hints(getattr(shape, name).fget, include_extras=True)["return"]
        for name in getattr(shape, "_sent_too", ())
    }
    return field_types(shape) | computed


def numbers_of(annotation: object) -> Numbers | None:
    marks = getattr(annotation, "__metadata__", ())
    return next((mark for mark in marks if isinstance(mark, Numbers)), None)
