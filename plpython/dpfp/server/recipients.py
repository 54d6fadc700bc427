"""dpfp_settings()."""

from dpfp.core import public
from dpfp.server import copies, db
from dpfp.server.dispatch import operation


@operation
def settings(oid: int | None) -> db.Row:
    copy = copies.get(oid)
    columns = [public.describe(plan) for plan in copy.plans]
    return {"format": public.FORMAT, "scheme": copy.scheme, "key_columns": copy.key_columns, "columns": columns}
