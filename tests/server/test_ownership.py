"""A table that changes hands, and members of its owner's role who lack its rights."""

import pytest

from tests.operations.support import create_patients

VIEW = "dpfp_shares.patients_a"


@pytest.fixture
def roles(db):
    """Alice owns a shared table, and has let Rita and Sam read its view."""
    alice, bob, rita, sam = names = [f"{db.name}_{name}" for name in ("alice", "bob", "rita", "sam")]
    db.run("".join(f"CREATE ROLE {name};" for name in names))
    create_patients(db)
    db.run(f"ALTER TABLE patients OWNER TO {alice}; SET ROLE {alice}")
    db.run(f"SELECT dpfp_share('patients', 'a', '{rita}'); GRANT SELECT ON {VIEW} TO {sam}; RESET ROLE")
    return alice, bob, rita, sam


def readers(db, roles):
    return [role for role in roles if db.value("SELECT has_table_privilege(%s, %s, 'SELECT')", role, VIEW)]


@pytest.mark.parametrize(
    "handover",
    [
        "ALTER TABLE patients OWNER TO {1}",
        "ALTER TABLE patients OWNER TO {1}; DROP TABLE patients",
        "REASSIGN OWNED BY {0} TO {1}; DROP TABLE patients",
        "REASSIGN OWNED BY {0} TO {1}; SELECT dpfp_refresh('patients')",
    ],
)
def test_a_former_owner_loses_the_source_and_its_views(db, roles, handover):
    alice, bob, rita, sam = roles
    db.run(handover.format(*roles))
    assert readers(db, roles) == [bob, rita, sam]
    db.run(f"SET ROLE {alice}")
    assert db.rows("TABLE dpfp.sources") == []
    assert db.refusal("SELECT dpfp_share(%s, 'x')", VIEW).sqlstate == "42501"
    db.run(f"SET ROLE {bob}; GRANT SELECT ON {VIEW} TO {alice}")
    assert db.column("SELECT recipient FROM dpfp_accuse(%s)", VIEW) == ["a"]


def test_an_owner_that_is_also_the_recipient_of_another_view_keeps_that(db, roles):
    alice, bob, *_ = roles
    db.run(f"ALTER TABLE patients OWNER TO {bob}; SELECT dpfp_share('patients', 'a', '{alice}')")
    db.run("ALTER TABLE patients OWNER TO postgres")
    assert alice in readers(db, roles)
    assert bob not in readers(db, roles)


@pytest.mark.parametrize(
    ("options", "runs"), [("INHERIT FALSE, SET FALSE", False), ("INHERIT FALSE", True), ("SET FALSE", True)]
)
def test_only_a_member_with_the_roles_rights_runs_its_jobs(installation, db, roles, options, runs):
    if installation.major < 16:
        pytest.skip("before PostgreSQL 16, every member can become the role")
    alice, bob, *_ = roles
    db.run(f"ALTER ROLE {bob} CREATEROLE; GRANT {alice} TO {bob} WITH ADMIN TRUE, {options}")
    db.run(f"SET ROLE {alice}; SELECT dpfp_enqueue('patients', '{{b}}'); SET ROLE {bob}")
    db.run("CALL dpfp_run_queue()")
    assert bool(db.said("job 1")) is runs
    if "INHERIT FALSE" in options:
        for view in db.column("SELECT viewname FROM pg_views WHERE schemaname = 'dpfp'"):
            assert db.rows(f"TABLE dpfp.{view}") == []
        for call in ("share('patients', 'x')", "refresh('patients')", "adopt('patients')", f"accuse('{VIEW}')"):
            assert db.refusal(f"SELECT dpfp_{call}").sqlstate == "42501"
