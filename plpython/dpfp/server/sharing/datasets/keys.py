"""dpfp_real_key() and dpfp_pseudonym()."""

from dpfp.core.datasets.pseudonyms import Disguise
from dpfp.core.errors import INVALID_DATA, UNDEFINED_COLUMN, UNDEFINED_OBJECT, Refusal
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import quoted
from dpfp.server.postgres.operations import operation
from dpfp.server.store import datasets, releases, sources


@operation
def translate(name: str, oid: int | None, value: str | None, column: str | None, backwards: bool) -> str | None:
    dataset, relation = datasets.get(name), Relation.find(oid)
    shown = sources.behind_view(relation)
    members = (
        each for each in sources.members(dataset) if each.relation == relation.oid or (shown and shown.id == each.id)
    )
    if (member := next(members, None)) is None:
        hint = "SELECT dataset, source FROM dpfp.sources lists them."
        raise Refusal(f"{relation.label} is no table of dataset {name}", hint=hint, sqlstate=UNDEFINED_OBJECT)
    plans = {plan.name: plan for release in releases.of(member) for plan in release.plans if plan.pseudonym}
    keys = [each for each, plan in plans.items() if plan.action == "key"]
    plan = plans.get(column or (keys[0] if len(keys) == 1 else ""))
    if plan is None or plan.pseudonym is None:
        raise Refusal(
            f"{relation.label} has no single key with pseudonyms"
            if column is None
            else f'column "{column}" has no pseudonyms',
            hint=f"Name one of {quoted(plans)} in column_name." if plans else "Its keys are shown as they are.",
            sqlstate=UNDEFINED_COLUMN,
        )
    try:
        return None if value is None else Disguise(dataset.secret, plan.pseudonym, plan.type.kind, backwards).one(value)
    except ValueError:
        hint = f"Give a value of type {plan.type.sql}."
        raise Refusal(f'"{value}" is no value of column "{plan.name}"', hint=hint, sqlstate=INVALID_DATA) from None
