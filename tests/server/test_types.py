"""Every common type: shared with its own type and form, and traced."""
# ruff: noqa: E501  (COLUMNS reads best with one case a line)

import pytest

ROWS = 600
SETUP = """
    CREATE EXTENSION citext;
    CREATE TYPE mood AS ENUM ('low', 'fine', 'high');
    CREATE DOMAIN price AS numeric(8, 2) NOT NULL CHECK (VALUE > 0);
    CREATE DOMAIN grade AS text CHECK (VALUE ~ '^[A-C]$');
    CREATE DOMAIN good_mood AS mood CHECK (VALUE <> 'low');
"""
# type, value for row n, mechanism, and a condition that every shared value v must meet
COLUMNS = [
    ("smallint", "n * 109 - 32768", "ordinal", "true"),
    ("smallint", "n % 4 - 2", "categorical", "v BETWEEN -2 AND 1"),
    ("integer", "n * 1000", "ordinal", "v % 1000 = 0"),
    ("bigint", "9007199254740993 + 2 * n", "ordinal", "v % 2 = 1 AND v - 9007199254740993 BETWEEN -200 AND 1400"),
    ("bigint", "CASE n WHEN 1 THEN -2 ^ 63::numeric WHEN 2 THEN 2 ^ 63::numeric - 1 ELSE (n - 300) * 3e16 + n END", "ordinal", "true"),
    ("numeric(5, 2)", "n * 1.6666", "ordinal", "scale(v) = 2"),
    ("numeric(6, -2)", "n * 7700", "ordinal", "v % 100 = 0"),
    ("numeric", "CASE n % 50 WHEN 0 THEN 'NaN' WHEN 1 THEN '-Infinity' ELSE n * 0.5 END", "ordinal", "coalesce(scale(v), 1) = 1"),
    ("numeric", "n * 1e30 + 1e-10", "ordinal", "v > 0"),
    ("numeric", "(ARRAY[1.0, 1.00, 2.5, 'NaN'])[n % 4 + 1]", "categorical", "v IN (1, 2.5, 'NaN')"),
    ("real", "n / 10.0", "ordinal", r"v::text ~ '^\d+(\.\d)?$'"),
    ("real", "n * 5e35", "ordinal", "v < 'Infinity'"),
    ("float8", "CASE n % 50 WHEN 0 THEN 'NaN' WHEN 1 THEN 'Infinity' ELSE n / 100.0 END", "ordinal", r"v::text !~ '\.\d{3}'"),
    ("float8", "sqrt(n) * 1e-200", "ordinal", "v < 1e-198"),
    ("float8", "(n - 300) * 5.9e305", "ordinal", "abs(v) < 'Infinity'"),
    ("float8", "(ARRAY[0.1, 1 / 3::float8, '-0', 0])[n % 4 + 1]", "categorical", "v IN (0.1, 1 / 3::float8, 0)"),
    ("date", "CASE WHEN n % 50 = 0 THEN 'infinity' ELSE date '1990-01-01' + n * 13 END", "ordinal", "v > '1980-01-01'"),
    ("date", "date '0100-01-01 BC' + n * 101", "ordinal", "v < '0200-01-01'"),
    ("time", "time '00:00' + n * interval '143 s'", "ordinal", "v = v::time(0)"),
    ("time", "CASE n WHEN 1 THEN '24:00' ELSE time '00:00' + n * interval '2 min' END", "ordinal", "extract(second FROM v) = 0"),
    ("timestamp", "date '2020-01-01' + n", "ordinal", "v::time = '00:00'"),
    ("timestamp(3)", "timestamp '2020-01-01' + sqrt(n) * interval '1 min'", "ordinal", "v < '2020-01-02'"),
    ("timestamptz", "timestamptz '1999-01-01 00:00Z' + sqrt(n) * interval '9000 h'", "ordinal", "v < '2030-01-01'"),
    ("timestamptz", "timezone('Asia/Kolkata', timestamp '2020-01-01' + n * interval '1 day')", "ordinal", "timezone('Asia/Kolkata', v)::time = '00:00'"),
    ("timestamptz", "timezone('America/Chicago', timestamp '2020-01-01' + n * interval '1 day')", "ordinal", "timezone('America/Chicago', v)::time = '00:00'"),
    ("boolean", "nullif(n % 3, 2) = 1", "categorical", "true"),
    ("mood", "(enum_range(NULL::mood))[n % 2 + 1]", "categorical", "true"),
    ("good_mood", "(enum_range(NULL::mood))[n % 2 + 2]", "categorical", "v::mood <> 'low'"),
    ("char(4)", "n % 3", "categorical", "octet_length(v) = 4"),
    ("varchar(9)", "repeat('é', n % 9)", "categorical", "v ~ '^é*$'"),
    ("text", r"""(ARRAY['it''s', 'a "b"', 'c\d', '{,}', 'NULL', chr(30), chr(31), '%s $1'])[n % 9 + 1]""", "categorical", "true"),
    ("text", "n % 200", "categorical", "v::int < 200"),
    ('text COLLATE "C"', "n % 3", "categorical", "true"),
    ("citext", "(ARRAY['Yes', 'yes', 'NO'])[n % 3 + 1]", "categorical", "v::text IN ('Yes', 'NO')"),
    ("price", "n * 0.37 + 2", "ordinal", "v > 0"),
    ("grade", "chr(65 + n % 3)", "categorical", "v ~ '^[A-C]$'"),
]  # fmt: skip
SHAPE = """
    SELECT attname, format_type(atttypid, atttypmod), attcollation FROM pg_attribute
    WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""


def create(db, table, columns):
    definitions = ", ".join(f"c{place} {column[0]}" for place, column in enumerate(columns))
    values = ", ".join(f"({column[1]})::{column[0]}" for column in columns)
    db.run(f"CREATE TABLE {table} (id int PRIMARY KEY, {definitions})")
    db.run(f"INSERT INTO {table} SELECT n, {values} FROM generate_series(1, {ROWS}) n")


@pytest.fixture(scope="module")
def typed(module_db):
    module_db.run(SETUP)
    create(module_db, "t", COLUMNS)
    module_db.share("t", 2)
    return module_db


def test_the_view_has_the_sources_names_order_and_types(typed):
    assert typed.rows(SHAPE, "dpfp_shares.t_sp_1") == typed.rows(SHAPE, "t")


@pytest.mark.parametrize("place", range(len(COLUMNS)), ids=[column[0] for column in COLUMNS])
def test_column(typed, place):
    _, _, mechanism, condition = COLUMNS[place]
    assert (
        typed.value("SELECT mechanism FROM dpfp.columns WHERE source = 't' AND column_name = %s", f"c{place}")
        == mechanism
    )
    both = f"(SELECT s.c{place} AS original, v.c{place} AS v FROM t s JOIN dpfp_shares.t_sp_1 v USING (id)) pairs"
    special = "coalesce(substring({}::text, '(?i)^-?infinity$|^nan$'), num_nulls({})::text)"
    assert typed.value(f"SELECT count(*) FROM {both} WHERE NOT ({condition})") == 0
    assert typed.value(
        f"SELECT bool_and({special.format('v', 'v')} = {special.format('original', 'original')}) FROM {both}"
    )
    assert typed.value(f"SELECT count(*) FROM {both} WHERE v::text <> original::text") > 0


@pytest.mark.parametrize("cast", ["", "::text"])
@pytest.mark.parametrize("place", range(len(COLUMNS)), ids=[column[0] for column in COLUMNS])
def test_each_column_reads_back_as_the_candidates_that_it_shows(typed, place, cast):
    typed.run(f"DROP TABLE IF EXISTS leak; CREATE TABLE leak AS SELECT id, c{place}{cast} FROM dpfp_shares.t_sp_2")
    (best,) = typed.dicts("SELECT * FROM dpfp_accuse('leak', 't', 1e-3)")
    assert (best["recipient"], best["bits_matched"]) == ("sp_2", best["bits_recovered"])


def test_with_next_to_no_noise_a_copy_is_the_source_on_its_grid(db):
    db.run(SETUP)
    coarse = {4, 8, 11, 13, 14, 19, 21, 22}  # finer than a grid can be, or with 24:00, which no grid has
    exact = [column for place, column in enumerate(COLUMNS) if place not in coarse]
    create(db, "t", exact)
    (view,) = db.share("t", options="epsilon => 40, sensitivity => 1e-6")
    assert db.rows(f"SELECT count(*) FROM (TABLE t EXCEPT TABLE {view}) different") == [(0,)]


def test_results_are_the_same_under_other_session_settings(typed, db):
    db.run(SETUP)
    create(db, "t", COLUMNS)
    db.run("SET DateStyle = 'German'; SET TimeZone = 'Pacific/Chatham'; SET extra_float_digits = -10")
    db.run("SET IntervalStyle = sql_standard; SET array_nulls = off; SET dpfp.batch_rows = 7")
    db.share("t", 2)
    assert db.accused("TABLE dpfp_shares.t_sp_2") == ["sp_2"]
    db.run("RESET ALL")
    assert db.rows("SELECT l::text FROM leak l ORDER BY id") == typed.rows(
        "SELECT v::text FROM dpfp_shares.t_sp_2 v ORDER BY id"
    )
    assert db.rows("TABLE dpfp.columns") == typed.rows("TABLE dpfp.columns")


def test_kept_columns_of_any_type_arrive_unchanged(db):
    db.run(SETUP + "CREATE TYPE pair AS (a int, b mood); CREATE TYPE span AS RANGE (subtype = float8)")
    kept = [
        ("jsonb", "jsonb_build_object('n', n)"), ("int[]", "ARRAY[n, NULL]"), ("bytea", "int4send(n)"),
        ("interval", "n * interval '1 day -1.5 s'"), ("pair", "CASE WHEN n > 1 THEN ROW(NULL, NULL)::pair END"),
        ("span", "span(0, n / 7::float8)"), ("mood[]", "enum_range(NULL::mood)"), ("inet", "inet '10.0.0.0' + n"),
        ("text", "repeat(chr(31), n % 3 * 3000)"), ("float8", "sqrt(n)"), ("char(3)", "n % 20"), ("price", "n"),
    ]  # fmt: skip
    create(db, "t", [*kept, ("boolean", "n % 2 = 0")])
    options = ", ".join(f'"c{place}": "keep"' for place in range(len(kept)))
    (view,) = db.share("t", options=f"columns => '{{{options}}}'")
    listed = f"SELECT ROW({', '.join(f'c{place}' for place in range(len(kept)))})::text FROM {{}} ORDER BY id"
    assert db.rows(listed.format(view)) == db.rows(listed.format("t"))
    assert db.rows(SHAPE, view) == db.rows(SHAPE, "t")


def test_declared_domains_of_every_kind(db):
    db.run(SETUP)
    columns = [
        ("int", "n % 90"), ("text", "(ARRAY['S', 'M', 'L'])[n % 3 + 1]"), ("date", "date '2024-01-01' + n % 300"),
        ("mood", "'fine'"), ("int[]", "ARRAY[n % 2]"), ("numeric", "n / 7.0"), ("int", "7"), ("time", "'12:00'"),
    ]  # fmt: skip
    create(db, "t", columns)
    options = """{
        "c0": {"mechanism": "ordinal", "min": 0, "max": 110, "step": 5, "sensitivity": 5, "epsilon": 1},
        "c1": {"mechanism": "ordinal", "values": ["S", "M", "L", "XL"], "sensitivity": 1},
        "c2": {"min": "2024-01-01", "max": "2024-12-31", "sensitivity": 30},
        "c3": "bitwise", "c4": "categorical", "c5": {"step": 0.25}, "c6": {"values": [7, 8]},
        "c7": {"values": ["08:00", "12:00"]}
    }"""
    (view,) = db.share("t", options=f"columns => '{options}'")
    assert db.rows("SELECT mechanism, domain, domain_source, sensitivity, epsilon_full_range FROM dpfp.columns")[
        1:
    ] == [
        ("ordinal", "0 to 110 by 5", "owner", 5, 22),
        ("ordinal", "{S,M,L,XL}", "owner", 1, 6),
        ("ordinal", "2024-01-01 to 2024-12-31 by 1 d", "owner", 30, pytest.approx(2 * 365 / 30)),
        ("bitwise", "{low,fine,high}", "type", 2, 2),
        ("categorical", '{"{0}","{1}"}', "data", None, 2),
        ("ordinal", "0 to 90 by 0.25", "owner and data", 9, 20),
        ("categorical", "{7,8}", "owner", None, 2),
        ("categorical", '{"08:00:00","12:00:00"}', "owner", None, 2),
    ]
    assert db.rows(SHAPE, view) == db.rows(SHAPE, "t")
    assert db.value(f"SELECT bool_and(mod(c0, 5) = 0 AND mod(c5, 0.25) = 0) FROM {view}")
    assert db.accused(f"TABLE {view}") == ["sp_1"]
