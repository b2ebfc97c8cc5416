"""Runs and models are folders, each with a JSON file that states its kind and format version."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from placeloop.errors import InputError

Kind = Literal["run", "model"]
FORMAT_VERSIONS: dict[Kind, int] = {"run": 1, "model": 1}


def kind_of(path: Path) -> Kind | None:
    return next((kind for kind in FORMAT_VERSIONS if (path / f"{kind}.json").is_file()), None)


def check_free(path: Path, kind: Kind, force: bool) -> None:
    """Only an earlier folder of the same kind may be replaced, and only with `force`."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if kind_of(path) != kind:
        raise InputError(f"{path}: exists and is not a {kind}; choose another --out.")
    if not force:
        raise InputError(f"{path}: this {kind} exists; choose another --out, or add --force.")


def check_file_free(path: Path, force: bool) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written; name a file in a folder that exists.")
    if path.exists() and not force:
        raise InputError(f"{path}: this file exists; choose another name, or add --force.")


def create(path: Path, kind: Kind, force: bool, manifest: dict[str, Any]) -> None:
    check_free(path, kind, force)
    versions = {name: version(name) for name in ("placeloop", "numpy", "numba", "scipy")}
    stated = {"format": f"placeloop-{kind}", "format_version": FORMAT_VERSIONS[kind]}
    text = json.dumps({**stated, "versions": versions, **manifest}, indent=2, ensure_ascii=False)
    try:
        if kind_of(path):
            read_manifest(path, kind)  # another program's run.json is not ours to delete
            shutil.rmtree(path)
        path.mkdir(parents=True, exist_ok=True)
        (path / f"{kind}.json").write_text(text + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error}); choose another --out.") from error


def read_manifest(path: Path, kind: Kind) -> dict[str, Any]:
    file = path / f"{kind}.json"
    if not file.is_file():
        raise InputError(f"{path}: not a {kind}, as it holds no {file.name}; check the path.")
    try:
        manifest = json.loads(file.read_bytes())
        if manifest["format"] != f"placeloop-{kind}":
            raise ValueError("it belongs to another program")
        newer = manifest["format_version"] > FORMAT_VERSIONS[kind]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file}: cannot be read ({error}); copy the {kind} again.") from error
    if newer:
        raise InputError(
            f"{path}: has format version {manifest['format_version']}, which is newer than this "
            "placeloop reads; upgrade placeloop."
        )
    return manifest
