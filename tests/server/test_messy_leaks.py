"""Leaks that went through a spreadsheet."""

import pytest

from tests.support import SECRET

COLUMNS = ("id", "city", "amount", "born", "smoker", "visits")


@pytest.fixture(scope="module")
def shared(module_db):
    module_db.run(
        """
        CREATE TABLE t AS SELECT n AS id, (ARRAY['Old Town', 'Köln', '=sum', '007'])[mod(n, 4) + 1] AS city,
            (mod(n * 7919, 500000) / 100.0)::numeric(7, 2) AS amount, date '1940-01-01' + mod(n * 7717, 25000) AS born,
            mod(n, 7) < 3 AS smoker, mod(n / 3, 5) AS visits
        FROM generate_series(1, 1000) n;
        ALTER TABLE t ADD PRIMARY KEY (id)
        """
    )
    module_db.run(f"CREATE TABLE copy AS SELECT * FROM {module_db.share('t', 20)[6]}")
    module_db.clean = verdict(module_db, "TABLE copy")
    return module_db


def verdict(db, query, options=""):
    db.notices.clear()
    db.run(f"DROP TABLE IF EXISTS leak; CREATE TABLE leak AS {query}")
    return db.rows(f"SELECT recipient, bits_matched, bits_recovered FROM dpfp_accuse('leak' {options})")


def respelled(**changes):
    return f"SELECT {', '.join(f'{changes.get(name, name)} AS {name}' for name in COLUMNS)} FROM copy"


@pytest.mark.parametrize(
    "query",
    [
        respelled(**{name: f"{name}::text" for name in COLUMNS}),
        respelled(id="id || '.0'"),
        respelled(id="lpad(id::text, 6, '0')"),
        respelled(id="id::float8", visits="visits::numeric(3, 1)", amount="amount::float8", born="born::timestamp"),
        respelled(city="'  ' || upper(city) || chr(160)", smoker="CASE WHEN smoker THEN 'Yes' ELSE 'n' END"),
        respelled(city="CASE city WHEN '007' THEN '7' WHEN '=sum' THEN '''=sum' ELSE city END", smoker="smoker::int"),
        respelled(amount="replace(amount::text, '.', ',')"),
        respelled(amount="translate(to_char(amount, 'FM9,990.00'), ',.', '.,') || ' €'"),
        respelled(amount="to_char(amount, 'FM$9,990.00')"),
        respelled(amount="'EUR ' || amount", visits="visits || '%'"),
        respelled(born="to_char(born, 'DD.MM.YYYY')"),
        respelled(born="to_char(born, 'FMMM/FMDD/YY')"),
        respelled(born="to_char(born, 'Mon DD, YYYY')"),
        respelled(born="born - date '1899-12-30'"),
        'SELECT visits "Visits", born "BORN", 1 AS extra, smoker " smoker ", amount, city, id "ID" FROM copy',
        "SELECT visits a, born::text b, 1 AS c, smoker d, amount e, city f, id g, md5(id::text) h FROM copy",
        "SELECT 1 id, id city, city amount, amount born, born smoker, smoker visits, visits x FROM copy",
        "TABLE copy UNION ALL TABLE copy",
        f"""{respelled(**{name: f"{name}::text" for name in COLUMNS})} UNION ALL VALUES
            ('total', 'x', '1e999', '99/99/99', '?', '²'), (NULL, NULL, NULL, NULL, NULL, NULL),
            ('5', repeat('x', 9000), '#REF!', 'soon', '', '77'), ('99999', 'Köln', '1', '2000-01-01', 't', '1'),
            (repeat('9', 30), chr(31), chr(30), '', '', '')""",
    ],
)
def test_the_same_bits_are_found_as_in_the_clean_copy(shared, query):
    assert verdict(shared, query) == shared.clean
    assert shared.clean[0][0] == "sp_7"


def test_the_notice_says_what_was_matched_and_skipped(shared):
    verdict(
        shared, "SELECT id, city AS place, CASE WHEN id < 4 THEN '?' ELSE amount::text END AS amount, 0 AS x FROM copy"
    )
    assert shared.notices == [
        'NOTICE: matched 1,000 of 1,000 rows to release 1 of t by key "id" '
        'Columns used: "place" as "city", "amount". Columns skipped: "x". 3 cells could not be read.'
    ]


def test_unreadable_cells_are_not_taken_for_too_few_rows(shared):
    assert verdict(shared, "SELECT id, md5(id::text || visits) AS visits FROM copy") == []
    assert shared.said('nobody is accused: most of its cells cannot be read as values of t: "visits"')


def test_a_role_without_sources_is_told_so(shared):
    with shared.connection.transaction(force_rollback=True):
        shared.run("CREATE ROLE bystander; GRANT SELECT ON copy TO bystander; SET LOCAL ROLE bystander")
        assert shared.rows("SELECT * FROM dpfp_accuse('copy')") == []
    assert shared.said("nobody is accused: you own no protected table")


def test_the_columns_option_overrides_names(shared):
    columns = '{"amount": "visits", "visits": "amount", "born": null}'
    swapped = respelled(amount="visits", visits="amount", born="born + 5000")
    assert verdict(shared, swapped, f", columns => '{columns}'") == verdict(
        shared, "SELECT id, city, amount, smoker, visits FROM copy"
    )


def test_the_columns_option_may_be_given_either_way_round(shared):
    for columns in ('{"k": "id", "v": "visits"}', '{"id": "k", "visits": "v"}'):
        assert verdict(shared, "SELECT id AS k, visits AS v FROM copy", f", columns => '{columns}'")[0][0] == "sp_7"
        assert (
            shared.value("SELECT evidence #>> '{columns,0,by}' FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")
            == "option"
        )


@pytest.mark.parametrize(
    "query",
    [
        respelled(amount="round(amount, -2)", born="date_trunc('year', born)"),
        "SELECT city, amount, born, smoker, visits FROM copy ORDER BY md5(id::text) LIMIT 100",
        "SELECT city, round(amount, -1) AS amount, born, smoker, visits FROM copy",
    ],
)
def test_rounded_and_keyless(shared, query):
    assert [row[0] for row in verdict(shared, query)] == ["sp_7"]


def test_a_foreign_table_over_a_file(shared, cluster):
    path = f"{cluster.socket_directory}/leak.csv"
    shared.run(
        f"COPY copy TO '{path}' (FORMAT csv);"
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw"
    )
    columns = ", ".join(f"{name} text" for name in COLUMNS)
    shared.run(f"CREATE FOREIGN TABLE file ({columns}) SERVER files OPTIONS (filename '{path}', format 'csv')")
    assert shared.rows("SELECT recipient, bits_matched, bits_recovered FROM dpfp_accuse('file')") == shared.clean


@pytest.mark.parametrize(
    ("key", "spelling"),
    [
        ("'Ab-' || n", "' ' || upper(id)"),
        ("lpad(n::text, 5, '0')", "id::int"),
        ("'-' || n || 'x'", "'''' || id"),
        ("md5(n::text)::uuid", "'{' || upper(id::text) || '}'"),
        ("date '2001-01-01' + n", "to_char(id, 'MM/DD/YYYY')"),
        ("(n / 4.0)::numeric(6, 2)", "id::float8"),
    ],
)
def test_respelled_keys(db, key, spelling):
    db.run(
        f"CREATE TABLE t AS SELECT {key} AS id, mod(n, 3) AS a FROM generate_series(1, 600) n;"
        "ALTER TABLE t ADD PRIMARY KEY (id)"
    )
    (view,) = db.share("t")
    assert db.accused(f"SELECT {spelling} AS id, a FROM {view}") == ["sp_1"]
    assert db.said("matched 600 of 600 rows")


def test_a_composite_key_with_every_column_renamed(db):
    db.run(
        """
        CREATE TABLE t AS SELECT 'H' || mod(n, 7) AS site, date '2024-01-01' + n / 35 AS day, mod(n / 7, 5) AS seq,
            mod(n, 2) AS sex, mod(n, 11) AS ward
        FROM generate_series(1, 3000) n;
        ALTER TABLE t ADD PRIMARY KEY (site, day, seq)
        """
    )
    (view,) = db.share("t")
    assert db.accused(f"SELECT ward a, seq b, to_char(day, 'DD.MM.YYYY') c, sex d, site e FROM {view}") == ["sp_1"]
    assert db.said('matched 3,000 of 3,000 rows to release 1 of t by key "e", "c", "b"')


def test_a_large_leak_is_joined_in_parts_with_the_same_result_as_by_lookup(db):
    db.run("CREATE VIEW t AS SELECT n AS id, mod(n, 3) AS a, n AS b FROM generate_series(1, 500000) n")
    db.run("SELECT dpfp_protect('t', key_columns => '{id}', secret => %s), dpfp_share('t', 'x')", SECRET)
    real, invented = (
        "SELECT * FROM dpfp_shares.t_x WHERE id % 500 = 0",
        "SELECT -n, 0, 0 FROM generate_series(1, 140000) n",
    )
    looked_up = verdict(db, real)
    assert verdict(db, f"{real} UNION ALL {invented}") == looked_up
    assert db.said("matched 1,000 of 141,000 rows")
