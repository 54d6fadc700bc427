"""What the owner is told about a dataset's links and people, beyond what each of its tables gives cause for."""

import json
from collections.abc import Mapping, Sequence

from dpfp.core.datasets.child_counts import told_by_count
from dpfp.core.datasets.links import Link
from dpfp.core.planning.plans import ColumnPlan
from dpfp.server.postgres import db
from dpfp.server.postgres.messages import literal, notice, quoted, warning
from dpfp.server.sharing import advice, plan_warnings
from dpfp.server.sharing.advice import Effects, warn_about
from dpfp.server.sharing.datasets.planning import Table

_PLAIN_KEYS = ("id", "key", "code", "name", "number")  # names that do not tell whose key a column is


def summary_rows(table: Table, effects: Effects) -> list[db.Row]:
    """With what the dataset adds to the note of each column."""
    member, plans = table.member, table.planned.plans

    def note(plan: ColumnPlan) -> list[str]:
        parents = [link.parent for link in member.links if plan.name in link.columns]
        public = member.public and plan.action == "keep" and not parents
        referenced = plan.live and not member.public and not parents
        notes = [f"link to {quoted(parents)}"] * bool(parents) + ["in a public table"] * public
        return notes + ["other tables link to it"] * referenced + ["shown as a pseudonym"] * bool(plan.pseudonym)

    rows = advice.summary_rows(plans, effects, member.settings)
    for plan, row in zip(plans, rows, strict=True):
        row["note"] = "; ".join(filter(None, [*note(plan), row["note"]])) or None
        if plan.live and any(plan.name in link.columns for link in member.links):
            row["mechanism"] = "link"
    return rows


def _label(table: Table, link: Link) -> str:
    return f"{table.member.name}.{', '.join(link.columns)}"


def _telling_links(tables: Mapping[str, Table], table: Table) -> list[str]:
    """Those that say something about a person and not whose row it is, and that the owner is free to mark or omit."""
    member, plans = table.member, {plan.name: plan for plan in table.planned.plans}
    fixed = {name for link in member.links if link.to_subject for name in link.columns}
    fixed.update(name for name, plan in plans.items() if plan.action == "key" and member.subject)
    return [
        _label(table, link)
        for link in member.links
        if member.has_subject
        and not (link.marked or tables[link.parent].member.has_subject or fixed >= {*link.columns})
    ]


def _undeclared_links(tables: Mapping[str, Table], table: Table) -> dict[str, str]:
    """The columns that are no links, though they are named and typed like another table's key, with that table."""
    keys = {
        (name.lower(), plan.type.kind): parent
        for parent, other in tables.items()
        for plan in other.planned.plans
        if other is not table and other.member.key == [plan.name]
        for name in (plan.name, f"{parent}_{plan.name}", f"{parent.removesuffix('s')}_{plan.name}", parent + plan.name)
        if name.lower() not in _PLAIN_KEYS
    }
    linked = {name for link in table.member.links for name in link.columns}
    return {
        plan.name: parent
        for plan in table.planned.plans
        if plan.action in ("mark", "omit")
        and plan.name not in linked
        and table.planned.draft.requests[plan.position].by_default
        if (parent := keys.get((plan.name.lower(), plan.type.kind)))
    }


def warn_about_links(tables: Mapping[str, Table], new: Sequence[Table]) -> None:
    """Of the `new` tables."""
    warn_about(
        (label for table in new for label in _telling_links(tables, table)),
        "a link says something about a person, and has no noise",
        "Every recipient sees where it truly leads from each row.",
        'If that is private, set it to "categorical" or "omit" in columns, or leave its table out.',
    )
    undeclared = {table.member.name: found for table in new if (found := _undeclared_links(tables, table))}
    warn_about(
        (f"{table}.{column}" for table, found in undeclared.items() for column in found),
        "joins will go wrong on what looks like a link, but has no foreign key",
        "It is treated as any other value, so it gets noise or is omitted.",
        f"If it is a link, add links => {literal(json.dumps(undeclared, ensure_ascii=False))}.",
    )
    for table in new:
        _warn_about_values(tables, table)


def _warn_about_values(tables: Mapping[str, Table], table: Table) -> None:
    for link in (link for link in table.member.links if not link.marked):
        parent = tables[link.parent]
        for plan, share in told_by_count(parent.planned.draft, parent.rows, link, table.rows):
            warning(
                f'the number of "{table.member.name}" rows nearly gives away "{link.parent}.{plan.name}"',
                f"Links are public, and so is that number. It gives the exact value in {share:.0%} of the rows.",
                "Omit the column or the link, or do not count on its epsilon.",
            )
        shown = [plan for plan in parent.planned.plans if plan.action == "keep"]
        ends = tuple(table.planned.draft.positions[name] for name in link.columns)
        warn_about(
            (
                f"{table.member.name}.{each.name}"
                for each in table.planned.draft.marked
                if each.marking.per == ends
                and any(each.name == other.name or each.type.base == other.type.base for other in shown)
            ),
            f'a join with "{link.parent}" may give the true value of',
            "It is the same for each row of that table, which shows a column of the same name or type without noise.",
            'Set it to "keep" if it is public, or omit it in both tables.',
        )


def _warn_about_keys(tables: Sequence[Table], details: db.Row) -> None:
    private = [(each.member, plan) for each in tables if not each.member.public for plan in each.planned.plans]
    public = {each.member.name for each in tables if each.member.public}
    own = [
        (f"{member.name}.{plan.name}", plan)
        for member, plan in private
        if not any(
            plan.name in link.columns and (plan.action != "key" or link.parent in public) for link in member.links
        )
    ]
    warn_about(
        (name for name, plan in own if plan.live and not plan.pseudonym),
        "unique columns are shown as they are, because other tables link to them",
        "Like keys, they have no noise.",
        "If they name people, ask for pseudonyms => true, or omit the links to them.",
    )
    warn_about(
        (name for name, plan in own if details["pseudonyms"] and plan.action == "key" and not plan.pseudonym),
        "no pseudonyms can replace",
        "A key and all links to it must be integers, or uuids, or text. These are shown as they are.",
        "Name another key in key_columns, if they must be hidden.",
    )
    warn_about(
        (
            f"{member.name}.{plan.name}"
            for member, plan in private
            if details["dates"] == "shift"
            and member.has_subject
            and plan.type.is_dated
            and plan.action in ("key", "keep")
        ),
        "dates that are shown as they are can give away a person's shift",
        "Beside a shifted date of the same event, they show how far all of that person's dates were moved.",
        "Omit them. If one is part of a key, first name a key without it in key_columns.",
    )
    warn_about(
        (name for name, plan in own if details["dates"] != "shift" and plan.type.is_dated and plan.action == "key"),
        "dates that are part of a key are shown as they are",
        "They have no noise, and through links they can give away the marked dates of the same events.",
        "If the rest of the key is unique, name that in key_columns.",
    )


def advise(
    name: str, tables: Sequence[Table], effects: Sequence[Effects], details: db.Row, max_recipients: int
) -> None:
    by_name = {table.member.name: table for table in tables}
    drafts = {table.member.name: (table.planned.draft, each) for table, each in zip(tables, effects, strict=True)}
    plan_warnings.advise(name, drafts, max_recipients)
    warn_about_links(by_name, tables)
    _warn_about_keys(tables, details)
    if loss := details.get("person"):
        subject = next(table.member.name for table in tables if table.member.subject)
        apart = [each.member.name for each in tables if each.planned.draft.marked and not each.member.has_subject]
        notice(
            f'for a whole person in "{subject}", a copy costs epsilon {loss[0]:.4g} (median) to {loss[1]:.4g} (worst)',
            "Epsilon is for one entry. This is the sum over the marked entries of all rows that link to that person, "
            "for numbers and dates that differ only a little."
            + f" It leaves out {quoted(apart)}, from where no link leads to a person." * bool(apart),
        )
