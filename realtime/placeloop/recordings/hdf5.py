"""Opening HDF5 files that cannot lead to any other file."""

from pathlib import Path
from typing import Any

from placeloop.recordings.rows import MAX_ARRAY_BYTES


def open_hdf5(path: Path) -> Any:
    import h5py  # only here, since every format is loaded to tell which a file has

    file = h5py.File(path, "r")

    def leads_outside(name: str, link: Any) -> str | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        return name if elsewhere or isinstance(link, h5py.ExternalLink) else None

    if name := file.visititems_links(leads_outside):
        raise ValueError(f"{name} is a link to another file, and is not followed")
    return file


def whole(dataset: Any) -> Any:
    if dataset.size * dataset.dtype.itemsize > MAX_ARRAY_BYTES:
        raise ValueError(f"{dataset.name} is beyond the limit of {MAX_ARRAY_BYTES / 1e9:g} GB")
    return dataset[()]


def text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
