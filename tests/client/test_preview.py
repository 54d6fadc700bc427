import math
import re
from pathlib import Path

import pytest

from sandbox import datasets
from tests.client.pages import Page


@pytest.fixture(scope="module", autouse=True)
def tables(module_db):
    datasets.create_nursery(module_db.connection)
    module_db.run("""
        CREATE TABLE stays AS SELECT n AS id, 'name ' || n AS name, n % 4 AS ward,
            CASE WHEN n % 10 > 0 THEN 'common' WHEN n % 20 > 0 THEN 'rare' END AS kind,
            (n * 37 % 1000 / 10.0)::numeric(5, 1) AS cost, date '2020-01-01' + n * 7 % 1400 AS admitted
        FROM generate_series(1, 20000) AS n;
        ALTER TABLE stays ADD PRIMARY KEY (id)
    """)


@pytest.fixture
def preview(dpfp):
    def run(*arguments, **role):
        result = dpfp("preview", *arguments, "--force", "--json", **role)
        assert result.status == 0, result.err
        return result.json, Page("preview.html")

    return run


def columns(found):
    return {column["column_name"]: column for table in found["tables"] for column in table["columns"]}


def stored(db):
    """Every row, relation and sequence value that dpfp keeps."""
    names = db.column("SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'S') AND oid >= 16384")
    rows = {name: db.rows(f"SELECT xmin::text, xmax::text FROM {name}") for name in names}
    return rows, db.rows("TABLE pg_sequences"), db.value("SELECT count(*) FROM pg_class")


def test_true_bars_are_the_tables_own_counts(preview, module_db):
    found = columns(preview("stays")[0])
    kind, cost, admitted = (found[name]["distribution"] for name in ("kind", "cost", "admitted"))
    assert (kind["values"], kind["true"], kind["missing"]) == (["common", "rare"], [18000, 1000, 0], 1000)
    for name, type, each in (("cost", "numeric", cost), ("admitted", "date", admitted)):
        counts = dict(
            module_db.rows(f"SELECT width_bucket({name}, %s::{type}[]), count(*) FROM stays GROUP BY 1", each["edges"])
        )
        assert each["true"] == [counts.get(place, 0) for place in range(len(each["edges"]) + 1)]
    assert (cost["edges"][:3], admitted["edges"][:2]) == (["0", "5", "10"], ["2020-01-01", "2020-04-01"])
    assert cost["true_mean"] == pytest.approx(49.95)


@pytest.mark.parametrize("realistic", [False, True])
def test_the_preview_foretells_a_real_share(preview, module_db, realistic):
    found, _ = preview("stays", "--epsilon", "1.5", "--columns", '{"ward": "keep"}', *["--realistic"] * realistic)
    with module_db.connection.transaction(force_rollback=True):
        module_db.run(found["call"].replace(");", ", secret => sha256('seed'));"))
        view = module_db.column("SELECT dpfp_share('stays', n::text)::text FROM generate_series(1, 100) AS n")[0]
        (budget,) = module_db.dicts("SELECT * FROM dpfp.budget WHERE source = 'stays'")
        plan = module_db.rows("SELECT column_name, mechanism, note FROM dpfp.columns WHERE source = 'stays'")
        rare = module_db.value(f"SELECT count(*) FROM {view} WHERE kind = 'rare'")
        bounds = dict(module_db.rows("SELECT quantity, value FROM dpfp_bounds('stays', redrawn => 0.5)"))
    assert [(name, each["mechanism"], each["note"]) for name, each in columns(found).items()] == plan
    for name in ("epsilon_copy", "epsilon_pooled", "epsilon_row", "max_recipients"):
        assert found["privacy"][name] == pytest.approx(budget[name])
    for name in ("rows_to_accuse", "rows_to_accuse_redrawn"):
        assert found["tables"][0][name] == pytest.approx(bounds[name], rel=0.05, abs=1)
    # Two counts of 19,000 draws differ with a standard deviation of at most √(2 · 19,000 / 4).
    assert abs(columns(found)["kind"]["distribution"]["shown"][1] - rare) < 4 * math.sqrt(19000 / 2)
    assert (rare < 1400) == realistic


def test_the_page_says_what_happens_to_each_column_and_whom_it_is_for(preview):
    _, page = preview("stays", "--columns", '{"ward": "keep"}')
    for fact in [
        "For the owner only. This page holds true figures",
        "Nothing was shared, changed or spent",
        "Key id Shown as it is",
        "Kept ward Shown without noise",
        "Left out name",
        "at most 89% sure",
        "19 times in 20",
        "What to do:",
        """SELECT dpfp_protect('stays', columns => '{"ward": "keep"}');""",
    ]:
        assert fact in page.text
    assert "name 1" not in page.text
    assert Path("preview.html").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("options", [[], ["--epsilon", "1", "--realistic"]])
def test_a_shared_source_is_left_untouched_and_nothing_is_waited_for(preview, module_db, monkeypatch, options):
    module_db.run("SELECT dpfp_protect('nursery', epsilon => 3); SELECT dpfp_share('nursery', 'first')")
    before = stored(module_db)
    found, page = preview("nursery", *options)
    assert stored(module_db) == before
    assert found["privacy"]["epsilon_copy"] == pytest.approx(1.002 if options else 3.002)
    assert ("These are not its present settings" if options else "These are its own settings") in page.text
    assert "So far 1 recipient" in page.text
    monkeypatch.setenv("PGOPTIONS", "-c lock_timeout=5s -c default_transaction_read_only=on")
    with module_db.connection.transaction(force_rollback=True):
        module_db.run("SELECT dpfp_share('nursery', 'busy'); DELETE FROM nursery WHERE id = 1")
        assert preview("nursery", *options)[0]["tables"] == found["tables"]


def test_its_own_settings_show_the_release_and_not_a_new_plan(preview, module_db):
    module_db.run("CREATE TABLE grown AS TABLE stays; ALTER TABLE grown ADD PRIMARY KEY (id)")
    module_db.share("grown")
    module_db.run("ALTER TABLE grown ADD later int DEFAULT 1; UPDATE grown SET kind = 'new' WHERE id <= 100")
    found = columns(preview("grown")[0])
    assert "later" not in found
    assert (found["kind"]["distribution"]["true"][-1], found["kind"]["distribution"]["shown"][-1]) == (100, 0)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    "options", [["--columns", '{"ward": "omit"}'], ["--columns", '{"later": "keep"}'], ["--realistic"]]
)
def test_other_settings_show_what_their_call_then_does(preview, module_db, shared, options):
    table = f"edited_{module_db.value('SELECT count(*) FROM dpfp.sources')}"
    module_db.run(f"CREATE TABLE {table} AS SELECT *, cost::money AS paid FROM stays LIMIT 3000")
    module_db.share(table, int(shared), "key_columns => '{id}', max_epsilon => 20")
    module_db.run(f"ALTER TABLE {table} ADD later int DEFAULT 1; ALTER TABLE {table} RENAME kind TO sort")
    found, _ = preview(table, *options)
    module_db.run(found["call"])
    query = "SELECT column_name, mechanism FROM dpfp.columns WHERE source = %s AND mechanism <> 'omit'"
    foretold = {name: each["mechanism"] for name, each in columns(found).items() if each["action"] != "omit"}
    assert sorted(foretold.values()) == sorted(dict(module_db.rows(query, table)).values())
    assert found["reissue"] == (module_db.value("SELECT releases FROM dpfp.budget WHERE source = %s", table) == 2)


def test_users_text_stays_text_and_nothing_is_loaded(preview, module_db):
    table, column, value = "<script>t", '"><marquee x="', "<img src=x> {{ 7*7 }}"
    quoted = column.replace('"', '""')
    module_db.run(f"""
        CREATE TABLE "{table}" AS SELECT n AS "<video>", (ARRAY['{value}', '" onclick="x'])[n % 2 + 1] AS "{quoted}"
        FROM generate_series(1, 900) AS n
    """)
    _, page = preview(f'"{table}"', "--key-columns", "<video>")
    assert not {tag for tag, _ in page.elements} & {"script", "marquee", "img", "video", "link"}
    assert {name for _, attributes in page.elements for name in attributes}.isdisjoint({"src", "onclick", "x"})
    assert not re.search(r"url\(|@import|https?:", page.html)
    for text in (table, column, value, "<video>"):
        assert text in page.text


@pytest.mark.parametrize("options", [[], ["--realistic"], ["--changed", "0.05"]])
def test_every_kind_of_column_gets_a_chart_that_counts_all_its_entries(preview, module_db, options):
    module_db.run("""
        CREATE TABLE IF NOT EXISTS kinds AS SELECT n AS id, n % 2 = 0 AS flag, 7 AS constant, NULL::int AS empty,
            (n % 50 * 1e-9)::real AS tiny, n % 97 * 1e300::float8 AS huge, 9007199254740993 + n % 40 AS big,
            CASE WHEN n % 500 = 0 THEN 'NaN' ELSE -n % 33 * 0.25 END::numeric AS odd, (n % 400 = 0)::int * n AS spike,
            CASE WHEN n = 1 THEN '9999-12-31' ELSE date '2024-01-01' + n % 20 END AS day,
            time '08:00' + n % 600 * interval '1 min' AS clock, (n % 70)::money AS cash,
            n % 90 * interval '1 h' AS lasts,
            timestamptz '2024-01-01 00:00+01' + n * 7919 % 5000 * interval '1 s' AS moment, 'v' || n % 30 AS label
        FROM generate_series(1, 5000) AS n
    """)
    found, _ = preview("kinds", "--key-columns", "id", *options)
    charts = [each["distribution"] for each in columns(found).values() if each["action"] == "mark"]
    assert len(charts) >= 10
    for each in charts:
        assert sum(each["true"]) == sum(each["shown"]) == 5000 - each["missing"]
        assert len(each["true"]) <= 27


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["stays", "--epsilon", "-1"], "epsilon must be a number"),
        (["stays", "--epsilon", "nan"], "epsilon must be a number"),
        (["stays", "--columns", '{"absent": "keep"}'], 'column "absent" of stays does not exist'),
        (["stays", "--subject", "stays"], "--subject is not for a single table"),
        (["absent"], "does not exist"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_page(dpfp, arguments, cause):
    result = dpfp("preview", *arguments)
    assert (result.status, cause in result.err, list(Path().iterdir())) == (1, True, [])


def test_only_the_owner_may_see_true_figures(dpfp, module_db):
    module_db.run("CREATE ROLE client_onlooker LOGIN; GRANT SELECT ON stays TO client_onlooker")
    assert "must be owner" in dpfp("preview", "stays", user="client_onlooker").err
