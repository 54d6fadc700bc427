"""Bad input gets an error with a HINT, and leaves nothing behind."""

import pytest

STATE = """
    SELECT (SELECT count(*) FROM pg_class), (SELECT array_agg(s::text) FROM dpfp_private.sources s),
        (SELECT count(*) FROM dpfp_private.shares), (SELECT count(*) FROM dpfp_private.inquiries)
"""


@pytest.fixture(scope="module")
def tables(module_db):
    module_db.run(
        """
        CREATE TABLE t (id int PRIMARY KEY, colour text, age int, born date, twin int, gap int, code varchar(2));
        INSERT INTO t SELECT n, 'c' || n % 3, n % 90, date '2000-01-01' + n, n / 2, nullif(n, 5), (n % 2)::text
        FROM generate_series(1, 300) n;
        CREATE TABLE keyless AS TABLE t;
        CREATE TABLE empty (LIKE t INCLUDING ALL);
        CREATE TABLE shared (LIKE t INCLUDING ALL);
        INSERT INTO shared TABLE t;
        CREATE TABLE notes AS SELECT id, md5(id::text) AS note FROM t;
        ALTER TABLE notes ADD PRIMARY KEY (id);
        CREATE TEMP TABLE fleeting (id int PRIMARY KEY, flag boolean);
        CREATE SEQUENCE counter;
        CREATE DOMAIN not_fifty AS int CHECK (VALUE NOT BETWEEN 40 AND 60);
        CREATE TABLE holed (id int PRIMARY KEY, value not_fifty);
        INSERT INTO holed SELECT id, age FROM t WHERE age NOT BETWEEN 40 AND 60;
        SELECT dpfp_share('shared', 'first');
        """
    )
    module_db.run(f"CREATE TABLE wide (id int PRIMARY KEY, {', '.join(f'c{n} int' for n in range(401))})")
    return module_db


def columns(options):
    return f"dpfp_protect('t', columns => '{options}')"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("dpfp_share('keyless', 'a')", "has no primary key"),
        ("dpfp_share('empty', 'a')", "has no rows"),
        ("dpfp_share('notes', 'a')", "no column to mark"),
        ("dpfp_share('fleeting', 'a')", "is temporary"),
        ("dpfp_share('counter', 'a')", "no rows to read"),
        ("dpfp_share('dpfp.budget', 'a')", "belongs to dpfp"),
        ("dpfp_share('wide', 'a')", "401 columns to share, and the limit is 400"),
        ("dpfp_share('holed', 'a')", "violates check constraint"),
        ("dpfp_share(NULL, 'a')", "NULL"),
        ("dpfp_share('t', '')", "name is empty"),
        ("dpfp_share('t', '  ')", "name is empty"),
        ("dpfp_share('t', NULL)", "name is empty"),
        ("dpfp_share('t', E'a\\nb')", "control characters"),
        ("dpfp_share('t', repeat('x', 201))", "200 characters"),
        ("dpfp_share('t', 'a', '-')", "names no role"),
        ("dpfp_protect('t', epsilon => 0)", "epsilon must be"),
        ("dpfp_protect('t', epsilon => -1)", "epsilon must be"),
        ("dpfp_protect('t', epsilon => 'NaN')", "epsilon must be"),
        ("dpfp_protect('t', epsilon => 'Infinity')", "epsilon must be"),
        ("dpfp_protect('t', epsilon => NULL)", "epsilon must be"),
        ("dpfp_protect('t', epsilon2 => 0)", "epsilon2 must be"),
        ("dpfp_protect('t', delta => 1)", "delta must be"),
        ("dpfp_protect('t', scheme => 'other')", "unknown scheme"),
        ("dpfp_protect('t', sensitivity => 'NaN')", "sensitivity must be"),
        ("dpfp_protect('t', threshold => -1)", "threshold must be"),
        ("dpfp_protect('t', max_recipients => 0)", "max_recipients must be"),
        ("dpfp_protect('t', max_epsilon => 'NaN')", "max_epsilon must be"),
        ("dpfp_protect('t', max_epsilon => 3)", "privacy budget"),
        ("dpfp_protect('t', secret => 'short')", "32 bytes"),
        ("dpfp_protect('t', key_columns => '{twin}')", "is not unique"),
        ("dpfp_plan('t', key_columns => '{twin}')", "is not unique"),
        ("dpfp_protect('t', key_columns => '{gap}')", '"gap" of t has NULLs'),
        ("dpfp_protect('t', key_columns => '{nope}')", '"nope" of t does not exist'),
        ("dpfp_protect('t', key_columns => '{id,id}')", "different columns"),
        ("dpfp_protect('t', key_columns => '{NULL}')", "different columns"),
        ("dpfp_protect('t', key_columns => '{{id}}')", "wrong shape"),
        (columns("[]"), "JSON object"),
        (columns('{"nope": "keep"}'), '"nope" of t does not exist'),
        (columns('{"age": "blur"}'), 'unknown mechanism "blur"'),
        (columns('{"age": {"mechanism": ["keep"]}}'), "unknown mechanism"),
        (columns('{"age": 3}'), "expected a mechanism"),
        (columns('{"age": {"minimum": 0}}'), 'unknown option "minimum"'),
        (columns('{"age": {"epsilon": 0}}'), 'epsilon of column "age"'),
        (columns('{"age": {"mechanism": "keep", "min": 0}}'), "takes no other option"),
        (columns('{"id": "omit"}'), "part of the key"),
        (columns('{"colour": "ordinal"}'), "has no grid"),
        (columns('{"colour": {"values": ["c0", "c0"]}}'), "twice"),
        (columns('{"colour": {"values": []}}'), "fewer than two"),
        (columns('{"colour": {"values": ["c0", null]}}'), "numbers or strings"),
        (columns('{"colour": {"values": ["c0", "c1"]}}'), '"colour" has 100 rows outside'),
        (columns('{"code": {"values": ["0", "1", "long"]}}'), "does not fit type"),
        (columns('{"age": {"min": 0, "max": 79}}'), '"age" has 30 rows outside'),
        (columns('{"age": {"min": 9, "max": 1}}'), "min must be below max"),
        (columns('{"age": {"step": 0.5}}'), "does not fit type integer"),
        (columns('{"age": {"step": -1}}'), "must be positive"),
        (columns('{"age": {"min": 0, "max": 1e12}}'), "does not fit type integer"),
        (columns('{"age": {"min": 0, "max": 1e9, "step": 1}}'), "1,000,000,001 points"),
        (columns('{"born": {"min": "soon"}}'), "cannot read min"),
        ("""dpfp_protect('t', scheme => 'paper', columns => '{"age": "ordinal"}')""", "bitwise only"),
        ("dpfp_protect('shared', epsilon => 3)", "cannot change after it was shared"),
        ("dpfp_protect('shared', secret => sha256(''))", "cannot change after it was shared"),
        ("dpfp_protect('t', threshold => 1e9), dpfp_share('t', 'a')", "64 trials"),
        ("dpfp_set_budget('shared')", "no limit"),
        ("dpfp_set_budget('shared', max_epsilon => 1)", "privacy budget"),
        ("dpfp_set_budget('t', 5)", "not protected"),
        ("dpfp_refresh('t')", "not protected"),
        ("dpfp_refresh('shared', reissue => true)", "privacy budget"),
        ("dpfp_revoke('shared', 'stranger')", "was not shared with"),
        ("dpfp_accuse('t', 't')", "not protected"),
        ("dpfp_accuse(NULL)", "NULL"),
        ("dpfp_accuse('t', false_accusation => 0)", "false_accusation must be"),
        ("dpfp_accuse('t', false_accusation => 'NaN')", "false_accusation must be"),
        ("dpfp_accuse('t', columns => '[1]')", "JSON object"),
        ("""dpfp_accuse('t', columns => '{"nope": "nix"}')""", 'no column "nope"'),
        ("""dpfp_accuse('t', columns => '{"age": "nix"}')""", 'no source has a column "nix"'),
        ("dpfp_extract('empty')", "has no rows"),
    ],
)
def test_refusal(tables, call, cause):
    before = tables.rows(STATE)
    assert cause in tables.refusal(f"SELECT {call}").message_primary
    assert tables.rows(STATE) == before


def test_settings_may_change_until_the_first_share_and_be_repeated_after(nursery):
    nursery.run("SELECT dpfp_protect('nursery', epsilon => 5)")
    nursery.run("SELECT dpfp_protect('nursery', epsilon => 1), dpfp_share('nursery', 'a')")
    nursery.run("SELECT dpfp_protect('nursery', epsilon => 1)")
    assert nursery.rows("SELECT releases, epsilon_copy FROM dpfp.budget") == [(1, 1.002)]
    assert nursery.value("SELECT count(*) FROM pg_tables WHERE tablename ~ '^release_[0-9]+$'") == 1
