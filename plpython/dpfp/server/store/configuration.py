"""What is stored of a source's settings, secret and limits."""

import json
from dataclasses import asdict

from dpfp.core.planning.settings import Settings
from dpfp.server.postgres import db, session
from dpfp.server.postgres.json_values import to_json
from dpfp.server.store.rights import elevated
from dpfp.server.store.sources import Source


@elevated
def configure(source: Source, settings: Settings, secret: bytes) -> None:
    source.settings, source.secret = settings, secret
    db.run(
        "UPDATE dpfp_private.sources SET settings = $2::jsonb WHERE id = $1", source.id, json.dumps(asdict(settings))
    )
    query = "INSERT INTO dpfp_private.secrets VALUES ($1, $2) ON CONFLICT (source_id) DO UPDATE SET secret = $2"
    db.run(query, source.id, secret)


@elevated
def with_same_secret(source: Source) -> str | None:
    """Another of the caller's sources that has the same secret."""
    query = """
        SELECT name FROM dpfp_private.all_sources JOIN dpfp_private.secrets ON source_id = id
        WHERE id <> $1 AND secret = $2 AND pg_has_role($3::name, owner, 'USAGE') LIMIT 1
    """
    name: str | None = db.value(query, source.id, source.secret, session.caller())
    return name


@elevated
def save_budget(source: Source, figures: db.Row) -> None:
    """Store a locked source's counts and limits, and its row of dpfp.budget."""
    db.run(
        """
        UPDATE dpfp_private.sources
        SET release = $2, recipients = $3, max_recipients = $4, max_epsilon = $5::float8, budget = $6::jsonb
        WHERE id = $1
        """,
        *(source.id, source.release, source.recipients, source.max_recipients, source.max_epsilon, to_json(figures)),
    )


@elevated
def record_budget_change(source: Source) -> None:
    db.run(
        """
        INSERT INTO dpfp_private.budget_changes (source_id, max_recipients, max_epsilon, changed_by)
        SELECT id, max_recipients, (budget ->> 'max_epsilon')::float8, $2::name FROM dpfp_private.sources WHERE id = $1
        """,
        *(source.id, session.caller()),
    )


@elevated
def dormant_columns(source: Source) -> str:
    return str(db.value("SELECT dormant_columns::text FROM dpfp_private.sources WHERE id = $1", source.id))


@elevated
def save_dormant_columns(source: Source, columns: str) -> None:
    db.run("UPDATE dpfp_private.sources SET dormant_columns = $2::jsonb WHERE id = $1", source.id, columns)
