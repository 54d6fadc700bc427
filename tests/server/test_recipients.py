import json
import subprocess
import sys

import pytest
from scipy import stats

from sandbox.installation import PROJECT

VIEW = "dpfp_shares.mixed_sp_1"
COLUMNS = {
    "flags": {"mechanism": "bitwise", "min": 0, "max": 15, "step": 1},
    "span": {"mechanism": "categorical"},
    "tags": {"mechanism": "categorical"},
    "stage": {"mechanism": "ordinal", "values": ["low", 'mid "\\', "high"]},
    "fine": {"min": 0, "max": 1000000, "step": 1, "sensitivity": 5},
    "ward": "keep",
}
LISTED = ["kind", "code", "ill", "mood", "children", "span", "tags", 'odd " name']
GRIDDED = ["age", "price", "weight", "ratio", "born", "seen", "woke", "midnight", "percent", "flags"]
ROWS = 3000


@pytest.fixture(scope="module")
def mixed(module_db):
    """Skewed columns of every type, read by a recipient who cannot even name some of those types."""
    module_db.run(f"""
        CREATE SCHEMA hidden;
        CREATE TYPE hidden.mood AS ENUM ('calm', 'sad', 'glad');
        CREATE DOMAIN hidden.percent AS numeric(5, 1) CHECK (VALUE BETWEEN 0 AND 100);
        SELECT setseed(0.1);
        CREATE TABLE mixed AS SELECT n AS id,
            CASE WHEN n % 10 > 0 THEN (ARRAY['a', 'b''s', 'NULL'])[k + 1] END AS kind,
            chr(65 + k)::char(3) AS code, k > 0 AS ill, (enum_range(NULL::hidden.mood))[k + 1] AS mood,
            (k * 1.5)::numeric AS children, k * interval '1 day 2 hours' AS span, ARRAY[k, 7] AS tags,
            chr(97 + k)::varchar(4) COLLATE "C" AS "odd "" name", (ARRAY['low', 'mid "\\', 'high'])[k + 1] AS stage,
            (u * 100)::int2 AS age, (u * 5000)::numeric(8, 2) AS price,
            CASE WHEN n <= 5 THEN 'NaN' WHEN n <= 7 THEN '-Infinity' WHEN n > 10 THEN u * 90 END::real AS weight,
            u AS ratio, CASE WHEN n = 1 THEN 'infinity' ELSE date '1950-01-01' + (u * 20000)::int END AS born,
            timestamp '2020-01-01' + u * interval '300 days' AS seen, time '00:00' + u * interval '20 hours' AS woke,
            timezone('Europe/Berlin', timestamp '2020-01-01' + (u * 500)::int * interval '1 day') AS midnight,
            (u * 100)::hidden.percent AS percent, (u * 15)::int AS flags, (u * 1e6)::int AS fine, n % 7 AS ward
        FROM (SELECT n, u, (u > 0.5)::int + (u > 0.8)::int AS k FROM (
            SELECT n, random() ^ 4 AS u FROM generate_series(1, {ROWS}) n OFFSET 0
        ) AS drawn) AS classed;
        ALTER TABLE mixed ADD PRIMARY KEY (id);
        CREATE ROLE analyst
    """)
    module_db.run("SELECT dpfp_protect('mixed', 1, %s, secret => %s)", json.dumps(COLUMNS), bytes(32))
    module_db.run("SELECT dpfp_share('mixed', 'sp_1', 'analyst'), dpfp_share('mixed', 'sp_2')")
    yield module_db
    module_db.run("DROP OWNED BY analyst; DROP ROLE analyst")


@pytest.fixture
def analyst(mixed):
    mixed.run("SET ROLE analyst; SET default_transaction_read_only = on; SET DateStyle = 'German'")
    mixed.run("SET IntervalStyle = iso_8601; SET TimeZone = 'Asia/Tokyo'; SET extra_float_digits = -3")
    mixed.notices.clear()
    yield mixed
    mixed.run("RESET ALL; RESET ROLE")


@pytest.fixture(scope="module")
def denoised(mixed):
    mixed.run("GRANT CREATE ON SCHEMA public TO analyst; SET ROLE analyst; SET IntervalStyle = iso_8601")
    mixed.run(f"CREATE TABLE denoised AS SELECT * FROM dpfp_denoise(NULL::{VIEW}); RESET ALL; RESET ROLE")
    return mixed


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@pytest.mark.parametrize("column", [*LISTED, *GRIDDED, "stage", "fine"])
def test_estimates_account_for_every_row(analyst, column):
    rows = analyst.dicts("SELECT * FROM dpfp_estimate(%s, %s)", VIEW, column)
    assert len(rows) > 1
    assert sum(row["observed"] for row in rows) == ROWS
    assert sum(row["estimate"] for row in rows) == pytest.approx(ROWS, abs=0.5)


@pytest.mark.parametrize("column", [*LISTED, "stage"])
def test_estimates_of_listed_values_are_near_the_true_counts(mixed, column):
    query = f"SELECT {quoted(column)}::text, count(*) FROM mixed GROUP BY 1"
    truth = {value and value.removesuffix(".0"): count for value, count in mixed.rows(query)}
    rows = mixed.dicts("SELECT * FROM dpfp_estimate(%s, %s)", VIEW, column)
    assert {row["value"] for row in rows} == truth.keys()
    for row in rows:
        assert abs(row["estimate"] - truth[row["value"]]) <= stats.norm.isf(1e-5) * row["standard_error"]


@pytest.mark.parametrize(
    ("column", "options"),
    [("age", ", 20, sharp => true"), ("flags", ""), ("midnight", ", 86400 * 100, true"), ("born", ", 9000, true")],
)
def test_bins_are_named_by_values_of_the_column(mixed, column, options):
    datatype = mixed.value(f"SELECT pg_typeof({column})::text FROM mixed LIMIT 1")
    inside = f"WHERE {column} BETWEEN value::{datatype} AND last_value::{datatype}"
    for observed, counted, error, standard_error in mixed.rows(f"""
        SELECT observed, (SELECT count(*) FROM {VIEW} {inside}), estimate - (SELECT count(*) FROM mixed {inside}),
            standard_error
        FROM dpfp_estimate('{VIEW}', '{column}' {options})
    """):
        assert observed == counted
        assert abs(error) <= stats.norm.isf(1e-5) * standard_error


def test_values_that_pass_through_are_counted_exactly(analyst):
    rows = analyst.rows("SELECT value, estimate, standard_error FROM dpfp_estimate(%s, 'weight')", VIEW)
    assert rows[-3:] == [("NaN", 5, 0), ("-Infinity", 2, 0), (None, 3, 0)]
    assert analyst.said("soft edges")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (f"dpfp_estimate('{VIEW}', 'absent')", 'has no column "absent"'),
        (f"dpfp_estimate('{VIEW}', NULL)", "is NULL"),
        (f"dpfp_estimate('{VIEW}', 'ward')", "has no noise"),
        (f"dpfp_estimate('{VIEW}', 'kind', 2)", "is categorical"),
        (f"dpfp_estimate('{VIEW}', 'age', 2.5)", "multiple of 1"),
        (f"dpfp_estimate('{VIEW}', 'age', 'NaN')", "multiple of 1"),
        (f"dpfp_estimate('{VIEW}', 'fine', 1)", "more than 4,096 bins"),
        ("dpfp_estimate('dpfp_shares.mixed_sp_2', 'age')", "permission denied"),
        ("dpfp_denoise(NULL::dpfp_shares.mixed_sp_2)", "permission denied"),
        (f"dpfp_denoise('{VIEW}')", "not its name"),
        (f"dpfp_denoise('{VIEW}'::regclass)", "not its name"),
        (f"dpfp_denoise(NULL::{VIEW}, '[]')", "JSON object"),
        (f"dpfp_denoise(NULL::{VIEW}, columns => '{{id}}')", "has no noise"),
        (f"""dpfp_denoise(NULL::{VIEW}, '{{"kind": {{"a": 1}}}}', '{{age}}')""", "not in columns"),
        (f"""dpfp_denoise(NULL::{VIEW}, '{{"kind": [1]}}')""", "not an object"),
        (f"""dpfp_denoise(NULL::{VIEW}, '{{"kind": {{"z": 1}}}}')""", "not in its domain"),
        (f"""dpfp_denoise(NULL::{VIEW}, '{{"age": {{"500": 1}}}}')""", "not in its domain"),
        (f"""dpfp_denoise(NULL::{VIEW}, '{{"kind": {{"a": -1}}}}')""", "from 0 up"),
        (f"""dpfp_denoise(NULL::{VIEW}, '{{"kind": {{"a": 0}}}}')""", "no weight"),
    ],
)
def test_mistakes_are_named(analyst, call, message):
    assert message in analyst.refusal(f"SELECT * FROM {call}").message_primary


def test_denoised_rows_have_the_types_of_the_view(denoised):
    query = """
        SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute
        WHERE attrelid = %s::regclass AND attnum > 0 ORDER BY attnum
    """
    assert denoised.rows(query, "denoised") == denoised.rows(query, VIEW)
    assert denoised.value("SELECT count(DISTINCT id) FROM denoised") == ROWS
    for untouched in ("id, ward, fine, kind IS NULL, isfinite(born) FROM {}", "id, weight FROM {} WHERE id <= 10"):
        assert denoised.rows(f"SELECT {untouched.format('denoised')} EXCEPT SELECT {untouched.format(VIEW)}") == []


@pytest.mark.parametrize("column", [*LISTED, *GRIDDED])
def test_denoising_comes_closer_to_the_source(denoised, column):
    name = quoted(column)
    if column in LISTED:
        loss = "({0} <> source.{1})::int"
    elif column in ("seen", "woke", "midnight"):
        loss = "extract(epoch FROM {0} - source.{1})::float8 ^ 2"
    else:
        loss = "({0} - source.{1})::float8 ^ 2"
    after, before = zip(
        *denoised.rows(f"""
            SELECT {loss.format(f"denoised.{name}", name)}, {loss.format(f"copy.{name}", name)}
            FROM mixed AS source JOIN denoised USING (id) JOIN {VIEW} AS copy USING (id)
            WHERE id > 10 AND source.kind IS NOT NULL
        """),
        strict=True,
    )
    assert stats.ttest_rel(after, before, alternative="less").pvalue < 1e-3


def test_the_owner_can_measure_and_bound_every_type(mixed):
    measured = dict(mixed.rows("SELECT column_name, changed FROM dpfp_utility('mixed', 'sp_1')"))
    expected = dict(mixed.rows("SELECT column_name, value FROM dpfp_bounds('mixed') WHERE quantity = 'changed'"))
    assert measured.keys() == expected.keys() == {*LISTED, *GRIDDED, "stage", "fine"}
    del measured["weight"], measured["ratio"]  # their source values lie between the points of the grid
    for column, share in measured.items():
        assert abs(share - expected[column]) <= stats.norm.isf(1e-5) * (0.25 / (0.9 * ROWS)) ** 0.5


def test_a_supplied_prior_decides(analyst):
    prior = {"kind": {"NULL": 1}, "born": {"1970-05-06": 2}, "midnight": {"2020-07-01": 1}, "children": {"1.50": 1}}
    query = f"""
        SELECT DISTINCT kind, abs(born - '1970-05-06') <= 11, midnight = '2020-07-01 00:00 Europe/Berlin',
            children::float8
        FROM dpfp_denoise(NULL::{VIEW}, %s, %s) WHERE id %% 10 > 1
    """
    assert analyst.rows(query, json.dumps(prior), list(prior)) == [("NULL", True, True, 1.5)]


def test_only_the_chosen_columns_change(analyst):
    query = f"SELECT id, age, mood FROM dpfp_denoise(NULL::{VIEW}, columns => '{{kind, fine}}')"
    assert analyst.rows(f"{query} EXCEPT SELECT id, age, mood FROM {VIEW}") == []
    assert analyst.said('left as they are: "fine"')


def test_denoising_runs_no_check_of_a_domain(db):
    db.run("""
        CREATE FUNCTION announce() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ran'; RETURN true; END $$;
        CREATE DOMAIN checked AS int CHECK (announce());
        CREATE TABLE t AS SELECT n AS id, (n % 9 = 0)::int::checked AS x FROM generate_series(1, 300) n;
        ALTER TABLE t ADD PRIMARY KEY (id)
    """)
    (view,) = db.share("t", options="epsilon => 1")
    db.notices.clear()
    assert db.column(f"SELECT DISTINCT x FROM dpfp_denoise(NULL::{view})") == [0]
    assert db.notices == []


def test_the_manuals_correction_of_an_exported_file_agrees(db, tmp_path):
    db.run("""
        CREATE TABLE visits AS SELECT n AS id, (ARRAY['none', 'none', 'mild', 'none', 'severe'])[n % 6] AS pain
        FROM generate_series(1, 2000) n
    """)
    (view,) = db.share("visits", options="key_columns => '{id}'")
    with db.connection.cursor().copy(f"COPY (TABLE {view}) TO STDOUT CSV HEADER") as rows:
        (tmp_path / "visits.csv").write_bytes(b"".join(rows))
    (tmp_path / "settings.json").write_text(db.value("SELECT dpfp_settings(%s)::text", view))
    script = (PROJECT / "docs" / "settings.md").read_text().split("```python")[1].split("```")[0]
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    query = "SELECT concat_ws(' ', value, round(estimate), round(standard_error)) FROM dpfp_estimate(%s, 'pain')"
    assert printed.splitlines() == db.column(f"{query} WHERE value IS NOT NULL", view)
