"""make bench. A run with the default arguments rewrites the figures in docs/performance.md."""

import argparse
import os
import re
from collections.abc import Iterator
from pathlib import Path

from experiments import pages
from experiments.bench import dataset, growth, jobs
from experiments.bench.jobs import Result
from experiments.bench.tables import SHAPES, Shape
from sandbox.cluster import Cluster
from sandbox.installation import Installation

# PostgreSQL's defaults, except that no background work starts in the middle of a measurement.
CONFIG = {"fsync": "on", "max_wal_size": "16GB", "checkpoint_timeout": "1h", "autovacuum": "off"}


def _results(cluster: Cluster, shape: Shape, arguments: argparse.Namespace) -> Iterator[Result]:
    with cluster.database("bench") as connection:
        shape.choose_noise(connection)
        shape.create(connection, "source", arguments.rows)
        yield from jobs.sharing(connection, shape, arguments.rows, arguments.repeats)
        yield from jobs.reading(connection, shape, arguments.repeats)
        yield from jobs.tracing(connection, shape, arguments.repeats)
    with cluster.database("refresh") as connection:
        shape.choose_noise(connection)
        yield from jobs.refreshing(connection, shape, arguments.rows, arguments.repeats)
    if shape in (SHAPES[0], SHAPES[-1]) and not arguments.no_growth:  # the simplest and the hardest
        yield from growth.growth(cluster, shape, arguments.rows, arguments.repeats)


def _hardware(cluster: Cluster) -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [os.uname().machine]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    with cluster.connect() as connection:
        version = str(connection.info.parameter_status("server_version")).split()[0]
    return f"{os.cpu_count()} cores ({processor[0]}), {memory:.0f} GiB, PostgreSQL {version}"


def _shown(name: str, result: Result) -> str:
    figure = result.figure + ("" if result.met else ", **missed**")
    print(f"{name}: {result.job}: {figure}", flush=True)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--no-growth", action="store_true", help="skip the run on ten times the rows")
    parser.add_argument("--only", nargs="+", choices=[*(shape.name for shape in SHAPES), "dataset"])
    arguments = parser.parse_args()

    shapes = [shape for shape in SHAPES if shape.name in (arguments.only or [shape.name])]
    figures: dict[tuple[str, str], dict[str, str]] = {}
    linked = []
    with Installation() as installation, Cluster(installation, CONFIG) as cluster:
        for shape in shapes:
            for result in _results(cluster, shape, arguments):
                figures.setdefault((result.job, result.target), {})[shape.name] = _shown(shape.name, result)
        if "dataset" in (arguments.only or ["dataset"]):
            with cluster.database("dataset") as connection:
                found = dataset.results(connection, arguments.rows, arguments.repeats)
                linked = [[result.job, result.target, _shown("dataset", result)] for result in found]
        heading = f"{arguments.rows:,} rows, medians of {arguments.repeats} or more runs, on {_hardware(cluster)}."
    rows = [[*job, *(found.get(shape.name, "") for shape in shapes)] for job, found in figures.items()]
    tables = [
        pages.table(["one table", "target", *(shape.name for shape in shapes)], rows),
        pages.table(["a dataset of 20 tables", "target", "realistic"], linked),
    ]
    report = "\n\n".join([heading, *tables])
    print(f"\n{report}")
    if arguments == parser.parse_args([]):
        pages.fill("performance.md", "make bench", report)


main()
