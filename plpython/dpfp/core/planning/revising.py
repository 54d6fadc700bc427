"""Editing the settings of a source that has been shared."""

import json
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

from dpfp.core.planning.settings import Settings

_NAMING_OPTIONS = ("follows", "after", "per")


def entries(columns: str) -> dict[str, Any]:
    """`columns`, parsed so that its numbers keep every digit."""
    parsed: dict[str, Any] = json.loads(columns, parse_float=Decimal)
    return parsed


def as_json(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_json(name)}: {as_json(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_json, value))}]"
    return format(value, "f") if isinstance(value, Decimal) else json.dumps(value, ensure_ascii=False)


def _mapped(value: Any, names: Mapping[str, str]) -> Any:
    if isinstance(value, list):
        return [_mapped(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value


def _with_options(entry: Any, options: tuple[str, ...], names: Mapping[str, str]) -> Any:
    if not isinstance(entry, dict):
        return entry
    return {option: _mapped(value, names) if option in options else value for option, value in entry.items()}


def renamed(settings: Settings, names: Mapping[str, str]) -> Settings:
    """The same settings for columns under new names."""
    if not names:
        return settings
    taken = set(names.values()) - names.keys()  # by now, from columns that were dropped
    columns = {
        names.get(name, name): _with_options(entry, _NAMING_OPTIONS, names)
        for name, entry in entries(settings.columns).items()
        if name not in taken
    }
    return replace(settings, columns=as_json(columns), key_columns=_mapped(settings.key_columns, names))


def relabelled(settings: Settings, column: str, labels: Mapping[str, str]) -> Settings:
    """The same settings for a column whose declared values have new names."""
    columns = entries(settings.columns)
    if column not in columns:
        return settings
    return replace(settings, columns=as_json(columns | {column: _with_options(columns[column], ("values",), labels)}))
