"""Getting dpfp onto a server, off it, and from one version to the next."""

import os
import re
import shutil
import sys

import pytest

from dpfp import __version__
from sandbox.cluster import Cluster
from sandbox.installation import PROJECT, Installation
from tests.operations.support import copy_of, create_patients, run
from tests.support import Database

MAINTAINER = "dpfp tests <tests@example.invalid>"


@pytest.fixture
def checkout(tmp_path):
    """A repository whose one commit is the project as it is now."""
    path = tmp_path / "a checkout"
    shutil.copytree(PROJECT, path, ignore=shutil.ignore_patterns(".*", "build", "dist", "__pycache__", "*.egg-info"))
    git = ["git", "-C", path, "-c", "user.name=dpfp tests", "-c", "user.email=tests@example.invalid"]
    unconfigured = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    for command in (["init"], ["add", "."], ["commit", "--message=Test"]):
        run(*git, *command, env=unconfigured)
    return path


@pytest.fixture
def bare():
    with Installation(with_dpfp=False) as installation:
        yield installation


def from_archive(checkout, installation):
    run("make", "dist", cwd=checkout)
    shutil.unpack_archive(checkout / "dist" / f"dpfp-{__version__}.tar.gz", checkout / "unpacked")
    installation.install(checkout / "unpacked" / f"dpfp-{__version__}")


def from_clone(checkout, installation):
    run("git", "clone", checkout.as_uri(), checkout / "clone")
    installation.install(checkout / "clone")


def from_deb(checkout, installation):
    if not shutil.which("dpkg-deb"):
        pytest.skip("needs dpkg-deb")
    run("make", "deb", f"MAINTAINER={MAINTAINER}", cwd=checkout)
    (package,) = checkout.glob("dist/*.deb")
    assert "postgresql-plpython3" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, installation.root)


@pytest.mark.parametrize("install", [from_archive, from_clone, from_deb])
def test_the_main_job_runs_with_the_checkout_removed(checkout, bare, install):
    install(checkout, bare)
    shutil.rmtree(checkout)
    with Cluster(bare) as cluster, cluster.database("installed") as connection:
        db = Database(connection)
        create_patients(db)
        db.run("SELECT dpfp_share('patients', 'sp_41'), dpfp_share('patients', 'sp_42')")
        assert db.accused("TABLE dpfp_shares.patients_sp_42") == ["sp_42"]
        db.run("DO LANGUAGE plpython3u 'import dpfp; plpy.notice(dpfp.__file__)'")
        assert db.said(str(bare.sharedir / "dpfp-python"))


def test_the_wheel_runs_with_the_checkout_removed(checkout, cluster, db, tmp_path):
    """Its dependencies come from this environment, so that the test needs no network."""
    pip, target = [sys.executable, "-m", "pip", "--disable-pip-version-check"], tmp_path / "installed"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, checkout)
    run(*pip, "install", "--no-deps", "--target", target, tmp_path / f"dpfp-{__version__}-py3-none-any.whl")
    wanted = [file for file in (checkout / "plpython" / "dpfp").rglob("*") if file.is_file()]
    assert [file for file in wanted if not (target / file.relative_to(checkout / "plpython")).exists()] == []
    shutil.rmtree(checkout)

    create_patients(db)
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(target)}}
    assert run(sys.executable, "-c", "import dpfp; print(dpfp.__file__)", **outside).startswith(str(target))
    command, connection = target / "bin" / "dpfp", ["--dbname", cluster.conninfo(db.name)]
    run(command, "export", *connection, "patients", "sp_42", "-o", "copy.csv", **outside)
    assert "Accused: sp_42" in run(command, "accuse", *connection, "copy.csv", "--report", "report.html", **outside)
    assert "sp_42" in (tmp_path / "report.html").read_text()


def test_uninstall_leaves_nothing(checkout, bare):
    before = set(bare.sharedir.rglob("*"))
    make = ["make", f"PG_CONFIG={bare.bindir / 'pg_config'}"]
    assert run(bare.bindir / "pg_config", "--sharedir").strip() == str(bare.sharedir)
    run(*make, "install", cwd=checkout)
    assert bare.sharedir / "extension" / "dpfp.control" in set(bare.sharedir.rglob("*")) - before
    run(*make, "uninstall", cwd=checkout)
    assert set(bare.sharedir.rglob("*")) == before


@pytest.mark.parametrize("package", ["numpy", "cryptography"])
def test_a_missing_package_is_named_with_the_interpreter_that_lacks_it(db, package):
    create_patients(db)
    db.run(f"""DO LANGUAGE plpython3u 'import sys; sys.modules["{package}"] = None'""")
    error = db.refusal("SELECT dpfp_share('patients', 'a')")
    assert f'cannot import "{package}"' in error.message_primary
    assert f"python3-{package}" in error.message_hint
    interpreter = error.message_detail.removeprefix("PL/Python embeds ").partition(",")[0]
    run(interpreter, "-c", f"import {package}")

    db.run(f"""DO LANGUAGE plpython3u 'import sys; del sys.modules["{package}"]'""")
    assert db.value("SELECT dpfp_share('patients', 'a')::text") == "dpfp_shares.patients_a"


def test_a_source_in_an_unknown_format_is_refused(db):
    create_patients(db)
    db.run("SELECT dpfp_share('patients', 'a'); UPDATE dpfp_private.sources SET format = 99")
    for call in ("dpfp_share('patients', 'b')", "dpfp_refresh('patients')", "dpfp_accuse('dpfp_shares.patients_a')"):
        assert "stored in format 99" in db.refusal(f"SELECT {call}").message_primary


def write_next_version(checkout, version):
    """The steps that docs/installing.md gives."""
    for name in ("extension/dpfp.control", "plpython/dpfp/__init__.py", "sql/call.sql"):
        (checkout / name).write_text((checkout / name).read_text().replace(__version__, version))
    rules = checkout / "extension/pgxs.mk"
    rules.write_text(re.sub(r"RELEASED := .*", rf"\g<0> {__version__}", rules.read_text()))


def test_a_new_package_refuses_the_old_sql_until_the_extension_is_updated(checkout):
    with Installation() as installation, Cluster(installation) as cluster:
        with cluster.connect() as connection:
            db = Database(connection)
            db.run("CREATE EXTENSION dpfp CASCADE")
            assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'dpfp'") == __version__
            create_patients(db)
            copy = copy_of(db, *db.share("patients"))

        write_next_version(checkout, "99.0.0")
        installation.install(checkout)

        with cluster.connect() as connection:
            db = Database(connection)
            error = db.refusal("SELECT dpfp_share('patients', 'sp_2')")
            assert f"version {__version__}, but its Python package is version 99.0.0" in error.message_primary
            assert copy_of(db, "dpfp_shares.patients_sp_1") == copy
            db.run("ALTER EXTENSION dpfp UPDATE; SELECT dpfp_share('patients', 'sp_2')")
            assert db.accused("TABLE dpfp_shares.patients_sp_1") == ["sp_1"]
            assert not db.said("WARNING")


def test_a_python_that_is_too_old_is_named(db):
    db.run("DO LANGUAGE plpython3u 'import sys; sys.version_info = (3, 9, 2)'")
    error = db.refusal("SELECT dpfp_composition(1, 1)")
    assert "Python 3.11 or later" in error.message_primary
    assert "Python 3.9" in error.message_detail


def test_a_server_without_the_python_package_says_so():
    with Installation() as installation, Cluster(installation) as cluster, cluster.database("bare") as connection:
        shutil.rmtree(installation.sharedir / "dpfp-python")
        assert "is not installed" in Database(connection).refusal("SELECT dpfp_composition(1, 1)").message_primary


def test_it_runs_from_a_prefix_on_extension_control_path(bare):
    if bare.major < 18:
        pytest.skip("extension_control_path came with PostgreSQL 18")
    bare.install(PROJECT, "prefix=/elsewhere")
    config = {"extension_control_path": f"/missing:$system:{bare.root}/elsewhere/share/postgresql"}
    with Cluster(bare, config) as cluster, cluster.database("prefixed") as connection:
        db = Database(connection)
        db.run("CREATE ROLE owner; GRANT CREATE ON SCHEMA public TO owner; SET ROLE owner")
        create_patients(db)
        assert db.accused(f"TABLE {db.share('patients', 2)[1]}") == ["sp_2"]
