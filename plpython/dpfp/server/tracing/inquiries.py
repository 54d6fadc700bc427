"""dpfp_accuse(), dpfp_scores() and dpfp_extract()."""

import math
from collections.abc import Sequence

from dpfp.core.errors import UNDEFINED_COLUMN, UNDEFINED_OBJECT, Refusal
from dpfp.core.method import scoring
from dpfp.core.planning.settings import check_probability
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import notice
from dpfp.server.postgres.operations import operation
from dpfp.server.store import inquiries, releases, sources
from dpfp.server.store.releases import Release
from dpfp.server.store.rights import as_role
from dpfp.server.tracing import column_matching, verdicts, voting
from dpfp.server.tracing.column_matching import ColumnMatch
from dpfp.server.tracing.leaks import Leak
from dpfp.server.tracing.verdicts import Verdict
from dpfp.server.tracing.voting import Examination


def _named(leak: Leak, candidates: Sequence[Release]) -> list[ColumnMatch]:
    """If one release accounts for the leak's column names, releases that share no name with it are left out."""
    known = {plan.name for release in candidates for plan in release.plans}
    if unknown := [name for name in leak.options.values() if name is not None and name not in known]:
        hint = "dpfp.columns lists the columns of your sources."
        raise Refusal(f'no source has a column "{unknown[0]}"', hint=hint, sqlstate=UNDEFINED_COLUMN)
    named = [column_matching.by_name(leak, release) for release in candidates]
    if any(len(each.pairs) >= 0.8 * len(leak.names) and each.cells for each in named):
        return [each for each in named if each.cells]
    return named


def _examine(leak: Leak, candidates: Sequence[Release]) -> list[Examination]:
    """Which examinations are made depends on the leak and the releases, and never on a fingerprint."""
    if leak.sample_rows == 0:
        return []
    named = _named(leak, candidates)
    keyed = [column_matching.with_key(leak, each) for each in named]
    done = [voting.by_key(leak, each) for each in keyed if each.keys and each.cells]
    if not any(each.explains_leak for each in done):
        renamed = (column_matching.despite_names(leak, each) for each in keyed)
        done += [voting.by_key(leak, each) for each in renamed if each and each.keys and each.cells]
    if not any(each.explains_leak for each in done):
        keyless = [column_matching.without_key(leak, each) for each in named]
        widest = max((len(each.cells) for each in keyless), default=0)
        done += [voting.by_content(leak, each) for each in keyless if len(each.cells) >= max(2, widest / 2)]
    return sorted(done, key=lambda each: each.closeness, reverse=True)


def _investigate(leaked: int, source: int | None, columns: str | None) -> tuple[Leak, list[Examination]]:
    """The examinations, closest fit first."""
    relation = Relation.find(leaked)
    suspects = sources.owned() if source is None else [sources.get(source)]
    candidates = [release for suspect in suspects for release in reversed(releases.of(suspect))]

    def examine() -> tuple[Leak, list[Examination]]:
        leak = Leak(relation, columns)
        return leak, _examine(leak, candidates)

    steps_down = relation.kind == "v" and relation.schema != "dpfp_shares" and sources.is_member(relation.owner)
    leak, examinations = as_role(relation.owner, examine) if steps_down else examine()
    if source is not None and not examinations:
        examinations = [Examination(ColumnMatch(candidates[0], []), "key")]
    return leak, examinations


def _finding(leak: Leak, examined: Examination, figures: db.Row) -> db.Row:
    return figures | {
        "source_id": examined.release.source.id,
        "release": examined.release.number,
        "bits_recovered": int((examined.extracted >= 0).sum()),
        "rows_matched": examined.rows_matched,
        "evidence": examined.evidence(leak),
    }


def _inquire(
    leaked: int, source: int | None, false_accusation: float, columns: str | None
) -> tuple[list[Verdict], int]:
    """Every recipient's verdict, and how many of the first are accused."""
    check_probability("false_accusation", false_accusation)
    leak, examinations = _investigate(leaked, source, columns)
    scored = verdicts.score(examinations)
    accused = [verdict for verdict in scored if verdict.log10_p <= math.log10(false_accusation)]
    findings = [(verdict.examination, verdict.row()) for verdict in accused] or [
        (each, {}) for each in examinations[:1]
    ]
    for examined in {id(each): each for each, _ in findings if each.cells}.values():
        verdicts.report_match(leak, examined)
    reason = None
    if not accused:
        reason, hint = verdicts.why_nobody(leak, next(iter(examinations), None), false_accusation)
        notice(f"nobody is accused: {reason}", hint=hint)
    inquiries.record(leak.relation.label, false_accusation, reason, [_finding(leak, *each) for each in findings])
    return scored, len(accused)


@operation
def accuse(leaked: int, source: int | None, false_accusation: float, columns: str | None) -> list[db.Row]:
    scored, accused = _inquire(leaked, source, false_accusation, columns)
    return [verdict.row() for verdict in scored[:accused]]


@operation
def scores(leaked: int, source: int | None, false_accusation: float, columns: str | None) -> list[db.Row]:
    scored, accused = _inquire(leaked, source, false_accusation, columns)
    return [verdict.row() | {"accused": place < accused} for place, verdict in enumerate(scored)]


@operation
def extract(leaked: int, source: int | None, columns: str | None) -> str:
    """From the examination that accuses someone, or else from the closest fit."""
    leak, examinations = _investigate(leaked, source, columns)
    if not examinations:
        reason, hint = verdicts.why_nobody(leak, None, scoring.FALSE_ACCUSATION)
        raise Refusal(f"no fingerprint can be extracted: {reason}", hint=hint, sqlstate=UNDEFINED_OBJECT)
    strongest = verdicts.score(examinations)[:1] if len(examinations) > 1 else []
    telling = [verdict.examination for verdict in strongest if verdict.log10_p <= math.log10(scoring.FALSE_ACCUSATION)]
    return scoring.spell([*telling, *examinations][0].extracted)
