"""Result files: one netCDF file that plain xarray and ArviZ open."""

from pathlib import Path

import xarray as xr

from sparsescan.errors import InputError
from sparsescan.io.files import PathLike, atomic_path
from sparsescan.results.tree import FORMAT_VERSION

_REQUIRED_GROUPS = ("observed_data", "scan", "image_summary")


def write_result(tree: xr.DataTree, path: PathLike, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def read_result(path: PathLike) -> xr.DataTree:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as stored:
            _check_format(path, stored)
            return stored.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: not a netCDF result, or cut short ({error})") from error


def _check_format(path: Path, stored: xr.DataTree) -> None:
    version = stored.attrs.get("sparsescan_format")
    if version is None:
        raise InputError(f"{path}: not a sparsescan result (it has no format version)")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: saved in format {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade sparsescan"
        )
    missing = [name for name in _REQUIRED_GROUPS if name not in stored.children]
    if missing:
        raise InputError(f"{path}: the result lacks {', '.join(missing)}")
