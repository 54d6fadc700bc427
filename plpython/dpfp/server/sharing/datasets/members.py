"""Which tables a dataset has, and what their views are called."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from dpfp.core.datasets import links as linking
from dpfp.core.datasets.links import Link
from dpfp.core.errors import LIMIT_EXCEEDED, UNDEFINED_OBJECT, WRONG_STATE, Refusal
from dpfp.core.planning import revising
from dpfp.core.planning.plans import Pseudonym
from dpfp.core.planning.settings import Settings
from dpfp.server.postgres import db
from dpfp.server.postgres.catalog import Relation
from dpfp.server.postgres.messages import listed
from dpfp.server.store import sources

MAX_TABLES = 200  # a call holds several locks for each

_MOST_SHIFT_DAYS = 3660
_TABLES_OF_SCHEMA = """
    SELECT class.oid::bigint FROM pg_class AS class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE nspname::text = $1 AND relkind IN ('r', 'p', 'f') AND NOT relispartition
        AND class.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e')
"""


@dataclass(frozen=True)
class Outline:
    """The arguments of dpfp_protect_dataset() that a single table lacks. `links` and `key_columns` are JSON text."""

    tables: list[int] | None = None
    public_tables: list[int] | None = None
    subject: int | None = None
    dates: str = "noise"
    pseudonyms: bool = False
    shift_days: int = 180
    links: str = "{}"
    key_columns: str = "{}"

    def __post_init__(self) -> None:
        if self.dates not in ("noise", "shift"):
            raise Refusal("dates must be 'noise' or 'shift'", hint="Leave it out to give each date its own noise.")
        if self.dates == "shift" and self.subject is None:
            raise Refusal("dates => 'shift' needs a subject", hint="Name the table of people in subject.")
        if self.shift_days is None or not 1 <= self.shift_days <= _MOST_SHIFT_DAYS:
            raise Refusal(f"shift_days must be from 1 to {_MOST_SHIFT_DAYS}", hint="The default is 180.")

    @property
    def details(self) -> db.Row:
        """What a dataset stores. Its tables, and their parts, are stored with its members."""
        return {
            "dates": self.dates,
            "pseudonyms": bool(self.pseudonyms),
            "shift_days": self.shift_days,
            "links": self.links,
        }


@dataclass
class Member:
    """A table on its way into a release. For a reissue, `only` has its columns and `pseudonyms` the earlier ones."""

    name: str
    relation: Relation
    settings: Settings
    public: bool = False
    subject: bool = False
    links: list[Link] = field(default_factory=list)
    only: Collection[str] | None = None
    pseudonyms: dict[str, Pseudonym] = field(default_factory=dict)

    @property
    def details(self) -> db.Row:
        return {"name": self.name, "public": self.public, "subject": self.subject}

    @property
    def key(self) -> list[str]:
        return self.settings.key_columns or self.relation.primary_key()

    @property
    def has_subject(self) -> bool:
        return self.subject or any(link.to_subject for link in self.links)


def _relations(name: str, outline: Outline) -> list[Relation]:
    """A partition or a child is read through its parent, and so is no member beside it."""
    if (oids := outline.tables) is None:
        oids = [row["oid"] for row in db.rows(_TABLES_OF_SCHEMA, name)]
    if not oids:
        hint = "Name the dataset after a schema that has tables, or list them in tables."
        raise Refusal(f'dataset "{name}" has no tables', hint=hint, sqlstate=UNDEFINED_OBJECT)
    named = [*oids, *(outline.public_tables or ()), *([] if outline.subject is None else [outline.subject])]
    if len(set(named)) > MAX_TABLES:
        hint = "List those that belong together in tables."
        raise Refusal(
            f"a dataset has up to {MAX_TABLES} tables, not {len(set(named))}", hint=hint, sqlstate=LIMIT_EXCEEDED
        )
    relations = {oid: Relation.find(oid) for oid in named}
    query = """
        WITH RECURSIVE below AS (
            SELECT inhrelid FROM pg_inherits WHERE inhparent = ANY ($1::oid[])
            UNION SELECT child.inhrelid FROM pg_inherits AS child JOIN below ON child.inhparent = below.inhrelid
        ) SELECT inhrelid::bigint FROM below
    """
    children = {row["inhrelid"] for row in db.rows(query, list(relations))}
    for oid in children & {*(outline.public_tables or ()), outline.subject}:
        raise Refusal(f"{relations[oid].label} is shared as part of its parent table", hint="Name the parent instead.")
    return sorted(
        (each for oid, each in relations.items() if oid not in children), key=lambda each: (each.name, each.schema)
    )


def owner_of(name: str, relations: Sequence[Relation]) -> str:
    """All tables are read in one snapshot, and so as one role. It must not run another owner's checks or policies."""
    for relation in relations:
        sources.require_owner(relation.label, relation.owner)
        sources.check_shareable(relation)
    (owner, _), *others = Counter(relation.owner for relation in relations).most_common()
    if others:
        role = db.value("SELECT quote_ident($1)", owner)
        moves = (f"ALTER TABLE {each.label} OWNER TO {role};" for each in relations if each.owner != owner)
        raise Refusal(
            f'the tables of dataset "{name}" have different owners',
            detail=f"They are {listed(sorted({each.owner for each in relations}))}. A dataset is read with one "
            "owner's rights, whoever calls.",
            hint=f"Give them one owner, if you trust their checks and policies to run as that role: {' '.join(moves)}",
            sqlstate=WRONG_STATE,
        )
    return owner


def _view_names(relations: Sequence[Relation]) -> list[str]:
    """The tables' own, but schema_table for namesakes."""
    times = Counter(relation.name for relation in relations)
    names = [each.name if times[each.name] == 1 else f"{each.schema}_{each.name}" for each in relations]
    if len(set(names)) < len(names) or any(len(name.encode()) > 63 for name in names if name not in times):
        raise Refusal("two tables of the dataset would get views of the same name", hint="Rename one, or leave it out.")
    return names


def aliases(members: Sequence[Member]) -> dict[str, str]:
    longer = {
        form: each.name
        for each in members
        for form in (each.relation.label, f"{each.relation.schema}.{each.relation.name}")
    }
    return longer | {each.name: each.name for each in members}


def resolve(name: str, outline: Outline, settings: Settings) -> list[Member]:
    """The members of a new dataset, without their links. They all have one owner."""
    relations, public = _relations(name, outline), outline.public_tables or ()
    owner_of(name, relations)
    if outline.subject in public:
        raise Refusal("the subject cannot be a public table", hint="Take it out of public_tables.")
    members = [
        Member(view, relation, settings, relation.oid in public, relation.oid == outline.subject)
        for view, relation in zip(_view_names(relations), relations, strict=True)
    ]
    columns = linking.by_table("columns", settings.columns, aliases(members), '{"invoice": {"total": "keep"}}')
    keys = linking.by_table("key_columns", outline.key_columns, aliases(members), '{"invoice": ["invoice_id"]}')
    for member in members:
        if not isinstance(own := columns.get(member.name, {}), dict):
            hint = (
                """Write columns => '{"table": {"column": "omit"}}'. To leave a table out, list the others in tables."""
            )
            raise Refusal(f'the entry of "{member.name}" in columns must be a JSON object', hint=hint)
        key = keys.get(member.name)
        key = key if key is None or isinstance(key, list) else [key]
        member.settings = replace(settings, columns=revising.as_json(own), key_columns=key)
    return members


@contextmanager
def naming(table: Relation) -> Iterator[None]:
    """Say which table an error about a column is in."""
    try:
        yield
    except Refusal as error:
        if f" of {table.label} " in error.message or error.message.startswith(f"{table.label} "):
            raise
        message = f"in table {table.label}, {error.message}"
        raise Refusal(message, detail=error.detail, hint=error.hint, sqlstate=error.sqlstate) from None
