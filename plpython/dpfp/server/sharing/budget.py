"""dpfp_set_budget(), enforcing a source's limits, and the figures of dpfp.budget."""

import math
from collections.abc import Sequence

from dpfp.core.errors import BUDGET_EXCEEDED, Refusal
from dpfp.core.planning.settings import check_limits
from dpfp.server.postgres.messages import counted, literal
from dpfp.server.postgres.operations import operation
from dpfp.server.store import releases, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.sources import Source

_ROUNDING = 1e-12


def _max_epsilon(source: Source, epsilons: Sequence[float]) -> float:
    return source.max_epsilon or source.settings.accountant.enforced(epsilons[:1], source.max_recipients)


def _enforce(source: Source, epsilons: Sequence[float]) -> None:
    accountant, name, limit = source.settings.accountant, literal(source.name), _max_epsilon(source, epsilons)
    if source.recipients > source.max_recipients:
        raise Refusal(
            f"{source.name} would pass its limit of {counted(source.max_recipients, 'recipient')}",
            detail="Revoked shares count too.",
            hint=f"Raise it with dpfp_set_budget({name}, max_recipients => {source.recipients}).",
            sqlstate=BUDGET_EXCEEDED,
        )
    shares = max(source.recipients, 1)
    if (spent := accountant.enforced(epsilons, shares)) > limit * (1 + _ROUNDING):
        enough = math.ceil(accountant.enforced(epsilons, source.max_recipients) * 100) / 100
        call = f"dpfp_set_budget({name}," if source.recipients else f"dpfp_protect({name}, ...,"
        raise Refusal(
            f"{source.name} would pass its privacy budget",
            detail=f"{counted(len(epsilons), 'release')} and {counted(shares, 'share')} cost epsilon {spent:.5g}, "
            f"and max_epsilon is {limit:.5g}.",
            hint=f"If that loss is acceptable, {call} max_epsilon => {enough}) covers all of max_recipients.",
            sqlstate=BUDGET_EXCEEDED,
        )


def account(source: Source, history: Sequence[Release]) -> None:
    """Store a locked holder's new counts and limits, or refuse them. `history` is all releases of all its members."""
    accountant, svt = source.settings.accountant, source.settings.accountant.epsilon_svt
    markings = [(release.number, [plan.marking for plan in release.having("mark")]) for release in history]
    by_number = [
        [marking for number, some in markings if number == wanted for marking in some]
        for wanted in sorted({release.number for release in history})
    ]
    epsilons = [max(marking.epsilon for marking in each) for each in by_number]
    halves = [max(marking.epsilon_pooled for marking in each) / 2 for each in by_number]  # the accountant doubles them
    _enforce(source, halves)
    figures = {
        "epsilon_copy": max(epsilons) + svt,
        "epsilon_pooled": accountant.pooled(halves, source.recipients),
        "epsilon_nominal": accountant.nominal(epsilons, source.recipients),
        "epsilon_full_range": max(marking.epsilon_full_range for each in by_number for marking in each) + svt,
        "epsilon_row": max(sum(marking.epsilon + svt for marking in some) for _, some in markings),
        "delta": accountant.delta,
        "max_recipients": source.max_recipients,
        "max_epsilon": _max_epsilon(source, halves),
    }
    sources.save_budget(source, figures)


@operation
def set_budget(oid: int, max_recipients: int | None, max_epsilon: float | None) -> None:
    source = sources.lock(sources.get(oid))
    if max_recipients is None and max_epsilon is None:
        raise Refusal("no limit was given", hint="Give max_recipients, max_epsilon or both.")
    source.max_recipients = source.max_recipients if max_recipients is None else max_recipients
    source.max_epsilon = source.max_epsilon if max_epsilon is None else max_epsilon
    check_limits(source.max_recipients, source.max_epsilon)
    account(source, releases.of(source))
    sources.record_budget_change(source)


def reissue_call(source: Source) -> str:
    """For a hint: the call that reissues a source, after one that raises its limit if that is needed."""
    holder, call = source.holder, source.call("refresh", "reissue => true")
    epsilons = [release.epsilon for release in releases.of(source)]
    accountant, more = holder.settings.accountant, [*epsilons, epsilons[-1]]
    if not holder.recipients or accountant.enforced(more, holder.recipients) <= _max_epsilon(holder, epsilons):
        return call
    enough = math.ceil(accountant.enforced(more, holder.max_recipients) * 100) / 100
    return f"{source.call('set_budget', f'max_epsilon => {enough}')}, {call}"
