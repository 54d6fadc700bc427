"""What the server and client tests share."""

import psycopg
import pytest
from psycopg.rows import dict_row

SECRET = bytes(range(32))


class Database:
    """A connection with shorthands, which collects the server's messages in `notices`."""

    def __init__(self, connection):
        self.connection = connection
        self.name = connection.info.dbname
        self.notices = []
        connection.add_notice_handler(self._collect)

    def _collect(self, notice):
        parts = [f"{notice.severity_nonlocalized}:", notice.message_primary, notice.message_detail, notice.message_hint]
        self.notices.append(" ".join(filter(None, parts)))

    def run(self, query, *parameters):
        return self.connection.execute(query, parameters or None)

    def rows(self, query, *parameters):
        return self.run(query, *parameters).fetchall()

    def dicts(self, query, *parameters):
        return self.connection.cursor(row_factory=dict_row).execute(query, parameters or None).fetchall()

    def column(self, query, *parameters):
        return [row[0] for row in self.rows(query, *parameters)]

    def value(self, query, *parameters):
        (only,) = self.column(query, *parameters)
        return only

    def said(self, text):
        return [notice for notice in self.notices if text in notice]

    def refusal(self, query, *parameters):
        """The diagnostics of a statement that must fail in PostgreSQL's own form: a HINT, and no traceback."""
        with pytest.raises(psycopg.Error) as caught:
            self.run(query, *parameters)
        diagnostics = caught.value.diag
        assert diagnostics.message_hint, str(caught.value)
        assert "Traceback" not in str(caught.value)
        return diagnostics

    def share(self, table, recipients=1, options=""):
        """Protect a table under the fixed secret, share it with sp_1 … sp_N, and return the views' names."""
        self.run(f"SELECT dpfp_protect(%s, secret => %s {options and ', ' + options})", table, SECRET)
        return self.column("SELECT dpfp_share(%s, 'sp_' || n)::text FROM generate_series(1, %s) n", table, recipients)

    def accused(self, query, options=""):
        """Who is accused when the rows of a query leak."""
        self.run(f"DROP TABLE IF EXISTS leak; CREATE TABLE leak AS {query}")
        return self.column(f"SELECT recipient FROM dpfp_accuse('leak' {options and ', ' + options})")
