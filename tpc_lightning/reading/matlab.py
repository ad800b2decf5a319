"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from tpc_lightning.base.errors import InputError, warn

from .hdf5 import open_hdf5
from .keys import choose_key
from .selection import Selection

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_DAMAGE = (scipy.io.matlab.MatReadError, ValueError, TypeError, LookupError, OSError, RuntimeError, zlib.error)
_DEEPEST_STRUCT = 8


class _Array(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


# An array, or the arrays of a cell array or of one field of a struct array.
_Variable = _Array | list[_Array]


def load_matlab(
    selection: Selection, key: str | None, most: int | None, keep_empty: bool = False
) -> np.ndarray | list[np.ndarray]:
    """Load a variable, or a struct's field, named as `a.b`. Of a cell array, load the first `most` cells."""
    path = selection.path
    try:
        if not h5py.is_hdf5(path):
            return _pick(selection, dict(_old_variables(selection, key)), key, most, keep_empty)
        with open_hdf5(path) as file:
            return _pick(selection, dict(_hdf5_fields(file, "")), key, most, keep_empty)
    except (InputError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is no MATLAB file; save it again with save -v7.") from error


def _pick(
    selection: Selection, variables: dict[str, _Variable], key: str | None, most: int | None, keep_empty: bool
) -> np.ndarray | list[np.ndarray]:
    shapes = {name: one.shape if isinstance(one, _Array) else _describe(one) for name, one in variables.items()}
    chosen = variables[name := choose_key(selection.path, shapes, key)]
    if isinstance(chosen, list) and not keep_empty and (empty := sum(0 in cell.shape for cell in chosen)):
        warn(f"{selection.path}: left out {empty} of the cells of {name}, which hold no numbers.")
    arrays = [chosen] if isinstance(chosen, _Array) else [cell for cell in chosen if keep_empty or 0 not in cell.shape]
    # MATLAB has no array of one axis, and a row is its usual vector.
    rows = not selection.time_axis and all(len(one.shape) == 2 and one.shape[0] == 1 for one in arrays)
    selection.check_unpacked_size(8 * sum(math.prod(one.shape) for one in arrays[:most]))
    loaded = [one.load().T if rows else one.load() for one in arrays[:most]]
    return loaded[0] if isinstance(chosen, _Array) else loaded


def _describe(cells: list[_Array]) -> str:
    return f"{len(cells)} cell{'s' * (len(cells) > 1)}, the first {' x '.join(map(str, cells[0].shape))}"


def _as_cells(name: str, items: list[list[tuple[str, _Variable]]]) -> Iterator[tuple[str, _Variable]]:
    """Yield a cell array as a list of sequences, if some cell holds more than a scalar.

    A cell that holds no array counts as empty.
    """
    cells = [item[0][1] for item in items if len(item) == 1 and item[0][0] == name and isinstance(item[0][1], _Array)]
    cells += [_Array((0, 0), partial(np.zeros, (0, 0)))] * (len(items) - len(cells))
    if any(math.prod(cell.shape) > 1 for cell in cells):
        yield name, cells


def _old_variables(selection: Selection, key: str | None) -> Iterator[tuple[str, _Variable]]:
    """Yield the variables of a file up to version 7, by name.

    Only cell arrays and structs are loaded here, and those only if the key may lie within.
    """
    with selection.path.open("rb") as file:
        try:
            listed = scipy.io.whosmat(file)
        except TypeError:  # at an object, such as a datetime; the variables must then be opened to be known
            names = [name for name in scipy.io.loadmat(file) if name != "None" and name[:2] != "__"]
            listed = [(name, (), "struct") for name in names]
    wanted = [entry for entry in listed if key and entry[0] == key.partition(".")[0] and entry[2] != "char"]
    for name, shape, kind in wanted or listed:
        if kind in _NUMERIC or kind == "sparse":
            yield name, _Array(shape, partial(_old_array, selection, name))
        elif kind in ("cell", "struct"):
            yield from _old_contents(name, _old_value(selection, name))


def _old_value(selection: Selection, name: str) -> Any:
    """Load a variable of a file up to version 7, in MATLAB's own type.

    A file stores small whole doubles as uint8, which would be taken for pixels.
    """
    with selection.path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            return scipy.io.loadmat(file, mat_dtype=True, variable_names=[name])[name]
        except np.exceptions.ComplexWarning:
            raise InputError(f"{selection.path} has complex numbers in {name}; save real ones.") from None


def _old_array(selection: Selection, name: str) -> np.ndarray:
    return _dense(_old_value(selection, name))


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)


def _old_contents(name: str, value: Any) -> Iterator[tuple[str, _Variable]]:
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
        yield name, _Array(value.shape, partial(_dense, value))
    elif type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            yield from _old_contents(f"{name}.{field}", value[field].item() if value.size == 1 else value[field])
    elif type(value) is np.ndarray and value.dtype.kind == "O":
        yield from _as_cells(name, [list(_old_contents(name, cell)) for cell in value.ravel("F")])


def _hdf5_fields(group: h5py.Group, prefix: str) -> Iterator[tuple[str, _Variable]]:
    for name in group if prefix.count(".") < _DEEPEST_STRUCT else ():
        # MATLAB keeps its cells' contents under #refs#, and writes no link to another file.
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield from _hdf5_contents(prefix + name, group[name])


def _hdf5_contents(name: str, node: Any, in_cell: bool = False) -> Iterator[tuple[str, _Variable]]:
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield name, _Array(shape, partial(_hdf5_sparse, node, shape))
        elif not in_cell:
            yield from _hdf5_fields(node, f"{name}.")
    elif node.attrs.get("MATLAB_empty"):
        yield name, _Array((0, 0), partial(np.zeros, (0, 0)))
    elif h5py.check_ref_dtype(node.dtype):
        cells = () if in_cell else node[()].ravel()
        yield from _as_cells(name, [list(_hdf5_contents(name, node.file[cell], True)) for cell in cells])
    elif kind in _NUMERIC:  # HDF5 has the axes in the opposite order
        yield name, _Array(node.shape[::-1], lambda: node[()].T)


def _hdf5_sparse(node: h5py.Group, shape: tuple[int, int]) -> np.ndarray:
    if "data" not in node:
        return np.zeros(shape)
    matrix = scipy.sparse.csc_matrix((node["data"][()], node["ir"][()], node["jc"][()]), shape)
    matrix.check_format()
    return _dense(matrix)
