"""`dpfp preview`, `export` and `accuse` on linked tables."""

import os
from pathlib import Path

import pytest

from tests.client.pages import Page
from tests.support import SECRET

SCHEMA = """
    CREATE SCHEMA {0}; SET search_path = {0};
    CREATE TABLE ward (id int PRIMARY KEY, code text UNIQUE NOT NULL, head int);
    CREATE TABLE "Patient" (id int PRIMARY KEY, name text, sex text, age int, mother int REFERENCES "Patient");
    CREATE TABLE patient (id int PRIMARY KEY);
    CREATE TABLE stay (
        patient int REFERENCES "Patient", number int, ward text REFERENCES ward (code), kind text, nights int,
        PRIMARY KEY (patient, number)
    );
    CREATE TABLE dose (
        id int PRIMARY KEY, patient int, number int, drug text, amount int,
        FOREIGN KEY (patient, number) REFERENCES stay
    );
    INSERT INTO ward SELECT n, '=w' || n, n FROM generate_series(1, 5) AS n;
    INSERT INTO "Patient" SELECT n, 'name ' || n, (ARRAY['f', 'm'])[n % 2 + 1], 20 + n * 37 % 60, nullif(n / 2, 0)
    FROM generate_series(1, 600) AS n;
    INSERT INTO stay SELECT n / 2 + 1, n % 2, '=w' || n % 5 + 1, 'k' || n * n % 7, n * 13 % 21
    FROM generate_series(0, 1199) AS n;
    INSERT INTO dose SELECT n, n % 600 + 1, n / 600 % 2, 'd' || n % 7, n * 17 % 53 FROM generate_series(1, 2400) AS n;
    ALTER TABLE ward ADD FOREIGN KEY (head) REFERENCES "Patient";
    RESET search_path
"""
ROLES = ["--subject", '{0}."Patient"', "--public-tables", "ward"]
CONSTRAINTS = """
    SELECT relname, replace(pg_get_constraintdef(pg_constraint.oid), %s || '.', '')
    FROM pg_constraint JOIN pg_class ON pg_class.oid = conrelid
    WHERE connamespace = %s::regnamespace AND contype IN ('p', 'u', 'f') ORDER BY 1, 2
"""


@pytest.fixture(scope="module", autouse=True)
def clinic(module_db):
    module_db.run(SCHEMA.format("clinic"))
    module_db.run(
        """SELECT dpfp_protect_dataset('clinic', subject => 'clinic."Patient"', public_tables => '{clinic.ward}',
            secret => %s)""",
        SECRET,
    )
    module_db.run("SELECT dpfp_share_dataset('clinic', 'sp_' || n) FROM generate_series(1, 5) AS n")


@pytest.fixture
def fresh(module_db):
    """The same tables, in a schema that is no dataset yet."""
    name = f"fresh_{module_db.value('SELECT count(*) FROM pg_namespace')}"
    module_db.run(SCHEMA.format(name))
    return name


def fates(found):
    return {
        (table["name"], each["column_name"]): each["action"] for table in found["tables"] for each in table["columns"]
    }


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_the_script_loads_all_tables_with_their_keys_and_links(dpfp, module_db, load, format):
    result = dpfp("export", "clinic", "sp_2", "-o", "out", "--format", format, "--json").json
    assert [(table["file"].partition(".")[0], table["rows"]) for table in result["tables"]] == [
        ("Patient", 600),
        ("dose", 2400),
        ("patient_2", 0),
        ("stay", 1200),
        ("ward", 5),
    ]
    db = load("out", "-v", "schema=got")
    assert db.rows(CONSTRAINTS, "got", "got") == module_db.rows(CONSTRAINTS, "clinic", "clinic")
    for table in result["tables"]:
        query = f'SELECT row::text FROM {{}}."{table["table"]}" AS row ORDER BY 1'
        assert db.rows(query.format("got")) == module_db.rows(query.format(result["view"]))


def test_a_link_with_orphans_still_loads(dpfp, module_db, load, fresh):
    module_db.run(f"ALTER TABLE {fresh}.patient ADD ward int; INSERT INTO {fresh}.patient VALUES (1, 99)")
    module_db.run("""SELECT dpfp_protect_dataset(%s, links => '{"patient": {"ward": "ward"}}')""", fresh)
    assert dpfp("export", fresh, "lab", "-o", "out").status == 0
    unchecked = "SELECT conrelid::regclass::text FROM pg_constraint WHERE NOT convalidated"
    assert load("out").column(unchecked) == ["patient"]


def test_a_schema_is_protected_with_the_noise_that_is_asked_for(dpfp, module_db, fresh):
    assert dpfp("export", fresh, "lab", "-o", "out.zip", "--no-realistic").status == 0
    assert module_db.column("SELECT DISTINCT realistic FROM dpfp.sources WHERE dataset = %s", fresh) == [False]
    assert "protected with plain noise" in dpfp("export", fresh, "other", "-o", "other.zip", "--realistic").err
    assert os.listdir() == ["out.zip"]


def test_a_table_can_be_exported_with_realistic_noise(dpfp, module_db, fresh):
    assert dpfp("export", f"{fresh}.dose", "lab", "-o", "dose.csv", "--realistic").status == 0
    assert module_db.value("SELECT realistic FROM dpfp.sources WHERE source = %s", f"{fresh}.dose")


def test_a_preview_foretells_the_dataset_that_its_call_makes(dpfp, module_db, fresh):
    roles = [each.format(fresh) for each in ROLES]
    found = dpfp("preview", fresh, *roles, "--pseudonyms", "--columns", '{"dose": {"drug": "keep"}}', "--json").json
    assert module_db.value("SELECT count(*) FROM dpfp.sources WHERE dataset = %s", fresh) == 0
    for fact in [
        "4,205 rows in 5 tables",
        "Link patient and number Points to stay by its pseudonym",
        "Kept drug Shown without noise, because the settings say so",
        "Left out name Free text",
        "public, shown whole",
        "carries no fingerprint",
        "a typical person",
    ]:
        assert fact in Page("preview.html").text
    module_db.run(found["call"])
    module_db.run("SELECT dpfp_share_dataset(%s, 'lab')", fresh)
    (budget,) = module_db.dicts("SELECT * FROM dpfp.budget WHERE source = %s", fresh)
    for name in ("epsilon_copy", "epsilon_row", "epsilon_person_median", "epsilon_person_worst"):
        assert found["privacy"][name] == pytest.approx(budget[name])
    again = dpfp("preview", fresh, *roles, "--pseudonyms", "--force", "--json").json
    assert (fates(again), again["release"], again["call"]) == (fates(found), 1, None)


@pytest.mark.parametrize(
    ("options", "place", "action", "reissue"),
    [
        ([], ("dose", "drug"), "mark", False),
        (["--columns", '{"dose": {"drug": "omit"}}'], ("dose", "drug"), "omit", False),
        (["--epsilon", "1"], ("Patient", "name"), "omit", True),
        (["--public-tables", "clinic.ward,clinic.dose"], ("dose", "drug"), "keep", True),
    ],
)
def test_a_shared_dataset_is_previewed_without_a_write(dpfp, monkeypatch, options, place, action, reissue):
    monkeypatch.setenv("PGOPTIONS", "-c default_transaction_read_only=on")
    found = dpfp("preview", "clinic", *options, "--json").json
    assert (fates(found)[place], found["reissue"], found["spent"]["recipients"]) == (action, reissue, 5)
    assert fates(found)["ward", "code"] == "keep"
    assert Path("preview.html").exists()


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_an_exported_dataset_is_traced_in_one_inquiry_on_all_its_tables(dpfp, module_db, format):
    assert dpfp("export", "clinic", "sp_3", "-o", "out.zip", "--format", format).status == 0
    before = module_db.value("SELECT count(DISTINCT inquiry) FROM dpfp.accusations")
    result = dpfp("accuse", "out.zip", "--source", "clinic", "--report", "report.html")
    assert module_db.value("SELECT count(DISTINCT inquiry) FROM dpfp.accusations") == before + 1
    assert (result.out.splitlines()[0], result.out.count("Accused")) == ("Accused: sp_3", 1)
    assert "from 4,200 rows of 3 tables" in result.out
    assert "WARNING" not in result.err
    text = Page("report.html").text
    assert "their evidence was added up" in text
    assert f"stay.{format}. 1,200 rows could be matched to clinic.stay by the key (patient and number)" in text


def test_a_join_counts_its_rows_once(dpfp, module_db):
    query = (
        'SELECT * FROM dpfp_clinic_sp_3.stay JOIN dpfp_clinic_sp_3."Patient" ON id = patient ORDER BY 1, 2 LIMIT 300'
    )
    with module_db.connection.cursor().copy(f"COPY ({query}) TO STDOUT (FORMAT csv, HEADER)") as rows:
        Path("join.csv").write_bytes(b"".join(rows))
    assert "from 300 rows of 2 tables" in dpfp("accuse", "join.csv", "--source", "clinic").out


def test_the_evidence_of_several_tables_adds_up(dpfp):
    assert dpfp("export", "clinic", "sp_3", "-o", "out").status == 0
    Path("scraps").mkdir()
    names = ["Patient.csv", "stay.csv", "dose.csv"]
    for name in names:
        Path("scraps", name).write_text("".join(Path("out", name).read_text().splitlines(True)[:16]))
    options = ["--source", "clinic", "--json"]
    alone = [dpfp("accuse", f"scraps/{name}", *options).json["scores"][0]["log10_p"] for name in names]
    together = dpfp("accuse", "scraps", *options).json["scores"][0]
    assert together["recipient"] == "sp_3"
    assert together["log10_p"] < min(sum(alone), min(alone) - 1)


def test_an_owner_needs_no_other_privilege(dpfp, module_db):
    module_db.run(f"CREATE ROLE client_keeper LOGIN; GRANT CREATE ON DATABASE {module_db.name} TO client_keeper")
    module_db.run(f"SET ROLE client_keeper; {SCHEMA.format('kept')}; RESET ROLE")
    assert dpfp("preview", "kept", user="client_keeper").status == 0
    assert dpfp("export", "kept", "lab", "-o", "kept.zip", user="client_keeper").status == 0
    assert dpfp("accuse", "kept.zip", user="client_keeper").out.startswith("Accused: lab")
    assert "must be owner" in dpfp("preview", "clinic", "--force", user="client_keeper").err
