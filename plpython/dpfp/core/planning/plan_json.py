"""Plans as the JSON that a release stores.

A field that has its default is left out. So a plan that uses nothing new is written as it was by the version before,
and a reissue, whose keys depend on that text, keeps its noise.
"""

import dataclasses
import functools
import typing
from fractions import Fraction
from types import NoneType, UnionType
from typing import Any

from dpfp.core.planning.domains import Grid, Labels, domain_from_json

_hints = functools.cache(typing.get_type_hints)


def dump(value: Any) -> Any:
    if isinstance(value, Labels | Grid):
        return value.to_json()
    if dataclasses.is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {field.name: dump(item) for field, item in given if item != field.default}
    if isinstance(value, tuple):
        return list(map(dump, value)) if value and isinstance(value[0], tuple) else list(value)
    return str(value) if isinstance(value, Fraction) else value


def _choose(choices: tuple[Any, ...], stored: Any) -> Any:
    """Among several classes, the one that has all of the stored fields."""
    choices = tuple(choice for choice in choices if choice is not NoneType)
    return next(choice for choice in choices if len(choices) == 1 or stored.keys() <= _hints(choice).keys())


def load(annotation: Any, stored: Any) -> Any:
    arguments = typing.get_args(annotation)
    if stored is None:
        return None
    if Grid in arguments:
        return domain_from_json(stored)
    if isinstance(annotation, UnionType) or typing.get_origin(annotation) is typing.Union:
        return load(_choose(arguments, stored), stored)
    if typing.get_origin(annotation) is tuple:
        plain = arguments[0] in (int, float, str)
        return tuple(map(arguments[0] if plain else functools.partial(load, arguments[0]), stored))
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        return annotation(**{name: load(_hints(annotation)[name], item) for name, item in stored.items()})
    return annotation(stored)
