"""A small linked database with the shapes that real ones have."""

SCHEMA = """
    CREATE SCHEMA clinic; SET search_path = clinic; SELECT setseed(0.25);
    CREATE TABLE code (code varchar(4) PRIMARY KEY, meaning text, price numeric(6, 2));
    CREATE TABLE "Ward ""A" (site smallint, number int, beds int, PRIMARY KEY (site, number));
    CREATE TABLE patient (
        id serial PRIMARY KEY, card varchar(8) NOT NULL UNIQUE, name text, born date, blood text, home text,
        mother int REFERENCES patient, last_visit bigint
    );
    CREATE TABLE visit (
        id bigint PRIMARY KEY, patient int NOT NULL REFERENCES patient, site smallint, ward int, came timestamptz,
        went timestamptz, payer text, home text, FOREIGN KEY (site, ward) REFERENCES "Ward ""A", CHECK (went >= came)
    ) PARTITION BY HASH (id);
    CREATE TABLE visit_0 PARTITION OF visit FOR VALUES WITH (modulus 2, remainder 0);
    CREATE TABLE visit_1 PARTITION OF visit FOR VALUES WITH (modulus 2, remainder 1);
    CREATE TABLE finding (visit bigint REFERENCES visit, code varchar(4) REFERENCES code, PRIMARY KEY (visit, code));
    CREATE TABLE test (
        id uuid NOT NULL UNIQUE, visit bigint REFERENCES visit ON DELETE CASCADE, taken date, result numeric(4, 1),
        doubled numeric GENERATED ALWAYS AS (2 * result) STORED
    );
    CREATE TABLE bill (id text PRIMARY KEY, card varchar(8) REFERENCES patient (card), paid boolean);
    CREATE TABLE complaint (id int PRIMARY KEY, patient int REFERENCES patient, upheld boolean);
    CREATE INDEX ON visit (patient);

    INSERT INTO code SELECT 'C' || n, 'meaning ' || n, 5 * n FROM generate_series(0, 9) n;
    INSERT INTO "Ward ""A" SELECT n / 3, 10 + n, 4 + n FROM generate_series(0, 5) n;
    INSERT INTO patient (card, name, born, blood, home, mother)
    SELECT 'K-' || 1000 + n, md5(n::text), date '1940-01-01' + (random() * 25000)::int,
        (ARRAY['A', 'B', 'O', 'O'])[1 + floor(random() * 4)], n || ' Mill Lane', CASE WHEN n > 150 THEN n - 150 END
    FROM generate_series(1, 200) n;
    INSERT INTO visit
    SELECT n, patient.id, w / 3, 10 + w, came, came + random() * interval '9 days',
        'payer ' || abs(hashint4(patient.id)) % 3, home
    FROM (
        SELECT n, 1 + floor(random() * 200), floor(random() * 6)::int,
            timestamptz '2021-01-01Z' + random() * interval '900 days'
        FROM generate_series(1, 1200) n
    ) AS visits (n, who, w, came) JOIN patient ON id = who;
    INSERT INTO finding SELECT DISTINCT 1 + floor(random() * 1200), 'C' || floor(random() * 10)
    FROM generate_series(1, 900);
    INSERT INTO test SELECT md5(id || ' ' || n)::uuid, id, came::date + n, random() * 90
    FROM visit, generate_series(1, 2) n;
    INSERT INTO bill SELECT 'bill/' || n, CASE WHEN n > 9 THEN 'K-' || 1001 + floor(random() * 200) END, random() < 0.8
    FROM generate_series(1, 500) n;
    UPDATE patient SET last_visit = (SELECT max(id) FROM visit WHERE visit.patient = patient.id);
    ALTER TABLE patient ADD FOREIGN KEY (last_visit) REFERENCES visit ON DELETE SET NULL;
    RESET search_path
"""
TABLES = ['Ward "A', "bill", "code", "complaint", "finding", "patient", "test", "visit"]
JOINS = [
    "visit v JOIN patient p ON p.id = v.patient",
    'visit v JOIN "Ward ""A" w ON (w.site, w.number) = (v.site, v.ward)',
    "patient p JOIN patient m ON m.id = p.mother",
    "patient p JOIN visit v ON v.id = p.last_visit AND v.patient = p.id",
    "finding f JOIN code USING (code) JOIN visit v ON v.id = f.visit JOIN test t ON t.visit = v.id",
    "bill JOIN patient USING (card)",
    "complaint c JOIN patient p ON p.id = c.patient",
]
PEOPLE = "subject => 'clinic.patient', public_tables => '{clinic.code}'"


def share(db, options=PEOPLE, recipient="acme"):
    """Protect the dataset under a fixed secret, and return the recipient's schema."""
    db.run(f"SELECT dpfp_protect_dataset('clinic', secret => sha256('clinic'), {options})")
    return db.value("SELECT dpfp_share_dataset('clinic', %s)::text", recipient)


def in_schema(db, schema, query):
    with db.connection.transaction():
        db.run(f"SET LOCAL search_path = {schema}")
        return db.rows(query)


def join_sizes(db, schema):
    return [in_schema(db, schema, f"SELECT count(*) FROM {join}")[0][0] for join in JOINS]
