"""The words, names and strings of an SQL dump, read as a stream."""

import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

from dpfp.client.errors import Failure
from dpfp.client.reading.records import LONGEST_RECORD
from dpfp.client.reading.workspace import CHUNK

_LOOKAHEAD = 130  # characters that may show a token to be the start of a longer one
_PLAIN = r"'(?:[^']++|'')*+'"
_ESCAPED = r"'(?:[^'\\]++|\\.|'')*+'"
_TOKEN = r"""
    (?:\s++|(?:{comment}|\\[a-z])[^\n]*+\n|/\*.*?\*/)*+
    (?:(?P<number>-?[0-9][\w.]*+(?:(?<=[eE])[+-][0-9]++)?)
      |(?P<{kind}>[Nn]?{string})|(?P<extended>[Ee]{escaped})|(?P<hex>[Xx]'[0-9A-Fa-f]*+')|(?P<bits>[Bb]'[01]*+')
      |(?P<dollars>(?P<tag>\$\w*+\$).*?(?P=tag))
      |(?P<name>"(?:[^"]++|"")*+"|`(?:[^`]++|``)*+`|\[[^\W\d][^\]\n',]*+])
      |(?P<unclosed>[BENXbenx]?'|["`]|/\*|\$\w*+\$|{comment}|\\[a-z])
      |(?P<word>\w[\w$]*+)
      |(?P<sign>::|.))
"""
_STANDARD = _TOKEN.format(comment="--", kind="string", string=_PLAIN, escaped=_ESCAPED)
_MYSQL = _TOKEN.format(comment=r"--|\#", kind="escaped", string=_ESCAPED, escaped=_ESCAPED)
_MYSQL_ESCAPE = re.compile(r"\\(.)|''", re.DOTALL)
_POSTGRES_ESCAPE = re.compile(r"\\([0-7]{1,3}|x[0-9A-Fa-f]{1,2}|u[0-9A-Fa-f]{4}|.)", re.DOTALL)
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "v": "\v", "0": "\0", "Z": "\x1a"}


class Token(NamedTuple):
    kind: str
    text: str

    @property
    def keyword(self) -> str:
        return self.text.upper() if self.kind == "word" else ""

    @property
    def literal(self) -> str | None:
        """What a string or a number stands for."""
        text = self.text
        match self.kind:
            case "number":
                return f"\\x{text[2:].lower()}" if text.startswith("0x") else text
            case "string":
                return text[text.index("'") + 1 : -1].replace("''", "'")
            case "escaped":
                quoted = text[text.index("'") + 1 : -1]
                return _MYSQL_ESCAPE.sub(lambda found: _CONTROLS.get(found[1], found[1] or "'"), quoted)
            case "extended":
                return unescaped(_MYSQL_ESCAPE.sub(lambda found: found[0] if found[1] else "'", text[2:-1]))
            case "hex":
                return f"\\x{text[2:-1].lower()}"
            case "bits":
                return text[2:-1]
            case "dollars":
                return text[(tag := text.index("$", 1) + 1) : -tag]
        return None

    @property
    def identifier(self) -> str:
        if self.kind == "name":
            return self.text[1:-1].replace(self.text[-1] * 2, self.text[-1])
        return self.literal or self.text


END = Token("end", "")


def unescaped(text: str) -> str:
    """PostgreSQL's backslashes, in COPY and in E'…'."""

    def character(found: re.Match[str]) -> str:
        code = found[1]
        if code[0] in "01234567":
            return chr(int(code, 8))
        return chr(int(code[1:], 16)) if len(code) > 1 else _CONTROLS.get(code, code)

    return _POSTGRES_ESCAPE.sub(character, text) if "\\" in text else text


class Scanner:
    """`token` is the next one, and END after the last. `cut_short` says that the file ended within a string."""

    def __init__(self, file: TextIO, *, mysql: bool) -> None:
        self._file, self._pattern = file, re.compile(_MYSQL if mysql else _STANDARD, re.VERBOSE | re.DOTALL)
        self._buffer, self._place, self._more = "", 0, True
        self._line, self._counted = 1, 0
        self.token, self.cut_short = END, False
        self.take()

    @property
    def line(self) -> int:
        self._line += self._buffer.count("\n", self._counted, self._place)
        self._counted = self._place
        return self._line

    def take(self) -> Token:
        taken = self.token
        while True:
            found = self._pattern.match(self._buffer, self._place)
            if found and found.lastgroup != "unclosed" and found.end() < len(self._buffer) - _LOOKAHEAD:
                kind = found.lastgroup or ""
                self.token, self._place = Token(kind, found[kind]), found.end()
                return taken
            if not self._refill():
                self.token, self.cut_short = END, found is not None
                return taken

    def lines(self) -> Iterator[str]:
        """The raw lines after the one that `token` is in. Call `take` to go on with tokens."""
        first = True
        while (end := self._buffer.find("\n", self._place)) >= 0 or self._refill():
            if end >= 0:
                line, self._place = self._buffer[self._place : end], end + 1
                if not first:
                    yield line.removesuffix("\r")
                first = False

    def _refill(self) -> bool:
        if not self._more:
            return False
        line, rest = self.line, self._buffer[self._place :]
        if len(rest) > LONGEST_RECORD:
            message = f"the string or comment at line {line} is longer than {LONGEST_RECORD:,} characters"
            raise Failure(message, hint="Check that its quotes are closed.")
        added = self._file.read(max(CHUNK, len(rest)))
        self._more = bool(added)
        self._buffer, self._place, self._counted = rest + (added or "\n" + " " * _LOOKAHEAD), 0, 0
        return True
