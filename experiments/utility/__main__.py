"""make utility. A part that runs with the default sizes and all the data rewrites its figures in docs/utility.md."""

import argparse
import os
import sys

from experiments import pages
from experiments.utility import answers, likeness, picture, speed, tables
from experiments.utility.targets import Target, target_table
from sandbox.cluster import Cluster, Connection
from sandbox.installation import Installation

PARTS = ("likeness", "answers", "speed")


def _run(part: str, connection: Connection, arguments: argparse.Namespace, publish: bool) -> tuple[list[Target], str]:
    if part == "likeness":
        found = list(likeness.targets(connection))
        return found, target_table(found)
    if part == "speed":
        found, version = list(speed.targets(connection, arguments.rows)), connection.info.server_version // 10000
        return found, f"{target_table(found)}\n\nMedians, on {os.cpu_count()} cores and PostgreSQL {version}."
    trials = answers.run(connection, range(arguments.secrets), answers.Trials())
    if publish:
        picture.draw(trials)
    return (found := answers.targets(trials)), answers.report(trials, found)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; it can be given again")
    parser.add_argument("--secrets", type=int, default=50, help="for the answers")
    parser.add_argument("--rows", type=int, default=1_000_000, help="for the speed")
    arguments, met = parser.parse_args(), True

    with Installation() as installation, Cluster(installation) as cluster, cluster.database("utility") as connection:
        if absent := tables.create(connection):
            print(f"left out, since the folder that DPFP_DATA names lacks them: {', '.join(absent)}")
        publish = not absent and all(vars(arguments)[name] == parser.get_default(name) for name in ("secrets", "rows"))
        for part in arguments.only or PARTS:
            found, report = _run(part, connection, arguments, publish)
            print(f"\n{report}\n", flush=True)
            met &= all(each.met for each in found)
            if publish:
                pages.fill("utility.md", f"make utility: {part}", report)
    return 0 if met else 1


sys.exit(main())
