"""Running a task under other rights, or in one snapshot (sql/call.sql has the other half).

Code under `elevated` acts as a superuser. It must check the caller's rights itself, and may touch only the catalogs,
dpfp's own relations and built-in types: never a user's relation, cast or domain.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from dpfp.server import db

P = ParamSpec("P")
T = TypeVar("T")

_waiting: list[Callable[[], None]] = []


def resume() -> bool:
    if not _waiting:
        return False
    _waiting.pop()()
    return True


def _through(statement: str, task: Callable[[], T]) -> T:
    """Nothing runs between leaving the task and the gate taking it, so no other code can take it instead."""
    outcome: dict[str, Any] = {}

    def run() -> None:
        try:
            outcome["result"] = task()
        except Exception as error:  # carried past the gate, which would turn it into a traceback
            outcome["error"] = error

    _waiting.append(run)
    try:
        db.run(statement)
    except Exception:
        if "error" not in outcome:
            raise
    finally:
        _waiting.clear()
    if "error" in outcome:
        raise outcome.pop("error")
    result: T = outcome["result"]
    return result


def elevated(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def gated(*args: P.args, **kwargs: P.kwargs) -> T:
        return _through("SELECT dpfp.as_extension()", lambda: function(*args, **kwargs))

    return gated


def in_one_snapshot(task: Callable[[], T]) -> T:
    """The task can only read."""
    return _through("SELECT dpfp.in_one_snapshot()", task)


def as_role(role: str, task: Callable[[], T]) -> T:
    """Step down to a role that the current one belongs to, before running anything that role could have written.

    SET ROLE is no barrier, as the role's code can undo it. Refreshing a materialized view is: it runs as the view's
    owner in a security-restricted operation, which also forbids leaving anything behind in the session.
    """
    return task() if db.value("SELECT current_user") == role else _refresh_as(role, task)


@elevated
def _refresh_as(role: str, task: Callable[[], T]) -> T:
    view = db.quote("dpfp_private", db.value("SELECT 'task_' || gen_random_uuid()"))
    db.run(f"CREATE MATERIALIZED VIEW {view} AS SELECT dpfp.as_current_user() WITH NO DATA")
    db.run(f"ALTER MATERIALIZED VIEW {view} OWNER TO {db.quote(role)}")
    result = _through(f"REFRESH MATERIALIZED VIEW {view}", task)
    db.run(f"DROP MATERIALIZED VIEW {view}")
    return result
