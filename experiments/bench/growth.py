"""Time and memory on ten times as many rows."""

import statistics
from collections.abc import Iterator

from experiments.bench.clock import seconds_and_megabytes
from experiments.bench.jobs import Result
from experiments.bench.tables import TEXT, Shape
from sandbox.cluster import Cluster

FACTOR = 10


def _measure(cluster: Cluster, shape: Shape, rows: int, repeats: int) -> dict[str, tuple[float, float]]:
    """Each job runs in a new backend that has loaded dpfp, so that it inherits no memory from the last."""

    def run(statement: str) -> tuple[float, float]:
        runs = []
        for _ in range(repeats):
            with cluster.connect("growth") as session:
                shape.choose_noise(session)
                session.execute("SELECT dpfp_plan('warm_up')")
                runs.append(seconds_and_megabytes(session, statement))
        return statistics.median(seconds for seconds, _ in runs), max(megabytes for _, megabytes in runs)

    with cluster.database("growth") as connection:
        shape.choose_noise(connection)
        shape.create(connection, "warm_up", 100)
        shape.create(connection, "source", rows)
        results = {"share": run("SELECT dpfp_share('source', 'sp_1')")}
        connection.execute("SELECT dpfp_share('source', 'sp_1')")
        connection.execute("CREATE TABLE leak AS TABLE dpfp_shares.source_sp_1")
        connection.execute("VACUUM")
        results["accuse"] = run("SELECT dpfp_accuse('leak')")
        if shape.key == TEXT.key:  # new keys before all others, so that every row must move
            connection.execute(f"UPDATE source SET id = -id WHERE id IN (SELECT id FROM source LIMIT {rows // 100})")
            connection.execute("VACUUM source")
            results["refresh"] = run("SELECT dpfp_refresh('source')")
        return results


def growth(cluster: Cluster, shape: Shape, rows: int, repeats: int) -> Iterator[Result]:
    small, large = _measure(cluster, shape, rows, min(repeats, 3)), _measure(cluster, shape, FACTOR * rows, 1)
    for job, (seconds, megabytes) in large.items():
        ratio = seconds / small[job][0]
        yield Result(f"{job} on {FACTOR} times the rows: time", "≤ 12×", f"{ratio:.1f}× ({seconds:.0f} s)", ratio <= 12)
        yield Result(
            f"{job} on {FACTOR} times the rows: private memory", "< 300 MB", f"{megabytes:.0f} MB", megabytes < 300
        )
