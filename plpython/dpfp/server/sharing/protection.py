"""dpfp_plan() and dpfp_protect(): from settings to a marked release."""

import os
from collections.abc import Collection

from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.core.marking.census import Census
from dpfp.core.marking.marker import Marker
from dpfp.core.method.keys import SECRET_BYTES, ReleaseKeys
from dpfp.core.method.svt import Densities
from dpfp.core.planning.settings import DEFAULT_MAX_RECIPIENTS, Settings, check_limits
from dpfp.server import db, gates, session
from dpfp.server.dispatch import operation
from dpfp.server.messages import literal, warning
from dpfp.server.rows.catalog import Relation
from dpfp.server.sharing import advice, budget, loading, releases, sources
from dpfp.server.sharing.releases import Release
from dpfp.server.sharing.sources import Source
from dpfp.server.sharing.survey import Survey, key_is_enforced, survey


def _check(max_recipients: int, max_epsilon: float | None, secret: bytes | None) -> None:
    check_limits(max_recipients, max_epsilon)
    if secret is not None and len(secret) != SECRET_BYTES:
        raise Refusal(f"secret must be {SECRET_BYTES} bytes long", hint="Leave it out, and dpfp draws a random one.")


def rehearse(relation: Relation, settings: Settings) -> tuple[Survey, dict[int, Census]]:
    """Plan a release and take its census, without marking or storing anything."""
    found = survey(relation, settings)
    if not key_is_enforced(relation, found.key_columns):
        key = ", ".join(map(db.quote, found.key_columns))
        if db.run(f"SELECT FROM {relation.sql} GROUP BY {key} HAVING count(*) > 1 LIMIT 1"):
            raise releases.duplicate_keys(relation.label, found.key_columns)
    markings = {column.position: column.marking for column in found.plans if column.action == "mark"}
    censuses = {position: Census(marking.mechanism) for position, marking in markings.items()}
    for batch in db.interruptible(found.snapshot.batches):
        for position, marking in markings.items():
            censuses[position].add(*marking.domain.encode(batch.vectors[position]))
    advice.check_domains(found.plans, censuses, settings)
    return found, censuses


@operation
def plan(
    oid: int, max_recipients: int, max_epsilon: float | None, secret: bytes | None, settings: Settings
) -> list[db.Row]:
    _check(max_recipients, max_epsilon, secret)
    relation = Relation.find(oid)
    sources.require_owner(relation.label, relation.owner)
    found, censuses = gates.as_role(relation.owner, lambda: rehearse(relation, settings))
    advice.advise(relation.label, found, censuses, settings, max_recipients)
    return [advice.summary(column, censuses) for column in found.plans]


def _salt(source: Source, found: Survey) -> bytes:
    marker = Marker(source.scheme, ReleaseKeys(source.secret, 0), found.plans, Densities.empty(source.scheme))
    return marker.salt(db.interruptible(found.snapshot.batches))


def issue(source: Source, settings: Settings, only: Collection[str] | None = None) -> Release:
    """Mark the source's rows as its next release, with the rights of the table's owner. A reissue gives `only`."""
    relation = source.table()

    def mark() -> Release:
        found = survey(relation, settings, only)
        release = releases.create(source, found.plans, found.key_columns, b"" if only is None else _salt(source, found))
        budget.account(source, releases.of(source))
        marker, release.rows = release.marker(), found.snapshot.rows
        loading.load(release, map(marker.mark, found.snapshot.batches), release.rows, found.snapshot.order)
        advice.check_domains(release.plans, marker.censuses, settings)
        release.save(marker)
        releases.complete(release, [advice.summary(column, marker.censuses) for column in release.plans])
        advice.advise(source.name, found, marker.censuses, settings, source.max_recipients, source.recipients > 0)
        return release

    return gates.as_role(relation.owner, mark)


def start(
    source: Source,
    settings: Settings,
    max_recipients: int = DEFAULT_MAX_RECIPIENTS,
    max_epsilon: float | None = None,
    secret: bytes | None = None,
) -> None:
    """Give a locked source that was never shared its settings and first release, in place of any it has."""
    releases.drop_unshared(source)
    sources.configure(source, settings, secret or os.urandom(SECRET_BYTES))
    source.max_recipients, source.max_epsilon = max_recipients, max_epsilon
    issue(source, settings)


@gates.elevated
def _warn_if_reused(source: Source, secret: bytes) -> None:
    query = """
        SELECT name FROM dpfp_private.all_sources JOIN dpfp_private.secrets ON source_id = id
        WHERE id <> $1 AND secret = $2 AND pg_has_role($3::name, owner, 'USAGE') LIMIT 1
    """
    if other := db.value(query, source.id, secret, session.caller()):
        warning(
            f"{other} has the same secret",
            "Cells with the same key and column name get the same noise. Unless their values and settings are the "
            "same too, that reveals true values. A leak of one source can also accuse a namesake of the other.",
            "Leave secret out, except to reproduce a source with the same rows and settings.",
        )


@operation
def protect(oid: int, max_recipients: int, max_epsilon: float | None, secret: bytes | None, settings: Settings) -> None:
    _check(max_recipients, max_epsilon, secret)
    source = sources.lock_or_create(Relation.find(oid))
    if source.recipients == 0:
        start(source, settings, max_recipients, max_epsilon, secret)
        if secret:
            _warn_if_reused(source, secret)
        return
    changed = [name for name, value in vars(settings).items() if value != getattr(source.settings, name)]
    changed += ["secret"] * (secret not in (None, source.secret))
    changed += ["max_recipients"] * (max_recipients != source.max_recipients)
    changed += ["max_epsilon"] * (max_epsilon != source.max_epsilon)
    if changed:
        raise Refusal(
            f"the settings of {source.name} cannot change after it was shared",
            detail=f"This call differs in {', '.join(changed)}.",
            hint=f"dpfp_set_budget({literal(source.name)}, ...) changes the limits; dpfp_refresh() takes new rows.",
            sqlstate=WRONG_STATE,
        )
