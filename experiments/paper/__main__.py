"""Run every experiment in a throwaway cluster, and write the page and its plots."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

from experiments.paper import changes, correlation, flipping, inference, plots, pooling, subsets, trials, utility
from experiments.paper.page import Bullets, Figure, Section
from sandbox.cluster import Cluster, Connection
from sandbox.installation import PROJECT, Installation

EXPERIMENTS: dict[str, Callable[[Connection], Section]] = {
    "changes": changes.run,
    "flipping": flipping.run,
    "utility": utility.run,
    "trials": trials.run,
    "inference": inference.run,
    "subsets": subsets.run,
    "correlation": correlation.run,
    "pooling": pooling.run,
}


def measure(names: list[str]) -> list[Section]:
    sections = []
    with Installation() as installation, Cluster(installation) as cluster:
        for name in names:
            started = time.monotonic()
            with cluster.database(name) as connection:
                sections.append(EXPERIMENTS[name](connection))
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
    return sections


def write(sections: list[Section], page: Path) -> None:
    for figure in (block for section in sections for block in section.blocks if isinstance(block, Figure)):
        path = page.parent / figure.path
        path.parent.mkdir(parents=True, exist_ok=True)
        plots.draw(figure, path)
    overview = Path(__file__).with_name("overview.md").read_text("utf-8").rstrip()
    findings = Bullets([f"{section.link}: {section.finding}" for section in sections])
    page.write_text("\n\n".join([overview, "## Findings", *map(str, [findings, *sections])]) + "\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, help="print these sections, and write nothing")
    if only := parser.parse_args().only:
        print(*measure(only), sep="\n\n")
    else:
        page = PROJECT / "docs" / "paper.md"
        write(measure(list(EXPERIMENTS)), page)
        print(f"wrote {page.relative_to(PROJECT)}")


if __name__ == "__main__":
    main()
