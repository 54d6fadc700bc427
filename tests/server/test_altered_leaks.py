"""Leaks that were recoded, stripped of their key or summed up, from plain and from realistic copies."""

import pytest

from tests.support import Database

MARKED = "wage, bonus, hired, team, remote, senior"
SHUFFLED = "ORDER BY md5(id::text)"
FEW = f"FROM (TABLE copy {SHUFFLED} LIMIT 300) few"
RECODED = """
    (wage - avg(wage) OVER ()) / stddev(wage) OVER () AS v1, ln(bonus + 1) AS v2, -extract(epoch FROM hired) AS v3,
    (team = 'team 2')::int AS v4, (team = 'team 0')::int AS v5, (team = 'team 3')::int AS v6, NOT remote AS v7
"""
NONSENSE = "SELECT {} FROM generate_series(1, 10000) n"


def draw(limit, column):
    return f"abs(hashint8extended(n, {column}) % {limit})::int"


@pytest.fixture(scope="module", params=["false", "true"], ids=["plain", "realistic"])
def shared(request, cluster):
    with cluster.database(f"altered_{request.param}") as connection:
        db = Database(connection)
        db.run(f"""
            CREATE TABLE staff AS SELECT n AS id, 1 + mod(n, 3) AS site, 'B' || n * 7 AS badge, n / 4 AS desk,
                (20000 * exp({draw(1500, 1)} / 1000.0))::int + {draw(30, 9)} AS wage, {draw(9000, 2)} AS bonus,
                date '2010-01-01' + {draw(5000, 3)} AS hired, 'team ' || {draw(4, 4)} AS team,
                {draw(10, 5)} < 3 AS remote, {draw(10, 6)} < 3 AS senior
            FROM generate_series(1, 4000) n;
            ALTER TABLE staff ADD PRIMARY KEY (site, id);
            CREATE TABLE poll AS SELECT n AS id, 'r' || {draw(3, 7)} AS region, 18 + {draw(70, 8)} AS age,
                date '2023-01-01' + {draw(720, 10)} AS asked, 'a' || {draw(5, 1)} AS a, 'b' || {draw(4, 2)} AS b,
                'c' || {draw(4, 3)} AS c, 'd' || {draw(3, 4)} AS d
            FROM generate_series(1, 20000) n;
            ALTER TABLE poll ADD PRIMARY KEY (id)
        """)
        realistic = f"realistic => {request.param}"
        staff = db.share("staff", 10, f"""{realistic}, columns => '{{"badge": "keep", "desk": "keep"}}'""")[6]
        db.run(
            f"""SELECT dpfp_protect('poll', {realistic}, secret => sha256('poll'), columns => '{{"region": "keep"}}')"""
        )
        poll = db.column("SELECT dpfp_share('poll', 'sp_' || n)::text FROM generate_series(1, 10) n")[6]
        db.run(f"CREATE TABLE copy AS TABLE {staff}; CREATE TABLE answers AS TABLE {poll}")
        yield db


def strength(db, query):
    """The leaker's -log10_p, after checking that no one else is named."""
    db.notices.clear()
    assert db.accused(query) == ["sp_7"], db.notices
    return -db.value("SELECT log10_p FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")


def evidence(db):
    return db.value("SELECT evidence FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")


@pytest.mark.parametrize(
    "columns",
    [
        "NOT senior AS senior, NOT remote AS remote",
        "ascii(md5(team)) * 100 + ascii(substr(md5(team), 2)) AS team",
        "(team = 'team 0')::int AS t0, (team = 'team 1')::int AS t1, (team = 'team 2')::int AS t2",
        "(wage - avg(wage) OVER ()) / stddev(wage) OVER () AS wage",
        "ln(wage) AS x",
        "-bonus * 0.92 AS x",
        "wage / 5000 * 5000 AS wage, width_bucket(bonus, 0, 9000, 10) AS x",
        "'(' || bonus / 1000 * 1000 - 1 || ', ' || bonus / 1000 * 1000 + 999 || ']' AS bonus",
        "md5((bonus / 900)::text) AS band, md5((wage / 7000)::text) AS grade",
        "to_char(hired, 'YYYY-MM') AS hired",
        "extract(epoch FROM hired)::int8 * 1000 AS hired",
        "date '2025-01-01' - hired AS tenure",
        RECODED,
    ],
)
def test_recoded_columns_from_300_rows(shared, columns):
    assert strength(shared, f"SELECT site, id, {columns} {FEW}") > 6


@pytest.mark.parametrize("order", ["", SHUFFLED])
def test_a_whole_recoded_copy_without_its_key(shared, order):
    assert strength(shared, f"SELECT {RECODED} FROM copy {order}") > 100
    assert evidence(shared)["matched_by"] == ("content" if order else "order")


def test_every_number_moved_and_no_key(shared):
    moved = (
        f"{name} + (max({name}) OVER () - min({name}) OVER ()) * (mod(id * {prime}, 201) - 100) / 10000 AS {name}"
        for name, prime in (("wage", 7919), ("bonus", 104729), ("hired", 1299))
    )
    assert strength(shared, f"SELECT {', '.join(moved)}, team, remote, senior {FEW}") > 60


@pytest.mark.parametrize("identifier", ["id", "id AS x", "badge", "lower(badge) AS x", "desk", "desk, site"])
def test_other_identifiers_do_as_well_as_the_key(shared, identifier):
    with_key = strength(shared, f"SELECT site, id, {MARKED} {FEW}")
    assert strength(shared, f"SELECT {identifier}, {MARKED} {FEW}") == pytest.approx(with_key, abs=1)


def test_a_part_of_the_key_is_enough_where_the_contents_are_not(shared):
    with_key = strength(shared, f"SELECT site, id, team, remote {FEW}")
    assert strength(shared, f"SELECT id, team, remote {FEW}") == pytest.approx(with_key, abs=1)
    assert [each["leak"] for each in evidence(shared)["key_columns"]] == ["id"]


@pytest.mark.parametrize(
    ("misread", "name"),
    [
        ("md5(id::text) AS wage", "wage"),
        ("mod(id * 7919, 9000) AS bonus", "bonus"),
        ("(SELECT bonus FROM staff WHERE (site, id) = (few.site, few.id)) AS bonus", "bonus"),
    ],
)
def test_a_column_that_says_nothing_of_the_copy_does_not_weaken_the_rest(shared, misread, name):
    without = strength(shared, f"SELECT site, id, hired, team, remote {FEW}")
    assert strength(shared, f"SELECT site, id, hired, team, remote, {misread} {FEW}") == pytest.approx(without, abs=1)
    assert evidence(shared)["unread"] == [name]
    assert shared.said(f'Columns that could not be read: "{name}".')


@pytest.mark.parametrize("columns", ["site, id, team, remote, wage", "wage, bonus, hired, team"])
@pytest.mark.parametrize("first", [True, False])
def test_junk_rows_change_nothing(shared, columns, first):
    names = columns.split(", ")
    real = f"SELECT {', '.join(f'{name}::text AS v{place}' for place, name in enumerate(names))} {FEW}"
    junk = NONSENSE.format(", ".join(f"md5(n || '{name}') AS v{place}" for place, name in enumerate(names)))
    mixed = " UNION ALL ".join([junk, real] if first else [real, junk])
    assert strength(shared, mixed) == pytest.approx(strength(shared, real), abs=1)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT a, b, c, d FROM answers {SHUFFLED}",
        "SELECT a, b, c, d, count(*) FROM answers GROUP BY 1, 2, 3, 4",
        "SELECT a AS w, b AS x, c AS y, d AS z, round(count(*) / 5.0) * 5 AS v FROM answers GROUP BY 1, 2, 3, 4",
        "SELECT a, b, c, d, round(count(*) / 200.0, 2) AS percent FROM answers GROUP BY 1, 2, 3, 4",
        "SELECT a, b, c, d, count(*) FROM answers GROUP BY ROLLUP (1, 2, 3, 4)",
        "SELECT region, a, b, c, d, count(*) FROM answers WHERE a <> 'a0' AND region <> 'r1' GROUP BY 1, 2, 3, 4, 5",
        "SELECT age / 10 * 10 AS age, a, b, d, count(*) FROM answers GROUP BY 1, 2, 3, 4",
        "SELECT '(' || (age - 1) / 10 * 10 || ', ' || (age + 9) / 10 * 10 || ']' AS age, a, b, d, count(*) "
        "FROM answers GROUP BY 1, 2, 3, 4",
        "SELECT to_char(asked, 'YYYY-MM') AS month, a, b, count(*) FROM answers GROUP BY 1, 2, 3",
        "SELECT a, b, c, count(*) FILTER (WHERE d = 'd0') AS d0, count(*) FILTER (WHERE d = 'd1') AS d1, "
        "count(*) FILTER (WHERE d = 'd2') AS d2, count(*) AS total FROM answers GROUP BY 1, 2, 3",
    ],
)
def test_counts(shared, query):
    assert strength(shared, query) > 6
    assert evidence(shared)["matched_by"] == "counts"


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("SELECT a, d, count(*) FROM answers GROUP BY 1, 2", "its 15 counts are too few"),
        (f"SELECT a, d FROM answers {SHUFFLED}", "its 15 counts are too few"),
        ("SELECT a, b, c, d, count(*) FROM poll GROUP BY 1, 2, 3, 4", "not from a copy"),
        (f"SELECT a, b, c, d FROM answers {SHUFFLED} LIMIT 100", "the counts of its 100 rows say too little"),
        ("SELECT site, id, md5(id::text) AS wage, md5(badge) AS team FROM copy", 'values of staff: "wage", "team"'),
        ("SELECT md5(n::text) AS colour, n * 1e7 AS mass FROM generate_series(1, 500) n", "wrong table"),
    ],
)
def test_reasons(shared, query, reason):
    assert shared.accused(query) == []
    assert reason in shared.value("SELECT reason FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")


def test_a_whole_copy_never_has_too_few_rows(db):
    db.run("CREATE TABLE t AS SELECT n AS id, mod(n, 2) = 0 AS a FROM generate_series(1, 30) n")
    (view,) = db.share("t", options="key_columns => '{id}'")
    assert db.accused(f"TABLE {view}") == []
    assert db.said("even a whole copy of these columns of t holds too little")
