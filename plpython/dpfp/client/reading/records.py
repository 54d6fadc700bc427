"""What each format is read into."""

from typing import NamedTuple

MOST_COLUMNS = 1600  # PostgreSQL's limit


class Record(NamedTuple):
    """A line of text or a row of a sheet that is not blank, without the blank cells at its end."""

    line: int
    cells: list[str]


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells
