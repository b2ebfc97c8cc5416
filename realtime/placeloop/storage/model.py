"""A learnt encoding model on disk: model.json and arrays.npz."""

import zipfile
import zlib
from pathlib import Path
from typing import Any, get_args

import numpy as np

from placeloop.config.decoder import ENCODING_KEYS, DecoderConfig, DecoderKind
from placeloop.config.loading import revised, validate
from placeloop.config.space import SpaceConfig
from placeloop.decoding._store_kernels import CHUNK
from placeloop.decoding.encoding import EncodingModel
from placeloop.decoding.stores import centre_count
from placeloop.errors import InputError
from placeloop.messages import Array
from placeloop.spaces import Space
from placeloop.storage.folders import check_kind, create, inside, read_manifest


def save_model(
    path: Path, model: EncodingModel, space: SpaceConfig, preprocessing: Any, force: bool = False
) -> None:
    """`preprocessing` records how the spikes were obtained."""
    manifest = {
        "decoder": model.config.model_dump(mode="json", exclude={"name", "model", "learn"}),
        "space": space.model_dump(mode="json", exclude_none=True),
        "preprocessing": preprocessing,
        "learnt_s": model.learnt_s,
        "stores": list(model.stores),
    }
    create(path, "model", force, manifest)
    np.savez_compressed(path / "arrays.npz", allow_pickle=False, **_arrays(model))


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
        for group, detail in read_manifest(path, "model")["stores"]:
            model.store((group, detail))
        with np.load(inside(path, "arrays.npz"), allow_pickle=False) as saved:
            for name, array in _arrays(model).items():
                array[...] = _checked(name, saved[name], array, limits)
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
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


def _checked(name: str, saved: Array, expected: Array, limits: dict[str, int]) -> Array:
    """Compiled kernels trust their indices, so a file must not."""
    if saved.shape != expected.shape or saved.dtype != expected.dtype:
        raise ValueError(f"{name} has the wrong shape or type")
    limit = limits.get(name.partition("_")[2])
    if not np.isfinite(saved).all() or (limit and not 0 <= saved.min() <= saved.max() < limit):
        raise ValueError(f"{name} is out of range")
    return saved
