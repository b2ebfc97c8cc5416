"""TOML files as people write them."""

import os
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from placeloop.core.errors import InputError
from placeloop.core.text_files import read_text

_MAX_CONFIG_BYTES = 1_000_000
_NAMING = ("outputs", "weights")  # tables whose keys are the user's own names
_MODEL_PATHS = {"model", "spiking_model", "cells"}
# By the table that they stand in, so that a plugin's own keys are left as they are.
_PATHS = {
    "": {"recordings"},
    "recordings": {"path", "config", "position", "units"},
    **dict.fromkeys(("decoders", "settings", "grid", "spiking"), _MODEL_PATHS),
    "detection": {"probe"},
    "control": {"secret_key", "client_keys"},
}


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
    """Keys and kinds in lower case, and paths from the file's own folder."""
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
    return value.strip().lower() if key == "kind" else value
