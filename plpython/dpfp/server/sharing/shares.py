"""dpfp_share() and dpfp_revoke()."""

from dpfp.core.errors import UNDEFINED_OBJECT, Refusal
from dpfp.core.method import svt
from dpfp.core.method.schemes import mirrored
from dpfp.core.planning.settings import Settings
from dpfp.server import db, session
from dpfp.server.dispatch import operation
from dpfp.server.gates import elevated
from dpfp.server.messages import counted, literal, notice, quoted
from dpfp.server.rows.catalog import Relation
from dpfp.server.sharing import budget, protection, releases, sources, views
from dpfp.server.sharing.releases import Release
from dpfp.server.sharing.sources import Source

LONGEST_RECIPIENT = 200


def check_recipient(recipient: str | None) -> None:
    hint = "Name the recipient as it should appear in an accusation, such as 'sp_42'."
    if not isinstance(recipient, str) or not recipient.strip():
        raise Refusal("the recipient's name is empty", hint=hint)
    if len(recipient) > LONGEST_RECIPIENT or any(character < " " for character in recipient):
        raise Refusal(
            f"a recipient's name has up to {LONGEST_RECIPIENT} characters, and no control characters", hint=hint
        )


def role_name(oid: int | None) -> str | None:
    name: str | None = db.value("SELECT rolname FROM pg_roles WHERE oid = $1::oid", oid)
    if oid is not None and name is None:
        raise Refusal(
            "grant_to names no role", hint="Name an existing role, or leave it out.", sqlstate=UNDEFINED_OBJECT
        )
    return name


@elevated
def find(source: Source, recipient: str) -> db.Row | None:
    query = "SELECT id, view_name, revoked_at FROM dpfp_private.shares WHERE source_id = $1 AND recipient = $2"
    return db.row(query, source.id, recipient)


def get(source: Source, recipient: str) -> db.Row:
    if (found := find(source, recipient)) is None:
        hint = f"SELECT recipient FROM dpfp.shares WHERE source = {literal(source.name)} lists its recipients."
        raise Refusal(f'{source.name} was not shared with "{recipient}"', hint=hint, sqlstate=UNDEFINED_OBJECT)
    return found


def _add(history: list[Release], stem: str, recipient: str) -> db.Row:
    release = history[-1]
    source, settings = release.source, release.source.settings
    source.recipients += 1
    budget.account(source, history)
    threshold = svt.THRESHOLD_FACTOR * release.least_density if settings.threshold is None else settings.threshold
    fingerprint, densities = svt.choose(
        source.scheme, source.secret, recipient, release.densities(), threshold, settings.epsilon2, settings.epsilon3
    )
    padded = densities + [0.0] * (svt.MAX_TRIALS - len(densities))
    query = """
        INSERT INTO dpfp_private.shares (source_id, number, recipient, first_release, last_release, shared_by,
            threshold, trials, densities, fingerprint, view_name)
        VALUES ($1, $2, $3, $4, $4, $5::name, $6, $7, $8::float8[], $9::varbit, $10)
        ON CONFLICT (view_name) DO NOTHING RETURNING id, view_name, revoked_at
    """
    values = (source.id, source.recipients, recipient, release.number, session.caller())
    trials = (float(threshold), len(densities), padded, "x" + mirrored(fingerprint).hex())
    attempts = (db.row(query, *values, *trials, name) for name in views.free_names(stem, source.id, recipient))
    return next(filter(None, attempts))


def _announce(release: Release) -> None:
    marked, kept = release.having("mark"), release.having("keep")
    query = "SELECT avg((summary ->> 'expected_changed')::float8) FROM dpfp_private.columns WHERE release_id = $1"
    changed = db.value(f"{query} AND plan ->> 'action' = 'mark'", release.id)
    least = min(plan.marking.epsilon for plan in marked)
    epsilons = f"{least:g} to " * (least < release.epsilon) + f"{release.epsilon:g}"
    detail = f"Shared as they are: {quoted(plan.name for plan in [*release.key_plans, *kept])}."
    if ranged := [plan.name for plan in marked if plan.mechanism_name == "ordinal"]:
        detail += f" In {quoted(ranged)}, epsilon holds between nearby values only."
    notice(
        f"{release.source.name}: {counted(len(marked), 'column')} of {counted(release.rows, 'row')} protected at "
        f"epsilon {epsilons}; about {changed:.1%} of their entries change in a copy",
        detail,
        "dpfp.columns has each column's guarantee, and dpfp.budget the total.",
    )


@elevated
def _open(source: Source, named: Relation, recipient: str, reader: str | None) -> str:
    history = releases.of(source)
    release = history[-1]
    if (found := find(source, recipient)) is None:
        stem = named.name if source.relation == named.oid else source.name.removesuffix(" (dropped)")
        found = _add(history, stem, recipient)
        if source.recipients == 1:
            _announce(release)
    name = found["view_name"]
    exists = views.exists(name)
    if found["revoked_at"] or not exists:
        (views.repoint if exists else views.create)(name, release, found["id"])
        query = "UPDATE dpfp_private.shares SET revoked_at = NULL, last_release = $2 WHERE id = $1"
        db.run(f"{query} AND (revoked_at IS NOT NULL OR last_release <> $2)", found["id"], release.number)
    if source.owner:
        views.grant(name, source.owner, may_pass_on=True)
    if reader:
        views.grant(name, reader)
    return views.qualified(name)


@operation
def share(oid: int, recipient: str, grant_to: int | None) -> str:
    check_recipient(recipient)
    reader, relation = role_name(grant_to), Relation.find(oid)
    source = sources.lock_or_create(relation)
    if source.release == 0:
        protection.start(source, Settings())
    return _open(source, relation, recipient, reader)


@operation
@elevated
def revoke(oid: int, recipient: str) -> None:
    found = get(sources.lock(sources.get(oid)), recipient)
    if views.exists(found["view_name"]):
        views.withdraw(found["view_name"])
    db.run("UPDATE dpfp_private.shares SET revoked_at = coalesce(revoked_at, now()) WHERE id = $1", found["id"])


@elevated
def repoint_all(release: Release) -> None:
    """Make every view of a source show its new release."""
    query = "SELECT id, view_name FROM dpfp_private.shares WHERE source_id = $1 AND revoked_at IS NULL"
    for found in db.rows(query, release.source.id):
        if views.exists(found["view_name"]):
            views.repoint(found["view_name"], release, found["id"])
            db.run("UPDATE dpfp_private.shares SET last_release = $2 WHERE id = $1", found["id"], release.number)
