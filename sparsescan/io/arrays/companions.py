"""The mask, coil maps or projection matrix that comes with a scan."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsescan.errors import InputError
from sparsescan.io.arrays.variables import sole_variable
from sparsescan.io.files import PathLike
from sparsescan.io.formats import open_file
from sparsescan.io.limits import dimensions

FileOrArray: TypeAlias = PathLike | ArrayLike


@dataclass(frozen=True)
class Companion:
    values: np.ndarray
    notes: tuple[str, ...] = ()
    #: Where indices count from when the data cannot tell: NumPy's count from 0.
    usual_base: int | None = 0


#: Companions by their role: "mask", "sensitivities" or "matrix".
Given: TypeAlias = dict[str, Companion]


def usual_base(path: PathLike) -> int | None:
    return 0 if Path(path).suffix.lower() in (".npy", ".npz") else None


def load_companions(**sources: FileOrArray | None) -> Given:
    return {role: _load(source, role) for role, source in sources.items() if source is not None}


def _load(source: FileOrArray, role: str) -> Companion:
    if not isinstance(source, str | os.PathLike):
        try:
            return Companion(np.asarray(source))
        except ValueError as error:
            raise InputError(f"the {role} is not a rectangular array") from error
    with open_file(source) as arrays:
        if not isinstance(arrays, dict):
            raise InputError(f"this is a raw scan, and cannot serve as the {role}")
        stored = arrays[sole_variable(arrays, role)]
        notes = (f"Read the {role} from {Path(source).name}.", *stored.notes)
        return Companion(stored.load(), notes, usual_base(source))


def arrange_maps(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Coil maps in the scan's shape, whether their coils come first or last."""
    values = np.squeeze(maps)
    in_parts = values.ndim == len(shape) + 1 and not np.iscomplexobj(values)
    if in_parts and (ends := [axis for axis in (-1, 0) if values.shape[axis] == 2]):
        values = values.take(0, ends[0]) + 1j * values.take(1, ends[0])
    if values.shape == shape:
        return values
    if values.ndim == 3 and np.moveaxis(values, -1, 0).shape == shape:
        return np.moveaxis(values, -1, 0)
    raise InputError(
        f"the sensitivities are {dimensions(values.shape)}, but the scan needs one set of "
        f"{dimensions(shape)}, with the coils first or last"
    )
