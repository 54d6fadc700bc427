"""What new settings mean for a current release, and the steps that dpfp_reconfigure() shares with its dataset twin."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dpfp.core.errors import UNDEFINED_COLUMN, WRONG_STATE, Refusal
from dpfp.core.planning import revising
from dpfp.core.planning.revising import Entries
from dpfp.core.planning.settings import Options, Settings, bad_option, check_limits
from dpfp.server.postgres.messages import listed, notice, quoted
from dpfp.server.sharing import budget
from dpfp.server.sharing.rereading import present_columns
from dpfp.server.store import configuration, releases, shares
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import as_role
from dpfp.server.store.sources import Source


@dataclass
class Revision:
    """What new settings mean for one current release. Its stored columns go by the names that it has for them."""

    release: Release
    settings: Settings
    dormant: Entries
    renamed: dict[str, str]  # the table's names for stored columns, where they differ
    first_shown: set[str]
    redrawn: list[str]  # the settings and columns that need a reissue

    @property
    def new_names(self) -> set[str]:
        """What the table calls the columns that are shown for the first time."""
        return {self.renamed.get(name, name) for name in self.first_shown}

    @property
    def present_settings(self) -> Settings:
        return revising.renamed(self.settings, self.renamed)

    @property
    def withheld(self) -> set[int]:
        entries, plans = revising.entries(self.settings.columns), self.release.plans
        omitted = {
            plan.position for plan in plans if plan.action != "omit" and revising.is_omitted(entries.get(plan.name))
        }
        return revising.with_dependants(plans, omitted)


def table_names(release: Release) -> tuple[dict[str, str], list[str]]:
    """What the table calls each column of the release that it still has, and all its columns."""
    if release.source.relation is None:
        return {}, []
    relation = release.source.table()
    as_role(relation.owner, relation.lock)
    present = present_columns(relation, release)
    names = {plan.name: present[plan.position].name for plan in release.plans if plan.position in present}
    return names, [column.name for column in relation.columns]


def revise(release: Release, settings: Settings, given: Entries) -> Revision:
    """`settings` are the new ones, but for `columns`. `given` may name a column as its table or its views do."""
    source, stored = release.source, {plan.name: plan for plan in release.plans if plan.action != "omit"}
    names, columns = table_names(release)
    known = {plan.name: plan.name for plan in release.plans} | {name: name for name in columns}
    known |= {new: old for old, new in names.items()}
    if unknown := [name for name in given if name not in known]:
        hint = f"Its columns are {quoted(columns or stored)}."
        raise Refusal(f'column "{unknown[0]}" of {source.name} does not exist', hint=hint, sqlstate=UNDEFINED_COLUMN)
    given, dormant = {known[name]: entry for name, entry in given.items()}, configuration.dormant_columns(source)
    in_force = revising.entries(source.settings.columns) | revising.entries(dormant)
    drawn = {name: entry for name, entry in in_force.items() if not revising.is_omitted(entry)}
    before = replace(settings, columns=revising.as_json(drawn)).column_options()
    merged, left = revising.merged_columns(source.settings.columns, revising.entries(dormant), given)
    settings = replace(settings, columns=merged) if given else settings
    after = settings.column_options()
    shown = [name for name in given if after[name].mechanism != "omit"]
    key = [names.get(name, name) for name in release.key_columns]
    if (new_key := settings.key_columns) != source.settings.key_columns and not (
        new_key and all(name in columns for name in new_key)
    ):
        hint = f"Its columns are {quoted(columns or stored)}."
        raise Refusal(f"key_columns must name columns of {source.name}", hint=hint, sqlstate=UNDEFINED_COLUMN)
    redrawn = revising.other_noise(source.settings, settings)
    redrawn += ["key_columns"] * (settings.key_columns not in (source.settings.key_columns, key))
    for name in given.keys() & stored.keys():
        if (
            stored[name].action == "key"
            and "key_columns" not in redrawn
            and after[name] not in (Options(), Options("keep"))
        ):
            raise bad_option(name, "it is part of the key", "The key is shared as it is; leave it out of columns.")
        if name in shown and not revising.draws_alike(
            stored[name], before.get(name, Options()), after[name], settings.epsilon
        ):
            redrawn.append(f'"{name}"')
    returning = {plan.name for plan in release.plans if plan.position in release.withheld and columns}
    needed = [name for name in shown if name not in stored or name in returning]
    if gone := [name for name in needed if names.get(name, name) not in columns]:
        source.table()  # whose own error says more, if it is gone
        raise bad_option(gone[0], "the table no longer has it", "Leave it out of columns.")
    renamed = {old: new for old, new in names.items() if old != new}
    redrawn += [f'"{name}"' for name in shown if name not in stored and renamed.get(name, name) in stored]
    return Revision(release, settings, left, renamed, {name for name in shown if name not in stored}, redrawn)


def check_fixed(holder: Source, settings: Settings, secret: bytes | None) -> None:
    before = holder.settings
    fixed = ["scheme"] * (settings.scheme != before.scheme) + ["secret"] * (secret not in (None, holder.secret))
    if fixed:
        raise Refusal(
            f"the {fixed[0]} of {holder.name} cannot change after it was shared",
            detail="The recipients' fingerprints are made with it.",
            hint="Leave it out. If this was a trial, dpfp_forget drops it.",
            sqlstate=WRONG_STATE,
        )
    if settings.epsilon2 + settings.epsilon3 < before.epsilon2 + before.epsilon3:
        raise Refusal(
            f"epsilon2 and epsilon3 of {holder.name} cannot be lowered after it was shared",
            detail="dpfp.budget would then understate what the earlier shares cost.",
            hint="Leave them out.",
            sqlstate=WRONG_STATE,
        )


def set_limits(holder: Source, max_recipients: int | None, max_epsilon: float | None) -> bool:
    """Returns whether they have changed."""
    before = holder.max_recipients, holder.max_epsilon
    holder.max_recipients = holder.max_recipients if max_recipients is None else max_recipients
    holder.max_epsilon = holder.max_epsilon if max_epsilon is None else max_epsilon
    check_limits(holder.max_recipients, holder.max_epsilon)
    return before != (holder.max_recipients, holder.max_epsilon)


def save(revision: Revision) -> None:
    source = revision.release.source
    configuration.configure(source, revision.settings, source.secret)
    configuration.save_dormant_columns(source, revising.as_json(revision.dormant))


def withhold(revision: Revision) -> None:
    """Omit stored columns, and show them again."""
    release, withheld = revision.release, revision.withheld
    if withheld != (before := release.withheld):
        releases.withhold(release, withheld)
        shares.repoint_all(release)
    if omitted := [plan.name for plan in release.plans if plan.position in withheld - before]:
        detail = "Recipients may have saved those values. Their cells stay stored, and leaks of them can be traced."
        entries = revising.entries(revision.settings.columns)
        if unasked := [name for name in omitted if not revising.is_omitted(entries.get(name))]:
            detail += f" Left out as well, because they are made from an omitted column: {quoted(unasked)}."
        notice(f"the views of {release.source.name} no longer show {quoted(omitted)}", detail)
    _announce(release, {plan.name for plan in release.plans if plan.position in before - withheld})


def _announce(release: Release, names: set[str]) -> None:
    if added := [plan.name for plan in release.shown if plan.name in names]:
        notice(f"the views of {release.source.name} now show {quoted(added)}", "All other cells are as they were.")


def finish_showing(revision: Revision) -> None:
    """A column that is shown for the first time goes by the table's name for it from then on."""
    source, shown = revision.release.source, {plan.name for plan in revision.release.shown}
    taken = {old: new for old, new in revision.renamed.items() if old in revision.first_shown and new in shown}
    configuration.configure(source, revising.renamed(revision.settings, taken), source.secret)
    _announce(revision.release, revision.new_names)


def hold_default_limit(holder: Source, limit: float) -> None:
    """The default limit follows the first release, and must not rise with a column that is added to it."""
    if holder.recipients and budget.limit(holder) > limit:
        holder.max_epsilon = limit


def require_marked(holder: Source, current: Iterable[Release]) -> None:
    if not any(plan.action == "mark" for release in current for plan in release.shown):
        hint = "Leave one in. To show nothing at all, revoke the shares."
        message = f"the views of {holder.name} would have no marked column, and so no fingerprint"
        raise Refusal(message, hint=hint, sqlstate=WRONG_STATE)


def announce_reissue(holder: Source, causes: Iterable[str]) -> None:
    if holder.recipients:
        changed = listed(cause for cause in dict.fromkeys(causes) if cause != "reissue")
        detail = f"The change of {changed} needs new noise. " * bool(changed) + "dpfp.budget has the new total."
        notice(f"{holder.name} is reissued, as release {holder.release}", detail)
