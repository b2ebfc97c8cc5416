"""From a TOML file to a validated config, with errors in the user's terms."""

import os
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from placeloop.config.config import Config
from placeloop.errors import InputError
from placeloop.text_files import read_text

_MAX_CONFIG_BYTES = 1_000_000
_PATH_KEYS = {
    *("model", "spiking_model", "probe", "cells", "secret_key", "client_keys"),
    *("recordings", "path", "config", "position", "units"),  # of a sweep
}
_NAMING = ("outputs", "weights")  # tables whose keys are the user's own names
_WORD_KEYS = {"kind", "spikes", "filter", "preset", "device", "inputs", "bands", "on", "state"}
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


def _tidied(value: Any, file: Path, key: str = "") -> Any:
    """Keys and fixed words in lower case, and paths from the config's own folder."""
    if isinstance(value, list):
        return [_tidied(each, file, key) for each in value]
    if isinstance(value, dict):
        names = [name if key in _NAMING else name.strip().lower() for name in value]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f'{file}: "{twice[0]}" is set twice; remove one.')
        return {
            name: _tidied(each, file, "" if key in _NAMING else name)
            for name, each in zip(names, value.values(), strict=True)
        }
    if isinstance(value, str) and key in _PATH_KEYS:
        return file.parent / os.path.expanduser(value.replace("\\", "/"))  # noqa: PTH111
    return value.strip().lower() if isinstance(value, str) and key in _WORD_KEYS else value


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
