"""dpfp_set_budget(), enforcing a source's limits, and the figures of dpfp.budget."""

import math
from collections.abc import Sequence

from dpfp.core.errors import BUDGET_EXCEEDED, Refusal
from dpfp.core.planning import losses
from dpfp.core.planning.plans import Loss
from dpfp.core.planning.settings import check_limits
from dpfp.server.postgres.messages import counted
from dpfp.server.postgres.operations import operation
from dpfp.server.store import configuration, datasets, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.sources import Source

_ROUNDING = 1e-12


def _max_epsilon(source: Source, epsilons: Sequence[float]) -> float:
    return source.max_epsilon or source.settings.accountant.enforced(epsilons[:1], source.max_recipients)


def _enforce(source: Source, epsilons: Sequence[float]) -> None:
    accountant, limit = source.settings.accountant, _max_epsilon(source, epsilons)
    if source.recipients > source.max_recipients:
        raise Refusal(
            f"{source.name} would pass its limit of {counted(source.max_recipients, 'recipient')}",
            detail="Revoked shares count too.",
            hint=f"Raise it with {source.call('set_budget', f'max_recipients => {source.recipients}')}.",
            sqlstate=BUDGET_EXCEEDED,
        )
    shares = max(source.recipients, 1)
    if (spent := accountant.enforced(epsilons, shares)) > limit * (1 + _ROUNDING):
        enough = math.ceil(accountant.enforced(epsilons, source.max_recipients) * 100) / 100
        raised = f"max_epsilon => {enough}"
        call = source.call("set_budget", raised) if source.recipients else raised
        raise Refusal(
            f"{source.name} would pass its privacy budget",
            detail=f"{counted(len(epsilons), 'release')} and {counted(shares, 'share')} cost epsilon {spent:.5g}, "
            f"and max_epsilon is {limit:.5g}.",
            hint=f"If that loss is acceptable, {call} covers all of max_recipients.",
            sqlstate=BUDGET_EXCEEDED,
        )


def _losses(history: Sequence[Release]) -> list[list[list[Loss]]]:
    """Return the losses of the marked columns: for each number of a release, and in it for each table."""
    return [
        [list(losses.of_columns(release.plans).values()) for release in history if release.number == number]
        for number in sorted({release.number for release in history})
    ]


def _halves(by_number: Sequence[list[list[Loss]]]) -> list[float]:
    """Half of each release's pooled loss. The accountant doubles it, as it does the ε of two independent candidates."""
    return [max(loss.pooled for table in tables for loss in table) / 2 for tables in by_number]


def account(source: Source, history: Sequence[Release]) -> None:
    """Store a locked holder's new counts and limits, or refuse them. `history` is all releases of all its members."""
    accountant, by_number = source.settings.accountant, _losses(history)
    halves = _halves(by_number)
    epsilons = [max(loss.epsilon for table in tables for loss in table) for tables in by_number]
    _enforce(source, halves)
    figures = losses.of_copy((table for tables in by_number for table in tables), accountant.epsilon_svt) | {
        "epsilon_pooled": accountant.pooled(halves, source.recipients),
        "epsilon_nominal": accountant.nominal(epsilons, source.recipients),
        "delta": accountant.delta,
        "max_recipients": source.max_recipients,
        "max_epsilon": _max_epsilon(source, halves),
    }
    configuration.save_budget(source, figures)


def set_limits(source: Source, max_recipients: int | None, max_epsilon: float | None) -> None:
    if max_recipients is None and max_epsilon is None:
        raise Refusal("no limit was given", hint="Give max_recipients, max_epsilon or both.")
    source.max_recipients = source.max_recipients if max_recipients is None else max_recipients
    source.max_epsilon = source.max_epsilon if max_epsilon is None else max_epsilon
    check_limits(source.max_recipients, source.max_epsilon)
    account(source, datasets.history(source))
    configuration.record_budget_change(source)


@operation
def set_budget(oid: int, max_recipients: int | None, max_epsilon: float | None) -> None:
    set_limits(sources.lock(sources.get(oid)), max_recipients, max_epsilon)


def limit(holder: Source) -> float:
    return _max_epsilon(holder, _halves(_losses(datasets.history(holder))))


def needed_for_reissue(holder: Source, half: float | None = None) -> float | None:
    """The max_epsilon that one more release needs, if the present one is too low. By default it is like the last."""
    halves, accountant = _halves(_losses(datasets.history(holder))), holder.settings.accountant
    more = [*halves, half or halves[-1]]
    if not holder.recipients or accountant.enforced(more, holder.recipients) <= _max_epsilon(holder, halves):
        return None
    return math.ceil(accountant.enforced(more, holder.max_recipients) * 100) / 100
