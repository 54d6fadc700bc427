"""Writing measured figures into a page of the docs."""

import re
from collections.abc import Iterable, Sequence

from sandbox.installation import PROJECT

DOCS = PROJECT / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def fill(page: str, command: str, text: str) -> None:
    """Replace what stands between the page's two `<!-- command -->` marks."""
    path, mark = DOCS / page, f"<!-- {command} -->"
    before, _, after = re.split(re.escape(mark), path.read_text())
    path.write_text(f"{before}{mark}\n{text}\n{mark}{after}")
