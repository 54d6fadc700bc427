"""Finding the rows that differ from their digests."""

import io
from collections import Counter

import numpy as np
import pytest

from dpfp.core.arrays import joining
from dpfp.core.arrays.spool import Spool
from dpfp.core.marking.differences import Differences


@pytest.mark.parametrize("part_bytes", [1 << 24, 1 << 10, 16])
def test_a_row_is_odd_unless_its_digest_is_once_on_each_side(monkeypatch, part_bytes):
    monkeypatch.setattr(joining, "PART_BYTES", part_bytes)
    rng = np.random.default_rng(0)
    pool = rng.integers(-(2**63), 2**63, 700)
    source, release = rng.choice(pool, 600), rng.choice(pool, 500)
    differences = Differences(600, Spool(io.BytesIO()), Spool(io.BytesIO()))
    for batch in np.array_split(source, 3):
        differences.add_source(batch)
    differences.add_release(release)
    unmatched = set(np.concatenate(list(differences.unmatched())))
    here, there = Counter(source), Counter(release)
    matched = {digest for digest in pool if here[digest] == there[digest] == 1}
    assert unmatched == set(release) - matched
    assert differences.odd.tolist() == [digest not in matched for digest in source]
