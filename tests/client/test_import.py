from pathlib import Path

import pytest

from dpfp.client import cli
from tests.client.files import as_csv
from tests.support import Database


def test_import_makes_text_columns_and_keeps_every_value(dpfp, module_db):
    names = ["id", 'x"); DROP TABLE t; --', "100%s", "{0}"]
    rows = [("007", "\\N", " padded ", "a\tb\r\nc"), ("'=1", None, "\\.", "日本")]
    Path("leak.csv").write_bytes(as_csv([names, *rows]).encode())
    result = dpfp("import", "leak.csv", 'public."Odd; %s"', "--json")
    assert (result.status, result.json["file"]["rows"]) == (0, 2)
    cursor = module_db.run('TABLE "Odd; %s"')
    assert [(column.name, column.type_display) for column in cursor.description] == [(name, "text") for name in names]
    assert cursor.fetchall() == rows


def test_import_never_overwrites(dpfp, module_db):
    module_db.run("CREATE TABLE taken AS SELECT 'mine' AS a")
    Path("leak.csv").write_text("a\ntheirs\n")
    result = dpfp("import", "leak.csv", "Taken")
    assert result.status == 1
    assert "Taken already exists" in result.err
    assert module_db.rows("TABLE taken") == [("mine",)]


def test_a_bad_last_line_leaves_no_table(dpfp, module_db):
    Path("leak.csv").write_text("a,b\n" + "1,2\n" * 20_000 + "1,2,3\n")
    result = dpfp("import", "leak.csv", "partial")
    assert (result.status, result.out) == (1, "")
    assert "line 20002 has 3 cells" in result.err
    assert module_db.value("SELECT to_regclass('partial')") is None


@pytest.mark.parametrize(
    ("table", "cause"),
    [("t; DROP TABLE t", "not a valid identifier"), ("nowhere.t", "does not exist"), ("t" * 64, "longer than 63")],
)
def test_a_bad_table_name_is_refused(dpfp, table, cause):
    Path("leak.csv").write_text("a\nb\n")
    result = dpfp("import", "leak.csv", table)
    assert result.status == 1
    assert cause in result.err


def test_a_file_that_reads_as_one_column_is_warned_of(dpfp):
    Path("leak.csv").write_text('"id,age"\n"1,20"\n"2,30"\n')
    assert "the file reads as a single column" in dpfp("import", "leak.csv", "narrow").err


def test_characters_that_the_database_cannot_store_do_not_stop_a_trace(cluster, capsys):
    with cluster.database("western", "TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'") as connection:
        db = Database(connection)
        db.run("CREATE VIEW t AS SELECT n id, 'größe ' || mod(n, 4) size, n pay FROM generate_series(1, 500) n")
        (view,) = db.share("t", options="key_columns => '{id}'")
        rows = [["id", "size", "pay €"], *db.rows(f"SELECT id, size, pay FROM {view}")]
        Path("Copy – final.csv").write_bytes(as_csv([*rows, [501, "日本", "1 €"]]).encode())
        assert cli.run(["accuse", "-d", cluster.conninfo(db.name), "Copy – final.csv"]) == 0
    out, err = capsys.readouterr()
    assert "Accused: sp_1" in out
    assert "cannot store, first in line 1" in err
    assert 'Columns used: "size", "pay".' in err
