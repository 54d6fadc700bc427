"""How a column of a batch crosses from SQL to numpy: as aggregates that return bytes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpfp.core.datatypes import CLOCK_KINDS, MICROSECOND, DataType
from dpfp.core.domains import Vector
from dpfp.core.numbers import FINITE, INFINITY, MINUS_INFINITY, NULL, Numbers
from dpfp.core.profile import LONGEST_LABEL
from dpfp.core.texts import Texts
from dpfp.server.catalog import as_text

_SEPARATOR, _NULL_MARK = 31, 30
_ARRAY_HEADER = 20


class Ambiguous(Exception):
    """A text held a control character that the quick form uses, so its batch must be read in the careful form."""


def _elements(array: bytes, dtype: str) -> NDArray[Any]:
    """The output of array_send(), for an array without NULLs."""
    values = np.frombuffer(memoryview(array)[_ARRAY_HEADER:], [("length", ">i4"), ("value", dtype)])["value"]
    return values.astype(values.dtype.newbyteorder("="))


@dataclass
class Field(ABC):
    expression: str
    sql_type: str

    @abstractmethod
    def aggregates(self, value: str, careful: bool) -> list[str]: ...

    @abstractmethod
    def decode(self, results: Sequence[Any], rows: int, careful: bool) -> Any: ...


@dataclass
class Fixed:
    """`values` has an element for each row that is not NULL."""

    values: NDArray[Any]
    nulls: NDArray[np.bool_]

    def filled(self) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """An element for every row, with zeros for NULL, and which rows have a value."""
        if len(self.values) == len(self.nulls):
            return self.values, ~self.nulls
        filled = np.zeros((len(self.nulls), *self.values.shape[1:]), self.values.dtype)
        filled[~self.nulls] = self.values
        return filled, ~self.nulls


@dataclass
class FixedField(Field):
    dtype: str
    nullable: bool = True

    def aggregates(self, value: str, careful: bool) -> list[str]:
        array = f"array_agg({value})"
        if not self.nullable:
            return [f"array_send({array})"]
        has_nulls = f"array_position({array}, NULL) IS NOT NULL"
        return [
            f"array_send(CASE WHEN {has_nulls} THEN array_remove({array}, NULL) ELSE {array} END)",
            f"array_send(array_positions({array}, NULL))",
        ]

    def decode(self, results: Sequence[Any], rows: int, careful: bool) -> Fixed:
        nulls = np.zeros(rows, bool)
        if self.nullable:
            nulls[_elements(results[1], ">i4") - 1] = True
        return Fixed(_elements(results[0], self.dtype), nulls)


@dataclass
class TextField(Field):
    """With `capped`, a text too long to be a label is replaced before it is fetched from its TOAST table."""

    capped: bool = False
    has_controls: bool = True

    def aggregates(self, value: str, careful: bool) -> list[str]:
        text = value
        if self.capped:
            too_long = f"repeat('x', {LONGEST_LABEL + 1})"
            text = f"CASE WHEN octet_length({value}) > {LONGEST_LABEL} THEN {too_long} ELSE {value} END"
        if careful and self.has_controls:
            utf8 = f"convert_to({text}, 'UTF8')"
            return [f"string_agg({utf8}, '')", f"array_send(array_agg(coalesce(octet_length({utf8}), -1)))"]
        joined = f"convert_to(string_agg(coalesce({text}, chr({_NULL_MARK})), chr({_SEPARATOR})), 'UTF8')"
        return [joined, f"count({value})"] if self.has_controls else [joined]

    def decode(self, results: Sequence[Any], rows: int, careful: bool) -> Texts:
        if careful and self.has_controls:
            return Texts.packed(results[0] or b"", _elements(results[1], ">i4").astype(np.intp))
        texts = Texts.separated(results[0], _SEPARATOR)
        nulls = np.flatnonzero((texts.lengths == 1) & (texts.array[texts.starts] == _NULL_MARK))
        if self.has_controls and (len(texts) != rows or len(nulls) != rows - results[1]):
            raise Ambiguous
        texts.lengths[nulls] = -1
        return texts


def text_field(expression: str, datatype: DataType, capped: bool = False) -> TextField:
    return TextField(as_text(expression, datatype), "text", capped and datatype.kind == "text", not datatype.ordered)


def _fixed_field(expression: str, datatype: DataType, nullable: bool) -> FixedField:
    dtypes = {"real": ">f4", "double": ">f8", "date": ">i4", "uuid": "(16,)u1"}
    dtype = dtypes.get(datatype.kind, f">i{(datatype.precision or 64) // 8}")
    return FixedField(f"{expression}::{datatype.base}", datatype.base, dtype, nullable)


def key_field(expression: str, datatype: DataType, nullable: bool = True) -> Field:
    """Integers and uuids are keys in binary, and everything else as text."""
    binary = datatype.kind in ("integer", "uuid")
    return _fixed_field(expression, datatype, nullable) if binary else text_field(expression, datatype)


def value_field(expression: str, datatype: DataType) -> Field:
    """A field whose result `to_vector` understands."""
    binary = datatype.ordered and datatype.kind != "numeric"
    return _fixed_field(expression, datatype, True) if binary else text_field(expression, datatype, capped=True)


def to_vector(read: Fixed | Texts, datatype: DataType) -> Vector:
    if isinstance(read, Texts):
        return Numbers.from_decimals(read) if datatype.kind == "numeric" else read.categories()
    values = read.values
    if values.dtype.kind == "f":
        present = Numbers.from_floats(values)
    else:
        present = Numbers(values.astype(np.int64), np.zeros(len(values), np.int8))
        present.unit = MICROSECOND if datatype.kind in CLOCK_KINDS else Fraction(1)
        if datatype.kind != "integer":  # dates and timestamps use the extreme integers for their infinities
            present.states[values == np.iinfo(values.dtype).max] = INFINITY
            present.states[values == np.iinfo(values.dtype).min] = MINUS_INFINITY
            present.values = present.values[present.states == FINITE]
    states = np.full(len(read.nulls), NULL, np.int8)
    states[~read.nulls] = present.states
    return Numbers(present.values, states, present.unit)
