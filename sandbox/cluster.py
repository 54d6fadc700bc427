"""A testing.postgresql cluster that also starts under root, and listens on a private socket only."""

import os
import pwd
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
import testing.postgresql
from psycopg import sql

from sandbox.installation import Installation

Connection = psycopg.Connection[tuple[Any, ...]]


def as_server_user(*command: str | Path) -> list[str]:
    """PostgreSQL refuses to run as root, so root hands its programs to the `postgres` account."""
    prefix = ["setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups"] if os.geteuid() == 0 else []
    return [*prefix, *map(str, command)]


class Cluster(testing.postgresql.Postgresql):
    """Started on creation and deleted on leaving a `with` block. `config` holds postgresql.conf settings."""

    DEFAULT_BOOT_TIMEOUT = 60.0
    DEFAULT_KILL_TIMEOUT = 60.0

    def __init__(self, installation: Installation, config: Mapping[str, str] | None = None, **settings: Any) -> None:
        self.installation = installation
        self.config = {"listen_addresses": "", "fsync": "off", **(config or {})}
        programs = {name: str(installation.bindir / name) for name in ("initdb", "postgres")}
        super().__init__(port=5432, **programs, **settings)

    @property
    def socket_directory(self) -> str:
        return str(Path(self.base_dir, "tmp"))

    def initialize_database(self) -> None:
        if os.geteuid() == 0:
            account = pwd.getpwnam("postgres")
            for path in [Path(self.base_dir), *Path(self.base_dir).rglob("*")]:
                shutil.chown(path, account.pw_uid, account.pw_gid)
        data = Path(self.get_data_directory())
        if not (data / "PG_VERSION").exists():
            options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync"]
            # pg_upgrade needs both clusters to agree on checksums, and the default changed in PostgreSQL 18.
            command = as_server_user(self.initdb, "-D", data, "--data-checksums", *options)
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=self.base_dir)

    def get_server_commandline(self) -> list[str]:
        config = [f"--{name}={value}" for name, value in self.config.items()]
        location = ["-D", self.get_data_directory(), "-k", self.socket_directory, "-p", str(self.settings["port"])]
        # In a session of its own, so that Ctrl-C at a prompt spares the server, which still ends when we do.
        detached = ["setsid", "setpriv", "--pdeathsig=INT", "env", "-C", self.base_dir]
        libraries = f"LD_LIBRARY_PATH={self.installation.libdir}"  # a downloaded postgres_fdw needs its own libpq
        return as_server_user(*detached, libraries, self.postgres, *location, *config)

    def is_server_available(self) -> bool:
        try:
            self.connect().close()
        except psycopg.OperationalError:
            return False
        return True

    def poststart(self) -> None:
        """Databases are made by `database`, not at start-up."""

    def conninfo(self, dbname: str = "postgres", user: str = "postgres") -> str:
        port = self.settings["port"]
        return psycopg.conninfo.make_conninfo(host=self.socket_directory, port=port, dbname=dbname, user=user)

    def connect(self, dbname: str = "postgres", user: str = "postgres") -> Connection:
        return psycopg.connect(self.conninfo(dbname, user), autocommit=True)

    @contextmanager
    def database(self, name: str, options: str = "") -> Iterator[Connection]:
        """A superuser's connection to a new database with dpfp in it, dropped afterwards."""
        with self.connect() as admin:
            admin.execute(sql.SQL("CREATE DATABASE {} {}").format(sql.Identifier(name), sql.SQL(options)))
        try:
            with self.connect(name) as connection:
                connection.execute("CREATE EXTENSION IF NOT EXISTS dpfp CASCADE")
                yield connection
        finally:
            with self.connect() as admin:
                admin.execute(sql.SQL("DROP DATABASE {} WITH (FORCE)").format(sql.Identifier(name)))
