"""Shares Nursery with 100 recipients on a throwaway cluster, leaks a damaged part of one copy, and traces it."""

import argparse
import signal
import subprocess
import sys

from sandbox import datasets
from sandbox.cluster import Cluster
from sandbox.installation import Installation

DATABASE = "demo"
STEPS = {
    "Share a table with 100 recipients.": [
        "SELECT count(dpfp_share('nursery', 'sp_' || n)) AS views FROM generate_series(1, 100) AS n;",
    ],
    "Each of them sees other noise.": [
        "SELECT * FROM nursery ORDER BY id LIMIT 3;",
        "SELECT * FROM dpfp_shares.nursery_sp_7 ORDER BY id LIMIT 3;",
        "SELECT * FROM dpfp_shares.nursery_sp_42 ORDER BY id LIMIT 3;",
    ],
    "sp_42 leaks 300 of 12,960 rows, leaves out three columns, and overwrites values to cover the tracks.": [
        "CREATE TABLE leaked_table AS\n"
        "    SELECT id, parents, has_nurs, form, children, health\n"
        "    FROM dpfp_shares.nursery_sp_42 ORDER BY random() LIMIT 300;",
        "UPDATE leaked_table SET form = 'complete', health = 'priority' WHERE random() < 0.5;",
    ],
    "Whose copy was it?": [
        "SELECT * FROM dpfp_accuse('leaked_table');",
    ],
    "The privacy loss of one copy, and of all 100 pooled.": [
        "SELECT source, recipients, max_recipients, round(epsilon_copy::numeric, 3) AS epsilon_copy,\n"
        "    round(epsilon_pooled::numeric, 3) AS epsilon_pooled FROM dpfp.budget;",
    ],
}


def show_steps(psql: list[str]) -> None:
    for heading, statements in STEPS.items():
        print(f"\n-- {heading}", flush=True)
        commands = [f"--command={statement}" for statement in statements]
        options = ["--no-psqlrc", "--echo-queries", "--pset=pager=off", "--pset=footer=off", "--set=ON_ERROR_STOP=1"]
        subprocess.run([*psql, *options, *commands], check=True)


def prompt(psql: list[str]) -> None:
    print("-- Your turn: \\df dpfp_* lists the functions, and \\dv dpfp.* the state. \\q deletes the cluster.\n")
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is meant for psql
    subprocess.run(psql, check=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prompt", action="store_true", help="open psql on the database afterwards")
    arguments = parser.parse_args()
    for ending in (signal.SIGHUP, signal.SIGTERM):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))  # by way of the clean-up below
    with Installation() as installation, Cluster(installation) as cluster, cluster.database(DATABASE) as connection:
        datasets.create_nursery(connection)
        psql = [str(installation.bindir / "psql"), cluster.conninfo(DATABASE)]
        show_steps(psql)
        if arguments.prompt:
            prompt(psql)


if __name__ == "__main__":
    main()
