"""An operation's arguments and result, which cross between SQL and Python as JSON."""

import dataclasses
import inspect
import json
import math
import typing
from collections.abc import Callable
from decimal import Decimal
from types import UnionType
from typing import Any

from dpfp.core.errors import Refusal


def _convert(value: Any, annotation: Any) -> Any:
    """NULL becomes None whatever the annotation says, so an operation must check for it."""
    if isinstance(annotation, UnionType):
        annotation = typing.get_args(annotation)[0]
    if value is None:
        return None
    if typing.get_origin(annotation) is list and isinstance(value, list):
        return [_convert(item, typing.get_args(annotation)[0]) for item in value]
    if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
        return annotation(*_convert_fields(annotation, value))
    if isinstance(value, list | dict):
        raise ValueError("expected a single value")
    return bytes.fromhex(value[2:]) if annotation is bytes else annotation(value)


def _convert_fields(target: Callable[..., Any], row: dict[str, Any]) -> list[Any]:
    annotations = [annotation for name, annotation in typing.get_type_hints(target).items() if name != "return"]
    inspect.signature(target).bind(*row.values())
    return [_convert(value, annotation) for value, annotation in zip(row.values(), annotations, strict=False)]


def decode_arguments(function: Callable[..., Any], row: str | None) -> list[Any]:
    """The fields of a ROW(), as the types of a function's parameters. Pass jsonb as text and a regclass as an oid."""
    try:
        return _convert_fields(function, json.loads(row or "{}", parse_float=Decimal))
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise Refusal("the arguments have the wrong shape", hint="Give arrays one dimension.") from None


def _finite(value: Any) -> Any:
    """JSON has no infinity, but PostgreSQL reads its name as a float."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value), ensure_ascii=False)
