"""Realistic noise on every type, and on generated tables whose columns are related by accident."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg import sql

from tests.server.test_generated_tables import columns
from tests.server.test_types import COLUMNS, SETUP, SHAPE, create


@pytest.fixture(scope="module")
def prepared(module_db):
    module_db.run(SETUP)
    return module_db


@pytest.mark.parametrize("related", [False, True])
def test_every_type_keeps_its_form(prepared, related):
    db, table = prepared, f"related_{related}".lower()
    create(db, table, COLUMNS)
    off = ", ".join(
        f'"c{place}": {{"follows": false, "after": false}}' for place in range(len(COLUMNS) * (not related))
    )
    (view,) = db.share(table, options=f"realistic => true, columns => '{{{off}}}'")
    assert db.rows(SHAPE, view) == db.rows(SHAPE, table)
    for place, (datatype, _, _, condition) in enumerate(COLUMNS):
        if not datatype.startswith(("date", "timestamp")) or "::time" in condition:  # the rest may pass their bounds
            assert db.value(f"SELECT count(*) FROM (SELECT c{place} FROM {view}) t (v) WHERE NOT ({condition})") == 0, (
                place
            )
    assert db.rows("SELECT * FROM dpfp_refresh(%s)", table) == [(1, 0, 0, 0, 0)]
    assert db.accused(f"TABLE {view}", f"source => '{table}'") == ["sp_1"]


@settings(max_examples=60)
@given(st.lists(columns, min_size=1, max_size=5))
def test_any_table_can_be_shared(module_db, generated):
    db = module_db
    selected = [
        sql.SQL("({}::text[])[mod(n, {}) + 1]::{} AS {}").format(
            values, len(values), sql.SQL(datatype), sql.SQL(f"c{place}")
        )
        for place, (datatype, values) in enumerate(generated)
    ]
    with db.connection.transaction(force_rollback=True):
        create_table = "CREATE TABLE t AS SELECT n AS id, mod(n, 29) AS anchor, {} FROM generate_series(1, 600) n"
        db.run(sql.SQL(create_table).format(sql.SQL(", ").join(selected)))
        (view,) = db.share("t", options="realistic => true, key_columns => '{id}'")
        assert db.value(f"SELECT count(DISTINCT v::text) FROM {view} v") == 600
        assert db.rows("SELECT * FROM dpfp_refresh('t')") == [(1, 0, 0, 0, 0)]
