"""Result files: one netCDF file that plain xarray and ArviZ open."""

import math
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from sparsescan.errors import InputError
from sparsescan.io.files import PathLike, atomic_path
from sparsescan.io.limits import MOST_BYTES, memory
from sparsescan.results.packing import PACKED_FORMAT, packed, unpacked

_REQUIRED_GROUPS = ("observed_data", "scan", "image_summary")


def write_result(tree: xr.DataTree, path: PathLike, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as temporary:
        # HDF5 crashes the process after a failed write, so it never touches the disk itself.
        temporary.write_bytes(packed(tree).to_netcdf(engine="h5netcdf"))


def read_result(path: PathLike) -> xr.DataTree:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        _check_size(path)
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as stored:
            _check_format(path, stored)
            return unpacked(stored.load())
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: not a netCDF result, or cut short ({error})") from error


def _check_size(path: Path) -> None:
    """Before xarray sees the file, since it reads every coordinate as it opens one."""
    with h5netcdf.File(path, "r", phony_dims="sort") as file:
        declared = _declared_bytes(file)
    # Results are saved uncompressed, so a true one of any size is about as large as its file.
    if declared > path.stat().st_size + MOST_BYTES:
        raise InputError(
            f"{path}: too large: its arrays would take {memory(declared)} of memory, and the "
            f"limit is {memory(MOST_BYTES)} more than the file's own size"
        )


def _declared_bytes(group: h5netcdf.Group) -> int:
    own = sum(
        math.prod(map(int, array.shape)) * (np.dtype(array.dtype).itemsize or np.intp().itemsize)
        for array in group.variables.values()
    )
    return own + sum(map(_declared_bytes, group.groups.values()))


def _check_format(path: Path, stored: xr.DataTree) -> None:
    version = stored.attrs.get("sparsescan_format")
    if version is None:
        raise InputError(f"{path}: not a sparsescan result (it has no format version)")
    if version > PACKED_FORMAT:
        raise InputError(
            f"{path}: saved in format {version}, and this release reads up to {PACKED_FORMAT}; "
            "upgrade sparsescan"
        )
    missing = [name for name in _REQUIRED_GROUPS if name not in stored.children]
    if missing:
        raise InputError(f"{path}: the result lacks {', '.join(missing)}")
