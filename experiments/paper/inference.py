"""The attribute inference attack on one copy, against the paper's bound."""

import math
from typing import NamedTuple

import numpy as np

from experiments.paper import tables
from experiments.paper.lab import PAIRED, PAPER, PAPER_FULL, Source
from experiments.paper.page import Figure, Grid, Panel, Section, at_epsilons
from experiments.paper.tables import Codes
from sandbox.cluster import Connection

EPSILONS = (0.25, 0.5, 1, 2, 3, 4)
ATTRIBUTES = ("finance", "housing")
SETTINGS = (PAPER, PAPER_FULL, PAIRED)
STANDARD_ERRORS = 4


class Capability(NamedTuple):
    """The paper's InfCap: the highest posterior of any value, and how many entries it was counted on."""

    posterior: float
    entries: int

    def exceeds(self, limit: float) -> bool:
        return self.posterior > limit + STANDARD_ERRORS * math.sqrt(limit * (1 - limit) / self.entries)


def bound(epsilon: float) -> float:
    """ψe^ε / (ψe^ε + 1), where ψ = 1 because Nursery's attributes are uniform and independent."""
    return 1 / (1 + math.exp(-epsilon))


def tally(seen: Codes, truth: Codes) -> Codes:
    """How often each true value (a column) lies behind each distinct observation (a row)."""
    groups = np.unique(seen, return_inverse=True)[1]
    counts = np.zeros((groups.max() + 1, truth.max() + 1), np.int64)
    np.add.at(counts, (groups, truth), 1)
    return counts


def capability(seen: Codes, truth: Codes) -> Capability:
    return max(Capability(float(row.max() / row.sum()), int(row.sum())) for row in tally(seen, truth))


def run(connection: Connection) -> Section:
    table = tables.nursery()
    copies = {s: {e: Source(connection, table, s, e, "inference").copy() for e in EPSILONS} for s in SETTINGS}
    found = {
        (name, setting): {e: capability(copy[:, t], table.codes[:, t]) for e, copy in copies[setting].items()}
        for name, t in zip(ATTRIBUTES, map(table.columns.index, ATTRIBUTES), strict=True)
        for setting in SETTINGS
    }
    over = {case: {e: result.exceeds(bound(e)) for e, result in results.items()} for case, results in found.items()}
    broken = [
        f"`{name}` under {s.label} {at_epsilons(where)}" for (name, s), where in over.items() if any(where.values())
    ]
    held = len(over) - len(broken)
    finding = f"The paper's bound on an attacker's confidence holds in {held} of {len(over)} cases."
    if broken:
        finding += f" It fails for {'; '.join(broken)}."
    bounds = [bound(epsilon) for epsilon in EPSILONS]
    lines = {case: [result.posterior for result in results.values()] for case, results in found.items()}
    panels = [
        Panel(
            f"Highest posterior, {name}", "ε", EPSILONS, {s.label: lines[name, s] for s in SETTINGS} | {"bound": bounds}
        )
        for name in ATTRIBUTES
    ]
    rows = [["", "bound", *(f"{limit:.3f}" for limit in bounds)]]
    rows += [[f"`{name}`", s.label, *(f"{value:.3f}" for value in line)] for (name, s), line in lines.items()]
    return Section(
        "Attribute inference",
        finding,
        [
            "The attacker knows all other entries, and counts how often each true value lies behind each shown value. "
            "The table gives the most confidence that this yields, which is called the highest posterior. It uses the "
            "paper's two attributes: `finance` has two values, and `housing` has three.",
            "The paper's bound is ψe^ε / (ψe^ε + 1), here with ψ = 1. A count may pass the bound by chance. So the "
            f"bound is said to fail only when it is passed by more than {STANDARD_ERRORS} standard errors.",
            Grid(["attribute", "", *(f"ε = {epsilon}" for epsilon in EPSILONS)], rows),
            f"{finding} At Δ = 1 the third of three values has no partner to be flipped to, so it is shown exactly "
            "when it is true.",
            Figure("inference", "Highest posterior and its bound against ε", panels),
        ],
    )
