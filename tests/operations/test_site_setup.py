"""A database that already has event triggers or publications of its own."""

import re

import pytest

from sandbox.cluster import Cluster
from tests.operations.support import copy_of, create_patients, new_database, patients, wait_until

SHARE = "SELECT dpfp_share('patients', 'a')"


def add_trigger(db, body):
    create_patients(db)
    db.run("CREATE TABLE ddl_log (tag text)")
    db.run(f"CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$")
    db.run("CREATE EVENT TRIGGER log_ddl ON ddl_command_end EXECUTE FUNCTION log_ddl()")


@pytest.mark.parametrize(
    "body", ["INSERT INTO ddl_log VALUES (tg_tag)", "EXECUTE 'INSERT INTO ddl_' || 'log VALUES (1)'"]
)
def test_a_trigger_that_relies_on_the_search_path_is_named_with_its_fix(db, body):
    add_trigger(db, body)
    refusal = db.refusal(SHARE)
    assert "function public.log_ddl() of event trigger log_ddl" in refusal.message_primary
    db.run(re.search("ALTER FUNCTION .*;", refusal.message_hint)[0])
    db.run(SHARE)
    assert db.value("SELECT count(*) FROM ddl_log") > 1


def test_a_trigger_that_forbids_ddl_is_named(db):
    add_trigger(db, "RAISE 'schema freeze'")
    refusal = db.refusal(SHARE)
    assert refusal.message_primary == "schema freeze"
    assert "log_ddl" in refusal.message_detail


@pytest.mark.parametrize(
    "step",
    [
        "DROP EXTENSION dpfp; CREATE EXTENSION dpfp",
        "SELECT dpfp_plan('patients')",
        "SELECT dpfp_protect('patients')",
        SHARE,
    ],
)
def test_a_publication_of_all_tables_is_warned_of(db, step):
    create_patients(db)
    db.run("CREATE PUBLICATION everything FOR ALL TABLES; CREATE PUBLICATION ours FOR TABLES IN SCHEMA public")
    db.run(step)
    (warning,) = db.said("WARNING: publication")
    assert '"everything" replicates the secrets' in warning
    assert "stops a subscriber" in warning


def test_a_publication_of_ones_own_schemas_replicates_without_dpfp(installation):
    with (
        Cluster(installation, {"wal_level": "logical"}) as cluster,
        new_database(cluster, "live") as live,
        new_database(cluster, "warehouse") as warehouse,
    ):
        create_patients(live)
        create_patients(warehouse, rows=0)
        live.run("CREATE PUBLICATION everything FOR ALL TABLES")
        live.run("SELECT pg_create_logical_replication_slot('everything', 'pgoutput')")
        origin = f"CONNECTION '{cluster.conninfo('live')}' PUBLICATION everything"
        warehouse.run(f"CREATE SUBSCRIPTION everything {origin} WITH (create_slot = false)")
        wait_until(lambda: len(copy_of(warehouse, "patients")) == 600)

        live.run(
            "BEGIN; DROP PUBLICATION everything; CREATE PUBLICATION everything FOR TABLES IN SCHEMA public; COMMIT"
        )
        live.run(f"CREATE EXTENSION dpfp CASCADE; {SHARE}; INSERT INTO patients {patients(601, 610)}")
        wait_until(lambda: len(copy_of(warehouse, "patients")) == 610)
        assert not live.said("publication")
        assert live.column("SELECT DISTINCT schemaname FROM pg_publication_tables") == ["public"]
        warehouse.run("DROP SUBSCRIPTION everything")
