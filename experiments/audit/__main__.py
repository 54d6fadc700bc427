"""make audit. It fails on a broken ε or a missed control. A whole run rewrites its table in docs/guarantees.md."""

import argparse
import math
import sys
from collections.abc import Iterable

from experiments import pages
from experiments.audit import controls
from experiments.audit.game import Noise, Outcome, Scenario, audit
from experiments.audit.scenarios import NOISES, SCENARIOS
from sandbox.cluster import Cluster, Connection
from sandbox.installation import Installation

Outcomes = dict[tuple[str, str], Outcome]  # by the names of the scenario and of the noise


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return ""
    if outcome.bound <= outcome.stated:
        return f"{outcome.bound:.2f} ≤ {'∞' if math.isinf(outcome.stated) else f'{outcome.stated:.1f}'}"
    return f"{outcome.bound:.2f} public" if outcome.is_declared else f"**{outcome.bound:.2f} > {outcome.stated:.1f}**"


def _run(connection: Connection, games: Iterable[tuple[Scenario, Noise]], label: str = "") -> Outcomes:
    outcomes = {}
    for scenario, noise in games:
        outcomes[label + scenario.name, noise.name] = outcome = audit(connection, scenario, noise)
        print(f"{label}{scenario.name}, {noise.name}: {_cell(outcome)}", flush=True)
    return outcomes


def _table(heading: str, outcomes: Outcomes) -> str:
    names, noises = (list(dict.fromkeys(part)) for part in zip(*outcomes, strict=True))
    rows = ([name, *(_cell(outcomes.get((name, noise))) for noise in noises)] for name in names)
    return pages.table([heading, *noises], rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the scenarios with these words in their names, and no control")
    only, planted = parser.parse_args().only, {}
    games = [(each, noise) for each in SCENARIOS if only in each.name for noise in NOISES if noise in each.noises]
    if not games:
        parser.error(f'no scenario has "{only}" in its name')
    with Installation() as installation, Cluster(installation) as cluster:
        with cluster.database("audit") as connection:
            found = _run(connection, games)
        if not only:
            with controls.weakened(cluster) as connection:
                planted = _run(connection, controls.WEAKENED, "noise at twice the stated ε: ")
    if not only and not controls.has_flawed_release():
        print("0.2.0 is not audited and the page is not rewritten, since this checkout lacks its commit.")
    elif not only:
        with controls.flawed_release() as connection:
            planted |= _run(connection, controls.FLAWED, "0.2.0: ")
        pages.fill("guarantees.md", "make audit", f"{_table('what differs', found)}\n\n{_table('planted', planted)}")
    faults, missed = sum(each.is_fault for each in found.values()), sum(not each.is_fault for each in planted.values())
    print(f"{faults} of {len(found)} audits found a fault, and {missed} of {len(planted)} planted faults were missed.")
    return 1 if faults or missed else 0


sys.exit(main())
