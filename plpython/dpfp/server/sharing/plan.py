"""dpfp_plan(): what protecting a table would do to it."""

from dpfp.core.marking.noise_effects import NoiseEffect
from dpfp.core.planning.settings import Settings, check_limits, check_secret
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import advice
from dpfp.server.sharing.planning import Draft, draft_release, key_is_enforced
from dpfp.server.store import releases, sources
from dpfp.server.store.rights import as_role


def rehearse(relation: Relation, settings: Settings) -> tuple[Draft, dict[int, NoiseEffect]]:
    """Plan a release and measure its noise, without marking or storing anything."""
    found = draft_release(relation, settings)
    if not key_is_enforced(relation, found.key_columns):
        key = ", ".join(map(db.quote, found.key_columns))
        if db.run(f"SELECT FROM {relation.sql} GROUP BY {key} HAVING count(*) > 1 LIMIT 1"):
            raise releases.duplicate_keys(relation.label, found.key_columns)
    markings = {column.position: column.marking for column in found.plans if column.action == "mark"}
    effects = {position: NoiseEffect(marking.mechanism) for position, marking in markings.items()}
    for batch in db.interruptible(found.snapshot.batches):
        for position, marking in markings.items():
            effects[position].add(*marking.domain.encode(batch.vectors[position]))
    advice.check_domains(found.plans, effects, settings)
    return found, effects


@operation
def plan(
    oid: int, max_recipients: int, max_epsilon: float | None, secret: bytes | None, settings: Settings
) -> list[db.Row]:
    check_limits(max_recipients, max_epsilon)
    check_secret(secret)
    relation = Relation.find(oid)
    sources.require_owner(relation.label, relation.owner)
    found, effects = as_role(relation.owner, lambda: rehearse(relation, settings))
    advice.advise(relation.label, found, effects, settings, max_recipients)
    return [advice.summary(column, effects) for column in found.plans]
