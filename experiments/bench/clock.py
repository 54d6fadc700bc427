"""Timing statements, and watching a backend's memory."""

import re
import statistics
import threading
import time
from pathlib import Path

from sandbox.cluster import Connection


def seconds(connection: Connection, statement: str) -> float:
    """The statement is rolled back, so that it can be repeated, and starts after a checkpoint."""
    connection.execute("CHECKPOINT")
    with connection.transaction(force_rollback=True):
        start = time.perf_counter()
        connection.execute(statement, prepare=False)
        return time.perf_counter() - start


def medians(connection: Connection, repeats: int, *statements: str) -> list[float]:
    """The statements take turns, so that a slow minute of the machine slows them all. The first round warms up."""
    rounds = [[seconds(connection, statement) for statement in statements] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def seconds_and_megabytes(connection: Connection, statement: str) -> tuple[float, float]:
    """With the peak of the backend's private memory (RssAnon), sampled every 5 ms."""
    status, peak, finished = Path(f"/proc/{connection.info.backend_pid}/status"), 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.005):
            peak = max(peak, *map(int, re.findall(r"RssAnon:\s*(\d+)", status.read_text())))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return seconds(connection, statement), peak / 1000
    finally:
        finished.set()
        watcher.join()
