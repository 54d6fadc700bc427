import json
import math
import re

import pytest

from experiments.utility.tables import STAYS

COLUMNS = {
    "grade": {"mechanism": "bitwise", "values": ["c", "b", "a"]},
    "age": {"min": 0, "max": 110, "step": 1, "sensitivity": 5, "epsilon": 1},
    "ward": "keep",
    "diagnosis": "omit",
}
VIEW = "dpfp_shares.people_sp_1"


@pytest.fixture
def people(db):
    db.run("""
        CREATE TABLE people AS SELECT n AS id, (ARRAY['x', 'y'])[n % 2 + 1] AS kind, chr(97 + n % 3) AS grade,
            n % 90 AS age, n % 7 AS ward, 'flu' AS diagnosis, sqrt(n) + 0.123456789 AS score
        FROM generate_series(1, 500) n;
        ALTER TABLE people ADD PRIMARY KEY (id);
        CREATE ROLE settings_reader
    """)
    db.share("people", 2, f"columns => '{json.dumps(COLUMNS)}'")
    yield db
    db.run("RESET ROLE; DROP OWNED BY settings_reader; DROP ROLE settings_reader")


def test_settings_hold_the_public_facts_and_nothing_else(people):
    settings = people.value("SELECT dpfp_settings(%s)", VIEW)
    key, kind, grade, age, ward, score = settings.pop("columns")
    assert settings == {"format": 1, "scheme": "paired", "key_columns": ["id"]}
    assert key == {"name": "id", "type": "integer", "mechanism": "key"}
    assert ward == {"name": "ward", "type": "integer", "mechanism": "keep"}
    assert age == {
        "name": "age",
        "type": "integer",
        "mechanism": "ordinal",
        "domain": {"size": 111, "min": "0", "max": "110", "step": "1", "time_zone": None},
        "epsilon": 1,
        "epsilon_full_range": 22,
        "sensitivity": "5",
        "noise": {"decay": pytest.approx(math.exp(-0.2))},
    }
    assert kind["noise"] == pytest.approx({"same": 1 / (1 + math.exp(-2)), "other": 1 / (1 + math.exp(2))})
    assert grade["domain"] == {"size": 3, "values": ["c", "b", "a"]}
    assert grade["noise"] == pytest.approx({"bits": 2, "flip": 1 / (1 + math.e)})
    assert kind.keys() == grade.keys() == score.keys() == age.keys()
    assert score["domain"].keys() == age["domain"].keys()
    for extreme in people.rows("SELECT min(score), max(score) FROM people")[0]:
        assert f"{extreme:.3f}"[:-1] not in json.dumps(score)


def test_only_readers_of_a_view_get_its_settings(people):
    people.run("SELECT dpfp_share('people', 'sp_1', 'settings_reader'); SET ROLE settings_reader")
    with people.connection.transaction():
        people.run("SET TRANSACTION READ ONLY")
        assert people.value("SELECT dpfp_settings(%s)", VIEW)["scheme"] == "paired"
    assert people.refusal("SELECT dpfp_settings('dpfp_shares.people_sp_2')").sqlstate == "42501"
    assert people.refusal("SELECT dpfp_settings('people')").sqlstate == "42501"


def test_a_grant_on_some_columns_shows_only_those(people):
    people.run(f"GRANT SELECT (id, age) ON {VIEW} TO settings_reader; SET ROLE settings_reader")
    assert [column["name"] for column in people.value("SELECT dpfp_settings(%s)", VIEW)["columns"]] == ["id", "age"]


def test_other_relations_are_refused(people):
    people.run("CREATE VIEW people_sp_1 AS TABLE people")
    for relation in ("people", "people_sp_1"):
        assert "not a recipient's view" in people.refusal("SELECT dpfp_settings(%s)", relation).message_primary
    assert "NULL" in people.refusal("SELECT dpfp_settings(NULL)").message_primary


def test_settings_follow_a_reissue(people):
    people.run("UPDATE people SET kind = 'z' WHERE id < 100; SELECT dpfp_set_budget('people', max_epsilon => 20)")
    people.run("SELECT dpfp_refresh('people', reissue => true)")
    assert people.value("SELECT dpfp_settings(%s)", VIEW)["columns"][1]["domain"]["values"] == ["x", "y", "z"]


@pytest.fixture
def stays(db):
    db.run(STAYS)
    db.share("stays", options="realistic => true, epsilon_pooled => 3")
    return db


def described(db):
    return {column["name"]: column for column in db.value("SELECT dpfp_settings('dpfp_shares.stays_sp_1')")["columns"]}


def test_a_realistic_copy_has_its_weights_and_relations(stays):
    columns = described(stays)
    weights = columns["town"]["noise"]["weights"]
    assert sum(weights) == pytest.approx(3000, abs=0.1) and weights != [250] * 12
    assert (columns["town"]["epsilon_pooled"], columns["admitted"]["mechanism"]) == (3, "ranked")
    towns, countries = (columns[name]["domain"]["values"] for name in ("town", "country"))
    pairs = {(town, countries[code]) for town, code in zip(towns, columns["country"]["follows"]["lookup"], strict=True)}
    assert pairs == set(stays.rows("SELECT town, country FROM stays"))
    assert columns["discharged"]["after"]["columns"] == ["admitted"]
    assert columns["discharged"]["after"]["gap"]["domain"]["size"] == 10
    assert not re.search("[0-9a-f]{32}", json.dumps(columns))


def test_a_column_that_is_omitted_later_is_named_by_no_other(stays):
    stays.run("""SELECT dpfp_reconfigure('stays', columns => '{"town": "omit", "admitted": "omit"}')""")
    columns = described(stays)
    assert not re.search("town|admitted|lookup", json.dumps(columns))
    assert [columns[name]["correctable"] for name in ("country", "discharged")] == [False, False]
    for call in ("dpfp_tabulate(%s, '{country}')", "dpfp_estimate(%s, 'discharged')"):
        assert "cannot be corrected" in stays.refusal(f"SELECT {call}", "dpfp_shares.stays_sp_1").message_primary
    assert stays.value("SELECT count(*) FROM dpfp_denoise(NULL::dpfp_shares.stays_sp_1)") == 3000
