"""Reading values as spreadsheets and people write them. A reader returns None for what it cannot read."""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from dpfp.core.arrays.numbers import decimal_text
from dpfp.core.planning.datatypes import DAY, NUMBER_KINDS, DataType, parse_decimal

_LONGEST_VALUE = 400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_NUMBER_NOISE = re.compile(r"[\s'’_$€£¥%]|usd|eur|gbp|chf")
_NUMBERS = {
    comma: re.compile(rf"[+-]?(\d{{1,3}}({group}\d{{2,3}})*{group}\d{{3}}|\d*)({point}\d*)?(e[+-]?\d{{1,3}})?")
    for comma, group, point in ((False, ",", r"\."), (True, r"\.", ","))
}
_CLOCK = re.compile(
    r"t?(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?\s*(?P<half>[ap])?(\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*((?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)


def unguarded(text: str) -> str:
    """Without the apostrophe, or the ="…", that keeps a spreadsheet from interpreting a cell."""
    if len(text) > 2 and text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'")


def tidied(text: str) -> str:
    """Without a guard, padding or letter case."""
    return " ".join(unguarded(unicodedata.normalize("NFKC", text).strip()).casefold().split())


def _number(text: str, decimal_comma: bool) -> Fraction | None:
    text = _NUMBER_NOISE.sub("", text).replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _NUMBERS[decimal_comma].fullmatch(text):
        return None
    try:
        return parse_decimal(text.replace(".", "").replace(",", ".") if decimal_comma else text.replace(",", ""))
    except ValueError:
        return None


def folded(text: str) -> str:
    """One form for all spellings of a text: tidied, and without the zeros that a spreadsheet adds or drops."""
    text = tidied(text)
    if len(text) <= _LONGEST_VALUE and re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", text):
        return decimal_text(Fraction(text.replace(",", ".")))
    return text


def _clock(match: re.Match[str]) -> tuple[datetime.timedelta, datetime.timezone | None]:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = float((match["second"] or "0").replace(",", "."))
    offset = datetime.timedelta(hours=int(match["zone_hours"] or 0), minutes=int(match["zone_minutes"] or 0))
    zone = datetime.timezone(-offset if match["sign"] == "-" else offset) if match["sign"] else None
    return datetime.timedelta(hours=hour, minutes=int(match["minute"]), seconds=seconds), zone


@dataclass(frozen=True)
class Style:
    """The choices that a single cell can leave open, and that hold for a whole column."""

    decimal_comma: bool = False
    order: str = "ymd"  # of a date's numbers, where the first is not a four-digit year
    near_year: int = 2000  # a two-digit year is taken to be within fifty years of this

    def read(self, datatype: DataType, text: str) -> Fraction | None:
        if len(text) > _LONGEST_VALUE:
            return None
        if datatype.kind in NUMBER_KINDS:
            return (
                Fraction(int(text)) if text.isascii() and text.isdigit() else _number(tidied(text), self.decimal_comma)
            )
        try:
            return datatype.from_moment(self._moment(tidied(text), datatype.kind == "time"))
        except (ValueError, OverflowError):
            return None

    def _moment(self, text: str, time_only: bool) -> datetime.datetime:
        serial = _number(text, "," in text) if re.fullmatch(r"\d{1,6}([.,]\d+)?", text) else None
        if serial is not None:
            return _SPREADSHEET_EPOCH + datetime.timedelta(seconds=round(serial * DAY))
        if (match := _CLOCK.search(text)) is None:
            return self._date(text)
        clock, zone = _clock(match)
        date = _SPREADSHEET_EPOCH if time_only else self._date(f"{text[: match.start()]} {text[match.end() :]}")
        return (date + clock).replace(tzinfo=zone)

    def _date(self, text: str) -> datetime.datetime:
        if text.endswith("bc"):
            raise ValueError("before the first year that Python has")
        numbers = re.findall(r"\d+", text)
        months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]+", text) if word[:3] in _MONTHS]
        if len(numbers) == 1 and len(numbers[0]) == 8:
            numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
        year_first = bool(numbers) and len(numbers[0]) == 4
        order = ("yd" if year_first else "dy") if months else "ymd" if year_first else self.order
        parts = dict(zip(order, numbers, strict=True))
        year = int(parts["y"])
        if len(parts["y"]) <= 2:
            year += round((self.near_year - year) / 100) * 100
        return datetime.datetime(year, months[0] if months else int(parts["m"]), int(parts["d"]))


def styles(datatype: DataType, typical: Fraction | None = None) -> list[Style]:
    """The styles to try on a column, most usual first. `typical` is a value in the middle of its domain."""
    if datatype.kind in NUMBER_KINDS:
        return [Style(), Style(decimal_comma=True)]
    days = 0 if typical is None else typical if datatype.kind == "date" else typical / DAY
    return [Style(order=order, near_year=2000 + int(days / 365)) for order in ("dmy", "mdy", "ymd")]
