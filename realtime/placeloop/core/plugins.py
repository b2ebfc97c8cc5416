"""Whatever a lab can add to is found through entry points, by its `kind`."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from placeloop.core.errors import InputError
from placeloop.core.settings import Section, suggest

Group = Literal[
    "sources", "trackers", "formats", "decoders", "conditions", "outputs",
    "servers", "rigs", "trainers", "analyses", "workflows",  # these five are internal
]  # fmt: skip


@cache
def installed_in(group: Group) -> dict[str, EntryPoint]:
    if not (entries := entry_points(group=f"placeloop.{group}")):
        raise InputError(f'placeloop finds none of its {group}; run "pip install ." in its folder.')
    return {entry.name: entry for entry in entries}


def load_plugin(group: Group, kind: object) -> Any:
    """The class registered as `kind`. Its `Settings` attribute describes its config table."""
    installed = installed_in(group)
    if kind is None:
        raise ValueError(f'"kind" is missing; {suggest("", installed)}')
    if not isinstance(kind, str) or kind not in installed:
        raise ValueError(f'unknown kind "{kind}"; {suggest(kind, installed)}')
    try:
        return installed[kind].load()
    except ImportError as error:
        raise ValueError(f'kind "{kind}" cannot be loaded: {error}') from error


def require_plugin(group: Group, kind: str) -> Any:
    """As `load_plugin`, for a kind that no config named."""
    try:
        return load_plugin(group, kind)
    except ValueError as error:
        raise InputError(str(error)) from error


def plugin_settings(group: Group, table: Any, default_kind: str | None = None) -> Any:
    """Validate a config table against the settings of the plugin that it names."""
    if isinstance(table, Section):
        return table
    if not isinstance(table, dict):
        raise ValueError("this must be a table of keys and values")
    settings = load_plugin(group, table.get("kind", default_kind)).Settings
    unstated = {"kind": default_kind} if settings.model_fields["kind"].is_required() else {}
    return settings.model_validate({**unstated, **table})
