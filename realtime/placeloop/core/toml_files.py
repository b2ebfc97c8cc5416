"""From a TOML file to a validated config, with errors in the user's terms."""

import os
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from placeloop.core.errors import InputError
from placeloop.core.text_files import read_text
from placeloop.engine.config import Config

_MAX_CONFIG_BYTES = 1_000_000
_NAMING = ("outputs", "weights")  # tables whose keys are the user's own names
# By the table that they stand in, so that a plugin's own keys are left as they are.
_PATHS = {
    "": {"recordings"},
    "recordings": {"path", "config", "position", "units"},
    **dict.fromkeys(
        ("decoders", "settings", "grid", "spiking"), frozenset({"model", "spiking_model", "cells"})
    ),
    "detection": {"probe"},
    "control": {"secret_key", "client_keys"},
}
_WORDS = {
    "source": {"spikes"},
    "decoders": {"filter", "preset", "device", "inputs", "bands"},
    **dict.fromkeys(("triggers", "of"), frozenset({"on", "state", "initial"})),
}

Table = TypeVar("Table", bound=BaseModel)


def load_config(path: Path) -> Config:
    return validate(Config, load_toml(path), path)


def load_toml(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(read_text(path, _MAX_CONFIG_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Correct that line; text needs straight quotes, "
            "decimals a point, and a Windows path 'single quotes'."
        ) from error
    if "\N{REPLACEMENT CHARACTER}" in str(table):
        raise InputError(f"{path}: a value has letters in an unknown encoding; save it as UTF-8.")
    return _tidied(table, path)


def _tidied(value: Any, file: Path, table: str = "", key: str = "") -> Any:
    """Keys and fixed words in lower case, and paths from the file's own folder."""
    if isinstance(value, list):
        return [_tidied(each, file, table, key) for each in value]
    if isinstance(value, dict):
        table = "named" if table in _NAMING else key
        names = [name if table in _NAMING else name.strip().lower() for name in value]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f'{file}: "{twice[0]}" is set twice; remove one.')
        pairs = zip(names, value.values(), strict=True)
        return {name: _tidied(each, file, table, name) for name, each in pairs}
    if not isinstance(value, str):
        return value
    if key in _PATHS.get(table, ()):
        return file.parent / os.path.expanduser(value.replace("\\", "/"))  # noqa: PTH111
    return value.strip().lower() if key == "kind" or key in _WORDS.get(table, ()) else value


def validate(schema: type[Table], table: Any, origin: object) -> Table:
    """Check `table`, naming `origin` and every fault in one message."""
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        faults = "\n  ".join(_describe(fault) for fault in error.errors())
        raise InputError(f"{origin}: {faults}") from error


def revised(table: Table, changes: dict[str, Any], origin: object) -> Table:
    """A checked copy, as if `changes` had been written into it. None removes a key."""
    stated = {**table.model_dump(exclude_unset=True), **changes}
    return validate(
        type(table), {key: each for key, each in stated.items() if each is not None}, origin
    )


def _describe(fault: Any) -> str:
    steps = [step for step in fault["loc"] if step != "condition"]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        cause = "this is missing; add it"
    else:
        cause = (
            f"{fault['msg'].replace('Input should', 'it should')}, but is {fault['input']!r:.80}"
        )
    return f"{place.lstrip('.')}: {cause}" if place else cause
