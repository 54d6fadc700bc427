"""Realistic copies: their distributions, their privacy in real views, and how they are asked for."""

import math

import numpy as np
import pytest

ROWS = 20_000
REALISTIC = "realistic => true"


def create(db, table, columns, rows=ROWS):
    db.run(f"SELECT setseed(0.5); CREATE TABLE {table} AS SELECT n AS id, {columns} FROM generate_series(1, {rows}) n")
    db.run(f"ALTER TABLE {table} ADD PRIMARY KEY (id)")


@pytest.fixture(scope="module")
def skewed(module_db):
    create(
        module_db,
        "t",
        """CASE WHEN random() < 0.9 THEN 'home' ELSE 'land ' || floor(random() * 20) END AS country,
        CASE WHEN random() < 0.9 THEN 0 ELSE floor(exp(5 + 4 * random()))::int END AS gain,
        (floor(random() ^ 2 * 19) + 0.99)::numeric(5, 2) AS price, 18 + floor(random() * random() * 70)::int AS age,
        date '2022-01-01' + floor(random() * 700)::int AS seen, floor(random() * 3)::int AS ward""",
    )
    module_db.share("t", 30, REALISTIC)
    return module_db


def tolerance(share, rows=ROWS):
    """Four and a half standard deviations of the sampling, and as much again for the weights."""
    return 9 * math.sqrt(share * (1 - share) / rows)


@pytest.mark.parametrize("condition", ["country = 'home'", "gain > 0", "gain > 3000", "price < 1", "age > 60"])
def test_shares_are_kept(skewed, condition):
    true, shown = (
        skewed.value(f"SELECT avg(({condition})::int)::float8 FROM {t}") for t in ("t", "dpfp_shares.t_sp_1")
    )
    assert shown == pytest.approx(true, abs=tolerance(true))


def test_a_price_list_stays_that_list_and_rows_stay_themselves(skewed):
    assert skewed.rows("SELECT price FROM dpfp_shares.t_sp_1 EXCEPT SELECT price FROM t") == []
    assert skewed.value("SELECT corr(t.age, v.age) FROM t JOIN dpfp_shares.t_sp_1 v USING (id)") > 0.9


def test_the_plan_says_how_many_entries_change(skewed):
    for name, expected in skewed.rows(
        "SELECT column_name, expected_changed FROM dpfp.columns WHERE domain IS NOT NULL"
    ):
        query = f"SELECT avg((t.{name} <> v.{name})::int)::float8 FROM t JOIN dpfp_shares.t_sp_1 v USING (id)"
        assert skewed.value(query) == pytest.approx(expected, abs=tolerance(expected) / 2)


def worst_loss(db, true, shown, tables="dpfp_shares.t_sp_1 v"):
    """The largest log ratio between the rows of a table of transitions, less 4.5 of its standard errors."""
    cells = db.rows(f"SELECT ({true})::text, ({shown})::text, count(*) FROM t JOIN {tables} USING (id) GROUP BY 1, 2")
    rows, columns = (sorted({cell[side] for cell in cells}) for side in (0, 1))
    counts = np.full((len(rows), len(columns)), 0.5)
    for row, column, count in cells:
        counts[rows.index(row), columns.index(column)] = count
    logs = np.log(counts / counts.sum(axis=1, keepdims=True))
    return (logs[:, None] - logs - 4.5 * np.sqrt(1 / counts[:, None] + 1 / counts)).max()


def test_transitions_in_a_real_view_stay_within_epsilon(skewed):
    assert 1.5 < worst_loss(skewed, "t.ward", "v.ward") <= 2
    assert 0 < worst_loss(skewed, "t.country = 'home'", "v.country = 'home'") <= 2
    within_a_tenth = (
        "(SELECT v.* FROM dpfp_shares.t_sp_1 v JOIN t USING (id) WHERE t.seen - '2023-01-01' BETWEEN 0 AND 69) v"
    )
    assert 0 < worst_loss(skewed, "t.seen - '2023-01-01' < 35", "v.seen - '2023-01-01' < 35", within_a_tenth) <= 2


@pytest.mark.parametrize("options", ["", REALISTIC])
def test_copies_pooled_stay_within_epsilon_pooled(db, options):
    create(db, "t", "floor(random() * 3)::int AS ward", 60_000)
    views = db.share("t", 8, ", ".join(filter(None, [options, "epsilon_pooled => 2.4"])))
    both = " UNION ALL ".join(f"TABLE {view}" for view in views)
    pooled = f"(SELECT id, min(ward) || ' ' || max(ward) AS ward FROM ({both}) copies GROUP BY id) v"
    assert 2 < worst_loss(db, "t.ward", "v.ward", pooled) <= 2.4
    assert db.rows("SELECT epsilon_copy, epsilon_pooled FROM dpfp.budget") == [pytest.approx((2.002, 2.416))]
    assert db.accused(f"TABLE {views[3]} LIMIT 3000") == ["sp_4"]


def test_fifty_rows_are_traced_and_the_forecast_agrees(skewed):
    assert skewed.accused("SELECT * FROM dpfp_shares.t_sp_7 LIMIT 50") == ["sp_7"]
    assert 10 < skewed.value("SELECT value FROM dpfp_bounds('t') WHERE quantity = 'rows_to_accuse'") < 50


@pytest.mark.parametrize("options", ["{}", '{"seen": {"min": "2022-01-01", "max": "2027-12-31"}}'])
@pytest.mark.parametrize("datatype", ["date", "timestamptz"])
def test_later_dates_are_not_pulled_back(db, datatype, options):
    create(db, "t", f"(timestamptz '2022-01-01Z' + random() * interval '700 days')::{datatype} AS seen", 5000)
    (view,) = db.share("t", options=f"{REALISTIC}, columns => '{options}'")
    before, loss = db.rows(f"TABLE {view} ORDER BY id"), db.value("SELECT epsilon_full_range FROM dpfp.budget")
    assert db.value(f"SELECT avg((seen > '2024-03-01')::int) FROM {view}") < 0.01
    db.run("INSERT INTO t SELECT n, '2024-12-01' FROM generate_series(5001, 6000) n")
    db.notices.clear()
    db.run("SELECT dpfp_refresh('t')")
    assert db.notices == []
    assert db.rows(f"TABLE {view} ORDER BY id LIMIT 5000") == before
    days = "percentile_disc(0.5) WITHIN GROUP (ORDER BY seen::date - '2024-12-01')"
    assert abs(db.value(f"SELECT {days} FROM {view} WHERE id > 5000")) <= 15
    widened = db.value("SELECT epsilon_full_range FROM dpfp.budget")
    assert widened > loss if options == "{}" else widened == loss
    assert db.value("SELECT epsilon_full_range FROM dpfp.columns WHERE column_name = 'seen'") == pytest.approx(
        widened - 0.002
    )


def test_firsts_of_the_month_stay_firsts(db):
    create(db, "t", "(date '2021-01-01' + floor(random() * 36) * interval '1 month')::date AS month", 3000)
    (view,) = db.share("t", options=REALISTIC)
    db.run("INSERT INTO t SELECT n, '2025-06-01' FROM generate_series(3001, 3300) n; SELECT dpfp_refresh('t')")
    assert db.column(f"SELECT DISTINCT extract(day FROM month) FROM {view}") == [1]
    assert db.value(f"SELECT avg((month > '2024-06-01')::int) FROM {view} WHERE id > 3000") > 0.9


def test_a_small_table_gets_plain_noise_and_the_plan_says_so(db):
    create(db, "t", "floor(random() * 3)::int AS ward, random() AS score", 60)
    assert db.rows(f"SELECT mechanism, note FROM dpfp_plan('t', {REALISTIC}) WHERE domain IS NOT NULL") == [
        (mechanism, "plain noise: the table is too small for useful weights")
        for mechanism in ("categorical", "ordinal")
    ]


@pytest.mark.parametrize("rows", [100, 5000])
def test_one_secret_gives_plain_and_realistic_noise_that_are_independent(db, rows):
    for table in ("a", "b", "c"):
        create(db, table, "random() AS score", rows)
    views = db.share("a") + db.share("b", options=REALISTIC) + db.share("c", options=REALISTIC)
    joined = f"a JOIN {views[0]} p USING (id) JOIN {views[1]} r USING (id)"
    agree = db.value(f"SELECT avg((sign(p.score - a.score) = sign(r.score - a.score))::int)::float8 FROM {joined}")
    assert agree == pytest.approx(0.5, abs=tolerance(0.5, rows) / 2)
    assert db.rows(f"TABLE {views[1]}") == db.rows(f"TABLE {views[2]}")


def test_the_copy_does_not_depend_on_the_order_of_rows_or_the_size_of_batches(db):
    create(db, "a", "floor(random() * 9)::int AS ward, date '2020-01-01' + (random() * 900)::int AS seen", 2000)
    db.run("ALTER TABLE a ADD ends date, ADD wing int; UPDATE a SET ends = seen + id % 30, wing = ward / 3")
    db.run("CREATE TABLE b AS TABLE a ORDER BY seen DESC; ALTER TABLE b ADD PRIMARY KEY (id)")
    (first,) = db.share("a", options=REALISTIC)
    db.run("SET dpfp.batch_rows = 97")
    assert db.rows(f"TABLE {db.share('b', options=REALISTIC)[0]}") == db.rows(f"TABLE {first}")


def test_the_ways_to_ask_for_it(db):
    for table in ("by_argument", "by_setting", "declined", "second_thought"):
        create(db, table, "floor(random() * 3)::int AS ward", 500)
    db.run("SELECT dpfp_share('by_argument', 'a', realistic => true), dpfp_protect('second_thought', epsilon => 3)")
    db.run("SELECT dpfp_share('second_thought', 'a', realistic => true)")
    db.run("SET dpfp.realistic = on")
    db.run("SELECT dpfp_share('by_setting', 'a'), dpfp_share('declined', 'a', realistic => false)")
    db.run("SELECT dpfp_share('declined', 'b'), dpfp_protect('declined')")
    assert db.rows("SELECT source, mechanism, epsilon FROM dpfp.columns WHERE column_name = 'ward' ORDER BY 1") == [
        ("by_argument", "weighted", 2),
        ("by_setting", "weighted", 2),
        ("declined", "categorical", 2),
        ("second_thought", "weighted", 3),
    ]
    assert (
        "shared with plain noise" in db.refusal("SELECT dpfp_share('declined', 'c', realistic => true)").message_primary
    )
    db.run("SET dpfp.realistic = maybe")
    assert "must be on or off" in db.refusal("SELECT dpfp_plan('declined')").message_primary


def test_a_reissue_draws_new_weights_and_old_leaks_are_still_traced(db):
    create(db, "t", "floor(random() * 3)::int AS ward, random() AS score", 2000)
    (view,) = db.share("t", options=f"{REALISTIC}, max_epsilon => 9")
    db.run(f"CREATE TABLE old AS TABLE {view}; UPDATE t SET ward = least(ward, 1) WHERE id > 100")
    db.run("SELECT dpfp_refresh('t', reissue => true)")
    assert db.value(f"SELECT avg((ward = 2)::int) FROM {view}") < 0.05
    assert db.rows("SELECT recipient, release FROM dpfp_accuse('old')") == [("sp_1", 1)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("epsilon_pooled => 2", "must be above its epsilon"),
        ("epsilon_pooled => 'NaN'", "must be a positive number"),
        ("scheme => 'paper', realistic => true", "paper scheme"),
        ("""columns => '{"age": {"follows": "ward"}}'""", "plain noise has no related columns"),
    ],
)
def test_refusal(skewed, options, cause):
    assert cause in skewed.refusal(f"SELECT dpfp_plan('t', {options})").message_primary
