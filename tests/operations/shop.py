"""Three linked tables in schema `shop`, for what is done to a dataset after it is shared."""

from tests.support import SECRET

SCHEMA = "dpfp_shop_acme"
TABLES = """
    CREATE SCHEMA shop;
    CREATE TABLE shop.product (code text PRIMARY KEY, label text);
    CREATE TABLE shop.customer (id int PRIMARY KEY, login text UNIQUE, tier text, age int, joined date);
    CREATE TABLE shop.sale (
        id int PRIMARY KEY, customer int REFERENCES shop.customer, product text REFERENCES shop.product, channel text,
        region text, sold date, paid date
    );
    INSERT INTO shop.product SELECT 'p' || n, 'product ' || n FROM generate_series(0, 6) n;
"""


def add_rows(db, first, last):
    db.run(
        f"""
        INSERT INTO shop.customer
        SELECT n, 'user' || n, 'tier ' || mod(n, 3), 20 + mod(n * 7, 53), date '2020-01-01' + mod(n * 13, 701)
        FROM generate_series({first}, {last}) n;
        INSERT INTO shop.sale
        SELECT 4 * n + k, n, 'p' || mod(n + k, 7), 'channel ' || mod(n / 7 + k, 4), 'region ' || mod(n / 3, 5),
            date '2022-01-01' + mod(n * 31 + k * 97, 500),
            date '2022-01-01' + mod(n * 31 + k * 97, 500) + 1 + mod(n + k, 9)
        FROM generate_series({first}, {last}) n, generate_series(0, 3) k
        """
    )


def create_shop(db, options="", grant_to=None):
    db.run(TABLES)
    add_rows(db, 1, 300)
    parts = "subject => 'shop.customer', public_tables => '{shop.product}'"
    db.run(f"SELECT dpfp_protect_dataset('shop', {parts}, secret => %s {options and ', ' + options})", SECRET)
    db.run("SELECT dpfp_share_dataset('shop', 'acme', %s), dpfp_share_dataset('shop', 'other')", grant_to)
    return db


def copies(db, schema=SCHEMA):
    """Each view's columns, as lists."""
    found = {}
    for view in db.column("SELECT viewname FROM pg_views WHERE schemaname = %s", schema):
        rows = db.dicts(f"TABLE {schema}.{view} ORDER BY 1")
        found |= {f"{view}.{name}": [row[name] for row in rows] for name in (rows[0] if rows else ())}
    return found


def refreshed(db):
    """The rows added, removed and stale, in all tables."""
    return db.rows("SELECT sum(rows_added), sum(rows_removed), sum(rows_stale) FROM dpfp_refresh_dataset('shop')")[0]
