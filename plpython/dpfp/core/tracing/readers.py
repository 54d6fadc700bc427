"""Turning a leak's columns into a release's codes and keys. What cannot be read becomes OUTSIDE, and never fails."""

import bisect
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfp.core.arrays.numbers import Numbers, decimal_text
from dpfp.core.arrays.texts import Categories, Texts
from dpfp.core.marking.marker import KeyValues
from dpfp.core.method.mechanisms import Codes
from dpfp.core.planning.datatypes import DataType
from dpfp.core.planning.domains import MISSING, OUTSIDE, Grid, Labels, Vector
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.tracing.spellings import Style, folded, styles, unguarded

_NOTHING = frozenset({"", "null", "\\n", "na", "n/a", "nan", "none", "infinity", "-infinity", "inf", "-inf"})
_BOOLEANS = {
    "false": ("f", "0", "n", "no", "off", "falsch", "faux", "falso"),
    "true": ("t", "1", "-1", "y", "yes", "on", "wahr", "vrai", "verdadero"),
}
_MARGIN = Fraction(1, 5)  # of the range: how far outside it a rounded value may lie
_STYLE_SAMPLE = 200


def _best_style(candidates: Sequence[Style], sample: Categories, merit: Callable[[Style, str], int]) -> Style:
    texts = [text for text in sample.labels if text]
    texts = texts[:: len(texts) // _STYLE_SAMPLE + 1]
    return max(candidates, key=lambda style: sum(merit(style, text) for text in texts))


@dataclass
class CellReader:
    """Reads a leaked column as one marked column."""

    plan: ColumnPlan
    style: Style = field(default_factory=Style)

    @classmethod
    def fitted(cls, plan: ColumnPlan, sample: Categories) -> "CellReader":
        """With the style that puts most of a sample on the domain's points, or at least near them."""
        reader = cls(plan)
        if plan.type.ordered:
            reader.style = _best_style(styles(plan.type, sum(reader._range, Fraction(0)) / 2), sample, reader._merit)
        return reader

    def _merit(self, style: Style, text: str) -> int:
        value = style.read(self.plan.type, text)
        code = self._nearest(value)
        return 0 if code < 0 else 1 + (self._point(code) == value)

    @cached_property
    def _range(self) -> tuple[Fraction, Fraction]:
        domain = self.plan.marking.domain
        points = [domain.point(0), domain.point(domain.size - 1)] if isinstance(domain, Grid) else domain.numbers or ()
        return min(points), max(points)

    @cached_property
    def _reach(self) -> tuple[Fraction, Fraction]:
        low, high = self._range
        return low - (high - low) * _MARGIN, high + (high - low) * _MARGIN

    @cached_property
    def _sorted_numbers(self) -> list[tuple[Fraction, int]]:
        return sorted((self._point(code), code) for code in range(self.plan.marking.domain.size))

    def _point(self, code: int) -> Fraction:
        domain = self.plan.marking.domain
        return domain.point(code) if isinstance(domain, Grid) else (domain.numbers or ())[code]

    def _nearest(self, value: Fraction | None) -> int:
        domain = self.plan.marking.domain
        if value is None or not self._reach[0] <= value <= self._reach[1]:
            return OUTSIDE
        if isinstance(domain, Grid):
            return min(max(round((value + domain.shift - domain.origin) / domain.step), 0), domain.size - 1)
        above = bisect.bisect(self._sorted_numbers, (value, 0))
        return min(self._sorted_numbers[max(above - 1, 0) : above + 1], key=lambda item: abs(item[0] - value))[1]

    @cached_property
    def _label_codes(self) -> tuple[dict[str, int], dict[str, int]]:
        """By exact spelling, and by folded spelling where only one label folds to it."""
        domain = self.plan.marking.domain
        assert isinstance(domain, Labels)
        exact = {label: code for code, label in enumerate(domain.labels)}
        loose: dict[str, int] = {}
        for label, code in exact.items():
            for spelling in (folded(label), *(_BOOLEANS[label] if self.plan.type.base == "boolean" else ())):
                loose[spelling] = OUTSIDE if spelling in loose else code
        return exact, loose

    def _code(self, text: str | None) -> int:
        if text is None:
            return MISSING
        if self.plan.type.ordered:
            code = self._nearest(self.style.read(self.plan.type, text))
        else:
            exact, loose = self._label_codes
            code = exact.get(text, exact.get(unguarded(text), OUTSIDE))
            code = loose.get(folded(text), OUTSIDE) if code == OUTSIDE else code
        return MISSING if code == OUTSIDE and text.strip().lower() in _NOTHING else code

    def read(self, vector: Vector) -> Codes:
        domain = self.plan.marking.domain
        if isinstance(vector, Categories):
            return np.array([self._code(text) for text in vector.labels], np.int32)[vector.indexes]
        if isinstance(domain, Grid):
            return domain.encode(vector)[0]
        values, indexes = vector.distinct()
        codes = np.array([self._nearest(vector.exact(value)) for value in values], np.int32)
        return vector.spread(codes[indexes], lambda states: np.full(len(states), MISSING))


@dataclass
class KeyReader:
    """Reads a leaked column of text as one key column, in the form that the release's keys have."""

    type: DataType
    style: Style = field(default_factory=Style)

    @classmethod
    def fitted(cls, datatype: DataType, sample: Categories) -> "KeyReader":
        def merit(style: Style, text: str) -> int:
            return cls(datatype, style).canonical(text) is not None

        return cls(datatype, _best_style(styles(datatype), sample, merit) if datatype.ordered else Style())

    def canonical(self, text: str | None) -> str | None:
        """The key as PostgreSQL writes it, or None if it is not one."""
        if text is None:
            return None
        if self.type.kind == "uuid":
            try:
                return str(uuid.UUID(folded(text).zfill(32)))
            except ValueError:
                return None
        if not self.type.ordered:
            return unguarded(text) if text[1:].lstrip().startswith(("=", "+", "-", "@")) else text
        value, limits, unit = self.style.read(self.type, text), self.type.limits, self.type.unit
        if value is None or (limits and not limits[0] <= value <= limits[1]) or (unit and value % unit):
            return None
        if self.type.kind == "numeric" and self.type.scale and self.type.scale > 0:
            whole, _, fraction = decimal_text(value).partition(".")
            return f"{whole}.{fraction.ljust(self.type.scale, '0')}"
        return self.type.literal(value)

    def read(self, texts: Texts) -> tuple[KeyValues, NDArray[np.bool_]]:
        """The keys, and which rows have one."""
        if self.type.kind == "integer" and (plain := _plain_integers(texts)) is not None:
            return plain, np.ones(len(plain), bool)
        keys = [self.canonical(text) for text in texts.strings()]
        readable = np.array([key is not None for key in keys], bool)
        if self.type.kind == "integer":
            return np.array([int(key or 0) for key in keys], np.int64), readable
        if self.type.kind == "uuid":
            packed = b"".join(bytes.fromhex(key.replace("-", "")) if key else bytes(16) for key in keys)
            return np.frombuffer(packed, np.uint8).reshape(-1, 16), readable
        return Texts.of(key or "" for key in keys), readable


def _plain_integers(texts: Texts) -> NDArray[Any] | None:
    """The usual case, without a Python object for each key."""
    characters = texts.contents()
    if (texts.lengths <= 0).any() or ((characters < ord("0")) | (characters > ord("9"))).any():
        return None
    values = Numbers.from_decimals(texts).values
    return None if values.dtype == object else values


def key_strings(keys: KeyValues) -> list[str | None]:
    if isinstance(keys, Texts):
        return keys.strings()
    return [row.tobytes().hex() for row in keys] if keys.ndim == 2 else [str(key) for key in keys.tolist()]


def loosened(keys: KeyValues) -> KeyValues:
    """Keys of text in a form that survives padding, re-casing and a spreadsheet's treatment of digits."""
    return Texts.of(folded(key or "") for key in keys.strings()) if isinstance(keys, Texts) else keys
