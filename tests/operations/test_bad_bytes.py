"""Text that a database accepts, and that has no form in UTF-8."""

import pytest

from tests.operations.support import create_patients
from tests.support import Database


@pytest.fixture(params=["SQL_ASCII", "WIN1252"])
def legacy(request, cluster, db):
    with cluster.database(f"{db.name}_legacy", f"TEMPLATE template0 ENCODING {request.param} LOCALE 'C'") as connection:
        legacy = Database(connection)
        legacy.run("SET client_encoding = UTF8")
        create_patients(legacy)
        legacy.run("ALTER TABLE patients ADD town text; UPDATE patients SET town = 'town ' || id % 4")
        legacy.run("CREATE VIEW through_a_view AS TABLE patients")
        yield legacy


def spoil(db, table):
    db.run(f"UPDATE {table} SET town = convert_from('\\x4581', getdatabaseencoding()) WHERE id = 500")


@pytest.mark.parametrize("source", ["patients", "through_a_view"])
@pytest.mark.parametrize("columns", ["{}", '{"town": "keep"}'])
def test_the_error_names_the_column_and_omitting_it_helps(legacy, source, columns):
    spoil(legacy, "patients")
    protect = "SELECT dpfp_protect(%s, columns => %s, key_columns => '{id}')"
    assert 'column "town" holds text' in legacy.refusal(protect, source, columns).message_primary
    legacy.run(protect, source, '{"town": "omit"}')


def test_a_refresh_names_it_too(legacy):
    legacy.share("patients")
    spoil(legacy, "patients")
    assert 'column "town" holds text' in legacy.refusal("SELECT dpfp_refresh('patients')").message_primary


def test_a_leak_names_it_too(legacy):
    legacy.run(f"CREATE TABLE found AS TABLE {legacy.share('patients')[0]}")
    spoil(legacy, "found")
    assert 'column "town" holds text' in legacy.refusal("SELECT dpfp_accuse('found')").message_primary
