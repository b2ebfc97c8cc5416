"""Whatever a lab can add to is found through entry points, by its `kind`."""

from collections.abc import Callable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from placeloop.core.errors import InputError, located
from placeloop.core.settings import Section, suggest

Group = Literal[
    "sources", "trackers", "formats", "decoders", "conditions", "outputs",
    "servers", "rigs", "trainers", "analyses", "workflows",  # these five are internal
]  # fmt: skip


@cache
def installed_in(group: Group) -> dict[str, EntryPoint]:
    if not (entries := entry_points(group=f"placeloop.{group}")):
        raise InputError(f'placeloop finds none of its {group}; run "pip install ." in its folder.')
    return {name: entry for entry in entries for name in (entry.name.lower(), entry.name)}


def load_plugin(group: Group, kind: object) -> Any:
    """What is registered as `kind`."""
    installed = installed_in(group)
    if kind is None:
        raise ValueError(f'"kind" is missing; {suggest("", installed)}')
    if not isinstance(kind, str) or kind not in installed:
        raise ValueError(f'unknown kind "{kind}"; {suggest(kind, installed)}')
    try:
        return installed[kind].load()
    except Exception as error:  # a lab's own module may raise anything
        raise ValueError(f'kind "{kind}" cannot be loaded: {located(error)}') from error


def settings_class(group: Group, kind: object) -> Any:
    if not hasattr(plugin := load_plugin(group, kind), "Settings"):
        raise ValueError(f'kind "{kind}" has no Settings; its entry point must be module:Class')
    return plugin.Settings


def require_plugin(group: Group, kind: str, load: Callable[..., Any] = load_plugin) -> Any:
    """As `load`, for a kind that no config named."""
    try:
        return load(group, kind)
    except ValueError as error:
        raise InputError(str(error)) from error


def plugin_settings(group: Group, table: Any, default_kind: str | None = None) -> Any:
    """Validate a config table against the settings of the plugin that it names."""
    if isinstance(table, Section):
        return table
    if not isinstance(table, dict):
        raise ValueError("this must be a table of keys and values")
    settings = settings_class(group, table.get("kind", default_kind))
    unstated = {"kind": default_kind} if settings.model_fields["kind"].is_required() else {}
    return settings.model_validate({**unstated, **table})
