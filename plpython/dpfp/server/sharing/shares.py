"""dpfp_share() and dpfp_revoke()."""

from statistics import fmean

from dpfp.core.errors import UNDEFINED_OBJECT, Refusal
from dpfp.core.method import svt
from dpfp.core.planning.settings import Settings
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import counted, literal, notice, quoted
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import adopt, budget, issuing
from dpfp.server.store import releases, shares, sources, views
from dpfp.server.store.releases import Release
from dpfp.server.store.shares import Share
from dpfp.server.store.sources import Source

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


def get(source: Source, recipient: str) -> Share:
    if (found := shares.find(source, recipient)) is None:
        hint = f"SELECT recipient FROM dpfp.shares WHERE source = {literal(source.name)} lists its recipients."
        raise Refusal(f'{source.name} was not shared with "{recipient}"', hint=hint, sqlstate=UNDEFINED_OBJECT)
    return found


def _add(history: list[Release], stem: str, recipient: str) -> Share:
    release = history[-1]
    source, settings = release.source, release.source.settings
    source.recipients += 1
    budget.account(source, history)
    threshold = svt.THRESHOLD_FACTOR * release.least_density if settings.threshold is None else settings.threshold
    choice = svt.choose(
        source.scheme, source.secret, recipient, release.densities(), threshold, settings.epsilon2, settings.epsilon3
    )
    return shares.add(source, recipient, choice, threshold, views.free_names(stem, source.id, recipient))


def _announce(release: Release) -> None:
    marked, kept = release.having("mark"), release.having("keep")
    summaries = release.summaries()
    changed = fmean(summaries[plan.position]["expected_changed"] for plan in marked)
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


def _open(source: Source, named: Relation, recipient: str, reader: str | None) -> str:
    history = releases.of(source)
    release = history[-1]
    if (found := shares.find(source, recipient)) is None:
        stem = named.name if source.relation == named.oid else source.name.removesuffix(" (dropped)")
        found = _add(history, stem, recipient)
        if source.recipients == 1:
            _announce(release)
    return shares.open_view(found, release, reader)


@operation
def share(oid: int, recipient: str, grant_to: int | None) -> str:
    check_recipient(recipient)
    reader, relation = role_name(grant_to), Relation.find(oid)
    source = sources.lock_or_create(relation)
    if source.release == 0 and not adopt.start_as_before(source, relation):
        issuing.start(source, Settings())
    return _open(source, relation, recipient, reader)


@operation
def revoke(oid: int, recipient: str) -> None:
    shares.close_view(get(sources.lock(sources.get(oid)), recipient))
