"""dpfp_protect(): a table's settings and first release."""

from dpfp.core.errors import WRONG_STATE, Refusal
from dpfp.core.planning.settings import DEFAULT_MAX_RECIPIENTS, Settings, check_limits, check_secret
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import warning
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import hints, issuing, other_sources
from dpfp.server.sharing.planning import with_defaults
from dpfp.server.store import configuration, datasets, sources
from dpfp.server.store.sources import Source

_FIXED = ("scheme", "epsilon2", "epsilon3")


def warn_if_reused(source: Source) -> None:
    if other := configuration.with_same_secret(source):
        warning(
            f"{other} has the same secret",
            "Cells with the same key and column name get the same noise. Unless their values and settings are the "
            "same too, that reveals true values. A leak of one source can also accuse a namesake of the other.",
            "Leave secret out, except to reproduce a source with the same rows and settings.",
        )


@operation
def protect(oid: int, max_recipients: int, max_epsilon: float | None, secret: bytes | None, settings: Settings) -> None:
    check_limits(max_recipients, max_epsilon)
    check_secret(secret)
    source = sources.lock_or_create(Relation.find(oid))
    settings = with_defaults(settings, source.settings if source.recipients else None)
    if source.recipients == 0:
        issuing.start(source, settings, max_recipients, max_epsilon, secret)
        configuration.save_dormant_columns(source, "{}")
        datasets.save_details(source, {"supplied_secret": secret is not None})
        other_sources.warn(source, [source.table()])
        if secret:
            warn_if_reused(source)
        return
    changed = [name for name, value in vars(settings).items() if value != getattr(source.settings, name)]
    changed += ["secret"] * (secret not in (None, source.secret))
    changed += ["max_recipients"] * (max_recipients != source.max_recipients)
    changed += ["max_epsilon"] * (max_epsilon != source.max_epsilon)
    if changed:
        limits = {"max_recipients": max_recipients, "max_epsilon": max_epsilon}
        defaults = vars(Settings(realistic=None)) | {"max_recipients": DEFAULT_MAX_RECIPIENTS, "max_epsilon": None}
        asked = {name: value for name, value in (vars(settings) | limits).items() if value != defaults[name]}
        asked = {name: value for name, value in asked.items() if name in changed and name not in _FIXED}
        hint = "dpfp_reconfigure changes those that you give it, and dpfp_forget drops a trial."
        if asked:
            hint = (
                f"Call {hints.reconfiguring(source, settings, asked)}. Other noise is a reissue, which spends budget."
            )
        raise Refusal(
            f"the settings of {source.name} cannot change after it was shared, except by dpfp_reconfigure",
            detail=f"This call differs in {', '.join(changed)}.",
            hint=hint,
            sqlstate=WRONG_STATE,
        )
