"""On a throwaway cluster, shares one table and then a linked database, and traces a leak of each."""

import argparse
import signal
import subprocess
import sys

from sandbox import datasets
from sandbox.cluster import Cluster
from sandbox.installation import PROJECT, Installation

CLINIC = PROJECT / "sandbox" / "clinic.sql"
NURSERY_STEPS = {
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
CLINIC_STEPS = {
    "Now a linked database: an invented clinic's wards, patients and stays. This is the plan for it.": [
        "SELECT table_name, column_name, mechanism, split_part(note, ';', 1) AS note\n"
        "    FROM dpfp_plan_dataset('clinic', public_tables => '{clinic.ward}');",
    ],
    "Each recipient gets a schema of views.": [
        "SELECT dpfp_protect_dataset('clinic', public_tables => '{clinic.ward}');",
        "SELECT dpfp_share_dataset('clinic', name) FROM unnest(ARRAY['university', 'insurer']) AS name;",
    ],
    "The noise is realistic. Joins work, towns lie in their counties, and no stay ends before it begins.": [
        "SELECT stay_id, age, smoker, town, county, admitted, discharged, systolic\n"
        f"    FROM {schema}.stay JOIN {schema}.patient USING (patient_id) ORDER BY stay_id LIMIT 3;"
        for schema in ("clinic", "dpfp_clinic_insurer")
    ],
    "Smoking adds 12 to blood pressure. A plain query of a copy finds too little, and dpfp_regress corrects it.": [
        "SELECT round(regr_slope(systolic, smoker::int)::numeric, 1) AS plain\n"
        "    FROM dpfp_clinic_university.stay JOIN dpfp_clinic_university.patient USING (patient_id);",
        "SELECT term, estimate::numeric(5, 1), standard_error::numeric(5, 1)\n"
        "    FROM dpfp_regress('dpfp_clinic_university.stay', 'systolic', '{patient.smoker}');",
    ],
    "The insurer leaks 300 rows of a join, without their keys.": [
        "CREATE TABLE leaked_join AS\n"
        "    SELECT age, smoker, town, admitted, discharged, systolic\n"
        "    FROM dpfp_clinic_insurer.stay JOIN dpfp_clinic_insurer.patient USING (patient_id)\n"
        "    ORDER BY random() LIMIT 300;",
        "SELECT recipient, source, log10_p FROM dpfp_accuse('leaked_join');",
    ],
}


def show_steps(psql: list[str], steps: dict[str, list[str]]) -> None:
    for heading, statements in steps.items():
        print(f"\n-- {heading}", flush=True)
        commands = [f"--command={statement}" for statement in statements]
        options = ["--no-psqlrc", "--echo-queries", "--pset=pager=off", "--pset=footer=off", "--set=ON_ERROR_STOP=1"]
        subprocess.run([*psql, *options, *commands], check=True)


def prompt(psql: list[str]) -> None:
    print("-- Your turn: \\df dpfp_* lists the functions, and \\dv dpfp.* the state.")
    print("-- \\c hospital goes to the clinic, and \\q deletes the cluster.\n", flush=True)
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is meant for psql
    subprocess.run(psql, check=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prompt", action="store_true", help="open psql on the database afterwards")
    arguments = parser.parse_args()
    for ending in (signal.SIGHUP, signal.SIGTERM):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))  # by way of the clean-up below
    with (
        Installation() as installation,
        Cluster(installation) as cluster,
        cluster.database("demo") as demo,
        cluster.database("hospital") as hospital,
    ):
        psql = str(installation.bindir / "psql")
        datasets.create_nursery(demo)
        show_steps([psql, cluster.conninfo("demo")], NURSERY_STEPS)
        hospital.execute(CLINIC.read_bytes())
        quietly = "options=--client_min_messages=warning"  # the plan's table says what the notices would
        show_steps([psql, f"{cluster.conninfo('hospital')} {quietly}"], CLINIC_STEPS)
        if arguments.prompt:
            prompt([psql, cluster.conninfo("demo")])


if __name__ == "__main__":
    main()
