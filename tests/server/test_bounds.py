import math

import pytest
from scipy import stats

from sandbox import datasets

ALPHA = 1e-5


@pytest.fixture(scope="module")
def tables(module_db):
    datasets.create_nursery(module_db.connection)
    module_db.run("""
        CREATE ROLE steward; CREATE ROLE outsider;
        SELECT setseed(0.2);
        CREATE TABLE people AS SELECT 'p' || n AS code, date '2020-01-01' + n % 2 AS day,
            CASE WHEN n % 50 > 0 THEN (ARRAY['a', 'b', 'c'])[k + 1] END AS kind, k > 0 AS flag, k AS twin,
            CASE WHEN n > 3 THEN u * 5000 ELSE 'NaN' END::numeric(8, 2) AS price,
            date '1950-01-01' + (u * 2e4)::int AS born,
            u / 3 AS ratio, (u * 1e6)::bigint + 9000000000000000000 AS serial, md5(n::text) AS remark
        FROM (SELECT n, u, (u > 0.5)::int + (u > 0.8)::int AS k FROM (
            SELECT n, random() ^ 2 AS u FROM generate_series(1, 5000) n OFFSET 0
        ) AS drawn) AS classed;
        ALTER TABLE people ADD PRIMARY KEY (code, day), OWNER TO steward
    """)
    module_db.share("people", 2, """epsilon => 1, columns => '{"twin": "keep"}', max_recipients => 10""")
    yield module_db
    module_db.run("DROP OWNED BY steward, outsider; DROP ROLE steward, outsider")


def figures(db, arguments):
    return {(row["quantity"], row["column_name"]): row for row in db.dicts(f"SELECT * FROM dpfp_bounds({arguments})")}


def test_bounds_before_protecting_store_nothing(tables):
    found = figures(tables, "'nursery', epsilon => 1, prior_odds => 2")
    assert found["changed", "finance"]["value"] == pytest.approx(1 / (1 + math.e))
    assert found["inference", "health"]["value"] == pytest.approx(1 / (1 + math.exp(-1.002) / 2))
    assert found["inference_pooled", "health"]["value"] == pytest.approx(1 / (1 + math.exp(-2.2) / 2))
    assert found["odds_worst_row", "has_nurs"]["value"] == pytest.approx(1 / 4)
    assert found["correlation_gain", "form"]["value"] == 1
    assert tables.column("SELECT source FROM dpfp.sources") == ["people"]


def test_a_protected_source_gives_its_own_settings_unless_others_are_named(tables):
    stored, tried = figures(tables, "'people'"), figures(tables, "'people', epsilon => 3")
    planned = dict(tables.rows("SELECT column_name, expected_changed FROM dpfp.columns"))
    for name in ("kind", "flag", "born"):
        assert tried["changed", name]["value"] < stored["changed", name]["value"]
        assert stored["changed", name]["value"] == pytest.approx(planned[name], abs=1e-3)
    assert ("changed", "twin") not in tried
    assert stored["rows_to_accuse", None]["value"] <= tried["rows_to_accuse", None]["value"]
    cells, density = 6 * 5000, tables.value("SELECT avg(density) FROM dpfp.svt_trials WHERE recipient = 'sp_1'")
    assert abs(stored["density", None]["value"] - density) <= math.sqrt(cells * math.log(2 / ALPHA) / 2)


def test_the_epsilon_for_a_target_gives_that_inference(tables):
    for column in ("kind", "price"):
        epsilon = figures(tables, "'people', target_inference => 0.8")["epsilon_for_target", column]["value"]
        assert figures(tables, f"'people', {epsilon}")["inference", column]["value"] == pytest.approx(0.8)


def test_a_kept_column_that_gives_a_value_away_shows_in_the_odds(tables):
    assert figures(tables, "'people'")["odds_median_row", "kind"]["value"] == math.inf
    assert figures(tables, "'people'")["epsilon_for_median_row", "kind"]["value"] is None
    alone = ", ".join(f'"{name}": "omit"' for name in ("twin", "flag", "price", "born", "ratio", "serial"))
    found = figures(tables, f"""'people', columns => '{{{alone}, "remark": "keep"}}'""")
    share = tables.value("SELECT avg((kind = 'a')::int)::float8 FROM people")
    assert found["odds_worst_row", "kind"]["value"] == pytest.approx(share / (1 - share))
    assert tables.said('leave out "remark"')


def test_the_paper_scheme_with_a_reduced_sensitivity(tables):
    found = figures(tables, "'nursery', 1, scheme => 'paper', sensitivity => 1")
    assert (found["matches_needed", None]["value"], found["matches_needed", None]["lower"]) == (101, 96)
    assert found["inference", "form"]["value"] == found["inference_pooled", "finance"]["value"] == 1
    assert found["inference", "finance"]["value"] == pytest.approx(1 / (1 + math.exp(-1.002)))
    assert found["error", "form"]["upper"] == pytest.approx(1 / (1 + math.e))


def test_rows_to_accuse_holds_for_dpfp_accuse(nursery):
    views = nursery.share("nursery", 40, "max_recipients => 40")
    rows = int(figures(nursery, "'nursery'")["rows_to_accuse", None]["value"])

    def accused(count):
        leaks = (f"SELECT * FROM {view} WHERE id % 40 = {n} ORDER BY id LIMIT {count}" for n, view in enumerate(views))
        return sum(nursery.accused(leak) == [f"sp_{n}"] for n, leak in enumerate(leaks, 1))

    least = stats.binom.ppf(ALPHA, len(views), 0.95)
    assert accused(rows // 2) < least <= accused(rows)


@pytest.mark.parametrize("epsilon", [1e-9, 40])
@pytest.mark.parametrize("scheme", ["paired", "paper"])
def test_every_figure_is_a_number_at_the_limits_of_epsilon(db, epsilon, scheme):
    db.run("CREATE TABLE t AS SELECT n AS id, n % 3 AS a, n % 50 AS b, n % 2 = 0 AS c FROM generate_series(1, 300) n")
    (view,) = db.share("t", options=f"key_columns => '{{id}}', epsilon => {epsilon}, scheme => '{scheme}'")
    calls = ["dpfp_bounds('t')", "dpfp_utility('t', 'sp_1')", f"dpfp_denoise(NULL::{view})"]
    for call in calls + [f"dpfp_estimate('{view}', '{name}')" for name in "abc"]:
        rows = db.rows(f"SELECT * FROM {call}")
        assert rows and not any(isinstance(value, float) and math.isnan(value) for row in rows for value in row)


def test_a_wide_table_gets_the_figures_that_are_cheap(db):
    columns = ", ".join(f"(n + {place}) % 3 AS c{place}" for place in range(51))
    db.run(f"CREATE TABLE wide AS SELECT n, {columns} FROM generate_series(1, 50) n")
    found = figures(db, "'wide', key_columns => '{n}'")
    assert ("inference", "c50") in found and ("joint", "c50") not in found
    assert db.said("more than 50 shared columns")


def test_the_columns_of_a_protected_source_may_change_under_it(db):
    db.run("CREATE TABLE t AS SELECT n AS id, n % 3 AS a, n % 2 AS b FROM generate_series(1, 300) n")
    db.share("t", options="key_columns => '{id}'")
    db.run("UPDATE t SET a = NULL, b = 7")
    assert figures(db, "'t'")["rows_to_accuse", None]["value"] == math.inf
    assert db.rows("SELECT entries, changed, distance FROM dpfp_utility('t', 'sp_1')") == [(0, None, None), (300, 1, 1)]
    db.run("SELECT dpfp_revoke('t', 'sp_1')")
    assert "revoked" in db.refusal("SELECT dpfp_utility('t', 'sp_1')").message_primary
    db.run("ALTER TABLE t DROP a")
    assert "was dropped" in db.refusal("SELECT dpfp_bounds('t')").message_primary


@pytest.mark.parametrize("column", ["price", "born", "ratio", "serial"])
def test_utility_agrees_with_plain_sql(tables, column):
    (row,) = tables.dicts("SELECT * FROM dpfp_utility('people', 'sp_2') WHERE column_name = %s", column)
    number = "{}.born - '2000-01-01'" if column == "born" else f"{{}}.{column}"
    expected = tables.rows(f"""
        SELECT count(*), avg((a <> b)::int), avg(abs(b - a)), avg(b - a), var_pop(a), var_pop(b) - var_pop(a)
        FROM people AS source JOIN dpfp_shares.people_sp_2 AS copy USING (code, day),
            LATERAL (VALUES (({number.format("source")})::numeric, ({number.format("copy")})::numeric)) AS pair (a, b)
        WHERE a <> 'NaN'
    """)[0]
    names = ("entries", "changed", "mean_error", "mean_change", "variance", "variance_change")
    assert [row[name] for name in names] == pytest.approx(list(map(float, expected)))


def test_utility_of_a_categorical_column(tables):
    (row,) = tables.dicts("SELECT * FROM dpfp_utility('people', 'sp_1') WHERE column_name = 'kind'")
    distance = tables.value("""
        SELECT sum(abs(surplus))::float8 / 2 / 4900 FROM (SELECT sum(sign) AS surplus FROM (
            SELECT kind, 1 AS sign FROM people UNION ALL SELECT kind, -1 FROM dpfp_shares.people_sp_1
        ) AS both_tables GROUP BY kind) AS differences
    """)
    assert (row["entries"], row["distance"], row["mean_error"]) == (4900, pytest.approx(distance), None)
    assert stats.binomtest(round(row["changed"] * 4900), 4900, 2 / (math.e + 2)).pvalue > ALPHA


@pytest.mark.parametrize("call", ["dpfp_bounds('people')", "dpfp_utility('people', 'sp_1')"])
def test_the_owner_may_ask_even_read_only_and_a_recipient_may_not(tables, call):
    tables.run("SELECT dpfp_share('people', 'sp_1', 'outsider'); GRANT SELECT ON people TO outsider")
    expected = tables.rows(f"SELECT * FROM {call}")
    with tables.connection.transaction():
        tables.run("SET TRANSACTION READ ONLY; SET LOCAL ROLE steward")
        assert tables.rows(f"SELECT * FROM {call}") == expected
    for named in (call, call.replace("people", "dpfp_shares.people_sp_1")):
        assert "must be owner" in tables.refusal(f"SET LOCAL ROLE outsider; SELECT {named}").message_primary


def test_composition_gives_the_figures_of_the_budget(tables):
    columns = "epsilon_copy, epsilon_pooled, epsilon_nominal"
    assert tables.rows(f"SELECT {columns} FROM dpfp_composition(1, 2)") == tables.rows(
        f"SELECT {columns} FROM dpfp.budget"
    )
    printed = math.sqrt(200 * math.log(1000)) * 0.7 + 100 * (0.5 * math.expm1(0.5) + 0.2 * math.expm1(0.2))
    query = "SELECT epsilon_nominal, delta_nominal FROM dpfp_composition(0.5, 100, 1e-3, 0.15, 0.05)"
    assert tables.rows(query) == [(pytest.approx(printed), 2e-3)]


def test_the_solver_spends_the_whole_budget(tables):
    rows = tables.rows("""
        SELECT CASE scheme WHEN 'paper' THEN epsilon_nominal ELSE epsilon_pooled END
        FROM dpfp_solve_budget(60, 0.5, 100, 1e-3), dpfp_composition(0.5, 100, 1e-3, epsilon2, epsilon3)
    """)
    assert rows == [(pytest.approx(60),)] * 2


def test_the_worked_budget_of_the_paper_has_no_solution(tables):
    (row,) = tables.dicts("SELECT * FROM dpfp_solve_budget(40, 0.5, 100, 1e-3) WHERE scheme = 'paper'")
    assert row["epsilon2"] is row["epsilon3"] is None
    assert row["note"].startswith("no solution") and "51.02" in row["note"]
    query = "SELECT epsilon_nominal FROM dpfp_composition(%s, 100, 1e-3, 1e-9, 1e-9)"
    assert tables.value(query, row["largest_epsilon"]) == pytest.approx(40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("dpfp_bounds(NULL)", "NULL"),
        ("dpfp_bounds('nursery', 0)", "epsilon must"),
        ("dpfp_bounds('nursery', scheme => 'x')", "unknown scheme"),
        ("dpfp_bounds('nursery', max_recipients => 0)", "max_recipients must"),
        ("dpfp_bounds('nursery', false_accusation => 1)", "false_accusation must"),
        ("dpfp_bounds('nursery', prior_odds => 'NaN')", "prior_odds must"),
        ("dpfp_bounds('nursery', target_inference => 1)", "target_inference must"),
        ("dpfp_bounds('nursery', redrawn => 80)", "redrawn must"),
        ("dpfp_bounds('nursery', subset => 0)", "subset must"),
        ("dpfp_bounds('nursery', tau => NULL)", "tau must"),
        ("dpfp_utility('nursery', 'sp_1')", "not protected"),
        ("dpfp_utility('people', 'sp_9')", "not shared with"),
        ("dpfp_utility('people', NULL)", "name is empty"),
        ("dpfp_composition(NULL, 1)", "epsilon must"),
        ("dpfp_composition(1, 0)", "recipients must"),
        ("dpfp_composition(1, 1, releases => NULL)", "releases must"),
        ("dpfp_solve_budget('Infinity', 1, 1)", "max_epsilon must"),
        ("dpfp_solve_budget(5, 1, 1, 0)", "delta must"),
    ],
)
def test_mistakes_are_named(tables, call, message):
    assert message in tables.refusal(f"SELECT * FROM {call}").message_primary
