"""The functions that SQL may call, and the form of their errors."""

from collections.abc import Callable
from typing import Any, TypeVar

import plpy

from dpfp.core.errors import Refusal
from dpfp.server.postgres import db

F = TypeVar("F", bound=Callable[..., Any])

OPERATIONS: dict[str, Callable[..., Any]] = {}
_HINTS = {
    "40001": "Another session used this source at the same time. Run the transaction again.",
    "40P01": "Another session used the same sources in another order. Run the transaction again.",
    "42501": "dpfp reads a table with the rights of its owner, or of the caller. Grant them, or omit the column.",
    "25006": "Run this on the primary, in a transaction that may write.",
}
_UNRESOLVED_NAME = ("42P01", "42883", "42704")
_RAISED = "P0001"
_EVENT_TRIGGERS = """
    SELECT quote_ident(evtname) AS name, evtfoid::regprocedure::text AS function,
        pronamespace::regnamespace::text AS schema, strpos(prosrc, $1) > 0 AS has_query,
        EXISTS (SELECT FROM unnest(proconfig) AS setting WHERE setting ~ '^search_path=') AS has_path
    FROM pg_event_trigger JOIN pg_proc ON pg_proc.oid = evtfoid
    WHERE evtenabled IN ('O', 'A') AND evtname !~ '^dpfp_' ORDER BY has_query DESC, evtname
"""


def operation(function: F) -> F:
    """Make a function callable as dpfp.call('package.module.function', ROW(arguments)). Any role can make that call."""
    OPERATIONS[f"{function.__module__}.{function.__name__}"] = function
    return function


def _from_event_trigger(error: "plpy.SPIError", inner_query: str | None) -> Refusal | None:
    """dpfp creates tables and views under its own search_path, which a site's event trigger may not expect.

    PL/Python does not say where an error arose. But dpfp's own statements name nothing that is missing.
    """
    unresolved = inner_query and error.sqlstate in _UNRESOLVED_NAME
    triggers = db.rows(_EVENT_TRIGGERS, inner_query or "") if unresolved or error.sqlstate == _RAISED else []
    if not unresolved:
        if not triggers:
            return None
        names = ", ".join(f"{each['name']} (function {each['function']})" for each in triggers)
        detail = f"If that came from an event trigger, it was one of {names}. dpfp creates tables and views."
        hint = error.spidata[2] or "Let the trigger pass what is in the schemas whose names begin with dpfp."
        return Refusal(str(error), detail=detail, hint=hint, sqlstate=error.sqlstate)
    if (trigger := next((each for each in triggers if not each["has_path"]), None)) is None:
        return None
    certain = "failed" if trigger["has_query"] else "seems to have failed"
    return Refusal(
        f"function {trigger['function']} of event trigger {trigger['name']} {certain}: {error}",
        detail="dpfp creates its tables and views with only pg_catalog on the search_path.",
        hint=f"Give the function a path of its own: ALTER FUNCTION {trigger['function']} SET search_path = "
        f"{', '.join(dict.fromkeys([trigger['schema'], 'public', 'pg_temp']))};",
        sqlstate=error.sqlstate,
    )


def as_refusal(error: "Refusal | plpy.SPIError") -> Refusal:
    """Our own error as it is, and PostgreSQL's in the same form."""
    if isinstance(error, Refusal):
        return error
    sqlstate, (_, detail, hint, inner_query, *_) = error.sqlstate, error.spidata
    if refusal := _from_event_trigger(error, inner_query):
        return refusal
    hint = hint or _HINTS.get(sqlstate, "The call changed nothing.")
    return Refusal(str(error), detail=detail, hint=hint, sqlstate=sqlstate)
