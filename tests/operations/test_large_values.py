"""Values so large that the rows of one page, or of one fetch, do not fit in memory together."""

import re
from pathlib import Path

import pytest

from tests.operations.support import create_patients, footprint, pid

KEEP = """columns => '{"scan": "keep"}', key_columns => '{id}'"""
CHECKSUMS = "SELECT id, octet_length(scan), md5(scan) FROM {} ORDER BY id"


def peak_megabytes(db):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid(db)}/status").read_text())[1]) // 1024


def create_scans(db, rows, value, datatype="text"):
    create_patients(db, rows=rows)
    db.run(
        f"""
        SET default_toast_compression = lz4;
        ALTER TABLE patients ADD scan {datatype}; UPDATE patients SET scan = ({value})::{datatype};
        CLUSTER patients USING patients_pkey; CREATE VIEW through_a_view AS TABLE patients;
        """
    )


def test_more_than_a_gigabyte_on_one_page_is_shared_refreshed_and_traced(db):
    create_scans(db, 150, "id || repeat(repeat('lorem ipsum ', 1000), 874)")
    views = db.share("patients", 2, KEEP)
    db.run("UPDATE patients SET scan = scan || '.' WHERE id = 7")
    assert db.value("SELECT rows_stale FROM dpfp_refresh('patients')") == 1
    different = f"SELECT id FROM patients JOIN {views[0]} AS copy USING (id) WHERE patients.scan <> copy.scan"
    assert db.column(different) == [7]
    assert db.column(f"SELECT recipient FROM dpfp_accuse('{views[1]}')") == ["sp_2"]
    assert peak_megabytes(db) < 750  # half of what the column holds


@pytest.mark.parametrize("source", ["patients", "through_a_view"])
@pytest.mark.parametrize("datatype", ["text", "bytea"])
def test_large_values_among_small_ones_change_nothing_else(db, source, datatype):
    value = "CASE WHEN id BETWEEN 2000 AND 2011 THEN id || repeat('é', 2000000) WHEN id % 3 = 0 THEN 'short' END"
    create_scans(db, 3000, value, datatype)
    db.run("ALTER TABLE patients ADD remark text; CREATE OR REPLACE VIEW through_a_view AS TABLE patients")
    db.run("UPDATE patients SET remark = repeat('given up on', 100) WHERE id = 2000")
    (view,) = db.share(source, 1, KEEP)
    assert db.rows(CHECKSUMS.format(view)) == db.rows(CHECKSUMS.format("patients"))
    create_patients(db, "plain", 3000)
    (plain,) = db.share("plain")
    assert db.rows(f"SELECT id, ward, age, seen FROM {view}") == db.rows(f"TABLE {plain}")
    assert db.accused(f"TABLE {view}", f"source => '{source}'") == ["sp_1"]


@pytest.mark.parametrize("source", ["patients", "through_a_view"])
def test_a_row_past_the_limit_is_refused(db, source):
    create_scans(db, 20, "CASE id WHEN 9 THEN repeat(repeat('x', 1024), 129 * 1024) END")
    before = footprint(db)
    error = db.refusal(f"SELECT dpfp_protect('{source}', {KEEP})")
    assert (error.sqlstate, error.message_detail) == ("54000", 'That counts "scan".')
    assert footprint(db) == before
