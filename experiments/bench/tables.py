"""The benchmark's tables. Their values are hashes of the row number, so every run has the same ones."""

from dataclasses import dataclass, replace

from sandbox.cluster import Connection
from sandbox.datasets import NURSERY


def _below(limit: int, column: int) -> str:
    return f"abs(hashint8extended(n, {column}) % {limit})::int"


def _one_of(values: list[str], column: int) -> str:
    return f"(ARRAY{values!r})[1 + {_below(len(values), column)}]"


@dataclass(frozen=True)
class Shape:
    name: str
    key: str
    columns: dict[str, str]
    filter: str
    group: str
    realistic: bool = False

    def choose_noise(self, connection: Connection) -> None:
        connection.execute(f"SET dpfp.realistic = {self.realistic}")

    def create(self, connection: Connection, table: str, rows: int) -> None:
        columns = ", ".join(f"{value} AS {name}" for name, value in self.columns.items())
        connection.execute(
            f"CREATE TABLE {table} AS SELECT {self.key} AS id, {columns} FROM generate_series(1, {rows}) n"
        )
        connection.execute(f"ALTER TABLE {table} ADD PRIMARY KEY (id)")
        connection.execute(f"VACUUM ANALYZE {table}")


TEXT = Shape(
    "text",
    "n::int8",
    {name: _one_of(values, place) for place, (name, values) in enumerate(NURSERY.items())},
    "children = 'more' AND social = 'slightly_prob'",
    "parents, finance",
)
MIXED = Shape(
    "mixed",
    "md5(n::text)::uuid",
    {
        "age": f"18 + {_below(70, 1)}",
        "amount": f"({_below(1_000_000, 2)} / 100.0)::numeric(10, 2)",
        "weight": f"(400 + {_below(900, 3)}) / 10::float8",
        "born": f"date '1940-01-01' + {_below(25_000, 4)}",
        "seen": f"timestamptz '2024-01-01 00:00Z' + {_below(500_000, 5)} * interval '1 min'",
        "smoker": f"{_below(4, 6)} = 0",
        "region": _one_of(["north", "east", "south", "west", "centre", "abroad"], 7),
        "status": _one_of(["admitted", "discharged", "transferred"], 8),
    },
    "age > 65 AND region = 'north'",
    "age, status",
)
SHAPES = [TEXT, MIXED, *(replace(each, name=f"{each.name}, realistic", realistic=True) for each in (TEXT, MIXED))]
