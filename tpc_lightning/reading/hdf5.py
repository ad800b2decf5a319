"""Finding and opening a dataset in an HDF5 file, through h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from tpc_lightning.base.errors import InputError, warn

from .keys import choose_key
from .selection import Selection
from .tables.vocabulary import TIME_OR_INDEX


@contextmanager
def open_dataset(selection: Selection, key: str | None) -> Iterator[Any]:
    """Open the dataset that `key` names in an HDF5 file, or else the file's only one.

    `key` is a dataset's path, that of a group with a dataset `data`, or any end of either that is unique.
    """
    with opened(selection) as file:
        found = datasets_in(file)
        if "nwb_version" in file.attrs:  # its other datasets are times, labels and settings
            offered = {name: one for name, one in found.items() if name.endswith("/data")}
        else:
            offered = {name: one for name, one in found.items() if not one.dtype.names and one.size > 1} or found
        name = _resolved(selection, file, found, key)
        shapes = {own: one.shape for own, one in ({name: found[name]} if name in found else offered).items()}
        if not shapes and "units/spike_times" in found:
            raise InputError(f"{selection.path} holds spike times; set bin_width, in seconds, to count them.")
        dataset = checked(selection, found[choose_key(selection.path, shapes, name)])
        yield Records(selection, dataset) if dataset.dtype.names else dataset


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:  # a program is writing it, or its file system has no locks
        return h5py.File(path, "r", locking=False)


class Records:
    """A view of a compound dataset as rows, with a column for each numeric field but an index or a time."""

    are_records = True

    def __init__(self, selection: Selection, dataset: h5py.Dataset) -> None:
        self._dataset, self._fields = dataset, _data_fields(dataset)
        if others := [name for name in dataset.dtype.names if name not in self._fields]:
            warn(f"{selection.path}: left out {', '.join(others)} of {dataset.name}, as an index, a time or text.")
        self.dtype, self.shape = (none := self[:0]).dtype, (len(dataset), *none.shape[1:])
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, place: Any) -> np.ndarray:
        rows, *rest = place if isinstance(place, tuple) else (place,)
        return np.asarray(structured_to_unstructured(self._dataset[rows][self._fields])[:, *rest])


def _data_fields(dataset: h5py.Dataset) -> list[str]:
    kinds = dataset.dtype
    return [name for name in kinds.names or () if kinds[name].base.kind in "biuf" and not TIME_OR_INDEX.fullmatch(name)]


@contextmanager
def opened(selection: Selection) -> Iterator[h5py.File]:
    path = selection.path
    try:
        with open_hdf5(path) as file:
            yield file
    except (InputError, PermissionError):
        raise
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(
            f"{path} is damaged, is no HDF5 file, or is packed by a filter that h5py lacks; save it again with gzip."
        ) from error


def datasets_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return a file's numeric datasets by name. Links are not followed, and nor are the indexes that PyTables keeps."""
    found = {}

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and "/_i_" not in node.parent.name:
            found.update({name: node} if node.dtype.kind in "biuf" or (node.ndim and _data_fields(node)) else {})

    file.visititems(note)
    return found


def _resolved(selection: Selection, file: h5py.File, found: dict[str, h5py.Dataset], key: str | None) -> str | None:
    if key is None or (key := key.strip("/")) in found:
        return key
    fitting = [name for name in found if f"/{name}".endswith((f"/{key}", f"/{key}/data"))]
    if len(fitting) > 1:
        raise InputError(
            f"{selection.path} has several datasets that end in {key}; set key to one of {', '.join(fitting[:10])}."
        )
    return fitting[0] if fitting else _behind_links(file, found, key) or key


def _behind_links(file: h5py.File, found: dict[str, h5py.Dataset], key: str) -> str | None:
    """Return the name under which a dataset was found, if the key is a link to it within this file."""
    node: Any = file
    for part in key.split("/"):
        if not isinstance(node, h5py.Group) or not isinstance(
            node.get(part, getlink=True), h5py.HardLink | h5py.SoftLink
        ):
            return None
        node = node.get(part)
    return next((name for name, one in found.items() if one == node), None)


def checked(selection: Selection, dataset: h5py.Dataset) -> h5py.Dataset:
    if dataset.external or dataset.is_virtual:
        raise InputError(
            f"{selection.path} keeps {dataset.name} in other files, which are not opened; give one of those."
        )
    if dataset.chunks:  # one is unpacked whole, however little of it is wanted
        selection.check_unpacked_size(math.prod(dataset.chunks) * dataset.dtype.itemsize)
    return dataset
