"""Keys, kinds of relation, and awkward names."""

import pytest

from tests.support import Database

BODY = "mod(n, 2) = 0 AS a, mod(n, 5) AS b, n * 3 AS c FROM generate_series(1, 400) n"


def traced(db, view):
    return (
        db.accused(f"TABLE {view}") == ["sp_1"] and db.value("SELECT min(rows_matched) FROM dpfp_accuse('leak')") == 400
    )


def create(db, table):
    db.run(f"CREATE TABLE {table} AS SELECT n AS id, {BODY}; ALTER TABLE {table} ADD PRIMARY KEY (id)")


@pytest.mark.parametrize(
    "keys",
    [
        ["(n - 200)::int2"],
        ["9223372036854775807 - n"],
        ["md5(n::text)::uuid"],
        ["repeat('ü''\\', mod(n, 9)) || n"],
        ["n::text::char(8)"],
        ["date '2020-01-01' + n"],
        ["timestamptz '2020-01-01 00:00Z' + n * interval '1.5 s'"],
        ["(n / 4.0)::numeric(7, 2)"],
        ["n / 4.0"],
        ["inet '10.0.0.0' + n"],
        ["('K' || n)::citext"],
        ["n::code"],
        ["(mod(n, 20) || ',')::text", "(n / 20)::int8", "md5('')::uuid", "mod(n, 2) = 0"],
    ],
    ids=str,
)
def test_key(db, keys):
    names = ", ".join(f"k{place}" for place in reversed(range(len(keys))))
    db.run("CREATE EXTENSION citext; CREATE DOMAIN code AS int CHECK (VALUE > 0)")
    db.run(f"CREATE TABLE t AS SELECT {', '.join(f'{key} AS k{place}' for place, key in enumerate(keys))}, {BODY}")
    db.run(f"ALTER TABLE t ADD PRIMARY KEY ({names})")
    (view,) = db.share("t")
    assert db.rows(f"SELECT ROW({names})::text FROM {view} ORDER BY 1") == db.rows(
        f"SELECT ROW({names})::text FROM t ORDER BY 1"
    )
    assert traced(db, view)
    assert db.said("by key")
    assert db.rows("SELECT * FROM dpfp_refresh('t')") == [(1, 0, 0, 0, 0)]
    db.run("SET enable_seqscan = off")
    plan = db.column(f"EXPLAIN SELECT a FROM {view} WHERE ({names}) = (SELECT {names} FROM t LIMIT 1)")
    assert any("Index Cond" in line and ("key_" in line or "value_" in line) for line in plan)


@pytest.mark.parametrize(
    "definition",
    [
        "CREATE VIEW other AS TABLE t",
        "CREATE MATERIALIZED VIEW other AS TABLE t",
        """CREATE TABLE other (LIKE t INCLUDING ALL) PARTITION BY HASH (id);
           CREATE TABLE part_0 PARTITION OF other FOR VALUES WITH (modulus 2, remainder 0);
           CREATE TABLE part_1 PARTITION OF other FOR VALUES WITH (modulus 2, remainder 1);
           INSERT INTO other TABLE t""",
        """CREATE TABLE other (LIKE t INCLUDING ALL); CREATE TABLE child (extra text) INHERITS (other);
           INSERT INTO other SELECT * FROM t WHERE id < 100; INSERT INTO child SELECT * FROM t WHERE id >= 100""",
        """CREATE TABLE other (gone text, LIKE t INCLUDING ALL, twice int GENERATED ALWAYS AS (c * 2) STORED);
           ALTER TABLE other DROP gone; INSERT INTO other TABLE t""",
    ],
    ids=["view", "materialized view", "partitioned", "inherited", "dropped and generated columns"],
)
def test_any_kind_of_relation_gives_the_plain_tables_copy(db, definition):
    create(db, "t")
    db.run(definition)
    (plain,), (view,) = db.share("t"), db.share("other", options="key_columns => '{id}'")
    assert db.rows(f"TABLE {view} ORDER BY id") == db.rows(f"TABLE {plain} ORDER BY id")
    assert db.said("has the same secret")


@pytest.mark.parametrize(
    "key",
    ["n - 1500", "md5(n::text)::uuid", "lpad(n::text, 32, '0')::uuid", "'k' || n", "n * 7 % 3001 * 1.5"],
)
def test_rows_come_in_key_order_and_not_in_the_sources(db, key):
    db.run(f"CREATE VIEW people AS SELECT {key} AS id, mod(n, 7) AS ward, n FROM generate_series(1, 3000) n")
    db.run("CREATE TABLE t AS SELECT id, ward FROM people WHERE n <= 2000 ORDER BY ward")
    db.run("ALTER TABLE t ADD PRIMARY KEY (id); SET dpfp.batch_rows = 500")
    (view,) = db.share("t")
    db.run("INSERT INTO t SELECT id, ward FROM people WHERE n > 2000 ORDER BY ward; SELECT dpfp_refresh('t')")
    assert db.column(f"SELECT id FROM {view}") == db.column("SELECT id FROM people ORDER BY id")


def test_a_key_repeated_in_an_inheritance_child_is_refused(db):
    create(db, "t")
    db.run("CREATE TABLE child () INHERITS (t)")
    db.share("t")
    db.run("INSERT INTO child SELECT * FROM t LIMIT 1")
    assert "is not unique" in db.refusal("SELECT dpfp_refresh('t')").message_primary


@pytest.mark.parametrize("value", ["mod(n + {}, 3)::text", "n * {}", "(enum_range(NULL::size))[mod(n + {}, 2) + 1]"])
def test_300_columns(db, value):
    columns = ", ".join(f"{value.format(place + 1)} AS c{place}" for place in range(300))
    db.run("CREATE TYPE size AS ENUM ('S', 'L')")
    db.run(
        f"CREATE TABLE t AS SELECT n AS id, {columns} FROM generate_series(1, 400) n;ALTER TABLE t ADD PRIMARY KEY (id)"
    )
    (view,) = db.share("t")
    assert len(db.rows(f"TABLE {view} LIMIT 1")[0]) == 301
    assert db.accused(f"TABLE {view} LIMIT 3") == ["sp_1"]


def test_awkward_names(db):
    table, recipient = '"My.Schema"."a ""b"" %s; é"', 'O\'Hara "&" %I \\ 病院'
    db.run('CREATE SCHEMA "My.Schema"')
    create(db, table)
    db.run(f"""ALTER TABLE {table} RENAME a TO "x""; --"; ALTER TABLE {table} RENAME b TO digest""")
    db.run(f'''ALTER TABLE {table} RENAME c TO "Digest"; ALTER TABLE {table} RENAME id TO "$1 %"''')
    view = db.value("SELECT dpfp_share(%s, %s)::text", table, recipient)
    assert list(db.dicts(f"TABLE {view} LIMIT 1")[0]) == ["$1 %", 'x"; --', "digest", "Digest"]
    assert db.rows("SELECT source, recipient FROM dpfp_accuse(%s)", view) == [(table, recipient)]
    assert db.value("SELECT rows_stale FROM dpfp_refresh(%s)", table) == 0


def test_names_that_would_collide_get_views_of_their_own(db):
    db.run("CREATE SCHEMA elsewhere")
    shares = [
        ("a_b", "c"),
        ("a", "b_c"),
        ("elsewhere.a", "b_c"),
        ("a", "é" * 40 + "1"),
        ("a", "é" * 40 + "2"),
        ("a", "B_C"),
    ]
    for table in dict(shares):
        create(db, table)
    views = [db.value("SELECT dpfp_share(%s, %s)::text", *share) for share in shares]
    assert views[0] == "dpfp_shares.a_b_c"
    assert len(set(views)) == len(shares)
    for view, share in zip(views, shares, strict=True):
        assert db.value("SELECT dpfp_share(%s, %s)::text", *share) == view
        assert db.rows("SELECT source, recipient FROM dpfp_accuse(%s)", view) == [share]


def test_a_latin1_database_gives_the_same_copy(cluster, db):
    def copy(database):
        database.run("SET client_encoding = UTF8")
        database.run(f"CREATE TABLE café AS SELECT 'clé ' || n AS id, 'größe ' || mod(n, 4) AS größe, {BODY}")
        database.run("ALTER TABLE café ADD PRIMARY KEY (id)")
        (view,) = database.share("café")
        assert traced(database, view)
        assert "café" in database.refusal("SELECT dpfp_refresh('café', true)").message_primary
        return database.rows(f"TABLE {view} ORDER BY id")

    with cluster.database("latin", "TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'") as connection:
        assert copy(Database(connection)) == copy(db)
