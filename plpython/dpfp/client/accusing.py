"""`dpfp accuse`: load a file into a temporary table, and have the extension score every recipient against it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from psycopg import sql

from dpfp.client import database, importing
from dpfp.client.console import Console
from dpfp.client.database import Connection
from dpfp.client.reading.leak import File, Leak

FALSE_ACCUSATION = 1e-6

_SCORES = """
    SELECT
        score.recipient, score.source, score.release, score.accused, score.log10_p, score.bits_matched,
        score.bits_recovered, score.rows_matched, score.inverted, share.shared_at, share.shared_by, share.revoked_at
    FROM {}(%s::oid, %s::oid, %s::float8, %s::jsonb) AS score
    LEFT JOIN dpfp.shares AS share USING (source, recipient)
    ORDER BY score.log10_p, score.source, share.sequence_number
"""
_AUDIT = """
    SELECT inquiry, "time", role, reason, source, release, rows_matched, bits_recovered, evidence
    FROM dpfp.accusations
    WHERE inquiry = (SELECT max(inquiry) FROM dpfp.accusations WHERE "time" = now())
    ORDER BY log10_p, rows_matched DESC, source, release
"""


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


def accuse(
    connection: Connection,
    leak: Leak,
    console: Console,
    *,
    source: str | None,
    false_accusation: float,
    columns: str | None,
) -> Verdict:
    """The inquiry is committed to dpfp.accusations before anyone learns its result."""
    query = sql.SQL(_SCORES).format(database.function(connection, "dpfp_scores"))
    source_oid = None if source is None else database.relation_oid(connection, source)
    # The audit trail keeps the table's name, which so ties the inquiry to the file.
    name = database.storable(leak.file.name, leak.options.database_codec)
    table = sql.Identifier("pg_temp", database.clipped(name, f" sha256:{leak.file.sha256[:16]}"))
    with connection.transaction():
        file = importing.load(connection, leak, table, console)
        arguments = (database.relation_oid(connection, table.as_string(connection)), source_oid)
        with console.step("Tracing"):
            scores = [Score(**row) for row in connection.execute(query, (*arguments, false_accusation, columns))]
        audit = connection.execute(_AUDIT).fetchall()
        connection.execute(sql.SQL("DROP TABLE {}").format(table))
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
    )
