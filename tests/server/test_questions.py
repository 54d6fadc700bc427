"""dpfp_tabulate() and dpfp_regress() on real views."""

import json
import re
import statistics

import pytest
from scipy import stats

from experiments.utility import tables
from experiments.utility.questions import Crosstab, Model
from sandbox.installation import PROJECT
from tests.questions import COLUMNS, ROWS, SOURCES, assert_near, create_visits


@pytest.fixture(scope="module")
def shared(module_db):
    create_visits(module_db)
    module_db.run("CREATE ROLE asker")
    for table in SOURCES:
        module_db.run("SELECT dpfp_share(%s, 'sp_1', 'asker')", table)
    yield module_db
    module_db.run("DROP OWNED BY asker; DROP ROLE asker")


@pytest.fixture
def asker(shared):
    shared.run("SET ROLE asker; SET default_transaction_read_only = on; SET DateStyle = German")
    shared.run("SET IntervalStyle = iso_8601; SET TimeZone = 'Asia/Tokyo'; SET extra_float_digits = -3")
    shared.notices.clear()
    yield shared
    shared.run("RESET ALL; RESET ROLE")


@pytest.fixture(params=SOURCES)
def view(request):
    return f"dpfp_shares.{request.param}_sp_1"


def labels(db, view, *group_by):
    return [
        each[0] if len(each) == 1 else each
        for each in db.column("SELECT labels FROM dpfp_tabulate(%s, %s)", view, [*group_by])
    ]


@pytest.mark.parametrize(
    "question",
    [
        Crosstab([], "age"),
        Crosstab(["town", "country", "ill"]),
        Crosstab(["kind", "ward"], "price"),
        Crosstab(["age at 30 50", "ill"], "weight"),
        Crosstab(["admitted by quarter"], "ill = true"),
        Crosstab(["discharged by year", "team"], "discharged - admitted"),
        Crosstab(["country"], "discharged"),
        Crosstab(["opened by month", "mood"], "fee"),
        Model("weight", ["age", "ill", "country", "ward", "team"]),
        Model("price", ["age at 40", "admitted"]),
        Model("ill = true", ["age", "country"], "logistic"),
    ],
    ids=str,
)
def test_answers_are_near_the_sources(shared, view, question):
    assert_near(question, shared, view, "plain")


@pytest.mark.parametrize("column", COLUMNS)
def test_any_column_can_be_named_alone_and_its_groups_hold_every_row(asker, view, column):
    if column not in [each["name"] for each in asker.value("SELECT dpfp_settings(%s)", view)["columns"]]:
        assert (view, column) in {("dpfp_shares.plain_sp_1", each) for each in ("paid", "waited")}
        return
    rows = asker.dicts("SELECT * FROM dpfp_tabulate(%s, ARRAY[%s])", view, column)
    assert 1 < len(rows) < 60
    assert sum(row["count"] or 0 for row in rows) == pytest.approx(ROWS, abs=0.5)


def test_numbers_and_dates_are_binned_unless_they_are_few_or_exact(asker, view):
    assert labels(asker, view, "age")[:3] == ["[10,20)", "[20,30)", "[30,40)"]
    assert asker.said('"age" is grouped by 10')
    assert {"2023-01", "2024-06"} < {*labels(asker, view, "admitted")}
    assert labels(asker, view, "age at 30 50.5") == ["(,30)", "[30,50.5)", "[50.5,)"]
    assert labels(asker, view, "admitted at 2024-01-01") == ["(,2024-01-01)", "[2024-01-01,)"]
    assert {"2023-Q1", "2024-Q4"} < {*labels(asker, view, "seen by quarter")}
    assert {"18", "19", "77"} < {*labels(asker, view, "age by value")}
    assert labels(asker, view, "weight at 70")[2:] == ["NaN", "-Infinity", None]
    assert labels(asker, view, "ward", "ill")[:3] == [["0", "false"], ["0", "true"], ["1", "false"]]


def test_the_hint_of_a_default_can_be_followed(asker, view):
    for column in ("age", "admitted", "woke", "weight"):
        asker.notices.clear()
        found = labels(asker, view, column)
        assert labels(asker, view, re.search(r"Write '(.*?)'", asker.notices[0])[1]) == found


def test_columns_without_noise_give_the_plain_answer(asker, view):
    found = asker.rows(
        "SELECT labels, count, sum, mean, count_error + sum_error + mean_error FROM dpfp_tabulate(%s, "
        "'{team, ward}', 'fee')",
        view,
    )
    plain = asker.rows(
        f"SELECT ARRAY[team, ward::text], count(*), sum(fee)::float8, avg(fee)::float8, 0 FROM {view} GROUP "
        "BY team, ward ORDER BY team, ward"
    )
    assert [row[0] for row in found] == [row[0] for row in plain]
    assert [row[1:] for row in found] == [pytest.approx(row[1:]) for row in plain]
    (_, slope) = asker.dicts("SELECT * FROM dpfp_regress(%s, 'fee', '{id}')", view)
    assert (slope["estimate"], slope["standard_error"]) == (
        pytest.approx(asker.value(f"SELECT regr_slope(fee, id) FROM {view}")),
        0,
    )


def test_a_category_has_a_term_for_each_value_but_its_reference(asker, view):
    def terms(*predictors):
        return asker.column("SELECT term FROM dpfp_regress(%s, 'age', %s)", view, [*predictors])

    assert terms("country", "ill", "ward") == [
        "(intercept)",
        "country=country 1",
        "country=country 2",
        "ill=true",
        "ward",
    ]
    assert terms("country against country 2")[1:] == ["country=country 0", "country=country 1"]
    assert terms("ward against 1", "weight at 70", "kind = a")[1:] == ["ward=0", "ward=2", "weight=[70,)", "kind=a"]


def test_a_column_of_two_values_is_a_measure_or_an_outcome_as_it_stands(asker, view):
    for call in ("dpfp_tabulate(%s, '{ward}', %s)", "dpfp_regress(%s, %s, '{age}', 'logistic')"):
        for short, full in (("ill", "ill = true"), ("sex", "sex = m"), ("smokes", "smokes = 1")):
            found, wanted = (asker.rows(f"SELECT * FROM {call}", view, each) for each in (short, full))
            assert [row[1:3] for row in found] == [pytest.approx(row[1:3]) for row in wanted]
    assert asker.said('"sex" counts as 1 where it is "m"')


@pytest.mark.parametrize(
    ("arguments", "sqlstate", "message"),
    [
        ("tabulate(%s, '{absent}')", "42703", 'no column "absent"'),
        ("tabulate(%s, '{secret}')", "42703", 'no column "secret"'),
        ("tabulate(%s, '{absent by month}')", "42703", 'no column "absent"'),
        ("tabulate(%s, '{NULL}')", "22023", "is NULL"),
        ("tabulate(%s, '{{age}}')", "22023", "wrong shape"),
        ("tabulate(%s, '{age, ill, kind, ward}')", "54000", "more than 3 columns"),
        ("tabulate(%s, '{id, town}')", "54000", "more than 10,000 groups"),
        ("tabulate(%s, '{age by value, admitted by day}')", "54000", "more than 10,000 groups"),
        ("tabulate(%s, '{age by 0.0001}')", "54000", "more than 10,000 groups"),
        ("tabulate(%s, '{age by month}')", "22023", 'cannot read "month"'),
        ("tabulate(%s, '{age by -1}')", "22023", 'cannot read "-1"'),
        ("tabulate(%s, '{age at 50 30}')", "22023", "do not rise"),
        ("tabulate(%s, '{admitted at soon}')", "22023", 'cannot read "soon"'),
        ("tabulate(%s, '{kind at 3}')", "22023", "has no bins"),
        ("tabulate(%s, '{kind = a}')", "22023", "cannot be used in group_by"),
        ("tabulate(%s, measure => 'kind')", "22023", "is not a number"),
        ("tabulate(%s, measure => 'kind = z')", "22023", 'has no value "z"'),
        ("tabulate(%s, measure => 'age - admitted')", "22023", "is no difference"),
        ("regress(%s, NULL, '{age}')", "22023", "is NULL"),
        ("regress(%s, 'age', '{age}')", "22023", "both the outcome and a predictor"),
        ("regress(%s, 'age', '{ill}', 'poisson')", "22023", "unknown family"),
        ("regress(%s, 'age', '{ill}', 'logistic')", "22023", "two values"),
        ("regress(%s, 'age', '{id by value}')", "54000", "more than 100 terms"),
        ("regress(%s, 'age', '{kind against z}')", "22023", 'has no value "z"'),
    ],
)
def test_mistakes_are_named(asker, view, arguments, sqlstate, message):
    refusal = asker.refusal(f"SELECT * FROM dpfp_{arguments}", view)
    assert (refusal.sqlstate, message in refusal.message_primary) == (sqlstate, True), refusal.message_primary
    assert "secret" not in refusal.message_hint


def test_a_question_needs_select_on_the_columns_that_it_reads(shared):
    view = shared.value("SELECT dpfp_share('realistic', 'sp_2')::text")
    with shared.connection.transaction(force_rollback=True):
        shared.run(f"GRANT SELECT (age, country) ON {view} TO asker; SET LOCAL ROLE asker")
        assert labels(shared, view, "age at 40") == ["(,40)", "[40,)"]
        assert 'without column "town"' in shared.refusal("SELECT dpfp_tabulate(%s, '{country}')", view).message_primary
    shared.run("SET ROLE asker")
    assert shared.refusal("SELECT dpfp_tabulate(%s)", view).sqlstate == "42501"
    shared.run("RESET ROLE")


def test_too_many_groups_are_refused_before_any_row_is_read(db):
    db.run(
        "CREATE TABLE t AS SELECT n AS id, n % 23 || '' AS a, n % 29 || '' AS b, n % 31 || '' AS c FROM "
        "generate_series(1, 40000) n"
    )
    (view,) = db.share("t", options="key_columns => '{id}'")
    read = "SELECT coalesce(sum(seq_tup_read), 0) FROM pg_stat_xact_all_tables WHERE relname ~ '^release_[0-9]+$'"
    for group_by, most in (("{a, b, c}", 0), ("{id}", 2 * 30000)):
        with db.connection.transaction():
            before = db.value(read)
            db.run(
                f"DO $$ BEGIN PERFORM dpfp_tabulate('{view}', '{group_by}'); ASSERT false; EXCEPTION WHEN "
                "program_limit_exceeded THEN END $$"
            )
            assert db.value(read) - before <= most


def test_a_copy_with_no_rows_or_no_values(db):
    db.run(
        "CREATE TABLE t AS SELECT n AS id, n % 2 AS x, CASE WHEN n <= 200 THEN n % 50 END AS y FROM "
        "generate_series(1, 400) n"
    )
    (view,) = db.share("t", options="key_columns => '{id}'")
    db.run("DELETE FROM t WHERE id <= 200; SELECT dpfp_refresh('t')")
    assert db.rows("SELECT labels, count, sum, mean, note FROM dpfp_tabulate(%s, '{y}', 'y')", view) == [
        ([None], 200, None, None, None)
    ]
    assert "no row has a value" in db.refusal("SELECT dpfp_regress(%s, 'x', '{y}')", view).message_primary
    db.run("DELETE FROM t; SELECT dpfp_refresh('t')")
    assert db.rows("SELECT labels, count FROM dpfp_tabulate(%s)", view) == [([], 0)]
    assert labels(db, view, "x") == []
    assert "no rows" in db.refusal("SELECT dpfp_regress(%s, 'x', '{y}')", view).message_primary


@pytest.mark.parametrize("removed", [0, 1500])
def test_rows_that_came_after_the_weights_count_as_they_are(db, removed):
    db.run(tables.STAYS)
    (view,) = db.share("stays", options="realistic => true")
    db.run(f"""
        INSERT INTO stays SELECT id + 3000, admitted + 730, discharged + 730, 'town 1',
            'country 0' FROM stays WHERE id <= 1500;
        DELETE FROM stays WHERE id <= {removed}; SELECT dpfp_refresh('stays')
    """)
    for question in (Crosstab(["country"]), Crosstab(["admitted by year"]), Crosstab(["discharged at 2025-06-01"])):
        assert_near(question, db, view, "stays")


@pytest.mark.parametrize(
    "options", ["changed => 0.01", "realistic => true, epsilon_pooled => 2.5", "scheme => 'paper'"]
)
def test_other_kinds_of_noise(db, options):
    db.run("""
        CREATE TABLE t AS SELECT n AS id, n % 3 || 'x' AS kind, n % 3 * 9 + n % 37 AS age,
            date '2020-01-01' + n % 300 AS day
        FROM generate_series(1, 6000) n
    """)
    (view,) = db.share("t", options=f"key_columns => '{{id}}', {options}")
    for question in (Crosstab(["kind"], "age"), Crosstab(["day by quarter", "kind"]), Model("age", ["kind"])):
        assert_near(question, db, view, "t")


def test_related_columns_and_repeated_facts_are_covered_over_many_secrets(db):
    db.run("""
        CREATE TABLE orders AS SELECT n AS id, n % 400 AS customer, 'town ' || n % 400 % 6 AS town,
            'land ' || n % 400 % 6 / 2 AS land,
            day AS ordered, day + n % 4 + n % 400 % 6 AS shipped, CASE WHEN n % 9 > 0 THEN day + 10 + n % 7 END AS paid
        FROM generate_series(1, 2400) n, LATERAL (SELECT date '2023-01-01' + n * 37 % 700) AS t (day);
        ALTER TABLE orders ADD PRIMARY KEY (id)
    """)
    options = f"""columns => '{json.dumps({"customer": "keep"})}'"""
    source, covered = tables.frame(db.connection, "orders"), []
    questions = [Crosstab(["land"], "shipped - ordered"), Crosstab(["paid at 2024-01-01"])]
    for number in range(30):
        with tables.shared(db.connection, "orders", "realistic", number, options) as view:
            described = {column["name"]: column for column in db.value("SELECT dpfp_settings(%s)", view)["columns"]}
            assert described["town"]["per"] == ["customer"] and "follows" in described["land"]
            figures = [
                each for question in questions for each in question.figures(question.ask(db.connection, view), source)
            ]
        covered.append(statistics.fmean([each.covered for each in figures if each.estimate is not None]))
    assert stats.ttest_1samp(covered, 0.9, alternative="less").pvalue > 1e-4


def test_the_manuals_examples_run(db):
    page = (PROJECT / "docs" / "recipients.md").read_text()
    calls = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    assert len(calls) > 4
    if tables.create(db.connection):
        pytest.skip("the examples need the files in the folder that DPFP_DATA names")
    db.run("SELECT dpfp_protect('adult', secret => %s), dpfp_share('adult', 'lab')", tables.secret(0))
    db.run("SELECT dpfp_protect_dataset('shop', secret => %s), dpfp_share_dataset('shop', 'lab')", tables.secret(1))
    for call, shown in re.findall(r"```sql\n((?:(?!```).)*?)```\n```\n(.*?)```", page, re.DOTALL):
        figures = [str(value) for row in db.rows(call) for value in row if not isinstance(value, list | str | None)]
        assert figures and all(figure.removesuffix(".0") in shown for figure in figures), call


def test_placeholder_dates_get_a_group_of_their_own(db):
    db.run("""
        CREATE TABLE t AS SELECT n AS id, n % 2 = 0 AS flag,
            CASE WHEN n % 5 = 0 THEN date '9999-12-31' ELSE date '2023-01-01' + n * 37 % 700 END AS ends
        FROM generate_series(1, 8000) n
    """)
    (view,) = db.share("t", options="key_columns => '{id}', realistic => true")
    rows = db.rows("SELECT labels[1], count, count_error FROM dpfp_tabulate(%s, '{ends}')", view)
    assert "2024-06" in [row[0] for row in rows] and len(rows) < 40
    assert rows[-1][0].endswith(",)") and abs(rows[-1][1] - 1600) < stats.norm.isf(1e-5) * rows[-1][2] < 800


def test_numbers_beyond_calculation_are_refused(db):
    db.run("CREATE TABLE t AS SELECT n AS id, n % 97 * 1e300::float8 AS x FROM generate_series(1, 500) n")
    (view,) = db.share("t", options="key_columns => '{id}'")
    for call in ("dpfp_tabulate(%s, measure => 'x')", "dpfp_regress(%s, 'id', '{x}')"):
        assert "too large" in db.refusal(f"SELECT {call}", view).message_primary
    assert db.value("SELECT round(sum(count)) FROM dpfp_tabulate(%s, '{x}')", view) == 500
