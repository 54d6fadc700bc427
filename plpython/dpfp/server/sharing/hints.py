"""Calls for hints, spelled so that they work when they are pasted."""

import json
from collections.abc import Mapping
from typing import Any

from dpfp.core.planning import revising
from dpfp.core.planning.settings import Settings
from dpfp.server.postgres.messages import literal
from dpfp.server.sharing import budget
from dpfp.server.store.sources import Source

_INFINITY = literal("Infinity")


def after_raising_limit(source: Source, call: str) -> str:
    """Put the call that raises the limit, if that is needed, before one that makes a release."""
    needed = budget.needed_for_reissue(source.holder)
    return f"{source.call('set_budget', f'max_epsilon => {needed}')}, {call}" if needed else call


def reissue(source: Source) -> str:
    return after_raising_limit(source, source.call("refresh", "reissue => true"))


def omitting(source: Source, column: str) -> str:
    entry: revising.Entries = {column: "omit"}
    entry = {source.details["name"]: entry} if source.dataset_id else entry
    return source.call("reconfigure", f"columns => {literal(revising.as_json(entry))}")


def _argument(name: str, value: Any) -> str:
    if isinstance(value, list):
        return f"{name} => ARRAY[{', '.join(map(literal, value))}]"
    return f"{name} => {literal(value) if isinstance(value, str) else json.dumps(value).replace('Infinity', _INFINITY)}"


def protecting(table: str, settings: Settings) -> str:
    defaults = vars(Settings())
    given = (_argument(name, value) for name, value in vars(settings).items() if value != defaults[name])
    return f"dpfp_protect({', '.join([literal(table), *given])})"


def reconfiguring(source: Source, settings: Settings, arguments: Mapping[str, Any]) -> str:
    """With the limit that a reissue under `settings` needs, if the arguments may call for one."""
    columns = revising.entries(arguments.get("columns", "{}"))
    draws = revising.other_noise(source.settings, settings) or not all(map(revising.is_omitted, columns.values()))
    if (draws or "key_columns" in arguments) and "max_epsilon" not in arguments:
        epsilons = [settings.epsilon, *(options.epsilon or 0 for options in settings.column_options().values())]
        if needed := budget.needed_for_reissue(source, None if settings.changed else max(epsilons)):
            arguments = {**arguments, "max_epsilon": needed}
    return source.call("reconfigure", *(_argument(name, value) for name, value in arguments.items()))
