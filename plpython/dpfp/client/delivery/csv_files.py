"""A view as UTF-8 CSV that a spreadsheet can open safely."""

from contextlib import closing

from psycopg import sql

from dpfp.client import formulas
from dpfp.client.console import Step
from dpfp.client.database import Connection
from dpfp.client.delivery.views import View, csv_batches
from dpfp.client.outputs import Output


def write(connection: Connection, view: View, output: Output, step: Step) -> None:
    written = 0
    with closing(csv_batches(connection, sql.SQL("TABLE {}").format(view.relation), header=True)) as batches:
        for batch in batches:
            records = [record.decode() for record in batch]
            text = "".join(map(formulas.guard, records))
            view.guarded |= len(text) > sum(map(len, records))
            output.write(text)
            written += len(batch)
            step.rows = written - 1  # the first record is the header
