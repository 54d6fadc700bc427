"""Nursery at ε = 2 with 100 recipients: who is named for which leak."""

import numpy as np
import pytest

from experiments import leaks
from sandbox import datasets

LEAKER = {"sp_42"}


@pytest.fixture(scope="module")
def shared(module_db):
    datasets.create_nursery(module_db.connection)
    module_db.views = module_db.share("nursery", 100)
    return module_db


@pytest.fixture(scope="module")
def copies(shared):
    return [leaks.download(shared.connection, view) for view in shared.views[41:61]]


@pytest.fixture
def accuse(shared):
    shared.notices.clear()
    return lambda table: leaks.accused(shared.connection, table)


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def test_a_whole_copy_is_traced_and_recorded(shared):
    assert shared.accused("TABLE dpfp_shares.nursery_sp_42") == ["sp_42"]
    record = shared.dicts("TABLE dpfp.accusations ORDER BY inquiry DESC LIMIT 1")[0]
    assert (record["leaked"], record["source"], record["recipient"]) == ("leak", "nursery", "sp_42")
    assert (record["rows_matched"], record["bits_matched"]) == (12960, record["bits_recovered"])
    assert len(record["evidence"]["columns"]) == 8


def test_scores_list_everyone_strongest_first(shared):
    scores = shared.dicts("SELECT * FROM dpfp_scores('dpfp_shares.nursery_sp_42')")
    assert [(score["recipient"], score["accused"]) for score in scores[:1]] == [("sp_42", True)]
    assert len(scores) == 100
    assert not any(score["accused"] for score in scores[1:])


def test_the_extracted_bits_are_the_fingerprints(shared):
    extracted = shared.value("SELECT dpfp_extract('dpfp_shares.nursery_sp_42')")
    stored = shared.value("SELECT fingerprint FROM dpfp_private.shares WHERE recipient = 'sp_42'")
    known = [(slot, int(bit)) for slot, bit in enumerate(extracted) if bit != "?"]
    assert len(extracted) == 65536 > len(known) > 25000
    assert all(int(stored[slot]) == bit for slot, bit in known)


def test_forty_rows(accuse, copies, random):
    assert accuse(leaks.some_rows(copies[0], 40, random)) == LEAKER


def test_85_percent_of_cells_redrawn(accuse, copies, random):
    assert accuse(leaks.redrawn(copies[0], 0.85, random)) == LEAKER


def test_5_percent_of_rows_with_30_percent_redrawn(accuse, copies, random):
    assert accuse(leaks.redrawn(leaks.some_rows(copies[0], 648, random), 0.3, random)) == LEAKER


def test_one_column_alone(accuse, copies):
    assert accuse({name: copies[0][name] for name in ("id", "finance")}) == LEAKER


def test_3000_shuffled_rows_without_the_key(accuse, copies, random, shared):
    assert accuse(leaks.without_key(leaks.some_rows(copies[0], 3000, random))) == LEAKER
    assert shared.said("by content")


@pytest.mark.parametrize("shuffled", [True, False])
def test_a_renumbered_key(accuse, copies, shuffled):
    leak = leaks.some_rows(copies[0], 6000, np.random.default_rng(0))
    order = np.arange(6000) if shuffled else np.argsort(leak["id"])
    assert accuse({name: column[order] for name, column in leak.items()} | {"id": np.arange(6000)}) == LEAKER


@pytest.mark.parametrize("strategy", leaks.STRATEGIES)
def test_colluders(accuse, copies, strategy):
    random, members = np.random.default_rng(0), [f"sp_{n}" for n in range(42, 62)]
    assert accuse(leaks.colluded(copies[:10], strategy, random)) == set(members[:10])
    assert set() < accuse(leaks.colluded(copies, strategy, random)) <= set(members)


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("TABLE nursery", "match nursery itself rather than any copy"),
        ("SELECT id, form, health FROM nursery WHERE id % 3 = 0", "match nursery itself rather than any copy"),
        ("TABLE nursery LIMIT 0", "has no rows"),
        ("SELECT 'x' AS name, now() AS seen", "wrong table"),
        ("TABLE dpfp_shares.nursery_sp_42 LIMIT 4", "too few rows"),
    ],
)
def test_an_empty_result_says_why(shared, accuse, query, reason):
    assert shared.accused(query) == []
    assert shared.said(reason)
    assert reason in shared.value("SELECT reason FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")


def test_random_data_accuses_nobody(accuse, copies, random, shared):
    assert accuse(leaks.redrawn(copies[0], 1, random)) == set()
    assert shared.said("no better than chance")


def test_a_copy_under_another_secret_accuses_nobody(accuse, nursery):
    nursery.run("SELECT dpfp_protect('nursery', secret => sha256('another'))")
    view = nursery.value("SELECT dpfp_share('nursery', 'sp_42')::text")
    assert accuse(leaks.download(nursery.connection, view)) == set()


def test_a_paper_copy_with_every_bit_inverted(nursery):
    view = nursery.share("nursery", 100, "scheme => 'paper', sensitivity => 1")[41]
    leak = leaks.download(nursery.connection, view)
    for name, values in datasets.NURSERY.items():
        labels = np.sort(values)
        leak[name] = labels[np.minimum(np.searchsorted(labels, leak[name]) ^ 1, len(labels) - 1)]
    found = nursery.rows(
        "SELECT recipient, bits_matched, inverted FROM dpfp_accuse(%s)", leaks.upload(nursery.connection, leak)
    )
    assert found == [("sp_42", 0, True)]


def test_rows_of_two_sources_name_both_leakers(nursery):
    datasets.create_nursery(nursery.connection, "other")
    nursery.share("nursery", 10)
    nursery.run("SELECT dpfp_protect('other', secret => sha256('other')), dpfp_share('other', 'stranger')")
    nursery.accused(
        "(TABLE dpfp_shares.other_stranger LIMIT 3000) UNION ALL (TABLE dpfp_shares.nursery_sp_4 LIMIT 500)"
    )
    assert nursery.rows("SELECT source, recipient FROM dpfp_accuse('leak')") == [
        ("other", "stranger"),
        ("nursery", "sp_4"),
    ]
    assert nursery.column("SELECT recipient FROM dpfp_accuse('leak', 'nursery')") == ["sp_4"]


@pytest.fixture(scope="module")
def credit(shared, german_credit_file):
    datasets.load_csv(shared.connection, german_credit_file, "credit")
    return leaks.download(shared.connection, shared.share("credit", 100)[41])


def test_credit_from_twenty_rows(accuse, credit, random):
    assert accuse(leaks.some_rows(credit, 20, random)) == LEAKER


def test_credit_from_twenty_rows_without_the_key(accuse, credit, random):
    assert accuse(leaks.without_key(leaks.some_rows(credit, 20, random))) == LEAKER


def test_credit_from_its_numbers_rounded_to_a_tenth_of_their_range(accuse, credit):
    numbers = {name: credit[name] for name in ("id", "duration", "credit_amount", "age")}
    assert accuse(leaks.rounded(numbers, 0.1)) == LEAKER


def test_credit_rounded_damaged_renamed_and_without_the_key(accuse, credit, random):
    leak = leaks.without_key(leaks.some_rows(leaks.redrawn(leaks.rounded(credit, 0.1), 0.1, random), 300, random))
    assert accuse({f"v{place}": column for place, column in enumerate(leak.values())}) == LEAKER
