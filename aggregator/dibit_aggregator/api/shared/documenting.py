"""An answer's shape as a model for OpenAPI. The routes write their answers without these models."""

import ast
import inspect
import sys
from functools import cache, reduce
from itertools import pairwise
from operator import or_
from types import GenericAlias, UnionType
from typing import Any, Union, get_args, get_origin

from pydantic import BaseModel, Field, create_model

from dibit_aggregator.answers.shapes import Absent, Numbers, is_shape, numbers_of, sent_types

# Clients that are generated from /openapi.json have classes of these names, so they can't follow ours.
_RELEASED_NAMES = {
    "Series": "SeriesBody",
    "Spectrum": "SpectrumBody",
    "Track": "TrackBody",
    "ComponentsBody": "Components",
    "Changes": "ChangesBody",
    "Change": "Interval",
    "SubjectInfo": "Subject",
}


@cache
def documented(shape: type) -> type[BaseModel]:
    """For a route's `response_model`."""
    descriptions = _descriptions(shape)
    fields: dict[str, Any] = {}
    for name, annotation in sent_types(shape).items():
        choices = _choices(annotation)
        default = None if Absent in choices else ...
        numbers = numbers_of(choices[0])
        is_complex = numbers is not None and numbers.kind == "complex"
        for sent in (f"{name}_real", f"{name}_imag") if is_complex else (name,):
            fields[sent] = _as_sent(annotation), Field(default, description=descriptions.get(name))
    title = _RELEASED_NAMES.get(shape.__name__, shape.__name__)
    return create_model(title, __doc__=descriptions.get(""), **fields)


def _choices(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _as_sent(annotation: Any) -> Any:
    if annotation is Absent:
        return None
    if numbers := numbers_of(annotation):
        return _nested_lists(numbers)
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return reduce(or_, map(_as_sent, arguments))
    if origin in (list, tuple, dict):
        return GenericAlias(origin, tuple(map(_as_sent, arguments)))
    return documented(annotation) if is_shape(annotation) else annotation


def _nested_lists(numbers: Numbers) -> Any:
    found: Any = {"int": int, "finite": float}.get(numbers.kind, float | None)
    for _ in range(numbers.axes):
        found = GenericAlias(list, (found,))
    return found


def _descriptions(shape: type) -> dict[str, str]:
    """By name, the first paragraph under each field and property. That of the class has the name ""."""
    found: dict[str, str | None] = {}
    for owner in reversed(shape.__mro__):
        if not is_shape(owner) or not (definition := _definition(owner)):
            continue
        found[""] = ast.get_docstring(definition)
        for statement, following in pairwise([*definition.body, None]):
            match statement, following:
                case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[name] = text
                case ast.FunctionDef(name) as function, _:
                    found[name] = ast.get_docstring(function)
    return {name: " ".join(text.split("\n\n")[0].split()) for name, text in found.items() if text}


def _definition(shape: type) -> ast.ClassDef | None:
    # A public class gives `dibit` as its module, but its methods know where they were written.
    methods = (member for member in vars(shape).values() if inspect.isfunction(member))
    for module in (shape.__module__, *(method.__module__ for method in methods)):
        if definition := _classes(module).get(shape.__name__):
            return definition
    return None


@cache
def _classes(module: str) -> dict[str, ast.ClassDef]:
    """Python keeps no text that stands under a field, so it is read from the source, where there is one."""
    if not module or not module.startswith("dibit") or module not in sys.modules:
        return {}
    try:
        statements = ast.parse(inspect.getsource(sys.modules[module])).body
    except OSError:
        return {}
    return {each.name: each for each in statements if isinstance(each, ast.ClassDef)}
