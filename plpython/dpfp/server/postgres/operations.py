"""The functions that SQL may call, and the form of their errors."""

from collections.abc import Callable
from typing import Any, TypeVar

import plpy

from dpfp.core.errors import Refusal

F = TypeVar("F", bound=Callable[..., Any])

OPERATIONS: dict[str, Callable[..., Any]] = {}
_HINTS = {
    "40001": "Another session used this source at the same time. Run the transaction again.",
    "40P01": "Another session used the same sources in another order. Run the transaction again.",
    "42501": "dpfp reads a table with the rights of its owner, or of the caller. Grant them, or omit the column.",
    "25006": "Run this on the primary, in a transaction that may write.",
}


def operation(function: F) -> F:
    """Make a function callable as dpfp.call('package.module.function', ROW(arguments)). Any role can make that call."""
    OPERATIONS[f"{function.__module__}.{function.__name__}"] = function
    return function


def as_refusal(error: "Refusal | plpy.SPIError") -> Refusal:
    """Our own error as it is, and PostgreSQL's in the same form."""
    if isinstance(error, Refusal):
        return error
    sqlstate, (_, detail, hint, *_) = error.sqlstate, error.spidata
    hint = hint or _HINTS.get(sqlstate, "The call changed nothing.")
    return Refusal(str(error), detail=detail, hint=hint, sqlstate=sqlstate)
