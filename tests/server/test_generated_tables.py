"""Any generated table can be shared and traced, and gives away nothing that was omitted."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg import sql

ROWS = 400
HIDDEN = "zqxhidden"

words = st.text(st.characters(codec="utf-8", min_codepoint=1), max_size=12)
VALUES = {
    "smallint": st.integers(-(2**15), 2**15 - 1),
    "bigint": st.integers(-(2**63), 2**63 - 1),
    "numeric": st.decimals(-(10**25), 10**25, places=3) | st.just("NaN"),
    "numeric(6,2)": st.decimals("-9999.99", "9999.99", places=2),
    "real": st.floats(width=32),
    "float8": st.floats(),
    "date": st.dates(),
    "time": st.times(),
    "timestamp": st.datetimes(),
    "timestamptz": st.datetimes().map("{}Z".format),
    "boolean": st.booleans(),
    "text": words,
    "char(12)": words,
}
columns = st.sampled_from(list(VALUES)).flatmap(
    lambda name: st.tuples(st.just(name), st.lists(st.none() | VALUES[name].map(str), min_size=1, max_size=25))
)
names = st.lists(words.filter(lambda name: name not in ("", "id", "anchor")), min_size=5, max_size=5, unique=True)


@settings(max_examples=60)
@given(st.lists(columns, min_size=1, max_size=5), names, st.sampled_from(["n", "'k' || n", "md5(n::text)::uuid"]))
def test_share_then_accuse(module_db, generated, names, key):
    db, names = module_db, names[: len(generated)]
    selected = [
        sql.SQL("({}::text[])[mod(n, {}) + 1]::{} AS {}").format(
            values, len(values), sql.SQL(datatype), sql.Identifier(name)
        )
        for name, (datatype, values) in zip(names, generated, strict=True)
    ]
    with db.connection.transaction(force_rollback=True):
        db.run(
            sql.SQL(
                f"CREATE TABLE t AS SELECT {key} AS id, mod(n, 5) AS anchor, '{HIDDEN}' || mod(n, 2) AS {HIDDEN}, {{}} "
                f"FROM generate_series(1, {ROWS}) n; ALTER TABLE t ADD PRIMARY KEY (id)"
            ).format(sql.SQL(", ").join(selected))
        )
        view = db.share("t", 3, f"""columns => '{json.dumps({HIDDEN: "omit"})}'""")[1]
        assert db.accused(f"TABLE {view}") == ["sp_2"]

        plans = db.rows("SELECT column_name, mechanism, domain FROM dpfp.columns WHERE domain_source IS NOT NULL")
        for name, mechanism, domain in plans:
            column, datatype = (
                sql.Identifier(name).as_string(db.connection),
                dict(zip(names, generated, strict=True)).get(name, ["int"])[0],
            )
            if mechanism == "ordinal":
                lower, upper = (f"'{bound}'::{datatype}" for bound in domain.split(" by ")[0].split(" to "))
                allowed = f"v.{column} BETWEEN {lower} AND {upper} OR v.{column}::text = t.{column}::text"
            else:
                allowed = (
                    "true"
                    if datatype == "boolean"
                    else f"v.{column} IN (SELECT {column} FROM t WHERE {column} IS NOT NULL)"
                )
            wrong = f"NOT ({allowed}) OR (v.{column} IS NULL) <> (t.{column} IS NULL)"
            assert db.value(f"SELECT count(*) FROM {view} v JOIN t USING (id) WHERE {wrong}") == 0

        readable = [
            f"SELECT v.* FROM {view} v",
            f"SELECT pg_get_viewdef('{view}')",
            "SELECT attname FROM pg_attribute WHERE attrelid::regclass::text ~ '^dpfp'",
            f"SELECT dpfp_settings('{view}')",
        ]
        for query in readable:
            assert not db.value(f"SELECT bool_or(strpos(ROW(r.*)::text, '{HIDDEN}') > 0) FROM ({query}) r")
