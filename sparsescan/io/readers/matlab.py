"""MATLAB's .mat, versions 5 to 7.3. Fields and cells are named as in MATLAB: s.field, c{2}."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from sparsescan.errors import InputError
from sparsescan.io.limits import MOST_BYTES, check_size, memory
from sparsescan.io.stored import Arrays, Index, Stored, holds_numbers

_HEADER_BYTES = 128
_COMPRESSED = 15
_OPAQUE = 17  # the class of objects such as datetime, string and table
_START_BYTES = 4096  # enough for a variable's class, shape and name
_MOST_CELLS = 4096
_NUMERIC_CLASSES = ("double", "single", "logical", "sparse", "int", "uint")


def contents(path: Path, resources: ExitStack) -> Arrays:
    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        file = resources.enter_context(h5py.File(path, "r"))
        names = [name for name in file if not name.startswith("#")]
        return dict(found for name in names for found in _hdf5_arrays(name, file[name]))

    def load(name: str) -> Any:
        return scipy.io.loadmat(str(path), variable_names=[name])[name]

    def fetch(name: str, index: Index) -> np.ndarray:
        return _dense(load(name), index)

    arrays: Arrays = {}
    for name, shape, kind, size in list(_variables(path)):
        if kind in ("struct", "cell"):
            # A field's shape is known only once the whole struct is in memory.
            check_size(f"'{name}'", shape)
            if size > MOST_BYTES:
                raise InputError(
                    f"too large: '{name}' would take {memory(size)} of memory, and the limit is "
                    f"{memory(MOST_BYTES)}"
                )
            arrays.update(_nested_arrays(name, load(name)))
        elif kind.startswith(_NUMERIC_CLASSES) and not name.startswith("__"):
            arrays[name] = Stored(shape, partial(fetch, name))
    return arrays


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """The name, shape, class and unpacked size of each variable of a version 5 file.

    SciPy lists them one at a time here, because it fails on an object, which has no shape.
    """
    end = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while (place := file.tell()) < end:
            start = file.read(_START_BYTES)
            kind, size = tag.unpack_from(start)
            following = place + tag.size + size
            if following > end:
                raise InputError(f"cut short: it needs {following:,} bytes, and has {end:,}")
            start = start[: tag.size + size]
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start[tag.size :], _START_BYTES)
            if tag.unpack_from(start, 2 * tag.size)[0] & 0xFF != _OPAQUE:
                name, shape, form = scipy.io.whosmat(io.BytesIO(header + start))[0]
                yield name, shape, form, tag.unpack_from(start)[1]
            file.seek(following)


def _dense(value: Any, index: Index) -> np.ndarray:
    return (value.toarray() if scipy.sparse.issparse(value) else value)[index]


def _nested_arrays(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if not hasattr(value, "dtype") or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return
    if holds_numbers(value.dtype):
        yield name, Stored(value.shape, partial(_dense, value))
    elif value.dtype.hasobject and value.size <= _MOST_CELLS:
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _nested_arrays(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                owner = name if value.size == 1 else f"{name}({number})"
                yield from _nested_arrays(f"{owner}.{field}", item[field])


def _hdf5_arrays(name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        yield name, Stored(shape, partial(_hdf5_sparse, node, shape))
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _hdf5_arrays(f"{name}.{field}", node[field])
    elif h5py.check_ref_dtype(node.dtype) and node.size <= _MOST_CELLS:
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _hdf5_arrays(f"{name}{{{number}}}", node.file[reference])
    elif holds_numbers(node.dtype):
        kind = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
        if kind.startswith(_NUMERIC_CLASSES):
            # HDF5 lists a column-major array's axes backwards.
            yield name, Stored(node.shape[::-1], lambda index: node[index[::-1]].T, partial=True)


def _hdf5_sparse(node: Any, shape: tuple[int, int], index: Index) -> np.ndarray:
    parts = (Stored.of(node[part]).load() for part in ("data", "ir", "jc"))
    return _dense(scipy.sparse.csc_array(tuple(parts), shape=shape), index)
