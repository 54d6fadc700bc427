"""A row keeps its noise for as long as its key's type calls the key the same."""

import pytest

VIEW = "dpfp_shares.t_sp_1"
SETUP = """
    CREATE SCHEMA tools; CREATE EXTENSION citext SCHEMA tools;
    CREATE DOMAIN login AS tools.citext; CREATE TYPE pair AS (amount numeric, name tools.citext)
"""
BLIND = "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"


def refresh(db):
    return db.rows("SELECT rows_added, rows_removed, rows_returned FROM dpfp_refresh('t')")[0]


@pytest.mark.parametrize(
    ("datatype", "key", "respelled"),
    [
        ("tools.citext", "'M' || n", "'m' || n"),
        ("login", "'M' || n", "'m' || n"),
        ("text COLLATE blind", "'M' || n", "'m' || n"),
        ("varchar(9) COLLATE blind", "'M' || n", "'m' || n"),
        ("numeric", "n * 1.0", "n * 1.00"),
        ("interval", "n * interval '1 day'", "n * interval '24 hours'"),
        ("pair", "ROW(n * 1.0, 'A')::pair", "ROW(n * 1.00, 'a')::pair"),
    ],
)
def test_a_respelled_key_is_the_same_row_whether_shown_or_hidden(db, datatype, key, respelled):
    db.run(SETUP)
    if "blind" in datatype:
        if not db.value("SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i' AND collname = 'und-x-icu')"):
            pytest.skip("this PostgreSQL was built without ICU")
        db.run(BLIND)
    db.run(f"CREATE TABLE t (site int, id {datatype}, tier text, n int UNIQUE, PRIMARY KEY (site, id))")
    insert = "INSERT INTO t SELECT 1, {}, 'tier ' || mod(n, 3), n FROM generate_series({}, {}) n"
    db.run(insert.format(key, 1, 500))
    db.share("t")
    copy = f"SELECT id::text, tier FROM {VIEW} ORDER BY id"
    before = db.rows(copy)
    db.run(f"UPDATE t SET id = {respelled} WHERE n <= 100; DELETE FROM t WHERE n > 450")
    db.run("UPDATE t SET tier = 'tier 0' WHERE n IN (1, 101); SET dpfp.batch_rows = 200")
    assert db.rows("SELECT * FROM dpfp_refresh('t')") == [(1, 0, 50, 0, 2)]
    db.run(insert.format(respelled, 451, 500))
    assert refresh(db) == (0, 0, 50)
    assert db.rows(copy) == before
    db.run(insert.format(respelled, 501, 510) + "; UPDATE t SET site = 2 WHERE n = 1")
    assert refresh(db) == (11, 1, 0)


def test_two_spellings_of_one_stored_key_are_refused(db):
    db.run("CREATE EXTENSION citext")
    db.run("CREATE TABLE t AS SELECT ('Mm' || n)::citext AS id, mod(n, 3) AS tier FROM generate_series(1, 500) n")
    db.share("t", options="key_columns => '{id}'")
    db.run("DELETE FROM t WHERE id = 'mm1'; INSERT INTO t VALUES ('MM1', 0), ('mm1', 1)")
    assert "is not unique" in db.refusal("SELECT dpfp_refresh('t')").message_primary


@pytest.mark.parametrize("twin", ["(1, 1)", "(1, 2)"], ids=["same values", "other values"])
def test_a_repeated_key_is_refused(db, twin):
    db.run("CREATE TABLE t AS SELECT n AS id, mod(n, 3) AS tier FROM generate_series(1, 500) n")
    db.share("t", options="key_columns => '{id}'")
    db.run(f"INSERT INTO t VALUES {twin}")
    assert "is not unique" in db.refusal("SELECT dpfp_refresh('t')").message_primary


@pytest.mark.parametrize(
    ("steps", "warned"),
    [
        (["TRUNCATE t", "INSERT INTO t SELECT id + 500, tier FROM first"], True),
        (["TRUNCATE t", "SELECT", "INSERT INTO t SELECT id + 500, tier FROM first"], True),
        (["DELETE FROM t WHERE id > 250", "TRUNCATE t", "INSERT INTO t SELECT id + 500, tier FROM first"], True),
        (["INSERT INTO t SELECT id + 500, tier FROM first", "DELETE FROM t WHERE id <= 500"], True),
        (["TRUNCATE t", "INSERT INTO t TABLE first; INSERT INTO t VALUES (501, 0)"], False),
        (["UPDATE t SET id = id + 500 WHERE id <= 75", "UPDATE t SET id = id + 500 WHERE id <= 150"], False),
    ],
)
def test_a_reload_under_new_keys_is_warned_of_across_refreshes(db, steps, warned):
    db.run("CREATE TABLE first AS SELECT n AS id, mod(n, 3) AS tier FROM generate_series(1, 500) n")
    db.run("CREATE TABLE t AS TABLE first; ALTER TABLE t ADD PRIMARY KEY (id)")
    db.share("t")
    for step in steps:
        assert not db.said("under new keys")
        db.run(step)
        refresh(db)
    assert bool(db.said("WARNING: 500 keys of t went and 500 came")) == bool(db.said("under new keys")) == warned
