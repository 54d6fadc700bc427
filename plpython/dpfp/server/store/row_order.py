"""Keeping a release's rows in key order on disk. Any other order would tell a reader which rows came together.

Rows are moved by deleting and inserting them, which never holds up a reader. Everything here runs elevated.
"""

from collections.abc import Callable

from dpfp.server.postgres import db
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import elevated

_START = "(0,0)"
_LONGEST_TAIL = 0.25  # of the rows. Moving more would leave the table's front empty
_MOST_ATTEMPTS = 4096  # for one row. Each adds an index entry that the next has to look at


@elevated
def end(release: Release) -> str:
    """Where the row with the last key lies."""
    descending = ", ".join(f"key_{plan.position} DESC" for plan in release.key_plans)
    return str(db.value(f"SELECT ctid::text FROM {release.table} ORDER BY {descending} LIMIT 1") or _START)


def _appended_in_order(release: Release, former_end: str, count: int) -> bool:
    """Whether `count` rows lie after the former end, and carry its order on."""
    query = f"""
        SELECT count(*) FILTER (WHERE place > $1::tid) = $2 AND bool_and(place > previous) IS NOT false
            AND bool_or(place = $1::tid) = ($1 <> '{_START}')
        FROM (
            SELECT ctid AS place, lag(ctid) OVER (ORDER BY {release.key_list}) AS previous
            FROM {release.table} WHERE ctid >= $1::tid
        ) AS tail
    """
    return bool(db.value(query, former_end, count))


def _first_break(release: Release) -> db.Row | None:
    """The first row, in key order, that lies before the one that it should follow."""
    query = f"""
        SELECT place::text, previous::text, number FROM (
            SELECT ctid AS place, lag(ctid) OVER keys AS previous, row_number() OVER keys AS number
            FROM {release.table} WINDOW keys AS (ORDER BY {release.key_list})
        ) AS rows WHERE place < previous LIMIT 1
    """
    return db.row(query)


def _move_one_by_one(release: Release, condition: str, after: str) -> None:
    """PostgreSQL puts a row into any gap that fits it. One that lands too early is deleted, which plugs that gap."""
    table, keys = release.table, release.key_list
    values = ", ".join(f"moving.{name}" for name in release.column_types())
    db.run(
        f"""
        DO $$ DECLARE moving record; place tid; previous tid := '{after}'; BEGIN
            FOR moving IN
                WITH moved AS (DELETE FROM {table} WHERE {condition} RETURNING *) TABLE moved ORDER BY {keys}
            LOOP
                FOR attempt IN 1..{_MOST_ATTEMPTS} LOOP
                    INSERT INTO {table} VALUES ({values}) RETURNING ctid INTO place;
                    EXIT WHEN place > previous OR attempt = {_MOST_ATTEMPTS};
                    DELETE FROM {table} WHERE ctid = place;
                END LOOP;
                previous := place;
            END LOOP;
        END $$
        """
    )


def _move(release: Release, condition: str, after: str) -> None:
    """Rows of one width leave no gap that another fits, so they can go in one statement."""
    table = release.table
    uneven = """
        SELECT FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped
            AND (attlen < 0 OR NOT attnotnull)
    """
    if db.run(uneven, table):
        _move_one_by_one(release, condition, after)
    else:
        moved = f"WITH moved AS (DELETE FROM {table} WHERE {condition} RETURNING *)"
        db.run(f"{moved} INSERT INTO {table} TABLE moved ORDER BY {release.key_list}")


def _move_tail(release: Release, found: db.Row, move: Callable[[Release, str, str], None]) -> db.Row | None:
    """Move the rows from a break on, and return the first break that is left."""
    keys = release.key_list
    move(
        release, f"({keys}) >= (SELECT {keys} FROM {release.table} WHERE ctid = '{found['place']}')", found["previous"]
    )
    return _first_break(release)


@elevated
def restore(release: Release, former_end: str = _START, appended: int = 0) -> None:
    """Put a locked source's release in order, if it is not known to be or if rows were added since `end` was taken."""
    if release.in_order and (appended == 0 or _appended_in_order(release, former_end, appended)):
        return
    found = _first_break(release)
    if found and release.rows - found["number"] < _LONGEST_TAIL * release.rows:
        found = _move_tail(release, found, _move_one_by_one)
    if found:
        # This changes nothing, but holds off VACUUM and makes the session forget the page that it last wrote to.
        db.run(f"ALTER TABLE {release.table} RESET (fillfactor)")
        _move(release, "true", _START)
        # The search for free space starts where it last stopped, and may wrap around. That shows no row's age.
        found = _first_break(release)
        found = found and _move_tail(release, found, _move)
    release.in_order = found is None
    db.run("UPDATE dpfp_private.releases SET in_order = $2 WHERE id = $1", release.id, release.in_order)
