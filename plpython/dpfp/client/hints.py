"""The server's hints about an inquiry, which speak SQL, in the command line's own syntax."""

import re
import shlex
from dataclasses import replace

from dpfp.client.console import Message

_ARGUMENT = re.compile(r"\b(columns|source|false_accusation) => (?:'((?:[^']|'')*)'|([\d.]*\d(?:e-?\d+)?))")
_PHRASES = {
    r"\bfalse_accusation\b": "--false-accusation",
    r"\bdpfp_scores\([^)]*\)": "--report FILE.html",
    r"\b(pair \w+) in columns\b": r"\1 with --columns",
    r"^columns (?=names|must)": "--columns ",
    r"\bExamine a view of it that": "Save it again so that it",
    r"\bExamine a view of the": "Save it again with only the",
    r"\ba view of this source": "a copy of this source",
}


def translated(message: Message) -> Message:
    if message.severity == "ERROR":
        message = replace(message, message=_in_options(message.message))
    return replace(message, hint=message.hint and _in_options(message.hint))


def _in_options(text: str) -> str:
    """The values of arguments hold users' names, and so are quoted for a shell and otherwise left alone."""
    pieces, done = [], 0
    for found in _ARGUMENT.finditer(text):
        value = found[3] or found[2].replace("''", "'")
        pieces += [_reworded(text[done : found.start()]), f"--{found[1].replace('_', '-')} {shlex.quote(value)}"]
        done = found.end()
    return "".join(pieces) + _reworded(text[done:])


def _reworded(text: str) -> str:
    for phrase, replacement in _PHRASES.items():
        text = re.sub(phrase, replacement, text)
    return text
