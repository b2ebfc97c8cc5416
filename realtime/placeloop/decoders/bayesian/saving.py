"""An encoding model as arrays, and back."""

import numpy as np

from placeloop.core.learnt import Learnt
from placeloop.core.messages import Array
from placeloop.decoders.bayesian._store_kernels import CHUNK
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.stores import centre_count

MAX_MARKS = 4096


def contents(model: EncodingModel) -> Learnt:
    return Learnt(_arrays(model), {"learnt_s": model.learnt_s, "stores": list(model.stores)})


def restore(model: EncodingModel, learnt: Learnt) -> None:
    """Fill an empty model. Compiled kernels trust their indices, so a file is not trusted."""
    config, stores = model.config, learnt.facts["stores"]
    if len(stores) > len(learnt.arrays) or any(
        config.kind == "clusterless" and not 0 <= detail <= MAX_MARKS for _, detail in stores
    ):
        raise ValueError("model.json lists groups that it cannot have")
    for group, detail in stores:
        model.store((group, detail))
    centres = centre_count(config.max_kernels)
    limits = {"states": model.grid.size, "filled": CHUNK + 1, "owners": centres}
    for name, array in _arrays(model).items():
        saved, limit = learnt.arrays[name], limits.get(name.partition("_")[2])
        if (saved.shape, saved.dtype) != (array.shape, array.dtype):
            raise ValueError(f"{name} has the wrong shape or type")
        if not np.isfinite(saved).all() or (limit and not 0 <= saved.min() <= saved.max() < limit):
            raise ValueError(f"{name} is out of range")
        array[...] = saved
    model.refresh()


def _arrays(model: EncodingModel) -> dict[str, Array]:
    arrays = {name: getattr(model, name) for name in ("occupancy_s", "spike_counts", "speed_sums")}
    for number, store in enumerate(model.stores.values()):
        arrays.update({f"store{number}_{name}": array for name, array in store.arrays.items()})
    return arrays
