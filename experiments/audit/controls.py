"""Faults that the audit must catch, to show that it can fail: noise that is weakened on purpose, and 0.2.0."""

from collections.abc import Iterator
from contextlib import contextmanager

from experiments.audit import scenarios
from sandbox.cluster import Cluster, Connection
from sandbox.installation import Installation, has_commit

FLAWED_RELEASE = "ac36fe9"  # 0.2.0

WEAKENED = [
    (scenario, noise)
    for scenario in (scenarios.CATEGORY, scenarios.NUMBER)
    for noise in (scenarios.PLAIN, scenarios.REALISTIC)
]
FLAWED = [
    (scenario, scenarios.REALISTIC)
    for scenario in (
        scenarios.CLINICS,
        scenarios.LOOKUP,
        scenarios.REPLACED_COLUMN,
        scenarios.FOLLOW_UP,
        scenarios.LONG_STAY,
    )
]

# Every figure stays as it is, while each draw is made at twice its ε.
_WEAKEN = """
    DO LANGUAGE plpython3u $$
import dataclasses
from dpfp.core.method.schemes import Paired

def candidates(self, mechanism, values, uniform):
    return dataclasses.replace(mechanism, epsilon=2 * mechanism.epsilon).draw(values, uniform)

Paired.candidates = candidates
$$
"""


@contextmanager
def weakened(cluster: Cluster) -> Iterator[Connection]:
    """Open a session whose own copy of the package draws too little noise."""
    with cluster.database("weakened") as connection:
        connection.execute("SELECT dpfp_composition(1, 1)")  # loads the package
        connection.execute(_WEAKEN)
        yield connection


def has_flawed_release() -> bool:
    return has_commit(FLAWED_RELEASE)


@contextmanager
def flawed_release() -> Iterator[Connection]:
    """Open a session on a server that runs 0.2.0."""
    with Installation(with_dpfp=False) as installation:
        installation.install_commit(FLAWED_RELEASE)
        with Cluster(installation) as cluster, cluster.database("flawed") as connection:
            yield connection
