"""BART's pair of files: dimensions in .hdr, and column-major complex floats in .cfl."""

import math
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_length, dimensions
from sparsescan.io.readers.text import decode
from sparsescan.io.stored import Arrays, Stored

VALUE_TYPE = np.dtype("<c8")
_COIL_AXIS, _SLICE_AXIS = 3, 13


def contents(path: Path, resources: ExitStack) -> Arrays:
    header, values = _partner(path, ".hdr"), _partner(path, ".cfl")
    with header.open("rb") as file:
        text = "\n".join(decode(file.read(2**16)).splitlines())
    found = re.search(r"^# *Dimensions\s*\n([\d \t]+)$", text, re.MULTILINE)
    shape = tuple(map(int, found[1].split())) if found else ()
    if not shape or not all(shape):
        raise InputError(f"{header.name} is not a BART header: it lists no dimensions")
    available = values.stat().st_size
    check_length(shape, VALUE_TYPE.itemsize, available)
    if available > math.prod(shape) * VALUE_TYPE.itemsize:
        raise InputError(
            f"{header.name} belongs to other data: {values.name} holds more than its "
            f"{dimensions(shape)} values"
        )
    array = np.memmap(values, VALUE_TYPE, "r", shape=shape, order="F")
    return {"": Stored.of(array, axes=_axes(shape), readout="row")}


def _axes(shape: tuple[int, ...]) -> tuple[str, ...] | None:
    spatial = [axis for axis, size in enumerate(shape[:_COIL_AXIS]) if size > 1]
    # Three long axes alone may be a 3-D scan, or a NumPy array of coils saved as it was.
    if len(spatial) < 2 or (len(spatial) == 3 and math.prod(shape[_COIL_AXIS:]) == 1):
        return None
    names = dict(zip(spatial, ("row", "column", "kz"), strict=False))
    names |= {_COIL_AXIS: "coil", _SLICE_AXIS: "slice"}
    return tuple(names.get(axis, "frame") for axis in range(len(shape)))


def _partner(path: Path, ending: str) -> Path:
    for candidate in (path, path.with_suffix(ending), path.with_suffix(ending.upper())):
        if candidate.suffix.lower() == ending and candidate.is_file():
            return candidate
    raise InputError(f"BART data need {path.with_suffix(ending).name} beside it, which is missing")
