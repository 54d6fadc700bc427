"""Times, ranges, intervals and money, saved as other programs and other time zones write them."""

import pytest

START = "timestamptz '2024-02-01 00:00Z'"
CELLS = "mod(n, 3) AS a, mod(n / 3, 4) AS b"


def share(db, key, rows=1500, options="", columns=CELLS):
    db.run(f"CREATE TABLE t AS SELECT {key}, {columns} FROM generate_series(1, {rows}) n")
    return db.share("t", 3, options or "key_columns => '{id}'")[1]


def matched(db, query, zone="UTC"):
    db.run(f"SET TimeZone = '{zone}'")
    assert db.accused(query) == ["sp_2"], db.notices
    return db.value("SELECT rows_matched FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")


@pytest.mark.parametrize(
    ("key", "style"),
    [
        (f"tstzrange({START} + n * interval '5 h', {START} + (n + 1) * interval '5 h')", "ISO"),
        (f"tstzrange({START} + n * interval '5 h 0.25 s', NULL, '()')", "ISO"),
        (f"tstzmultirange(tstzrange({START} + n * interval '5 h', 'infinity'), tstzrange(NULL, {START}))", "ISO"),
        (f"ARRAY[{START} + n * interval '5 h']", "ISO"),
        ("tsrange(timestamp '2024-02-01' + n * interval '5 h', NULL)", "German"),
        ("daterange(date '2024-02-01' + n, date '2024-02-03' + n)", "SQL, MDY"),
    ],
)
def test_a_key_that_holds_times_under_other_settings(db, key, style):
    view = share(db, f"{key} AS id")
    db.run(f"SET DateStyle = '{style}'")
    assert matched(db, f"SELECT id::text, a, b FROM {view} ORDER BY md5(id::text)", "Europe/Berlin") == 1500


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize("step", ["5 h 1 s", "1 h"], ids=["irregular", "hourly"])
def test_a_key_in_local_time_without_an_offset(db, zone, step):
    """Across the change of clocks in spring. An hourly key finds rows in any zone, and only their cells tell which."""
    view = share(db, f"{START} + interval '30 days' + n * interval '{step}' AS id", rows=1000)
    assert matched(db, f"SELECT id::timestamp::text AS id, a, b FROM {view} ORDER BY md5(id::text)", zone) == 1000


def test_a_key_in_epoch_milliseconds(db):
    view = share(db, f"{START} + n * interval '5 h 0.25 s' AS id")
    query = f"SELECT (extract(epoch FROM id) * 1000)::int8 AS id, a, b FROM {view} ORDER BY md5(id::text)"
    assert matched(db, query) == 1500


@pytest.mark.parametrize("cut", ["at::date", "to_char(at, 'DD.MM.YYYY')", "date_trunc('minute', at)"])
def test_a_keys_timestamp_cut_short(db, cut):
    view = share(
        db, f"mod(n, 50) AS who, {START} + n * interval '41 min 7.5 s' AS at", options="key_columns => '{who,at}'"
    )
    assert matched(db, f"SELECT who, {cut} AS day, a, b FROM {view} ORDER BY md5(at::text)") == 1500


@pytest.mark.parametrize(
    ("value", "spellings"),
    [
        ("mod(n * 7919, 500000)::numeric::money / 100", ["v", "v::text", "v::numeric", "v::numeric * 100"]),
        ("mod(n * 7919, 9000) * interval '1 min'", ["v", "v::text", "justify_hours(v)", "extract(epoch FROM v) / 60"]),
        (f"{START} + mod(n * 7919, 9000) * interval '1 s'", ["v::timestamp", "extract(epoch FROM v) * 1000"]),
    ],
    ids=["money", "interval", "timestamptz"],
)
def test_marked_amounts_and_times(db, value, spellings):
    view = share(db, "n AS id", 4000, "key_columns => '{id}', realistic => true", f"{value} AS v")
    for spelling in spellings:
        assert matched(db, f"SELECT id, {spelling} AS v FROM {view} WHERE id <= 300", "America/Chicago") == 300
