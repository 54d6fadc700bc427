"""`dpfp accuse`: load a file into a temporary table, and have the extension score every recipient against it."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from psycopg import sql

from dpfp.client import database, hints, importing
from dpfp.client.console import Console
from dpfp.client.database import Connection
from dpfp.client.reading.leak import File
from dpfp.client.reading.opening import Skipped, Tables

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
_SCHEMES = "SELECT array_agg(DISTINCT scheme) FROM dpfp.sources WHERE source = ANY (%s)"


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


def accuse(
    connection: Connection,
    tables: Tables,
    console: Console,
    *,
    source: str | None,
    false_accusation: float,
    columns: str | None,
) -> Verdict:
    """The inquiry is committed to dpfp.accusations before anyone learns its result."""
    query = sql.SQL(_SCORES).format(database.function(connection, "dpfp_scores"))
    source_oid = None if source is None else database.relation_oid(connection, source)
    scores, audit = [], []
    with connection.transaction():
        loaded, files = importing.load_all(connection, tables, console)
        for table in loaded:
            leaked = database.relation_oid(connection, table.as_string(connection))
            with console.step("Tracing"), console.rewording(hints.translated):
                rows = connection.execute(query, (leaked, source_oid, false_accusation / len(loaded), columns))
            scores += [Score(**row) for row in rows]
            audit += connection.execute(_AUDIT).fetchall()
            connection.execute(sql.SQL("DROP TABLE {}").format(table))
    paid = [replace(each, log10_p=min(0, each.log10_p + math.log10(len(loaded)))) for each in scores]
    best: dict[tuple[str, str], Score] = {}
    for each in sorted(paid, key=lambda score: score.log10_p):
        best.setdefault((each.recipient, each.source), each)
    scores = list(best.values())
    audit.sort(key=lambda row: (row["reason"] is not None, -(row["rows_matched"] or 0)))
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
