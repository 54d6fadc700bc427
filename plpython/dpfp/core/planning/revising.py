"""Editing the settings of a source that has been shared."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from dpfp.core.errors import Refusal
from dpfp.core.planning.plans import After, ColumnPlan, Follows, NotBefore
from dpfp.core.planning.settings import UNMARKED, Options, Settings, both_given

Entries = dict[str, Any]  # `columns`, parsed
_NAMING_OPTIONS = ("follows", "after", "per")
_RULES_OUT = {
    "values": ("min", "max", "step"), "min": ("values",), "max": ("values",), "step": ("values",),
    "follows": ("after",), "after": ("follows",),
}  # fmt: skip
_PLAIN_NAMES = {"weighted": "categorical", "ranked": "ordinal"}
_OPTIONAL = ("sensitivity", "threshold", "changed", "epsilon_pooled")
_NOISE = ("epsilon", "sensitivity", "realistic", "changed", "epsilon_pooled")


def entries(columns: str, refusal: Refusal | None = None) -> Entries:
    """`columns`, or another argument of its form, parsed so that its numbers keep every digit."""
    parsed = json.loads(columns, parse_float=Decimal)
    if not isinstance(parsed, dict):
        raise refusal or Refusal("columns must be a JSON object", hint="""Write columns => '{"name": "omit"}'.""")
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


def _as_object(entry: Any) -> Any:
    return {"mechanism": entry} if isinstance(entry, str) else entry


def _mechanism(entry: Any) -> Any:
    return entry.get("mechanism") if isinstance(entry := _as_object(entry), dict) else None


def is_omitted(entry: Any) -> bool:
    return bool(_mechanism(entry) == "omit")


def without_lost_relations(settings: Settings, shown: Collection[str]) -> Settings:
    """A declared relation lapses with the column that it names."""
    columns = entries(settings.columns)
    shown = {name for name in shown if not is_omitted(columns.get(name))}

    def lapsed(option: str, value: Any) -> bool:
        names = value if isinstance(value, list) else [value]
        return option in _NAMING_OPTIONS and any(isinstance(name, str) and name not in shown for name in names)

    kept = {
        name: {option: value for option, value in entry.items() if not lapsed(option, value)}
        if isinstance(entry, dict)
        else entry
        for name, entry in columns.items()
    }
    return settings if kept == columns else replace(settings, columns=as_json(kept))


def merged_entry(present: Any, given: Any) -> Any:
    """Options that are left out stay, unless a given one rules them out. null removes an option, or the whole entry."""
    new = _as_object(given)
    if not isinstance(new, dict) or _mechanism(new) in UNMARKED:
        return {} if given is None else given
    if _mechanism(present) in UNMARKED:
        present = present if not new else {}
    ruled_out = {other for option in new if new[option] is not None for other in _RULES_OUT.get(option, ())}
    ruled_out |= {"sensitivity"} if _mechanism(new) == "categorical" else set()
    options = {option: value for option, value in _as_object(present or {}).items() if option not in ruled_out} | new
    return {option: value for option, value in options.items() if value is not None}


def merged_columns(columns: str, dormant: Entries, given: Entries) -> tuple[str, Entries]:
    """`columns` after a change, and the entries that omitted columns had, which hold again when they are shown."""
    merged, dormant = entries(columns), dict(dormant)
    for name, entry in given.items():
        present = dormant.pop(name, None) if is_omitted(merged.get(name)) else merged.get(name)
        merged[name] = merged_entry(present, entry)
        if is_omitted(merged[name]) and present:
            dormant[name] = present
    return as_json(merged), dormant


def made_from(plan: ColumnPlan) -> set[int]:
    """The columns whose shown values go into a marked one's."""
    relation = plan.marking.relation if plan.action == "mark" else None
    if isinstance(relation, After | NotBefore):
        return {*relation.bases}
    return {relation.parent} if isinstance(relation, Follows) else set()


def with_dependants(plans: Sequence[ColumnPlan], omitted: set[int]) -> set[int]:
    """What must leave the views with some columns: all that is made from a kept one, and what is computed from any.

    A date that is a true one plus a few days would go on showing that one in every new row.
    """
    telling = {plan.position for plan in plans if plan.position in omitted and plan.action == "keep"}
    while more := {plan.position for plan in plans if telling & made_from(plan)} - telling:
        telling |= more
    omitted = omitted | telling
    return omitted | {plan.position for plan in plans if plan.formula and omitted & {*plan.formula.inputs}}


def draws_alike(plan: ColumnPlan, before: Options, after: Options, epsilon: float) -> bool:
    """Whether other options ask for what a stored column already is. `epsilon` is the source's."""
    if plan.action != "mark":
        by_itself = plan.action != "keep" or plan.live  # is what it is without being told to
        return (after == Options() and by_itself) or (after.mechanism == "keep" and not plan.formula)
    mechanism = _PLAIN_NAMES.get(plan.marking.mechanism_name, plan.marking.mechanism_name)
    before, after = (
        replace(each, mechanism=each.mechanism or mechanism, epsilon=each.epsilon or epsilon)
        for each in (before, after)
    )
    return before == after


@dataclass(frozen=True)
class Given:
    """The arguments of dpfp_reconfigure() that are settings. None keeps the present value, unless `reset` names it."""

    epsilon: float | None = None
    scheme: str | None = None
    sensitivity: str | None = None
    delta: float | None = None
    epsilon2: float | None = None
    epsilon3: float | None = None
    threshold: float | None = None
    key_columns: list[str] | None = None
    realistic: bool | None = None
    changed: float | None = None
    epsilon_pooled: float | None = None
    reset: list[str] | None = None

    def applied_to(self, settings: Settings) -> Settings:
        given = {name: value for name, value in vars(self).items() if value is not None and name != "reset"}
        for name in self.reset or ():
            if name not in _OPTIONAL or name in given:
                hint = f"It takes those of {', '.join(_OPTIONAL)} that the call does not give."
                raise Refusal(f'reset cannot take "{name}"', hint=hint)
        if given.keys() >= {"epsilon", "changed"}:
            raise both_given("epsilon")
        displaced = {"changed": None} if "epsilon" in given else {"epsilon": Settings.epsilon, "sensitivity": None}
        cleared: dict[str, Any] = dict.fromkeys(self.reset or ())
        cleared |= displaced if given.keys() & {"epsilon", "changed"} else {}
        return replace(settings, **cleared | given)


def other_noise(before: Settings, after: Settings) -> list[str]:
    """The settings that differ and that every cell's draw depends on."""
    return [name for name in _NOISE if getattr(before, name) != getattr(after, name)]
