"""dpfp_forget(): dropping a trial."""

from dpfp.core.errors import UNDEFINED_OBJECT, Refusal
from dpfp.server.postgres.messages import counted, literal, notice
from dpfp.server.postgres.operations import operation
from dpfp.server.store import forgetting, sources
from dpfp.server.store.sources import Source


def _dropped(name: str | None) -> Source:
    """A source whose table and views have all gone has only its name left."""
    found = [each for each in sources.owned(even_unshared=True) if not each.relation and not each.is_dataset]
    if source := next((each for each in found if each.name == name), None):
        return source
    hint = "Name a table or one of its views. NULL is for a source that dpfp.sources lists as dropped."
    raise Refusal("the source is NULL, and confirm names no dropped one", hint=hint, sqlstate=UNDEFINED_OBJECT)


def forget_holder(holder: Source, confirm: str | None) -> None:
    holder = sources.lock(holder)
    recipients = counted(holder.recipients, "recipient")
    if confirm not in (holder.name, holder.name.removesuffix(" (dropped)")):
        raise Refusal(
            f"confirm must be the name of the source, {literal(holder.name)}",
            detail=f"It has {recipients}. Once it is forgotten, no leak of theirs can ever be traced.",
            hint=f"If you are sure, call {holder.call('forget', f'confirm => {literal(holder.name)}')}.",
        )
    forgetting.forget(holder)
    notice(
        f"{holder.name} is forgotten, with the evidence on its {recipients}",
        "What they have received still counts towards the privacy loss of the people in it." * bool(holder.recipients),
        "dpfp.budget_changes records what it had spent.",
    )


@operation
def forget(oid: int | None, confirm: str | None) -> None:
    forget_holder(_dropped(confirm) if oid is None else sources.get(oid), confirm)
