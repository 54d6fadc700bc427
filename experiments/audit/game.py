"""One audit: toss coins, build a table from them, share it on a real server, and guess the coins from the copies."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from psycopg.errors import Diagnostic
from psycopg.rows import dict_row

from experiments import pages
from experiments.audit import guessing
from experiments.audit.guessing import Features
from sandbox.cluster import Connection

# `uniform` stands in for random(), whose numbers would shift with the coins and so change more than their entries.
_SET_UP = """
    CREATE SCHEMA s;
    CREATE TABLE coin AS SELECT id::int, heads FROM unnest('{}'::boolean[]) WITH ORDINALITY AS coins (heads, id);
    CREATE FUNCTION uniform(n int, stream int) RETURNS float8 IMMUTABLE
    RETURN (hashint8(n * 64::int8 + stream) & 1048575) / 1048576::float8;
"""
_LEARNING = 1 / 4  # of the rounds: they choose how to guess, and the others are scored


@dataclass(frozen=True)
class Noise:
    """A kind of noise, with the arguments that ask for it. `near` is a distance within its ε, out of 1,000."""

    name: str
    arguments: str
    is_dataset: bool = False
    near: int = 80


class Steward:
    """Shares the table s.t, or the dataset of schema s, and saves what recipients see."""

    def __init__(self, connection: Connection, noise: Noise) -> None:
        self.connection, self.noise = connection, noise

    def run(self, statements: str) -> None:
        self.connection.execute(statements.encode())

    def call(self, function: str, *arguments: str, columns: dict[str, Any] | None = None) -> None:
        suffix, source = ("_dataset", "'s'") if self.noise.is_dataset else ("", "'s.t'")
        options = [f"columns => '{json.dumps({'t': columns} if suffix else columns)}'"] if columns else []
        self.run(f"SELECT dpfp_{function}{suffix}({', '.join(filter(None, [source, *arguments, *options]))})")

    def view(self, recipient: str = "a") -> str:
        return f"dpfp_s_{recipient}.t" if self.noise.is_dataset else f"dpfp_shares.t_{recipient}"

    def save(self, name: str, recipient: str = "a") -> None:
        self.run(f"CREATE TABLE {name} AS TABLE {self.view(recipient)}")


@dataclass(frozen=True)
class Scenario:
    """Two neighbours for each coin, and what a recipient looks at to tell them apart.

    `tables` is SQL that makes schema s from the table `coin`. `seen` is a query for each coin's `id` and its
    features, over the saved `copy`. Both may use `{near}`. With one coin, every part of the settings is a feature too.
    `stated` is a query for the ε that dpfp states for this difference. `public` is for a difference that ε does not
    cover: the row of the manual that lists it, and words of the message that the owner must get.
    """

    name: str
    noises: tuple[Noise, ...]
    tables: str
    seen: str = "SELECT 1 AS id"
    coins: int = 500
    rounds: int = 16
    arguments: str = ""
    columns: dict[str, Any] = field(default_factory=dict)
    afterwards: Callable[[Steward], None] = lambda steward: None
    stated: str = "SELECT epsilon_copy FROM dpfp.budget"
    public: tuple[str, str] | None = None


@dataclass(frozen=True)
class Outcome:
    bound: float
    stated: float
    is_declared: bool  # the manual lists the difference as public, and the owner was told of it in every round

    @property
    def is_fault(self) -> bool:
        return self.bound > self.stated and not self.is_declared


@dataclass
class _Round:
    coins: list[bool]
    seen: list[Features]
    stated: float
    messages: list[str]


def _seed(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def _play(connection: Connection, scenario: Scenario, noise: Noise, number: int) -> _Round:
    random = np.random.default_rng(list(_seed("coins", scenario.name, noise.name, number)))
    coins, secret = (random.random(scenario.coins) < 0.5).tolist(), _seed("secret", scenario.name, noise.name, number)
    steward, messages = Steward(connection, noise), []

    def listen(message: Diagnostic) -> None:
        messages.append(f"{message.message_primary} {message.message_detail}")

    connection.add_notice_handler(listen)
    with connection.transaction(force_rollback=True):
        steward.run(_SET_UP.format("{" + ",".join(map(str, coins)) + "}") + scenario.tables.format(near=noise.near))
        arguments = (noise.arguments, scenario.arguments, f"secret => '\\x{secret.hex()}'", "max_epsilon => 'Infinity'")
        steward.call("protect", *arguments, columns=scenario.columns)
        steward.call("share", "'a'")
        steward.save("copy")
        scenario.afterwards(steward)
        rows = connection.cursor(row_factory=dict_row).execute(scenario.seen.format(near=noise.near).encode())
        found = {row.pop("id"): row for row in rows}
        seen = [guessing.flattened(found[coin]) for coin in range(1, scenario.coins + 1)]
        if scenario.coins == 1:
            ((settings,),) = connection.execute("SELECT dpfp_settings(%s)", [steward.view()])
            seen[0] |= guessing.flattened(settings, "settings")
        ((stated,),) = connection.execute(scenario.stated.encode())
    connection.remove_notice_handler(listen)
    return _Round(coins, list(seen), stated, messages)


def _is_declared(public: tuple[str, str], rounds: list[_Round]) -> bool:
    """Heads is the side that stands out, so a table without any needs no message."""
    section = (pages.DOCS / "guarantees.md").read_text().partition("## What is public")[2].partition("\n## ")[0]
    row, words = public
    told = (any(words in message for message in each.messages) for each in rounds if any(each.coins))
    return f"\n| {row} |" in section and all(told)


def audit(connection: Connection, scenario: Scenario, noise: Noise) -> Outcome:
    """Play all rounds of a scenario, each under a secret of its own. The database is left as it was."""
    rounds = [_play(connection, scenario, noise, number) for number in range(scenario.rounds)]

    def joined(part: list[_Round]) -> tuple[list[Features], guessing.Sides]:
        return [seen for each in part for seen in each.seen], np.array([coin for each in part for coin in each.coins])

    split = round(_LEARNING * len(rounds))
    rules = guessing.learn(*joined(rounds[:split]))
    bound = float(guessing.lower_bound(*guessing.score(rules, *joined(rounds[split:]))))
    is_declared = scenario.public is not None and _is_declared(scenario.public, rounds)
    return Outcome(bound, min(each.stated for each in rounds), is_declared)
