"""NumPy's .npz: a zip archive of .npy files."""

import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.readers.npy import PICKLED, read_header
from sparsescan.io.stored import Arrays, Index, Stored, holds_numbers


def contents(path: Path, resources: ExitStack) -> Arrays:
    archive = resources.enter_context(zipfile.ZipFile(path))

    def fetch(member: str, index: Index) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)[index]

    arrays, pickled = {}, False
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                shape, dtype = read_header(file)
            pickled |= dtype.hasobject
            if holds_numbers(dtype):
                arrays[member.removesuffix(".npy")] = Stored(shape, partial(fetch, member))
    if pickled and not arrays:
        raise InputError(f"{PICKLED}; save plain arrays")
    return arrays
