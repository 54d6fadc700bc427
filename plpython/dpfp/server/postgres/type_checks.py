"""Answering the planner's questions about a type (core.planning.grids.Server), with the current role's rights."""

import plpy

from dpfp.core.planning.datatypes import DataType
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import as_text


class TypeChecks:
    def spelling(self, datatype: DataType, literal: str) -> str | None:
        try:
            text: str = db.value(f"SELECT {as_text(f'$1::{datatype.base}::{datatype.sql}', datatype)}", literal)
        except plpy.SPIError as error:
            if error.sqlstate[:2] not in ("22", "23"):
                raise
            return None
        return text

    def midnight_zone(self, instants: list[str]) -> tuple[str, int] | None:
        row = db.row(
            """
            WITH instants AS MATERIALIZED (SELECT instant FROM unnest($1::timestamptz[]) AS instant),
            zones AS MATERIALIZED (
                SELECT name FROM pg_timezone_names WHERE name ~ '^[A-Z].*/' ORDER BY name COLLATE "C"
            )
            SELECT name, extract(epoch FROM timezone(name, $2::timestamptz) - timezone('UTC', $2::timestamptz))::int
            FROM zones
            WHERE (SELECT false FROM instants WHERE date_trunc('day', instant, name) <> instant LIMIT 1) IS NULL LIMIT 1
            """,
            instants,
            instants[0],
        )
        return None if row is None else (row["name"], row["extract"])
