"""A source whose partitions are on two other servers, through postgres_fdw."""

from contextlib import ExitStack

import pytest

from sandbox.cluster import Cluster
from sandbox.installation import Installation
from tests.operations.support import COLUMNS, copy_for, copy_of, create_patients, footprint, new_database, patients

KEY = "key_columns => '{id}'"


@pytest.fixture(scope="module")
def servers():
    with Installation(with_dpfp=False) as plain, Cluster(plain) as first, Cluster(plain) as second:
        yield first, second


@pytest.fixture
def shards(db, servers):
    """Sessions on the servers that hold the rows of `sharded`. `whole` has the same rows."""
    db.run(f"CREATE EXTENSION postgres_fdw; CREATE TABLE sharded ({COLUMNS}) PARTITION BY HASH (id)")
    with ExitStack() as stack:
        sessions = [stack.enter_context(new_database(server, db.name)) for server in servers]
        for number, (server, session) in enumerate(zip(servers, sessions, strict=True)):
            session.run(f"CREATE TABLE patients ({COLUMNS}, PRIMARY KEY (id))")
            db.run(
                f"""
                CREATE SERVER shard_{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
                    host '{server.socket_directory}', port '{server.settings["port"]}', dbname '{db.name}',
                    fetch_size '10000'
                );
                CREATE USER MAPPING FOR postgres SERVER shard_{number} OPTIONS (user 'postgres');
                CREATE FOREIGN TABLE sharded_{number} PARTITION OF sharded
                    FOR VALUES WITH (MODULUS 2, REMAINDER {number})
                    SERVER shard_{number} OPTIONS (table_name 'patients');
                """
            )
        create_patients(db, "whole", 2000)
        db.run("INSERT INTO sharded TABLE whole; SET dpfp.batch_rows = 300")
        assert all(session.value("SELECT count(*) > 900 FROM patients") for session in sessions)
        yield sessions


def test_shards_give_the_same_copies_as_the_whole_table(db, shards):
    for recipient in ("sp_1", "sp_2"):
        assert copy_for(db, "sharded", recipient, KEY) == copy_for(db, "whole", recipient)


def test_a_refresh_follows_the_shards_as_it_does_the_whole_table(db, shards):
    copy_for(db, "sharded", options=KEY)
    copy_for(db, "whole")
    for table in ("sharded", "whole"):
        db.run(f"INSERT INTO {table} {patients(2001, 2300)}; DELETE FROM {table} WHERE id <= 100")
        assert db.rows(f"SELECT rows_added, rows_removed FROM dpfp_refresh('{table}')") == [(300, 100)]
    assert copy_of(db, "dpfp_shares.sharded_sp_1") == copy_of(db, "dpfp_shares.whole_sp_1")


def test_views_and_tracing_need_no_shard(db, shards):
    db.share("sharded", 5, KEY)
    shards[0].run("DROP TABLE patients")
    assert len(copy_of(db, "dpfp_shares.sharded_sp_3")) == 2000
    assert db.accused("SELECT * FROM dpfp_shares.sharded_sp_3 WHERE id % 10 = 0") == ["sp_3"]


def test_a_shard_that_fails_does_not_make_its_rows_look_deleted(db, shards):
    db.share("sharded", 1, KEY)
    before = footprint(db)
    shards[1].run("DROP TABLE patients")
    assert "does not exist" in db.refusal("SELECT dpfp_refresh('sharded')").message_primary
    assert footprint(db) == before


def test_a_key_that_is_on_two_shards_is_refused(db, shards):
    stray = shards[0].value("SELECT min(id) FROM patients")
    shards[1].run(f"INSERT INTO patients {patients(stray, stray)}")
    assert "is not unique" in db.refusal(f"SELECT dpfp_protect('sharded', {KEY})").message_primary
