"""What stops a command."""


class Failure(Exception):
    """`message` names the cause, and `hint` the way out."""

    def __init__(self, message: str, *, hint: str | None = None) -> None:
        super().__init__(message)
        self.message, self.hint = message, hint
