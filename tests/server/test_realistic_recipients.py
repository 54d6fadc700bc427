"""dpfp_estimate() and dpfp_denoise() on realistic copies."""

import pytest
from scipy import stats

from experiments.utility.questions import Crosstab
from tests.questions import COLUMNS, ROWS, assert_near, create_visits

VIEW = "dpfp_shares.realistic_sp_1"


@pytest.fixture(scope="module")
def visits(module_db):
    create_visits(module_db)
    module_db.run("SELECT dpfp_share('realistic', 'sp_1')")
    module_db.run(f"CREATE TABLE denoised AS SELECT * FROM dpfp_denoise(NULL::{VIEW})")
    return module_db


@pytest.mark.parametrize("column", [name for name in COLUMNS if name not in ("ward", "team")])
def test_estimates_account_for_every_row(visits, column):
    rows = visits.dicts("SELECT * FROM dpfp_estimate(%s, %s)", VIEW, column)
    assert 1 < len(rows) < 40
    assert sum(row["observed"] for row in rows) == ROWS
    assert sum(row["estimate"] for row in rows) == pytest.approx(ROWS, abs=0.5)


@pytest.mark.parametrize(
    ("column", "width"), [("country", None), ("age", 7), ("price", 250), ("discharged", 200), ("percent", None)]
)
def test_estimates_are_near_the_true_counts(visits, column, width):
    datatype = visits.value(f"SELECT pg_typeof({column})::text FROM realistic LIMIT 1")
    inside = f"WHERE {column} BETWEEN value::{datatype} AND last_value::{datatype}"
    for observed, shown, error, standard_error in visits.rows(f"""
        SELECT observed, (SELECT count(*) FROM {VIEW} {inside}), estimate - (SELECT count(*) FROM realistic {inside}),
            standard_error
        FROM dpfp_estimate('{VIEW}', '{column}', {width or "NULL"}) WHERE value IS NOT NULL
    """):
        assert observed == shown
        assert abs(error) <= stats.norm.isf(1e-5) * standard_error


@pytest.mark.parametrize("column", ["kind", "mood", "town", "country", "age", "price", "paid"])
def test_denoising_comes_no_further_from_the_source(visits, column):
    numeric = column in ("age", "price", "paid")
    loss = "({0}::numeric - source.{1}::numeric)::float8 ^ 2" if numeric else "({0} <> source.{1})::int"
    after, before = zip(
        *visits.rows(f"""
            SELECT {loss.format(f"denoised.{column}", column)}, {loss.format(f"copy.{column}", column)}
            FROM realistic AS source JOIN denoised USING (id) JOIN {VIEW} AS copy USING (id) WHERE source.kind NOTNULL
        """),
        strict=True,
    )
    assert after == before or stats.ttest_rel(after, before, alternative="greater").pvalue > 1e-3
    assert column not in ("age", "kind") or sum(after) < sum(before)


def test_denoised_rows_are_possible_ones(visits):
    for table in ("denoised", f"dpfp_denoise(NULL::{VIEW}, columns => '{{country}}')"):
        assert visits.rows(f"SELECT town, country FROM {table} EXCEPT SELECT town, country FROM realistic") == []
        assert visits.value(f"SELECT count(*) FROM {table} WHERE discharged < admitted") == 0
    assert visits.said('also denoised: "town"') and visits.said("left as they are")
    prior = """'{"town": {"town 11": 1}}'"""
    assert visits.rows(f"SELECT DISTINCT town, country FROM dpfp_denoise(NULL::{VIEW}, {prior})") == [
        ("town 11", "country 2")
    ]
    refusal = visits.refusal(f"""SELECT dpfp_denoise(NULL::{VIEW}, '{{"country": {{"country 1": 1}}}}')""")
    assert 'prior of "town"' in refusal.message_hint


def test_generated_columns_and_composite_foreign_keys(db):
    db.run("""
        CREATE TABLE rooms AS SELECT 'wing ' || n / 3 AS wing,
            'room ' || (n / 3 + n % 3) AS room FROM generate_series(0, 5) n;
        ALTER TABLE rooms ADD PRIMARY KEY (wing, room);
        CREATE TABLE beds (
            id int PRIMARY KEY, wing text, room text, nights int, fee int GENERATED ALWAYS AS (nights * 80) STORED,
            FOREIGN KEY (wing, room) REFERENCES rooms
        );
        INSERT INTO beds SELECT n, 'wing ' || k / 3, 'room ' || (k / 3 + k % 3), k * 4 + n % 23
        FROM generate_series(1, 4000) n, LATERAL (SELECT n * n % 13 % 6) AS chosen (k)
    """)
    (view,) = db.share("beds", options="realistic => true")
    assert db.value("SELECT dpfp_settings(%s) -> 'columns' -> 1 ? 'joint'", view)
    assert_near(Crosstab(["wing", "room"], "nights"), db, view, "beds")
    assert "cannot be corrected" in db.refusal("SELECT dpfp_tabulate(%s, '{}', 'fee')", view).message_primary
    impossible = "fee <> nights * 80 OR (wing, room) NOT IN (TABLE rooms)"
    assert db.value(f"SELECT count(*) FROM dpfp_denoise(NULL::{view}) WHERE {impossible}") == 0
