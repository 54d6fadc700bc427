"""dpfp_reconfigure_dataset() and dpfp_forget_dataset()."""

import json

import pytest

from tests.operations.shop import SCHEMA, add_rows, copies, create_shop, refreshed
from tests.operations.support import footprint

VISITS = """
    CREATE TABLE shop.visit (id int PRIMARY KEY, sale int REFERENCES shop.sale, buyer int, mood text, seen date);
    INSERT INTO shop.visit SELECT id, id, customer, 'mood ' || mod(id / 3, 5), sold + 3 FROM shop.sale
"""


def reconfigure(db, arguments="", **columns):
    db.run(
        f"SELECT dpfp_reconfigure_dataset('shop', columns => %s {arguments and ', ' + arguments})", json.dumps(columns)
    )


def releases(db):
    return db.value("SELECT releases FROM dpfp.budget")


def unchanged(db, before):
    now = copies(db)
    return all(now[name] == values for name, values in before.items())


def test_omitting_a_column_or_a_link_and_showing_it_again_is_free(db):
    before = copies(create_shop(db))
    reconfigure(db, customer={"age": "omit"}, sale={"customer": "omit"}, product={"label": "omit"})
    assert before.keys() - copies(db).keys() == {"customer.age", "sale.customer", "product.label"}
    add_rows(db, 301, 310)
    assert refreshed(db) == (50, 0, 0)
    reconfigure(db, customer={"age": {}}, sale={"customer": {}}, product={"label": "keep"})
    assert {name: values[: len(before[name])] for name, values in copies(db).items()} == before
    assert releases(db) == 1


def test_a_column_that_a_link_leads_to_goes_only_with_the_link(db):
    db.run("CREATE TABLE note (id int PRIMARY KEY, login text, mood int)")
    create_shop(db).run("INSERT INTO note SELECT id, login, mod(id, 4) FROM shop.customer")
    links = """links => '{"note": {"login": ["customer", "login"]}}'"""
    refusal = db.refusal(f"SELECT dpfp_reconfigure_dataset('shop', add_tables => '{{note}}', {links})")
    assert "other tables link to it" in refusal.message_primary
    reconfigure(db, f"add_tables => '{{note}}', {links}", customer={"login": "keep"})
    assert db.value(f"SELECT count(*) FROM {SCHEMA}.note JOIN {SCHEMA}.customer USING (login)") == 300
    omit = json.dumps({"customer": {"login": "omit"}})
    assert "links to it" in db.refusal("SELECT dpfp_reconfigure_dataset('shop', columns => %s)", omit).message_primary
    reconfigure(db, customer={"login": "omit"}, note={"login": "omit"})
    assert not [name for name in copies(db) if "login" in name]


@pytest.mark.parametrize("dates", ["noise", "shift"])
def test_columns_that_are_shown_later_keep_their_relations(db, dates):
    omitted = json.dumps({"sale": dict.fromkeys(["region", "paid", "product"], "omit")})
    before = copies(create_shop(db, f"columns => '{omitted}', dates => '{dates}', pseudonyms => true"))
    loss = db.value("SELECT epsilon_person_worst FROM dpfp.budget")
    db.run("ALTER TABLE shop.sale RENAME customer TO buyer")
    reconfigure(db, sale={"region": {}, "paid": {}, "product": {}})
    assert unchanged(db, before)
    add_rows(db, 301, 310)
    assert refreshed(db) == (50, 0, 0)
    assert db.value(f"SELECT count(DISTINCT (customer, region)) FROM {SCHEMA}.sale") == 310
    assert (
        db.value(f"SELECT count(*) FROM {SCHEMA}.sale JOIN {SCHEMA}.product ON code = product WHERE paid > sold")
        == 1240
    )
    assert db.value("SELECT epsilon_person_worst FROM dpfp.budget") > loss
    assert releases(db) == 1


def test_a_table_that_was_empty_shows_its_columns_once_they_are_named(db):
    db.run("CREATE TABLE late (id int PRIMARY KEY, mood text)")
    create_shop(db, "tables => '{shop.sale, late}'")
    db.run("INSERT INTO late SELECT n, 'mood ' || mod(n, 3) FROM generate_series(1, 500) n")
    assert refreshed(db) == (500, 0, 0)
    reconfigure(db, late={"mood": {}})
    assert set(copies(db)["late.mood"]) == {"mood 0", "mood 1", "mood 2"}
    assert db.accused(f"TABLE {SCHEMA}.late") == ["acme"]


@pytest.mark.parametrize("first", ["SELECT", "SELECT dpfp_refresh_dataset('shop', true)"])
def test_a_new_table_joins_with_the_same_pseudonyms_shifts_and_readers(db, first):
    reader = f"{db.name}_reader"
    db.run(f"CREATE ROLE {reader}")
    create_shop(db, "dates => 'shift', pseudonyms => true, max_epsilon => 9", reader).run(f"{first}; {VISITS}")
    before, spent = copies(db), db.value("SELECT epsilon_pooled FROM dpfp.budget")
    reconfigure(db, """add_tables => '{shop.visit}', links => '{"visit": {"buyer": "customer"}}'""")
    assert unchanged(db, before)
    assert db.value("SELECT epsilon_pooled FROM dpfp.budget") == spent
    add_rows(db, 301, 301)
    db.run("INSERT INTO shop.visit SELECT id, id, customer, 'mood 1', sold + 3 FROM shop.sale WHERE customer = 301")
    assert refreshed(db) == (9, 0, 0)
    assert db.accused(f"SELECT id, mood FROM {SCHEMA}.visit") == ["acme"]
    db.run(f"SET ROLE {reader}; SET search_path = {SCHEMA}")
    joined = "SELECT count(*) FROM visit JOIN sale ON sale.id = visit.sale WHERE buyer = customer AND seen = sold + 3"
    assert db.value(joined) == 1204


def test_a_removed_table_stays_traceable_and_can_come_back(db):
    before = copies(create_shop(db, "max_epsilon => 9"))
    db.run(f"CREATE TABLE old AS TABLE {SCHEMA}.sale")
    reconfigure(db, "remove_tables => '{sale}'")
    db.run("SELECT dpfp_share_dataset('shop', 'later')")
    for schema in (SCHEMA, "dpfp_shop_later"):
        assert not [name for name in copies(db, schema) if name.startswith("sale.")]
    assert db.column("SELECT part FROM dpfp.sources ORDER BY source") == ["subject", "public", "removed"]
    assert refreshed(db) == (0, 0, 0)
    reconfigure(db, "add_tables => '{shop.sale}'")
    assert copies(db) == before
    reconfigure(db, "remove_tables => '{shop.sale}', reissue => true")
    db.run("ALTER TABLE shop.sale ADD private int DEFAULT 1; UPDATE shop.sale SET private = mod(id, 3)")
    reconfigure(db, "add_tables => '{shop.sale}'")
    assert copies(db).keys() == before.keys()
    assert db.accused("TABLE old") == db.accused(f"TABLE {SCHEMA}.sale") == ["acme"]


def test_the_dataset_goes_on_without_a_dropped_table(db):
    create_shop(db, "max_epsilon => 9").run("DROP TABLE shop.product CASCADE")
    assert "remove_tables => ARRAY['product']" in db.refusal("SELECT dpfp_refresh_dataset('shop')").message_hint
    reconfigure(db, "remove_tables => '{product}'")
    assert refreshed(db) == (0, 0, 0)
    db.run("SELECT dpfp_refresh_dataset('shop', true)")


@pytest.mark.parametrize(
    "arguments",
    [
        "epsilon => 1",
        "pseudonyms => true",
        "dates => 'shift'",
        "public_tables => '{}'",
        "subject => 'shop.sale'",
        """columns => '{"sale": {"product": "categorical"}}'""",
        """key_columns => '{"product": "label"}'""",
        """links => '{"sale": {"id": "customer"}}'""",
    ],
)
def test_other_noise_is_a_reissue_that_keeps_what_was_left_out(db, arguments):
    create_shop(db, """columns => '{"customer": {"age": "omit"}}'""").run(f"CREATE TABLE old AS TABLE {SCHEMA}.sale")
    state, call = footprint(db), f"SELECT dpfp_reconfigure_dataset('shop', {arguments}"
    assert "privacy budget" in db.refusal(f"{call})").message_primary
    assert footprint(db) == state
    for _ in range(2):
        db.run(f"{call}, max_epsilon => 9)")
        assert releases(db) == 2
    assert "customer.age" not in copies(db)
    assert refreshed(db) == (0, 0, 0)
    assert db.accused("TABLE old") == ["acme"]


def test_a_refusal_changes_nothing(db):
    state = footprint(create_shop(db))
    for arguments, cause in {
        "remove_tables => '{customer}'": "lead to their person",
        "remove_tables => '{customer, sale}'": "cannot lose its subject",
        "remove_tables => '{nope}'": "is no table",
        "remove_tables => '{NULL}'": "is no table",
        "add_tables => '{NULL}'": "is NULL",
        "add_tables => '{dpfp.budget}'": "belongs to dpfp",
        "subject => 'dpfp.budget'": "must be a table of the dataset",
        "public_tables => '{shop.customer}'": "cannot be a public table",
        "public_tables => '{dpfp.budget}'": "must be tables of the dataset",
        "links => '[]'": "links must be a JSON object",
        """key_columns => '{"sale": null}'""": "must name columns",
        """key_columns => '{"sale": "nope"}'""": "must name columns",
        "dates => 'other'": "dates must be",
        """columns => '{"nope": {}}'""": "no table of the dataset",
        """columns => '{"sale": "omit"}'""": "must be a JSON object",
        """columns => '{"sale": {"nope": "omit"}}'""": "does not exist",
    }.items():
        assert cause in db.refusal(f"SELECT dpfp_reconfigure_dataset('shop', {arguments})").message_primary
    assert footprint(db) == state


def test_forgetting_a_dataset_leaves_only_a_record(db):
    empty = footprint(db)
    create_shop(db).run(f"SELECT dpfp_accuse('{SCHEMA}.sale'), dpfp_enqueue_dataset('shop', '{{x}}')")
    assert "confirm must be" in db.refusal("SELECT dpfp_forget_dataset('shop', 'x')").message_primary
    db.run("SELECT dpfp_forget_dataset('shop', 'shop')")
    db.run("CALL dpfp_run_queue()")
    left = {name for name, rows in footprint(db).items() if rows != empty.get(name, "new")}
    assert left == {"dpfp.budget_changes", "dpfp_private.forgotten", "dpfp.queue", "dpfp_private.queue"}
    assert db.rows("SELECT FROM pg_namespace WHERE nspname ~ '^dpfp_shop'") == []
    assert db.rows("SELECT source, recipients FROM dpfp.budget_changes") == [("shop", ["acme", "other"])]
