"""However a view is read, its rows come in key order, and so do not show which refresh brought them."""

import random

import pytest

VIEW = "dpfp_shares.t_sp_1"
KEYS = {"serial": "n", "uuid": "md5(n::text)::uuid", "text": "md5(n::text)"}
NOTES = {"even": None, "uneven": "repeat('x', mod(n * n, 211))"}
PLANS = {
    "Seq Scan": "SET enable_indexscan = off; SET enable_bitmapscan = off",
    "Bitmap Heap Scan": "SET enable_indexscan = off; SET enable_seqscan = off",
    "Index Scan": "SET enable_bitmapscan = off; SET enable_seqscan = off",
    "Parallel Seq Scan": "SET enable_indexscan = off; SET enable_bitmapscan = off; SET parallel_setup_cost = 0;"
    "SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET max_parallel_workers = 0",
}


def create(db, key, note, rows=1000):
    columns = f"{key} AS id, mod(n, 5) AS ward{f', {note} AS note' if note else ''}"
    db.run(f"CREATE VIEW everyone AS SELECT {columns}, n FROM generate_series(1, 4000) n")
    db.run(f"CREATE TABLE t AS SELECT * FROM everyone WHERE n <= {rows}; ALTER TABLE t ADD PRIMARY KEY (id)")
    kept = ', "note": "keep"' if note else ""
    db.share("t", options=f"""columns => '{{"n": "omit"{kept}}}'""")


def assert_in_key_order(db, condition="true"):
    expected = db.column(f"SELECT id FROM t WHERE {condition} ORDER BY id")
    assert [row[0] for row in db.rows(f"SELECT * FROM {VIEW} WHERE {condition}")] == expected


@pytest.mark.parametrize("note", NOTES)
@pytest.mark.parametrize("key", KEYS)
def test_inserts_deletes_returns_and_vacuums_leave_key_order(db, key, note):
    create(db, KEYS[key], NOTES[note])
    draw, last = random.Random(1), 1000
    for _ in range(14):
        if draw.random() < 0.6:
            db.run("DELETE FROM t WHERE mod(n, 40) = %s OR n < %s", draw.randrange(40), draw.randrange(last // 3))
        if draw.random() < 0.3:
            back = f"SELECT * FROM everyone WHERE n BETWEEN {last - draw.randrange(600)} AND {last}"
            db.run(f"INSERT INTO t {back} ON CONFLICT DO NOTHING")
        first, last = last + 1, last + draw.choice([1, 40, 200])
        db.run(f"INSERT INTO t SELECT * FROM everyone WHERE n BETWEEN {first} AND {last}; SELECT dpfp_refresh('t')")
        assert_in_key_order(db)
        if draw.random() < 0.5:
            db.run("VACUUM dpfp_private.release_1")
    assert db.accused(f"TABLE {VIEW}") == ["sp_1"]


def test_every_kind_of_scan_gives_key_order(db):
    create(db, KEYS["uuid"], NOTES["uneven"])
    for day in range(5):
        db.run(f"INSERT INTO t SELECT * FROM everyone WHERE (n - 1001) / 40 = {day} AND n > 1000")
        db.run("SELECT dpfp_refresh('t')")
    condition = "id > '10000000-0000-0000-0000-000000000000' AND note LIKE 'xx%'"
    for scan, settings in PLANS.items():
        db.run(f"RESET ALL; {settings}")
        assert scan in " ".join(db.column(f"EXPLAIN SELECT * FROM {VIEW} WHERE {condition}"))
        assert_in_key_order(db, condition)


def test_rows_with_later_keys_are_only_appended(db):
    create(db, KEYS["serial"], None)
    places = "SELECT ctid, xmin FROM dpfp_private.release_1 WHERE key_1 <= 1000"
    before = db.rows(places)
    db.run("INSERT INTO t SELECT * FROM everyone WHERE n > 1000; SELECT dpfp_refresh('t')")
    assert db.rows(places) == before


@pytest.mark.parametrize("note", NOTES)
def test_appending_takes_over_again_after_rows_had_to_be_moved(db, note):
    create(db, KEYS["serial"], NOTES[note], rows=3000)
    db.run("DELETE FROM t WHERE n = 1; SELECT dpfp_refresh('t')")
    db.run("INSERT INTO t SELECT * FROM everyone WHERE n = 1; SELECT dpfp_refresh('t')")
    places, moved = "SELECT ctid, xmin FROM dpfp_private.release_1 WHERE key_1 <= 2500 ORDER BY key_1", []
    for last in range(3050, 3350, 50):
        db.run("VACUUM dpfp_private.release_1")
        before = db.rows(places)
        db.run(f"INSERT INTO t SELECT * FROM everyone WHERE n BETWEEN {last - 49} AND {last}; SELECT dpfp_refresh('t')")
        assert_in_key_order(db)
        moved.append(db.rows(places) != before)
    assert not any(moved[2:])


def test_moving_rows_again_and_again_reuses_the_space(db):
    create(db, KEYS["uuid"], NOTES["uneven"], rows=3000)
    size = "SELECT pg_relation_size('dpfp_private.release_1')"
    first = db.value(size)
    for number in range(3001, 3009):
        db.run(f"INSERT INTO t SELECT * FROM everyone WHERE n = {number}; SELECT dpfp_refresh('t')")
        db.run("VACUUM dpfp_private.release_1")
        assert db.value(size) < 2.5 * first


def test_readers_go_on_while_rows_are_moved(cluster, db):
    create(db, KEYS["uuid"], None)
    before = db.rows(f"TABLE {VIEW}")
    with cluster.connect(db.name) as reader:
        reader.execute("SET lock_timeout = 1; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        with db.connection.transaction():
            db.run("INSERT INTO t SELECT * FROM everyone WHERE n > 3900; SELECT dpfp_refresh('t')")
            assert reader.execute(f"TABLE {VIEW}").fetchall() == before
        db.run("SET lock_timeout = 1; DELETE FROM t WHERE n < 50")
        db.run("INSERT INTO t SELECT * FROM everyone WHERE n BETWEEN 2000 AND 2100; SELECT dpfp_refresh('t')")
        assert reader.execute(f"TABLE {VIEW}").fetchall() == before
    assert_in_key_order(db)
