"""Leaks that join several tables: of one dataset, whose evidence is pooled, or of separate sources."""

import pytest

from sandbox import datasets
from tests.support import SECRET

SCHEMA = """
    CREATE SCHEMA club;
    CREATE TABLE club.member (id int PRIMARY KEY, kind text, age int);
    CREATE TABLE club.loan (id int PRIMARY KEY, member_id int REFERENCES club.member, kind text, fee int);
    CREATE TABLE club.item (id int PRIMARY KEY, loan_id int REFERENCES club.loan, kind text);
    INSERT INTO club.member SELECT n, 'm' || mod(hashint4(n) & 255, 4), 18 + (hashint4(n + 1) & 63)
    FROM generate_series(1, 400) n;
    INSERT INTO club.loan SELECT n, 1 + mod(n * 7, 400), 'l' || mod(hashint4(n + 2) & 255, 3), hashint4(n + 3) & 1023
    FROM generate_series(1, 1200) n;
    INSERT INTO club.item SELECT n, 1 + mod(n * 11, 1200), 'i' || mod(hashint4(n + 4) & 255, 5)
    FROM generate_series(1, 3000) n
"""
JOINED = "FROM item i JOIN loan l ON l.id = i.loan_id JOIN member m ON m.id = l.member_id"
FIFTY = f"{JOINED} ORDER BY md5(i.id::text) LIMIT 50"


@pytest.fixture(scope="module")
def club(module_db):
    module_db.run(SCHEMA)
    module_db.run("SELECT dpfp_protect_dataset('club', secret => %s)", SECRET)
    schemas = module_db.column("SELECT dpfp_share_dataset('club', 'sp_' || n)::text FROM generate_series(1, 5) n")
    module_db.run(f"SET search_path = public, {schemas[2]}")
    return module_db


def verdicts(db, query, options=""):
    db.accused(query)
    return db.rows(f"SELECT recipient, source, bits_matched, bits_recovered FROM dpfp_accuse('leak' {options})")


@pytest.fixture(scope="module")
def all_bits(club):
    """Those of the fifty rows' parts, each as a table of its own."""
    for table in ("item", "loan", "member"):
        rows = f"SELECT {table[0]}.id {FIFTY}"
        club.run(f"CREATE TABLE {table}_part AS SELECT * FROM {table} WHERE id IN ({rows})")
    query = "SELECT recipient, source, bits_matched, bits_recovered FROM dpfp_accuse('item_part', also => %s)"
    found = club.rows(query, "{loan_part,member_part}")
    assert [each[:2] for each in found] == [("sp_3", "club")]
    return found


def test_several_tables_pool_their_bits(club, all_bits):
    query = "SELECT bits_recovered FROM dpfp_scores(%s) LIMIT 1"
    parts = [club.value(query, f"{table}_part") for table in ("item", "loan", "member")]
    assert min(parts) > 0
    assert all_bits[0][3] == pytest.approx(sum(parts), abs=2)  # two cells may share a slot


@pytest.mark.parametrize(
    "columns",
    [
        "i.id, i.loan_id, i.kind, l.id id_1, l.member_id, l.kind kind_1, l.fee, m.id id_2, m.kind kind_2, m.age",
        'i.id "item.id", i.kind "item.kind", l.id "loan.id", l.kind "loan.kind", fee "loan.fee", m.id "member.id", '
        'm.kind "member.kind", age "member.age"',
        "i.id, loan_id, member_id, i.kind item_kind, l.kind loan_kind, fee loan_fee, m.kind member_kind, age",
        "i.id, i.kind, l.kind kind_x, fee, m.kind kind_y, age",
        "i.id a, i.kind b, l.kind c, fee d, m.kind e, age f",
    ],
)
def test_a_join_gives_all_the_bits_of_its_parts(club, all_bits, columns):
    assert verdicts(club, f"SELECT {columns} {FIFTY}") == all_bits
    evidence = club.value("SELECT evidence FROM dpfp.accusations ORDER BY inquiry DESC LIMIT 1")
    assert {each["table"] for each in evidence["tables"]} == {"club.item", "club.loan", "club.member"}


def test_a_whole_join_and_any_way_of_naming_the_dataset(club):
    query = f"SELECT i.*, l.kind AS loan_kind, fee, member_id, m.kind AS member_kind, age {JOINED}"
    found = verdicts(club, query)
    assert [each[:2] for each in found] == [("sp_3", "club")]
    assert verdicts(club, query, ", 'club.loan'") == verdicts(club, query, ", 'member'") == found


def test_the_columns_option_may_name_the_table(club):
    options = """, columns => '{"x": "loan.id", "y": "club.loan.fee"}'"""
    assert verdicts(club, "SELECT id x, fee y FROM loan", options)[0][:2] == ("sp_3", "club")


def test_a_member_that_is_also_shared_alone(club):
    with club.connection.transaction(force_rollback=True):
        view = club.value("SELECT dpfp_share('club.loan', 'alone')::text")
        assert [each[:2] for each in verdicts(club, f"TABLE {view}", ", 'club.loan'")] == [("alone", "club.loan")]
        assert [each[:2] for each in verdicts(club, "TABLE loan", ", 'club.loan'")] == [("sp_3", "club")]


def test_a_join_of_two_sources_names_both_leakers(db):
    db.run(SCHEMA)
    db.share("club.member", 2)
    db.run("""SELECT dpfp_protect('club.loan', secret => sha256('loan'), columns => '{"member_id": "keep"}')""")
    db.run("SELECT dpfp_share('club.loan', 'sp_1'), dpfp_share('club.loan', 'sp_2')")
    joined = "FROM dpfp_shares.loan_sp_1 l JOIN dpfp_shares.member_sp_2 m ON m.id = l.member_id"
    found = verdicts(db, f"SELECT l.*, m.kind AS sort, age {joined}")
    assert sorted(each[:2] for each in found) == [("sp_1", "club.loan"), ("sp_2", "club.member")]


def test_fifty_rows_of_chinooks_invoices_lines_and_customers(db):
    if not datasets.data_file("chinook").exists():
        pytest.skip("chinook is not in the folder that DPFP_DATA names")
    datasets.load_chinook(db.connection, "shop")
    public = "{shop.album,shop.artist,shop.genre,shop.media_type,shop.track}"
    query = "SELECT dpfp_protect_dataset('shop', subject => 'shop.customer', public_tables => %s, secret => %s)"
    db.run(query, public, SECRET)
    for name in ("a", "b", "c"):
        schema = db.value("SELECT dpfp_share_dataset('shop', %s)::text", name)
        joined = (
            f"{schema}.invoice JOIN {schema}.invoice_line USING (invoice_id) JOIN {schema}.customer USING (customer_id)"
        )
        assert db.accused(f"SELECT * FROM {joined} ORDER BY md5(invoice_line_id || '{name}') LIMIT 50") == [name]


def test_true_rows_with_their_real_keys_and_a_public_table_are_told_apart(db):
    db.run(SCHEMA)
    db.run(
        "SELECT dpfp_protect_dataset('club', pseudonyms => true, public_tables => '{club.member}', secret => %s)",
        SECRET,
    )
    schema = db.value("SELECT dpfp_share_dataset('club', 'a')::text")
    assert db.accused("TABLE club.loan LIMIT 300") == []
    assert db.said("its values match club.loan itself")
    assert db.accused(f"TABLE {schema}.member") == []
    assert db.said("its columns are those of club.member, which is the same in every copy")
    assert db.accused(f"TABLE {schema}.loan LIMIT 300") == ["a"]
