"""How many of Nursery's entries a copy changes."""

from experiments.paper import published, tables
from experiments.paper.lab import PAIRED, PAIRED_BITWISE, PAPER, PAPER_FULL, Setting, Source
from experiments.paper.page import Figure, Grid, Panel, Section, at_epsilons
from sandbox.cluster import Connection

SETTINGS = (PAPER, PAIRED_BITWISE, PAPER_FULL, PAIRED)
TOLERANCE = 1  # percentage points from the published figure


def percent_changed(connection: Connection, setting: Setting, epsilon: float) -> float:
    table = tables.nursery()
    return 100 * table.changed(Source(connection, table, setting, epsilon, "changes").copy())


def run(connection: Connection) -> Section:
    epsilons = list(published.PERCENT_CHANGED)
    lines = {"published": list(published.PERCENT_CHANGED.values())}
    lines |= {setting.label: [percent_changed(connection, setting, e) for e in epsilons] for setting in SETTINGS}
    rows = {epsilon: {label: line[row] for label, line in lines.items()} for row, epsilon in enumerate(epsilons)}
    gaps = {epsilon: abs(row[PAPER.label] - row["published"]) for epsilon, row in rows.items()}
    close = at_epsilons({epsilon: gap <= TOLERANCE for epsilon, gap in gaps.items()})
    fewer = at_epsilons({epsilon: row[PAIRED.label] < row[PAPER_FULL.label] for epsilon, row in rows.items()})
    finding = (
        f"{PAPER.label} changes as many entries as the paper says, to within {TOLERANCE} percentage point, {close}. "
        f"The largest gap is {max(gaps.values()):.2f}."
    )
    return Section(
        "Entries changed",
        finding,
        [
            "This is the percentage of entries in which one recipient's view differs from the source.",
            Grid(["ε", *lines], [[epsilon, *(f"{v:.2f}" for v in row.values())] for epsilon, row in rows.items()]),
            f"{finding} Only {PAPER_FULL.label} and {PAIRED.label} protect every value. Of those two, {PAIRED.label} "
            f"changes fewer entries {fewer}.",
            Figure("changes", "Entries changed against ε", [Panel("Entries changed (%)", "ε", epsilons, lines)]),
        ],
    )
