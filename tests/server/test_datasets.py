"""Sharing linked tables in one call."""

import json
import math

import psycopg
import pytest

from sandbox import datasets
from tests.server import clinic
from tests.server.clinic import in_schema, join_sizes
from tests.support import Database


@pytest.fixture
def linked(db):
    db.run(clinic.SCHEMA)
    return db


@pytest.fixture(scope="module")
def shared(module_db):
    module_db.run(clinic.SCHEMA)
    clinic.share(module_db)
    return module_db


def test_every_join_has_as_many_rows_as_on_the_source(shared):
    views = "SELECT viewname FROM pg_views WHERE schemaname = 'dpfp_clinic_acme' ORDER BY 1"
    assert shared.column(views) == clinic.TABLES
    assert join_sizes(shared, "dpfp_clinic_acme") == join_sizes(shared, "clinic")
    assert shared.rows("TABLE dpfp_clinic_acme.code") == shared.rows("TABLE clinic.code")
    assert shared.value("SELECT bool_and(doubled = 2 * result) FROM dpfp_clinic_acme.test")
    assert shared.value("SELECT bool_and(went >= came) FROM dpfp_clinic_acme.visit")


def test_one_budget_and_one_fingerprint(shared):
    assert shared.rows("SELECT source, recipients, epsilon_copy FROM dpfp.budget") == [("clinic", 1, 2.002)]
    assert shared.rows("SELECT source, view, schema::text FROM dpfp.shares") == [("clinic", None, "dpfp_clinic_acme")]
    assert shared.rows("SELECT source, part FROM dpfp.sources WHERE part <> 'private' ORDER BY 1") == [
        ("clinic.code", "public"),
        ("clinic.patient", "subject"),
    ]
    assert shared.column("SELECT DISTINCT (dataset, recipients, realistic)::text FROM dpfp.sources") == ["(clinic,1,t)"]


def test_the_plan_changes_nothing_and_is_what_protecting_does(shared):
    columns = "column_name, mechanism, domain, epsilon_full_range, note"
    with shared.connection.transaction(force_rollback=True):
        shared.run("SET TRANSACTION READ ONLY")
        plan = shared.rows(
            f"SELECT {columns} FROM dpfp_plan_dataset('clinic', secret => sha256('clinic'), {clinic.PEOPLE})"
        )
    assert plan == shared.rows(f"SELECT {columns} FROM dpfp.columns")


def test_links_do_not_give_away_a_parents_facts(shared):
    assert shared.rows("SELECT source, mechanism FROM dpfp.columns WHERE column_name = 'home'") == [
        ("clinic.patient", "omit"),
        ("clinic.visit", "omit"),
    ]
    commonest = "SELECT patient, mode() WITHIN GROUP (ORDER BY payer) FROM {}.visit GROUP BY 1"
    true, guessed = (set(shared.rows(commonest.format(schema))) for schema in ("clinic", "dpfp_clinic_acme"))
    one_draw = math.exp(2) / (math.exp(2) + 2)
    assert len(true & guessed) <= 200 * one_draw + 4.5 * math.sqrt(200 * one_draw * (1 - one_draw))
    assert shared.value("SELECT count(DISTINCT (patient, payer)) FROM dpfp_clinic_acme.visit") == len(true)


def test_the_warnings_about_links(shared):
    assert shared.said('says something about a person, and has no noise: "finding.code", "visit.site, ward"')
    assert shared.said('because other tables link to them: "patient.card"')
    assert not shared.said("looks like a link") + shared.said("part of a key")


def test_a_link_without_a_foreign_key_and_a_date_in_a_key_are_warned_of(db):
    db.run(
        """
        CREATE TABLE customers AS SELECT n AS id, n > 40 AS active FROM generate_series(1, 90) n;
        CREATE TABLE orders AS SELECT n AS id, date '2022-01-01' + n AS day, 1 + mod(n, 90) AS customer_id
        FROM generate_series(1, 900) n;
        ALTER TABLE customers ADD PRIMARY KEY (id); ALTER TABLE orders ADD PRIMARY KEY (id, day)
        """
    )
    db.run("SELECT dpfp_plan_dataset('public', subject => 'customers')")
    assert db.said('but has no foreign key: "orders.customer_id"')
    assert db.said('dates that are part of a key are shown as they are: "orders.day"')
    assert db.said('It leaves out "orders"')


def test_a_date_that_people_share_does_not_give_their_shifts_away_in_silence(linked):
    linked.run("ALTER TABLE clinic.patient ADD loaded date DEFAULT '2022-02-14', ADD joined date DEFAULT '2020-01-01'")
    linked.run("UPDATE clinic.patient SET joined = joined + id WHERE id > 50")
    plan = linked.rows(
        f"SELECT column_name, mechanism FROM dpfp_plan_dataset('clinic', dates => 'shift', {clinic.PEOPLE})"
    )
    assert ("loaded", "omit") in plan
    (said,) = linked.said("gives away their shifts in")
    assert said.count('"patient.') == said.count('"patient.joined"') == 1
    assert "visit" not in said


def test_the_loss_of_a_whole_person(shared):
    entries = """
        SELECT 2 + 2 * count(v.id) + least(count(v.id), 1) + 4 * count(v.id)
            + (SELECT count(*) FROM bill WHERE card = p.card)
        FROM patient p LEFT JOIN visit v ON v.patient = p.id GROUP BY p.id ORDER BY 1
    """
    losses = [2.002 * count for (count,) in in_schema(shared, "clinic", entries)]
    expected = pytest.approx(((losses[99] + losses[100]) / 2, losses[-1]))
    assert shared.rows("SELECT epsilon_person_median, epsilon_person_worst FROM dpfp.budget") == [expected]
    planned = (
        f"SELECT DISTINCT epsilon_person_median, epsilon_person_worst FROM dpfp_plan_dataset('clinic', {clinic.PEOPLE})"
    )
    assert shared.rows(planned) == [expected]


def test_a_count_of_children_that_gives_a_value_is_warned_of(linked):
    linked.run("ALTER TABLE clinic.patient ADD paid numeric")
    linked.run("UPDATE clinic.patient SET paid = 25 * (SELECT count(*) FROM clinic.visit WHERE patient = patient.id)")
    linked.run("SELECT dpfp_plan_dataset('clinic')")
    assert [said.split(" Links")[0] for said in linked.said("nearly gives away")] == [
        'WARNING: the number of "visit" rows nearly gives away "patient.paid"'
    ]


def test_an_owner_shares_with_one_call_and_the_recipient_reads_nothing_else(cluster, db):
    db.run("CREATE ROLE steward LOGIN; CREATE ROLE reader LOGIN; CREATE ROLE stranger LOGIN")
    db.run(f"GRANT CREATE ON DATABASE {db.name} TO steward")
    db.run(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO stranger; "
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO stranger"
    )
    steward, reader, stranger = (Database(cluster.connect(db.name, role)) for role in ("steward", "reader", "stranger"))
    steward.run(clinic.SCHEMA)
    schema = steward.value("SELECT dpfp_share_dataset('clinic', 'acme', grant_to => 'reader')::text")
    other = db.value("SELECT dpfp_share_dataset('clinic', 'other')::text")
    assert join_sizes(reader, schema) == join_sizes(steward, other) == join_sizes(steward, "clinic")
    for role, statement in (
        (reader, "TABLE clinic.visit"),
        (reader, f"TABLE {other}.visit"),
        (reader, f"CREATE TABLE {schema}.planted ()"),
        (reader, "SELECT dpfp_share_dataset('clinic', 'mine')"),
        (reader, "SELECT dpfp_real_key('clinic', 1259, '1')"),
        (stranger, f"TABLE {schema}.visit"),
        (stranger, "SELECT dpfp_protect_dataset('theirs', '{pg_class}')"),
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            role.run(statement)
    assert reader.rows("SELECT FROM dpfp.sources WHERE dataset IS NOT NULL") == []

    before = reader.rows(f"TABLE {schema}.visit")
    steward.run("SELECT dpfp_revoke_dataset('clinic', 'acme')")
    assert db.value("SELECT to_regnamespace(%s)", schema) is None
    steward.run("SELECT dpfp_share_dataset('clinic', 'acme', grant_to => 'reader')")
    assert reader.rows(f"TABLE {schema}.visit") == before
    for role in (steward, reader, stranger):
        role.connection.close()


def test_links_and_keys_can_be_named(db):
    db.run(
        """
        CREATE SCHEMA s; CREATE SCHEMA t;
        CREATE TABLE s.item AS SELECT n AS a, n % 7 AS b, 'c' || n AS code, n % 3 AS size
        FROM generate_series(1, 300) n;
        CREATE VIEW t.item AS SELECT n AS id, 1 + n % 300 AS x, (1 + n % 300) % 7 AS y, 'c' || 1 + n / 4 AS tag
        FROM generate_series(1, 900) n
        """
    )
    links = {"t.item": {"x, y": "s.item", "tag": ["s.item", "code"]}}
    call = "SELECT dpfp_protect_dataset('d', '{s.item,t.item}', links => %s, key_columns => %s, pseudonyms => true)"
    db.run(call, json.dumps(links), json.dumps({"s.item": ["a", "b"], "t_item": "id"}))
    schema = db.value("SELECT dpfp_share_dataset('d', 'r')::text")
    for condition in ("(a, b) = (x, y)", "code = tag"):
        assert in_schema(db, schema, f"SELECT count(*) FROM s_item JOIN t_item ON {condition}") == [(900,)]


@pytest.mark.parametrize("options", ["realistic => true", "realistic => false, pseudonyms => true"])
def test_a_marked_link_takes_only_keys_that_exist(linked, options):
    columns = {"visit": {"site": "categorical", "ward": "categorical"}, "bill": {"card": "categorical"}}
    schema = clinic.share(linked, f"{options}, columns => '{json.dumps(columns)}'")
    assert join_sizes(linked, schema) == join_sizes(linked, "clinic")
    assert linked.value("SELECT min(expected_changed) FROM dpfp.columns WHERE column_name = 'ward'") > 0.3


def test_one_error_lists_the_tables_without_a_key_and_its_fix_works(linked):
    linked.run("CREATE TABLE clinic.log AS SELECT n % 3 AS level FROM generate_series(1, 9) n")
    linked.run('CREATE TABLE clinic."Note" AS SELECT n AS id FROM generate_series(1, 9) n')
    error = linked.refusal("SELECT dpfp_share_dataset('clinic', 'acme')")
    assert error.message_primary == '2 tables of the dataset have no key: clinic."Note", clinic.log'
    assert linked.rows("SELECT FROM dpfp.sources WHERE dataset IS NOT NULL") == []
    linked.run(error.message_hint.partition("add keys: ")[2])
    linked.run("SELECT dpfp_share_dataset('clinic', 'acme')")


def test_a_member_that_is_also_shared_alone_is_warned_of(linked):
    linked.run(
        "SELECT dpfp_share('clinic.visit', 'a'), dpfp_share_dataset('clinic', 'a'), dpfp_share('clinic.test', 'a')"
    )
    assert [said.split("add up ")[1].split(". Each")[0] for said in linked.said("losses add up")] == [
        "clinic.visit is shared by itself",
        "clinic.test is in dataset clinic",
    ]
    assert linked.column("SELECT source FROM dpfp.budget ORDER BY 1") == ["clinic", "clinic.test", "clinic.visit"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("dpfp_share_dataset('nowhere', 'a')", "has no tables"),
        ("dpfp_share_dataset(NULL, 'a')", "a dataset's name"),
        ("dpfp_share_dataset('clinic', '')", "name is empty"),
        ("dpfp_refresh_dataset('nowhere')", "there is no dataset"),
        ("dpfp_revoke_dataset('clinic', 'stranger')", "was not shared with"),
        ("dpfp_refresh_dataset('clinic', reissue => true)", "privacy budget"),
        ("dpfp_protect_dataset('clinic', epsilon => 1)", "cannot be protected anew"),
        ("dpfp_refresh('clinic.visit')", "not protected by itself"),
        ("dpfp_revoke('dpfp_clinic_acme.visit', 'acme')", "is part of dataset"),
        ("dpfp_plan_dataset('clinic', dates => 'shift')", "needs a subject"),
        ("dpfp_plan_dataset('clinic', dates => 'blur')", "dates must be"),
        ("dpfp_plan_dataset('clinic', subject => 'clinic.visit_0')", "part of its parent"),
        ("dpfp_plan_dataset('clinic', '{clinic.finding}')", "no column to mark"),
        ("dpfp_plan_dataset('clinic', '{NULL}')", "NULL"),
        ("""dpfp_plan_dataset('clinic', columns => '{"born": "omit"}')""", "no table of the dataset"),
        ("""dpfp_plan_dataset('clinic', columns => '{"visit": "omit"}')""", "must be a JSON object"),
        ("""dpfp_plan_dataset('clinic', columns => '{"visit": {"nope": "omit"}}')""", '"nope" of clinic.visit'),
        ("""dpfp_plan_dataset('clinic', columns => '{"visit": {"payer": "blur"}}')""", "in table clinic.visit"),
        ("""dpfp_plan_dataset('clinic', columns => '{"patient": {"card": "omit"}}')""", "other tables link to it"),
        ("""dpfp_plan_dataset('clinic', columns => '{"visit": {"patient": "ordinal"}}')""", "only keys that exist"),
        ("""dpfp_plan_dataset('clinic', links => '{"visit": {"payer": "patient"}}')""", "is of type text"),
        ("""dpfp_plan_dataset('clinic', links => '{"visit": {"payer": "nope"}}')""", "leads to no table"),
        ("""dpfp_plan_dataset('clinic', links => '{"visit": {"site, ward": "patient"}}')""", "columns of its parent"),
    ],
)
def test_refusal(shared, call, cause):
    assert cause in shared.refusal(f"SELECT {call}").message_primary


def test_repeating_the_calls_spends_nothing(shared):
    assert clinic.share(shared) == "dpfp_clinic_acme"
    assert shared.rows("SELECT recipients, releases FROM dpfp.budget") == [(1, 1)]


@pytest.mark.parametrize("epsilon", [2, 4])
def test_chinook(db, epsilon):
    if not datasets.data_file("chinook").exists():
        pytest.skip("chinook is not in the folder that DPFP_DATA names")
    datasets.load_chinook(db.connection, "shop")
    public = "{shop.album,shop.artist,shop.genre,shop.media_type,shop.track}"
    db.run(
        "SELECT dpfp_protect_dataset('shop', subject => 'shop.customer', public_tables => %s, epsilon => %s)",
        public,
        epsilon,
    )
    schema = db.value("SELECT dpfp_share_dataset('shop', 'acme')::text")
    query = """
        SELECT count(*), count(DISTINCT (customer_id, billing_country)), count(l.unit_price * quantity)
        FROM invoice_line l JOIN invoice USING (invoice_id) JOIN customer USING (customer_id)
        JOIN track USING (track_id)
    """
    assert in_schema(db, schema, query) == [(2240, 59, 2240)]
    assert db.column("SELECT mechanism FROM dpfp.columns WHERE column_name ~ 'address'") == ["omit"] * 3
    assert db.said('the number of "invoice_line" rows nearly gives away "invoice.total"')
