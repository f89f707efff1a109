"""How arrays and notes go into a result's `DataTree`, as in docs/reference/result-files.md."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

FORMAT_VERSION = 1
SAMPLE_DIMS = ("chain", "draw")


def image_dims(count: int) -> tuple[str, ...]:
    return ("frame", "row", "column")[-count:]


def variable(name: str, values: Any, dims: Sequence[str] = (), **attrs: Any) -> xr.DataArray:
    """Label an array, naming the axes beyond `dims` after it.

    Neither netCDF nor ArviZ takes complex numbers, so those gain a last axis, "part".
    """
    array = np.asarray(values)
    names = [*dims, *(f"{name}_dim_{axis}" for axis in range(array.ndim - len(dims)))]
    if not np.iscomplexobj(array):
        return xr.DataArray(array, dims=names, attrs=attrs)
    parts = np.require(array, requirements="C")[..., None].view(array.real.dtype)
    return xr.DataArray(
        parts, dims=[*names, "part"], coords={"part": ["real", "imag"]}, attrs=attrs
    )


def values_of(labelled: Any) -> np.ndarray:
    """The inverse of `variable`. It shares memory with the tree."""
    array = np.asarray(labelled.values)
    if "part" not in labelled.dims:
        return array
    return np.ascontiguousarray(array).view(np.result_type(array, np.complex64))[..., 0]


def group(tree: xr.DataTree, name: str) -> xr.Dataset:
    """A group of the tree, or an empty data set if this kind of result has none."""
    return tree.children[name].to_dataset() if name in tree.children else xr.Dataset()


def prefixed(arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {n.removeprefix(prefix): v for n, v in arrays.items() if n.startswith(prefix)}


def entry(tree: xr.DataTree, name: str) -> Any:
    """One of the root's attributes that hold JSON."""
    return json.loads(tree.attrs[name])
