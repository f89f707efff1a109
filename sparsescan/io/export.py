"""Write images for other programs."""

from pathlib import Path

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, import_extra
from sparsescan.io.arrays.layout import axis_names
from sparsescan.io.files import PathLike, atomic_path, check_destination
from sparsescan.io.readers.bart import VALUE_TYPE
from sparsescan.scans.base import finite

_ENDINGS = (".npy", ".mat", ".cfl", ".nii", ".nii.gz")
_BART_AXES = {"coil": 3, "frame": 10, "slice": 13}


def export(
    image: ArrayLike,
    path: PathLike,
    *,
    overwrite: bool = False,
    voxel_size: ArrayLike | None = None,
    axes: str | None = None,
) -> None:
    """Write an array of (row, column) images in the format that `path` ends in.

    .npy and .mat (as the variable `image`) keep the values exactly. .cfl is single precision,
    with BART's own axes. .nii and .nii.gz hold a complex image's magnitude, with slices on the
    third axis and frames on the fourth.

    Args:
        image: One image, or several along the first axes.
        path: The file.
        overwrite: Replace it if it exists.
        voxel_size: For NIfTI, the millimetres between rows, between columns, and between slices.
        axes: What those first axes are: "frame" for a series, "slice", "coil", or a list such as
            "slice,frame". Left out, one such axis holds coils.
    """
    values, path = np.asarray(image), Path(path)
    names = ["coil"] * (values.ndim == 3) if axes is None else axis_names(str(axes))
    if values.dtype.kind not in "biufc" or values.ndim != len(names) + 2 or not values.size:
        shape = (
            "(row, column) or (coil, " if axes is None else "(" + "".join(n + ", " for n in names)
        )
        raise InputError(
            f"the image must be numbers shaped {shape}row, column), not {values.dtype} of shape "
            f"{values.shape}; axes= names those before the rows and columns"
        )
    if len({*names} & {*_BART_AXES}) < len(names):
        raise InputError(f"axes must name each of coil, slice and frame at most once, not {axes!r}")
    sizes = None if voxel_size is None else finite("voxel_size", voxel_size)
    if sizes is not None and (
        sizes.shape not in ((2,), (3,)) or np.iscomplexobj(sizes) or sizes.min() <= 0
    ):
        raise InputError(f"voxel_size must be 2 or 3 positive lengths in mm, not {sizes}")
    target, *header = [check_destination(file, overwrite) for file in files_written(path)]
    with atomic_path(target, overwrite) as temporary:
        if "nii" in (ending := _ending(path)):
            # Coils alone take the slices' place, where a viewer can page through them.
            places = {"slice": 2, "frame": 3, "coil": 4 if len(names) > 1 else 2}
            _write_nifti(_placed(values, [places[name] for name in names]), temporary, sizes)
        elif ending == ".cfl":
            values = _placed(values, [_BART_AXES[name] for name in names])
            values.T.astype(VALUE_TYPE).tofile(temporary)
            shape = " ".join(map(str, (*values.shape, *[1] * 16)[:16]))
            with atomic_path(header[0], overwrite) as text:
                text.write_bytes(f"# Dimensions\n{shape}\n".encode())
        else:
            with temporary.open("wb") as file:  # given a name, NumPy would add .npy to .NPY
                if ending == ".npy":
                    np.save(file, values)
                else:
                    scipy.io.savemat(file, {"image": values})


def files_written(path: PathLike) -> list[Path]:
    """The files that `export` would make. Raises now if it could not write this format."""
    path = Path(path)
    if "nii" in _ending(path):
        import_extra("nibabel", "formats", "Writing NIfTI")
    return [path, path.with_suffix(".hdr")] if _ending(path) == ".cfl" else [path]


def _placed(values: np.ndarray, places: list[int]) -> np.ndarray:
    """With the rows and columns first, and the other axes at these places."""
    added = max([1, *places]) + 1 - values.ndim
    padded = values.reshape(*values.shape, *[1] * added)
    return np.moveaxis(padded, range(values.ndim), [*places, 0, 1])


def _write_nifti(values: np.ndarray, path: Path, sizes: np.ndarray | None) -> None:
    import nibabel

    real = np.abs(values) if np.iscomplexobj(values) else values
    # No affine: a scan does not know its position.
    nifti = nibabel.Nifti1Image(real.astype(np.float32), affine=None)
    if sizes is not None:
        nifti.header["pixdim"][1:4] = (*sizes, 1.0)[:3]
        nifti.header.set_xyzt_units("mm")
    nifti.to_filename(path)


def _ending(path: Path) -> str:
    for ending in _ENDINGS:
        if path.name.lower().endswith(ending):
            return ending
    raise InputError(f"{path}: the name must end in one of {', '.join(_ENDINGS)}")
