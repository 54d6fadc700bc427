"""`dpfp accuse`: load a file into a temporary table, and have the extension score every recipient against it."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from psycopg import sql

from dpfp.client import database, hints, importing, sources
from dpfp.client.console import Console
from dpfp.client.database import Connection
from dpfp.client.errors import Failure
from dpfp.client.reading.leak import File
from dpfp.client.reading.opening import Skipped, Tables

FALSE_ACCUSATION = 1e-6

_SCORES = """
    SELECT
        score.recipient, score.source, score.release, score.accused, score.log10_p, score.bits_matched,
        score.bits_recovered, score.rows_matched, score.inverted, share.shared_at, share.shared_by, share.revoked_at
    FROM {}(%s::oid, %s::oid, %s::float8, %s::jsonb, %s::oid[]::regclass[]) AS score
    LEFT JOIN dpfp.shares AS share USING (source, recipient)
    ORDER BY score.log10_p, score.source, share.sequence_number
"""
_AUDIT = """
    SELECT inquiry, "time", role, reason, source, release, rows_matched, bits_recovered, evidence
    FROM dpfp.accusations
    WHERE inquiry = (SELECT max(inquiry) FROM dpfp.accusations WHERE "time" = now())
    ORDER BY log10_p, rows_matched DESC, source, release
"""
_SCHEMES = "SELECT array_agg(DISTINCT scheme) FROM dpfp.sources WHERE coalesce(dataset, source) = ANY (%s)"


@dataclass(frozen=True)
class Score:
    recipient: str
    source: str
    release: int
    accused: bool
    log10_p: float
    bits_matched: int
    bits_recovered: int
    rows_matched: int
    inverted: bool
    shared_at: datetime
    shared_by: str
    revoked_at: datetime | None


@dataclass(frozen=True)
class Match:
    """What of the file was used against a release that accuses someone, or else against the closest."""

    source: str
    release: int
    rows_matched: int
    bits_recovered: int
    evidence: dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    accused: list[Score]
    reason: str | None  # why nobody is accused
    false_accusation: float
    scores: list[Score]
    matches: list[Match]
    file: File
    inquiry: int
    database: str
    role: str
    time: datetime
    tables: list[File]  # those that were read from the file
    skipped: list[Skipped]
    schemes: list[str]  # of the sources tested

    def match_of(self, score: Score) -> Match:
        """For an accused recipient."""
        place = (score.source, score.release, score.rows_matched, score.bits_recovered)
        return next(
            each
            for each in self.matches
            if (each.source, each.release, each.rows_matched, each.bits_recovered) == place
        )


def _source_oid(connection: Connection, name: str) -> int:
    """Any of a dataset's tables stands for it."""
    if (oid := sources.find(connection, name, dataset=False).table) is None:
        oid = database.value(connection, "SELECT min(relation::oid) FROM dpfp.sources WHERE dataset = %s", name)
    if oid is None:
        raise Failure(f'you have no dataset "{name}" whose tables exist', hint="Leave out --source.")
    return oid


def accuse(
    connection: Connection,
    tables: Tables,
    console: Console,
    *,
    source: str | None,
    false_accusation: float,
    columns: str | None,
) -> Verdict:
    """All tables make one inquiry. It is committed to dpfp.accusations before anyone learns its result."""
    query = sql.SQL(_SCORES).format(database.function(connection, "dpfp_scores"))
    source_oid = None if source is None else _source_oid(connection, source)
    with connection.transaction():
        loaded, files = importing.load_all(connection, tables, console)
        first, *others = (database.relation_oid(connection, table.as_string(connection)) for table in loaded)
        with console.step("Tracing"), console.rewording(hints.translated):
            rows = connection.execute(query, (first, source_oid, false_accusation, columns, others))
        scores, audit = [Score(**row) for row in rows], connection.execute(_AUDIT).fetchall()
        connection.execute(sql.SQL("DROP TABLE {}").format(sql.SQL(", ").join(loaded)))
    file = files[0] if len(files) == 1 else replace(tables.file, rows=sum(each.rows for each in files))
    matches: list[Match] = []
    for row in audit:
        match = Match(row["source"], row["release"], row["rows_matched"], row["bits_recovered"], row["evidence"])
        if row["source"] is not None and match not in matches:
            matches.append(match)
    return Verdict(
        accused=[score for score in scores if score.accused],
        reason=audit[0]["reason"],
        false_accusation=false_accusation,
        scores=scores,
        matches=matches,
        file=file,
        inquiry=audit[0]["inquiry"],
        database=connection.info.dbname,
        role=audit[0]["role"],
        time=audit[0]["time"],
        tables=files,
        skipped=tables.skipped,
        schemes=database.value(connection, _SCHEMES, [score.source for score in scores]) or [],
    )
