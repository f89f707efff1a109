"""Write images for other programs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, import_extra
from sparsescan.io.files import PathLike, atomic_path, check_destination
from sparsescan.io.readers.bart import VALUE_TYPE
from sparsescan.scans.base import finite


def export(
    image: ArrayLike,
    path: PathLike,
    *,
    overwrite: bool = False,
    voxel_size: ArrayLike | None = None,
) -> None:
    """Write a (row, column) or (coil, row, column) array in the format that `path` ends in.

    .npy and .mat (as the variable `image`) keep the values exactly. .cfl is single precision,
    with the coils on BART's axis 3. .nii and .nii.gz hold a complex image's magnitude, and
    `voxel_size`: the millimetres between rows and between columns, and the slice's thickness.
    """
    values = np.asarray(image)
    if values.dtype.kind not in "biufc" or values.ndim not in (2, 3) or not values.size:
        raise InputError(
            "the image must be numbers shaped (row, column) or (coil, row, column), not "
            f"{values.dtype} of shape {values.shape}"
        )
    writer = _writer(Path(path))
    if voxel_size is not None:
        sizes = finite("voxel_size", voxel_size)
        if sizes.shape not in ((2,), (3,)) or np.iscomplexobj(sizes) or sizes.min() <= 0:
            raise InputError(f"voxel_size must be 2 or 3 positive lengths in mm, not {voxel_size}")
        if writer is _write_nifti:
            writer = partial(_write_nifti, sizes=(*sizes, 1.0)[:3])
    target, *header = [check_destination(file, overwrite) for file in files_written(path)]
    with atomic_path(target, overwrite) as temporary:
        writer(values, temporary)
        for file in header:
            shape = (*values.shape[-2:], 1, *values.shape[:-2], *[1] * 16)[:16]
            with atomic_path(file, overwrite) as text:
                text.write_bytes(f"# Dimensions\n{' '.join(map(str, shape))}\n".encode())


def files_written(path: PathLike) -> list[Path]:
    """The files that `export` would make. Raises now if it could not write this format."""
    path = Path(path)
    writer = _writer(path)
    if writer is _write_nifti:
        import_extra("nibabel", "formats", "Writing NIfTI")
    return [path, path.with_suffix(".hdr")] if writer is _write_cfl else [path]


def _write_npy(values: np.ndarray, path: Path) -> None:
    with path.open("wb") as file:  # given a name, NumPy would add .npy to .NPY
        np.save(file, values)


def _write_mat(values: np.ndarray, path: Path) -> None:
    with path.open("wb") as file:
        scipy.io.savemat(file, {"image": values})


def _write_cfl(values: np.ndarray, path: Path) -> None:
    values.swapaxes(-1, -2).astype(VALUE_TYPE).tofile(path)


def _write_nifti(values: np.ndarray, path: Path, sizes: tuple[float, ...] = ()) -> None:
    import nibabel

    real = np.abs(values) if np.iscomplexobj(values) else values
    volume = np.moveaxis(real, 0, -1) if real.ndim == 3 else real
    # No affine: a scan does not know its position.
    nifti = nibabel.Nifti1Image(volume.astype(np.float32), affine=None)
    if sizes:
        nifti.header["pixdim"][1:4] = sizes
        nifti.header.set_xyzt_units("mm")
    nifti.to_filename(path)


def _writer(path: Path) -> Callable[[np.ndarray, Path], None]:
    writers = {".npy": _write_npy, ".mat": _write_mat, ".cfl": _write_cfl}
    writers |= {".nii": _write_nifti, ".nii.gz": _write_nifti}
    for ending, writer in writers.items():
        if path.name.lower().endswith(ending):
            return writer
    raise InputError(f"{path}: the name must end in one of {', '.join(writers)}")
