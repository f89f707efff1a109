"""NumPy's .npy."""

from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_length
from sparsescan.io.stored import Arrays, Stored, holds_numbers

PICKLED = "holds pickled Python objects, which are never loaded because they can run code"


def contents(path: Path, resources: ExitStack) -> Arrays:
    with path.open("rb") as file:
        shape, dtype = read_header(file)
        available = path.stat().st_size - file.tell()
    if dtype.hasobject:
        raise InputError(f"{PICKLED}; save a plain array")
    if not holds_numbers(dtype):
        raise InputError(f"holds values of type {dtype}, not numbers")
    check_length(shape, dtype.itemsize, available)
    return {"": Stored.of(np.load(path, mmap_mode="r", allow_pickle=False))}


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype
