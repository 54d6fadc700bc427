"""make attacks: how tracing holds up as each attack grows. Rewrites the figures in docs/tracing.md."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator

from experiments import leaks, pages
from experiments.leaks import Table
from sandbox import datasets
from sandbox.cluster import Cluster, Connection
from sandbox.installation import Installation

RECIPIENTS, RUNS = 100, 10
PLOT = "img/attacks.png"


@dataclass(frozen=True)
class Attack:
    """`make` gets the guilty recipients' copies. Only a collusion has more than one, as many as its strength."""

    table: str
    name: str
    unit: str
    strengths: Sequence[float]
    make: Callable[[Sequence[Table], float, Generator], Table]

    def guilty(self, strength: float) -> int:
        return int(strength) if self.unit == "colluders" else 1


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


ATTACKS = [
    Attack("Nursery", "few rows", "rows", [100, 40, 25, 15, 10], _rows),
    Attack("Nursery", "one column of two values", "rows", [2000, 500, 300, 200, 100], _one_column),
    Attack("Nursery", "cells redrawn", "% of cells", [50, 85, 90, 95, 97, 99], partial(_redrawn, 12960, False)),
    Attack("Nursery", "5% of rows, cells redrawn", "% of cells", [30, 50, 70, 80, 90], partial(_redrawn, 648, False)),
    Attack("Nursery", "rows replaced by junk", "% of rows", [50, 85, 90, 95, 97, 99], _diluted),
    Attack("Nursery", "no key", "rows", [3000, 1000, 500, 300, 100], _keyless_rows),
    Attack("Nursery", "no key, cells redrawn", "% of cells", [10, 20, 30, 40, 50], partial(_redrawn, 10000, True)),
    *(
        Attack("Nursery", f"collusion, {strategy}", "colluders", [2, 10, 20, 30, 50, 90], partial(_colluded, strategy))
        for strategy in leaks.STRATEGIES
    ),
    Attack("German Credit", "few rows", "rows", [40, 20, 10, 6, 3], _rows),
    Attack("German Credit", "no key", "rows", [40, 20, 10, 6, 3], _keyless_rows),
    Attack("German Credit", "no key, cells redrawn", "% of cells", [10, 30, 50, 60, 70], partial(_redrawn, 1000, True)),
    Attack("German Credit", "its three numbers, rounded", "% of range", [10, 25, 50, 100], _rounded),
]


def _copies(connection: Connection, table: str) -> list[Table]:
    if table == "Nursery":
        datasets.create_nursery(connection, "source")
    else:
        datasets.load_csv(connection, datasets.data_file("german_credit.csv"), "source")
    connection.execute("SELECT dpfp_protect('source', secret => sha256('make attacks'))")
    views = connection.execute(
        f"SELECT dpfp_share('source', n::text)::text FROM generate_series(0, {RECIPIENTS - 1}) n"
    )
    return [leaks.download(connection, view) for (view,) in views.fetchall()]


def _run(connection: Connection, copies: Sequence[Table], attack: Attack, strength: float) -> Outcome:
    outcome = Outcome()
    for run in range(RUNS):
        random = np.random.default_rng(run)
        guilty = random.choice(RECIPIENTS, attack.guilty(strength), replace=False).tolist()
        named = set(map(int, leaks.accused(connection, attack.make([copies[n] for n in guilty], strength, random))))
        outcome.traced += bool(named.intersection(guilty))
        outcome.guilty_named += len(named.intersection(guilty))
        outcome.innocents_named += len(named.difference(guilty))
    return outcome


def _measure() -> Iterator[tuple[Attack, list[Outcome]]]:
    with Installation() as installation, Cluster(installation) as cluster:
        for table in dict.fromkeys(attack.table for attack in ATTACKS):
            if table != "Nursery" and not datasets.data_file("german_credit.csv").exists():
                print(f"{table} is skipped: german_credit.csv is not in the folder that DPFP_DATA names")
                continue
            with cluster.database("attacks") as connection:
                copies = _copies(connection, table)
                for attack in (attack for attack in ATTACKS if attack.table == table):
                    print(f"{table}: {attack.name}", flush=True)
                    yield attack, [_run(connection, copies, attack, strength) for strength in attack.strengths]


def _row(attack: Attack, outcomes: Sequence[Outcome]) -> list[object]:
    cells = [
        f"{strength:g}: **{outcome.traced}**" + f" ({outcome.guilty_named / RUNS:g})" * (attack.guilty(strength) > 1)
        for strength, outcome in zip(attack.strengths, outcomes, strict=True)
    ]
    return [attack.table, attack.name, attack.unit, " · ".join(cells), sum(each.innocents_named for each in outcomes)]


def _plot(results: Sequence[tuple[Attack, list[Outcome]]]) -> None:
    units = {"rows": "rows leaked", "%": "% damaged", "colluders": "colluders"}
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    for axes, (unit, label) in zip(figure.subplots(1, len(units), sharey=True), units.items(), strict=True):
        for attack, outcomes in (result for result in results if result[0].unit.startswith(unit)):
            pairs = zip(attack.strengths, outcomes, strict=True)
            shares = [100 * outcome.guilty_named / RUNS / attack.guilty(strength) for strength, outcome in pairs]
            axes.plot(attack.strengths, shares, marker="o", label=f"{attack.table}: {attack.name}")
        axes.set(xlabel=label, xscale="log" if unit == "rows" else "linear")
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    figure.axes[0].set_ylabel("% of the guilty named")
    (pages.DOCS / PLOT).parent.mkdir(exist_ok=True)
    figure.savefig(pages.DOCS / PLOT, dpi=80)


def main() -> None:
    results = list(_measure())
    _plot(results)
    header = ["table", "attack", "strength in", f"strength: **runs traced** of {RUNS}", "innocents named"]
    table = pages.table(header, (_row(*result) for result in results))
    pages.fill("tracing.md", "make attacks", f"{table}\n\n![The share of the guilty named under each attack]({PLOT})")
    print(table)


if __name__ == "__main__":
    main()
