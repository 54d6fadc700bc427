"""Sharing tables that dpfp_import_schema() brought in from servers without dpfp."""

from contextlib import ExitStack

import pytest

from sandbox.cluster import Cluster
from sandbox.installation import Installation
from tests.operations.remotes import create_clinic, declared, remote_database


@pytest.fixture(scope="module")
def servers():
    with Installation(with_dpfp=False) as plain, Cluster(plain) as first, Cluster(plain) as second:
        yield first, second


@pytest.fixture
def remotes(db, servers):
    with ExitStack() as stack:
        yield [stack.enter_context(remote_database(server, db, f"server_{n}")) for n, server in enumerate(servers)]


@pytest.fixture
def shards(db, remotes):
    """`clinic.patient` and `clinic.stay` over two servers, each of which has all the wards."""
    for number, (remote, patients) in enumerate(zip(remotes, ("1, 300", "301, 600"), strict=True)):
        create_clinic(remote, patients)
        db.run(f"SELECT dpfp_import_schema('server_{number}', 'clinic', 'shard_{number}')")
    db.run("CREATE SCHEMA clinic; ALTER TABLE shard_0.ward SET SCHEMA clinic")
    for table, key in (("patient", "id"), ("stay", "patient")):
        db.run(
            f"""
            CREATE TABLE clinic.{table} (LIKE shard_0.{table} INCLUDING GENERATED) PARTITION BY RANGE ({key});
            ALTER TABLE clinic.{table} ATTACH PARTITION shard_0.{table} FOR VALUES FROM (MINVALUE) TO (301);
            ALTER TABLE clinic.{table} ATTACH PARTITION shard_1.{table} FOR VALUES FROM (301) TO (MAXVALUE);
            """
        )
    return remotes


def test_a_sharded_table_has_what_all_its_shards_have(db, shards):
    shards[0].run("ALTER TABLE clinic.stay ADD UNIQUE (patient, number, cost), ADD CHECK (cost < 1000)")
    db.run("SELECT dpfp_import_schema('server_0', 'clinic', 'shard_0', '{patient, stay}')")
    assert len(declared(db, "shard_0.stay")["checks"]) == 2
    stay = declared(db, "clinic.stay")
    assert stay["primary_key"] == ["number", "patient"]
    assert stay["unique"] == [["number", "patient"]]
    assert stay["foreign_keys"] == [(["patient"], "clinic.patient", ["id"])]
    assert list(stay["checks"]) == ["CHECK ((discharged >= admitted))"]
    assert (["ward"], "clinic.ward", ["id"]) in declared(db, "clinic.patient")["foreign_keys"]
