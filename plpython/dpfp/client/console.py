"""Standard error: messages in PostgreSQL's form, and progress."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Self

from psycopg.errors import Diagnostic

from dpfp.client.wording import counted, printable

TERMINAL_INTERVAL = 0.5  # seconds between two reports of progress
LOG_INTERVAL = 10.0


@dataclass(frozen=True)
class Message:
    severity: str
    message: str
    detail: str | None = None
    hint: str | None = None

    @classmethod
    def from_server(cls, diagnostic: Diagnostic) -> Self:
        severity, message = diagnostic.severity_nonlocalized or "ERROR", diagnostic.message_primary or ""
        return cls(severity, message, diagnostic.message_detail, diagnostic.message_hint)

    def lines(self) -> list[str]:
        parts = [(self.severity, self.message), ("DETAIL", self.detail), ("HINT", self.hint)]
        return [f"{label}: {printable(text)}" for label, text in parts if text]


@dataclass
class Step:
    name: str
    rows: int = 0


class Console:
    """Keeps every message, for `--json` and the report. `quiet` leaves only warnings and errors on the screen."""

    def __init__(self, *, quiet: bool = False, unspoken: tuple[str, ...] = ()) -> None:
        """Notices that start with one of `unspoken` are kept, but not shown."""
        self.quiet, self._unspoken = quiet, unspoken
        self.messages: list[Message] = []
        self._reword: Callable[[Message], Message] = lambda message: message
        self._terminal = sys.stderr.isatty()
        self._lock = threading.Lock()
        self._width = 0  # of the progress line now on the terminal

    @contextmanager
    def rewording(self, reword: Callable[[Message], Message]) -> Iterator[None]:
        before, self._reword = self._reword, reword
        try:
            yield
        finally:
            self._reword = before

    def about(self, subject: str) -> AbstractContextManager[None]:
        """Say which of several files or tables the messages are about."""
        return self.rewording(lambda told: replace(told, message=f"{subject}: {told.message}") if subject else told)

    def tell(self, message: Message) -> None:
        message = self._reword(message)
        self.messages.append(message)
        if message.severity != "NOTICE" or not (self.quiet or message.message.startswith(self._unspoken)):
            self._write("".join(f"{line}\n" for line in message.lines()))

    def notice(self, message: str, *, hint: str | None = None) -> None:
        self.tell(Message("NOTICE", message, hint=hint))

    def warning(self, message: str, *, hint: str | None = None) -> None:
        self.tell(Message("WARNING", message, hint=hint))

    @contextmanager
    def step(self, name: str) -> Iterator[Step]:
        """Show that long work goes on. A thread does it, because the work may be one call to the server."""
        step, done = Step(name), threading.Event()
        ticker = threading.Thread(target=self._tick, args=(step, done), daemon=True)
        ticker.start()
        try:
            yield step
        finally:
            done.set()
            ticker.join()
            self._write("")

    def _tick(self, step: Step, done: threading.Event) -> None:
        started = time.monotonic()
        while not self.quiet and not done.wait(TERMINAL_INTERVAL if self._terminal else LOG_INTERVAL):
            rows = f"{counted(step.rows, 'row')}, " if step.rows else ""
            line = f"{printable(step.name)}: {rows}{time.monotonic() - started:.0f} s"
            self._write(line[: shutil.get_terminal_size().columns - 1] if self._terminal else f"{line}\n")

    def _write(self, text: str) -> None:
        """Text without a line end is overwritten by the next."""
        with self._lock:
            erasure = f"\r{' ' * self._width}\r" if self._width else ""
            print(erasure + text, end="", file=sys.stderr, flush=True)
            self._width = 0 if text.endswith("\n") else len(text)
