"""How sure of the true values recipients become by comparing their copies."""

from typing import NamedTuple

import numpy as np

from experiments.paper import tables
from experiments.paper.inference import bound, capability, tally
from experiments.paper.lab import PAIRED, PAPER, PAPER_FULL, Setting, Source
from experiments.paper.page import Bullets, Figure, Grid, Panel, Section
from experiments.paper.tables import Codes, Table
from sandbox.cluster import Connection

EPSILON = 0.5
COALITIONS = (1, 2, 5, 10, 100)
SETTINGS = (PAPER, PAPER_FULL, PAIRED)
SURE = 0.99
BINARY = "finance"


class Knowledge(NamedTuple):
    right: float  # the share of entries that the best guess gets right
    sure: float  # the share whose best guess is right with probability SURE or more
    binary: float  # the highest posterior in the attribute BINARY


def knowledge(table: Table, copies: Codes) -> Knowledge:
    """A cell has two candidates, so the least and the greatest value shown are all that the copies say about it."""
    seen = copies.min(axis=0) * table.sizes + copies.max(axis=0)
    groups = [row for shown, true in zip(seen.T, table.codes.T, strict=True) for row in tally(shown, true)]
    right = sum(row.max() for row in groups)
    sure = sum(row.sum() for row in groups if row.max() >= SURE * row.sum())
    t = table.columns.index(BINARY)
    return Knowledge(right / seen.size, sure / seen.size, capability(seen[:, t], table.codes[:, t]).posterior)


def pooled(connection: Connection, setting: Setting, coalitions: tuple[int, ...]) -> dict[int, Knowledge]:
    table = tables.nursery()
    source = Source(connection, table, setting, EPSILON, "pooling")
    copies = np.array([source.read(view) for view in source.share(max(coalitions))])
    return {size: knowledge(table, copies[:size]) for size in coalitions}


def run(connection: Connection) -> Section:
    known = {setting.label: pooled(connection, setting, COALITIONS) for setting in SETTINGS}
    most = max(COALITIONS)
    finding = (
        f"When {most} recipients pool their copies at ε = {EPSILON}, {PAPER.label} gives away "
        f"{known[PAPER.label][most].sure:.1%} of the entries. {PAPER_FULL.label} gives away "
        f"{known[PAPER_FULL.label][most].sure:.1%}, and {PAIRED.label} {known[PAIRED.label][most].sure:.1%}."
    )
    rows = [
        [size, *(f"{k[size].right:.1%} / {k[size].sure:.1%} / {k[size].binary:.3f}" for k in known.values())]
        for size in COALITIONS
    ]
    posteriors = {label: [k.binary for k in by_size.values()] for label, by_size in known.items()}
    posteriors["bound at 2ε"] = [bound(2 * EPSILON)] * len(COALITIONS)
    sure = {label: [100 * k.sure for k in by_size.values()] for label, by_size in known.items()}
    return Section(
        "Pooling copies",
        finding,
        [
            f"The paper has no such experiment. Recipients at ε = {EPSILON} compare their copies, and guess each entry "
            "by the rule that is best in hindsight. Each cell of the table has three figures:",
            Bullets(
                [
                    "the entries that they guess right",
                    f"the entries that are given away, because the guess is at least {SURE:.0%} sure",
                    f"the highest posterior in `{BINARY}`",
                ]
            ),
            Grid(["copies", *known], rows),
            finding,
            f"{PAIRED.label} guarantees 2ε for pooled copies. That limits the posterior in `{BINARY}` to "
            f"{bound(2 * EPSILON):.3f}, apart from sampling error. The highest that was counted is "
            f"{max(posteriors[PAIRED.label]):.3f}.",
            Figure(
                "pooling",
                "What a coalition learns against its size",
                [
                    Panel("Entries given away (%)", "copies", COALITIONS, sure, log_x=True),
                    Panel(f"Highest posterior, {BINARY}", "copies", COALITIONS, posteriors, log_x=True),
                ],
            ),
        ],
    )
