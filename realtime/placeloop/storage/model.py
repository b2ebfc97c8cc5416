"""A learnt encoding model on disk: model.json and arrays.npz."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array
from placeloop.core.toml_files import revised, validate
from placeloop.decoders.bayesian._store_kernels import CHUNK
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.settings import ENCODING_KEYS, DecoderConfig, DecoderKind
from placeloop.decoders.bayesian.stores import centre_count
from placeloop.spaces import Space
from placeloop.spaces.settings import SpaceConfig
from placeloop.storage.folders import check_kind, create, inside, read_manifest
from placeloop.storage.npy import read_npy_header

MAX_MODEL_BYTES = 4_000_000_000
MAX_MARKS = 4096


def snapshot_model(
    model: EncodingModel, space: SpaceConfig, preprocessing: Any, force: bool = False
) -> Callable[[Path, bool], None]:
    """A copy, as a function that writes it to a folder, compressed or not.

    `preprocessing` records how the spikes were obtained.
    """
    manifest = {
        "decoder": model.config.model_dump(mode="json", exclude={"name", "model", "learn"}),
        "space": space.model_dump(mode="json", exclude_none=True),
        "preprocessing": preprocessing,
        "learnt_s": model.learnt_s,
        "stores": list(model.stores),
    }
    arrays = {name: array.copy() for name, array in _arrays(model).items()}

    def write(path: Path, compress: bool) -> None:
        create(path, "model", force, manifest)
        save = np.savez_compressed if compress else np.savez
        save(path / "arrays.npz", allow_pickle=False, **arrays)

    return write


def model_space(path: Path) -> SpaceConfig:
    return validate(SpaceConfig, read_manifest(path, "model").get("space"), path)


def model_settings(path: Path, given: DecoderConfig) -> DecoderConfig:
    """The settings it was saved with, under those that the config gives."""
    manifest = read_manifest(path, "model")
    check_kind(path, manifest, *get_args(DecoderKind))
    saved = validate(DecoderConfig, manifest["decoder"], path)
    stated = given.model_dump(exclude_unset=True)
    for key in ENCODING_KEYS:
        if key in stated and stated[key] != getattr(saved, key):
            raise InputError(
                f"{path}: was trained with {key} = {getattr(saved, key)!r}, but the config has "
                f"{stated[key]!r}. Remove that key, or train again."
            )
    return revised(saved, {**stated, "name": given.name}, path)


def load_model(path: Path, space: Space, config: DecoderConfig) -> EncodingModel:
    model = EncodingModel(space, config)
    centres = centre_count(config.max_kernels)
    limits = {"states": model.grid.size, "filled": CHUNK + 1, "owners": centres}
    try:
        stores = read_manifest(path, "model")["stores"]
        with zipfile.ZipFile(inside(path, "arrays.npz")) as saved:
            if len(stores) > len(saved.namelist()) or any(
                config.kind == "clusterless" and not 0 <= detail <= MAX_MARKS
                for _, detail in stores
            ):
                raise ValueError("model.json lists groups that it cannot have")
            if sum(member.file_size for member in saved.infolist()) > MAX_MODEL_BYTES:
                raise ValueError(f"it is beyond the limit of {MAX_MODEL_BYTES / 1e9:g} GB")
            for group, detail in stores:
                model.store((group, detail))
            for name, array in _arrays(model).items():
                with saved.open(f"{name}.npy") as file:
                    if read_npy_header(file) != (array.shape, False, array.dtype):
                        raise ValueError(f"{name} has the wrong shape or type")
                    values = np.frombuffer(file.read(array.nbytes), array.dtype)
                array[...] = _checked(name, values.reshape(array.shape), limits)
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path}: the model is damaged ({error}); copy or train it again."
        ) from error
    model.refresh()
    return model


def _arrays(model: EncodingModel) -> dict[str, Array]:
    arrays = {name: getattr(model, name) for name in ("occupancy_s", "spike_counts", "speed_sums")}
    for number, store in enumerate(model.stores.values()):
        arrays.update({f"store{number}_{name}": array for name, array in store.arrays.items()})
    return arrays


def _checked(name: str, saved: Array, limits: dict[str, int]) -> Array:
    """Compiled kernels trust their indices, so a file must not."""
    limit = limits.get(name.partition("_")[2])
    if not np.isfinite(saved).all() or (limit and not 0 <= saved.min() <= saved.max() < limit):
        raise ValueError(f"{name} is out of range")
    return saved
