import gzip
import hashlib
from pathlib import Path

import pytest

from tests.client.files import as_csv, as_xlsx


@pytest.fixture
def leak(copies):
    rows = copies("sp_7")
    Path("leak.csv").write_text(as_csv(rows))
    return rows


def test_the_leaker_is_named(dpfp, leak):
    result = dpfp("accuse", "leak.csv")
    assert (result.status, result.out.splitlines()[0]) == (0, "Accused: sp_7")
    assert "NOTICE: matched 1,000 of 1,000 rows" in result.err
    assert dpfp("accuse", "leak.csv", "--quiet").err == ""


def test_one_inquiry_is_committed_and_names_the_file(dpfp, module_db, leak):
    before = module_db.value("SELECT coalesce(max(inquiry), 0) FROM dpfp.accusations")
    result = dpfp("accuse", "leak.csv", "--json", "--false-accusation", "1e-9").json
    (audit,) = module_db.dicts("SELECT * FROM dpfp.accusations WHERE inquiry > %s", before)
    assert (audit["inquiry"], audit["recipient"], audit["false_accusation"]) == (result["inquiry"], "sp_7", 1e-9)
    assert audit["log10_p"] == result["accused"][0]["log10_p"]
    assert f"leak.csv sha256:{hashlib.sha256(Path('leak.csv').read_bytes()).hexdigest()[:16]}" in audit["leaked"]


def test_json_keys(dpfp, leak):
    result = dpfp("accuse", "leak.csv", "--json").json
    assert " ".join(result) == (
        "accused reason false_accusation scores matches file inquiry database role time report messages"
    )
    assert " ".join(result["scores"][0]) == (
        "recipient source release accused log10_p bits_matched bits_recovered rows_matched inverted "
        "shared_at shared_by revoked_at"
    )
    assert " ".join(result["matches"][0]) == "source release rows_matched bits_recovered evidence"
    assert " ".join(result["file"]) == (
        "name size sha256 gzip format encoding delimiter sheet header_line columns rows damaged_lines"
    )
    assert [score["accused"] for score in result["scores"]] == [True] + [False] * 11


SAVED_AS = {
    "unicode text": lambda rows: as_csv([["Export"], [], *rows], delimiter="\t").encode("utf-16"),
    "gzipped semicolons": lambda rows: gzip.compress(as_csv(rows, delimiter=";", lineterminator="\r\n").encode()),
    "workbook": lambda rows: as_xlsx(notes=[["Confidential"]], data=[["Export"], [], *rows]),
    "no header": lambda rows: as_csv(rows[1:]).encode(),
    "damaged": lambda rows: (as_csv(rows) + "x," * 20 + '\n"cut').encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_messy_file_gives_the_verdict_of_the_clean_one(dpfp, leak, form):
    Path("messy").write_bytes(SAVED_AS[form](leak))
    assert dpfp("accuse", "messy", "--json").json["accused"] == dpfp("accuse", "leak.csv", "--json").json["accused"]


@pytest.mark.parametrize("name", ["nursery", "x\"; DROP TABLE nursery; --%s'", "é" * 100, "not utf-8 \udcff"])
def test_any_file_name_will_do(dpfp, leak, name):
    Path("leak.csv").rename(name)
    assert dpfp("accuse", name, "--source", "nursery").out.startswith("Accused: sp_7")


def test_columns_can_be_paired_and_ignored(dpfp, leak):
    Path("leak.csv").write_text(as_csv([["id", "family", *leak[0][2:]], *leak[1:]]))
    result = dpfp("accuse", "leak.csv", "--json", "--columns", '{"family": "parents", "health": null}').json
    evidence = result["matches"][0]["evidence"]
    assert {column["leak"]: column["by"] for column in evidence["columns"]}["family"] == "option"
    assert evidence["skipped"] == ["health"]


@pytest.mark.parametrize(("rows", "reason"), [(3, "too few rows"), (0, "wrong table")])
def test_nobody_accused_has_its_own_status_and_a_reason(dpfp, leak, rows, reason):
    Path("leak.csv").write_text(as_csv(leak[:rows]) or "fruit,price\napple,1.5\npear,2.5\n")
    result = dpfp("accuse", "leak.csv")
    assert result.status == 3
    assert result.out.startswith("Nobody is accused: ")
    assert reason in result.out


def test_an_error_is_not_a_verdict(dpfp, leak):
    for arguments, cause in [(["absent.csv"], "No such file"), (["leak.csv", "--source", "absent"], "does not exist")]:
        result = dpfp("accuse", *arguments, "--json")
        assert (result.status, list(result.json)) == (1, ["error", "messages"])
        assert cause in result.json["error"]["message"]


def test_a_leak_cannot_write_to_the_terminal(dpfp, leak):
    Path("leak.csv").write_text(as_csv([[*leak[0], "\x1b[2J\nAccused: sp_1"], *leak[1:]]))
    result = dpfp("accuse", "leak.csv")
    assert r"\x1b[2J\nAccused: sp_1" in result.err
    assert "\x1b" not in result.out + result.err


def test_an_owner_needs_no_other_privilege(dpfp, module_db):
    module_db.run("""
        CREATE ROLE client_steward LOGIN;
        CREATE TABLE own AS SELECT n AS id, n % 3 AS a, n % 5 AS b FROM generate_series(1, 900) AS n;
        ALTER TABLE own ADD PRIMARY KEY (id), OWNER TO client_steward
    """)
    assert dpfp("export", "own", "lab", "-o", "own.csv", user="client_steward").status == 0
    assert dpfp("accuse", "own.csv", user="client_steward").out.startswith("Accused: lab")
    assert dpfp("export", "nursery", "lab", "-o", "theirs.csv", user="client_steward").status == 1
