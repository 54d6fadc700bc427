"""The rules of docs/internals.md on what may use what."""

import re

import pytest

from sandbox.installation import PROJECT

PACKAGE = PROJECT / "plpython" / "dpfp"


def files_with(pattern, folder):
    files = list((PACKAGE / folder).rglob("*.py"))
    assert files
    return {str(file.relative_to(PACKAGE)) for file in files if re.search(pattern, file.read_text(), re.MULTILINE)}


@pytest.mark.parametrize("word", ["dpfp_private", r"\belevated\b", "as_extension"])
def test_only_the_store_names_private_tables_or_raises_its_rights(word):
    assert files_with(word, ".") == files_with(word, "server/store") != set()


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("core", r"plpy|dpfp\.server|dpfp\.client"),
        ("server/postgres", r"dpfp\.server\.(?!postgres)"),
        ("server/store", r"dpfp\.server\.(?!postgres|store)"),
        ("server", r"dpfp\.server\.dispatch|dpfp\.client"),
        ("client", r"plpy|dpfp\.server"),
    ],
)
def test_a_folder_uses_only_those_below_it(folder, forbidden):
    assert files_with(rf"^\s*(from|import) ({forbidden})", folder) == set()
