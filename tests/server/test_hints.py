"""Each message whose hint spells out a call is provoked, and the call is pasted. The table has an awkward name."""

import re

import psycopg
import pytest

from tests.operations.shop import create_shop

NAME = '''"O'Hara"."a ""b"" (%)"'''
T = "'" + NAME.replace("'", "''") + "'"
CREATE = f"""
    CREATE SCHEMA IF NOT EXISTS "O'Hara";
    CREATE TABLE {NAME} AS SELECT n AS id, 'ward ' || mod(n, 5) AS "it's", mod(n * 7, 60) AS age, mod(n, 3) AS grade
    FROM generate_series(1, 600) n
"""
TABLE = f"{CREATE}; ALTER TABLE {NAME} ADD PRIMARY KEY (id)"
SHARE, REFRESH = f"SELECT dpfp_share({T}, 'b')", f"SELECT dpfp_refresh({T})"
SHARED = f"{TABLE}; SELECT dpfp_share({T}, 'a')"
REBUILT = f"{SHARED}; DROP TABLE {NAME}; {TABLE}"
VIEW = "(SELECT min(view::text) FROM dpfp.shares)::regclass"
REFRESH_SHOP, SCHEDULE = "SELECT dpfp_refresh_dataset('shop')", "CALL dpfp_run_queue(refresh => true)"

_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*\""""
_CALL = re.compile(rf"\bdpfp_\w+\((?:{_QUOTED}|[^()'\"])+\)|dpfp_repair\(\)")
_STATEMENT = re.compile(rf"\b(?:SELECT \w|ALTER |RESET |SET dpfp)(?:{_QUOTED}|[^'\"])*?(?=;| lists |\.?$)")

# What comes first, the statement that provokes the message, a part of that message, and what must work afterwards.
CASES = {
    "no key": (CREATE, SHARE, "has no primary key", SHARE),
    "nothing like a key": (f"{CREATE}; ALTER TABLE {NAME} DROP id", SHARE, "has no primary key", SHARE),
    "not protected": (TABLE, REFRESH, "is not protected", REFRESH),
    "no such recipient": (SHARED, f"SELECT dpfp_revoke({T}, 'x')", "was not shared with", None),
    "too many recipients": (f"{SHARED}, dpfp_set_budget({T}, 1)", SHARE, "limit of 1", SHARE),
    "the same for a dropped table": (
        f"{SHARED}, dpfp_set_budget({T}, 1); DROP TABLE {NAME}",
        f"SELECT dpfp_share({VIEW}, 'b')",
        "limit of 1",
        f"SELECT dpfp_share({VIEW}, 'b')",
    ),
    "budget of a reissue": (
        SHARED,
        f"SELECT dpfp_refresh({T}, true)",
        "privacy budget",
        f"SELECT dpfp_refresh({T}, true)",
    ),
    "budget of other noise": (
        SHARED,
        f"SELECT dpfp_reconfigure({T}, 3)",
        "privacy budget",
        f"SELECT dpfp_reconfigure({T}, 3)",
    ),
    "protected again": (
        SHARED,
        f"""SELECT dpfp_protect({T}, 3, '{{"it''s": "omit"}}', max_recipients => 5)""",
        "cannot change",
        "SELECT 1 / count(*) FROM dpfp.sources WHERE epsilon = 3",
    ),
    "other noise for one recipient": (
        SHARED,
        f"SELECT dpfp_share({T}, 'b', realistic => true)",
        "plain noise",
        f"SELECT dpfp_share({T}, 'b', realistic => true)",
    ),
    "stale rows": (
        f"{SHARED}; UPDATE {NAME} SET grade = 0",
        REFRESH,
        "changed since marking",
        "SELECT 1 / (releases - 1) FROM dpfp.budget",
    ),
    "dropped column": (f"""{SHARED}; ALTER TABLE {NAME} DROP "it's\"""", REFRESH, "was dropped", REFRESH),
    "retyped column": (f"{SHARED}; ALTER TABLE {NAME} ALTER age TYPE text", REFRESH, "has changed", REFRESH),
    "retyped key": (f"{SHARED}; ALTER TABLE {NAME} ALTER id TYPE text", REFRESH, "has changed", REFRESH),
    "rebuilt and refreshed": (REBUILT, REFRESH, "is not protected", REFRESH),
    "rebuilt and named by a view": (REBUILT, f"SELECT dpfp_refresh({VIEW})", "no longer exists", REFRESH),
    "rebuilt and shared": (REBUILT, SHARE, "is a new source", REFRESH),
    "rebuilt and protected": (REBUILT, f"SELECT dpfp_protect({T})", "is a new source", SHARE),
    "rebuilt and scheduled": (REBUILT, SCHEDULE, "is not refreshed", REFRESH),
    "pushed aside": (f"{SHARED}; ALTER TABLE {NAME} RENAME TO old; {TABLE}", SCHEDULE, "has taken its name", REFRESH),
    "rebuilt otherwise": (f"{REBUILT}; ALTER TABLE {NAME} RENAME id TO number", SHARE, "does not fit", SHARE),
    "adopted": (REBUILT, f"SELECT dpfp_adopt({T})", "has taken over", None),
    "adopted without a column": (
        f"{REBUILT}; ALTER TABLE {NAME} DROP age",
        f"SELECT dpfp_adopt({T})",
        "but column",
        REFRESH,
    ),
    "unrelated column": (
        f"""{TABLE}; ALTER TABLE {NAME} ADD wing text; UPDATE {NAME} SET wing = "it's";
        SELECT dpfp_protect({T}, realistic => true, columns => '{{"wing": "omit"}}');
        {SHARE}; UPDATE {NAME} SET grade = 0""",
        f"""SELECT dpfp_reconfigure({T}, columns => '{{"wing": {{}}}}')""",
        "cannot be related",
        None,
    ),
    "unconfirmed": (
        SHARED,
        f"SELECT dpfp_forget({T}, 'yes')",
        "confirm must be",
        "SELECT 1 / (1 - count(*)) FROM dpfp.budget",
    ),
    "damage": (f"{SHARED}; ALTER SEQUENCE dpfp_private.shares_id_seq RESTART", SHARE, "is damaged", SHARE),
    "revoked": (
        f"{SHARED}, dpfp_revoke({T}, 'a')",
        f"SELECT dpfp_utility({T}, 'a')",
        "",
        f"SELECT dpfp_utility({T}, 'a')",
    ),
    "batch size": (f"{TABLE}; SET dpfp.batch_rows = 0", SHARE, "batch_rows", SHARE),
    "default noise": (f"{TABLE}; SET dpfp.realistic = maybe", SHARE, "dpfp.realistic", SHARE),
    "no such dataset": ("SELECT", REFRESH_SHOP, "no dataset", None),
    "dataset without keys": (
        CREATE,
        "SELECT dpfp_share_dataset('O''Hara', 'a')",
        "no key",
        "SELECT dpfp_share_dataset('O''Hara', 'a')",
    ),
}
DATASET_CASES = {
    "a member": ("SELECT", "SELECT dpfp_refresh('shop.sale')", "not protected by itself", None),
    "a member's view": ("SELECT", "SELECT dpfp_refresh('dpfp_shop_acme.sale')", "is part of dataset", None),
    "not a member": ("SELECT", "SELECT dpfp_real_key('shop', 'dpfp.budget', '1')", "", None),
    "too many recipients": (
        "SELECT dpfp_set_budget_dataset('shop', 2)",
        "SELECT dpfp_share_dataset('shop', 'x')",
        "limit of 2",
        "SELECT dpfp_share_dataset('shop', 'x')",
    ),
    "budget": (
        "SELECT",
        "SELECT dpfp_refresh_dataset('shop', true)",
        "budget",
        "SELECT dpfp_refresh_dataset('shop', true)",
    ),
    "stale rows": ("UPDATE shop.customer SET tier = 'tier 0'", REFRESH_SHOP, "changed since marking", None),
    "dropped column": ("ALTER TABLE shop.sale DROP channel", REFRESH_SHOP, "was dropped", REFRESH_SHOP),
    "dropped link": ("ALTER TABLE shop.sale DROP product", REFRESH_SHOP, "was dropped", REFRESH_SHOP),
    "two owners": ("ALTER TABLE shop.sale OWNER TO pg_monitor", REFRESH_SHOP, "different owners", REFRESH_SHOP),
    "dropped table": ("DROP TABLE shop.sale", REFRESH_SHOP, "no longer exists", REFRESH_SHOP),
    "orphaned link": (
        """SELECT dpfp_reconfigure_dataset('shop', columns => '{"sale": {"product": "categorical"}}', max_epsilon => 9);
        DELETE FROM shop.sale WHERE product = 'p0'; DELETE FROM shop.product WHERE code = 'p0'""",
        REFRESH_SHOP,
        "may now lead to rows",
        None,
    ),
    "unconfirmed": ("SELECT", "SELECT dpfp_forget_dataset('shop', 'yes')", "confirm must be", None),
}


def hint_of(db, statement, message):
    said = []
    db.connection.add_notice_handler(lambda notice: said.append((notice.message_primary, notice.message_hint)))
    try:
        db.run(statement)
    except psycopg.Error as error:
        said.append((error.diag.message_primary, error.diag.message_hint))
    return [hint for primary, hint in said if message in primary][-1]


def paste(db, first, statement, message, afterwards):
    db.run(first)
    hint = hint_of(db, statement, message)
    pasted = [f"SELECT {call}" for call in _CALL.findall(hint)] or _STATEMENT.findall(hint)
    assert pasted, hint
    for each in [*pasted, *filter(None, [afterwards])]:
        db.run(each)


@pytest.mark.parametrize("case", CASES)
def test_a_hint_about_a_table_works(db, case):
    paste(db, *CASES[case])


@pytest.mark.parametrize("case", DATASET_CASES)
def test_a_hint_about_a_dataset_works(db, case):
    paste(create_shop(db), *DATASET_CASES[case])
