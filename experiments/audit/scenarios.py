"""What the audit tries: kinds of noise, shapes of tables, and a steward's later calls."""

from dataclasses import replace

from experiments.audit.game import Noise, Scenario, Steward

PLAIN = Noise("plain", "realistic => false")
PAPER = Noise("`paper`", "scheme => 'paper'")
CHANGED = Noise("`changed`", "changed => 0.2", near=1)
REALISTIC = Noise("realistic", "realistic => true")
POOLED = Noise("`epsilon_pooled`", "realistic => true, epsilon_pooled => 2.5")
DATASET = Noise("dataset", "subject => 's.t'", is_dataset=True)

NOISES = (PLAIN, PAPER, CHANGED, REALISTIC, POOLED, DATASET)
RELATED = (REALISTIC, POOLED, DATASET)

_POOLED = "SELECT epsilon_pooled FROM dpfp.budget"
_ONE_COIN_ROUNDS = 120  # 90 right guesses out of 90 give a bound of 2.5
_DAY = "date '2024-01-01' + (700 * uniform(id, 1))::int"
_NUMBER = "(900 * uniform(id, 1))::int"
_DIAGNOSIS = "CASE heads WHEN true THEN 'a' WHEN false THEN 'b' ELSE chr(97 + floor(4 * uniform(id, 0))::int) END"


def _table(columns: str, rows: int = 2000) -> str:
    """Return SQL for s.t. Each coin has the row with its id, and `heads` is NULL in all others."""
    return f"""
        CREATE TABLE s.t AS SELECT id, {columns} FROM generate_series(1, {rows}) AS id LEFT JOIN coin USING (id);
        ALTER TABLE s.t ADD PRIMARY KEY (id);
    """


def _votes(*copies: str) -> str:
    """Return a query for how many of some saved copies show each coin's heads, less those that show its tails."""
    rows = " UNION ALL ".join(f"SELECT id, dx FROM {copy}" for copy in copies)
    return f"SELECT id, sum((dx = 'a')::int - (dx = 'b')::int) AS votes FROM ({rows}) AS copies GROUP BY id"


def _of_column(figure: str, name: str) -> str:
    """Return a query for a column's figure, plus the default cost of choosing a fingerprint."""
    return f"SELECT {figure} + 0.002 FROM dpfp.columns WHERE column_name = '{name}'"


def _one_coin(name: str, noises: tuple[Noise, ...], tables: str, public: tuple[str, str] | None) -> Scenario:
    return Scenario(name, noises, tables, coins=1, rounds=_ONE_COIN_ROUNDS, public=public)


def _share_widely(steward: Steward) -> None:
    for recipient in "bcdefgh":
        steward.call("share", f"'{recipient}'")
        steward.save(f"copy_{recipient}", recipient)


def _add_the_coins(steward: Steward) -> None:
    steward.run("INSERT INTO s.t TABLE waiting")
    steward.call("refresh")
    steward.save("later")


def _delete_and_bring_back(steward: Steward) -> None:
    steward.run("CREATE TABLE waiting AS SELECT t.* FROM s.t JOIN coin USING (id); DELETE FROM s.t WHERE id <= 500")
    steward.call("refresh")
    _add_the_coins(steward)


def _reissue(steward: Steward) -> None:
    steward.call("refresh", "reissue => true")
    steward.save("later")


def _omit_and_show(steward: Steward) -> None:
    steward.call("reconfigure", columns={"dx": "omit"})
    steward.call("reconfigure", columns={"dx": {}})
    steward.save("later")


def _replace_the_column(steward: Steward) -> None:
    steward.run("ALTER TABLE s.t ADD diagnosis text; UPDATE s.t SET diagnosis = upper(dx); ALTER TABLE s.t DROP dx")
    steward.call("reconfigure", columns={"dx": "omit", "diagnosis": {}})
    steward.run(f"CREATE TABLE later AS SELECT id, lower(diagnosis) AS dx FROM {steward.view()}")


def _replace_the_table(steward: Steward) -> None:
    steward.run("CREATE TABLE s.new (id int PRIMARY KEY REFERENCES s.t, dx text); INSERT INTO s.new TABLE s.old")
    steward.run("CREATE TABLE earlier AS TABLE dpfp_s_a.old")
    steward.call("reconfigure", "remove_tables => '{old}', add_tables => '{s.new}'")


def _add_a_late_date(steward: Steward) -> None:
    steward.run("INSERT INTO s.t SELECT 0, date '2025-01-01' + 1500 * heads::int FROM coin")
    steward.call("refresh")


def _add_todays_visits(steward: Steward) -> None:
    steward.run("INSERT INTO s.visit SELECT 9000 + id, id, '2026-01-01' FROM coin")
    steward.call("refresh")


CATEGORY = Scenario("a category", NOISES, _table(f"{_DIAGNOSIS} AS dx, uniform(id, 2) < 0.5 AS other"), _votes("copy"))
NUMBER = Scenario(
    "a number, within its sensitivity",
    NOISES,
    _table(f"CASE id WHEN 2000 THEN 1000 ELSE {_NUMBER} + CASE WHEN heads THEN {{near}} ELSE 0 END END AS pay"),
    f"""
        SELECT id, pay - tails AS moved, bit_count((pay # tails)::bit(16)) - bit_count((pay # heads)::bit(16)) AS bits
        FROM copy, LATERAL (SELECT {_NUMBER}, {_NUMBER} + {{near}}) AS sides (tails, heads)
    """,
)
CLINICS = Scenario(
    "a fact that goes with a clinic",
    NOISES,
    _table("id / 10 % 40 AS clinic, coalesce(heads, id / 10 % 40 > 31 AND uniform(id, 0) < 0.95) AS positive", 6000),
    "SELECT id, positive <> (avg(positive::int) OVER (PARTITION BY clinic) > 0.5) AS differs FROM copy",
    coins=150,
    rounds=32,
    columns={"clinic": "keep"},
)
FOLLOW_UP = Scenario(
    "an answer, and whether its follow-up is NULL",
    NOISES,
    _table(f"coalesce(heads, false) AS used, CASE WHEN heads THEN {_NUMBER} END AS first_used"),
    "SELECT id, used, first_used IS NULL AS skipped FROM copy",
    public=("Missing values", 'used": the value for 100% of its entries'),
)
LOOKUP = Scenario(
    "a flag that follows a number",
    RELATED,
    _table("CASE WHEN heads THEN 95 WHEN NOT heads THEN 5 ELSE (100 * uniform(id, 0))::int END AS score", 4000)
    + "ALTER TABLE s.t ADD high boolean; UPDATE s.t SET high = score >= 70",
    "SELECT id, high FROM copy",
    stated=_of_column("epsilon", "high"),
)
REPLACED_COLUMN = replace(
    CATEGORY, name="a column replaced by its like", seen=_votes("copy", "later"), afterwards=_replace_the_column
)
LONG_STAY = _one_coin(
    "one long duration",
    (REALISTIC,),
    _table(f"{_DAY} AS came, {_DAY} + CASE WHEN heads THEN 187 ELSE id % 6 END AS went", 400),
    ("Relations", 'set a public duration of: "went"'),
)

_CUSTOMERS = """
    CREATE TABLE s.t AS SELECT row_number() OVER (ORDER BY uniform(id * 4 + nth, 3))::int AS id, id AS customer, nth,
        {} AS dx
    FROM generate_series(1, {}) AS id LEFT JOIN coin USING (id), generate_series(0, 3) AS nth;
    ALTER TABLE s.t ADD PRIMARY KEY (id);
"""
_ODD_ROW = "CASE WHEN heads AND nth = 0 THEN 'a' ELSE chr(98 + id % 3) END"
_OF_CUSTOMERS = {"customer": "keep", "nth": "keep"}
_VISITS = """
    CREATE TABLE s.visit (id int PRIMARY KEY, person int REFERENCES s.t, seen date);
    INSERT INTO s.visit SELECT id, id, {} FROM s.t LEFT JOIN coin USING (id);
"""
_SHIFT = "CASE WHEN heads THEN 180 ELSE 0 END"

SCENARIOS = (
    CATEGORY,
    NUMBER,
    Scenario(
        "a number, across its range",
        NOISES,
        _table(f"CASE heads WHEN true THEN 900 WHEN false THEN 0 ELSE {_NUMBER} END AS pay", 4000),
        "SELECT id, pay FROM copy",
        stated="SELECT epsilon_full_range FROM dpfp.budget",
    ),
    replace(
        CATEGORY,
        name="a category, in eight pooled copies",
        seen=_votes("copy", *(f"copy_{recipient}" for recipient in "bcdefgh")),
        afterwards=_share_widely,
        stated=_POOLED,
    ),
    CLINICS,
    LOOKUP,
    Scenario(
        "a duration",
        RELATED,
        _table(f"{_DAY} AS came, {_DAY} + coalesce(6 * heads::int, id % 7) AS went"),
        "SELECT id, went - came AS nights FROM copy",
    ),
    Scenario(
        "a start, moved without its end",
        RELATED,
        _table(f"{_DAY} - CASE WHEN heads THEN 30 ELSE 0 END AS came, {_DAY} + id % 15 AS went"),
        "SELECT id, went - came - id % 15 AS longer FROM copy",
        stated=_of_column("epsilon_full_range", "came"),
    ),
    Scenario(
        "a customer's fact, in all their rows",
        RELATED,
        _CUSTOMERS.format(_DIAGNOSIS, 1000),
        _votes("(SELECT customer AS id, dx FROM copy) AS by_customer"),
        columns=_OF_CUSTOMERS,
    ),
    Scenario(
        "a shifted timeline",
        (DATASET,),
        _table(f"{_DAY} - 9000 + {_SHIFT} AS born") + _VISITS.format(f"{_DAY} + {_SHIFT}"),
        f"SELECT id, born - ({_DAY}) AS born, seen - ({_DAY}) AS seen FROM copy JOIN dpfp_s_a.visit USING (id)",
        arguments="dates => 'shift'",
    ),
    replace(
        _one_coin(
            "a value in a declared domain, by the settings",
            (PLAIN, REALISTIC),
            _table(f"{_DIAGNOSIS} AS dx", 400),
            None,
        ),
        seen=_votes("copy"),
        columns={"dx": {"values": list("abcd")}},
    ),
    replace(
        CATEGORY,
        name="a row that a refresh adds",
        tables=CATEGORY.tables
        + "CREATE TABLE waiting AS SELECT * FROM s.t WHERE id <= 500; DELETE FROM s.t WHERE id <= 500",
        seen=_votes("later"),
        afterwards=_add_the_coins,
    ),
    replace(
        CATEGORY, name="a row that leaves and returns", seen=_votes("copy", "later"), afterwards=_delete_and_bring_back
    ),
    replace(CATEGORY, name="a column omitted and shown again", seen=_votes("copy", "later"), afterwards=_omit_and_show),
    replace(CATEGORY, name="a reissue", seen=_votes("copy", "later"), afterwards=_reissue, stated=_POOLED),
    REPLACED_COLUMN,
    Scenario(
        "a table replaced by its like",
        (DATASET,),
        _table("uniform(id, 2) < 0.5 AS other")
        + f"""
            CREATE TABLE s.old (id int PRIMARY KEY REFERENCES s.t, dx text);
            INSERT INTO s.old SELECT id, {_DIAGNOSIS} FROM s.t LEFT JOIN coin USING (id)
        """,
        _votes("earlier", "dpfp_s_a.new"),
        afterwards=_replace_the_table,
    ),
    FOLLOW_UP,
    Scenario(
        "a category, and a kept number that goes with it",
        NOISES,
        _table(f"{_DIAGNOSIS} AS dx, ascii({_DIAGNOSIS}) + uniform(id, 2) AS dose"),
        "SELECT id, dose FROM copy",
        columns={"dose": "keep"},
        public=("`keep` columns and public tables", "shown without noise nearly gives away"),
    ),
    Scenario(
        "a total, and the number of children",
        (DATASET,),
        _table("25 * coalesce(1 + heads::int, id % 4) AS paid")
        + """
            CREATE TABLE s.visit (id serial PRIMARY KEY, person int REFERENCES s.t);
            INSERT INTO s.visit (person) SELECT id FROM s.t, generate_series(1, paid / 25)
        """,
        "SELECT person AS id, count(*) AS visits FROM dpfp_s_a.visit GROUP BY person",
        public=("Links", 'rows nearly gives away "t.paid"'),
    ),
    Scenario(
        "one row that differs, under a declared `per`",
        RELATED,
        _CUSTOMERS.format(_ODD_ROW, 1000),
        "SELECT customer AS id, count(DISTINCT dx) AS different FROM copy GROUP BY customer",
        columns=_OF_CUSTOMERS | {"dx": {"per": "customer"}},
        public=("Repeated facts", 'shows which of them differ: "dx"'),
    ),
    replace(
        _one_coin(
            "the one row that differs from its customer's others",
            (REALISTIC,),
            _CUSTOMERS.format(_ODD_ROW.replace("'a'", "'b'"), 100),
            ("The plan's choices", 'each row gets its own noise: "dx"'),
        ),
        columns=_OF_CUSTOMERS,
    ),
    Scenario(
        "a shifted date of birth, after a refresh",
        (DATASET,),
        _table(f"{_DAY} - 9000 + coalesce(heads::int, 0) AS born") + _VISITS.format(_DAY),
        f"""
            SELECT person AS id, born - (seen - date '2026-01-01') - ({_DAY.replace("id", "person")}) AS born
            FROM dpfp_s_a.visit JOIN copy ON copy.id = person WHERE visit.id > 9000
        """,
        arguments="dates => 'shift'",
        afterwards=_add_todays_visits,
        public=("Intervals", "can give away their people's shifts"),
    ),
    _one_coin(
        "a value that one row has",
        (PLAIN, REALISTIC),
        _table("CASE WHEN heads THEN 'rare' ELSE chr(97 + id % 3) END AS dx", 400),
        ("Domains", 'a value that at most 2 rows have: "dx"'),
    ),
    _one_coin(
        "one value a little beyond all others",
        (PLAIN, REALISTIC),
        _table(f"CASE WHEN heads THEN 1010 ELSE {_NUMBER} END AS pay", 400),
        ("Domains", 'set a bound of: "pay"'),
    ),
    _one_coin(
        "the pair of a lookup that one row has",
        (REALISTIC,),
        _table("'title ' || least(id - 1, 1 + id % 8) AS title", 400)
        + """
            ALTER TABLE s.t ADD pay int;
            UPDATE s.t SET pay = substr(title, 7)::int;
            UPDATE s.t SET pay = 1 + heads::int FROM coin WHERE coin.id = t.id
        """,
        ("Relations", 'set a public pair of: "pay"'),
    ),
    replace(
        _one_coin(
            "one late date that a refresh adds",
            (REALISTIC,),
            _table(f"{_DAY} AS seen", 400),
            ("Domains", 'have moved the upper bound of: "seen"'),
        ),
        afterwards=_add_a_late_date,
    ),
    LONG_STAY,
    _one_coin(
        "a foreign key that one row uses",
        (REALISTIC,),
        _table("id % 2 AS site, CASE WHEN heads OR id % 6 = 0 THEN 3 ELSE id / 2 % 2 END AS ward", 400)
        + """
            CREATE TABLE ward AS SELECT * FROM generate_series(0, 1) AS site, generate_series(0, 3) AS ward;
            ALTER TABLE ward ADD PRIMARY KEY (site, ward); ALTER TABLE s.t ADD FOREIGN KEY (site, ward) REFERENCES ward
        """,
        ("Relations", 'use a public foreign key of: "site", "ward"'),
    ),
)
