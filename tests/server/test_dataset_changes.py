"""Refreshing and reissuing a dataset, with pseudonyms and shifted dates."""

import threading

import pytest

from tests.operations.support import add_checkpoint, holding_checkpoint, wait_until_blocked
from tests.server import clinic
from tests.server.clinic import in_schema, join_sizes
from tests.support import Database

HIDDEN = f"{clinic.PEOPLE}, pseudonyms => true, dates => 'shift', max_epsilon => 9"
CHANGES = """
    SET search_path = clinic;
    INSERT INTO patient (card, born, blood) VALUES ('K-2000', '1980-02-03', 'A');
    UPDATE visit SET patient = 201 WHERE patient = 7;
    UPDATE bill SET card = NULL WHERE card = 'K-1007';
    UPDATE patient SET mother = NULL WHERE mother = 7;
    DELETE FROM patient WHERE id = 7;
    DELETE FROM finding WHERE visit = 5; DELETE FROM visit WHERE id = 5;
    INSERT INTO visit SELECT 2000 + id, patient, site, ward, came + '800 days', went + '801 days', payer
    FROM visit WHERE patient = 9;
    INSERT INTO complaint VALUES (1, 9, true), (2, NULL, false);
    UPDATE code SET price = 1 WHERE code = 'C3';
    RESET search_path
"""
INTERVALS = """
    SELECT v.came - p.born::timestamptz, v.went - v.came, t.taken - p.born
    FROM patient p JOIN visit v ON v.patient = p.id LEFT JOIN test t ON t.visit = v.id {} ORDER BY 1, 2, 3
"""


@pytest.fixture
def linked(db):
    db.run(f"SET TimeZone = UTC; {clinic.SCHEMA}")
    return db


@pytest.mark.parametrize("options", [clinic.PEOPLE, HIDDEN])
def test_a_refresh_keeps_links_whole_and_old_cells_as_they_were(linked, options):
    schema = clinic.share(linked, options)
    cells = "SELECT id, came, went, payer FROM visit"
    before = set(in_schema(linked, schema, cells))
    linked.run(CHANGES)
    refresh = (
        "SELECT table_name, rows_added, rows_removed, rows_stale, rows_updated FROM dpfp_refresh_dataset('clinic')"
    )
    counts = {name: rest for name, *rest in linked.rows(refresh)}
    assert counts["code"] == [0, 0, 0, 1]
    assert counts["visit"][1:] == [1, 0, linked.value("SELECT count(*) FROM clinic.visit WHERE patient = 201")]
    assert join_sizes(linked, schema) == join_sizes(linked, "clinic")
    assert linked.rows(f"TABLE {schema}.code") == linked.rows("TABLE clinic.code ORDER BY 1")
    assert len(before - set(in_schema(linked, schema, cells))) == 1
    assert (keys := linked.column(f"SELECT id FROM {schema}.visit")) == sorted(keys)
    assert {tuple(rest) for _, *rest in linked.rows(refresh)} == {(0, 0, 0, 0)}
    assert linked.rows("SELECT releases, epsilon_pooled FROM dpfp.budget") == [(1, 4.002)]


def test_a_reissue_draws_anew_and_keeps_pseudonyms_through_a_rename(linked):
    schema = clinic.share(linked, HIDDEN)
    before = dict(linked.rows(f"SELECT id, born FROM {schema}.patient"))
    linked.run(
        "ALTER TABLE clinic.patient RENAME id TO patient_id; ALTER TABLE clinic.patient ALTER patient_id TYPE bigint"
    )
    assert linked.column("SELECT DISTINCT release FROM dpfp_refresh_dataset('clinic', reissue => true)") == [2]
    after = dict(linked.rows(f"SELECT patient_id, born FROM {schema}.patient"))
    assert after.keys() == before.keys()
    assert sum(after[key] == before[key] for key in after) < 10
    assert linked.value(f"SELECT count(*) FROM {schema}.visit JOIN {schema}.patient ON patient = patient_id") == 1200
    assert linked.rows("SELECT releases, epsilon_pooled FROM dpfp.budget") == [(2, 8.002)]


def test_pseudonyms_replace_every_key_and_the_owner_can_look_them_up(linked):
    schema = clinic.share(linked, HIDDEN)
    assert join_sizes(linked, schema) == join_sizes(linked, "clinic")
    for table, column in (("patient", "id"), ("patient", "card"), ("visit", "id"), ("test", "id"), ("bill", "id")):
        true, shown = (set(linked.column(f"SELECT {column}::text FROM {each}.{table}")) for each in ("clinic", schema))
        assert len(shown) == len(true)
        assert len(shown & true) <= 2
        some = sorted(shown)[:5]
        real = linked.column(
            "SELECT dpfp_real_key('clinic', %s, p, %s) FROM unnest(%s::text[]) p", f"clinic.{table}", column, some
        )
        assert set(real) <= true
        back = "SELECT dpfp_pseudonym('clinic', %s, k, %s) FROM unnest(%s::text[]) k"
        assert linked.column(back, f"{schema}.{table}", column, real) == some
    assert linked.rows(f"TABLE {schema}.code") == linked.rows("TABLE clinic.code")
    assert "is no value of" in linked.refusal("SELECT dpfp_real_key('clinic', 'clinic.visit', 'x')").message_primary


def test_shifted_dates_keep_every_interval_of_a_person(linked):
    linked.run("UPDATE clinic.patient SET born = '1900-01-01' WHERE id = 3")
    schema = clinic.share(linked, f"{clinic.PEOPLE}, dates => 'shift'")
    linked.run(
        "INSERT INTO clinic.visit SELECT 2000 + id, patient, site, ward, came + '9 years', went + '10 years' "
        "FROM clinic.visit"
    )
    linked.run("SELECT dpfp_refresh_dataset('clinic')")
    intervals = INTERVALS.format("WHERE p.id <> 3")
    assert in_schema(linked, schema, intervals) == in_schema(linked, "clinic", intervals)
    shifts = dict(linked.rows(f"SELECT id, s.born - p.born FROM clinic.patient p JOIN {schema}.patient s USING (id)"))
    assert shifts.pop(3) == 0
    assert sum(map(abs, shifts.values())) / 199 == pytest.approx(90, abs=4.5 * 90 / 199**0.5)


def test_all_tables_are_read_at_one_moment(cluster, linked):
    linked.run("CREATE ROLE clinic_owner; GRANT USAGE ON SCHEMA clinic TO clinic_owner")
    for table in linked.column(
        "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'clinic'::regnamespace AND relkind IN ('r', 'p')"
    ):
        linked.run(f"ALTER TABLE {table} OWNER TO clinic_owner")
    add_checkpoint(linked, "clinic.patient", "clinic_owner", row=100)
    with cluster.connect(linked.name) as connection:
        sharing = Database(connection)
        with holding_checkpoint(linked):
            thread = threading.Thread(target=clinic.share, args=[sharing])
            thread.start()
            wait_until_blocked(sharing, by=linked)
            linked.run("INSERT INTO clinic.patient (card) VALUES ('new'); INSERT INTO clinic.visit VALUES (9999, 201)")
            linked.run("INSERT INTO clinic.test VALUES (gen_random_uuid(), 9999)")
        thread.join()
    counts = "SELECT (SELECT count(*) FROM patient), (SELECT count(*) FROM visit), (SELECT count(*) FROM test)"
    assert in_schema(linked, "dpfp_clinic_acme", counts) == [(200, 1200, 2400)]


def test_a_failure_in_one_table_leaves_all_as_they_were(linked):
    schema = clinic.share(linked, """columns => '{"test": {"result": {"min": 0, "max": 100}}}'""")
    before = join_sizes(linked, schema)
    linked.run(f"{CHANGES}; INSERT INTO clinic.test VALUES (gen_random_uuid(), 1, NULL, 500)")
    assert "in table clinic.test" in linked.refusal("SELECT dpfp_refresh_dataset('clinic')").message_primary
    assert join_sizes(linked, schema) == before


def test_a_marked_link_to_a_deleted_row_is_warned_of(linked):
    clinic.share(linked, """columns => '{"bill": {"card": "categorical"}}'""")
    linked.run(CHANGES)
    linked.run("SELECT dpfp_refresh_dataset('clinic')")
    assert linked.said('the marked link "bill.card" may now lead to rows of "patient" that were deleted')
