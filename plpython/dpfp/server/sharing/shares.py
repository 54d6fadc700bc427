"""dpfp_share() and dpfp_revoke()."""

from dataclasses import replace

from dpfp.core.errors import UNDEFINED_OBJECT, WRONG_STATE, Refusal
from dpfp.core.method import svt
from dpfp.core.planning.plans import ColumnPlan
from dpfp.core.planning.settings import Settings
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import literal
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import adopt, advice, budget, hints, issuing, other_sources, restating
from dpfp.server.sharing.planning import with_defaults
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


def _announce(holder: Source, current: list[Release]) -> None:
    """A public table's columns are not listed."""
    private = [release for release in current if not release.source.details.get("public")]
    tables: dict[str, list[ColumnPlan]] = {}
    changed = []
    for release in private:
        prefix, summaries = f"{release.source.details['name']}." if holder.is_dataset else "", release.summaries()
        tables[prefix] = release.plans
        changed += [summaries[plan.position]["expected_changed"] for plan in release.having("mark")]
    public = [release.source.details["name"] for release in current if release not in private]
    advice.announce(holder.name, sum(release.rows for release in private), tables, changed, public)


def add(holder: Source, history: list[Release], stem: str, recipient: str) -> Share:
    """Charge a new recipient of a table or a dataset, and choose their fingerprint."""
    current, settings = [release for release in history if release.number == holder.release], holder.settings
    restating.restate(holder, history)
    holder.recipients += 1
    budget.account(holder, history)
    least = sum(release.least_density for release in current)
    threshold = svt.THRESHOLD_FACTOR * least if settings.threshold is None else settings.threshold
    densities = svt.Densities.empty(holder.scheme)
    for release in (release for release in current if release.having("mark")):
        densities.sums += release.densities().sums
    choice = svt.choose(
        holder.scheme, holder.secret, recipient, densities, threshold, settings.epsilon2, settings.epsilon3
    )
    added = shares.add(
        holder, recipient, choice, threshold, views.free_names(stem, holder.id, recipient, holder.is_dataset)
    )
    for release in current:
        releases.warn_of_shared_draws(release)
    if holder.recipients == 1:
        _announce(holder, current)
    return added


def _open(source: Source, named: Relation, recipient: str, reader: str | None) -> str:
    history = releases.of(source)
    stem = named.name if source.relation == named.oid else source.name.removesuffix(" (dropped)")
    return shares.open_view(
        shares.find(source, recipient) or add(source, history, stem, recipient), history[-1], reader
    )


def _change_noise(source: Source, realistic: bool) -> None:
    """Until something has left, the other settings are marked anew with the other kind of noise."""
    if source.recipients:
        call = hints.reconfiguring(source, replace(source.settings, realistic=realistic), {"realistic": realistic})
        raise Refusal(
            f"{source.name} was shared with {'plain' if realistic else 'realistic'} noise",
            detail="All recipients see the same release. Other noise is a new one, which spends budget.",
            hint=f"Leave realistic out, or call {call}.",
            sqlstate=WRONG_STATE,
        )
    settings = replace(source.settings, realistic=realistic)
    secret = source.secret if source.details.get("supplied_secret") else None  # the two kinds of noise share no draw
    issuing.start(source, settings, source.max_recipients, source.max_epsilon, secret, sharing=True)


@operation
def share(oid: int, recipient: str, grant_to: int | None, realistic: bool | None = None) -> str:
    check_recipient(recipient)
    reader, relation = role_name(grant_to), Relation.find(oid)
    source = sources.lock_or_create(relation)
    is_new = source.release == 0
    inherits = is_new and adopt.start_as_before(source, relation)
    if is_new and not inherits:
        issuing.start(source, with_defaults(Settings(realistic=realistic)), sharing=True)
    elif realistic not in (None, source.settings.realistic):
        _change_noise(source, bool(realistic))
    elif source.recipients == 0:
        advice.warn_if_personal({plan.name: plan for plan in releases.of(source)[-1].plans})
    if is_new:
        other_sources.warn(source, [relation], inherits)
    return _open(source, relation, recipient, reader)


@operation
def revoke(oid: int, recipient: str) -> None:
    shares.close_view(get(sources.lock(sources.get(oid)), recipient))
