"""How much of a fingerprint survives when the leaker redraws most last bits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import skellam

from experiments import leaks
from experiments.paper import published, tables
from experiments.paper.baselines import SLOTS, LiMarks, expected_changed, flip_last_bits, flip_probability
from experiments.paper.lab import PAIRED, PAIRED_BITWISE, PAPER, Setting, Source, Verdict, generator
from experiments.paper.page import Bullets, Figure, Grid, Panel, Section, at_epsilons, innocents
from experiments.paper.tables import Codes, Table
from sandbox.cluster import Connection

RUNS, RECIPIENTS = 20, 10
REDRAWN = 0.8
TOLERANCE = 4  # bits


class Outcome(NamedTuple):
    verdict: Verdict
    matches: int  # with an undecided bit read as 0


def redraw(table: Table, copy: Codes, random: np.random.Generator) -> Codes:
    """A redrawn bit comes out different half of the time."""
    return flip_last_bits(table, copy, random.random(copy.shape) < REDRAWN / 2)


def expected_matches(table: Table, epsilon: float) -> float:
    """A slot's right and wrong votes are Poisson counts, from twice as many entries as change. A tie is a coin toss."""
    votes = 2 * expected_changed(table, epsilon) * table.codes.size / SLOTS
    margin = skellam(votes * (1 - REDRAWN / 2), votes * REDRAWN / 2)
    return SLOTS * float(margin.sf(0) + margin.pmf(0) / 2)


def _matches(extracted: NDArray[np.int8], fingerprint: NDArray[np.integer]) -> int:
    return int(np.sum(np.maximum(extracted, 0) == fingerprint))


def _outcome(source: Source, leaker: int, leak: Codes) -> Outcome:
    verdict = source.trace(leaker, leak)
    return Outcome(verdict, _matches(source.extracted(), source.fingerprint(leaker)))


def paper_outcomes(connection: Connection, epsilon: float, runs: int) -> list[Outcome]:
    """Each run has a secret of its own."""
    table, random, outcomes = tables.nursery(), generator("flipping", epsilon), []
    for number in range(runs):
        source = Source(connection, table, PAPER, epsilon, f"flipping {number}")
        outcomes.append(_outcome(source, 0, redraw(table, source.read(source.share(RECIPIENTS)[0]), random)))
    return outcomes


def _paired_verdicts(connection: Connection, setting: Setting, epsilon: float) -> list[Verdict]:
    """Two secrets serve for all the runs, since each recipient leaks in turn."""
    table, random, verdicts = tables.nursery(), generator("flipping", setting.label, epsilon), []
    for number in range(RUNS // RECIPIENTS):
        source = Source(connection, table, setting, epsilon, f"flipping {number}")
        for leaker, view in enumerate(source.share(RECIPIENTS)):
            copy = source.read(view)
            leak = (
                redraw(table, copy, random)
                if setting.sensitivity
                else leaks.redrawn(table.keyed(copy), REDRAWN, random)
            )
            verdicts.append(source.trace(leaker, leak))
    return verdicts


def _li_matches(share: float) -> tuple[float, float]:
    """Mean matches, with an undecided bit read as 0 and with it counted as wrong."""
    table, random, counts = tables.nursery(), generator("li", share), []
    for _ in range(RUNS):
        marks = LiMarks(table, share, random)
        extracted = marks.extract(redraw(table, marks.insert(table.codes), random))
        counts.append((_matches(extracted, marks.fingerprint), np.sum(extracted == marks.fingerprint)))
    lenient, strict = np.mean(counts, axis=0)
    return lenient, strict


def _inverted(connection: Connection) -> str:
    table, epsilon = tables.nursery(), min(published.BIT_MATCHES)
    source = Source(connection, table, PAPER, epsilon, "inverting")
    copy = source.read(source.share(RECIPIENTS)[0])
    outcome = _outcome(source, 0, flip_last_bits(table, copy, generator("inverting").random(copy.shape) < REDRAWN))
    return (
        f"The paper words its attack as flipping {REDRAWN:.0%} of the bits. Taken literally, that leaves "
        f"{outcome.matches} matches at ε = {epsilon}. `dpfp_accuse` also tests the opposite of each fingerprint, and "
        f"{'names' if outcome.verdict.traced else 'does not name'} the leaker."
    )


def _traced(verdicts: list[Verdict]) -> str:
    right = sum(verdict.bits_matched for verdict in verdicts) / len(verdicts)
    recovered = sum(verdict.bits_recovered for verdict in verdicts) / len(verdicts)
    return f"{sum(verdict.traced for verdict in verdicts)} ({right:,.0f} of {recovered:,.0f})"


def run(connection: Connection) -> Section:
    table, epsilons = tables.nursery(), list(published.BIT_MATCHES)
    expected = {epsilon: expected_matches(table, epsilon) for epsilon in epsilons}
    outcomes = {epsilon: paper_outcomes(connection, epsilon, RUNS) for epsilon in epsilons}
    ours = {epsilon: float(np.mean([outcome.matches for outcome in outcomes[epsilon]])) for epsilon in epsilons}
    spread = {epsilon: np.std([outcome.matches for outcome in outcomes[epsilon]], ddof=1) for epsilon in epsilons}
    li_equal = {epsilon: _li_matches(2 * flip_probability(epsilon))[0] for epsilon in epsilons}
    li_strict = {epsilon: _li_matches(expected_changed(table, epsilon))[1] for epsilon in epsilons}
    verdicts = {PAPER: {epsilon: [outcome.verdict for outcome in outcomes[epsilon]] for epsilon in epsilons}}
    for setting in (PAIRED_BITWISE, PAIRED):
        verdicts[setting] = {epsilon: _paired_verdicts(connection, setting, epsilon) for epsilon in epsilons}

    lines: dict[str, list[float]] = {
        "published": list(published.BIT_MATCHES.values()),
        PAPER.label: list(ours.values()),
        "Li, equal utility": list(li_equal.values()),
        "published Li": list(published.LI_BIT_MATCHES.values()),
        "Li, paper's λ": list(li_strict.values()),
    }
    matches = [
        [
            *(epsilon, published.BIT_MATCHES[epsilon], f"{expected[epsilon]:.1f}"),
            *(f"{ours[epsilon]:.1f} ± {spread[epsilon]:.1f}", f"{li_equal[epsilon]:.1f}"),
            *(published.LI_BIT_MATCHES[epsilon], f"{li_strict[epsilon]:.1f}"),
        ]
        for epsilon in epsilons
    ]
    near_expected, near_paper = (
        at_epsilons({epsilon: abs(ours[epsilon] - target[epsilon]) <= TOLERANCE for epsilon in epsilons})
        for target in (expected, published.BIT_MATCHES)
    )
    finding = (
        f"The bits that {PAPER.label} recovers are within {TOLERANCE} of the expected number {near_expected}. They are "
        f"within {TOLERANCE} of the paper's number {near_paper}. At equal utility it recovers at most "
        f"{max(ours[e] - li_equal[e] for e in epsilons):.1f} bits more than Li's scheme. The paper shows a lead of up "
        f"to {max(published.BIT_MATCHES[e] - published.LI_BIT_MATCHES[e] for e in epsilons)}."
    )
    always: dict[Setting, dict[float, bool]] = {
        s: {e: all(v.traced for v in runs) for e, runs in each.items()} for s, each in verdicts.items()
    }
    traced = {s: sum(v.traced for runs in by_epsilon.values() for v in runs) for s, by_epsilon in verdicts.items()}
    everything = [verdict for by_epsilon in verdicts.values() for runs in by_epsilon.values() for verdict in runs]
    return Section(
        "Random flipping",
        finding,
        [
            f"The leaker redraws the last bit of {REDRAWN:.0%} of the entries. The table counts how many of the 128 "
            "extracted bits are the leaker's. An undecided bit is read as 0. Each figure is the mean of "
            f"{RUNS} runs, and ± gives the standard deviation of one run. The expected number is calculated from the "
            "distribution of a slot's votes.",
            Grid(["ε", "published", "expected", *list(lines)[1:]], matches),
            "Li is the 2005 scheme of Li, Swarup and Jajodia. It overwrites a share λ of the last bits. Half of those "
            "already hold the mark, so it changes as many entries as dpfp when λ = 2p. That is the column for equal "
            "utility.",
            "The last column takes the paper's λ instead, which is the share of entries that Algorithm 1 changes. It "
            "also counts an undecided bit as wrong. It comes within "
            f"{max(abs(li_strict[e] - published.LI_BIT_MATCHES[e]) for e in epsilons):.1f} bits of the figures that "
            "the paper gives for Li.",
            finding,
            Figure("flipping", "Bit matches against ε", [Panel("Bits matched of 128", "ε", epsilons, lines)]),
            f"Matching bits is not yet an accusation. The next table counts how many of the {RUNS} leaks are traced, "
            f"among {RECIPIENTS} recipients. The brackets say how many of the recovered bits are right, on average. "
            f"Under {PAIRED.label} the last bit is not special, so there the leaker redraws whole values.",
            Grid(
                ["ε", *(setting.label for setting in verdicts)],
                [[e, *(_traced(by_epsilon[e]) for by_epsilon in verdicts.values())] for e in epsilons],
            ),
            Bullets([f"{s.label} traces every leak {at_epsilons(where)}." for s, where in always.items()]),
            f"{PAPER.label} and {PAIRED_BITWISE.label} put the same noise into a copy, but the second is built for "
            f"collusion. In all, the first traces {traced[PAPER]} leaks and the second {traced[PAIRED_BITWISE]}. "
            + innocents(sum(verdict.innocents_accused for verdict in everything), len(everything)),
            _inverted(connection),
        ],
    )
