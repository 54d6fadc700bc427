"""The jobs that have a target, on one table."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from experiments.bench.clock import medians, seconds_and_megabytes
from experiments.bench.tables import TEXT, Shape
from sandbox.cluster import Connection
from sandbox.datasets import NURSERY
from tests import reference

RECIPIENTS = 1000
VIEW = "dpfp_shares.source_sp_42"
COPY_WITH_KEY = "CREATE TABLE copy AS TABLE source; ALTER TABLE copy ADD PRIMARY KEY (id)"


@dataclass
class Result:
    job: str
    target: str
    figure: str
    met: bool = True


def ratio(job: str, limit: float, measured: float, baseline: float, *, also: bool = True) -> Result:
    return Result(
        job, f"≤ {limit:g}×", f"{measured / baseline:.2f}× ({measured:.2f} s)", also and measured <= limit * baseline
    )


def value(connection: Connection, query: str) -> Any:
    return connection.execute(query).fetchall()[0][0]


def _plan(connection: Connection, query: str) -> str:
    return "\n".join(row[0] for row in connection.execute(f"EXPLAIN {query}"))


def _share(table: str, first: int, last: int) -> str:
    return f"SELECT count(dpfp_share('{table}', 'sp_' || n)) FROM generate_series({first}, {last}) n"


def _cell_by_cell_seconds(rows: int, sample: int = 5000) -> float:
    attributes = [reference.Attribute(name, len(values), 1) for name, values in NURSERY.items()]
    table: reference.Table = {(row,): [row % attribute.size for attribute in attributes] for row in range(sample)}
    start = time.perf_counter()
    reference.Reference(bytes(32), attributes, 2).insert(table, reference.fingerprint(bytes(32), "sp_1"))
    return (time.perf_counter() - start) * rows / sample


def sharing(connection: Connection, shape: Shape, rows: int, repeats: int) -> Iterator[Result]:
    baseline, first, hundred = medians(
        connection, repeats, COPY_WITH_KEY, _share("source", 1, 1), _share("source", 1, 100)
    )
    yield Result("`CREATE TABLE AS` and its primary key", "the baseline", f"{baseline:.2f} s")
    yield ratio("first share", 3, first, baseline)
    yield ratio("100 recipients, from nothing", 5, hundred, baseline)
    if shape.name == "text":
        yield Result(
            "Algorithm 1 cell by cell in Python, against the first share",
            "",
            f"{_cell_by_cell_seconds(rows) / first:.0f}×",
        )

    shape.create(connection, "small", rows // 100)
    connection.execute(f"SELECT dpfp_protect('source', max_recipients => {RECIPIENTS}), dpfp_share('small', 'sp_1')")
    connection.execute(_share("source", 1, 1))
    large, small = medians(connection, 5 * repeats, _share("source", 2, 2), _share("small", 2, 2))
    yield Result(
        "each further recipient", "≤ 2%", f"{large / baseline:.1%} ({large * 1000:.0f} ms)", large <= 0.02 * baseline
    )
    yield Result("the same on a hundredth of the rows", "the same", f"{small * 1000:.0f} ms", large <= 1.5 * small)
    before = value(connection, "SELECT pg_database_size(current_database())")
    connection.execute(_share("source", 2, RECIPIENTS))
    stored = (value(connection, "SELECT pg_database_size(current_database())") - before) / (RECIPIENTS - 1) / 1000
    yield Result("stored for each recipient, catalogs included", "≤ 32 kB", f"{stored:.0f} kB", stored <= 32)
    connection.execute("VACUUM")
    size = value(connection, f"SELECT pg_total_relation_size({_RELEASE})::float8 / pg_total_relation_size('source')")
    yield Result(
        "size of the release against the source", "≤ 1× for text", f"{size:.2f}×", size <= 1 or shape.key != TEXT.key
    )


def refreshing(connection: Connection, shape: Shape, rows: int, repeats: int) -> Iterator[Result]:
    """Adding a hundredth to a source, against the first share of a table like it."""
    for table in ("grown", "unshared"):
        shape.create(connection, table, rows)
    connection.execute("SELECT dpfp_share('grown', 'sp_1')")
    added = f"generate_series({rows + 1}, {rows + rows // 100}) n"
    connection.execute(f"INSERT INTO grown SELECT {shape.key}, {', '.join(shape.columns.values())} FROM {added}")
    connection.execute("VACUUM")
    refresh, first = medians(connection, repeats, "SELECT dpfp_refresh('grown')", _share("unshared", 1, 1))
    serial = shape.key == TEXT.key
    figure = f"{refresh / first:.2f}× ({refresh:.2f} s)"
    yield Result(
        "refresh that adds 1%, against the first share",
        "≤ 0.6× with a serial key",
        figure,
        not serial or refresh <= 0.6 * first,
    )


_RELEASE = """(
    SELECT format('dpfp_private.release_%s', release.id)::regclass
    FROM dpfp_private.releases AS release JOIN dpfp.sources USING (source_id) WHERE source = 'source'
)"""


def reading(connection: Connection, shape: Shape, repeats: int) -> Iterator[Result]:
    copies = medians(connection, repeats, f"COPY (TABLE {VIEW}) TO '/dev/null'", "COPY source TO '/dev/null'")
    yield ratio("`COPY` of a view", 2, *copies)
    queries = {
        "filter": f"SELECT count(*) FROM {{}} WHERE {shape.filter}",
        "group": f"SELECT {shape.group}, count(*) FROM {{}} GROUP BY 1, 2",
    }
    for name, query in queries.items():
        measured, baseline = medians(connection, 3 * repeats, query.format(VIEW), query.format("source"))
        parallel = "Parallel Seq Scan" in _plan(connection, query.format(VIEW))
        yield ratio(f"{name} on two columns, in a parallel plan", 1.5, measured, baseline, also=parallel)
    indexed = "Index Scan" in _plan(connection, f"SELECT * FROM {VIEW} WHERE id = (SELECT id FROM source LIMIT 1)")
    yield Result("one row by key", "an index scan", "index scan" if indexed else "no index scan", indexed)


def _accuse(connection: Connection, leak: str) -> str:
    statement = f"SELECT array_agg(recipient) FROM dpfp_accuse('{leak}')"
    if (accused := value(connection, statement)) != ["sp_42"]:
        raise RuntimeError(f"{leak} accused {accused}")
    return statement


def tracing(connection: Connection, shape: Shape, repeats: int) -> Iterator[Result]:
    connection.execute(
        f"CREATE TABLE leak AS TABLE {VIEW}; CREATE TABLE few AS TABLE leak ORDER BY md5(id::text) LIMIT 1000"
    )
    connection.execute("VACUUM ANALYZE leak, few")
    compared = ", ".join(f"count(*) FILTER (WHERE leak.{name} = source.{name})" for name in shape.columns)
    accuse = _accuse(connection, "leak").replace("'leak'", "'leak', 'source'")
    times = medians(connection, repeats, accuse, f"SELECT {compared} FROM leak JOIN source USING (id)")
    yield ratio(
        f"accuse a full leak, {RECIPIENTS:,} recipients, against a join that compares every column", 2.5, *times
    )

    (few,) = medians(connection, repeats, _accuse(connection, "few"))
    with connection.transaction():
        read = f"SELECT pg_stat_get_xact_tuples_returned({_RELEASE}) + pg_stat_get_xact_tuples_fetched({_RELEASE})"
        pages = f"SELECT pg_stat_get_xact_blocks_fetched({_RELEASE})"
        before = value(connection, read), value(connection, pages)
        _accuse(connection, "few")
        scanned, touched = value(connection, read) - before[0], value(connection, pages) - before[1]
    yield Result(
        "accuse 1,000 rows", "no scan of the release", f"{touched:,} pages, {few:.2f} s", max(scanned, touched) <= 2000
    )

    connection.execute(
        f"CREATE TABLE keyless AS SELECT {', '.join(shape.columns)} FROM leak ORDER BY md5(id::text) LIMIT 10000"
    )
    statement = "SELECT count(*) FROM dpfp_accuse('keyless', 'source') WHERE recipient = 'sp_42'"
    (keyless,), outcome = medians(connection, 1, statement), "traced" if value(connection, statement) else "not traced"
    yield Result(
        "accuse 10,000 rows without the key", "well under a minute", f"{keyless:.1f} s, {outcome}", keyless < 30
    )
    if shape.key == TEXT.key:
        connection.execute(
            f"CREATE TABLE shuffled AS SELECT {', '.join(shape.columns)} FROM leak ORDER BY md5(id::text)"
        )
        seconds, megabytes = seconds_and_megabytes(connection, _accuse(connection, "shuffled"))
        yield Result(
            "accuse all rows, shuffled and without the key",
            "< 60 s and 300 MB",
            f"{seconds:.1f} s, {megabytes:.0f} MB",
            seconds < 60 and megabytes < 300,
        )
