"""Running a task inside a SQL function, to give it that function's rights or snapshot. sql/call.sql has them."""

from collections.abc import Callable
from typing import Any, TypeVar

from dpfp.server.postgres import db

T = TypeVar("T")

_waiting: list[Callable[[], None]] = []


def resume() -> bool:
    if not _waiting:
        return False
    _waiting.pop()()
    return True


def run_inside(statement: str, task: Callable[[], T]) -> T:
    """Nothing runs between leaving the task and the function taking it, so no other code can take it instead."""
    outcome: dict[str, Any] = {}

    def run() -> None:
        try:
            outcome["result"] = task()
        except Exception as error:  # carried past the function, which would turn it into a traceback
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


def in_one_snapshot(task: Callable[[], T]) -> T:
    """The task can only read."""
    return run_inside("SELECT dpfp.in_one_snapshot()", task)
