"""Tracing on German Credit, whose attributes are skewed and correlated, against leakers who make use of that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpfp.core.method.mechanisms import MECHANISMS
from experiments.paper import tables
from experiments.paper.informed import Informed
from experiments.paper.lab import PAIRED, PAPER, Setting, Source
from experiments.paper.mitigation import conform, distance
from experiments.paper.page import Bullets, Grid, Section, at_epsilons, missing_file, span
from experiments.paper.tables import Codes, Table
from sandbox.cluster import Connection

TITLE = "Correlation and denoising"
EPSILONS = (0.25, 2, 4)
SETTINGS = (PAPER, PAIRED)
RECIPIENTS, LEAKERS = 10, 3
SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)


class Leaks(NamedTuple):
    traced: int
    wrong: float  # the mean share of entries that differ from the source

    def __str__(self) -> str:
        return f"{self.traced} ({self.wrong:.0%})"


class Escape(NamedTuple):
    wrong: float
    share: float

    def __str__(self) -> str:
        return f"{self.share:.0%} ({self.wrong:.0%})"


@dataclass
class Siege:
    """What the attacks do to one set of copies."""

    distance: float
    untouched: Leaks
    denoised: Leaks
    flip: Escape | None
    repair: Escape | None

    @property
    def cheapest(self) -> float:
        """The least share of wrong entries in a leak that a correlation attack got through, or 1."""
        return min((escape.wrong for escape in (self.flip, self.repair) if escape), default=1)

    def cells(self) -> list[object]:
        return [self.denoised, self.flip or "none", self.repair or "none"]


def _leaked(source: Source, leaks: list[Codes]) -> Leaks:
    traced = sum(source.trace(leaker, leak).traced for leaker, leak in enumerate(leaks))
    return Leaks(traced, float(np.mean([source.table.changed(leak) for leak in leaks])))


def _first_escape(source: Source, copies: list[Codes], attack: Callable[[Codes, float], Codes]) -> Escape | None:
    for share in SHARES:
        if (leaks := _leaked(source, [attack(copy, share) for copy in copies])).traced < len(copies):
            return Escape(leaks.wrong, share)
    return None


def _siege(source: Source, informed: Informed, copies: list[Codes]) -> Siege:
    return Siege(
        float(np.mean([distance(source.table, copy, informed.true) for copy in copies])),
        _leaked(source, copies),
        _leaked(source, [informed.denoise(copy) for copy in copies]),
        _first_escape(source, copies, informed.flip),
        _first_escape(source, copies, informed.repair),
    )


class Case:
    def __init__(self, connection: Connection, table: Table, setting: Setting, epsilon: float) -> None:
        source = Source(connection, table, setting, epsilon, "correlation")
        views = source.share(RECIPIENTS)[:LEAKERS]
        mechanisms = (MECHANISMS[setting.mechanism](int(size), epsilon, 1) for size in table.sizes)
        informed = Informed(table, [mechanism.transitions() for mechanism in mechanisms])
        copies = [source.read(view) for view in views]
        self.names = [setting.label, epsilon]
        self.built_in = _leaked(source, [source.read(f"dpfp_denoise(NULL::{view})") for view in views])
        self.plain = _siege(source, informed, copies)
        self.mitigated = _siege(source, informed, [conform(table, copy, informed.true) for copy in copies])


def _finding(setting: Setting, cases: dict[float, Case]) -> str:
    denoising = {e: min(case.built_in.traced, case.plain.denoised.traced) < LEAKERS for e, case in cases.items()}
    escapes = {epsilon: case.plain.cheapest for epsilon, case in cases.items() if case.plain.cheapest < 1}
    attacks = {
        "Denoising": denoising,
        "The paper's attack": {epsilon: bool(case.plain.flip) for epsilon, case in cases.items()},
        "The repairing attack": {epsilon: bool(case.plain.repair) for epsilon, case in cases.items()},
    }
    outcomes = [
        f"{attack} escapes {at_epsilons(where)}." if any(where.values()) else f"{attack} never escapes."
        for attack, where in attacks.items()
    ]
    price = [f"A leak that escapes is {span(escapes.values(), '.0%')} wrong."] if escapes else []
    return " ".join([f"**Under {setting.label}:**", *outcomes, *price])


def _summary(cases: list[Case]) -> str:
    denoised = sum(min(case.built_in.traced, case.plain.denoised.traced) < LEAKERS for case in cases)
    escapes = [case.plain.cheapest for case in cases if case.plain.cheapest < 1]
    price = f" The leak is then {span(escapes, '.0%')} wrong." if escapes else ""
    return (
        f"Denoising lets a leaker escape in {denoised or 'none'} of the {len(cases)} cases. Rewriting the copy with "
        f"knowledge of the true correlations does in {len(escapes) or 'none'}.{price}"
    )


def _mitigation_finding(cases: list[Case]) -> str:
    flips = sum(bool(case.plain.flip) for case in cases), sum(bool(case.mitigated.flip) for case in cases)
    repairs = sum(bool(case.plain.repair) for case in cases), sum(bool(case.mitigated.repair) for case in cases)
    dearer = sum(case.mitigated.cheapest > case.plain.cheapest for case in cases)
    noisier = sum(case.mitigated.untouched.wrong > case.plain.untouched.wrong for case in cases)
    return (
        f"The paper's attack escapes in {flips[0]} of the {len(cases)} cases without the mitigation, and in {flips[1]} "
        f"with it. The repairing attack escapes in {repairs[0]} without it, and in {repairs[1]} with it. The "
        f"mitigation makes the best escaping leak less accurate in {dearer} cases. It makes an honest recipient's copy "
        f"less accurate in {noisier}. The extension does not apply it."
    )


def run(connection: Connection) -> Section:
    if (table := tables.german_credit()) is None:
        skipped = f"Skipped: {missing_file('german_credit.csv')}."
        return Section(TITLE, skipped, [skipped])
    by_setting = {setting: {e: Case(connection, table, setting, e) for e in EPSILONS} for setting in SETTINGS}
    cases = [case for by_epsilon in by_setting.values() for case in by_epsilon.values()]
    commonest = np.array([np.bincount(column).argmax() for column in table.codes.T])
    attacks = ["informed denoising", "paper's attack", "repairing attack"]
    return Section(
        TITLE,
        _summary(cases),
        [
            "Nursery's attributes are independent, so this section uses German Credit. It has "
            f"{len(table.codes):,} rows and {len(table.columns)} attributes. Numbers with many values are cut into "
            f"{tables.RANGES} ranges. {LEAKERS} of {RECIPIENTS} recipients leak in turn, after each of four attacks:",
            Bullets(
                [
                    "`dpfp_denoise` needs only the view. In the other three attacks, the leaker also knows the true "
                    "joint distribution of every pair of attributes.",
                    "Informed denoising gives each entry its likeliest true value.",
                    "The paper's attack finds the entries whose pairs of values are furthest from their true "
                    "frequency. It flips their last bit.",
                    "The repairing attack finds the entries whose pairs are too frequent. It puts the likeliest other "
                    "value in their place.",
                ]
            ),
            "The first three results in a row count the leaks that are traced. The last two give the least share of "
            f"entries that the attack must alter for some leaker to escape. Shares from {span(SHARES, '.0%')} were "
            "tried. An attack that alters too much inverts the fingerprint and is traced again, so a narrow escape "
            "between two shares may be missed.",
            "The brackets say how much of the leak is wrong. For comparison, someone with no copy who fills every "
            f"column with its commonest value gets {table.changed(commonest):.0%} wrong.",
            Grid(
                ["", "ε", "untouched", "`dpfp_denoise`", *attacks],
                [[*case.names, case.plain.untouched, case.built_in, *case.plain.cells()] for case in cases],
            ),
            *(_finding(setting, by_epsilon) for setting, by_epsilon in by_setting.items()),
            "The paper's mitigation edits a copy until its pairwise distributions look true. "
            "`experiments/paper/mitigation.py` does that to an exported copy. It uses only public distributions, which "
            "here are the ones that the leaker knows. The next table repeats the attacks on such copies. Its distance "
            "is the mean total variation distance of the pairs, before and after the mitigation.",
            Grid(
                ["", "ε", "distance", "untouched", *attacks],
                [
                    [
                        *c.names,
                        f"{c.plain.distance:.3f} → {c.mitigated.distance:.3f}",
                        c.mitigated.untouched,
                        *c.mitigated.cells(),
                    ]
                    for c in cases
                ],
            ),
            _mitigation_finding(cases),
        ],
    )
