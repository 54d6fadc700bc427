"""make attacks: how tracing holds up as each attack grows. Rewrites the figures in docs/tracing.md.

With --resume, what an interrupted run had measured is not measured again.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator

from experiments import innocents, leaks, pages
from experiments.leaks import Table
from sandbox import datasets
from sandbox.cluster import Cluster, Connection
from sandbox.installation import PROJECT, Installation

RECIPIENTS, RUNS = 100, 10
PLOT = "img/attacks.png"
SAVED = PROJECT / "build" / "attacks.json"
FILES = {"German Credit": "german_credit.csv", "Adult, realistic": "adult.csv"}


@dataclass(frozen=True)
class Attack:
    """`make` gets the guilty recipients' copies. A collusion has as many as its strength, and a mixture two."""

    table: str
    name: str
    unit: str
    strengths: Sequence[float]
    make: Callable[[Sequence[Table], float, Generator], Table]

    def guilty(self, strength: float) -> int:
        return int(strength) if self.unit == "colluders" else 1 + (self.unit == SECOND)


@dataclass
class Outcome:
    traced: int = 0  # runs in which a guilty recipient was named
    guilty_named: int = 0
    innocents_named: int = 0


def _rows(copies: Sequence[Table], count: float, random: Generator) -> Table:
    return leaks.some_rows(copies[0], int(count), random)


def _keyless_rows(copies: Sequence[Table], count: float, random: Generator) -> Table:
    return leaks.without_key(_rows(copies, count, random))


def _redrawn(rows: int, keyless: bool, copies: Sequence[Table], percent: float, random: Generator) -> Table:
    damaged = leaks.some_rows(leaks.redrawn(copies[0], percent / 100, random), rows, random)
    return leaks.without_key(damaged) if keyless else damaged


def _one_column(copies: Sequence[Table], count: float, random: Generator) -> Table:
    return _rows([{name: copies[0][name] for name in ("id", "finance")}], count, random)


def _diluted(copies: Sequence[Table], percent: float, random: Generator) -> Table:
    real, invented = copies[0], leaks.redrawn(copies[0], 1, random)
    swapped = random.random(leaks.row_count(real)) < percent / 100
    return {name: np.where(swapped, invented[name], real[name]) for name in real}


def _rounded(copies: Sequence[Table], percent: float, _: Generator) -> Table:
    return leaks.rounded({name: copies[0][name] for name in ("id", "duration", "credit_amount", "age")}, percent / 100)


def _colluded(strategy: str, copies: Sequence[Table], _: float, random: Generator) -> Table:
    return leaks.colluded(copies, strategy, random)


def _recoded(keyless: bool, copies: Sequence[Table], count: float, random: Generator) -> Table:
    leak = leaks.recoded(_rows(copies, count, random), random)
    return leaks.renamed(leaks.without_key(leak) if keyless else leak, random)


def _moved(copies: Sequence[Table], percent: float, random: Generator) -> Table:
    """Only its numbers, which are then all that identifies a row."""
    numbers = {name: column for name, column in copies[0].items() if leaks.is_numeric(column)}
    return leaks.without_key(leaks.some_rows(leaks.moved(numbers, percent / 100, random), 300, random))


def _counted(copies: Sequence[Table], counts: float, _: Generator) -> Table:
    return leaks.counted(copies[0], GROUPINGS[int(counts)])


def _rounded_counts(copies: Sequence[Table], step: float, _: Generator) -> Table:
    return leaks.pivoted(leaks.counted(copies[0], GROUPINGS[240], int(step)), "health")


def _sampled_counts(copies: Sequence[Table], count: float, random: Generator) -> Table:
    rows = _rows(copies, count, random)
    return {name: rows[name] for name in [*GROUPINGS[240], "parents"]}


def _after_junk(keyless: bool, copies: Sequence[Table], count: float, random: Generator) -> Table:
    leak = leaks.stacked(leaks.junk(copies[0], 10_000, random, plausible=True), _rows(copies, count, random))
    return leaks.without_key(leak) if keyless else leak


def _mixed(keyless: bool, copies: Sequence[Table], percent: float, random: Generator) -> Table:
    minor = random.random(leaks.row_count(copies[0])) < percent / 100
    leak = leaks.shuffled(
        {name: np.where(minor, copies[1][name], column) for name, column in copies[0].items()}, random
    )
    return leaks.without_key(leak) if keyless else leak


GROUPINGS = {
    240: ["has_nurs", "form", "children", "health"],
    144: ["parents", "form", "children", "health"],
    80: ["has_nurs", "form", "children"],
    48: ["form", "children", "health"],
}
SECOND = "% from a second copy"
ATTACKS = [
    Attack("Nursery", "few rows", "rows", [40, 25, 15, 10], _rows),
    Attack("Nursery", "one column of two values", "rows", [500, 300, 200, 100], _one_column),
    Attack("Nursery", "cells redrawn", "% of cells", [90, 95, 97], partial(_redrawn, 12960, False)),
    Attack("Nursery", "5% of rows, cells redrawn", "% of cells", [70, 80, 90], partial(_redrawn, 648, False)),
    Attack("Nursery", "rows replaced by junk", "% of rows", [97, 99, 99.7], _diluted),
    Attack("Nursery", "after 10,000 plausible junk rows", "rows", [300, 60], partial(_after_junk, False)),
    Attack("Nursery", "recoded and renamed", "rows", [300, 60, 30, 15], partial(_recoded, False)),
    Attack("Nursery", "no key", "rows", [500, 300, 200, 100], _keyless_rows),
    Attack("Nursery", "no key, cells redrawn", "% of cells", [30, 40, 50], partial(_redrawn, 10000, True)),
    Attack("Nursery", "no key, after 10,000 plausible junk rows", "rows", [3000, 1000], partial(_after_junk, True)),
    Attack("Nursery", "no key, five columns", "rows", [12960, 6000, 3000], _sampled_counts),
    Attack("Nursery", "GROUP BY", "counts", list(GROUPINGS), _counted),
    Attack("Nursery", "240 counts, pivoted and rounded", "step", [5, 10, 20, 40], _rounded_counts),
    Attack("Nursery", "two copies mixed", SECOND, [10, 5, 3], partial(_mixed, False)),
    Attack("Nursery", "two copies mixed, no key", SECOND, [10, 5], partial(_mixed, True)),
    *(
        Attack("Nursery", f"collusion, {strategy}", "colluders", [10, 20, 30, 50], partial(_colluded, strategy))
        for strategy in leaks.STRATEGIES
    ),
    Attack("German Credit", "few rows", "rows", [10, 6, 3], _rows),
    Attack("German Credit", "no key", "rows", [10, 6, 3], _keyless_rows),
    Attack("German Credit", "no key, cells redrawn", "% of cells", [50, 60, 70], partial(_redrawn, 1000, True)),
    Attack("German Credit", "its three numbers, rounded", "% of range", [25, 50, 100], _rounded),
    Attack("German Credit", "no key, recoded and renamed", "rows", [1000, 300], partial(_recoded, True)),
    Attack("Adult, realistic", "recoded and renamed", "rows", [300, 30], partial(_recoded, False)),
    Attack("Adult, realistic", "no key, 300 rows of its numbers, moved", "% of range", [0.1, 1], _moved),
]


def _share(connection: Connection, table: str) -> Callable[[int], Table]:
    """Each recipient's copy, by its number."""
    if table in FILES:
        datasets.load_csv(connection, datasets.data_file(FILES[table]), "source")
    else:
        datasets.create_nursery(connection, "source")
    protect = "SELECT dpfp_protect('source', secret => sha256('make attacks'), realistic => %s)"
    connection.execute(protect, [table.endswith("realistic")])
    query = f"SELECT dpfp_share('source', n::text)::text FROM generate_series(0, {RECIPIENTS - 1}) n"
    views = [view for (view,) in connection.execute(query)]
    return cache(lambda number: leaks.download(connection, views[number]))


def _run(connection: Connection, copy_for: Callable[[int], Table], attack: Attack, strength: float) -> Outcome:
    outcome = Outcome()
    for run in range(RUNS):
        random = np.random.default_rng(run)
        guilty = random.choice(RECIPIENTS, attack.guilty(strength), replace=False).tolist()
        named = set(map(int, leaks.accused(connection, attack.make(list(map(copy_for, guilty)), strength, random))))
        outcome.traced += named.issuperset(guilty) if attack.unit == SECOND else not named.isdisjoint(guilty)
        outcome.guilty_named += len(named.intersection(guilty))
        outcome.innocents_named += len(named.difference(guilty))
    return outcome


class Results:
    """What has been measured, saved after each step."""

    def __init__(self, resume: bool) -> None:
        self._saved = json.loads(SAVED.read_text()) if resume and SAVED.exists() else {}

    def get(self, name: str, measure: Callable[[], dict[str, int]]) -> dict[str, int]:
        if name not in self._saved:
            self._saved[name] = measure()
            print(name, self._saved[name], flush=True)
            SAVED.parent.mkdir(exist_ok=True)
            SAVED.write_text(json.dumps(self._saved, indent=0))
        return dict(self._saved[name])


def _on_table(cluster: Cluster, table: str, results: Results) -> Iterator[tuple[Attack, list[Outcome]]]:
    with cluster.database("attacks") as connection:
        copies = cache(lambda: _share(connection, table))

        def outcome(attack: Attack, strength: float) -> Outcome:
            name = f"{table}: {attack.name}: {strength}"
            return Outcome(**results.get(name, lambda: asdict(_run(connection, copies(), attack, strength))))

        for attack in (attack for attack in ATTACKS if attack.table == table):
            yield attack, [outcome(attack, strength) for strength in attack.strengths]


def _measure(results: Results) -> Iterator[tuple[Attack, list[Outcome]]]:
    with Installation() as installation, Cluster(installation) as cluster:
        for table in dict.fromkeys(attack.table for attack in ATTACKS):
            if table in FILES and not datasets.data_file(FILES[table]).exists():
                print(f"{table} is skipped: {FILES[table]} is not in the folder that DPFP_DATA names")
            else:
                yield from _on_table(cluster, table, results)


def _row(attack: Attack, outcomes: Sequence[Outcome]) -> list[object]:
    cells = [
        f"{strength:g}: **{outcome.traced}**" + f" ({outcome.guilty_named / RUNS:g})" * (attack.unit == "colluders")
        for strength, outcome in zip(attack.strengths, outcomes, strict=True)
    ]
    return [attack.table, attack.name, attack.unit, " · ".join(cells), sum(each.innocents_named for each in outcomes)]


def _plot(results: Sequence[tuple[Attack, list[Outcome]]]) -> None:
    units = {"rows": "rows leaked", "%": "% damaged", "colluders": "colluders"}
    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, (unit, label) in zip(figure.subplots(1, len(units), sharey=True), units.items(), strict=True):
        for attack, outcomes in (
            result for result in results if result[0].unit.startswith(unit) and result[0].unit != SECOND
        ):
            pairs = zip(attack.strengths, outcomes, strict=True)
            shares = [100 * outcome.guilty_named / RUNS / attack.guilty(strength) for strength, outcome in pairs]
            axes.plot(attack.strengths, shares, marker="o", label=f"{attack.table}: {attack.name}")
        axes.set(xlabel=label, xscale="log" if unit == "rows" else "linear")
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    figure.axes[0].set_ylabel("% of the guilty named")
    (pages.DOCS / PLOT).parent.mkdir(exist_ok=True)
    figure.savefig(pages.DOCS / PLOT, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true")
    saved = Results(parser.parse_args().resume)
    results = list(_measure(saved))
    _plot(results)
    header = ["table", "attack", "strength in", f"strength: **runs traced** of {RUNS}", "innocents named"]
    table = pages.table(header, (_row(*result) for result in results))
    pages.fill("tracing.md", "make attacks", f"{table}\n\n![The share of the guilty named under each attack]({PLOT})")
    pages.fill("tracing.md", "make attacks: innocents", innocents.table(saved.get))


if __name__ == "__main__":
    main()
