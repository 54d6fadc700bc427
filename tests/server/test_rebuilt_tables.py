"""A table that a build tool makes anew and swaps in: sharing it afresh, and dpfp_adopt()."""

import pytest

from tests.operations.support import create_patients, patients

VIEW = "dpfp_shares.patients_sp_1"
SWAP = """
    CREATE TABLE patients_new (LIKE patients INCLUDING ALL); INSERT INTO patients_new TABLE patients;
    ALTER TABLE patients RENAME TO patients_old; ALTER TABLE patients_new RENAME TO patients
"""
REBUILD = f"{SWAP}; DROP TABLE patients_old"


@pytest.fixture
def shared(db):
    create_patients(db)
    db.share("patients", 2, """epsilon => 0.5, columns => '{"ward": "omit"}', max_recipients => 7""")
    return db


def columns(db, view):
    return list(db.dicts(f"TABLE {view} LIMIT 1")[0])


@pytest.mark.parametrize(
    "rebuild",
    [
        REBUILD,
        SWAP,
        f"{SWAP}; SELECT dpfp_refresh('patients_old'); DROP TABLE patients_old",
        f"ALTER TABLE patients RENAME ward TO unit; {REBUILD}; ALTER TABLE patients ADD hiv bool DEFAULT true",
    ],
    ids=["dropped", "set aside", "refreshed under its other name", "with other columns"],
)
def test_a_rebuilt_table_shows_no_more_than_before(shared, rebuild):
    shared.run(rebuild)
    view = shared.value("SELECT dpfp_share('patients', 'later')::text")
    assert columns(shared, view) == ["id", "age", "seen"]
    figures = "SELECT recipients, epsilon_copy, max_recipients FROM dpfp.budget WHERE source = 'patients'"
    assert shared.rows(figures) == [(1, 0.502, 7)]
    (warning,) = shared.said("WARNING: patients is a new source")
    assert "losses add up" in warning
    assert "dpfp_adopt('patients')" in warning


def test_settings_that_are_given_hold_with_a_warning(shared):
    shared.run(f"{REBUILD}; SELECT dpfp_protect('patients', epsilon => 3)")
    assert shared.said("WARNING: patients is a new source")
    assert shared.value("SELECT epsilon FROM dpfp.sources WHERE source = 'patients'") == 3


def test_an_unrelated_table_of_the_same_name_needs_its_own_settings(shared):
    shared.run("DROP TABLE patients; CREATE TABLE patients (code int PRIMARY KEY, flag boolean)")
    shared.run("INSERT INTO patients SELECT n, mod(n, 2) = 0 FROM generate_series(1, 500) n")
    assert "does not fit the settings" in shared.refusal("SELECT dpfp_share('patients', 'x')").message_primary
    assert '"id" of patients was dropped' in shared.refusal("SELECT dpfp_adopt('patients')").message_primary
    shared.run("SELECT dpfp_protect('patients'), dpfp_share('patients', 'x')")


def test_another_owners_settings_are_neither_used_nor_adopted(shared):
    role = f"{shared.name}_builder"
    shared.run(f"CREATE ROLE {role}; {REBUILD}; ALTER TABLE patients OWNER TO {role}; SET ROLE {role}")
    assert "another owner" in shared.refusal("SELECT dpfp_share('patients', 'x')").message_primary
    assert shared.refusal("SELECT dpfp_adopt('patients')").sqlstate == "42501"
    assert shared.refusal("SELECT dpfp_adopt('patients', %s)", VIEW).sqlstate == "42501"
    shared.run(f"RESET ROLE; SELECT dpfp_adopt('patients'); SET ROLE {role}")
    assert shared.value(f"SELECT count(*) FROM {VIEW}") == 600


@pytest.mark.parametrize(
    ("rebuild", "arguments"),
    [(REBUILD, ""), (SWAP, ""), (SWAP, ", 'patients_old'"), (REBUILD, f", '{VIEW}'")],
)
def test_an_adopted_table_goes_on_as_the_source(shared, rebuild, arguments):
    before, budget = shared.rows(f"TABLE {VIEW}"), shared.rows("TABLE dpfp.budget")
    shared.run(f"SELECT dpfp_enqueue('patients', '{{waiting}}'); {rebuild}; INSERT INTO patients {patients(601, 610)}")
    for _ in range(2):
        shared.run(f"SELECT dpfp_adopt('patients'{arguments})")
        arguments = ""
    assert shared.rows("TABLE dpfp.budget") == budget
    shared.run("CALL dpfp_run_queue(refresh => true)")
    assert shared.column("SELECT result FROM dpfp.queue ORDER BY id") == [
        "dpfp_shares.patients_waiting",
        "10 added, 0 removed, 0 returned, 0 stale",
    ]
    assert shared.rows(f"TABLE {VIEW}")[:600] == before
    assert shared.rows("SELECT source, recipient FROM dpfp_accuse(%s)", VIEW) == [("patients", "sp_1")]


def test_adopting_after_a_fresh_share_keeps_both_sources_evidence(shared):
    shared.run(REBUILD)
    view = shared.value("SELECT dpfp_share('patients', 'later')::text")
    for rebuild in ("SELECT", "SELECT", REBUILD):
        shared.run(f"{rebuild}; SELECT dpfp_adopt('patients')")
        listed = shared.rows("SELECT source, recipients FROM dpfp.budget ORDER BY source_id")
        assert listed == [("patients", 2), ("patients (dropped)", 1)]
    assert shared.accused(f"TABLE {view}") == ["later"]


def test_a_table_whose_name_no_source_had_is_refused(shared):
    create_patients(shared, "others")
    assert "no source had the name" in shared.refusal("SELECT dpfp_adopt('others')").message_primary


def test_a_scheduled_refresh_reports_a_source_whose_table_has_gone(shared):
    shared.run(SWAP)
    shared.run("CALL dpfp_run_queue(refresh => true)")
    assert shared.said("WARNING: patients_old is refreshed, and not patients")
    shared.run("DROP TABLE patients_old")
    shared.run("CALL dpfp_run_queue(refresh => true)")
    assert shared.said("WARNING: patients_old (dropped) is not refreshed")
    assert "dpfp_adopt('patients')" in shared.value("SELECT error FROM dpfp.queue WHERE status = 'failed'")
    shared.run(f"SELECT dpfp_revoke('{VIEW}', 'sp_2'), dpfp_revoke('{VIEW}', 'sp_1')")
    shared.notices.clear()
    shared.run("CALL dpfp_run_queue(refresh => true)")
    assert shared.notices == []
