"""One step against two: variance, queries, classification and principal components on Nursery."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from sklearn.decomposition import PCA
from sklearn.svm import SVC

from dpfp.core.method.mechanisms import Floats
from experiments.paper import published, tables
from experiments.paper.baselines import two_stage, two_stage_last_bit
from experiments.paper.lab import PAIRED, PAPER, PAPER_FULL, Source, generator
from experiments.paper.page import Block, Bullets, Figure, Grid, Panel, Section, at_epsilons, missing_file, span
from experiments.paper.tables import Codes, Table
from sandbox.cluster import Connection
from sandbox.datasets import NURSERY

EPSILONS = (0.25, 0.5, 0.75, 1, 2)
RUNS = 10
TRAINING_SHARE = 0.65
Q1 = {"children": "more", "social": "slightly_prob"}
Q2 = {"parents": "usual", "finance": "inconv"}

TWO_STAGE, TWO_STAGE_LAST_BIT = "two-stage", "two-stage Δ=1"
COMPARISONS = (
    ("unequal", PAPER.label, TWO_STAGE),
    ("last bit", PAPER.label, TWO_STAGE_LAST_BIT),
    ("every value", PAPER_FULL.label, TWO_STAGE),
    ("every value", PAIRED.label, TWO_STAGE),
)

Copies = dict[str, dict[float, list[Codes]]]  # by method and ε
Results = dict[str, dict[float, float]]


def _copies(connection: Connection, table: Table) -> Copies:
    shared = {
        setting.label: {
            epsilon: [Source(connection, table, setting, epsilon, f"utility {n}").copy() for n in range(RUNS)]
            for epsilon in EPSILONS
        }
        for setting in (PAPER, PAPER_FULL, PAIRED)
    }
    return shared | {
        label: {e: [baseline(table, e, generator(label, e, n)) for n in range(RUNS)] for e in EPSILONS}
        for label, baseline in ((TWO_STAGE_LAST_BIT, two_stage_last_bit), (TWO_STAGE, two_stage))
    }


def variance_change(table: Table, copy: Codes) -> np.ndarray:
    """The size of the change, for each attribute."""
    return np.abs(copy.var(axis=0) - table.codes.var(axis=0))


def rows_missed(query: Mapping[str, str], table: Table, copy: Codes) -> float:
    """The percentage of a query's true rows that it does not find in the copy."""
    places = [table.columns.index(name) for name in query]
    wanted = [NURSERY[name].index(value) for name, value in query.items()]
    true, found = ((codes[:, places] == wanted).all(axis=1) for codes in (table.codes, copy))
    return 100 * float(np.mean(~found[true]))


def pca_deviation(table: Table, copy: Codes) -> float:
    """The paper's TTL_DEV: Σ |λᵢ - vᵢᵀCvᵢ|, with C and λ from the source and v from the copy."""
    covariance, directions = np.cov(table.codes.T), PCA().fit(copy).components_
    along = np.diag(directions @ covariance @ directions.T)
    return float(np.abs(PCA().fit(table.codes).explained_variance_ - along).sum())


def svm_accuracy(table: Table, labels: np.ndarray, copy: Codes) -> float:
    """Percent right on true rows, after training on the copy's other rows."""
    training, testing = np.split(generator("split").permutation(len(labels)), [round(TRAINING_SHARE * len(labels))])
    return 100 * SVC().fit(copy[training], labels[training]).score(table.codes[testing], labels[testing])


def _measured(copies: Copies, loss: Callable[[Codes], float | Floats], runs: int = RUNS) -> Results:
    return {
        method: {
            epsilon: float(np.array([loss(copy) for copy in made[:runs]], float).mean())
            for epsilon, made in by_epsilon.items()
        }
        for method, by_epsilon in copies.items()
    }


def _ratios(results: Results, ours: str, theirs: str) -> dict[float, float]:
    return {epsilon: results[theirs][epsilon] / results[ours][epsilon] for epsilon in EPSILONS}


def _beside_published(results: Results, ours: Mapping[float, float], theirs: Mapping[float, float], form: str) -> Grid:
    columns = {"published": ours, "published two-stage": theirs, **results}
    rows = [[e, *(format(column[e], form) if e in column else "" for column in columns.values())] for e in EPSILONS]
    return Grid(["ε", *columns], rows)


def _by_attribute(table: Table, copies: Copies, epsilon: float) -> Grid:
    columns = {
        "source": table.codes.var(axis=0),
        "published": np.abs(published.VARIANCE_CHANGE[epsilon]),
        "published two-stage": np.abs(published.TWO_STAGE_VARIANCE_CHANGE[epsilon]),
    }
    for method, by_epsilon in copies.items():
        columns[method] = np.mean([variance_change(table, copy) for copy in by_epsilon[epsilon]], axis=0)
    rows = [[name, *(f"{column[t]:.4f}" for column in columns.values())] for t, name in enumerate(table.columns)]
    return Grid(["attribute", *columns], rows)


def _finding(variance: Results) -> str:
    ratios = [_ratios(variance, ours, theirs) for _, ours, theirs in COMPARISONS]
    reached = at_epsilons({e: any(ratio[e] >= published.VARIANCE_ADVANTAGE for ratio in ratios) for e in EPSILONS})
    return (
        f"The paper says that it changes variances {published.VARIANCE_ADVANTAGE} times less than two stages do. That "
        f"factor is reached {reached}. Compared in the paper's way, it is {span(ratios[0].values(), '.1f')}. When both "
        f"sides protect every value, it is {span(ratios[2].values(), '.2f')} for {PAPER_FULL.label} and "
        f"{span(ratios[3].values(), '.1f')} for {PAIRED.label}."
    )


def run(connection: Connection) -> Section:
    table, labels = tables.nursery(), tables.nursery_labels()
    copies = _copies(connection, table)
    changed = _measured(copies, lambda copy: 100 * table.changed(copy))
    variance = _measured(copies, partial(variance_change, table))
    tasks = {
        "Q1 rows missed (%)": _measured(copies, partial(rows_missed, Q1, table)),
        "Q2 rows missed (%)": _measured(copies, partial(rows_missed, Q2, table)),
        "PCA deviation": _measured(copies, partial(pca_deviation, table)),
    }
    svm = f"The classifier is skipped. It needs the labels, and {missing_file('nursery.csv')}."
    if labels is not None:
        best = svm_accuracy(table, labels, table.codes)
        tasks["SVM points lost"] = _measured(copies, lambda copy: best - svm_accuracy(table, labels, copy), runs=1)
        svm = (
            f"A support vector machine (SVM) learns from {TRAINING_SHARE:.0%} of a copy's rows, and is tested on the "
            "source's other rows. It has scikit-learn's defaults, and runs once. Trained on the source, it gets "
            f"{best:.1f}% right."
        )
    losses = {"entries changed": changed, "change of variance": variance, **tasks}
    printed = [
        {epsilon: float(np.abs(changes).mean()) for epsilon, changes in figures.items()}
        for figures in (published.VARIANCE_CHANGE, published.TWO_STAGE_VARIANCE_CHANGE)
    ]
    panels = [
        Panel(title, "ε", EPSILONS, {method: list(line.values()) for method, line in results.items()})
        for title, results in tasks.items()
    ]
    blocks: list[Block] = [
        f"The baseline is called {TWO_STAGE}. It applies randomised response to each entry, and then Li's scheme with "
        f"the paper's λ. That protects every value, and {PAPER.label} does not. So there is a second baseline, "
        f"{TWO_STAGE_LAST_BIT}, which randomises only the last bit. Each figure is the mean of {RUNS} runs.",
        "The percentage of entries that change:",
        _beside_published(changed, published.PERCENT_CHANGED, published.TWO_STAGE_PERCENT_CHANGED, ".2f"),
        "How much an attribute's variance changes, on average over the attributes:",
        _beside_published(variance, printed[0], printed[1], ".4f"),
        f"The same for each attribute at ε = {EPSILONS[0]}:",
        _by_attribute(table, copies, EPSILONS[0]),
        _finding(variance),
        "Variance says little about lost information on this table. Nursery's attributes are uniform, and randomised "
        "response leaves a uniform distribution as it is. So these figures mostly measure sampling noise and clamping.",
        "The paper also tries four tasks, and gives their results only as plots:",
        Bullets(
            [
                "Q1 selects `children = 'more' AND social = 'slightly_prob'`.",
                "Q2 selects `parents = 'usual' AND finance = 'inconv'`.",
                "Principal components (PCA) are compared by the paper's total deviation.",
                svm,
            ]
        ),
        Figure("utility", "Query, PCA and SVM losses against ε", panels),
        "The last table divides the baseline's loss by dpfp's, and gives the range over all five ε. Above 1, dpfp is "
        "better.",
        Grid(
            ["guarantee", "dpfp", "baseline", *(name.removesuffix(" (%)") for name in losses)],
            [
                [*names, *(span(_ratios(results, *names[1:]).values(), ".2f") for results in losses.values())]
                for names in COMPARISONS
            ],
        ),
    ]
    return Section("Utility against two stages", _finding(variance), blocks)
